"""From a mesh's sums to its `Solution`, in the user's units."""

from __future__ import annotations

import math
from numbers import Real

import numpy as np

from dsspline.core.criteria import Tuning
from dsspline.core.mesh.penalty import Penalty
from dsspline.core.mesh.posterior import MeshPosterior
from dsspline.core.mesh.search import choose
from dsspline.core.mesh.sums import MeshSums
from dsspline.core.mesh.system import Candidate, System
from dsspline.core.rows import Array
from dsspline.core.smoother import RandomEffect, Solution, UnderdeterminedError
from dsspline.core.terms.base import Formula
from dsspline.errors import InputError

# The least eigenvalue of the unpenalised functions' mean products; they are all of size 1.
_COLLINEAR = 1e-11


def solve(
    formula: Formula, penalty: Penalty, spacing: float, sums: MeshSums, tuning: Tuning
) -> Solution:
    """Choose what `tuning` leaves open, and solve."""
    given = _given_strengths(tuning, sums, spacing)
    _check_determined(formula, sums)
    system = System(penalty, sums)
    try:
        strengths, fit, bound = choose(system, given, tuning.criterion)
    except np.linalg.LinAlgError:
        raise InputError(
            "The mesh's equations are singular to rounding: the smoothing or the tension is too "
            "extreme, or the weights differ too much. Leave smoothing and theta to REML, and "
            "bound the weights."
        ) from None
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


def check_theta(theta: dict[str, float] | None) -> None:
    """Refuse anything but a tension."""
    for name, value in (theta or {}).items():
        if name != "tension" or not (isinstance(value, Real) and 0 <= value < math.inf):
            raise InputError(
                f"A mesh cannot take theta={theta!r}. Give theta={{'tension': κ}} with κ ≥ 0, per "
                "km on the sphere and per unit of the coordinates on a plane."
            )


def _given_strengths(tuning: Tuning, sums: MeshSums, spacing: float) -> Array:
    """The strengths of the `System`, with NaN for those to be chosen."""
    check_theta(tuning.theta)
    given = np.full(2 + len(sums.levels), np.nan)
    if tuning.smoothing is not None:
        given[0] = tuning.smoothing * sums.n_obs / spacing**2
    if tuning.theta:
        given[1] = np.square(tuning.theta["tension"] * spacing)
    return given


def _check_determined(formula: Formula, sums: MeshSums) -> None:
    if sums.n_obs < sums.n_fixed + 2:
        raise UnderdeterminedError(
            f"{formula} needs at least {sums.n_fixed + 2} usable rows, and has {sums.n_obs}. "
            "Add data, or loosen the filter."
        )
    if len(sums.nodes) <= 3:
        raise UnderdeterminedError(
            f"All {sums.n_obs:,} usable rows lie in one triangle of the mesh of {formula}. "
            "Use a finer spacing, or add data at other positions."
        )
    fixed = slice(len(sums.nodes), len(sums.nodes) + sums.n_fixed)
    products = sums.gram[fixed, fixed].toarray() / sums.weight
    if np.linalg.eigvalsh(products, UPLO="U")[0] < _COLLINEAR:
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
