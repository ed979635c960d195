"""Deciding how a formula's kernels are summed: side by side or combined, whitened or raw."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dsspline.core.criteria import Tuning
from dsspline.core.dense.basis import Basis, whiten
from dsspline.core.dense.siting import with_surveyed_sites
from dsspline.core.dense.smoother import DenseSmoother
from dsspline.core.rows import Columns, take
from dsspline.core.survey import Survey
from dsspline.core.terms.base import Formula
from dsspline.errors import InputError

# Squaring raw kernel columns costs about 1e-16 × condition² of relative accuracy.
MAX_RAW_CONDITION = 3e6

# Side by side, p pieces cost p² times as much. Past either limit, θ is chosen on the survey's
# sample instead, and the long pass sums one kernel.
MAX_STACKED_COLUMNS = 3_200
MAX_STACKED_FLOPS = 2e12


def plan_dense(formula: Formula, knots: Columns, survey: Survey, tuning: Tuning) -> DenseSmoother:
    """The smoother for a resolved formula on these knots."""
    return with_surveyed_sites(_plan_sums(formula, knots, survey, tuning), survey)


def _plan_sums(formula: Formula, knots: Columns, survey: Survey, tuning: Tuning) -> DenseSmoother:
    basis = Basis(formula, knots)
    names = [piece.name for piece in basis.pieces]
    if tuning.theta is not None:
        return _combined(formula, basis, _check_theta(tuning.theta, names))
    if len(names) == 1:
        return _combined(formula, basis, {names[0]: 1.0})
    columns = len(names) * basis.n_knots
    affordable = survey.n_obs * columns**2 <= MAX_STACKED_FLOPS
    if affordable and columns * math.sqrt(survey.n_groups) <= MAX_STACKED_COLUMNS:
        return _stacked(formula, basis)
    return _combined(formula, basis, _theta_from_sample(formula, basis, survey, tuning))


def _check_theta(theta: Mapping[str, float], names: list[str]) -> dict[str, float]:
    values = list(theta.values())
    if set(theta) != set(names) or not all(0 <= v < math.inf for v in values) or not any(values):
        raise InputError(
            f"theta must give a positive number for each of the pieces {names}; it is {theta}."
        )
    return {name: theta[name] for name in names}


def _combined(formula: Formula, basis: Basis, theta: dict[str, float]) -> DenseSmoother:
    whitener, condition = whiten(basis.combined(theta, basis.knots))
    whitened = condition > MAX_RAW_CONDITION
    return DenseSmoother(formula, dict(basis.knots), theta, (whitener,), whitened)


def _stacked(formula: Formula, basis: Basis) -> DenseSmoother:
    kernels = basis.kernels(basis.knots, np.ones(basis.n_knots))
    penalty, whiteners = np.empty((basis.n_knots, basis.n_knots)), []
    for piece in basis.pieces:
        kernels.fill(piece, penalty)
        whiteners.append(whiten(penalty)[0])
    return DenseSmoother(formula, dict(basis.knots), None, tuple(whiteners), True)


def _theta_from_sample(
    formula: Formula, basis: Basis, survey: Survey, tuning: Tuning
) -> dict[str, float]:
    # The default designs are nested, so the first knots are a design too.
    n_knots = max(MAX_STACKED_COLUMNS // len(basis.pieces), 10)
    smoother = _stacked(formula, Basis(formula, take(basis.knots, slice(n_knots))))
    sums = smoother.accumulate(survey.sample.rows)
    return smoother.solve(sums, replace(tuning, smoothing=None)).theta
