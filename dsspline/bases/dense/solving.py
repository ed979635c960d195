"""From the sums of a dense fit to its `Solution`."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dsspline.bases.dense.expansion import Expansion
from dsspline.bases.dense.remainder import Remainders
from dsspline.bases.dense.restraint import Restraint, checked_places
from dsspline.bases.dense.search import Choice, Search, Stack
from dsspline.bases.dense.sums import DenseSums
from dsspline.bases.dense.system import DenseSystem, RandomBlock
from dsspline.core.blas import multiply_by_upper
from dsspline.core.criteria import Tuning
from dsspline.core.rows import Array
from dsspline.core.smoother import RandomEffect, Solution
from dsspline.core.stored import stored

# A knot has rows near if Σ w f² passes these shares of a row's weight, and of its mean over knots.
_OF_A_ROW, _OF_THE_MEAN = 0.05, 0.01


@stored("dense_posterior", coefficients="function", root="direction function")
@dataclass(frozen=True)
class Posterior:
    """A normal distribution with mean `coefficients` and covariance rootᵀ root.

    A square root is upper triangular.
    """

    coefficients: Array
    root: Array

    @staticmethod
    def of(coefficients: Array, root: Array) -> Posterior:
        """Take any root; a triangular one halves the cost of standard errors."""
        n_directions, width = root.shape
        if 2 * n_directions > width:
            root = np.pad(np.linalg.qr(root, mode="r"), [(0, max(width - n_directions, 0)), (0, 0)])
        return Posterior(coefficients, np.ascontiguousarray(root))

    def deviations(self, functions: Array) -> Array:
        """root @ functions, which may be overwritten. A column's norm is a standard error."""
        if self.root.shape[0] != self.root.shape[1]:
            return self.root @ functions
        multiply_by_upper(self.root, functions)
        return functions


@dataclass(frozen=True)
class DenseSolver:
    """What the solves of all groups share. `DenseSmoother` describes how the sums were made."""

    expansion: Expansion
    theta: dict[str, float] | None
    whiteners: tuple[Array, ...]
    whitened: bool
    random_names: list[str]
    remainders: Remainders | None

    def solve(self, sums: DenseSums, tuning: Tuning) -> Solution:
        """Choose the hyperparameters and solve."""
        n_features = sum(whitener.shape[int(self.whitened)] for whitener in self.whiteners)
        system = DenseSystem(sums.n_obs, len(sums.gram) - n_features - 1, sums.gram)
        whitener = None if self.whitened else self.whiteners[0]
        if whitener is not None:
            system = system.transformed(whitener)
        random = RandomBlock(sums, system, whitener) if sums.random else None
        stack = Stack(self.whiteners) if self.theta is None else None
        search = Search(system, random, stack, tuning)
        choice = search.run()
        if self.remainders is not None and sums.squares > 0:
            choice = self._restraint(sums, choice).applied(search, choice, tuning.smoothing is None)
        solution = self._solution(sums, choice, tuning)
        return (
            replace(solution, unreached=self._unreached(system))
            if choice.misses_knots
            else solution
        )

    def _unreached(self, system: DenseSystem) -> Array:
        """The knots with no row near, by Σ w f² for the f that is 1 at that knot alone."""
        energies = np.einsum("ij,ij->j", self._cardinal, system.gram[:-1, :-1] @ self._cardinal)
        a_row = system.gram[0, 0] / system.n_obs
        return np.flatnonzero(energies < max(_OF_A_ROW * a_row, _OF_THE_MEAN * energies.mean()))

    @cached_property
    def _cardinal(self) -> Array:
        """The coefficients of the smoothest functions that are 1 at one knot and 0 at the rest."""
        columns = self._checked_columns[:, : self.expansion.n_knots]
        m = len(columns) - sum(whitener.shape[1] for whitener in self.whiteners)
        # The least norm is then nearly that of the penalised part alone.
        scales = np.ones((len(columns), 1))
        scales[:m] = 10 * np.linalg.norm(columns[m:], axis=0).max()
        return scales * np.linalg.pinv((scales * columns).T, 1e-9)

    def _restraint(self, sums: DenseSums, choice: Choice) -> Restraint:
        assert self.remainders is not None
        remainder, columns = self.remainders.of(self._theta_of(choice)), self._checked_columns
        if choice.features is not None:
            m = choice.path.system.n_free
            columns = np.vstack([columns[:m], choice.features.T @ columns[m:]])
        # One huge weight must not pass for the weight of all.
        weight = float(min(sums.weight / sums.n_obs, self.remainders.sites.heavy_weight))
        spread = math.sqrt(sums.squares / (weight * sums.n_obs))
        lone, d = (
            len(self.expansion.pieces) == 1,
            sum(t.dimension for t in self.expansion.formula.knot_terms),
        )
        return Restraint(columns, self.expansion.n_knots, remainder.mean, weight, spread, lone, d)

    @cached_property
    def _checked_columns(self) -> Array:
        """S and the whitened kernels at the `checked_places`."""
        assert self.remainders is not None
        places = checked_places(
            self.expansion.formula, self.expansion.knots, self.remainders.sites.typical
        )
        thetas = [self.theta] if self.theta else [{p.name: 1.0} for p in self.expansion.pieces]
        pairs = zip(self.whiteners, thetas, strict=True)
        kernels = [whitener.T @ self.expansion.combined(theta, places) for whitener, theta in pairs]
        return np.vstack([self.expansion.null(places), *kernels])

    def _theta_of(self, choice: Choice) -> dict[str, float]:
        names = [piece.name for piece in self.expansion.pieces]
        chosen = [] if choice.theta is None else choice.theta.tolist()
        return dict(self.theta or zip(names, chosen, strict=True))

    def _solution(self, sums: DenseSums, choice: Choice, tuning: Tuning) -> Solution:
        path, fit, m = choice.path, choice.path.at(choice.ridge), choice.path.system.n_free
        sigma2 = choice.sigma2
        # The mean and the covariance's root go through the same changes of basis.
        both = np.column_stack([path.coefficients(choice.ridge), choice.covariance_root()])
        if choice.features is not None:
            both = np.vstack([both[:m], choice.features @ both[m:]])
        random = self._random_effects(sums, choice, both[:, 0], sigma2)
        blocks = np.split(both[m:], np.cumsum([w.shape[1] for w in self.whiteners])[:-1])
        both = np.vstack([both[:m], *map(np.matmul, self.whiteners, blocks)])
        both[0, 0] += sums.centre
        # The tether takes degrees of freedom that `surface_dof` does not know of.
        shared = fit.effective_dof - fit.surface_dof
        random_dof = shared if choice.error_path is None else path.system.random_dof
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
            error_smoothing=choice.error_ridge and choice.error_ridge / sums.n_obs,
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
