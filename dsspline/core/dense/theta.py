"""Choosing the weights θ of several penalised pieces from their stacked sums.

Piece k has R** = U D Uᵀ, features F = R U D^(−1/2) and root L = D^(1/2) Uᵀ. With t = θ / (n λ),
the kernel part Σ t R c is Σ F t L c, and its penalty is Σ t |L c|². So if Q is an orthonormal
basis for the stack of √t L, the combinations T = √t Q of the features have the identity as their
penalty, and nothing ill-conditioned is ever inverted.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize

from dsspline.core.criteria import LEVEL_SLOPE, Criterion
from dsspline.core.dense.ridge import Ridge
from dsspline.core.dense.system import System, combine_rows
from dsspline.core.rows import Array

# How far log t may move from its start: e^-23 of a piece is none of it.
_REACH_DOWN, _REACH_UP = 23.0, 14.0
_MOST_STARTS = 3


class Stack:
    """The pieces' roots, from their whiteners U D^(−1/2)."""

    def __init__(self, whiteners: Sequence[Array]) -> None:
        self._sizes = [whitener.shape[1] for whitener in whiteners]
        roots = [whitener.T / (whitener**2).sum(axis=0)[:, None] for whitener in whiteners]
        self._traces = np.array([(root**2).sum() or 1.0 for root in roots])
        # Directions of c that no piece sees would leave Q to rounding noise.
        stacked = np.vstack(roots) / np.sqrt(self._by_row(self._traces))[:, None]
        left, singular, _ = np.linalg.svd(stacked, full_matrices=False)
        self._roots = left[:, singular > 1e-7 * singular[0]]

    def _by_row(self, values: Array) -> Array:
        return np.repeat(values, self._sizes)

    def _by_piece(self, values: Array) -> Array:
        pieces = self._by_row(np.arange(len(self._sizes)))
        return np.bincount(pieces, values, len(self._sizes))

    def _orthonormal(self, weights: Array) -> Array:
        relative = weights * self._traces
        return np.linalg.qr(self._roots * np.sqrt(self._by_row(relative))[:, None])[0]

    def features(self, weights: Array) -> Array:
        """T: the combinations of the stacked features that the kernel Σ weight × R spans."""
        return self._orthonormal(weights) * np.sqrt(self._by_row(weights))[:, None]

    def start(self, system: System, criterion: Criterion) -> Array:
        """Weights t in proportion to each piece's size in a fit that treats them alike."""
        weights = 1 / self._traces
        ridge = Ridge(system.transformed(self.features(weights)))
        coefficients = ridge.coefficients(ridge.best(criterion))[system.n_free :]
        sizes = self._by_piece((self._orthonormal(weights) @ coefficients) ** 2)
        if sizes.max() > 0:
            weights = weights * np.maximum(sizes / sizes.max(), 1e-4)
        return weights / Ridge(system.transformed(self.features(weights))).best(criterion)

    def tune(self, system: System, criterion: Criterion, start: Array) -> tuple[Array, bool]:
        """The weights t that minimise the criterion, and whether a bound still held them back."""
        residual = system.residual_gram() if system.residual_gram else system.gram
        for _ in range(_MOST_STARTS):
            start, is_bound = self._descend(system, residual, criterion, start)
            if not is_bound:
                break
        return start, is_bound

    def _descend(
        self, system: System, residual: Array, criterion: Criterion, start: Array
    ) -> tuple[Array, bool]:
        offset, slopes = self.objective(system, residual, criterion, start)
        if not np.isfinite(offset):
            return start, False
        # The first step is the gradient itself. A long one would switch pieces off, and the
        # criterion is flat in a piece that is off, so it would never come back.
        scale = max(1.0, float(np.abs(slopes).max()))

        def objective(step: Array) -> tuple[float, Array]:
            value, gradient = self.objective(system, residual, criterion, start * np.exp(step))
            # A finite wall lets the line search back away from fits with no spare rows.
            if not np.isfinite(value):
                return 1e3, 0 * step
            return (value - offset) / scale, gradient / scale

        result = minimize(
            objective,
            np.zeros(len(start)),
            jac=True,
            method="L-BFGS-B",
            bounds=[(-_REACH_DOWN, _REACH_UP)] * len(start),
            options={"maxfun": 300, "maxcor": 30, "ftol": 1e-8, "gtol": 1e-4 / scale},
        )
        outward = (result.x >= _REACH_UP) * 1.0 - (result.x <= -_REACH_DOWN)
        return start * np.exp(result.x), bool((outward * result.jac * scale < -LEVEL_SLOPE).any())

    def objective(
        self, system: System, residual_gram: Array, criterion: Criterion, weights: Array
    ) -> tuple[float, Array]:
        """The criterion at the weights t, and its gradient by log t."""
        orthonormal = self._orthonormal(weights)
        features = orthonormal * np.sqrt(self._by_row(weights))[:, None]
        try:
            fit = _Candidate(system, residual_gram, features)
        except np.linalg.LinAlgError:
            return np.inf, 0 * weights
        value = float(criterion.objective(fit))
        # Scaling t_k scales its rows of T, and adds Q_kᵀQ_k to the penalty P.
        rows = np.zeros(len(features))
        for name, slope in criterion.slopes(fit).items():
            by_features, by_penalty = fit.derivatives(name)
            rows += slope * (by_features * features + orthonormal @ by_penalty * orthonormal).sum(1)
        return value, self._by_piece(rows)


class _Candidate:
    """The `Diagnostics` at one T, and their derivatives by T and by the penalty P = I."""

    def __init__(self, system: System, residual_gram: Array, features: Array) -> None:
        m = self.n_free = system.n_free
        self.n_obs = system.n_obs
        self._half = combine_rows(system.gram, m, features).T
        same = residual_gram is system.gram
        self._residual_half = self._half if same else combine_rows(residual_gram, m, features).T
        gram = combine_rows(self._half, m, features)
        self._residual = gram if same else combine_rows(self._residual_half, m, features)
        hessian = gram[:-1, :-1] + np.diag(np.arange(len(gram) - 1) >= m)
        root = np.linalg.inv(np.linalg.cholesky(hessian))
        self._inverse = root.T @ root
        self._coefficients = root.T @ (root @ gram[:-1, -1])
        self._contrast = np.append(-self._coefficients, 1.0)
        floor = 1e-13 * gram[-1, -1] + 1e-290
        self.deviance = max(gram[-1] @ self._contrast, floor)
        self.rss = max(self._contrast @ self._residual @ self._contrast, floor)
        self.effective_dof = system.random_dof + (self._inverse * self._residual[:-1, :-1]).sum()
        self.log_ratio = system.random_log_ratio - 2 * np.log(np.abs(np.diag(root))).sum()

    def derivatives(self, name: str) -> tuple[Array, Array]:
        """The derivatives of one diagnostic by T and by P."""
        m, inverse = self.n_free, self._inverse
        half, residual_half = self._half[m:-1], self._residual_half[m:-1]
        a = self._coefficients[m:]
        if name == "deviance":
            return np.outer(-2 * half @ self._contrast, a), np.outer(a, a)
        if name == "log_ratio":
            return 2 * half[:, :-1] @ inverse[:, m:], inverse[m:, m:] - np.eye(len(a))
        if name == "rss":
            b = inverse @ (self._residual[:-1] @ self._contrast)
            along = residual_half @ self._contrast - half[:, :-1] @ b
            by_features = np.outer(along, a) + np.outer(half @ self._contrast, b[m:])
            return -2 * by_features, 2 * np.outer(b[m:], a)
        sandwich = inverse @ self._residual[:-1, :-1] @ inverse[:, m:]
        return 2 * (residual_half[:, :-1] @ inverse[:, m:] - half[:, :-1] @ sandwich), -sandwich[m:]
