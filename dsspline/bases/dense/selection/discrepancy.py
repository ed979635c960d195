"""The star discrepancy: how far the share of points in a box [0, a) can be from its volume."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dsspline.core.compiled import compiled
from dsspline.core.rows import Array

# The search for bounds makes at most this many comparisons of coordinates: about a second.
_WORK = 5e8
_ROUNDS = 100
_MAX_BATCH = 2_000


class Discrepancy(NamedTuple):
    """Bounds on a star discrepancy. They are equal when it is known exactly."""

    lower: float
    upper: float


def star_bounds(points: Array) -> Discrepancy:
    """The star discrepancy of points (n, d) of the unit cube; exact for d ≤ 2."""
    if points.shape[1] > 2:
        return _branch_and_bound(points)
    exact = _on_line(np.sort(points[:, 0])) if points.shape[1] == 1 else _on_plane(points)
    return Discrepancy(exact, exact)


def _on_line(ordered: Array) -> float:
    n = len(ordered)
    return float(0.5 / n + np.abs(ordered - (np.arange(n) + 0.5) / n).max())


def _on_plane(points: Array) -> float:
    """Try every box whose sides end at a point or at 1, open and closed."""
    n, worst = len(points), 0.0
    x, y = points[np.argsort(points[:, 0])].T
    heights, share = np.array([0.0, 1.0]), np.arange(n + 1) / n
    for k, width in enumerate(np.append(x, 1.0)):
        worst = max(worst, (width * heights[1:] - share[: k + 1]).max())
        if k < n:
            heights = np.insert(heights, np.searchsorted(heights[1:], y[k]) + 1, y[k])
            worst = max(worst, (share[1 : k + 2] - width * heights[1:-1]).max())
    return float(worst)


class _Corners:
    """The corners that matter: each coordinate is a point's, or 1. They are numbered by rank."""

    def __init__(self, points: Array) -> None:
        self.n, self.d = points.shape
        self.ticks = np.sort(np.vstack([points, np.ones(self.d)]), axis=0)
        self.points = points

    def at(self, ranks: Array) -> Array:
        """The coordinates of corners (m, d)."""
        return np.take_along_axis(self.ticks, ranks, axis=0)

    def measure(self, ranks: Array) -> tuple[Array, Array, Array]:
        """Each box's volume, and its share of the points when open and when closed."""
        corners = self.at(ranks)
        n_open, n_closed = _count(self.points, corners)
        return corners.prod(axis=1), n_open / self.n, n_closed / self.n

    def halve(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Cut each range of corners along the axis on which it is longest."""
        cut = np.arange(len(low)), (high - low).argmax(axis=1)
        upper_low, lower_high = low.copy(), high.copy()
        lower_high[cut] = (low[cut] + high[cut]) // 2
        upper_low[cut] = lower_high[cut] + 1
        return np.vstack([low, upper_low]), np.vstack([lower_high, high])


def _branch_and_bound(points: Array) -> Discrepancy:
    """Halve the ranges of corners with the worst bounds, until the bounds meet or work runs out.

    Over the corners from `low` to `high`, volume and count lie between their values at the ends.
    """
    corners, (n, d) = _Corners(points), points.shape
    low, high = np.zeros((1, d), np.intp), np.full((1, d), n)
    ranges, bounds, lower = np.empty((2, 0, d), np.intp), np.empty(0), 0.0
    batch = int(np.clip(_WORK / (4 * n * d * _ROUNDS), 1, _MAX_BATCH))
    for _ in range(_ROUNDS):
        small, large = corners.measure(low), corners.measure(high)
        for volume, when_open, when_closed in (small, large):
            lower = max(lower, (volume - when_open).max(), (when_closed - volume).max())
        bounds = np.append(bounds, np.maximum(large[0] - small[1], large[2] - small[0]))
        ranges = np.concatenate([ranges, [low, high]], axis=1)
        upper = max(lower, bounds.max())
        order = np.argsort(-bounds)[: np.count_nonzero(bounds > lower)]
        if not len(order):
            break
        low, high = corners.halve(*ranges[:, order[:batch]])
        ranges, bounds = ranges[:, order[batch:]], bounds[order[batch:]]
    return Discrepancy(float(lower), float(upper))


@compiled
def _count(points: Array, corners: Array) -> tuple[Array, Array]:
    n_open, n_closed = np.zeros(len(corners)), np.zeros(len(corners))
    for j in range(len(corners)):
        for i in range(len(points)):
            excess = -1.0
            for k in range(points.shape[1]):
                excess = max(excess, points[i, k] - corners[j, k])
            n_open[j] += excess < 0
            n_closed[j] += excess <= 0
    return n_open, n_closed
