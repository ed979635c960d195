"""The search for all hyperparameters of a dense system: λ, the θs and the random effects' sizes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from dsspline.core.criteria import Tuning
from dsspline.core.dense.ridge import Ridge
from dsspline.core.dense.system import Elimination, RandomBlock, System
from dsspline.core.dense.theta import Stack
from dsspline.core.rows import Array

# Precision over a level's typical weight: from effects that are not shrunk to none at all.
_LOG_PRECISIONS = np.array([-18.0, -11.0, -6.0, -3.0, 0.0, 3.0, 7.0, 14.0])
_MAX_ROUNDS = 6


@dataclass(frozen=True)
class Choice:
    """A diagonalised system and its ridge, with the θs and the precisions that led to it."""

    path: Ridge
    ridge: float
    theta: Array | None
    features: Array | None
    precisions: Array
    elimination: Elimination | None


class Search:
    """Alternates between the θs and the precisions; λ is profiled out of both."""

    def __init__(
        self, base: System, random: RandomBlock | None, stack: Stack | None, tuning: Tuning
    ) -> None:
        self._base, self._random, self._stack, self._tuning = base, random, stack, tuning
        self._weights: Array | None = None
        self._theta: Array | None = None
        self._features: Array | None = None

    def run(self) -> Choice:
        """The best choice."""
        precisions = np.empty(0) if self._random is None else self._random.typical_weights * 0.05
        n_groups = len(precisions) + (self._stack is not None)
        last = np.inf
        for _ in range(_MAX_ROUNDS if n_groups > 1 else 1):
            self._tune_theta(precisions)
            for term in range(len(precisions)):
                precisions = self._tune_precision(precisions, term)
            choice = self._choose(precisions)
            value = self._value(choice)
            if last - value < 1e-3:
                break
            last = value
        return choice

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
        return Choice(path, ridge, self._theta, self._features, precisions, elimination)

    def _value(self, choice: Choice) -> float:
        return float(self._tuning.criterion.objective(choice.path.at(choice.ridge)))

    def _tune_theta(self, precisions: Array) -> None:
        if self._stack is None:
            return
        system, criterion = self._eliminate(precisions)[0], self._tuning.criterion
        start = self._stack.start(system, criterion) if self._weights is None else self._weights
        self._weights = self._stack.tune(system, criterion, start)
        # Only θ/λ matters, so the greatest θ is set to 1.
        self._theta = self._weights / self._weights.max()
        self._features = self._stack.features(self._theta)

    def _tune_precision(self, precisions: Array, term: int) -> Array:
        assert self._random is not None
        typical = self._random.typical_weights

        def varied(log_precision: float) -> Array:
            changed = np.arange(len(precisions)) == term
            return np.where(changed, typical * np.exp(log_precision), precisions)

        return varied(_minimise(lambda step: self._value(self._choose(varied(step)))))


def _minimise(function: Callable[[float], float]) -> float:
    grid = _LOG_PRECISIONS
    least = int(np.argmin([function(point) for point in grid]))
    bounds = grid[max(least - 1, 0)], grid[min(least + 1, len(grid) - 1)]
    return float(minimize_scalar(function, bounds=bounds, options={"xatol": 1e-4}).x)
