"""New models from old: another λ from the same sums, or the same knots with more rows."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from dsspline.core.criteria import Tuning
from dsspline.core.dense.siting import with_sites, with_surveyed_sites
from dsspline.core.dense.smoother import DenseSmoother
from dsspline.core.groups import Solved, Solving
from dsspline.core.selection.search import Found
from dsspline.core.survey import Survey, Surveying
from dsspline.core.terms.cubic import Cubic
from dsspline.engine.passes import Engine
from dsspline.errors import warn
from dsspline.io.sources import open_update
from dsspline.pipeline.advice import warn_of_empty_groups, warn_of_odd_levels, warn_of_searches
from dsspline.pipeline.compatibility import check_compatible
from dsspline.pipeline.condensing import Condensed, combined, warn_of_rough_cells
from dsspline.pipeline.coverage import measure_coverage
from dsspline.pipeline.extrapolation import Extrapolation
from dsspline.pipeline.labels import group_labels
from dsspline.pipeline.memory import check_mesh_memory
from dsspline.pipeline.oddities import check_extremes, extreme_response, extreme_weights
from dsspline.pipeline.reading import Reading, audit
from dsspline.pipeline.state import Robustness, State
from dsspline.pipeline.summing import resist_outliers, sum_and_solve

_MOST_REJECTED = 0.2


def refit(state: State, smoothing: Any) -> State:
    """See `Model.refit`."""
    tuning = Tuning.parse(smoothing, state.tuning.criterion, state.tuning.theta)
    with Engine() as engine:
        check_mesh_memory(state.smoother, engine, len(state.groups))
        state = _sited(state, engine)
        solved = engine.call(Solving(state.smoother, tuning), state.solved.sums)
    state = replace(state, tuning=tuning).with_groups(solved, [g.label for g in state.groups])
    warn_of_searches(state)
    return state


def _sited(state: State, engine: Engine) -> State:
    """A model of release 0.1.0 has no sites, but its probe can stand for its rows."""
    smoother = state.smoother
    if not isinstance(smoother, DenseSmoother) or smoother.sites is not None:
        return state
    weight = max(sums.weight / sums.n_obs for sums in state.solved.sums.values())
    return replace(state, smoother=engine.call(with_sites, smoother, state.coverage.probe, weight))


def update(state: State, data: Any, progress: bool | None) -> State:
    """See `Model.update`."""
    source = open_update(data, state.provenance.ledger)
    if source is None:
        return state
    check_compatible(state, source)
    specification = state.specification
    with Engine(progress) as engine:
        surveying = Surveying(specification.formula, state.provenance.seed)
        survey, reading = audit(engine, source, specification.request, surveying, "surveying")
        if survey is not None:
            state = _add_rows(state, survey, reading)
    provenance = replace(
        state.provenance,
        sources=tuple(dict.fromkeys([*state.provenance.sources, source.description])),
        n_obs=state.provenance.n_obs + reading.n_obs,
        dropped=dict(Counter(state.provenance.dropped) + Counter(reading.review.dropped)),
        ledger=reading.review.ledger,
    )
    return replace(state, provenance=provenance)


def _add_rows(state: State, survey: Survey, reading: Reading) -> State:
    formula = state.specification.formula
    check_extremes(state.specification, survey)
    _check_domains(state, survey)
    state = _with_new_sites(state, survey, reading.engine)
    earlier = state.solved
    check_mesh_memory(state.smoother, reading.engine, len(state.groups))
    coverage = measure_coverage(formula, survey, {}, state.coverage)
    solving = Solving(state.smoother, state.tuning, state.solved)
    solved: Solved
    robustness, condensation = state.robustness, state.report
    if condensation is None:
        solved = sum_and_solve(reading, solving)
    else:
        n_earlier, knots = state.provenance.n_obs, Found(state.smoother.knots)
        solved = Condensed(reading, survey, formula, [knots], n_earlier).fit(solving)
        condensation = combined(condensation, solved.condensation, n_earlier, survey.n_obs)
        warn_of_rough_cells(condensation)
    if robustness is not None:
        solved, added = resist_outliers(reading, solving, solved, coverage.probe)
        _warn_of_rejection(added.n_outliers, survey.n_obs)
        robustness = Robustness(added.passes, robustness.n_outliers + added.n_outliers)
    labels = group_labels(reading, state.specification, survey, [g.label for g in state.groups])
    state = replace(state, coverage=coverage, robustness=robustness, report=condensation)
    state = state.with_groups(solved, labels)
    warn_of_empty_groups(state)
    warn_of_searches(state)
    warn_of_odd_levels(state)
    for sentence in extreme_weights(state, survey, earlier):
        warn(sentence)
    if robustness is None and (extreme := extreme_response(state.specification.response, survey)):
        warn(f"{extreme}. Such values drag the fit. If they are faults, update without them.")
    return state


def _warn_of_rejection(n_outliers: int, n_new: int) -> None:
    if n_outliers > _MOST_REJECTED * n_new:
        warn(
            f"{n_outliers:,} of the {n_new:,} new rows are outliers and got no weight. Check them. "
            "If they are right and the earlier rows wrong, fit all the data again."
        )


def _with_new_sites(state: State, survey: Survey, engine: Engine) -> State:
    if not isinstance(state.smoother, DenseSmoother):
        return state
    rows = survey.sample.rows
    share, far = Extrapolation.of(state).from_knots(rows.x, np.ones(len(rows)))
    if share > 0:
        warn(
            f"About {max(share, 0.01):.0%} of the new rows lie {far} from any knot. An update "
            "keeps the knots, so the surface cannot follow those rows, and they pull on it "
            "elsewhere. Fit all the data again to put knots there."
        )
    smoother, origin = _sited(state, engine).smoother, state.provenance
    smoother = engine.call(with_surveyed_sites, smoother, survey, origin.seed, origin.n_obs)
    return replace(state, smoother=smoother)


def _check_domains(state: State, survey: Survey) -> None:
    for term in state.specification.formula.fixed.terms:
        extent = survey.extents[term.label]
        term.resolve(extent)  # A factor refuses new levels.
        if isinstance(term, Cubic) and term.domain is not None:
            low, high = term.domain
            if extent.low[0] < low or extent.high[0] > high:
                warn(
                    f"New rows lie outside the domain of {term.label}, where it has no knots and "
                    "is a straight line. Fit again from the start to follow them."
                )
