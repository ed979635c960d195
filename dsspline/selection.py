"""Options for choosing the knots, rules for their number, and a measure of their evenness."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from dsspline.bases.dense.selection.discrepancy import Discrepancy, star_bounds
from dsspline.bases.dense.selection.methods import Adaptive, SpaceFilling, Uniform
from dsspline.core.rows import Array
from dsspline.errors import InputError

__all__ = ["Adaptive", "SpaceFilling", "Uniform", "ma_knots", "meng_knots", "star_discrepancy"]


def star_discrepancy(points: Any, box: Sequence[tuple[float, float]] | None = None) -> Discrepancy:
    """How unevenly points fill a box: near 0 for even, near 1 for all in a corner.

    Parameters
    ----------
    points : array, Dataset, DataFrame or mapping
        An array of shape (points, axes), or a table with a column for each axis, such as
        ``model.knots``.
    box : sequence of (low, high), optional
        The ends of each axis. By default the unit cube.

    Returns
    -------
    lower, upper : float
        Bounds. They are equal in one and two dimensions, and beyond when a search of about a
        second settles the value.

    Notes
    -----
    The greatest difference, over the boxes [0, a) of the unit cube, between the volume of the box
    and its share of the points (Meng et al., 2020, definition 1).

    Examples
    --------
    >>> star_discrepancy([0.125, 0.375, 0.625, 0.875])
    Discrepancy(lower=0.125, upper=0.125)
    >>> star_discrepancy({"a": [5.0], "b": [1.0]}, box=[(0, 10), (0, 2)]).upper
    0.75
    """
    table = _table(points)
    ends = _numbers([(0, 1)] * table.shape[1] if box is None else box)
    if ends.shape != (table.shape[1], 2) or not (ends[:, 0] < ends[:, 1]).all():
        raise InputError(f"box={box!r} must give (low, high) for each of {table.shape[1]} axes.")
    unit = (table - ends[:, 0]) / (ends[:, 1] - ends[:, 0])
    if not (abs(unit - 0.5) <= 0.5).all():
        raise InputError(
            "Some points are missing or lie outside the box, which is the unit cube by default. "
            "Give box=[(low, high), ...] with the ends of each axis."
        )
    return star_bounds(unit)


def _table(points: Any) -> Array:
    named = hasattr(points, "keys")
    table = _numbers([points[name] for name in points]).T if named else _numbers(points)
    if table.ndim not in (1, 2) or not table.size:
        raise InputError("The points must be numbers, in a table or an array (points, axes).")
    return table.reshape(len(table), -1)


def _numbers(values: Any) -> Array:
    """An array of floats; an empty one for anything else."""
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        return np.empty(0)


def ma_knots(n: int, factor: float = 10) -> int:
    """The number of knots that Ma et al. (2015) use for `n` rows: factor × n^(2/9), rounded.

    They advise factors from 5 to 20. Meng et al. (2020) use 5.

    Examples
    --------
    >>> ma_knots(1600), ma_knots(5000, factor=5)
    (52, 33)
    """
    return _power_rule(n, factor, 2 / 9)


def meng_knots(n: int, factor: float = 10) -> int:
    """The number of space-filling knots in Meng et al. (2020): factor × n^(1/9), rounded.

    Examples
    --------
    >>> meng_knots(2**14)
    29
    """
    return _power_rule(n, factor, 1 / 9)


def _power_rule(n: int, factor: float, power: float) -> int:
    if not all(isinstance(value, Real) and 0 < value < math.inf for value in (n, factor)):
        raise InputError(f"n={n!r} and factor={factor!r} must both be positive numbers.")
    return max(1, min(round(factor * n**power), int(n)))
