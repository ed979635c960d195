"""The cells of a grid that a mask holds, as the places along each row where it starts and stops."""

from __future__ import annotations

import io
import lzma
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from dsspline.core.compiled import compiled, inlined
from dsspline.core.rows import Array, slabs
from dsspline.errors import StorageError

_ROWS_AT_A_TIME = 512


@dataclass(frozen=True, eq=False)
class Runs:
    """A boolean grid. A global coast of 1 km takes a few megabytes in this form.

    Attributes
    ----------
    u_edges, v_edges : those of the columns and of the rows, ascending.
    flips : row after row, the columns at which a run starts or has just ended.
    starts : the place in `flips` of each row, and the end of the last.
    """

    u_edges: Array
    v_edges: Array
    flips: Array
    starts: Array

    @staticmethod
    def of(u_edges: Array, v_edges: Array, bands: Iterable[Array]) -> Runs:
        """From boolean arrays of consecutive rows, of which only one is in memory at a time."""
        flips, counts = [], [np.zeros(1, np.int64)]
        for band in bands:
            rows, columns = np.nonzero(np.diff(band, axis=1, prepend=False, append=False))
            flips.append(columns.astype(np.int32))
            counts.append(np.bincount(rows, minlength=len(band)))
        return Runs(u_edges, v_edges, np.concatenate(flips), np.cumsum(np.concatenate(counts)))

    def to_bytes(self) -> bytes:
        """Compressed. The lengths of runs are smaller numbers than their places, and pack well."""
        buffer = io.BytesIO()
        lengths = np.diff(self.flips, prepend=0).astype("<i4").view(np.uint8).reshape(-1, 4)
        for array in (self.u_edges, self.v_edges, lengths.T.copy(), np.diff(self.starts)):
            np.save(buffer, array, allow_pickle=False)
        return lzma.compress(buffer.getvalue(), preset=2)

    @staticmethod
    def from_bytes(content: bytes) -> Runs:
        """Invert `to_bytes`."""
        buffer = io.BytesIO(lzma.decompress(content))
        u_edges, v_edges, lengths, counts = (np.load(buffer, allow_pickle=False) for _ in range(4))
        flips = np.cumsum(lengths.T.copy().view("<i4").ravel(), dtype=np.int32)
        # The compiled look-up checks no bounds.
        is_whole = len(counts) == len(v_edges) - 1 and counts.sum() == len(flips)
        if not is_whole or min(len(u_edges), len(v_edges)) < 2 or counts.min() < 0:
            raise StorageError("The model's mask is damaged. Restore its file, or fit again.")
        return Runs(u_edges, v_edges, flips, np.append(0, np.cumsum(counts)))

    def contains(self, u: Array, v: Array, on_globe: bool) -> Array:
        """Which of some flat points lie in a run."""
        inside = np.zeros(len(u), bool)
        _look_up(u, v, on_globe, self.u_edges, self.v_edges, self.flips, self.starts, inside)
        return inside

    def sides(self, low: float, high: float) -> Iterator[Array]:
        """Batches of the sides between held cells and others, as (u0, v0, u1, v1), for some v."""
        u, v, n_rows = self.u_edges, self.v_edges, len(self.v_edges) - 1
        first, last = np.searchsorted(v, [low, high]).tolist()
        first = max(first - 1, 0)
        for own in slabs(min(last, n_rows) + 1 - first, _ROWS_AT_A_TIME):
            start, stop = first + own.start, first + own.stop
            rows, columns = self._flips_of(start, stop)
            yield np.array([u[columns], v[rows], u[columns], v[rows + 1]])
            # Merged, the flips of a row and of the one below are those of their difference.
            below, theirs = self._flips_of(start - 1, stop - 1)
            keys = np.sort(np.append(rows * len(u) + columns, (below + 1) * len(u) + theirs))
            rows, columns = np.divmod(keys, len(u))
            yield np.array([u[columns[::2]], v[rows[::2]], u[columns[1::2]], v[rows[::2]]])

    def spans(self) -> tuple[Array, Array, float, float]:
        """The starts and ends of all runs, and the range of the rows that have any."""
        rows, ends = np.flatnonzero(np.diff(self.starts)), self.u_edges[self.flips]
        low, high = self.v_edges[[rows[0], rows[-1] + 1]].tolist()
        return ends[::2], ends[1::2], low, high

    def _flips_of(self, start: int, stop: int) -> tuple[Array, Array]:
        start = max(start, 0)
        ends = self.starts[start : stop + 1]
        rows = np.repeat(start + np.arange(len(ends) - 1), np.diff(ends))
        return rows, self.flips[ends[0] : ends[-1]]


@inlined
def _cell(edges: Array, x: float) -> int:
    """The cell of a value within the edges. Most grids are even, so a guess is tried first."""
    last = len(edges) - 2
    guess = min(int((x - edges[0]) / (edges[-1] - edges[0]) * (last + 1)), last)
    if not edges[guess] <= x < edges[guess + 1]:
        guess = min(int(np.searchsorted(edges, x, side="right")) - 1, last)
    return guess


@compiled
def _look_up(
    u: Array,
    v: Array,
    on_globe: bool,
    u_edges: Array,
    v_edges: Array,
    flips: Array,
    starts: Array,
    inside: Array,
) -> None:
    for i in range(len(u)):
        x, y = u[i], v[i]
        if on_globe:
            x = max(x - 360.0 * np.floor((x - u_edges[0]) / 360.0), u_edges[0]) + 0.0 * x
        if u_edges[0] <= x <= u_edges[-1] and v_edges[0] <= y <= v_edges[-1]:
            column, row = _cell(u_edges, x), _cell(v_edges, y)
            place, left = starts[row], starts[row + 1] - starts[row]
            while left > 1:
                half = left >> 1
                place += half * (flips[place + half - 1] <= column)
                left -= half
            if left:
                # Every row has an even number of flips, so a place's parity is that in its row.
                inside[i] = (place + (flips[place] <= column)) & 1
