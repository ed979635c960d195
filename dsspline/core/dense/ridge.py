"""The fit for every λ at once, from one eigendecomposition."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import brentq

from dsspline.core.criteria import LEVEL_SLOPE, Criterion
from dsspline.core.dense.system import System
from dsspline.core.rows import Array
from dsspline.core.smoother import UnderdeterminedError

_EPSILON = np.finfo(float).eps
# Below the lower end the eigenvalues are rounding noise; above the upper the fit is S d alone.
_RELATIVE_RIDGES = np.logspace(-14.5, 8, 181)


class Ridge:
    """A `System` diagonalised. The ridge μ that its methods take is n λ."""

    def __init__(self, system: System) -> None:
        self.system = system
        m, gram = system.n_free, system.gram
        self._null_root = _inverse_root(gram[:m, :m], system.n_obs)
        self._explained = self._null_root.T @ gram[:m, m:]
        rest = gram[m:, m:] - self._explained.T @ self._explained
        eigenvalues, self._vectors = np.linalg.eigh(rest[:-1, :-1])
        # In a direction that the rows do not see, a small ridge would magnify rounding noise.
        seen = eigenvalues > 64 * _EPSILON * np.trace(gram[m:-1, m:-1])
        self.eigenvalues = eigenvalues * seen
        self.projections = self._vectors.T @ rest[:-1, -1] * seen
        self.squares = max(float(rest[-1, -1]), 0.0)
        self.least_squares = max(16 * _EPSILON * float(gram[-1, -1]), 1e-290)
        self.null_log_determinant = -2 * float(np.linalg.slogdet(self._null_root)[1])
        self.scale = max(self.eigenvalues[-1], _EPSILON * float(np.trace(gram[m:-1, m:-1])), 1e-290)

    @cached_property
    def _change_of_basis(self) -> Array:
        """Its columns are the combinations of [S, features, y] that diagonalise the system."""
        m, change = self.system.n_free, np.zeros_like(self.system.gram)
        change[m:-1, m:-1], change[-1, -1] = self._vectors, 1.0
        change[:m, :m] = self._null_root
        change[:m, m:] = -self._null_root @ self._explained @ change[m:, m:]
        return change

    @cached_property
    def residual_gram(self) -> Array | None:
        """`System.residual_gram` in that basis."""
        if self.system.residual_gram is None:
            return None
        return self._change_of_basis.T @ self.system.residual_gram() @ self._change_of_basis

    def at(self, ridge: Any, cautious: bool = False) -> RidgeFit:
        """The diagnostics at one ridge or an array of them, real or complex."""
        return RidgeFit(self, np.asarray(ridge)[..., None], cautious)

    def best(self, criterion: Criterion) -> float:
        """The ridge that minimises the criterion."""
        grid = np.log(self.scale * _RELATIVE_RIDGES)
        values = criterion.objective(self.at(np.exp(grid), cautious=True))
        least = len(grid) - 1 - int(np.argmin(values[::-1]))

        # A minimum is flat, so its value locates it to half the digits; the slope's root gives
        # them all. A complex step differentiates without cancellation.
        def slope(log_ridge: float) -> float:
            fit = self.at(np.exp(log_ridge + 1e-20j), cautious=True)
            return float(np.imag(criterion.objective(fit)) * 1e20)

        low, high = grid[max(least - 1, 0)], grid[min(least + 1, len(grid) - 1)]
        if slope(low) < 0 < slope(high):
            return float(np.exp(brentq(slope, low, high, xtol=1e-11)))
        return float(np.exp(grid[least]))

    def is_bound(self, ridge: float, criterion: Criterion) -> bool:
        """Whether the criterion wants a smaller ridge than rounding allows, and this is it."""
        if ridge > self.scale * _RELATIVE_RIDGES[1]:
            return False
        here, above = criterion.objective(self.at(ridge * np.exp([0.0, 1.0]))).tolist()
        return above - here > LEVEL_SLOPE

    def coefficients(self, ridge: float) -> Array:
        """Those of [S, features]."""
        m = self.system.n_free
        shrunk = np.append(self.projections / (self.eigenvalues + ridge), -1.0)
        return self._change_of_basis[:-1, m:] @ shrunk

    def covariance_root(self, ridge: float) -> Array:
        """V such that σ² V Vᵀ is the posterior covariance of the coefficients."""
        spread = np.append(np.ones(self.system.n_free), (self.eigenvalues + ridge) ** -0.5)
        return self._change_of_basis[:-1, :-1] * spread


@dataclass(frozen=True)
class RidgeFit:
    """The `Diagnostics` of a `Ridge`, each computed only when a criterion asks for it.

    A cautious fit adds its own rounding error to its sums of squares, so that a search cannot
    mistake noise for a perfect fit.
    """

    path: Ridge
    ridge: Array
    cautious: bool

    @property
    def n_obs(self) -> int:
        return self.path.system.n_obs

    @property
    def n_free(self) -> int:
        return self.path.system.n_free

    @cached_property
    def _shrunk(self) -> Array:
        return self.path.projections / (self.path.eigenvalues + self.ridge)

    def _bounded(self, squares: Array) -> Array:
        noise = 4 * _EPSILON * self.path.scale * (self._shrunk**2).sum(axis=-1) * self.cautious
        return np.where(squares.real > 0, squares, 0.0) + noise + self.path.least_squares

    @property
    def deviance(self) -> Array:
        return self._bounded(self.path.squares - self._shrunk @ self.path.projections)

    @property
    def rss(self) -> Array:
        shrunk, gram, m = self._shrunk, self.path.residual_gram, self.n_free
        if gram is None:
            explained = shrunk * (self.path.projections + self.ridge * shrunk)
            return self._bounded(self.path.squares - explained.sum(axis=-1))
        explained = shrunk * (2 * gram[-1, m:-1] - shrunk @ gram[m:-1, m:-1])
        return self._bounded(gram[-1, -1] - explained.sum(axis=-1))

    @property
    def surface_dof(self) -> Array:
        """The degrees of freedom of the surface alone."""
        eigenvalues = self.path.eigenvalues
        return self.n_free + (eigenvalues / (eigenvalues + self.ridge)).sum(axis=-1)

    @property
    def effective_dof(self) -> Array:
        if self.path.residual_gram is None:
            return self.surface_dof
        diagonal, m = np.diag(self.path.residual_gram), self.n_free
        smooth = (diagonal[m:-1] / (self.path.eigenvalues + self.ridge)).sum(axis=-1)
        return self.path.system.random_dof + diagonal[:m].sum() + smooth

    @property
    def log_ratio(self) -> Array:
        fixed = self.path.null_log_determinant + self.path.system.random_log_ratio
        return fixed + np.log(1 + self.path.eigenvalues / self.ridge).sum(axis=-1)


def _inverse_root(gram: Array, n_obs: int) -> Array:
    """V with Vᵀ gram V = I, for the unpenalised functions."""
    if n_obs <= len(gram):
        raise UnderdeterminedError(
            f"{n_obs} usable rows are too few: the formula has {len(gram)} unpenalised functions, "
            "and needs more rows than that. Add data, or use a simpler formula."
        )
    sizes = np.sqrt(np.maximum(np.diag(gram), 1e-24 * gram[0, 0]))
    eigenvalues, vectors = np.linalg.eigh(gram / sizes / sizes[:, None])
    if eigenvalues[0] < 1e-13 * eigenvalues[-1]:
        raise UnderdeterminedError(
            "The unpenalised parts of the formula are collinear in these rows: a predictor is "
            "constant or a linear function of others, a level of a factor has no rows, or a few "
            "extreme weights drown the other rows. Leave out the term that adds nothing, add data "
            "that tell the terms apart, or bound the weights."
        )
    return vectors / np.sqrt(eigenvalues) / sizes[:, None]
