"""From a mesh's sums to its `Solution`: the choice of the smoothing, the tension and the ridges."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy import optimize

from dsspline.bases.mesh.penalty import Penalty
from dsspline.bases.mesh.sums import MeshSums
from dsspline.bases.mesh.system import Candidate, MeshPosterior, MeshSystem
from dsspline.core.criteria import GCV, LEVEL_SLOPE, REML, Criterion, Tuning
from dsspline.core.rows import Array
from dsspline.core.smoother import RandomEffect, Solution, UnderdeterminedError
from dsspline.core.terms.base import Formula
from dsspline.errors import InputError

_MAX_FITS = 60
# In twice the log-likelihood: the strengths are then within 3% of their standard errors.
_TOLERANCE = 1e-3
_LONGEST_STEP = 3.0
# Past this ratio of the mean weight at a node to the median, a few rows make the mean.
_MOST_UNEVEN = 1e3

# The least eigenvalue of the unpenalised functions' mean products; they are all of size 1.
_COLLINEAR = 1e-11


@dataclass(frozen=True)
class _StrengthSearch:
    """The strengths that are not given, as logarithms within bounds."""

    system: MeshSystem
    given: Array
    low: Array
    high: Array

    @property
    def free(self) -> Array:
        return np.isnan(self.given)

    def strengths(self, logs: Array) -> Array:
        strengths = self.given.copy()
        strengths[self.free] = np.exp(logs)
        return strengths

    def attempt(self, logs: Array) -> Candidate | None:
        try:
            return self.system.fit(self.strengths(logs))
        except np.linalg.LinAlgError:
            return None


def choose(
    system: MeshSystem, given: Array, criterion: Criterion
) -> tuple[Array, Candidate, Array]:
    """Fill in the strengths that are NaN in `given`, and fit with them.

    Also gives the places of those that a bound kept from where the criterion would have them.
    """
    ranges, given = _ranges(system), given.copy()
    for place, levels in enumerate(system.sums.levels, start=2):
        if len(levels) == 1:  # The intercept can stand in for it, so nothing tells its size.
            given[place] = ranges[place, 2]
    low, start, high = np.log(ranges)[np.isnan(given)].T
    problem = _StrengthSearch(system, given, low, high)
    fit = system.fit(problem.strengths(start))
    if not len(start) or system.sums.squares == 0:
        return problem.strengths(start), fit, np.empty(0, int)
    logs, fit = _newton(problem, start, fit)
    if isinstance(criterion, GCV):
        logs = _without_derivatives(problem, logs, criterion)
        fit = system.fit(problem.strengths(logs))
    bound = _held_by_bounds(problem, logs, fit, criterion)
    return problem.strengths(logs), fit, np.flatnonzero(problem.free)[bound]


def _ranges(system: MeshSystem) -> Array:
    """The least, first and greatest value of each strength; past the ends the fit stands still."""
    sums, n_nodes = system.sums, system.n_nodes
    by_node = sums.column_weights()[:n_nodes]
    by_node = by_node[by_node > 0]
    usual = float(np.median(by_node)) * len(by_node)
    weight = usual if sums.weight > _MOST_UNEVEN * usual else sums.weight
    a_row, a_node = weight / sums.n_obs, weight / len(by_node)
    smoothing = 1e-7 * a_row, a_node, 1e4 * sums.weight * n_nodes
    tension_squared = 1e-4 / n_nodes, 0.05, 1e4
    if system.penalty.n_basins > 1:  # Beyond this, rounding would swamp the ties between basins.
        smoothing = *smoothing[:2], 1e6 * a_node
    ridge = 1e-9 * a_row, a_row, 1e6 * sums.weight
    return np.array([smoothing, tension_squared, *[ridge] * len(sums.levels)])


def _held_by_bounds(
    problem: _StrengthSearch, logs: Array, fit: Candidate, criterion: Criterion
) -> Array:
    inward = (logs < problem.low + 0.02) * 1.0 - (logs > problem.high - 0.02)
    rises = inward * fit.gradient[problem.free]
    if isinstance(criterion, GCV):
        for place in np.flatnonzero(inward):
            inner = problem.attempt(logs + inward * (np.arange(len(logs)) == place)) or fit
            rises[place] = float(criterion.objective(inner)) - float(criterion.objective(fit))
    return rises > LEVEL_SLOPE


def _newton(problem: _StrengthSearch, logs: Array, fit: Candidate) -> tuple[Array, Candidate]:
    """Minimise REML by a trust region on its exact gradient and average information."""
    free, objective = problem.free, REML().objective
    among_free = np.ix_(free, free)
    radius, curvature = _LONGEST_STEP, fit.information[among_free]
    for _ in range(_MAX_FITS):
        gradient = fit.gradient[free]
        step = bounded_step(gradient, curvature, radius, problem.low - logs, problem.high - logs)
        promised = -(gradient @ step + step @ curvature @ step / 2)
        if promised < _TOLERANCE:
            break
        trial = problem.attempt(logs + step)
        gained = -math.inf if trial is None else float(objective(fit) - objective(trial))
        rounding = problem.system.uncertainty(fit)
        if gained + rounding < promised / 4:
            radius = float(np.linalg.norm(step)) / 2.5
        else:
            radius = min(2 * radius, _LONGEST_STEP)
        if trial is not None and gained + rounding > 0:
            change = trial.gradient[free] - gradient
            curvature = _corrected(trial.information[among_free], step, change)
            logs, fit = logs + step, trial
            if promised < rounding:
                break
    return logs, fit


def _corrected(information: Array, step: Array, change: Array) -> Array:
    """Make the curvature agree with the last short step, by the update of BFGS.

    The information is the curvature only if the model is true; alone it converges linearly.
    """
    expected = information @ step
    if np.linalg.norm(step) > 0.5 or min(change @ step, expected @ step) <= 0:
        return information
    added = np.outer(change, change) / (change @ step)
    return information + added - np.outer(expected, expected) / (expected @ step)


def bounded_step(
    gradient: Array, curvature: Array, radius: float, least: Array, most: Array
) -> Array:
    """The minimum of the quadratic model over the allowed steps of at most `radius` each."""
    values, vectors = np.linalg.eigh(curvature)
    roots = np.sqrt(np.maximum(values, 1e-10 * max(values[-1], 1.0)))
    bounds = np.maximum(least, -radius), np.minimum(most, radius)
    matrix, target = (vectors * roots).T, -(gradient @ vectors) / roots
    return optimize.lsq_linear(matrix, target, bounds, method="bvls", tol=1e-14).x


def _without_derivatives(problem: _StrengthSearch, start: Array, criterion: GCV) -> Array:
    """Minimise GCV, whose gradient would need entries of H⁻¹ beyond the factor's pattern."""

    def objective(logs: Array) -> float:
        fit = problem.attempt(logs)
        return math.inf if fit is None else float(criterion.objective(fit))

    options = {"initial_tr_radius": 1.0, "final_tr_radius": 0.01, "maxfev": _MAX_FITS * len(start)}
    bounds = optimize.Bounds(problem.low, problem.high)
    start = np.clip(start, problem.low, problem.high)
    return optimize.minimize(objective, start, method="COBYQA", bounds=bounds, options=options).x


def solve(
    formula: Formula, penalty: Penalty, spacing: float, sums: MeshSums, tuning: Tuning
) -> Solution:
    """Choose what `tuning` leaves open, and solve."""
    given = _given_strengths(tuning, sums, spacing)
    _check_determined(formula, sums)
    system = MeshSystem(penalty, sums)
    try:
        strengths, fit, bound = choose(system, given, tuning.criterion)
    except np.linalg.LinAlgError:
        raise singular_equations() from None
    sigma2 = _error_variance(fit) if sums.squares else 0.0
    names = [term.variables[0] for term in formula.terms if term.random]
    effects = zip(names, sums.levels, system.random, strengths[2:], strict=True)
    return Solution(
        n_obs=sums.n_obs,
        smoothing=tuning.smoothing or float(strengths[0] * spacing**2 / sums.n_obs),
        theta={"tension": math.sqrt(strengths[1]) / spacing} | (tuning.theta or {}),
        effective_dof=fit.effective_dof,
        sigma2=sigma2,
        score=tuning.criterion.score(fit),
        posterior=MeshPosterior.of(system, sums, strengths, fit),
        random={
            name: RandomEffect(levels, fit.coefficients[place].copy(), math.sqrt(sigma2 / ridge))
            for name, levels, place, ridge in effects
        },
        random_dof=fit.random_dof,
        bounded=tuple(["smoothing", "tension", *names][place] for place in bound),
    )


def singular_equations() -> InputError:
    """The error for a factorisation that fails."""
    return InputError(
        "The mesh's equations are singular to rounding: the smoothing or the tension is too "
        "extreme, or the weights differ too much. Leave smoothing and theta to REML, and "
        "bound the weights."
    )


def check_theta(theta: dict[str, float] | None) -> None:
    """Refuse anything but a tension."""
    for name, value in (theta or {}).items():
        if name != "tension" or not (isinstance(value, Real) and 0 <= value < math.inf):
            raise InputError(
                f"A mesh cannot take theta={theta!r}. Give theta={{'tension': κ}} with κ ≥ 0, per "
                "km on the sphere and per unit of the coordinates on a plane."
            )


def _given_strengths(tuning: Tuning, sums: MeshSums, spacing: float) -> Array:
    """The strengths of the `MeshSystem`, with NaN for those to be chosen."""
    check_theta(tuning.theta)
    given = np.full(2 + len(sums.levels), np.nan)
    if tuning.smoothing is not None:
        given[0] = tuning.smoothing * sums.n_obs / spacing**2
    if tuning.theta:
        given[1] = np.square(tuning.theta["tension"] * spacing)
    return given


def check_enough_rows(formula: Formula, n_obs: int, n_fixed: int) -> None:
    """Refuse too few rows for so many unpenalised functions, the constant included."""
    if n_obs < n_fixed + 2:
        raise UnderdeterminedError(
            f"{formula} needs at least {n_fixed + 2} usable rows, and has {n_obs}. "
            "Add data, or loosen the filter."
        )


def _check_determined(formula: Formula, sums: MeshSums) -> None:
    check_enough_rows(formula, sums.n_obs, sums.n_fixed)
    if len(sums.nodes) <= 3:
        raise UnderdeterminedError(
            f"All {sums.n_obs:,} usable rows lie in one triangle of the mesh of {formula}. "
            "Use a finer spacing, or add data at other positions."
        )
    fixed = slice(len(sums.nodes), len(sums.nodes) + sums.n_fixed)
    check_distinct(formula, sums.gram[fixed, fixed].toarray() / sums.weight)


def check_distinct(formula: Formula, products: Array) -> None:
    """Refuse collinear unpenalised functions, given the upper triangle of their mean products."""
    if len(products) and np.linalg.eigvalsh(products, UPLO="U")[0] < _COLLINEAR:
        raise UnderdeterminedError(
            f"The rows do not tell the linear and factor terms of {formula} apart: a level has no "
            "rows, or a predictor is constant or follows from the others. Leave such a term out."
        )


def _error_variance(fit: Candidate) -> float:
    spare = fit.n_obs - fit.effective_dof
    if spare > 1e-3 * fit.n_obs:
        return float(fit.rss / spare)
    # Near interpolation both are lost to rounding. This ratio equals theirs at REML's optimum.
    return float(fit.deviance / (fit.n_obs - fit.n_free))
