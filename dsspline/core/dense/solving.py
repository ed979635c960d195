"""From the sums of a dense fit to its `Solution`."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dsspline.core.criteria import Tuning
from dsspline.core.dense.basis import Basis
from dsspline.core.dense.posterior import Posterior
from dsspline.core.dense.remainder import Remainders
from dsspline.core.dense.restraint import TETHER, Restraint, checked_places
from dsspline.core.dense.search import Choice, Search
from dsspline.core.dense.sums import DenseSums
from dsspline.core.dense.system import RandomBlock, System
from dsspline.core.dense.theta import Stack
from dsspline.core.rows import Array
from dsspline.core.smoother import RandomEffect, Solution


@dataclass(frozen=True)
class Solver:
    """What the solves of all groups share. `DenseSmoother` describes how the sums were made."""

    basis: Basis
    theta: dict[str, float] | None
    whiteners: tuple[Array, ...]
    whitened: bool
    random_names: list[str]
    remainders: Remainders | None

    def solve(self, sums: DenseSums, tuning: Tuning) -> Solution:
        """Choose the hyperparameters and solve."""
        n_features = sum(whitener.shape[int(self.whitened)] for whitener in self.whiteners)
        system = System(sums.n_obs, len(sums.gram) - n_features - 1, sums.gram)
        whitener = None if self.whitened else self.whiteners[0]
        if whitener is not None:
            system = system.transformed(whitener)
        random = RandomBlock(sums, system, whitener) if sums.random else None
        stack = Stack(self.whiteners) if self.theta is None else None
        search = Search(system, random, stack, tuning)
        choice = search.run()
        if self.remainders is not None and sums.squares > 0:
            choice = self._restraint(sums, choice).applied(search, choice, tuning.smoothing is None)
        return self._solution(sums, choice, tuning)

    def _restraint(self, sums: DenseSums, choice: Choice) -> Restraint:
        assert self.remainders is not None
        remainder, columns = self.remainders.of(self._theta_of(choice)), self._checked_columns
        if choice.features is not None:
            m = choice.path.system.n_free
            columns = np.vstack([columns[:m], choice.features.T @ columns[m:]])
        # One huge weight must not pass for the weight of all.
        weight = float(min(sums.weight / sums.n_obs, self.remainders.sites.heavy_weight))
        spread = math.sqrt(sums.squares / (weight * sums.n_obs))
        return Restraint(columns, self.basis.n_knots, remainder.mean, weight, spread)

    @cached_property
    def _checked_columns(self) -> Array:
        """S and the whitened kernels at the `checked_places`."""
        assert self.remainders is not None
        places = checked_places(self.basis.formula, self.basis.knots, self.remainders.sites.typical)
        thetas = [self.theta] if self.theta else [{p.name: 1.0} for p in self.basis.pieces]
        pairs = zip(self.whiteners, thetas, strict=True)
        kernels = [whitener.T @ self.basis.combined(theta, places) for whitener, theta in pairs]
        return np.vstack([self.basis.null(places), *kernels])

    def _theta_of(self, choice: Choice) -> dict[str, float]:
        names = [piece.name for piece in self.basis.pieces]
        chosen = [] if choice.theta is None else choice.theta.tolist()
        return dict(self.theta or zip(names, chosen, strict=True))

    def _solution(self, sums: DenseSums, choice: Choice, tuning: Tuning) -> Solution:
        path, fit, m = choice.path, choice.path.at(choice.ridge), choice.path.system.n_free
        sigma2 = choice.sigma2
        # The mean and the covariance's root go through the same changes of basis.
        root = (choice.error_path or path).covariance_root(choice.ridge)
        both = np.column_stack([path.coefficients(choice.ridge), root])
        if choice.features is not None:
            both = np.vstack([both[:m], choice.features @ both[m:]])
        random = self._random_effects(sums, choice, both[:, 0], sigma2)
        blocks = np.split(both[m:], np.cumsum([w.shape[1] for w in self.whiteners])[:-1])
        both = np.vstack([both[:m], *map(np.matmul, self.whiteners, blocks)])
        both[0, 0] += sums.centre
        # The tether takes degrees of freedom that `surface_dof` does not know of.
        shared = fit.effective_dof - fit.surface_dof
        random_dof = path.system.random_dof if choice.restraint == TETHER else shared
        return Solution(
            n_obs=sums.n_obs,
            smoothing=choice.ridge / sums.n_obs,
            theta=self._theta_of(choice),
            effective_dof=float(fit.effective_dof),
            sigma2=sigma2,
            score=tuning.criterion.score(fit),
            posterior=Posterior.of(both[:, 0].copy(), np.sqrt(sigma2) * both[:, 1:].T),
            random=random,
            random_dof=float(random_dof),
            restraint=choice.restraint,
            unreached=choice.unreached,
            bounded=self._bounded(choice, tuning),
        )

    def _bounded(self, choice: Choice, tuning: Tuning) -> tuple[str, ...]:
        by_ridge = tuning.smoothing is None and choice.path.is_bound(choice.ridge, tuning.criterion)
        random = [self.random_names[term] for term in sorted(choice.bound_precisions)]
        return (*["smoothing"] * by_ridge, *["theta"] * choice.bound_theta, *random)

    def _random_effects(
        self, sums: DenseSums, choice: Choice, coefficients: Array, sigma2: float
    ) -> dict[str, RandomEffect]:
        if choice.elimination is None:
            return {}
        effects = choice.elimination.effects(coefficients)
        spreads = np.sqrt(sigma2 / choice.precisions).tolist()
        return {
            name: RandomEffect(sums.random[term].levels, effects[term], spreads[term])
            for term, name in enumerate(self.random_names)
        }
