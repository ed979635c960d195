"""The kinds of column, each of which gives values along the response's axes."""

from __future__ import annotations

import operator
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, Protocol

import numpy as np

from dsspline.core.rows import Array
from dsspline.io.audit.findings import ABSENT_CHUNK, FLAGGED, INVALID, NOT_A_DATE, UNDEFINED
from dsspline.io.decode.filters import Expression, Operand
from dsspline.io.decode.times import Period
from dsspline.io.decode.values import Decoded, Decoder, NumberDecoder
from dsspline.io.request import Variable
from dsspline.io.tiling import Region


@dataclass(frozen=True)
class Excerpt:
    """One region of the response, and the stored arrays that go with it, by path.

    `absent` masks the values that lie in chunks which the store lacks. `computed` keeps what two
    columns share, such as the longitudes and latitudes of a projection.
    """

    region: Region
    arrays: Mapping[str, Array]
    absent: Mapping[str, Array] = field(default_factory=dict)
    computed: dict[object, Any] = field(default_factory=dict)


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
        return replace(decoded, faults={ABSENT_CHUNK: absent, **others}, extremes=None)

    def _arrange(self, array: Array, n_axes: int) -> Array:
        order = np.argsort([-1 if axis is None else axis for axis in self.axes], kind="stable")
        return array.transpose(order).reshape(self.along(array.shape, n_axes) or [1])


def _swapped(array: Array) -> bool:
    return array.dtype.kind in "iufMm" and not array.dtype.isnative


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
        faults = time.faults | ({NOT_A_DATE: wild} if wild.any() else {})
        return Decoded(starts, faults, remarks=time.remarks)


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
        if (own := decoder_of(column)) is not None and own.flags is not None:
            # A code may be no measurement, and yet have a meaning.
            gaps = [m for f, m in decoded[name].faults.items() if f not in (INVALID, FLAGGED)]
            written = ~reduce(operator.or_, gaps, np.False_)
            found[name] = replace(found[name], flags=own.flags, written=written)
    return found


def check_operands(expression: Expression, columns: Mapping[str, Column]) -> None:
    """Raise now any error that an expression of these columns would give."""
    types = {"number": float, "time": float, "text": object}
    empty = {name: Decoded(np.empty(0, types[c.variable.kind])) for name, c in columns.items()}
    (expression if expression.is_filter else expression.amounts)(operands(columns, empty))


def decoder_of(column: Column) -> NumberDecoder | None:
    """The decoder of the one stored array whose numbers a column gives."""
    if isinstance(column, ExpressionColumn) or column.variable.kind != "number" or not column.needs:
        return None
    first = column.needs[0].decoder
    return first if isinstance(first, NumberDecoder) else None
