"""Farthest-point selection over the cells that hold data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dsspline.core.rows import Array, Columns, Rows, join, length, take
from dsspline.core.selection.cells import CellGrid
from dsspline.core.selection.frame import Frame
from dsspline.core.selection.greedy import farthest_points
from dsspline.core.selection.search import distinct, positions

_FEWEST_CANDIDATES_PER_KNOT = 4


@dataclass(frozen=True)
class FarthestSearch:
    """Keeps a row for each occupied cell of `grid`; without a grid the sample is used."""

    frame: Frame
    grid: CellGrid | None
    sample: Columns
    n_knots: int

    @property
    def needs_pass(self) -> bool:
        return self.grid is not None

    def summarise(self, rows: Rows) -> tuple[Array, ...]:
        return self._thin(positions(self.frame.space, rows))

    def merge(self, first: tuple[Array, ...], second: tuple[Array, ...]) -> tuple[Array, ...]:
        return self._thin(join([self._named(first), self._named(second)]))

    def knots(self, summary: tuple[Array, ...] | None) -> dict[str, Array]:
        candidates = self.sample if summary is None else self._named(summary)
        if length(candidates) < _FEWEST_CANDIDATES_PER_KNOT * self.n_knots:
            candidates = distinct(self.frame.space, join([candidates, self.sample]))
        coordinates = self.frame.coordinates(candidates)
        order = np.lexsort(coordinates[::-1])
        coordinates = coordinates[:, order]
        middle = ((coordinates - self.frame.sides[:, None] / 2) ** 2).sum(axis=0).argmin()
        chosen = farthest_points(coordinates, self.frame.periods, np.array([middle]), self.n_knots)
        return take(candidates, order[chosen])

    def _thin(self, points: Columns) -> tuple[Array, ...]:
        assert self.grid is not None
        return tuple(self.grid.thin(points).values())

    def _named(self, summary: tuple[Array, ...]) -> dict[str, Array]:
        return dict(zip(self.frame.space.variables, summary, strict=True))
