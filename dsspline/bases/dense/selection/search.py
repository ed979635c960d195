"""The passes that find knots: the farthest rows, or those nearest to the points of a design.

The second kind follows Meng et al. (2020, section 3.3).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from dsspline.bases.dense.selection.frame import Frame, Space
from dsspline.bases.dense.selection.thinning import ThinningGrid
from dsspline.core.compiled import compiled
from dsspline.core.rows import Array, Columns, Rows, join, length, slabs, take
from dsspline.core.stored import stored
from dsspline.core.survey import Survey, hash_rows, position_keys

_FEWEST_CANDIDATES_PER_KNOT = 4

_SLAB_ROWS = 65_536


class KnotSearch(Protocol):
    """A reduction over the rows that ends in knots."""

    @property
    def needs_pass(self) -> bool:
        """False when the survey holds all that `knots` needs."""

    def summarise(self, rows: Rows) -> Any:
        """Summarise one batch, which is never empty."""

    def merge(self, first: Any, second: Any) -> Any:
        """Combine two summaries without changing either."""

    def knots(self, summary: Any) -> dict[str, Array]:
        """Rows at distinct positions, given the summary of the pass or None without one."""


class Selection(ABC):
    """A method of choosing knots. Subclasses are frozen dataclasses of its options."""

    name: ClassVar[str]

    @abstractmethod
    def plan(self, space: Space, survey: Survey, n_knots: int, seed: int) -> KnotSearch:
        """Prepare the search for `n_knots` rows, at most as many as `survey.positions` holds."""


@stored("found_knots")
@dataclass(frozen=True)
class Found:
    """The search that is over before it starts."""

    points: Columns
    needs_pass: ClassVar[bool] = False

    def summarise(self, rows: Rows) -> tuple[()]:
        return ()

    def merge(self, first: tuple[()], second: tuple[()]) -> tuple[()]:
        return ()

    def knots(self, summary: object) -> dict[str, Array]:
        return dict(self.points)


@dataclass(frozen=True)
class Thinning(ABC):
    """A search whose pass keeps a few of the rows, which it then chooses from.

    Attributes
    ----------
    space : the terms of the knots.
    sample : the survey's distinct positions, at least `n_knots` of them.
    n_knots : how many rows to choose.
    """

    space: Space
    sample: Columns
    n_knots: int
    needs_pass: ClassVar[bool] = True

    @abstractmethod
    def thin(self, points: Columns) -> dict[str, Array]:
        """The points to keep. Thinning thinned parts must equal thinning the whole."""

    @abstractmethod
    def choose(self, kept: Columns) -> dict[str, Array]:
        """The knots, whatever the order of what was kept."""

    def summarise(self, rows: Rows) -> tuple[Array, ...]:
        return tuple(self.thin(positions(self.space, rows)).values())

    def merge(self, first: tuple[Array, ...], second: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(self.thin(join([self._named(first), self._named(second)])).values())

    def knots(self, summary: tuple[Array, ...]) -> dict[str, Array]:
        return self.choose(self._named(summary))

    def _named(self, summary: tuple[Array, ...]) -> dict[str, Array]:
        return dict(zip(self.space.variables, summary, strict=True))


def positions(space: Space, rows: Rows) -> dict[str, Array]:
    """The variables of the rows that a knot has."""
    return {name: rows.x[name] for name in space.variables}


def position_hashes(space: Space, points: Columns, seed: int = 0) -> Array:
    """A random uint64 for each point, equal where the survey counts one position."""
    keys = [key for term in space.terms for key in position_keys(term, points)]
    return hash_rows(keys, length(points), seed)


def distinct(space: Space, points: Columns) -> dict[str, Array]:
    """The first point at each position, in the order given."""
    return take(points, first_of_each(position_hashes(space, points)))


def first_of_each(hashes: Array) -> Array:
    """Where each distinct value first occurs, in order."""
    return np.flatnonzero(~pd.Index(hashes).duplicated())


@stored("farthest_search")
@dataclass(frozen=True)
class FarthestSearch(Thinning):
    """Keeps a row for each occupied cell of `grid`, and spreads the knots over those."""

    grid: ThinningGrid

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


@stored("nearest_search")
@dataclass(frozen=True)
class NearestSearch(Thinning):
    """Keeps the nearest row to each of the `targets`, which have shape (axes, points).

    A row becomes a knot when its target is also the nearest one to it. That settles two targets
    with one row, and keeps the targets inside a gap from crowding its edge. Farthest points of
    the sample replace the targets that lose.
    """

    frame: Frame
    targets: Array

    def thin(self, points: Columns) -> dict[str, Array]:
        kept = take(points, slice(0))
        for slab in slabs(length(points), _SLAB_ROWS):
            rivals = join([kept, take(points, slab)])
            nearest = nearest_points(self.frame.coordinates(rivals), self.targets, self.frame)
            kept = take(rivals, np.unique(nearest))
        return kept

    def choose(self, kept: Columns) -> dict[str, Array]:
        coordinates = self.frame.coordinates(kept)
        rows = nearest_points(coordinates, self.targets, self.frame)
        mutual = nearest_points(self.targets, coordinates[:, rows], self.frame)
        matched = distinct(self.space, take(kept, rows[mutual == np.arange(len(rows))]))
        if length(matched) == self.n_knots:
            return matched
        candidates = distinct(self.space, join([matched, kept, self.sample]))
        return spread(self.frame, candidates, self.n_knots, length(matched))


def nearest_points(points: Array, targets: Array, frame: Frame) -> Array:
    """For each target, the number of the nearest point; ties go to the least coordinates."""
    # Without repeats, few points tie.
    first = first_of_each(hash_rows(points, points.shape[1], 0))
    wraps = frame.periods > 0
    points, targets = points.T[first], targets.T.copy()
    for cloud in (points, targets):
        cloud[:, wraps] %= frame.periods[wraps]
    box = frame.periods if wraps.any() else None
    tree = KDTree(points, leafsize=64, compact_nodes=False, balanced_tree=False, boxsize=box)
    distances, numbers = tree.query(targets, k=2)
    nearest = numbers[:, 0]
    for tied in np.flatnonzero(distances[:, 0] == distances[:, 1]):
        close = np.array(tree.query_ball_point(targets[tied], distances[tied, 0] * (1 + 1e-9)))
        rivals = KDTree(points[close], boxsize=box).query(targets[tied], k=len(close))
        equal = close[rivals[1][rivals[0] == rivals[0][0]]]
        nearest[tied] = equal[np.lexsort(points[equal].T[::-1])[0]]
    return first[nearest]


def farthest_points(coordinates: Array, periods: Array, start: Array, count: int) -> Array:
    """Extend the candidates numbered in `start` to `count`, in greedy maximin order.

    `coordinates` has shape (axes, candidates). A tie goes to the earlier candidate.
    """
    chosen = np.empty(count, np.int64)
    chosen[: len(start)] = start
    _extend_farthest(np.ascontiguousarray(coordinates), periods, chosen, len(start))
    return chosen


def projection_points(coordinates: Array, periods: Array, first: int, count: int) -> Array:
    """`count` candidates, each adding least to Σ 1 / Π (gap² + ε) over the pairs chosen.

    The product is large when two points are close along any axis, so all projections fill.
    """
    chosen = np.full(count, first)
    _extend_projection(np.ascontiguousarray(coordinates), periods, chosen)
    return chosen


@compiled
def _extend_projection(coordinates: Array, periods: Array, chosen: Array) -> None:
    n = coordinates.shape[1]
    energy, products = np.zeros(n), np.empty(n)
    # Half the even spacing along one axis; it lets repeated values and factors' levels through.
    floor = (0.5 / len(chosen)) ** 2
    for k in range(1, len(chosen)):
        products[:] = 1.0
        for axis in range(len(coordinates)):
            values = coordinates[axis]
            here, period = values[chosen[k - 1]], periods[axis] if periods[axis] else np.inf
            for i in range(n):
                gap = abs(values[i] - here)
                products[i] *= min(gap, period - gap) ** 2 + floor
        for i in range(n):
            energy[i] += 1.0 / max(products[i], 1e-290)
        energy[chosen[k - 1]] = np.inf
        chosen[k] = energy.argmin()


@compiled
def _extend_farthest(coordinates: Array, periods: Array, chosen: Array, n_given: int) -> None:
    n = coordinates.shape[1]
    nearest, squares = np.full(n, np.inf), np.empty(n)
    for k in range(len(chosen)):
        if k >= n_given:
            chosen[k] = nearest.argmax()
        squares[:] = 0.0
        for axis in range(len(coordinates)):
            values = coordinates[axis]
            here, period = values[chosen[k]], periods[axis] if periods[axis] else np.inf
            for i in range(n):
                gap = abs(values[i] - here)
                squares[i] += min(gap, period - gap) ** 2
        for i in range(n):
            nearest[i] = min(nearest[i], squares[i])
        # Below zero, so that it loses even to a candidate that rounding has put on a knot.
        nearest[chosen[k]] = -1.0
