"""The pass that sets the observations beside a map: counts, means and distances by cell."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from dsspline.core.geometry import unit_vectors
from dsspline.core.groups import merge_sums, split_groups
from dsspline.core.rows import Array, Columns, Rows


@dataclass(frozen=True)
class Bins:
    """By flat cell: rows, their weight, their weighted y, and the centre's distance to any row."""

    count: Array
    weight: Array
    total: Array
    distance: Array

    def merge(self, other: Bins) -> Bins:
        """The bins of both sets of rows."""
        return Bins(
            self.count + other.count,
            self.weight + other.weight,
            self.total + other.total,
            np.minimum(self.distance, other.distance),
        )


@dataclass(frozen=True)
class Binning:
    """The reduction that gives each group's `Bins`.

    Attributes
    ----------
    edges : those of each predictor's cells, in the grid's order.
    position : the longitude and latitude, between which distances are chords; or None, for
        Euclidean distance over all the predictors.
    """

    edges: dict[str, Array]
    position: tuple[str, str] | None

    def summarise(self, rows: Rows) -> dict[Any, Bins]:
        """Bin one batch."""
        centres = np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in self.edges.values()), indexing="ij")
        targets = self._embed(dict(zip(self.edges, map(np.ravel, centres), strict=True)))
        return {label: self._bin(part, targets) for label, part in split_groups(rows)}

    def merge(self, first: dict[Any, Bins], second: dict[Any, Bins]) -> dict[Any, Bins]:
        """The bins of both."""
        return merge_sums(first, second)

    def _embed(self, points: Columns) -> Array:
        if self.position is None:
            return np.column_stack([points[name] for name in self.edges])
        return unit_vectors(*(points[name] for name in self.position)).T

    def _bin(self, rows: Rows, targets: Array) -> Bins:
        cells, inside = np.zeros(len(rows), np.intp), np.ones(len(rows), bool)
        for name, edges in self.edges.items():
            values = rows.x[name]
            if self.position is not None and name == self.position[0]:
                values = (values - edges[0]) % 360.0 + edges[0]
            inside &= (edges[0] <= values) & (values <= edges[-1])
            cells = cells * (len(edges) - 1) + np.searchsorted(edges[1:-1], values, side="right")
        weights = (np.ones(len(rows)) if rows.weights is None else rows.weights)[inside]
        sums = [
            np.bincount(cells[inside], w, len(targets))
            for w in (None, weights, weights * rows.y[inside])
        ]
        # Loose boxes make a search from far outside the rows many times quicker.
        tree = cKDTree(self._embed(rows.x), leafsize=32, balanced_tree=False, compact_nodes=False)
        return Bins(sums[0], sums[1], sums[2], tree.query(targets)[0])
