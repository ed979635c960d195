"""The pass that condenses rows, and the table of occupied cells that it gives."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd

from dsspline.bases.dense.condensed import moments
from dsspline.bases.dense.condensed.grid import Grid, axis_table
from dsspline.bases.dense.selection.thinning import CellTable
from dsspline.core.rows import Array, Rows, slabs
from dsspline.core.stored import stored

_SLAB_ROWS = 8_000
# Up to this many cells a row, marking them in the whole box is quicker than hashing and sorting.
_MOST_BOX_A_ROW = 8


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
