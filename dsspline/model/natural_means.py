"""Regional means of a transformed response, in the data's units.

The mean of the medians would be too low for a skewed quantity. So each point gives the expected
value of a row there, which allows for the noise and for the surface's own error. To first order,
the error of their mean is that of a weighted mean of the surface, which every basis can give.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from dsspline.core.rows import Array, Columns, slabs, take
from dsspline.errors import warn
from dsspline.io.decode.transforms import Transform
from dsspline.model.timeline import steps_of
from dsspline.storage.state import Group, State

_BATCH = 250_000
# The factor by which the surface's uncertainty may raise a mean without a warning.
_MOST_RAISED = 1.5


@dataclass(frozen=True)
class NaturalMeans:
    """Those of one group over some points, whose weights add up to 1.

    Attributes
    ----------
    linear : gives `Basis.means` on the fitted scale, for some weights and spans.
    """

    state: State
    transform: Transform
    group: Group
    points: Columns
    weights: Array
    linear: Callable[[Array, Array | None], Array]

    def over(self, spans: Array | None) -> Array:
        """Rows of (mean, standard error), as for `Basis.means`."""
        return np.array([self._mean(span) for span in ([None] if spans is None else spans)])

    def _mean(self, span: Array | None) -> tuple[float, float]:
        totals, slopes = np.zeros(3), np.zeros(len(self.weights))
        for (time, share), part in product(steps_of(self.state, span), slabs(len(slopes), _BATCH)):
            expected, own = self._expected(take(self.points, part), time, part.stop - part.start)
            totals += share * expected @ self.weights[part]
            slopes[part] += share * own * self.weights[part]
        mean, if_certain, if_noisier = totals
        if mean > _MOST_RAISED * if_certain > 0:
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

    def _expected(self, places: Columns, time: dict[str, float], n: int) -> tuple[Array, Array]:
        """The expected values (3, n) and their slopes.

        The second row is for an exact surface, and the third for a noise one standard error higher.
        """
        points = {**places, **{name: np.full(n, own) for name, own in time.items()}}
        smoother, solution = self.state.smoother, self.group.solution
        assert solution is not None
        centres, errors = smoother.evaluate(solution, points, True)
        assert errors is not None
        centres = centres + self.state.specification.guess(points, self.group.label)
        usual = solution.sigma2 / self.state.coverage.usual_weight
        noise = np.full(n, usual) * smoother.relative_noise(solution, points)
        higher = noise * (1 + math.sqrt(2 / max(solution.n_obs - solution.effective_dof, 1)))
        variances = np.array([errors**2 + noise, noise, errors**2 + higher])
        means, slopes = self.transform.expected(np.broadcast_to(centres, (3, n)), variances)
        return means, slopes[0]
