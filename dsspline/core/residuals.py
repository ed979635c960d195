"""Signs, in a sample's residuals, that the error bars are not to be trusted."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree
from scipy.special import fdtrc

from dsspline.core.robust import NORMAL_MEDIAN_DEVIATION
from dsspline.core.rows import Array

OUTLIER_DEVIATIONS = 8.0
_MIN_ROWS = 100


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
