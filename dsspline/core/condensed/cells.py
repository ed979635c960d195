"""The pass that condenses rows, and the table of occupied cells that it gives."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np

from dsspline.core.condensed import moments
from dsspline.core.condensed.grid import Grid, axis_table
from dsspline.core.condensed.strata import Strata
from dsspline.core.rows import Array, Rows, slabs
from dsspline.core.selection.cell_table import CellTable
from dsspline.core.stored import stored

_SLAB_ROWS = 8_000
# Up to this many cells a row, marking them in the whole box is quicker than hashing and sorting.
_MOST_BOX_A_ROW = 8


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
        n = moments.merge_sorted(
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
        moments.add_to_parents(self.moments, np.array(along) % 2 / 2 - 0.25, slots, sums)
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
            moments.add_axis(values, axis, slots)
        keys = _number_cells(slots, len(strata) * self.grid.size)
        return (Cells(self.grid, strata, keys, self._moments(rows, columns, slots, len(keys))),)

    def _moments(self, rows: Rows, columns: list[Array], slots: Array, n_cells: int) -> Array:
        sums, axes = np.zeros((n_cells, moments.n_moments(len(columns)))), axis_table(self.grid)
        buffer, weights = np.empty((len(columns) + 1, _SLAB_ROWS)), np.ones(_SLAB_ROWS)
        for slab in slabs(len(rows), _SLAB_ROWS):
            n = slab.stop - slab.start
            for values, axis, offsets in zip(columns, axes, buffer, strict=False):
                moments.fill_offsets(values[slab], axis, offsets)
            np.subtract(rows.y[slab], self.grid.centre, out=buffer[-1, :n])
            if rows.weights is not None:
                weights[:n] = rows.weights[slab]
            moments.add_rows(self.grid.shape, slots[slab], weights, buffer, sums)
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
        return moments.rank_keys(keys, np.zeros(box, np.int32))
    table = CellTable()
    slots = table.slots(keys)
    order = np.argsort(table.keys)
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order))
    np.take(ranks, slots, out=keys, mode="clip")
    return table.keys[order]
