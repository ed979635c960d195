"""Picking the few positions that stand for all the rows of a dense fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dsspline.core.dense.basis import Basis
from dsspline.core.dense.reach import completed, remoteness, without_strays
from dsspline.core.dense.remainder import Remainder, Sites
from dsspline.core.dense.smoother import DenseSmoother
from dsspline.core.rows import Columns, Rows, heavy_weight, join, length, take
from dsspline.core.survey import Survey, Surveying

# The remote sites are sought among the far ones, since a distance costs much less than P².
_TYPICAL, _FAR, _REMOTE = 500, 2_000, 200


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
    theta = smoother.theta or _even_theta(smoother.basis)
    whitener = smoother.whiteners[0] if smoother.theta else None
    variances = Remainder(smoother.basis, theta, Sites(far, far, weight), whitener).variance(far)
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


def _even_theta(basis: Basis) -> dict[str, float]:
    """The θs that give every piece the same variance at the knots."""
    names = [piece.name for piece in basis.pieces]
    return {name: 1 / (basis.diagonal({name: 1.0}, basis.knots).sum() or 1.0) for name in names}
