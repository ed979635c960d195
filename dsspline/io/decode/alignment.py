"""How the fields of a catalog lie along the axes of a response."""

from __future__ import annotations

from dataclasses import dataclass

from dsspline.errors import InputError
from dsspline.io.catalog import UNNAMED, Catalog, Field
from dsspline.io.decode.columns import (
    Column,
    StoredColumn,
)
from dsspline.io.decode.values import decoder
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
        axes = self.axes(item)
        if axes is None:
            assert self.response is not None
            raise InputError(
                f"{item.path!r} ({_sizes(item)}) does not give one value for each value of "
                f"{self.response.path!r} ({_sizes(self.response)}) in {self.catalog.name}. "
                "Name variables whose dimensions are among the response's."
            )
        decode = decoder(item, as_time)
        alias = name if self.catalog.flat and "/" in name else ""
        variable = Variable(name, decode.kind, item.role, _descriptions(item, decode.kind), alias)
        return StoredColumn(variable, item.path, axes, decode, self._is_spelt(item))

    def nearest(self, name: str, found: list[Field]) -> Field:
        """Of several fields, the one that goes with the response."""
        response = self.response
        if response is None or len(found) == 1:
            return found[0]
        ranks = [(self.fits(item), item.kinship(response), item.size) for item in found]
        best = [item for item, rank in zip(found, ranks, strict=True) if rank == max(ranks)]
        if len(best) > 1:
            raise self.catalog.ambiguous(name, best)
        return best[0]

    def fits(self, item: Field) -> bool:
        """Whether a field gives a value for each row."""
        # Subsetters give each variable of an empty granule a dimension of its own.
        nothing = self.response is not None and self.response.size == item.size == 0
        return nothing or self.axes(item) is not None

    def _is_spelt(self, item: Field) -> bool:
        dims = () if self.response is None else self.response.dims
        return item.dtype == "S1" and bool(item.dims) and item.dims[-1] not in dims

    def axes(self, item: Field) -> tuple[int | None, ...] | None:
        """The response's axis for each of the field's; None if it does not broadcast."""
        response = self.response or item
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
            if dim.startswith(UNNAMED) or (item.group != response.group and not fitting):
                fitting = [axis for axis, (_, length) in theirs if length == size]
                fitting = [theirs[order][0]] if alike else fitting
            if item is response:
                fitting = [place]
            if len(fitting) != 1 or fitting[0] in axes:
                return None
            axes[place] = fitting[0]
        return tuple(axes)


def _sizes(item: Field) -> str:
    return ", ".join(f"{dim}: {size}" for dim, size in zip(item.dims, item.shape, strict=True))


def _descriptions(item: Field, kind: str) -> dict[str, str]:
    units = "days" if item.dtype.kind == "m" else "" if kind == "time" else item.units
    texts = {
        "units": units,
        "long_name": item.text("long_name"),
        "standard_name": item.text("standard_name"),
    }
    return {key: text for key, text in texts.items() if text}
