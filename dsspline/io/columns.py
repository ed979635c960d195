"""The kinds of column that a name can stand for, each laid out along the response's axes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from dsspline.core.rows import Array
from dsspline.io import reasons
from dsspline.io.decoding import Decoded, Decoder
from dsspline.io.request import Variable
from dsspline.io.tiling import Region
from dsspline.io.times import Period


@dataclass(frozen=True)
class Piece:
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

    def decode(self, piece: Piece) -> Decoded:
        """Arrays that broadcast against the piece's region."""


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

    def decode(self, piece: Piece) -> Decoded:
        stored = np.asarray(piece.arrays[self.path])
        if self.spelt and stored.shape[-1]:
            stored = np.ascontiguousarray(stored).view(f"S{stored.shape[-1]}")
        stored = stored.astype(stored.dtype.newbyteorder("=")) if _swapped(stored) else stored
        decoded = self.decoder(self._arrange(stored, len(piece.region)))
        if self.path not in piece.absent:
            return decoded
        absent = self._arrange(piece.absent[self.path], len(piece.region))
        others = {fault: mask & ~absent for fault, mask in decoded.faults.items()}
        return Decoded(decoded.values, {reasons.ABSENT_CHUNK: absent, **others})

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

    def decode(self, piece: Piece) -> Decoded:
        reference, offset = self.reference.decode(piece), self.offset.decode(piece)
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

    def decode(self, piece: Piece) -> Decoded:
        side = piece.region[self.axis]
        shape = [-1 if axis == self.axis else 1 for axis in range(len(piece.region))]
        return Decoded(np.arange(side.start, side.stop).reshape(shape))


@dataclass(frozen=True)
class ConstantColumn:
    """One value for a whole file: an attribute, or its name."""

    variable: Variable
    value: Decoded
    needs: tuple[StoredColumn, ...] = ()

    def decode(self, piece: Piece) -> Decoded:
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

    def decode(self, piece: Piece) -> Decoded:
        time = self.time.decode(piece)
        starts = self.period.start(time.values)
        wild = np.isnan(starts)
        return Decoded(starts, time.faults | ({reasons.NOT_A_DATE: wild} if wild.any() else {}))
