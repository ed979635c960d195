"""What a fit's residuals say of each sensor's noise, and of how well it is predicted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dsspline.bases.protocol import Fit
from dsspline.core.groups import indices_by_label, random_offsets
from dsspline.core.residuals import NORMAL_MEDIAN_DEVIATION
from dsspline.core.rows import Array, Rows

# Beyond this a row's residual is mostly the error of its computed leverage.
_MOST_LEVERAGE = 0.98
# With fewer spare degrees of freedom than this, a variance is hardly measured.
_LEAST_SPARE = 4.0
# A sensor without noise would get a weight whose rounding drowns the rest. It is given this share
# of the noisiest one's variance.
LEAST_SHARE = 1e-4
# Noise below this share of the response's range is rounding.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class SensorResiduals:
    """Those of a sensor's sampled rows. All four are NaN where a row's group has no fit.

    Attributes
    ----------
    values : observed less fitted.
    variances : what the fit takes the rows' noise to be.
    leverages : the diagonal of the hat matrix.
    local : the factor on `variances` that a mesh with local noise has found at each row.
    """

    values: Array
    variances: Array
    leverages: Array
    local: Array

    @property
    def withheld(self) -> Array:
        """Each row's error if it alone were left out of the fit."""
        return self.values / (1 - self.leverages)

    @property
    def usual_variance(self) -> float:
        """The median of `variances`, or 0 if none is known."""
        known = self.variances[np.isfinite(self.variances)]
        return float(np.median(known)) if len(known) else 0.0

    @property
    def local_level(self) -> float:
        """The mean of `local`, or 1 if none is known."""
        known = self.local[np.isfinite(self.local)]
        return float(known.mean()) if len(known) else 1.0

    def excess(self, robust: bool) -> float:
        """How many times the noise's variance is what the fit took it for: Helmert's estimate."""
        known = np.isfinite(self.values) & (self.variances > 0)
        squares, spare = self.values[known] ** 2 / self.variances[known], 1 - self.leverages[known]
        if not squares.any():
            return 1.0
        total = squares.sum()
        if robust:
            total = np.median(squares / spare) / NORMAL_MEDIAN_DEVIATION**2 * spare.sum()
        # A sensor that the fit all but interpolates would otherwise run off to no noise at all.
        return float((total + _LEAST_SPARE) / (spare.sum() + _LEAST_SPARE))


def residuals_of(fit: Fit, samples: Sequence[Rows], counts: Sequence[int]) -> list[SensorResiduals]:
    """For each sensor's sample, which stands for so many rows."""
    parts = [_measured(fit, rows) for rows in samples]
    # Standard errors also hold allowances and the doubt of random offsets, so the leverages that
    # they give are scaled to their known sum.
    trace = sum(
        n * np.nansum(h) / max(len(h), 1) for n, (_, _, h, _) in zip(counts, parts, strict=True)
    )
    factor = sum(own.effective_dof for own in fit.solved.solutions.values()) / (trace or 1.0)
    return [
        SensorResiduals(r, v, np.minimum(factor * h, _MOST_LEVERAGE), local)
        for r, v, h, local in parts
    ]


def least_excesses(residuals: Sequence[SensorResiduals], excesses: Array, span: float) -> Array:
    """The least that may be used for weights, where the response has this range."""
    usual = np.array([own.usual_variance for own in residuals])
    least = max(LEAST_SHARE * np.max(usual * excesses), (_ROUNDING * span) ** 2)
    return np.asarray(least / usual) if usual.all() else np.zeros(len(usual))


def _measured(fit: Fit, rows: Rows) -> Array:
    result = np.full((4, len(rows)), np.nan)
    groups = [(None, np.arange(len(rows)))] if rows.group is None else indices_by_label(rows.group)
    for label, own in groups:
        if (solution := fit.solved.solutions.get(label)) is None or not len(own):
            continue
        part = rows[own]
        values, errors = fit.smoother.evaluate(solution, part.x, True)
        assert errors is not None and part.weights is not None
        local = np.broadcast_to(fit.smoother.relative_noise(solution, part.x), len(part))
        variances = solution.sigma2 * local / part.weights
        residuals = part.y - values - random_offsets(solution, part)[0]
        leverages = errors**2 / np.where(variances, variances, np.inf)
        result[:, own] = residuals, variances, leverages, local
    return result
