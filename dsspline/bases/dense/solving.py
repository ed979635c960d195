"""From the sums of a dense fit to its `Solution`, kept sane where its own rows do not reach.

Rows along a track, or those of one group of ``by=``, show detail that the knots near them cannot
follow. Far knots can, with huge coefficients, and both criteria reward that: λ falls by many
orders, and the map swings far outside the data. Two remedies are tried, the milder first.

The floor: with nλ far below the mean of w P², the prior would put much more variance beyond the
knots' reach than all the noise that was found, which is absurd. So λ is raised. A row pins the
surface down to its own noise, so a fit whose knots are its own rows never gets a floor.

The tether: a short track barely determines the slope across it, which no λ penalises, and densely
sampled tracks outweigh the floor. So the surface is drawn towards the mean of the response at the
places that the rows do not reach, by made-up rows there, as far as the real ones allow.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dsspline.bases.dense.expansion import Expansion
from dsspline.bases.dense.reach import completed
from dsspline.bases.dense.remainder import Remainders
from dsspline.bases.dense.search import Choice, Search, Stack
from dsspline.bases.dense.system import DenseSums, DenseSystem, RandomBlock, Ridge
from dsspline.core.blas import multiply_by_upper
from dsspline.core.criteria import Tuning
from dsspline.core.rows import Array, Columns, join
from dsspline.core.smoother import FLOOR, TETHER, WILD, RandomEffect, Solution
from dsspline.core.stored import stored
from dsspline.core.terms.base import Formula

# A knot has rows near if Σ w f² passes these shares of a row's weight, and of its mean over knots.
_OF_A_ROW, _OF_THE_MEAN = 0.05, 0.01

# nλ over the mean of w P². On real tracks and swaths 1 still overshoots at the far knots.
_LEAST_RATIO = 10.0
# In standard deviations of the response: the change that shows the floor to be needed, which on
# smooth data would only cost accuracy; the swing that calls for the tether; what it should leave;
# and the swing that the user is told of.
_NEEDED_CHANGE, _MOST_SWING, _TETHERED_SWING, _WILD_SWING = 1.0, 5.0, 3.0, 10.0
# At 1, the made-up rows together weigh as one whose noise is the response's spread.
_STRENGTHS = tuple(8.0**power for power in range(-4, 6))
# What the tether may add to the rows' squared errors: in units of σ², which is three standard
# errors of any one feature; and where the knots cannot follow the rows, as a share of them.
_MOST_SQUARES, _MOST_SHARE = 9.0, 0.25
# A swing of this many of its own standard errors is what the rows show, as of a steep plane.
_SIGNIFICANT = 10.0
_PLACES_IN_BOX, _MOST_MAP_DIMENSIONS = 500, 3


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
        lone = len(self.expansion.pieces) == 1
        d = sum(t.dimension for t in self.expansion.formula.knot_terms)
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


def checked_places(formula: Formula, knots: Columns, rows: Columns) -> Columns:
    """The knots and, for a map, places all over their box. `rows` has any further predictors."""
    places = dict(knots)
    if 2 <= sum(term.dimension for term in formula.knot_terms) <= _MOST_MAP_DIMENSIONS:
        # Pairing one knot's longitude with another's latitude also works across the dateline.
        rng = np.random.default_rng(0)
        places = join([knots, {k: rng.choice(knots[k], _PLACES_IN_BOX) for k in sorted(knots)}])
    return completed(formula, knots, places, rows)


@dataclass(frozen=True)
class Restraint:
    """What the remedies need to know of one system.

    Attributes
    ----------
    columns : the system's columns at the places to check, the knots first: (columns, places).
    remainder : the mean of P² over the rows.
    weight : a row's usual weight.
    spread : the standard deviation of the response.
    lone, dimension : whether the kernel has one piece, and the directions that it spans.
    """

    columns: Array
    n_knots: int
    remainder: float
    weight: float
    spread: float
    lone: bool
    dimension: int

    def applied(self, search: Search, choice: Choice, is_free: bool) -> Choice:
        """The choice if it is sane. Else one that is, provided that λ `is_free` to be chosen."""
        unreached = self._deviations(choice) > self._deviation_of_a_row(choice)
        knots, places = np.flatnonzero(unreached[: self.n_knots]), self.columns[:, unreached]
        misses_knots = bool(len(knots))
        if is_free and misses_knots:
            choice = self._floored(search, choice, self.columns[:, knots])
        if is_free and self.dimension < 2 and not choice.restraint:
            # A curve goes on along its tangent, as users expect, and with honest errors.
            return replace(choice, misses_knots=misses_knots)
        # One term on knots among its rows is the papers' method; only its free part is suspect.
        suspect = places if misses_knots or not self.lone else places[: choice.path.system.n_free]
        swings = min(_swing(choice, places), _swing(choice, suspect)) > _MOST_SWING * self.spread
        if is_free and swings and (choice.restraint or self._is_wild(choice, _MOST_SWING)):
            choice = self._tethered(choice, places)
        if self._is_wild(choice, _WILD_SWING if is_free else _MOST_SWING):
            choice = replace(choice, restraint=WILD)
        return replace(choice, misses_knots=misses_knots)

    @property
    def _floor(self) -> float:
        return _LEAST_RATIO * self.weight * self.remainder

    def _is_wild(self, choice: Choice, limit: float) -> bool:
        """Whether the surface is far out where the rows leave it open."""
        swings = np.abs(_surface(choice, self.columns))
        if not (far := swings > limit * self.spread).any():
            return False
        errors = math.sqrt(choice.sigma2) * self._deviations(choice)
        return bool((errors > np.maximum(self.spread, swings / _SIGNIFICANT))[far].any())

    def _floored(self, search: Search, choice: Choice, knots: Array) -> Choice:
        if choice.ridge >= self._floor:
            return choice
        floored = search.with_least_ridge(self._floor, choice)
        change = np.abs(_surface(floored, knots) - _surface(choice, knots)).max()
        if change <= _NEEDED_CHANGE * self.spread:
            return choice
        # The floor calms the surface, but is no evidence that the field is calm. So the errors
        # are those of the roughest prior that is not absurd.
        rough = max(choice.ridge, self._floor / _LEAST_RATIO)
        return replace(floored, restraint=FLOOR, error_ridge=rough)

    def _deviations(self, choice: Choice) -> Array:
        """The surface's standard errors at the places, in units of σ."""
        deviations = choice.covariance_root().T @ self.columns
        return np.sqrt(np.einsum("ji,ji->i", deviations, deviations))

    def _deviation_of_a_row(self, choice: Choice) -> float:
        # Near interpolation the variance at a row is that of the row, to rounding.
        return 1.05 * math.sqrt(1 / self.weight + (1 / choice.precisions).sum())

    def _tethered(self, choice: Choice, places: Array) -> Choice:
        """The loosest tether that ends the swing, or the tightest that the rows allow."""
        system, squares = choice.path.system, choice.path.at(choice.ridge).rss
        of_rows = system.residual_gram or (lambda: system.gram)
        made_up = np.pad(places @ places.T, (0, 1)) / places.shape[1]
        made_up *= choice.sigma2 / self.spread**2
        strengths, most = self._allowance(choice, squares)
        for strength in strengths:
            gram = system.gram + strength * made_up
            path = Ridge(replace(system, gram=gram, residual_gram=of_rows))
            if (found := float(path.at(choice.ridge).rss)) > most:
                break
            most = (1 + _MOST_SHARE) * found if most == math.inf else most
            # A tighter tether is no knowledge of the field, so it does not narrow the bands.
            loose = path if strength <= 1 else choice.error_path
            choice = replace(choice, path=path, error_path=loose, restraint=TETHER)
            if _swing(choice, places) <= _TETHERED_SWING * self.spread:
                break
        return choice

    def _allowance(self, choice: Choice, squares: Array) -> tuple[Sequence[float], float]:
        """The strengths to try, and the squared errors that the rows may then have.

        Rows that the knots cannot follow have errors in common, and so count for more than they
        know. Then a strength of 1 is taken at any cost, unless several terms make that a risk.
        """
        if choice.restraint == FLOOR or (self.lone and choice.ridge < self._floor):
            return [strength for strength in _STRENGTHS if strength >= 1], math.inf
        most = float(squares) + _MOST_SQUARES * choice.sigma2
        if choice.ridge < self._floor:
            return _STRENGTHS, max(most, (1 + _MOST_SHARE) * float(squares))
        return [1.0], most


def _surface(choice: Choice, columns: Array) -> Array:
    """The surface less the mean of the response, or its part in the first few columns."""
    return choice.path.coefficients(choice.ridge)[: len(columns)] @ columns


def _swing(choice: Choice, columns: Array) -> float:
    return float(np.abs(_surface(choice, columns)).max(initial=0.0))
