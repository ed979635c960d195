"""Checks of the arrays and numbers that users pass in."""

from __future__ import annotations

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from dsspline.core.rows import Array
from dsspline.errors import InputError


def as_finite(values: ArrayLike, what: str) -> Array:
    """A float64 copy with nothing missing, masked or infinite."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        array: Array = np.ma.filled(np.ma.array(values, dtype=float, copy=True), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {what} must be an array of real numbers: {error}") from None
    if not np.isfinite(array).all():
        raise InputError(
            f"{np.sum(~np.isfinite(array)):,} of the numbers in the {what} are missing or "
            "infinite. Leave them out or replace them."
        )
    return np.asarray(array)


def as_points(points: ArrayLike, dimension: int | None, what: str = "points") -> Array:
    """Shape (points, dimension). A flat array lists values of one variable, or is one point."""
    array = as_finite(points, what)
    if array.ndim < 2:
        array = array.reshape((-1, 1) if dimension in (None, 1) else (1, -1))
    if array.ndim > 2 or not array.shape[1] or dimension not in (None, array.shape[1]):
        raise InputError(
            f"The {what} have shape {np.shape(points)}. Give one row for each, and one column "
            f"for each variable: (n, {dimension or 'd'})."
        )
    return array


def as_design(points: ArrayLike, dimension: int | None, what: str = "points") -> Array:
    """The same, for at least one point and no repeats."""
    design = as_points(points, dimension, what)
    if not len(design):
        raise InputError(f"There are no {what}. Give at least one.")
    distinct, counts = np.unique(design, axis=0, return_counts=True)
    if len(distinct) < len(design):
        raise InputError(
            f"The {what} must be distinct, but {distinct[counts.argmax()].tolist()} occurs "
            f"{counts.max()} times. Keep one, or smooth repeated measurements with dsspline.fit."
        )
    return design


def as_box(box: ArrayLike, dimension: int | None, what: str) -> Array:
    """Shape (dimension, 2): the lower and upper end of each axis."""
    ends = np.atleast_2d(as_finite(box, what))
    shaped = ends.ndim == 2 and ends.shape[1] == 2 and len(ends) == (dimension or len(ends) or 1)
    if not shaped or np.any(ends[:, 0] >= ends[:, 1]):
        count = f"each of the {dimension} variables" if (dimension or 1) > 1 else "each variable"
        raise InputError(
            f"The {what} is {box!r}. Give two increasing numbers for {count}, "
            "as in (0, 1) or [(0, 1), (-2, 2)]."
        )
    return ends


def as_count(value: object, what: str, least: int = 0) -> int:
    """A whole number from `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{what}={value!r} is not understood. Give a whole number from {least}.")
    return int(value)
