"""How the fields of a catalog lie along the axes of a response."""

from __future__ import annotations

import posixpath
from dataclasses import dataclass, replace
from functools import cached_property

from dsspline.errors import InputError
from dsspline.io.catalog import UNNAMED, Catalog, Field
from dsspline.io.decode.columns import (
    Column,
    StoredColumn,
)
from dsspline.io.decode.decoder_choice import decoder
from dsspline.io.decode.metadata.attributes import DECLARED_SCALE
from dsspline.io.decode.metadata.packing import Packing
from dsspline.io.decode.values import Decoder, NumberDecoder
from dsspline.io.formats.opened import CONTAINER
from dsspline.io.positions.angles import ANGLES
from dsspline.io.positions.ragged import Hop, Link, RaggedColumn, links_in, route
from dsspline.io.positions.whole import Whole
from dsspline.io.request import Variable


@dataclass(frozen=True)
class Alignment:
    """The fields that go with the rows of `response`; with None, they are only described."""

    catalog: Catalog
    response: Field | None = None

    def stored(self, name: str, item: Field, as_time: bool = False) -> Column:
        """A field as a column, decoded by its own metadata."""
        if item.dtype.kind in "cV":
            raise InputError(
                f"{item.path!r} in {self.catalog.name} holds {item.dtype} values. "
                "Name a variable of real numbers, times or text."
            )
        if (axes := self.axes(item)) is not None:
            return self._laid_out(name, item, axes, as_time)
        assert self.response is not None
        if chain := self._chain(item):
            axis = self.response.dims.index(chain[0].samples)
            return RaggedColumn(self.whole(item, name, as_time), tuple(map(self._hop, chain)), axis)
        raise InputError(
            f"{item.path!r} ({_sizes(item)}) does not give one value for each value of "
            f"{self.response.path!r} ({_sizes(self.response)}) in {self.catalog.name}. "
            "Name variables whose dimensions are among the response's."
        )

    def whole(self, item: Field, name: str = "", as_time: bool = False) -> Whole:
        """A field that every block reads whole."""
        own = Alignment(self.catalog)
        return Whole(own._laid_out(name or item.path, item, own.axes(item) or (), as_time))

    def _laid_out(
        self, name: str, item: Field, axes: tuple[int | None, ...], as_time: bool = False
    ) -> StoredColumn:
        decode = self.catalog.once(
            (decoder, item, as_time), lambda: decoder(item, as_time, self.catalog)
        )
        alias = name if self.catalog.flat and "/" in name else ""
        variable = Variable(name, decode.kind, item.role, _descriptions(item, decode.kind), alias)
        if self.response is None and _is_corrected(item, decode):
            variable = replace(variable, corrected=True)
        return StoredColumn(variable, item.path, axes, decode, self._is_spelt(item))

    @cached_property
    def coordinates(self) -> list[Field]:
        """The fields that the response's attribute ``coordinates`` names."""
        names = [] if self.response is None else self.response.text("coordinates").split()
        return [item for name in names for item in self.referred_to(name.rstrip(","))]

    def referred_to(self, name: str) -> list[Field]:
        """What a name in an attribute of the response means: by its path, else the nearest."""
        response, fields = self.response, self.catalog.fields
        assert response is not None
        group = f"/{response.group}"
        while (path := posixpath.normpath(posixpath.join(group, name))[1:]) not in fields:
            if group == "/":  # Subsetters and xarray move variables, and leave the attribute.
                found = self.catalog.matches(name.rpartition("/")[2])
                nearest = max((item.kinship(response) for item in found), default=None)
                return [item for item in found if item.kinship(response) == nearest]
            group = posixpath.dirname(group)
        return [fields[path]]

    @cached_property
    def _links(self) -> list[Link]:
        return list(links_in(self.catalog))

    def _chain(self, item: Field) -> tuple[Link, ...]:
        """The way through a ragged array from the response to a field, if there is one."""
        dims = item.dims[:-1] if self._is_spelt(item) else item.dims
        if self.response is None or len(dims) != 1:
            return ()
        links = [link for link in self._links if self._is_near(self.catalog.fields[link.path])]
        return route(links, self.response.dims, dims[0])

    def check_ragged(self) -> None:
        """Refuse a response that xarray has spread over the instances of a ragged array too."""
        response = self.response
        if response is None or response.netcdf or len(response.dims) < 2:
            return
        for link in self._links:
            if {link.samples, link.instances} <= set(response.dims):
                raise InputError(
                    f"{response.path!r} is a ragged array, and has gained the dimension "
                    f"{link.instances!r}, as happens in xarray's where(). Pass it as it was, and "
                    "choose rows with where=."
                )

    def _is_near(self, item: Field) -> bool:
        return self.response is not None and item.kinship(self.response)[1]

    def _hop(self, link: Link) -> Hop:
        item, fields = self.catalog.fields[link.path], self.catalog.fields.values()
        owner = next(f for f in (self.response, *fields) if f and link.samples in f.dims)
        axes = None if link.counts else self.axes(item)
        column = self.whole(item) if axes is None else self._laid_out(item.path, item, axes)
        return Hop(link, column, owner.shape[owner.dims.index(link.samples)])

    def nearest(self, name: str, found: list[Field]) -> Field:
        """Of several fields, the one that goes with the response."""
        response = self.response
        if response is None or len(found) == 1:
            return found[0]
        ranks = [
            (self.fits(item), item in self.coordinates, item.kinship(response), item.size)
            for item in found
        ]
        best = [item for item, rank in zip(found, ranks, strict=True) if rank == max(ranks)]
        if len(best) > 1:
            raise self.catalog.ambiguous(name, best)
        return best[0]

    def fits(self, item: Field) -> bool:
        """Whether a field gives a value for each row."""
        # Subsetters give each variable of an empty granule a dimension of its own.
        nothing = self.response is not None and self.response.size == item.size == 0
        return nothing or self.axes(item) is not None or bool(self._chain(item))

    def _is_spelt(self, item: Field) -> bool:
        dims = () if self.response is None else self.response.dims
        return item.dtype == "S1" and bool(item.dims) and item.dims[-1] not in dims

    def axes(self, item: Field) -> tuple[int | None, ...] | None:
        """The response's axis for each of the field's; None if it does not broadcast."""
        response = self.response or item
        is_plain = (item.dims, item.shape) == (response.dims, response.shape) and item.dtype != "S1"
        if is_plain and len(set(item.dims)) == len(item.dims):
            return tuple(None if size == 1 else axis for axis, size in enumerate(item.shape))
        own = list(enumerate(zip(item.dims, item.shape, strict=True)))
        own = own[:-1] if self._is_spelt(item) else own
        own = [(place, pair) for place, pair in own if pair[1] != 1]
        theirs = list(enumerate(zip(response.dims, response.shape, strict=True)))
        theirs = [(axis, pair) for axis, pair in theirs if pair[1] != 1]
        axes: list[int | None] = [None] * len(item.dims)
        alike = [size for _, (_, size) in own] == [size for _, (_, size) in theirs]
        for order, (place, (dim, size)) in enumerate(own):
            fitting = [axis for axis, pair in theirs if pair == (dim, size)]
            # Plain HDF5 names no dimensions, so they can only be matched by their lengths.
            if dim.startswith(UNNAMED) or (not fitting and _may_be_renamed(item, response)):
                fitting = [axis for axis, (_, length) in theirs if length == size]
                fitting = [theirs[order][0]] if alike else fitting
                if len(fitting) > 1:
                    name = item.dimension_names[place]
                    fitting = [axis for axis in fitting if response.dimension_names[axis] == name]
            if item is response:
                fitting = [place]
            if len(fitting) != 1 or fitting[0] in axes:
                return None
            axes[place] = fitting[0]
        return tuple(axes)


def _is_corrected(item: Field, decode: Decoder) -> bool:
    """See `Variable.corrected`."""
    if not isinstance(decode, NumberDecoder):
        return False
    is_julian = decode.clock is not None and item.text("calendar").lower() == "julian"
    is_repacked = decode.packing != Packing.of(item.attrs) and DECLARED_SCALE not in item.attrs
    is_turned = item.role in ANGLES and item.degrees != 1
    return is_julian or is_turned or ((is_repacked or bool(decode.base)) and not decode.doubted)


def _may_be_renamed(item: Field, response: Field) -> bool:
    """Another group may have its own name for a dimension. In GRIB that means other levels."""
    return item.group != response.group and (item.netcdf or item.text(CONTAINER) != "GRIB")


def _sizes(item: Field) -> str:
    return ", ".join(f"{dim}: {size}" for dim, size in zip(item.dims, item.shape, strict=True))


def _descriptions(item: Field, kind: str) -> dict[str, str]:
    units = "days" if item.dtype.kind == "m" else "" if kind == "time" else item.units
    units = "1" if units in ("None", "none") else units  # As MODIS writes it.
    texts = {
        "units": units,
        "long_name": item.text("long_name"),
        "standard_name": item.text("standard_name"),
    }
    return {key: text for key, text in texts.items() if text}
