"""New models from old: another λ from the same sums, or the same knots with other rows."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import Any

from dsspline.bases.protocol import Surveyed
from dsspline.bases.register import basis_of
from dsspline.bases.revisable import Extensible
from dsspline.core.criteria import Tuning
from dsspline.core.groups import Solved
from dsspline.core.smoother import UnderdeterminedError
from dsspline.core.survey import Survey, Surveying
from dsspline.core.terms.cubic import Cubic
from dsspline.engine.passes import Engine
from dsspline.engine.reading import Reading, audit
from dsspline.errors import InputError, warn
from dsspline.io.sources import open_update
from dsspline.pipeline.advice import (
    warn_of_empty_groups,
    warn_of_odd_levels,
    warn_of_searches,
)
from dsspline.pipeline.compatibility import check_compatible
from dsspline.pipeline.coverage import group_labels, measure_coverage
from dsspline.pipeline.oddities import check_extremes, extreme_response, extreme_weights
from dsspline.pipeline.revising import labels_of, make_room
from dsspline.pipeline.reweighting import resist_outliers
from dsspline.pipeline.specification import background_for
from dsspline.storage.state import Robustness, State

_MOST_REJECTED = 0.2


def refit(state: State, smoothing: Any) -> State:
    """See `Model.refit`."""
    tuning = Tuning.parse(smoothing, state.tuning.criterion, state.tuning.theta)
    with Engine() as engine:
        smoother, solved, report = basis_of(state).refit(state, tuning, engine)
        state = replace(state, smoother=smoother, tuning=tuning, report=report)
        state = engine.kept(state.with_groups(solved, [group.label for group in state.groups]))
    warn_of_searches(state)
    return state


def update(
    state: State, data: Any, progress: bool | None, background: Any, on_change: str
) -> State:
    """See `Model.update`."""
    if on_change not in ("error", "refit"):
        raise InputError(f"on_change={on_change!r} is not known. Give 'error' or 'refit'.")
    if background is not None:
        state = with_later_background(state, background)
    ledger, specification = state.provenance.ledger, state.specification
    source = given = open_update(
        data, specification.request.y, ledger if on_change == "error" else ()
    )
    if given is not None and on_change == "refit":
        source = given.revised(ledger)
    if given is None or source is None:
        return state
    source = check_compatible(state, source)
    with Engine(progress) as engine:
        surveying = Surveying(specification.formula, state.provenance.seed)
        survey, reading = audit(
            engine, source, specification.request, surveying, "surveying", specification.background
        )
        _check_sensors_left(state, reading)
        room = make_room(state, given, survey, reading)
        if room.survey is not None:
            state = _add_rows(state, room.state, room.survey, room.reading)
        else:
            state = _without_new_rows(state, room.state, engine)
        state = engine.kept(state)
    provenance = replace(
        state.provenance,
        sources=_sources(state, source.description),
        n_obs=state.provenance.n_obs + reading.n_obs,
        dropped=dict(Counter(state.provenance.dropped) + Counter(reading.review.dropped)),
        ledger=reading.review.ledger,
    )
    return replace(state, provenance=provenance)


def _sources(state: State, description: str) -> tuple[str, ...]:
    """A blend describes its sensors together, and an update may have only some of them."""
    known = {part for own in state.provenance.sources for part in own.split("; ")}
    is_known = known.issuperset(description.split("; "))
    return state.provenance.sources if is_known else (*state.provenance.sources, description)


def with_later_background(state: State, given: Any) -> State:
    """The model with the later dates of a background."""
    specification = state.specification
    if (earlier := specification.background) is None:
        raise InputError(
            "This model was fitted without a background, so an update cannot have one. Leave it "
            "out, or fit all the data again."
        )
    last_day = 0.0
    if (times := earlier.times) is not None:
        last_day = state.coverage.bounds[times.name][1] if times.name else max(state.solved.sums)
    extended = earlier.extended(background_for(specification, given), last_day)
    return replace(state, specification=replace(specification, background=extended))


def _check_sensors_left(state: State, reading: Reading) -> None:
    """A bias is part of the solve, and needs rows, unless it was pooled over groups."""
    if state.specification.group is not None:
        return
    left = {record.sensor for record in reading.review.ledger if record.n_used}
    if lost := [own.name for own in state.specification.sensors if own.name not in left]:
        raise InputError(
            f"Without its withdrawn or emptied files, the sensor {lost[0]!r} has no rows left. "
            "Keep its old rows with Granules(gone='keep'), or fit again without that sensor."
        )


def _without_new_rows(before: State, state: State, engine: Engine) -> State:
    if state.groups is before.groups:
        return state
    state = _solved_again(before, state, frozenset(), engine)
    if not state.solved.solutions:
        raise InputError(
            "Without the withdrawn or emptied files, too few rows are left for a fit. Check the "
            "data, or keep the old rows with Granules(gone='keep')."
        )
    warn_of_empty_groups(state)
    return state


def _solved_again(before: State, state: State, later: frozenset[Any], engine: Engine) -> State:
    """Solve the groups that have lost their solutions, but for those that are solved `later`."""
    was_solved, sums, solutions = before.solved.solutions, state.solved.sums, state.solved.solutions
    waiting = {label for label in sums if label in was_solved} - solutions.keys() - later
    if not waiting:
        return state
    some = replace(state, groups=tuple(g for g in state.groups if g.label in waiting))
    try:
        smoother, solved, _ = basis_of(state).refit(some, state.tuning, engine)
    except UnderdeterminedError:
        return state
    # A smoother in tiles lists those of the groups that it has just solved.
    state = state if solutions else replace(state, smoother=smoother)
    solved = Solved(sums | solved.sums, solutions | solved.solutions)
    return state.with_groups(solved, [group.label for group in state.groups])


def _add_rows(before: State, state: State, survey: Survey, reading: Reading) -> State:
    """`state` is what is left of the model `before`, and has no groups if that is nothing."""
    check_extremes(state.specification, survey)
    _check_domains(state, survey)
    basis, robustness = basis_of(state), state.robustness
    surveyed = Surveyed(reading, survey, state.specification, state.tuning)
    if isinstance(basis, Extensible):
        state = basis.extended(surveyed, state)
    # A robust update takes its scale from the earlier rows' own fit.
    later = labels_of(survey if robustness is None else None)
    state = _solved_again(before, state, later, reading.engine)
    earlier = state.solved if state.groups else None
    surveyed = replace(surveyed, earlier=state if state.groups else None)
    kept = replace(state.provenance, n_obs=state.provenance.n_obs if state.groups else 0)
    plan = basis.plan_update(surveyed, replace(before, smoother=state.smoother, provenance=kept))
    fitted = basis.solve(surveyed, basis.accumulate(surveyed, plan))
    (smoother, solved, report), coverage = fitted, measure_coverage(surveyed, {})
    if robustness is not None:
        solved, added = resist_outliers(basis, surveyed, fitted, coverage.probe)
        _warn_of_rejection(added.n_outliers, survey.n_obs)
        robustness = Robustness(added.passes, robustness.n_outliers + added.n_outliers)
    state = replace(
        state, smoother=smoother, coverage=coverage, robustness=robustness, report=report
    )
    state = state.with_groups(solved, group_labels(surveyed))
    warn_of_empty_groups(state)
    warn_of_searches(state)
    warn_of_odd_levels(state)
    for sentence in extreme_weights(state, survey, earlier):
        warn(sentence)
    if robustness is None and (extreme := extreme_response(state.specification.fitted, survey)):
        warn(f"{extreme}. Such values drag the fit. If they are faults, update without them.")
    return state


def _warn_of_rejection(n_outliers: int, n_new: int) -> None:
    if n_outliers > _MOST_REJECTED * n_new:
        warn(
            f"{n_outliers:,} of the {n_new:,} new rows are outliers and got no weight. Check them. "
            "If they are right and the earlier rows wrong, fit all the data again."
        )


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
