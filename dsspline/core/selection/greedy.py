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
