"""Regional means of a transformed response, in the data's units.

The mean of the medians would be too low for a skewed quantity. So each point gives the expected
value of a row there, which allows for the noise and for the surface's own error. To first order,
the error of their mean is that of a weighted mean of the surface, which every basis can give.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from dsspline.core.rows import Array, Columns, slabs, take
from dsspline.core.smoother import Solution
from dsspline.errors import warn
from dsspline.io.decode.transforms import ResponseTransform
from dsspline.model.timeline import at_each_step
from dsspline.storage.state import Group, State

_BATCH = 250_000
# The factor by which the surface's uncertainty may raise a mean without a warning, unless the mean
# is negligible beside the rows'.
_MOST_RAISED, _NEGLIGIBLE = 1.5, 0.1
# A sample of the rows cannot tell a smaller share.
_LEAST_KEPT = 0.02


@dataclass(frozen=True)
class NaturalMeans:
    """Those of one group over some points, whose weights add up to 1.

    Attributes
    ----------
    linear : gives `Basis.means` on the fitted scale, for some weights and spans.
    """

    state: State
    transform: ResponseTransform
    group: Group
    points: Columns
    weights: Array
    linear: Callable[[Array, Array | None], Array]

    def over(self, spans: Array | None) -> Array:
        """Rows of (mean, standard error), as for `Basis.means`."""
        return np.array([self._mean(span) for span in ([None] if spans is None else spans)])

    def _mean(self, span: Array | None) -> tuple[float, float]:
        totals, slopes = np.zeros(3), np.zeros(len(self.weights))
        steps = at_each_step(self.state, self.points, len(slopes), span)
        for (points, share), part in product(steps, slabs(len(slopes), _BATCH)):
            expected, own = self._expected(take(points, part))
            totals += share * expected @ self.weights[part]
            slopes[part] += share * own * self.weights[part]
        mean, if_certain, if_noisier = totals
        usual = np.nanmean(self.transform.inverse(self._at_rows[0]))
        if mean > max(_MOST_RAISED * if_certain, _NEGLIGIBLE * usual):
            warn(
                "Much of this mean comes from places where the map is very uncertain, and where "
                "a high value cannot be ruled out. Give a region near the data, or a mask."
            )
        return mean, math.hypot(self._error(slopes, span), if_noisier - mean)

    def _error(self, slopes: Array, span: Array | None) -> float:
        """That of the surface's sum with these weights."""
        if not 0 < (total := slopes.sum()) < np.inf:
            return total
        return total * self.linear(slopes / total, None if span is None else span[None])[0, 1]

    def _expected(self, points: Columns) -> tuple[Array, Array]:
        """The expected values (3, points) and their slopes.

        The second row is for an exact surface, and the third for a noise one standard error higher.
        """
        centres, errors, noise = self._surface(points, True)
        noise = noise * self.transform.noise_shares(centres, noise) / self._noise_kept
        noises = np.array([noise, noise, noise * (1 + self._noise_error)])
        variances = np.array([errors**2, 0 * errors, errors**2])
        means, slopes = self.transform.expected(np.tile(centres, (3, 1)), variances, noises)
        return means, slopes[0]

    def _surface(self, points: Columns, se: bool) -> tuple[Array, Any, Array]:
        """The values and errors on the fitted scale, and the variance of a usual row about them."""
        smoother, solution = self.state.smoother, self._solution
        centres, errors = smoother.evaluate(solution, points, se)
        (usual, _), *offsets = self._variances
        noise = np.full(len(centres), usual) * smoother.relative_noise(solution, points)
        noise += sum(variance for variance, _ in offsets)
        return centres + self.state.specification.guess(points, self.group.label), errors, noise

    @property
    def _solution(self) -> Solution:
        assert self.group.solution is not None
        return self.group.solution

    @property
    def _variances(self) -> list[tuple[float, float]]:
        """Those of the noise and of each random term, each with its degrees of freedom."""
        solution = self._solution
        spare = solution.n_obs - solution.effective_dof
        offsets = [
            (own.standard_deviation**2, len(own.levels) - 1.0) for own in solution.random.values()
        ]
        return [(solution.sigma2 * self.state.usual_variance, spare), *offsets]

    @property
    def _noise_error(self) -> float:
        """The standard error of their sum, as a share of it."""
        variances, dof = np.array(self._variances).T
        return math.sqrt(2 * variances**2 @ (1 / np.maximum(dof, 1))) / (variances.sum() or 1.0)

    @cached_property
    def _at_rows(self) -> tuple[Array, Any, Array]:
        return self._surface(self.state.coverage.probe, False)

    @cached_property
    def _noise_kept(self) -> float:
        """The share of the noise at the rows that `noise_shares` leaves. None may be lost."""
        centres, _, noise = self._at_rows
        kept = np.nansum(noise * self.transform.noise_shares(centres, noise))
        return max(float(kept / (np.nansum(noise) or 1.0)), _LEAST_KEPT)
