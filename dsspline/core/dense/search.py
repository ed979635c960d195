"""The search for all hyperparameters of a dense system: λ, the θs and the random effects' sizes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar

from dsspline.core.criteria import LEVEL_SLOPE, Tuning
from dsspline.core.dense.ridge import Ridge
from dsspline.core.dense.system import Elimination, RandomBlock, System
from dsspline.core.dense.theta import Stack
from dsspline.core.rows import Array

# Precision over a level's typical weight: from effects that are not shrunk to none at all.
_LOG_PRECISIONS = np.array([-18.0, -11.0, -6.0, -3.0, 0.0, 3.0, 7.0, 14.0])
# Tried while the criterion still falls. Beyond them, eliminating the effects leaves only rounding.
_LOWER_LOG_PRECISIONS = (-23.0, -27.0)
_MAX_ROUNDS = 6
# After a precision falls by this much in its logarithm, the search for θ starts afresh.
_NEW_START = 4.0
# The rows say nothing of a variance that moves the criterion by less than this.
_FLAT = 1e-3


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
    elimination: Elimination | None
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
        self, base: System, random: RandomBlock | None, stack: Stack | None, tuning: Tuning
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

    def _eliminate(self, precisions: Array) -> tuple[System, Elimination | None]:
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
