"""The passes that set the observations beside a map: counts, means and distances by cell."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from dsspline.core.geometry import unit_vectors
from dsspline.core.groups import indices_by_label, merge_groups, merge_sums, split_groups
from dsspline.core.rows import Array, Columns, Rows, length


@dataclass(frozen=True)
class Raster:
    """The cells of a grid, numbered in C order.

    Attributes
    ----------
    edges : those of each predictor's cells, in the grid's order.
    position : the longitude and latitude, between which distances are chords; or None, for
        Euclidean distance over all the predictors.
    """

    edges: dict[str, Array]
    position: tuple[str, str] | None

    @property
    def size(self) -> int:
        """The number of cells."""
        return int(np.prod([len(edges) - 1 for edges in self.edges.values()]))

    def embed(self, points: Columns) -> Array:
        """The coordinates in which distances are taken, with shape (points, axes)."""
        if self.position is None:
            return np.column_stack([points[name] for name in self.edges])
        return unit_vectors(*(points[name] for name in self.position)).T

    def centres(self) -> Array:
        """Every cell's centre, embedded."""
        middles = np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in self.edges.values()), indexing="ij")
        return self.embed(dict(zip(self.edges, map(np.ravel, middles), strict=True)))

    def locate(self, points: Columns) -> tuple[Array, Array]:
        """Each point's cell, or the nearest along each axis, and whether it lies inside."""
        cells, inside = np.zeros(length(points), np.intp), np.ones(length(points), bool)
        for name, edges in self.edges.items():
            values = points[name]
            if self.position is not None and name == self.position[0]:
                values = (values - edges[0]) % 360.0 + edges[0]
            inside &= (edges[0] <= values) & (values <= edges[-1])
            cells = cells * (len(edges) - 1) + np.searchsorted(edges[1:-1], values, side="right")
        return cells, inside


@dataclass(frozen=True)
class Bins:
    """By cell: rows, their weight, their weighted y, and any one row's position (or NaN)."""

    count: Array
    weight: Array
    total: Array
    witness: Array

    def merge(self, other: Bins) -> Bins:
        """The bins of both sets of rows."""
        return Bins(
            self.count + other.count,
            self.weight + other.weight,
            self.total + other.total,
            np.where(np.isnan(self.witness), other.witness, self.witness),
        )


@dataclass(frozen=True)
class Binning:
    """The reduction that gives each group's `Bins`."""

    cells: Raster

    def summarise(self, rows: Rows) -> dict[Any, Bins]:
        """Bin one batch."""
        return {label: self._bin(part) for label, part in split_groups(rows)}

    def merge(self, first: dict[Any, Bins], second: dict[Any, Bins]) -> dict[Any, Bins]:
        """The bins of both."""
        return merge_sums(first, second)

    def _bin(self, rows: Rows) -> Bins:
        (cells, inside), embedded = self.cells.locate(rows.x), self.cells.embed(rows.x)
        n_cells = self.cells.size
        witness = np.full((n_cells, embedded.shape[1]), np.nan)
        witness[cells] = embedded
        weights = (np.ones(len(rows)) if rows.weights is None else rows.weights)[inside]
        count, weight, total = (
            np.bincount(cells[inside], values, n_cells)
            for values in (None, weights, weights * rows.y[inside])
        )
        return Bins(count, weight, total, witness)


@dataclass(frozen=True)
class Nearing:
    """The reduction that gives, by group, each centre's distance to the nearest row.

    A search from far outside a batch is slow, and most cells are far from most batches. So it
    starts from `bounds`, the distances to the witnesses, and looks no further than those.
    """

    centres: Array
    cells: Raster
    bounds: dict[Any, Array]

    @staticmethod
    def after(cells: Raster, bins: dict[Any, Bins], centres: Array | None = None) -> Nearing:
        """Take the bounds from a `Binning`. Several may share the cells' `centres`."""
        centres = cells.centres() if centres is None else centres
        found = {key: part.witness[~np.isnan(part.witness[:, 0])] for key, part in bins.items()}
        bounds = {key: _tree(points).query(centres)[0] for key, points in found.items()}
        return Nearing(centres, cells, bounds)

    def summarise(self, rows: Rows) -> dict[Any, Array]:
        """The distances after one batch."""
        return {label: self._search(self.bounds[label], part) for label, part in split_groups(rows)}

    def merge(self, first: dict[Any, Array], second: dict[Any, Array]) -> dict[Any, Array]:
        """The lesser of both."""
        return merge_groups(first, second, np.minimum)

    def _search(self, bounds: Array, rows: Rows) -> Array:
        tree, distances = _tree(self.cells.embed(rows.x)), bounds.copy()
        # One search takes one bound, so the cells go by the power of two above theirs.
        powers = np.frexp(bounds)[1]
        for power in np.unique(powers):
            some = np.flatnonzero(powers == power)
            found = tree.query(self.centres[some], distance_upper_bound=2.0**power)[0]
            distances[some] = np.minimum(bounds[some], found)
        return distances


@dataclass(frozen=True)
class EachStep:
    """Gives the rows of some steps each to a reduction of its own, whose summaries are by group."""

    time: str
    step_of: Callable[[Array], Array]
    reductions: Mapping[int, Binning | Nearing]

    def summarise(self, rows: Rows) -> dict[int, Any]:
        """The summaries of one batch."""
        parts = indices_by_label(self.step_of(rows.x[self.time]))
        return {
            k: self.reductions[k].summarise(rows[own]) for k, own in parts if k in self.reductions
        }

    def merge(self, first: dict[int, Any], second: dict[int, Any]) -> dict[int, Any]:
        """The summaries of both."""
        shared = {k: self.reductions[k].merge(first[k], second[k]) for k in first if k in second}
        return first | second | shared


def _tree(points: Array) -> cKDTree:
    return cKDTree(points, leafsize=32, balanced_tree=False, compact_nodes=False)
