"""Observations as plain arrays, the form in which every pass sees them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dsspline.core.stored import stored

Array: TypeAlias = NDArray[Any]

# One 1-D array per variable, all of one length. Numbers are float64 (whole-number labels may be
# int64), times are float64 days since 1970-01-01, and text is an object array of str.
Columns: TypeAlias = Mapping[str, Array]

_NANOSECONDS_A_DAY = 86_400 * 10**9

# A covariance is worked out over this many points at most. The rest count as independent.
MOST_JOINT = 1_500


@stored("rows")
@dataclass(frozen=True)
class Rows:
    """Usable observations: nothing is missing or infinite, and every weight is positive.

    Attributes
    ----------
    x : the predictors.
    y : the response, float64.
    weights : float64, or None where every weight is 1.
    group : each row's label under ``by=``, or None.
    granule : the name of each row's file (an object array), or None. Only an audited read of
        several files fills it in.
    """

    x: Columns
    y: Array
    weights: Array | None = None
    group: Array | None = None
    granule: Array | None = None

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, index: slice | Array) -> Rows:
        present = {name: getattr(self, name)[index] for name in self._present()}
        return replace(self, x=take(self.x, index), **present)

    def _present(self) -> list[str]:
        names = ("y", "weights", "group", "granule")
        return [name for name in names if getattr(self, name) is not None]

    @staticmethod
    def concatenate(parts: Sequence[Rows]) -> Rows:
        """Join the rows of one read, in order."""
        first = parts[0]
        if len(parts) == 1:
            return first
        if any(part.granule is None for part in parts):  # A blend's reads may differ in that.
            first = replace(first, granule=None)
        present = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in first._present()
        }
        return replace(first, x=join([part.x for part in parts]), **present)


def length(columns: Columns) -> int:
    """The number of rows."""
    return len(next(iter(columns.values())))


def take(columns: Columns, index: slice | Array) -> dict[str, Array]:
    """Some of the rows."""
    return {name: values[index] for name, values in columns.items()}


def join(parts: Sequence[Columns]) -> dict[str, Array]:
    """The rows of several tables with the same variables, in order."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def slabs(n_rows: int, size: int) -> Iterator[slice]:
    """Consecutive pieces of at most `size` rows."""
    return (slice(start, min(start + size, n_rows)) for start in range(0, n_rows, size))


def to_days(times: Array) -> Array:
    """Days since 1970-01-01 of datetime64 values; NaT becomes NaN."""
    return (times - np.datetime64(0, "s")) / np.timedelta64(1, "D")


def from_days(days: Array) -> Array:
    """Invert `to_days`, to the microsecond: float64 days hold little more than that."""
    microseconds = np.rint(np.asarray(days, dtype=float) * (_NANOSECONDS_A_DAY // 1000))
    return microseconds.astype("datetime64[us]")


def heavy_weight(weights: Array | None) -> float:
    """A weight that at most one row in a hundred exceeds, or one row of fewer."""
    return 1.0 if weights is None else float(np.quantile(weights, 0.99, method="lower"))


def thinned(points: Columns, weights: Array) -> tuple[Columns, Array]:
    """Few enough points for a matrix of all their pairs, whose weighted sums are much the same."""
    if len(weights) <= MOST_JOINT:
        return points, weights
    ends = np.cumsum(np.abs(weights))
    # One point from each equal share of the weight. Even steps could fall in step with a grid.
    places = np.arange(MOST_JOINT) + np.random.default_rng(0).random(MOST_JOINT)
    chosen = np.searchsorted(ends, places / MOST_JOINT * ends[-1])
    return take(points, chosen), np.sign(weights[chosen]) * ends[-1] / MOST_JOINT
