"""What a name stands for in a catalog, as a column laid out along the response's axes."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from dsspline.core.rows import Array
from dsspline.errors import InputError
from dsspline.io.audit.findings import ABSENT_CHUNK, NOT_A_DATE, UNDEFINED
from dsspline.io.catalog import SPELLINGS, UNNAMED, Catalog, Field
from dsspline.io.decode.expressions import describe
from dsspline.io.decode.filters import Expression, Operand, parse_expression
from dsspline.io.decode.times import Period, units_a_day
from dsspline.io.decode.values import Decoded, Decoder, decoder
from dsspline.io.request import Variable
from dsspline.io.tiling import Region
from dsspline.wording import listed

GRANULE = "granule"

_ALIASES = {
    "lon": "longitude",
    "longitude": "longitude",
    "lat": "latitude",
    "latitude": "latitude",
    "time": "time",
}
# TROPOMI and GHRSST files hold one reference time, and each pixel's offset from it.
_TIME_OFFSETS = ("delta_time", "sst_dtime", "dtime")


@dataclass(frozen=True)
class Excerpt:
    """One region of the response, and the stored arrays that go with it, by path.

    `absent` masks the values that lie in chunks which the store lacks.
    """

    region: Region
    arrays: Mapping[str, Array]
    absent: Mapping[str, Array] = field(default_factory=dict)


class Column(Protocol):
    """Values for every row."""

    @property
    def variable(self) -> Variable:
        """Its description."""

    @property
    def needs(self) -> tuple[StoredColumn, ...]:
        """The stored arrays that it is made from."""

    def decode(self, excerpt: Excerpt) -> Decoded:
        """Arrays that broadcast against the excerpt's region."""


@dataclass(frozen=True)
class StoredColumn:
    """A stored array.

    Attributes
    ----------
    axes : the response's axis for each of its own; None for one that is read whole, because its
        length is 1 or it spells out text.
    spelt : its last axis holds the characters of a text.
    """

    variable: Variable
    path: str
    axes: tuple[int | None, ...]
    decoder: Decoder
    spelt: bool = False

    @property
    def needs(self) -> tuple[StoredColumn, ...]:
        return (self,)

    def index(self, region: Region) -> Region:
        """Its own slices for a region of the response."""
        return tuple(slice(None) if axis is None else region[axis] for axis in self.axes)

    def along(self, lengths: tuple[int, ...], n_axes: int) -> list[int]:
        """Lengths along its own axes as lengths along the response's, 1 where it has none."""
        found = dict(zip(self.axes, lengths, strict=True))
        return [found.get(axis, 1) for axis in range(n_axes)]

    def decode(self, excerpt: Excerpt) -> Decoded:
        stored = np.asarray(excerpt.arrays[self.path])
        if self.spelt and stored.shape[-1]:
            stored = np.ascontiguousarray(stored).view(f"S{stored.shape[-1]}")
        stored = stored.astype(stored.dtype.newbyteorder("=")) if _swapped(stored) else stored
        decoded = self.decoder(self._arrange(stored, len(excerpt.region)))
        if self.path not in excerpt.absent:
            return decoded
        absent = self._arrange(excerpt.absent[self.path], len(excerpt.region))
        others = {fault: mask & ~absent for fault, mask in decoded.faults.items()}
        return Decoded(decoded.values, {ABSENT_CHUNK: absent, **others})

    def _arrange(self, array: Array, n_axes: int) -> Array:
        order = np.argsort([-1 if axis is None else axis for axis in self.axes], kind="stable")
        return array.transpose(order).reshape(self.along(array.shape, n_axes) or [1])


def _swapped(array: Array) -> bool:
    return array.dtype.kind in "iufMm" and not array.dtype.isnative


@dataclass(frozen=True)
class OffsetTimeColumn:
    """A file's one reference time plus each pixel's offset, of which `per_day` make a day."""

    reference: StoredColumn
    offset: StoredColumn
    per_day: float

    @property
    def variable(self) -> Variable:
        return self.reference.variable

    @property
    def needs(self) -> tuple[StoredColumn, ...]:
        return self.reference, self.offset

    def decode(self, excerpt: Excerpt) -> Decoded:
        reference, offset = self.reference.decode(excerpt), self.offset.decode(excerpt)
        faults = dict(reference.faults)
        for fault, mask in offset.faults.items():
            faults[fault] = mask | faults.get(fault, False)
        days = reference.values + np.divide(offset.values, self.per_day, dtype=float)
        return Decoded(days, faults)


@dataclass(frozen=True)
class IndexColumn:
    """The place along a dimension that has no coordinate."""

    variable: Variable
    axis: int
    needs: tuple[StoredColumn, ...] = ()

    def decode(self, excerpt: Excerpt) -> Decoded:
        side = excerpt.region[self.axis]
        shape = [-1 if axis == self.axis else 1 for axis in range(len(excerpt.region))]
        return Decoded(np.arange(side.start, side.stop).reshape(shape))


@dataclass(frozen=True)
class ConstantColumn:
    """One value for a whole file: an attribute, or its name."""

    variable: Variable
    value: Decoded
    needs: tuple[StoredColumn, ...] = ()

    def decode(self, excerpt: Excerpt) -> Decoded:
        return self.value


@dataclass(frozen=True)
class PeriodColumn:
    """The start of the day, month or other period in which each time falls."""

    variable: Variable
    time: Column
    period: Period

    @property
    def needs(self) -> tuple[StoredColumn, ...]:
        return self.time.needs

    def decode(self, excerpt: Excerpt) -> Decoded:
        time = self.time.decode(excerpt)
        starts = self.period.start(time.values)
        wild = np.isnan(starts)
        return Decoded(starts, time.faults | ({NOT_A_DATE: wild} if wild.any() else {}))


@dataclass(frozen=True)
class ExpressionColumn:
    """An expression of other columns, which are its `inputs` by name."""

    variable: Variable
    expression: Expression
    inputs: dict[str, Column]

    @property
    def needs(self) -> tuple[StoredColumn, ...]:
        return tuple(need for column in self.inputs.values() for need in column.needs)

    def decode(self, excerpt: Excerpt) -> Decoded:
        return self.of({name: column.decode(excerpt) for name, column in self.inputs.items()})

    def of(self, decoded: Mapping[str, Decoded]) -> Decoded:
        """Its values from those of its inputs. It is undefined where they leave it unknown."""
        values = np.atleast_1d(self.expression.amounts(operands(self.inputs, decoded)))
        undefined = ~np.isfinite(values)
        return Decoded(values, {UNDEFINED: undefined} if undefined.any() else {})


def operands(columns: Mapping[str, Column], decoded: Mapping[str, Decoded]) -> dict[str, Operand]:
    """Some decoded columns as an expression takes them."""
    found = {}
    for name, column in columns.items():
        faulty = decoded[name].faulty()
        known = np.True_ if faulty is None else ~faulty
        found[name] = Operand(decoded[name].values, column.variable.kind, known)
    return found


def response_field(catalog: Catalog, y: str) -> Field:
    """The field whose values are the rows: the response, or the largest in its expression."""
    if catalog.matches(y) or (expression := parse_expression(y)) is None:
        return catalog.find(y)
    Names(catalog, None, "").column(y)  # Raises the error for what is no expression after all.
    fields = [catalog.find(name) for name in expression.names.values() if catalog.matches(name)]
    if not fields:
        raise InputError(f"The response {y!r} uses no variable of {catalog.name}. Name one.")
    return max(fields, key=lambda item: (item.size, item.role is None))


@dataclass(frozen=True)
class Names:
    """Resolves names for the rows of `response`; with None, only to describe them."""

    catalog: Catalog
    response: Field | None = None
    granule: str | None = None

    def column(self, name: str, as_time: bool = False) -> Column:
        """The column that a name or an expression stands for, or an error that lists the names."""
        if (column := self._named(name, as_time)) is not None:
            return column
        is_period = re.fullmatch(r"[\w/ -]+\.[A-Za-z]\w*", name)  # As in PRODUCT/time.month.
        if not is_period and (expression := parse_expression(name)) is not None:
            return self._computed(expression)
        if "." in name:
            return self._period(name)
        raise self._unknown(name)

    def _named(self, name: str, as_time: bool = False) -> Column | None:
        if found := self.catalog.matches(name):
            return self.stored(name, self._nearest(name, found), as_time)
        if name == GRANULE and self.granule is not None:
            return self._constant(name, self.granule)
        if name in _ALIASES and (item := self.coordinate(_ALIASES[name])) is not None:
            return self.stored(name, item, as_time)
        if (axis := self._axis(name)) is not None:
            return IndexColumn(Variable(name, "number", None, {}), axis)
        if name in self.catalog.attrs and np.size(self.catalog.attrs[name]) == 1:
            return self._constant(name, self.catalog.attrs[name], as_time)
        return None

    def _computed(self, expression: Expression) -> ExpressionColumn:
        found = {name: self._named(name) for name in expression.names.values()}
        inputs = {name: column for name, column in found.items() if column is not None}
        if unknown := [name for name in found if name not in inputs]:
            # A misspelt name such as PRODUCT/ozone or depth(m) also reads as an expression.
            is_meant = expression.calls_a_function or inputs
            is_name = re.fullmatch(r"[\w/-]+", expression.text) or not is_meant
            raise self._unknown(expression.text if is_name else unknown[0])
        expression.check({name: column.variable.kind for name, column in inputs.items()})
        variable = describe(expression, [column.variable for column in inputs.values()])
        return ExpressionColumn(variable, expression, inputs)

    def _unknown(self, name: str) -> InputError:
        if name == GRANULE:
            return InputError(
                f"'granule' stands for each row's file, and {self.catalog.name} is not a set of "
                "files. Pass the files themselves, or name a variable that tells them apart."
            )
        return self.catalog.unknown(name)

    def group_variable(self, by: str) -> Variable:
        """Describe the labels of ``by=`` under the name of the dimension that they become."""
        column = self.column(by)
        named = column.time.variable if isinstance(column, PeriodColumn) else column.variable
        return replace(column.variable, name=named.short_name)

    def default_predictors(self) -> list[str]:
        """The response's longitude and latitude, else its dimension coordinates."""
        response = self.response
        assert response is not None
        position = [self.coordinate(role) for role in ("longitude", "latitude")]
        if all(position):
            return [self.catalog.shortest_name(item) for item in position if item]
        long = [dim for dim, size in zip(response.dims, response.shape, strict=True) if size > 1]
        if found := [dim for dim in long if self.catalog.matches(dim) and dim != response.name]:
            return found
        others = listed((path for path in self.catalog.fields if path != response.path), 40)
        raise InputError(
            f"{response.path!r} has no longitude and latitude, and no dimension coordinates. "
            f"Name its predictors with x=; {self.catalog.name} also has {others or 'nothing'}."
        )

    def coordinate(self, role: str) -> Field | None:
        """The response's longitude, latitude or time."""
        response = self.response
        named = [] if response is None else response.text("coordinates").split()
        named = [name.rpartition("/")[2] for name in named]
        fields = [item for item in self.catalog.fields.values() if item is not response]
        # Asking a role reads attributes, which is slow in a file: try the likely names first.
        usual = [item for item in fields if item.name.lower() in SPELLINGS[role]]
        for candidates in ([item for item in fields if item.name in named], usual, fields):
            found = [item for item in candidates if item.role == role and self._fits(item)]
            marked = [item for item in found if item.text("standard_name") == role]
            if found:
                return self._nearest(role, [i for i in found if i in usual] or marked or found)
        return None

    def stored(self, name: str, item: Field, as_time: bool = False) -> Column:
        """A field as a column; a lone reference time gains each pixel's offset."""
        column = self._stored(name, item, as_time)
        if column.variable.kind != "time" or item.size != 1:
            return column
        siblings = (f"{item.group}/{offset}".lstrip("/") for offset in _TIME_OFFSETS)
        for sibling in filter(None, map(self.catalog.fields.get, siblings)):
            if self._fits(sibling):
                offset = self._stored(name, sibling)
                if offset.variable.kind == "time":
                    return offset
                if per_day := units_a_day(offset.variable.attrs.get("units", "")):
                    return OffsetTimeColumn(column, offset, per_day)
        return column

    def _stored(self, name: str, item: Field, as_time: bool = False) -> StoredColumn:
        if item.dtype.kind in "cV":
            raise InputError(
                f"{item.path!r} in {self.catalog.name} holds {item.dtype} values. "
                "Name a variable of real numbers, times or text."
            )
        axes = self._axes(item)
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

    def _constant(self, name: str, value: object, as_time: bool = False) -> Column:
        array = np.asarray(value).reshape(1)
        decode = decoder(Field(name, (), (), array.dtype), as_time)
        return ConstantColumn(Variable(name, decode.kind, None, {}), decode(array))

    def _period(self, name: str) -> Column:
        source, _, length = name.rpartition(".")
        time, period = self.column(source, as_time=True), Period.parse(length)
        if period is None:
            raise InputError(
                f"{length!r} in {name!r} is not a period. Use one such as '{source}.6h', "
                f"'{source}.1D', '{source}.1W', '{source}.1MS' or '{source}.1YS'."
            )
        if time.variable.kind == "text":
            raise InputError(
                f"{name!r} needs dates, and {source!r} in {self.catalog.name} holds text."
                f"{self.catalog.why_text(source)} Convert it, or name another variable."
            )
        if time.variable.kind != "time":
            raise InputError(
                f"{name!r} needs dates, and {source!r} in {self.catalog.name} has the units "
                f"{time.variable.attrs.get('units', '')!r}. Give it units such as 'seconds "
                "since 2020-01-01', or name another variable."
            )
        return PeriodColumn(Variable(name, "time", "time", {}), time, period)

    def _axis(self, name: str) -> int | None:
        owners = self.catalog.fields.values() if self.response is None else [self.response]
        return next((item.dims.index(name) for item in owners if name in item.dims), None)

    def _nearest(self, name: str, found: list[Field]) -> Field:
        """Of several fields, the one that goes with the response."""
        response = self.response
        if response is None or len(found) == 1:
            return found[0]
        ranks = [(self._fits(item), item.kinship(response), item.size) for item in found]
        best = [item for item, rank in zip(found, ranks, strict=True) if rank == max(ranks)]
        if len(best) > 1:
            raise self.catalog.ambiguous(name, best)
        return best[0]

    def _fits(self, item: Field) -> bool:
        # Subsetters give each variable of an empty granule a dimension of its own.
        nothing = self.response is not None and self.response.size == item.size == 0
        return nothing or self._axes(item) is not None

    def _is_spelt(self, item: Field) -> bool:
        dims = () if self.response is None else self.response.dims
        return item.dtype == "S1" and bool(item.dims) and item.dims[-1] not in dims

    def _axes(self, item: Field) -> tuple[int | None, ...] | None:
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
