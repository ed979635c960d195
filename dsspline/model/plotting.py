"""A model as a picture."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np

from dsspline.bases.register import basis_of
from dsspline.core.rows import Array, from_days, to_days
from dsspline.core.smoother import Solution
from dsspline.core.terms.cubic import Periodic
from dsspline.core.terms.parametric import Factor
from dsspline.errors import DssplineError, InputError
from dsspline.io.points import decode, encode
from dsspline.io.request import Variable
from dsspline.model.axes import default_range, parse_region, roles
from dsspline.model.views import View, effect_views, evaluate, surface_views
from dsspline.plot.panels import Panel, Scale
from dsspline.storage.state import Group, State

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS_A_CURVE = 600
_MOST_CURVES = 8
_ASPECTS = (0.25, 2.5)


def plot(state: State, region: Any, at: Mapping[str, Any] | None, group: Any) -> Figure:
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
    sampler = _Sampler(state, chosen.solution, parse_region(state, region, names))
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
    known = ", ".join(state.specification.label_text(group.label) for group in fitted[:8])
    raise InputError(
        f"No group {label!r} has a fit. Choose from {known}{', ...' * (len(fitted) > 8)}."
    )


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
    ranges: dict[str, tuple[float, float]]

    def panel(self, view: View) -> Panel:
        aspect = self._aspect(view)
        along = dict(zip(view.names, self._steps(view, aspect), strict=True))
        grids = np.meshgrid(*along.values())
        points = {name: grid.ravel() for name, grid in zip(along, grids, strict=True)}
        points |= {name: value.repeat(grids[0].size) for name, value in view.held.items()}
        found = evaluate(self.state, self.solution, view.effect, points, True)
        values, errors = (array.reshape(-1, grids[0].shape[-1]) for array in found)
        x, *y = (self._scale(view, name, steps) for name, steps in along.items())
        response = self.state.specification.response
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
        )

    def _steps(self, view: View, aspect: float | None) -> list[Array]:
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
        predictors = self.state.specification.predictors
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
