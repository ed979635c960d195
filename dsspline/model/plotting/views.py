"""Which slices and effects of a model a picture shows."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from dsspline.core.rows import Array, Columns, length, take
from dsspline.core.smoother import Solution
from dsspline.core.terms.base import Formula, Term, effect_label
from dsspline.errors import InputError
from dsspline.io.points import Derived
from dsspline.model.axes import (
    Axis,
    as_points,
    derived,
    fixed_axes,
)
from dsspline.model.timeline import Timeline
from dsspline.storage.state import State

MAX_PANELS = 16
_CANDIDATE_SLICES, _POINTS_A_SLICE = 30, 60


@dataclass(frozen=True)
class View:
    """The whole surface or one effect, along one or two predictors.

    Attributes
    ----------
    effect : its label, or None for the whole surface.
    terms : those that it depends on.
    names : the predictors that vary; one that holds labels comes last.
    held : the one value of each other predictor that it depends on.
    derived : the predictors that follow from those.
    """

    effect: str | None
    terms: tuple[Term, ...]
    names: tuple[str, ...]
    held: dict[str, Array]
    derived: Derived = ()


def surface_views(state: State, at: Mapping[str, Any] | None) -> list[View]:
    """The surface at each combination of values in `at`, and at typical ones of what is left."""
    terms, axes = state.specification.formula.fixed.terms, fixed_axes(state, at)
    given = {axis.variable.name: axis.values.reshape(-1, 1) for axis in axes}
    following = derived(state, [axis.variable for axis in axes])
    names, others = _split(state, terms, given | {own.name: None for own, _ in following})
    if not names:
        raise InputError("at= fixes every predictor, so there is nothing to draw. Use predict.")
    count, most = math.prod(map(len, given.values())), MAX_PANELS // _panels(state, names)
    if not 0 < count <= most:
        raise InputError(f"at= asks for {count:,} slices. A figure holds 1 to {most}.")
    if not _are_valid(state, axes, [*names, *others]):
        raise InputError(f"at={at!r} has a missing or impossible value. Give valid ones.")
    typical = {name: _typical(state, name) for name in others}
    return [
        View(None, terms, names, dict(zip(given, values, strict=True)) | typical, following)
        for values in product(*given.values())
    ]


def effect_views(state: State, solution: Solution) -> list[View]:
    """The effects in the formula's order; when not all fit, those that vary most over the data."""
    effects, probe = state.specification.formula.fixed.effects, state.coverage.probe

    def spread(effect: tuple[Term, ...]) -> float:
        return float(evaluate(state, solution, effect_label(effect), probe, False)[0].var())

    room, views = MAX_PANELS, {}
    for effect in sorted(effects, key=spread, reverse=True):
        names, others = _split(state, effect, {})
        room -= _panels(state, names)
        if room < 0:
            break
        held = _strongest_slice(state, solution, effect_label(effect), others)
        views[effect] = View(effect_label(effect), effect, names, held)
    return [views[effect] for effect in effects if effect in views]


def evaluate(
    state: State, solution: Solution, effect: str | None, points: Columns, se: bool
) -> tuple[Array, Any]:
    """An effect, or the whole surface, at points that may lack the predictors it does not use."""
    filler = {k: values[:1].repeat(length(points)) for k, values in state.coverage.probe.items()}
    return state.smoother.evaluate(solution, {**filler, **points}, se, [effect] if effect else None)


def _split(
    state: State, terms: Sequence[Term], given: Mapping[str, Any]
) -> tuple[tuple[str, ...], list[str]]:
    """The free predictors: two to draw along, a map's before any other, and those to hold."""
    ranked = sorted(terms, key=lambda t: (not t.spherical, -min(t.dimension, 2), not t.penalised))
    free = [name for name in Formula((tuple(ranked),)).variables if name not in given]
    return tuple(free[:2]), free[2:]


def _are_valid(state: State, fixed: list[Axis], free: list[str]) -> bool:
    # A latitude is checked only together with a longitude, so a row of the data fills the gaps.
    predictors, probe = state.specification.predictors, state.coverage.probe
    filled = fixed + [Axis(predictors[name], probe[name][:1]) for name in free]
    return bool(as_points(state, filled).columns()[1].all())


def _panels(state: State, names: tuple[str, ...]) -> int:
    return max(sum(name in state.coverage.bounds for name in names), 1)


def _typical(state: State, name: str) -> Array:
    """The commonest label or the median amount."""
    values = state.coverage.probe[name]
    if name not in state.coverage.bounds:
        levels, counts = np.unique(values, return_counts=True)
        return levels[[np.argmax(counts)]]
    return _rounded(state, name, np.sort(values)[[len(values) // 2]])


def _strongest_slice(
    state: State, solution: Solution, effect: str, names: list[str]
) -> dict[str, Array]:
    """Where an interaction is largest. At a median it may vanish, as a line does at its middle."""
    if not names:
        return {}
    points = take(state.coverage.probe, slice(_POINTS_A_SLICE))
    candidates = [
        {name: _rounded(state, name, points[name][[row]]) for name in names}
        for row in range(min(_CANDIDATE_SLICES, length(points)))
    ]

    def size(held: dict[str, Array]) -> float:
        repeated = {name: value.repeat(length(points)) for name, value in held.items()}
        return float(np.nansum(evaluate(state, solution, effect, points | repeated, False)[0] ** 2))

    return max(candidates, key=size)


def _rounded(state: State, name: str, value: Array) -> Array:
    """A value near the given one that is short enough for a title to state exactly."""
    low, high = state.coverage.bounds.get(name, (0.0, 0.0))
    if (timeline := Timeline.of(state)) and name == timeline.variable.name:
        return timeline.period.start(value)
    if low == high:
        return value
    if state.specification.predictors[name].kind != "time":
        return value.round(2 - math.floor(math.log10(high - low) + 0.5))
    cycles = [getattr(t, "length", math.inf) for t in state.specification.formula.terms]
    steps_a_day = 1 if min(high - low, *cycles) > 60 else 1440 if high - low > 0.05 else 86_400_000
    return np.round(value * steps_a_day) / steps_a_day
