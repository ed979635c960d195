"""Which points lie in polygons. Sides are straight in the two coordinates, as in GeoJSON."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dsspline.core.compiled import compiled, inlined
from dsspline.core.rows import Array, slabs
from dsspline.io.masks.edges import along, counting

_CELLS = 512
_MIXED = 2
_SIDES_AT_A_TIME = 50_000


@dataclass(frozen=True, eq=False)
class Rings:
    """Closed rings, anticlockwise around an area and clockwise around a hole.

    A point is inside where they wind around it, so polygons that overlap make their union.

    Attributes
    ----------
    ends : each side's (u0, v0, u1, v1), with shape (sides, 4).
    frame : the lowest u and v of a raster over them, and the two sides of its cells.
    cells : that raster: 0 outside, 1 inside, or `_MIXED` near a side.
    members, starts : the sides that reach into each of its rows, and each row's place among them.
    """

    ends: Array
    frame: Array
    cells: Array
    members: Array
    starts: Array

    @staticmethod
    def of(vertices: Array, sizes: Array, on_globe: bool) -> Rings:
        """From the vertices of ring after ring, in each of which the last repeats the first."""
        joined = np.ones(len(vertices) - 1, bool)
        joined[np.cumsum(sizes)[:-1] - 1] = False
        ends = np.hstack([vertices[:-1], vertices[1:]])[joined]
        if on_globe:
            ends = _around_the_globe(ends, sizes - 1)
        low, high = ends[:, :2].min(axis=0), ends[:, :2].max(axis=0)
        cell = (high - low) / (_CELLS - 2)
        frame = np.append(low - cell, cell)
        scaled = (ends - np.tile(frame[:2], 2)) / np.tile(cell, 2)
        first, last = np.sort(scaled[:, 1::2].astype(np.int64), axis=1).T
        members, offsets = counting(last - first + 1)
        rows = first[members] + offsets
        starts = np.append(0, np.cumsum(np.bincount(rows, minlength=_CELLS)))
        cells = np.full((_CELLS, _CELLS), _MIXED, np.uint8)
        rings = Rings(ends, frame, cells, members[np.argsort(rows, kind="stable")], starts)
        rings._settle_cells(scaled)
        return rings

    def _settle_cells(self, scaled: Array) -> None:
        """Cells that no side comes near are decided once, for each connected part of them."""
        crossed = np.zeros(self.cells.shape, bool)
        for own in slabs(len(scaled), _SIDES_AT_A_TIME):
            columns, rows = along(scaled[own].T, 0.5)[0].astype(int)
            crossed[rows, columns] = True
        parts, _ = ndimage.label(~ndimage.binary_dilation(crossed, np.ones((3, 3), bool)))
        rows, columns = np.divmod(np.unique(parts, return_index=True)[1], _CELLS)
        u, v = self.frame[:2, None] + self.frame[2:, None] * [columns + 0.5, rows + 0.5]
        self.cells[:] = np.where(parts > 0, self.contains(u, v, False)[parts], _MIXED)

    def contains(self, u: Array, v: Array, on_globe: bool) -> Array:
        """Which of some flat points lie inside."""
        inside = np.zeros(len(u), bool)
        arrays = self.ends, self.frame, self.cells, self.members, self.starts
        _look_up(u, v, on_globe, *arrays, inside)
        return inside

    def sides(self, low: float, high: float) -> Iterator[Array]:
        """Batches of the sides that reach some v, as (u0, v0, u1, v1)."""
        heights = self.ends[:, 1::2]
        ends = self.ends[(heights.max(axis=1) >= low) & (heights.min(axis=1) <= high)]
        return (ends[own].T for own in slabs(len(ends), _SIDES_AT_A_TIME))

    def spans(self) -> tuple[Array, Array, float, float]:
        """The range of u of each side, and the range of v of all."""
        starts, ends = np.sort(self.ends[:, ::2], axis=1).T
        return starts, ends, float(self.ends[:, 1].min()), float(self.ends[:, 1].max())


def _around_the_globe(ends: Array, sizes: Array) -> Array:
    """A copy of each ring for every turn that brings a part of it between -180 and 180."""
    firsts = np.cumsum(sizes) - sizes
    west, east = (own.reduceat(ends[:, 0], firsts) for own in (np.minimum, np.maximum))
    copies = []
    for turn in 360.0 * np.arange(-3, 4):
        reaches = np.repeat((west + turn < 180) & (east + turn > -180), sizes)
        copies.append(ends[reaches] + [turn, 0, turn, 0])
    return np.concatenate(copies)


@inlined
def _winding(x: float, y: float, ends: Array, members: Array) -> int:
    winding = 0
    for side in members:
        u0, v0, u1, v1 = ends[side, 0], ends[side, 1], ends[side, 2], ends[side, 3]
        if (v0 <= y) != (v1 <= y):
            sign = 1
            if v1 < v0:  # The same arithmetic both ways, so that a shared side leaves no gap.
                u0, v0, u1, v1, sign = u1, v1, u0, v0, -1
            winding += sign * (x < u0 + (y - v0) / (v1 - v0) * (u1 - u0))
    return winding


@compiled
def _look_up(
    u: Array,
    v: Array,
    on_globe: bool,
    ends: Array,
    frame: Array,
    cells: Array,
    members: Array,
    starts: Array,
    inside: Array,
) -> None:
    for i in range(len(u)):
        x, y = u[i], v[i]
        if on_globe:
            x = max(x - 360.0 * np.floor((x + 180.0) / 360.0), -180.0) + 0.0 * x
            y = y - 1e-12 if y == 90.0 else y  # A northern side is outside, but the pole is none.
        across, up = (x - frame[0]) / frame[2], (y - frame[1]) / frame[3]
        if 0 <= across < _CELLS and 0 <= up < _CELLS:
            row = int(up)
            if cells[row, int(across)] == _MIXED:
                inside[i] = _winding(x, y, ends, members[starts[row] : starts[row + 1]]) != 0
            else:
                inside[i] = cells[row, int(across)]
