"""The values of a view, on as many points as a picture has use for."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dsspline.bases.register import basis_of
from dsspline.core.rows import Array, Columns, Rows, from_days, take, to_days
from dsspline.core.terms.cubic import Periodic
from dsspline.core.terms.parametric import Factor
from dsspline.errors import InputError
from dsspline.io.points import decode
from dsspline.io.request import Variable
from dsspline.model.axes import (
    default_range,
    roles,
    with_inputs,
)
from dsspline.model.blanking import Blanking, Ranges
from dsspline.model.plotting.canvas import Canvas, cap_over
from dsspline.model.plotting.observations import MOST_ROWS, Slice
from dsspline.model.plotting.scenery import Scene
from dsspline.model.plotting.views import View, evaluate
from dsspline.model.prediction import missing_warner
from dsspline.model.timeline import Timeline
from dsspline.plot.panels import Cap, Marks, Panel, Scale
from dsspline.storage.state import Group, State

_POINTS_A_CURVE = 600
_MOST_CURVES, _MOST_STAIRS = 8, 4_000
_ASPECTS = (0.2, 2.5)
# Rows count as in a slice within this share of the range of each predictor that it holds.
_THICKNESS = 0.02


@dataclass(frozen=True)
class Sampler:
    """Evaluates views over the `ranges` that the user gave, else `around` a mask, else the data."""

    state: State
    group: Group
    ranges: Ranges
    around: Ranges
    blanking: Blanking

    def slice(self, view: View) -> Slice:
        """The rows that belong in a view."""
        bounds, timeline = self.state.coverage.bounds, Timeline.of(self.state)
        ranges = {name: self._range(view, name) for name in view.names if name in bounds}
        ranges = {name: ends for name, ends in ranges.items() if not self._period(view, name)}
        labels = {name: value[0] for name, value in view.held.items() if name not in bounds}
        for name, (value,) in view.held.items():
            if timeline and name == timeline.variable.name:
                ranges[name] = timeline.days((int(timeline.period.number(value)),) * 2)
            elif name in bounds:
                half = _THICKNESS * float(np.ptp(bounds[name]))
                ranges[name] = value - half, value + half
        labels = {n: v for n, v in labels.items() if n in self.state.specification.request.x}
        longitude = next(iter(roles(self.state)), None)
        return Slice(ranges, labels, longitude, self.group.label, self.blanking)

    def panel(self, view: View, rows: Rows | None) -> Panel:
        """A view with all that is drawn on it. `rows` are those of its slice, if any were read."""
        cap = self._cap(view)
        aspect = self._aspect(view) if cap is None else 1.0
        along = dict(zip(view.names, self._steps(view, aspect, cap), strict=True))
        canvas = Canvas(along, view.held, view.derived, cap)
        scenery, points = None, canvas.points()
        if len(along) == 2 and along.keys() <= self.state.coverage.bounds.keys():
            scene = Scene(self.state, self.group, view, canvas, self.blanking)
            scenery, points = scene.scenery(rows), scene.points_to_evaluate()
        found = self._evaluate(view, points)
        values, errors = (array.reshape(-1, len(along[view.names[0]])) for array in found)
        x, *y = (self._scale(view, name, steps, cap) for name, steps in along.items())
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
            scenery=scenery,
            observed=None if rows is None or view.effect else self._marks(view, canvas, rows),
        )

    def _evaluate(self, view: View, points: Columns) -> Array:
        """Values and errors, which are missing outside the masks."""
        assert self.group.solution is not None
        kept = self.blanking.kept(points, pd.notna(points[view.names[0]]))
        results = np.full((2, len(kept)), np.nan)
        if not kept.any():
            raise InputError(
                f"Nothing in this picture lies within {self.blanking.description}. Give a region= "
                "or an at= that does."
            )
        points = take(points, kept)
        found = evaluate(self.state, self.group.solution, view.effect, points, True)
        if view.effect is None and (background := self.state.specification.background) is not None:
            found = background.added_to(found, points, self.group.label)
        if Timeline.of(self.state):
            basis_of(self.state).extrapolation(self.state).warn_of_points(points)
        if np.isnan(found[0]).all():
            missing_warner(self.state)()
        results[:, kept] = found
        return results

    def _marks(self, view: View, canvas: Canvas, rows: Rows) -> Marks | None:
        """The rows with their values, unless an axis holds labels."""
        if not set(view.names) <= self.state.coverage.bounds.keys():
            return None
        periods = [self._period(view, name) for name in view.names]
        longitude = next(iter(roles(self.state)), None)
        turns = [360.0 if n == longitude else p for n, p in zip(view.names, periods, strict=True)]
        places = canvas.positions([rows.x[name] for name in view.names], turns)
        variables = self.state.specification.predictors
        x, *y = (decode(variables[n], own) for n, own in zip(view.names, places, strict=True))
        timeline = Timeline.of(self.state)
        exact = timeline.variable.name if timeline else None
        is_near = any(name in self.state.coverage.bounds and name != exact for name in view.held)
        label = "observations" + " near this slice" * is_near
        is_thinned = any(sensor.halvings for sensor in self.state.specification.sensors)
        label = f"a sample of the {label}" if is_thinned or len(rows) >= MOST_ROWS else label
        return Marks(label, x, y[0] if y else None, rows.y)

    def _cap(self, view: View) -> Cap | None:
        """The polar map for a view that goes round a pole, unless the user gave a box."""
        if view.names != tuple(roles(self.state)) or self.ranges.keys() & set(view.names):
            return None
        lon, lat = view.names
        # A map of wide data runs from pole to pole by default, and the rows may be far from that.
        return cap_over(
            self._range(view, lon), self.around.get(lat) or self.state.coverage.bounds[lat]
        )

    def _steps(self, view: View, aspect: float | None, cap: Cap | None) -> list[Array]:
        if cap is not None:
            count = math.isqrt(basis_of(self.state).picture_points)
            return [np.linspace(-cap.radius, cap.radius, count)] * 2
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
        given = self.ranges.get(name) or self.around.get(name)
        low, high = given or default_range(self.state, name)[0]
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

    def _scale(self, view: View, name: str, steps: Array, cap: Cap | None) -> Scale:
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
        if knots is not None and cap is not None:
            knots = cap.flat(*(self._knots(view, own) for own in view.names))[
                view.names.index(name)
            ]
        elif knots is not None:
            if turn := 360.0 if kind == "longitude" else period:
                knots = steps[0] + (knots - steps[0]) % turn
            knots = decode(variable, knots)
        return Scale(label, kind, decode(variable, steps), knots)

    def _knots(self, view: View, name: str) -> Any:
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
