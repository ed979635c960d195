"""What residuals tell: the weights of a robust fit's rows, and the signs of a misfit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree
from scipy.special import fdtrc, ndtri

from dsspline.core.groups import (
    Solved,
    Solving,
    merge_groups,
    merge_sums,
    scaled_residuals,
    split_groups,
)
from dsspline.core.rows import Array, Columns, Rows
from dsspline.core.smoother import Smoother, Solution, Sums
from dsspline.core.stored import stored
from dsspline.core.terms.parametric import level_codes

NORMAL_MEDIAN_DEVIATION = 0.674489750196
_BISQUARE_REACH = 4.685  # 95% efficient for normal errors.
_TAPER = (3.0, 5.0)
# A median cannot be merged, but counts of log2(|residual| / scale) can.
_EDGES = np.linspace(-24.0, 8.0, 2049)

OUTLIER_DEVIATIONS = 8.0
_MIN_ROWS = 100


def bisquare(z: Array) -> Array:
    """Weights that pull a fit away from outliers, however they are spread."""
    return np.maximum(1 - (z / _BISQUARE_REACH) ** 2, 0.0) ** 2


def taper(z: Array) -> Array:
    """Weights that leave normal errors whole, so that sigma2 and the error bars stay right."""
    return np.clip((_TAPER[1] - np.abs(z)) / (_TAPER[1] - _TAPER[0]), 0.0, 1.0)


@stored("reweighted")
@dataclass(frozen=True)
class Reweighted:
    """Each group's sums or their solution, counts of its residuals by size, and rows rejected."""

    result: Any
    counts: dict[Any, Array]
    n_outliers: int


@stored("reweighting")
@dataclass(frozen=True)
class Reweighting:
    """The reduction that sums rows weighted by their residuals from an earlier solution."""

    smoother: Smoother
    solutions: dict[Any, Solution]
    scales: dict[Any, float]
    final: bool

    def reweigh(self, label: Any, rows: Rows) -> tuple[Rows, Array]:
        """A group's rows that keep some weight, and all its residuals in units of its scale."""
        if label not in self.solutions:
            return rows, np.empty(0)
        z = scaled_residuals(self.smoother, self.solutions[label], rows) / self.scales[label]
        weights = (taper if self.final else bisquare)(z)
        kept = weights > 0
        weights = weights if rows.weights is None else weights * rows.weights
        return replace(rows, weights=weights)[kept], z

    def summarise(self, rows: Rows) -> Reweighted:
        """Reweigh and sum one batch."""
        sums, counts, n_outliers = {}, {}, 0
        for label, part in split_groups(rows):
            kept, z = self.reweigh(label, part)
            counts[label] = _by_size(z)
            n_outliers += len(part) - len(kept)
            if len(kept):
                sums[label] = self.smoother.accumulate(kept)
        return Reweighted(sums, counts, n_outliers)

    def merge(self, first: Reweighted, second: Reweighted) -> Reweighted:
        """The summary of both."""
        counts = merge_groups(first.counts, second.counts, np.add)
        sums = merge_sums(first.result, second.result)
        return Reweighted(sums, counts, first.n_outliers + second.n_outliers)


@stored("solving_reweighted")
@dataclass(frozen=True)
class SolvingReweighted:
    """`Solving`, keeping the counts."""

    solving: Solving

    @property
    def runs_tasks(self) -> bool:
        return self.solving.runs_tasks

    def __call__(self, summary: Reweighted) -> Reweighted:
        solved: Solved = self.solving(summary.result)
        return replace(summary, result=solved)


def relative_scale(counts: Array) -> float:
    """The spread of the counted residuals, from their median size; 1 if there are none."""
    if not counts.any():
        return 1.0
    cumulative = np.concatenate([[0], np.cumsum(counts)])
    return float(2 ** np.interp(cumulative[-1] / 2, cumulative, _EDGES) / NORMAL_MEDIAN_DEVIATION)


def earlier_counts(
    smoother: Smoother, sums: Sums, fits: tuple[Solution, Solution], probe: Columns, scale: float
) -> Array:
    """The counts that the rows of `sums` would give, had they been kept.

    Their residuals from their own fit, the first, are taken as normal. From the second they are
    further by the distance between the fits, at the places of `probe` that those rows determine.
    """
    (own, now), weight = fits, sums.weight / sums.n_obs
    before, errors = smoother.evaluate(own, probe, True)
    assert errors is not None
    shift = smoother.evaluate(now, probe, False)[0] - before
    variance = own.sigma2 / weight
    for name, effect in own.random.items():
        moved = now.random[name].effects[level_codes(now.random[name].levels, effect.levels)]
        shift += np.mean(moved - effect.effects)
        variance += effect.standard_deviation**2
    known = shift[errors**2 <= max(variance, np.nanmin(errors) ** 2 * 2)]
    noise = np.sqrt(own.sigma2) * ndtri((np.arange(100) + 0.5) / 100)
    residuals = np.add.outer(np.sqrt(weight) * known, noise)
    return _by_size(residuals / scale) * (sums.n_obs / max(residuals.size, 1))


def _by_size(z: Array) -> Array:
    sizes = np.log2(np.clip(np.abs(z), 2 ** _EDGES[0], 2 ** _EDGES[-1]))
    return np.histogram(sizes, len(_EDGES) - 1, (_EDGES[0], _EDGES[-1]))[0]


def outliers(residuals: Array) -> Array:
    """Which residuals lie further out than normal errors ever do."""
    deviations = np.abs(residuals - np.median(residuals))
    spread = np.median(deviations) / NORMAL_MEDIAN_DEVIATION
    return (deviations > OUTLIER_DEVIATIONS * spread) & (len(residuals) >= _MIN_ROWS)


def clustering(residuals: Array, labels: Array) -> tuple[float, Array]:
    """How many times offsets by label inflate the variance of a mean, and the residuals less them.

    The factor is the F ratio of a one-way analysis of variance, and 1 unless that is significant.
    """
    codes = pd.factorize(labels)[0]
    counts = np.bincount(codes)
    means = np.bincount(codes, residuals) / counts
    within, k, n = residuals - means[codes], len(counts), len(residuals)
    if k < 2 or n < k + _MIN_ROWS or not within.any():
        return 1.0, residuals
    ratio = counts @ (means - residuals.mean()) ** 2 / (k - 1) / (within @ within / (n - k))
    return (float(ratio), within) if fdtrc(k - 1, n - k, ratio) < 1e-6 else (1.0, residuals)


def neighbour_correlation(residuals: Array, coordinates: Array) -> float:
    """The correlation of residuals with those of the nearest other position, if significant.

    It estimates the share of their variance that is structure rather than noise.
    """
    positions, first = np.unique(coordinates.T, axis=0, return_index=True)
    residuals = residuals[first] - residuals[first].mean()
    if len(positions) < _MIN_ROWS or not residuals.any():
        return 0.0
    tree = cKDTree(positions, balanced_tree=False)
    nearest = tree.query(positions, k=[2], eps=0.5)[1][:, 0]
    correlation = float(residuals @ residuals[nearest] / (residuals @ residuals))
    return correlation if correlation > 6 / np.sqrt(len(positions)) else 0.0
