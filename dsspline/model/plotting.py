"""A model as a picture: which slices of it to show, and their values."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from dsspline.bases.register import basis_of
from dsspline.core.rows import Array, Columns, from_days, length, take, to_days
from dsspline.core.smoother import Solution
from dsspline.core.terms.base import Formula, Term, effect_label
from dsspline.core.terms.cubic import Periodic
from dsspline.core.terms.parametric import Factor
from dsspline.errors import DssplineError, InputError
from dsspline.io.points import Derived, decode, encode, with_derived
from dsspline.io.request import Variable
from dsspline.model.axes import (
    Axis,
    as_points,
    default_range,
    derived,
    fixed_axes,
    parse_region,
    roles,
    with_inputs,
)
from dsspline.model.prediction import missing_warner
from dsspline.model.timeline import Timeline
from dsspline.plot.panels import Panel, Scale
from dsspline.storage.state import Group, State
from dsspline.wording import shortlist

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_PANELS = 16
_CANDIDATE_SLICES, _POINTS_A_SLICE = 30, 60

_POINTS_A_CURVE = 600
_MOST_CURVES, _MOST_STAIRS = 8, 4_000
_ASPECTS = (0.25, 2.5)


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


def plot(
    state: State, region: Any, at: Mapping[str, Any] | None, group: Any, mask: Any, data: Any
) -> Figure:
    """See `Model.plot`."""
    if find_spec("matplotlib") is None:
        raise DssplineError("Pictures need matplotlib. Install it: pip install 'dsspline[plot]'")
    from dsspline.plot.figure import draw

    chosen = _choose_group(state, group)
    assert chosen.solution is not None
    if at is None and len(state.specification.formula.fixed.effects) > 1:
        views = effect_views(state, chosen.solution)
    else:
        views = surface_views(state, at)
    drawn = dict.fromkeys(name for view in views for name in view.names)
    order = dict.fromkeys([*roles(state), *state.specification.predictors])
    names = [name for name in order if name in drawn and name in state.coverage.bounds]
    sampler = _Sampler(state, chosen.solution, chosen.label, parse_region(state, region, names))
    return draw(_title(state, chosen, views), [sampler.panel(view) for view in views])


def _choose_group(state: State, label: Any) -> Group:
    variable = state.specification.group
    fitted = [group for group in state.groups if group.solution is not None]
    if label is None:
        return fitted[0]
    if variable is None:
        raise InputError("group= picks one fit of by=, and this model has none. Leave it out.")
    wanted = encode(variable, label).tolist()
    for group in fitted:
        if group.label == wanted:
            return group
    known = shortlist((state.specification.label_text(group.label) for group in fitted), limit=8)
    raise InputError(f"No group {label!r} has a fit. Choose from {known}.")


def _title(state: State, group: Group, views: list[View]) -> str:
    specification = state.specification
    formula, name = specification.formula, specification.response.short_name
    if views[0].effect is None:
        text = str(formula)
        for term in formula.terms:
            text = text.replace(str(term), term.label)
        title = f"{name} ~ {text}"
    else:
        total = len(formula.fixed.effects)
        which = "Effects" if len(views) == total else f"The {len(views)} largest of {total} effects"
        scale = specification.request.transform
        name = name if scale is None else f"{scale}({name})"
        title = f"{which} on {name}, with 95% bands or standard errors"
    if specification.group is None:
        return title
    return (
        f"{title}\n{specification.group.short_name} = {state.specification.label_text(group.label)}"
    )


@dataclass(frozen=True)
class _Sampler:
    """Evaluates views over the `ranges` that the user gave, else over the data."""

    state: State
    solution: Solution
    label: Any
    ranges: dict[str, tuple[float, float]]

    def panel(self, view: View) -> Panel:
        aspect = self._aspect(view)
        along = dict(zip(view.names, self._steps(view, aspect), strict=True))
        grids = np.meshgrid(*along.values())
        points = {name: grid.ravel() for name, grid in zip(along, grids, strict=True)}
        points |= {name: value.repeat(grids[0].size) for name, value in view.held.items()}
        points = with_derived(points, view.derived)
        found = evaluate(self.state, self.solution, view.effect, points, True)
        if view.effect is None and (background := self.state.specification.background) is not None:
            found = background.added_to(found, points, self.label)
        if Timeline.of(self.state):
            basis_of(self.state).extrapolation(self.state).warn_of_points(points)
        if np.isnan(found[0]).all():
            missing_warner(self.state)()
        values, errors = (array.reshape(-1, grids[0].shape[-1]) for array in found)
        x, *y = (self._scale(view, name, steps) for name, steps in along.items())
        specification, band = self.state.specification, None
        response = specification.response if view.effect is None else specification.fitted
        if view.effect is None and (transform := specification.transform) is not None:
            band, errors = transform.band(values, errors), transform.spread(values, errors)
            values = transform.inverse(values)
        return Panel(
            title=self._caption(view),
            quantity=response.short_name,
            units=response.attrs.get("units", ""),
            x=x,
            y=y[0] if y else None,
            values=values,
            errors=errors,
            centred=view.effect is not None,
            aspect=aspect,
            band=band,
        )

    def _steps(self, view: View, aspect: float | None) -> list[Array]:
        timeline = Timeline.of(self.state)
        if timeline and view.names == (timeline.variable.name,):
            return [timeline.stairs(self._range(view, *view.names), _MOST_STAIRS)]
        counts = [_POINTS_A_CURVE, _MOST_CURVES]
        if view.names[1:] and view.names[1] in self.state.coverage.bounds:
            total, shape = basis_of(self.state).picture_points, aspect or 1.0
            counts = [round(math.sqrt(total / shape)), round(math.sqrt(total * shape))]
        return [
            np.linspace(*self._range(view, name), count)
            if name in self.state.coverage.bounds
            else self._levels(view, name)[: count if place else None]
            for place, (name, count) in enumerate(zip(view.names, counts, strict=False))
        ]

    def _levels(self, view: View, name: str) -> Array:
        term = next(t for t in view.terms if isinstance(t, Factor) and t.x == name)
        return np.array(term.levels, dtype=self.state.coverage.probe[name].dtype)

    def _period(self, view: View, name: str) -> float | None:
        """The period, if the view repeats along a predictor whose data pass one period."""
        term, *others = (term for term in view.terms if name in term.variables)
        if others or not isinstance(term, Periodic) or name in self.ranges:
            return None
        low, high = self.state.coverage.bounds[name]
        return term.length if high - low > term.length else None

    def _range(self, view: View, name: str) -> tuple[float, float]:
        low, high = self.ranges.get(name) or default_range(self.state, name)[0]
        if period := self._period(view, name):
            if self.state.specification.predictors[name].kind == "time":
                unit = "Y" if period > 360 else "D"
                low = float(to_days(from_days(np.array(low)).astype(f"datetime64[{unit}]")))
            else:
                low = math.floor(low / period) * period
            return low, low + period
        return (low, high) if low < high else (low - 0.5, high + 0.5)

    def _aspect(self, view: View) -> float | None:
        """The shape that gives a distance one length in both directions, within reason."""
        term = next((term for term in view.terms if term.variables[:2] == view.names), None)
        if term is None or len(view.names) < 2:
            return None
        (west, east), (south, north) = (self._range(view, name) for name in view.names)
        shrinkage = math.cos(math.radians((south + north) / 2)) if term.spherical else 1.0
        return float(np.clip((north - south) / ((east - west) * shrinkage), *_ASPECTS))

    def _scale(self, view: View, name: str, steps: Array) -> Scale:
        variable = self.state.specification.predictors[name]
        label = variable.short_name
        if name not in self.state.coverage.bounds:
            total = len(self._levels(view, name))
            label += f" ({len(steps)} of {total:,})" * (len(steps) < total)
            return Scale(label, "levels", np.array([_text(variable, step) for step in steps]))
        kind, period = roles(self.state).get(name, "number"), self._period(view, name)
        if variable.kind == "time":
            kind = "cycle" if period else "time"
        elif variable.attrs.get("units", "1") not in ("", "1"):
            label += f" ({variable.attrs['units']})"
        knots = self._knots(view, name)
        if knots is not None:
            if turn := 360.0 if kind == "longitude" else period:
                knots = steps[0] + (knots - steps[0]) % turn
            knots = decode(variable, knots)
        return Scale(label, kind, decode(variable, steps), knots)

    def _knots(self, view: View, name: str) -> Array | None:
        """Knots are drawn where they lie: not on a slice or an effect, which would project them."""
        knots = basis_of(self.state).knots_among_rows(self.state.smoother)
        return knots[name] if not view.effect and set(knots) == set(view.names) else None

    def _caption(self, view: View) -> str:
        predictors = with_inputs(self.state)
        held = ", ".join(
            f"{predictors[name].short_name} = {_text(predictors[name], value[0])}"
            for name, value in view.held.items()
        )
        return "\n".join(filter(None, [view.effect, held and f"at {held}"]))


def _text(variable: Variable, value: Any) -> str:
    if variable.kind == "time":
        moment = from_days(np.array(value + 0.5 / 86_400_000)).astype("datetime64[ms]")
        return str(np.datetime_as_string(moment, unit="auto"))
    return f"{value:.12g}" if variable.kind == "number" else str(value)
