"""The pass that condenses rows, and the table of occupied cells that it gives.

A cell's moments are the upper triangle, row by row, of Σ w v vᵀ for v = (1, u, y − centre), where u
is the offset from the cell's middle in units of its side.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd

from dsspline.bases.dense.condensed.grid import Grid, axis_table
from dsspline.bases.dense.selection.thinning import CellTable
from dsspline.core.compiled import compiled, inlined
from dsspline.core.rows import Array, Rows, slabs
from dsspline.core.stored import stored

_SLAB_ROWS = 8_000
# Up to this many cells a row, marking them in the whole box is quicker than hashing and sorting.
_MOST_BOX_A_ROW = 8

# In units of a cell's area. A spread below it is rounding noise: the rows share that coordinate.
_NO_VARIANCE = 1e-9
_TWO_TO_52 = np.float64(2.0**52).view(np.int64)


@stored("strata")
@dataclass(frozen=True)
class Strata:
    """Distinct combinations of labels, in lexical order, and the rows that have each."""

    labels: tuple[Array, ...]
    counts: Array

    def __len__(self) -> int:
        return len(self.counts)

    @staticmethod
    def of(columns: Sequence[Array], n_rows: int) -> tuple[Strata, Array]:
        """The strata of some rows, and each row's number among them in a new array."""
        codes = np.zeros(n_rows, np.int64)
        if not columns:
            return Strata((), np.array([n_rows])), codes
        for place, column in enumerate(columns):
            within, levels = pd.factorize(column, sort=True)
            codes = pd.factorize(codes * len(levels) + within, sort=True)[0] if place else within
        counts = np.bincount(codes)
        examples = np.empty(len(counts), np.intp)
        examples[codes] = np.arange(n_rows)
        return Strata(tuple(column[examples] for column in columns), counts), codes

    @staticmethod
    def of_rows(rows: Rows, labels: Sequence[str]) -> tuple[Strata, Array]:
        """`of` for the label of ``by=``, if any, and then these predictors."""
        group = [] if rows.group is None else [rows.group]
        return Strata.of(group + [rows.x[name] for name in labels], len(rows))

    def merge(self, other: Strata) -> tuple[Strata, Array, Array]:
        """The strata of both, and the new numbers of each one's, which keep their order."""
        columns = [np.concatenate(pair) for pair in zip(self.labels, other.labels, strict=True)]
        both, codes = Strata.of(columns, len(self) + len(other))
        counts = np.zeros(len(both), np.int64)
        np.add.at(counts, codes, np.concatenate([self.counts, other.counts]))
        return Strata(both.labels, counts), codes[: len(self)], codes[len(self) :]


@stored("cells")
@dataclass(frozen=True)
class Cells:
    """The moments of occupied cells. A key is the stratum × `Grid.size` + the place in the box."""

    grid: Grid
    strata: Strata
    keys: Array
    moments: Array

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def indices(self) -> tuple[Array, ...]:
        """Each cell's stratum, then its number along each axis."""
        return np.unravel_index(self.keys, (len(self.strata), *self.grid.shape))

    def merge(self, other: Cells) -> Cells:
        """The cells of both sets of rows."""
        strata, mine, theirs = self.strata.merge(other.strata)
        most = min(len(self) + len(other), len(strata) * self.grid.size)
        keys, sums = np.empty(most, np.int64), np.empty((most, self.moments.shape[1]))
        n = merge_sorted(
            self._renumbered(mine),
            self.moments,
            other._renumbered(theirs),
            other.moments,
            keys,
            sums,
        )
        return Cells(self.grid, strata, keys[:n], sums[:n])

    def _renumbered(self, numbers: Array) -> Array:
        if numbers[-1] == len(numbers) - 1:
            return self.keys
        strata, places = np.divmod(self.keys, self.grid.size)
        return numbers[strata] * self.grid.size + places

    def coarsened(self) -> Cells:
        """What condensing into cells twice as wide would have given."""
        grid, (strata, *along) = self.grid.doubled(), self.indices
        parents = (strata, *(index // 2 for index in along))
        slots = np.ravel_multi_index(parents, (len(self.strata), *grid.shape))
        keys = _number_cells(slots, len(self.strata) * grid.size)
        sums = np.zeros((len(keys), self.moments.shape[1]))
        add_to_parents(self.moments, np.array(along) % 2 / 2 - 0.25, slots, sums)
        return Cells(grid, self.strata, keys, sums)


@stored("condensing")
@dataclass(frozen=True)
class Condensing:
    """The reduction that gives `Cells`, as a few tables that `whole` adds up.

    `labels` names the predictors that are labels. The label of ``by=`` comes before them.
    """

    grid: Grid
    labels: tuple[str, ...]

    def summarise(self, rows: Rows) -> tuple[Cells, ...]:
        """The cells of one batch."""
        strata, slots = Strata.of_rows(rows, self.labels)
        columns = [np.ascontiguousarray(rows.x[axis.name], float) for axis in self.grid.axes]
        for values, axis in zip(columns, axis_table(self.grid), strict=True):
            add_axis(values, axis, slots)
        keys = _number_cells(slots, len(strata) * self.grid.size)
        return (Cells(self.grid, strata, keys, self._moments(rows, columns, slots, len(keys))),)

    def _moments(self, rows: Rows, columns: list[Array], slots: Array, n_cells: int) -> Array:
        sums, axes = np.zeros((n_cells, n_moments(len(columns)))), axis_table(self.grid)
        buffer, weights = np.empty((len(columns) + 1, _SLAB_ROWS)), np.ones(_SLAB_ROWS)
        for slab in slabs(len(rows), _SLAB_ROWS):
            n = slab.stop - slab.start
            for values, axis, offsets in zip(columns, axes, buffer, strict=False):
                fill_offsets(values[slab], axis, offsets)
            np.subtract(rows.y[slab], self.grid.centre, out=buffer[-1, :n])
            if rows.weights is not None:
                weights[:n] = rows.weights[slab]
            add_rows(self.grid.shape, slots[slab], weights, buffer, sums)
        return sums

    def merge(self, first: tuple[Cells, ...], second: tuple[Cells, ...]) -> tuple[Cells, ...]:
        """Add up tables of like size only, so that a small batch never copies a large table."""
        tables = list(first)
        for table in second:
            while tables and len(tables[-1]) <= 2 * len(table):
                table = tables.pop().merge(table)
            tables.append(table)
        return tuple(tables)

    @staticmethod
    def whole(tables: tuple[Cells, ...]) -> Cells:
        """The one table of a summary."""
        return reduce(Cells.merge, reversed(tables))


def _number_cells(keys: Array, box: int) -> Array:
    """Replace each key, all below `box`, by its place among the distinct ones; return those."""
    if box <= min(_MOST_BOX_A_ROW * len(keys), 2**31 - 1):
        return rank_keys(keys, np.zeros(box, np.int32))
    table = CellTable()
    slots = table.slots(keys)
    order = np.argsort(table.keys)
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order))
    np.take(ranks, slots, out=keys, mode="clip")
    return table.keys[order]


def n_moments(n_axes: int) -> int:
    """The numbers that a cell keeps."""
    return (n_axes + 2) * (n_axes + 3) // 2


@inlined
def _place(value: float, low: float, inverse_step: float, period: float, inverse: float) -> float:
    shifted = value - low
    return (shifted - period * np.floor(shifted * inverse)) * inverse_step


@inlined
def _cell(place: float, count: float) -> float:
    return max(min(np.floor(place), count - 1.0), 0.0)


@compiled
def add_axis(values: Array, axis: Array, keys: Array) -> None:
    """Append the cell along one more axis, a row of `axis_table`, to each key."""
    low, inverse_step, count, period, inverse = axis
    for i in range(len(values)):
        cell = _cell(_place(values[i], low, inverse_step, period, inverse), count)
        # AVX2 cannot convert float64 to int64; adding into a mantissa does the same.
        keys[i] = keys[i] * np.int64(count) + np.float64(cell + 2.0**52).view(np.int64) - _TWO_TO_52


@compiled
def fill_offsets(values: Array, axis: Array, out: Array) -> None:
    """Each value's offset from the middle of its cell."""
    low, inverse_step, count, period, inverse = axis
    for i in range(len(values)):
        place = _place(values[i], low, inverse_step, period, inverse)
        out[i] = place - _cell(place, count) - 0.5


@compiled
def add_rows(shape: tuple[int, ...], slots: Array, weights: Array, v: Array, out: Array) -> None:
    """Add rows to the moments of their cells. `v` has a row for each axis, then the response.

    The grid's `shape` has it compiled for that number of axes, so that the short loops unroll.
    """
    d = len(shape)
    for i in range(len(slots)):
        slot, weight, k = np.uint64(slots[i]), weights[i], d + 2
        # In a tuple they stay in registers; from `v` they would be loaded again after each store.
        row = v[0, i], v[1, i], v[min(2, d), i], v[d, i]
        out[slot, 0] += weight
        for a in range(d + 1):
            out[slot, a + 1] += weight * row[a]
        for a in range(d + 1):
            for b in range(d + 1):
                if b >= a:
                    out[slot, k] += weight * row[a] * row[b]
                    k += 1


@compiled
def rank_keys(keys: Array, ranks: Array) -> Array:
    """Replace each key by its place among the distinct ones, and return those, sorted.

    `ranks` is zeroed scratch space, longer than any key is large.
    """
    for i in range(len(keys)):
        ranks[np.uint64(keys[i])] = 1
    distinct, count = np.empty(min(len(keys), len(ranks)) + 1, np.int64), 0
    for key in range(len(ranks)):
        seen, ranks[key], distinct[count] = ranks[key], count, key
        count += seen
    for i in range(len(keys)):
        keys[i] = ranks[np.uint64(keys[i])]
    return distinct[:count].copy()


@compiled
def merge_sorted(
    keys: Array,
    moments: Array,
    other_keys: Array,
    other_moments: Array,
    out_keys: Array,
    out: Array,
) -> int:
    """Write the sum of two tables with sorted keys, and return its length."""
    i = j = n = 0
    while i < len(keys) or j < len(other_keys):
        first = j == len(other_keys) or (i < len(keys) and keys[i] <= other_keys[j])
        second = i == len(keys) or (j < len(other_keys) and other_keys[j] <= keys[i])
        out_keys[n] = keys[i] if first else other_keys[j]
        for k in range(out.shape[1]):
            out[n, k] = (moments[i, k] if first else 0.0) + (other_moments[j, k] if second else 0.0)
        i, j, n = i + first, j + second, n + 1
    return n


@inlined
def _unpack(packed: Array, matrix: Array) -> None:
    k = 0
    for a in range(len(matrix)):
        for b in range(a, len(matrix)):
            matrix[a, b] = matrix[b, a] = packed[k]
            k += 1


@compiled
def add_to_parents(moments: Array, shifts: Array, parents: Array, out: Array) -> None:
    """Add cells to others twice as wide, in which their offsets are u / 2 + shifts[axis, cell]."""
    size = len(shifts) + 2
    matrix = np.empty((size, size))
    for cell in range(len(moments)):
        _unpack(moments[cell], matrix)
        for a in range(1, size - 1):
            for b in range(size):
                matrix[a, b] = 0.5 * matrix[a, b] + shifts[a - 1, cell] * matrix[0, b]
            for b in range(size):
                matrix[b, a] = 0.5 * matrix[b, a] + shifts[a - 1, cell] * matrix[b, 0]
        k = 0
        for a in range(size):
            for b in range(a, size):
                out[parents[cell], k] += matrix[a, b]
                k += 1


@inlined
def _factorise(matrix: Array, directions: Array) -> int:
    """Cholesky's method on a cell's covariance, skipping axes along which its rows agree.

    The rows of `directions` get the factor's columns, and the last entry of `matrix` is left as the
    variance of y about its plane. Unlike eigenvectors, these columns move little with rounding.
    """
    size, rank = len(matrix), 0
    for a in range(1, size):
        for b in range(1, size):
            matrix[a, b] = (matrix[a, b] - matrix[0, a] * matrix[0, b] / matrix[0, 0]) / matrix[
                0, 0
            ]
    for a in range(1, size - 1):
        if matrix[a, a] > _NO_VARIANCE:
            for b in range(1, size):
                directions[rank, b] = matrix[a, b] / np.sqrt(matrix[a, a]) if b >= a else 0.0
            for b in range(a, size):
                for c in range(a, size):
                    matrix[b, c] -= directions[rank, b] * directions[rank, c]
            rank += 1
    return rank


@compiled
def fill_simplices(moments: Array, signs: Array, owners: Array, out: Array, squares: Array) -> int:
    """Write points that have each cell's moments, but for the Σwy² that goes to `squares`.

    They are the corners of a simplex, one more than the directions in which the rows spread, with
    y on the cell's plane. `out` gets a column (w, u, y − centre) for each, and `owners` its cell.
    Returns their number.
    """
    size, n = len(out), 0
    matrix, directions = np.empty((size, size)), np.empty((size, size))
    for cell in range(len(moments)):
        _unpack(moments[cell], matrix)
        rank, weight = _factorise(matrix, directions), matrix[0, 0]
        squares[cell] = weight * matrix[-1, -1]
        for corner in range(rank + 1):
            owners[n], out[0, n] = cell, weight / (rank + 1)
            for a in range(1, size):
                out[a, n] = matrix[0, a] / weight
            for k in range(max(corner, 1), rank + 1):
                # Helmert's contrasts have mean 0, variance 1 and no correlation.
                contrast = (1.0 if corner < k else -k) * np.sqrt((rank + 1) / (k * (k + 1)))
                for a in range(1, size):
                    out[a, n] += signs[cell] * contrast * directions[k - 1, a]
            n += 1
    return n
