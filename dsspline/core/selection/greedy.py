"""Choosing candidates one at a time, each as far as possible from those before it."""

import numpy as np

from dsspline.core.compiled import compiled
from dsspline.core.rows import Array


def farthest_points(coordinates: Array, periods: Array, start: Array, count: int) -> Array:
    """Extend the candidates numbered in `start` to `count`, in greedy maximin order.

    `coordinates` has shape (axes, candidates). A tie goes to the earlier candidate.
    """
    chosen = np.empty(count, np.int64)
    chosen[: len(start)] = start
    _extend_farthest(np.ascontiguousarray(coordinates), periods, chosen, len(start))
    return chosen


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
