"""The search for all hyperparameters of a dense system: λ, the θs and the random effects' sizes.

For θ, piece k has R** = U D Uᵀ, features F = R U D^(−1/2) and root L = D^(1/2) Uᵀ. With
t = θ / nλ, the kernel part Σ t R c is Σ F t L c, and its penalty is Σ t |L c|². So if Q is an
orthonormal basis for the stack of √t L, the combinations T = √t Q of the features have the identity
as their penalty, and nothing ill-conditioned is ever inverted.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from dsspline.bases.dense.system import (
    DenseSystem,
    RandomBlock,
    RandomElimination,
    Ridge,
    combine_rows,
)
from dsspline.core.criteria import LEVEL_SLOPE, Criterion, Tuning
from dsspline.core.rows import Array

# How far log t may move from its start: e^-23 of a piece is none of it.
_REACH_DOWN, _REACH_UP = 23.0, 14.0
_MOST_STARTS = 3

# Precision over a level's typical weight: from effects that are not shrunk to none at all.
_LOG_PRECISIONS = np.array([-18.0, -11.0, -6.0, -3.0, 0.0, 3.0, 7.0, 14.0])
# Tried while the criterion still falls. Beyond them, eliminating the effects leaves only rounding.
_LOWER_LOG_PRECISIONS = (-23.0, -27.0)
_MAX_ROUNDS = 6
# After a precision falls by this much in its logarithm, the search for θ starts afresh.
_NEW_START = 4.0
# The rows say nothing of a variance that moves the criterion by less than this.
_FLAT = 1e-3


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

    def start(self, system: DenseSystem, criterion: Criterion) -> Array:
        """Weights t in proportion to each piece's size in a fit that treats them alike."""
        weights = 1 / self._traces
        ridge = Ridge(system.transformed(self.features(weights)))
        coefficients = ridge.coefficients(ridge.best(criterion))[system.n_free :]
        sizes = self._by_piece((self._orthonormal(weights) @ coefficients) ** 2)
        if sizes.max() > 0:
            weights = weights * np.maximum(sizes / sizes.max(), 1e-4)
        return weights / Ridge(system.transformed(self.features(weights))).best(criterion)

    def tune(self, system: DenseSystem, criterion: Criterion, start: Array) -> tuple[Array, bool]:
        """The weights t that minimise the criterion, and whether a bound still held them back."""
        residual = system.residual_gram() if system.residual_gram else system.gram
        for _ in range(_MOST_STARTS):
            start, is_bound = self._descend(system, residual, criterion, start)
            if not is_bound:
                break
        return start, is_bound

    def _descend(
        self, system: DenseSystem, residual: Array, criterion: Criterion, start: Array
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
        self, system: DenseSystem, residual_gram: Array, criterion: Criterion, weights: Array
    ) -> tuple[float, Array]:
        """The criterion at the weights t, and its gradient by log t."""
        orthonormal = self._orthonormal(weights)
        features = orthonormal * np.sqrt(self._by_row(weights))[:, None]
        try:
            fit = _Trial(system, residual_gram, features)
        except np.linalg.LinAlgError:
            return np.inf, 0 * weights
        value = float(criterion.objective(fit))
        # Scaling t_k scales its rows of T, and adds Q_kᵀQ_k to the penalty P.
        rows = np.zeros(len(features))
        for name, slope in criterion.slopes(fit).items():
            by_features, by_penalty = fit.derivatives(name)
            rows += slope * (by_features * features + orthonormal @ by_penalty * orthonormal).sum(1)
        return value, self._by_piece(rows)


class _Trial:
    """The `Diagnostics` at one T, and their derivatives by T and by the penalty P = I."""

    def __init__(self, system: DenseSystem, residual_gram: Array, features: Array) -> None:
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


@dataclass(frozen=True)
class Choice:
    """A diagonalised system and its ridge, with the θs and the precisions that led to it.

    Attributes
    ----------
    bound_theta, bound_precisions : whether, and for which random terms, a bound ended the search.
    restraint : as in `Solution`.
    misses_knots : whether the rows leave the surface uncertain at some knots.
    error_path, error_ridge : what gives the covariance, if not `path` and `ridge`.
    """

    path: Ridge
    ridge: float
    theta: Array | None
    features: Array | None
    precisions: Array
    elimination: RandomElimination | None
    bound_theta: bool = False
    bound_precisions: frozenset[int] = frozenset()
    restraint: str = ""
    misses_knots: bool = False
    error_path: Ridge | None = None
    error_ridge: float | None = None

    def covariance_root(self) -> Array:
        """See `Ridge.covariance_root`."""
        return (self.error_path or self.path).covariance_root(self.error_ridge or self.ridge)

    @property
    def sigma2(self) -> float:
        """RSS / (n − effective_dof)."""
        fit = self.path.at(self.ridge)
        return float(fit.rss / max(fit.n_obs - fit.effective_dof, 1e-6))


class Search:
    """Alternates between the θs and the precisions; λ is profiled out of both."""

    def __init__(
        self, base: DenseSystem, random: RandomBlock | None, stack: Stack | None, tuning: Tuning
    ) -> None:
        self._base, self._random, self._stack, self._tuning = base, random, stack, tuning
        self._weights: Array | None = None
        self._theta: Array | None = None
        self._features: Array | None = None
        self._least_ridge = 0.0
        self._bound_theta = False
        self._bound_precisions: dict[int, bool] = {}

    def run(self) -> Choice:
        """The best choice."""
        typical = np.empty(0) if self._random is None else self._random.typical_weights
        return self._alternate(typical * 0.05, self._stack is not None)

    def with_least_ridge(self, ridge: float, choice: Choice) -> Choice:
        """The best choice that has the θs of the one that `run` gave, and at least this ridge."""
        self._least_ridge = ridge
        if self._random is None:
            return replace(choice, ridge=max(ridge, choice.ridge))
        return self._alternate(choice.precisions, False)

    def _alternate(self, precisions: Array, with_theta: bool) -> Choice:
        last = np.inf
        for _ in range(_MAX_ROUNDS if len(precisions) + with_theta > 1 else 1):
            if with_theta:
                self._tune_theta(precisions)
            before = precisions
            for term in range(len(precisions)):
                precisions = self._tune_precision(precisions, term)
            if (np.log(before / precisions) > _NEW_START).any():
                # The offsets passed for noise, which can have switched pieces off for good.
                self._weights = None
            choice = self._choose(precisions)
            value = self._value(choice)
            if last - value < 1e-3:
                break
            last = value
        bound = frozenset(term for term, is_bound in self._bound_precisions.items() if is_bound)
        return replace(choice, bound_theta=self._bound_theta, bound_precisions=bound)

    def _eliminate(self, precisions: Array) -> tuple[DenseSystem, RandomElimination | None]:
        if self._random is None:
            return self._base, None
        elimination = self._random.eliminate(precisions)
        return elimination.system, elimination

    def _choose(self, precisions: Array) -> Choice:
        system, elimination = self._eliminate(precisions)
        path = Ridge(system if self._features is None else system.transformed(self._features))
        given = self._tuning.smoothing
        ridge = path.best(self._tuning.criterion) if given is None else given * system.n_obs
        ridge = max(ridge, self._least_ridge)
        return Choice(path, ridge, self._theta, self._features, precisions, elimination)

    def _value(self, choice: Choice) -> float:
        return float(self._tuning.criterion.objective(choice.path.at(choice.ridge)))

    def _tune_theta(self, precisions: Array) -> None:
        assert self._stack is not None
        system, criterion = self._eliminate(precisions)[0], self._tuning.criterion
        start = self._stack.start(system, criterion) if self._weights is None else self._weights
        self._weights, self._bound_theta = self._stack.tune(system, criterion, start)
        # Only θ/λ matters, so the greatest θ is set to 1.
        self._theta = self._weights / self._weights.max()
        self._features = self._stack.features(self._theta)

    def _tune_precision(self, precisions: Array, term: int) -> Array:
        assert self._random is not None
        typical = self._random.typical_weights

        def varied(log_precision: float) -> Array:
            changed = np.arange(len(precisions)) == term
            return np.where(changed, typical * np.exp(log_precision), precisions)

        best, is_bound = _minimise(lambda step: self._value(self._choose(varied(step))))
        self._bound_precisions[term] = is_bound
        return varied(best)


def _minimise(function: Callable[[float], float]) -> tuple[float, bool]:
    """The best log precision, and whether the function still falls at the least one tried."""
    grid = _LOG_PRECISIONS.tolist()
    values = [function(point) for point in grid]
    if np.ptp(values[2:]) < _FLAT:  # As for a single level, which the intercept can stand in for.
        return grid[-1], False
    for point in _LOWER_LOG_PRECISIONS:
        if np.argmin(values) == 0 and values[1] - values[0] > LEVEL_SLOPE:
            grid, values = [point, *grid], [function(point), *values]
    least = int(np.argmin(values))
    bounds = grid[max(least - 1, 0)], grid[min(least + 1, len(grid) - 1)]
    best = minimize_scalar(function, bounds=bounds, options={"xatol": 1e-4})
    is_bound = best.x < grid[0] + 0.5 and function(best.x + 1) - best.fun > LEVEL_SLOPE
    return float(best.x), bool(is_bound)
