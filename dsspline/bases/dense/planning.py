"""Preparing a smoother for the long pass: how its kernels are summed, and where its rows lie."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dsspline.bases.dense.expansion import Expansion, whiten
from dsspline.bases.dense.reach import completed, remoteness, without_strays
from dsspline.bases.dense.remainder import Remainder, Sites
from dsspline.bases.dense.smoother import DenseSmoother
from dsspline.core.criteria import Tuning
from dsspline.core.rows import Columns, Rows, heavy_weight, join, length, take
from dsspline.core.survey import Survey, Surveying
from dsspline.core.terms.base import Formula
from dsspline.errors import InputError

# The remote sites are sought among the far ones, since a distance costs much less than P².
_TYPICAL, _FAR, _REMOTE = 500, 2_000, 200

# Squaring raw kernel columns costs about 1e-16 × condition² of relative accuracy.
MAX_RAW_CONDITION = 3e6

# Side by side, p pieces cost p² times as much. Past either limit, θ is chosen on the survey's
# sample instead, and the long pass sums one kernel.
MAX_STACKED_COLUMNS = 3_200
MAX_STACKED_FLOPS = 2e12


def with_sites(smoother: DenseSmoother, positions: Columns, weight: float) -> DenseSmoother:
    """The smoother with sites from these positions, which are in random order."""
    positions = {name: positions[name] for name in smoother.formula.fixed.variables}
    if smoother.sites is None:
        positions = without_strays(smoother.reaches, positions)
    distances = remoteness(smoother.reaches, positions)
    if smoother.sites is not None:
        # The knots were not picked for an update's rows, and do not serve those further out.
        served = distances <= max(1.0, remoteness(smoother.reaches, smoother.sites.all).max())
        positions, distances = take(positions, served), distances[served]
    far = take(positions, np.argsort(-distances, kind="stable")[:_FAR])
    theta = smoother.theta or _even_theta(smoother.expansion)
    whitener = smoother.whiteners[0] if smoother.theta else None
    variances = Remainder(smoother.expansion, theta, Sites(far, far, weight), whitener).variance(
        far
    )
    remote = take(far, np.argsort(-variances, kind="stable")[:_REMOTE])
    return replace(smoother, sites=Sites(take(positions, slice(_TYPICAL)), remote, weight))


def with_surveyed_sites(
    smoother: DenseSmoother, survey: Survey, seed: int = 0, n_earlier: int = 0
) -> DenseSmoother:
    """The smoother with sites for the surveyed rows, and for any earlier ones that it has."""
    positions, weight = _positions(smoother, survey), heavy_weight(survey.sample.rows.weights)
    if smoother.sites is not None:
        # In order of the survey's hashes, the first are those that one survey of all would give.
        both = join([smoother.sites.all, positions])
        surveying = Surveying(smoother.formula, seed, length(both))
        positions = _positions(smoother, surveying.summarise(Rows(both, np.zeros(length(both)))))
        are_few = survey.n_obs <= max(1, n_earlier / 100)
        weight = max(0.0 if are_few else weight, smoother.sites.heavy_weight)
    return with_sites(smoother, positions, weight)


def _positions(smoother: DenseSmoother, survey: Survey) -> Columns:
    """The distinct positions. Predictors that knots lack come from the nearest sampled row."""
    formula, rows = smoother.formula.fixed, survey.sample.rows.x
    placed = {name: survey.positions.rows.x[name] for name in smoother.knots}
    return completed(formula, smoother.knots, placed, {k: rows[k] for k in formula.variables})


def _even_theta(expansion: Expansion) -> dict[str, float]:
    """The θs that give every piece the same variance at the knots."""
    names = [piece.name for piece in expansion.pieces]
    return {
        name: 1 / (expansion.diagonal({name: 1.0}, expansion.knots).sum() or 1.0) for name in names
    }


def plan_dense(formula: Formula, knots: Columns, survey: Survey, tuning: Tuning) -> DenseSmoother:
    """The smoother for a resolved formula on these knots."""
    return with_surveyed_sites(_plan_sums(formula, knots, survey, tuning), survey)


def _plan_sums(formula: Formula, knots: Columns, survey: Survey, tuning: Tuning) -> DenseSmoother:
    expansion = Expansion(formula, knots)
    names = [piece.name for piece in expansion.pieces]
    if tuning.theta is not None:
        return _combined(formula, expansion, _check_theta(tuning.theta, names))
    if len(names) == 1:
        return _combined(formula, expansion, {names[0]: 1.0})
    columns = len(names) * expansion.n_knots
    affordable = survey.n_obs * columns**2 <= MAX_STACKED_FLOPS
    if affordable and columns * math.sqrt(survey.n_groups) <= MAX_STACKED_COLUMNS:
        return _stacked(formula, expansion)
    return _combined(formula, expansion, _theta_from_sample(formula, expansion, survey, tuning))


def _check_theta(theta: Mapping[str, float], names: list[str]) -> dict[str, float]:
    values = list(theta.values())
    if set(theta) != set(names) or not all(0 <= v < math.inf for v in values) or not any(values):
        raise InputError(
            f"theta must give a positive number for each of the pieces {names}; it is {theta}."
        )
    return {name: theta[name] for name in names}


def _combined(formula: Formula, expansion: Expansion, theta: dict[str, float]) -> DenseSmoother:
    whitener, condition = whiten(expansion.combined(theta, expansion.knots))
    whitened = condition > MAX_RAW_CONDITION
    return DenseSmoother(formula, dict(expansion.knots), theta, (whitener,), whitened)


def _stacked(formula: Formula, expansion: Expansion) -> DenseSmoother:
    kernels = expansion.kernels(expansion.knots, np.ones(expansion.n_knots))
    penalty, whiteners = np.empty((expansion.n_knots, expansion.n_knots)), []
    for piece in expansion.pieces:
        kernels.fill(piece, penalty)
        whiteners.append(whiten(penalty)[0])
    return DenseSmoother(formula, dict(expansion.knots), None, tuple(whiteners), True)


def _theta_from_sample(
    formula: Formula, expansion: Expansion, survey: Survey, tuning: Tuning
) -> dict[str, float]:
    # The default designs are nested, so the first knots are a design too.
    n_knots = max(MAX_STACKED_COLUMNS // len(expansion.pieces), 10)
    smoother = _stacked(formula, Expansion(formula, take(expansion.knots, slice(n_knots))))
    sums = smoother.accumulate(survey.sample.rows)
    return smoother.solve(sums, replace(tuning, smoothing=None)).theta
