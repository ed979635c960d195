"""Farthest-point selection over the cells that hold data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dsspline.core.rows import Array, Columns, join, length, take
from dsspline.core.selection.cells import CellGrid
from dsspline.core.selection.frame import Frame
from dsspline.core.selection.greedy import farthest_points, projection_points
from dsspline.core.selection.search import Thinning, distinct
from dsspline.core.stored import stored

_FEWEST_CANDIDATES_PER_KNOT = 4


@stored("farthest_search")
@dataclass(frozen=True)
class FarthestSearch(Thinning):
    """Keeps a row for each occupied cell of `grid`, and spreads the knots over those."""

    grid: CellGrid

    def thin(self, points: Columns) -> dict[str, Array]:
        return self.grid.thin(points)

    def choose(self, kept: Columns) -> dict[str, Array]:
        if length(kept) < _FEWEST_CANDIDATES_PER_KNOT * self.n_knots:
            kept = distinct(self.space, join([kept, self.sample]))
        return spread(self.grid.frame, kept, self.n_knots)


def spread(frame: Frame, candidates: Columns, count: int, n_given: int = 0) -> dict[str, Array]:
    """The first `n_given` of the distinct candidates, or else the middle one, then the farthest."""
    order, coordinates, middle = _ordered(frame, candidates, n_given)
    start = np.arange(n_given) if n_given else np.array([middle])
    return take(candidates, order[farthest_points(coordinates, frame.periods, start, count)])


def spread_projections(frame: Frame, candidates: Columns, count: int) -> dict[str, Array]:
    """The middle one of the distinct candidates, then those that keep every axis spread."""
    order, coordinates, middle = _ordered(frame, candidates, 0)
    return take(candidates, order[projection_points(coordinates, frame.periods, middle, count)])


def _ordered(frame: Frame, candidates: Columns, n_given: int) -> tuple[Array, Array, int]:
    """The order that settles ties, the coordinates in that order, and the middle one's place."""
    coordinates = frame.coordinates(candidates)
    order = np.append(np.arange(n_given), n_given + np.lexsort(coordinates[::-1, n_given:]))
    coordinates = coordinates[:, order]
    middle = ((coordinates - frame.sides[:, None] / 2) ** 2).sum(axis=0).argmin()
    return order, coordinates, int(middle)
