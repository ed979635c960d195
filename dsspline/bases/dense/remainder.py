"""The part of the spline's prior that its knots cannot represent.

The penalty is a prior with covariance σ² R / (n λ). Given its values at the knots it still has
the variance σ² P²(x) / (n λ), where P²(x) = R(x, x) − r(x)ᵀ R**⁺ r(x). Among the rows that part is
already counted, as noise in σ². In a gap, what exceeds its mean over the rows is error that neither
σ² nor the coefficients' covariance holds, so it is added to the variance. A gap is where P² is
greater than at any row, which leaves the errors among the data as gss and mgcv have them.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dsspline.bases.dense.expansion import Expansion, whiten
from dsspline.core.blas import multiply_by_upper
from dsspline.core.rows import MOST_JOINT, Array, Columns, join, length, slabs, take
from dsspline.core.stored import stored

_SLAB_ENTRIES = 400_000
# P² is a difference, and this share of R(x, x) is well above its rounding error.
_ROUNDING, _MOST_CONDITION = 1e-12, 1e7
# A new point among the rows can lie a little worse than the worst of them. So the excess
# sets in only at this many times their P², and then rises steeply to its full size.
_MARGIN, _STEEPNESS = 1.25, 5.0


@stored("sites", typical="site", remote="remote_site")
@dataclass(frozen=True)
class Sites:
    """A few positions of the rows, which stand for all of them.

    Attributes
    ----------
    typical : a random sample of the distinct positions.
    remote : those that the knots represent worst.
    heavy_weight : a weight that few rows exceed.
    """

    typical: dict[str, Array]
    remote: dict[str, Array]
    heavy_weight: float

    @property
    def all(self) -> Columns:
        """Both kinds."""
        return join([self.remote, self.typical])


class Remainder:
    """P² for the kernel Σ θ R. `effects` picks components by label; None is the whole surface."""

    def __init__(
        self, expansion: Expansion, theta: Mapping[str, float], sites: Sites, whitener: Array | None
    ) -> None:
        self.theta, self._expansion, self._sites = theta, expansion, sites
        if whitener is None:
            whitener = whiten(expansion.combined(theta, expansion.knots))[0]
        self._whitener, self._triangle = whitener, _triangle(whitener)
        self._at_rows: dict[tuple[str, ...], tuple[float, float]] = {}

    @property
    def mean(self) -> float:
        """The mean of P² over the rows."""
        return self._mean_and_most(None)[0]

    def variance(self, points: Columns, effects: Sequence[str] | None = None) -> Array:
        """P²."""
        theta, variance = self._theta_of(effects), np.empty(length(points))
        q, size = self._expansion.n_knots, max(_SLAB_ENTRIES // self._expansion.n_knots, 504)
        memory = np.empty(q * min(size, len(variance)))
        for part in slabs(len(variance), size):
            kernel = memory[: q * (part.stop - part.start)].reshape(q, -1)
            diagonal = self._expansion.fill_with_diagonal(theta, take(points, part), kernel)
            variance[part] = self.variance_from(kernel, diagonal)
        return variance

    def variance_from(self, kernel: Array, diagonal: Array) -> Array:
        """P², given the kernel to the knots, which is overwritten, and the points' own."""
        held = self._whitened(kernel)
        return np.maximum(diagonal * (1 - _ROUNDING) - np.einsum("ji,ji->i", held, held), 0.0)

    def excess(self, variance: Array, effects: Sequence[str] | None = None) -> Array:
        """How far these values of P² exceed its mean over the rows, in gaps; 0 elsewhere."""
        mean, most = self._mean_and_most(effects)
        return np.maximum(np.minimum(variance - mean, _STEEPNESS * (variance - _MARGIN * most)), 0)

    def variance_of_sum(self, points: Columns, weights: Array) -> float:
        """The variance of Σ weight × excess part, for as many points as `thinned` leaves."""
        beyond, shares = self._beyond(points)
        if not len(beyond):
            return 0.0
        points, weights = take(points, beyond), weights[beyond] * shares
        return max(float(weights @ self._covariance(points, points) @ weights), 0.0)

    def add_draws(
        self, draws: Array, scale: float, points: Columns, rng: np.random.Generator
    ) -> None:
        """Add `scale` times joint draws of the excess part to `draws`, of shape (n, points)."""
        beyond, shares = self._beyond(points)
        if not len(beyond):
            return
        anchors = take(points, rng.permutation(beyond)[:MOST_JOINT])
        whitener = whiten(self._covariance(anchors, anchors), 1e-9)[0]
        noise = rng.standard_normal((len(draws), whitener.shape[1]))
        for part in slabs(len(beyond), MOST_JOINT):
            slab = take(points, beyond[part])
            loadings = whitener.T @ self._covariance(anchors, slab)
            rest = np.sqrt(np.maximum(self.variance(slab) - (loadings**2).sum(axis=0), 0.0))
            values = noise @ loadings + rest * rng.standard_normal((len(draws), len(rest)))
            draws[:, beyond[part]] += scale * shares[part] * values

    def _theta_of(self, effects: Sequence[str] | None) -> dict[str, float]:
        pieces = [p for p in self._expansion.pieces if effects is None or p.effect in effects]
        return {piece.name: self.theta[piece.name] for piece in pieces}

    def _whitened(self, kernel: Array) -> Array:
        if self._triangle is None:
            return self._whitener.T @ kernel
        multiply_by_upper(self._triangle, kernel)
        return kernel

    def _mean_and_most(self, effects: Sequence[str] | None) -> tuple[float, float]:
        pieces = tuple(self._theta_of(effects))
        if pieces not in self._at_rows:
            typical = self.variance(self._sites.typical, effects)
            most = max(typical.max(), self.variance(self._sites.remote, effects).max())
            self._at_rows[pieces] = float(typical.mean()), float(most)
        return self._at_rows[pieces]

    def _beyond(self, points: Columns) -> tuple[Array, Array]:
        """The points with an excess, and the factors that scale the remainder down to it."""
        variance = self.variance(points)
        excess = self.excess(variance)
        beyond = np.flatnonzero(excess)
        return beyond, np.sqrt(excess[beyond] / variance[beyond])

    def _covariance(self, first: Columns, second: Columns) -> Array:
        a, b = (self._whitened(self._expansion.combined(self.theta, p)) for p in (first, second))
        return self._expansion.between(self.theta, first, second) - a.T @ b


class Remainders:
    """The `Remainder` for any θs. Only the last is kept: each of many groups may have its own.

    `whitener` is that of the kernel between the knots, where there is only one set of θs.
    """

    def __init__(self, expansion: Expansion, sites: Sites, whitener: Array | None) -> None:
        self.sites, self._expansion, self._whitener = sites, expansion, whitener
        self._last: Remainder | None = None

    def of(self, theta: Mapping[str, float]) -> Remainder:
        """The one for these θs."""
        last = self._last
        if last is None or last.theta != theta:
            last = self._last = Remainder(self._expansion, theta, self.sites, self._whitener)
        return last


def _triangle(whitener: Array) -> Array | None:
    """A triangle that whitens as well in half the arithmetic; None where rounding forbids it."""
    sizes, q = (whitener**2).sum(axis=0), len(whitener)
    if not len(sizes) or sizes.max() > _MOST_CONDITION * sizes.min():
        return None
    triangle = np.pad(np.linalg.qr(whitener.T, mode="r"), [(0, q - len(sizes)), (0, 0)])
    return np.ascontiguousarray(triangle)
