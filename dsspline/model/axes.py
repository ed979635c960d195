"""The axes of a grid: which predictors vary, over what range and by what step."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dsspline.bases.register import basis_of
from dsspline.core.geometry import KM_A_DEGREE, kilometres
from dsspline.core.rows import Array
from dsspline.core.terms.base import Formula
from dsspline.errors import InputError
from dsspline.io.decode.times import Period
from dsspline.io.points import Derived, PointDecoder, Points, encode, names_for
from dsspline.io.request import Variable
from dsspline.model.labelling import coordinate
from dsspline.model.timeline import Timeline, span_asked
from dsspline.storage.state import State

MAX_CELLS_AN_AXIS = 10_000_000
# Data that span more degrees than these are mapped all the way round, and from pole to pole.
_GLOBAL_LONGITUDES, _GLOBAL_LATITUDES = 180.0, 45.0
# Each divides 180 degrees, as does any tenth of it.
_ROUND_STEPS = (1, 1.5, 2, 2.5, 3, 4, 5, 6, 7.5, 10)
_REGION_HELP = (
    "Give (west, east, south, north), 'global', a mapping of names to (low, high), polygons, "
    "'sea' or 'land'."
)


@dataclass(frozen=True)
class Axis:
    """One predictor of a grid: cells between `edges`, or values that the user fixed."""

    variable: Variable
    values: Array
    edges: Array | None = None
    role: str | None = None

    @property
    def name(self) -> str:
        """Its dimension."""
        return self.variable.short_name

    def labelled(self) -> xr.DataArray:
        """Its coordinate."""
        dims = (self.name,) * self.values.ndim
        values = coordinate(self.variable, dims, self.values, self.role)
        array = xr.DataArray(values, name=self.name)
        array.encoding = values.encoding
        return array


def as_points(
    state: State, axes: list[Axis], more: Sequence[tuple[Variable, xr.DataArray]] = ()
) -> Points:
    """Every combination of the axes' values, and of those of any `more` predictors."""
    pairs = [*((axis.variable, axis.labelled()) for axis in axes), *more]
    variables = tuple(variable for variable, _ in pairs)
    decoder = PointDecoder(
        variables, state.specification.request.positions, derived(state, variables)
    )
    return Points(tuple(array for _, array in pairs), decoder)


def roles(state: State) -> dict[str, str]:
    """The predictors that the first spherical term takes for longitude and latitude."""
    positions = state.specification.request.positions
    return dict(zip(positions[0], ("longitude", "latitude"), strict=True)) if positions else {}


def by_predictor(state: State, given: Mapping[str, Any] | None, what: str) -> dict[str, Any]:
    """A user's mapping, keyed by the predictors' own names."""
    return _by_name(state.specification.predictors, given, what)


def _by_name(
    predictors: Mapping[str, Variable], given: Mapping[str, Any] | None, what: str
) -> dict[str, Any]:
    spellings = {n: v.name for v in predictors.values() for n in names_for(v)}
    spellings |= {name: name for name in predictors}
    if not isinstance(given, Mapping | None) or any(key not in spellings for key in given or ()):
        raise InputError(
            f"{what}={given!r} must map predictors to values; the predictors are "
            f"{', '.join(predictors)}."
        )
    return {spellings[key]: value for key, value in (given or {}).items()}


def with_inputs(state: State) -> dict[str, Variable]:
    """The predictors, and the other variables from which some are computed."""
    found = dict(state.specification.predictors)
    for own in (own for variable in list(found.values()) for own in variable.inputs):
        if not any(_is_same(own, other) for other in found.values()):
            found[own.name] = own
    return found


def _is_same(first: Variable, second: Variable) -> bool:
    is_position = first.role in ("longitude", "latitude") and first.role == second.role
    return is_position or first.name.rpartition("/")[2] == second.name.rpartition("/")[2]


def derived(state: State, given: Iterable[Variable]) -> Derived:
    """The predictors that follow from others or from `given` ones, as abs(lat) does from lat.

    An expression is an axis of its own only if nothing else depends on its inputs.
    """
    predictors, held = state.specification.predictors, {own.name: own for own in given}
    known = [own for own in (predictors | held).values() if not own.inputs]
    found = []
    for variable in (own for own in predictors.values() if own.inputs and own.name not in held):
        shared = [own for other in predictors.values() if other != variable for own in other.inputs]
        if not any(_is_same(own, other) for own in variable.inputs for other in known + shared):
            continue
        names = [next((k.name for k in known if _is_same(own, k)), "") for own in variable.inputs]
        if not all(names):
            lacking = variable.inputs[names.index("")].short_name
            raise InputError(
                f"The model also depends on {lacking}, through {variable.name}. Say at which "
                f"values, as in at={{{lacking!r}: ...}} (--at {lacking}=... on the command line)."
            )
        found.append((variable, tuple(names)))
    return tuple(found)


def fixed_axes(state: State, at: Mapping[str, Any] | None) -> list[Axis]:
    """The predictors that `at` holds at one value, or at each of several."""
    axes, variables = [], with_inputs(state)
    for name, given in _by_name(variables, at, "at").items():
        variable = variables[name]
        values = encode(variable, given)
        if values.ndim > 1:
            raise InputError(f"at[{name!r}] has shape {values.shape}. Give one value or a list.")
        axes.append(Axis(variable, values, None, roles(state).get(name)))
    return axes


def time_axis(state: State, fixed: list[Axis], span: tuple[int, int] | None) -> list[Axis]:
    """The steps of a span or of the record, unless the model has none or `fixed` holds them."""
    if (timeline := Timeline.of(state)) is None:
        return []
    if all(axis.variable != timeline.variable for axis in fixed):
        return [Axis(timeline.variable, timeline.starts(span or timeline.record))]
    if span is not None:
        raise InputError("Both at= and a span give the time. Give one.")
    return []


def free_predictors(state: State, fixed: list[Axis], named: Mapping[str, Any] | None) -> list[str]:
    """The predictors to step along: those `named`, else the map's. All others must be fixed."""
    held = {axis.variable.name for axis in fixed}
    held |= {own.name for own, _ in derived(state, [axis.variable for axis in fixed])}
    free = [name for name in state.specification.predictors if name not in held]
    natural = [name for name in roles(state) or state.coverage.bounds if name in free]
    stepped = list(named or natural or free)
    if missing := [
        name for name in free if name not in stepped or name not in state.coverage.bounds
    ]:
        raise InputError(
            f"The model also depends on {', '.join(missing)}. Say at which values, as in "
            f"at={{{missing[0]!r}: ...}} (--at {missing[0]}=... on the command line)."
        )
    return [name for name in dict.fromkeys([*roles(state), *free]) if name in free]


def parse_region(state: State, region: Any, names: list[str]) -> dict[str, tuple[float, float]]:
    """The ranges that a user gave. A longitude's runs east from its first value."""
    if isinstance(region, str) and region == "global" and roles(state):
        region = dict(zip(roles(state), [(-180, 180), (-90, 90)], strict=True))
    if region is None or isinstance(region, Mapping):
        given = by_predictor(state, region, "region")
    else:
        ends = [] if isinstance(region, str) else np.ravel(np.array(region, dtype=object)).tolist()
        if not ends or len(ends) % 2 or len(ends) > 2 * len(names):
            raise InputError(f"region={region!r} is not understood. {_REGION_HELP}")
        given = dict(zip(names, zip(ends[::2], ends[1::2], strict=True), strict=False))
    return {name: _range(state, name, ends) for name, ends in given.items()}


def _range(state: State, name: str, ends: Any) -> tuple[float, float]:
    if (timeline := Timeline.of(state)) and name == timeline.variable.name:
        return timeline.days(timeline.span(ends))
    ends = (ends.start, ends.stop) if isinstance(ends, slice) else ends
    values, role = encode(state.specification.predictors[name], ends), roles(state).get(name)
    low, high = values.tolist() if values.shape == (2,) else (math.nan, math.nan)
    if role == "longitude" and high < low:
        high += 360.0
    limits = {
        "longitude": low >= -360 and high <= min(low + 360, 720),
        "latitude": -90 <= low < high <= 90,
    }
    if not (-math.inf < low < high < math.inf and limits.get(role or "", True)):
        raise InputError(f"The region's {name} cannot run from {ends!r}. {_REGION_HELP}")
    return low, high


def default_range(state: State, name: str) -> tuple[tuple[float, float], bool]:
    """The range of a predictor that no region gives, and whether it is the whole globe's."""
    bounds, role = state.coverage.bounds, roles(state).get(name)
    if (timeline := Timeline.of(state)) and name == timeline.variable.name:
        return timeline.days(timeline.record), False
    if role is not None:
        (west, east), (south, north) = (bounds[key] for key in roles(state))
        if east - west > _GLOBAL_LONGITUDES and role == "longitude":
            return (-180.0, 180.0), True
        if east - west > _GLOBAL_LONGITUDES and north - south > _GLOBAL_LATITUDES:
            return (-90.0, 90.0), True
    return bounds[name], False


def grid_axes(
    state: State,
    step: Any,
    region: Any,
    at: Mapping[str, Any] | None,
    time: Any,
    around: Mapping[str, tuple[float, float]] | None = None,
) -> list[Axis]:
    """The axes in the order that CF recommends: latitude and longitude last.

    The cells cover the ranges of `around` in place of those of the data.
    """
    fixed, (region, span) = fixed_axes(state, at), span_asked(state, region, time)
    fixed, step = time_axis(state, fixed, span) + fixed, _without_time(state, step)
    steps = by_predictor(state, step, "step") if isinstance(step, Mapping) else None
    names = free_predictors(state, fixed, steps)
    ranges = parse_region(state, region, names)
    if step is None:
        steps = _own_steps(state, names)
    axes = fixed + [
        _cells(state, n, steps[n] if steps else step, ranges.get(n), (around or {}).get(n))
        for n in names
    ]
    return sorted(axes, key=lambda axis: {"longitude": 2, "latitude": 1}.get(axis.role or "", 0))


def axes_beside(
    state: State,
    position: Sequence[str],
    step: Any,
    region: Any,
    at: Mapping[str, Any] | None,
    time: Any,
) -> list[Axis]:
    """The same for a map whose `position` has cells of its own, and so is none of these."""
    fixed, (region, span) = fixed_axes(state, at), span_asked(state, region, time)
    fixed = time_axis(state, fixed, span) + fixed
    steps = by_predictor(state, _without_time(state, step), "step")
    ranges = by_predictor(state, region, "region")
    held = [axis.variable.name for axis in fixed]
    for option, names in [("at", held), ("step", steps), ("region", ranges)]:
        if clash := [name for name in position if name in names]:
            raise InputError(
                f"The cells of this map give {clash[0]}, so {option}= cannot. Leave it out, or "
                "name the projection's x and y in step= and region=."
            )
    names = free_predictors(state, fixed, dict.fromkeys([*position, *steps]))
    ranges = parse_region(state, ranges, names)
    return fixed + [_cells(state, n, steps[n], ranges.get(n), None) for n in names if n in steps]


def _without_time(state: State, step: Any) -> Any:
    if (timeline := Timeline.of(state)) is None:
        return step
    step, in_time = timeline.taken_from(step)
    if (
        in_time is not None
        and in_time != timeline.period.days
        and Period.parse(str(in_time)) != timeline.period
    ):
        raise InputError(
            f"This model has a map for each {timeline.step}, not for each {in_time}. Leave the "
            "time out of step=, and pick maps with at= or average them with mean()."
        )
    return step


def _own_steps(state: State, names: list[str]) -> dict[str, float]:
    """Round steps near the basis's own, or else those that give a picture's worth of cells."""
    basis, smooth = basis_of(state), Formula((state.specification.formula.knot_terms,)).variables
    spans = {name: np.ptp(default_range(state, name)[0]) or 1.0 for name in names}
    if len(position := [name for name in roles(state) if name in names]) == 2:
        spans |= dict.fromkeys(position, math.sqrt(spans[position[0]] * spans[position[1]]))
    count, own = min(basis.picture_points ** (1 / max(len(names), 1)), 500), basis.own_step(state)
    return {
        name: round_step(own if own and name in smooth else spans[name] / count) for name in names
    }


def round_step(step: float) -> float:
    power = 10.0 ** math.floor(math.log10(step))
    nearest = min(_ROUND_STEPS, key=lambda digits: abs(math.log(digits * power / step)))
    return float(f"{nearest * power:.2g}")


def _cells(
    state: State,
    name: str,
    step: Any,
    given: tuple[float, float] | None,
    around: tuple[float, float] | None,
) -> Axis:
    variable, role = state.specification.predictors[name], roles(state).get(name)
    if role is not None and isinstance(step, str) and kilometres(step) > 0:
        step = kilometres(step) / KM_A_DEGREE
    width = _step_width(variable, step)
    (low, high), whole = (given, True) if given else default_range(state, name)
    if around is not None:
        (low, high), whole = around, role == "longitude" and around[1] - around[0] >= 360
    if not whole:
        # On multiples of the step, the cells of different fits line up.
        low = math.floor(low / width + 1e-9) * width
        low = max(low, -90.0) if role == "latitude" else low
    count = (high - low) / width
    if count > MAX_CELLS_AN_AXIS:
        raise InputError(
            f"A step of {step} gives {count:.3g} cells along {name}, and the limit is "
            f"{MAX_CELLS_AN_AXIS:,}. Use a larger step or a smaller region."
        )
    edges = low + width * np.arange(max(math.ceil(count - 1e-7), 1) + 1)
    # A last cell that would pass a pole, or its own first meridian, is cut short.
    edges = np.minimum(edges, {"latitude": 90.0, "longitude": low + 360.0}.get(role or "", np.inf))
    centres = (edges[1:] + edges[:-1]) / 2
    return Axis(variable, centres.round(12 - math.floor(math.log10(width))), edges, role)


def _step_width(variable: Variable, step: Any) -> float:
    width = float(step) if isinstance(step, Real) else math.nan
    if variable.kind == "time" and not isinstance(step, Real):
        try:
            width = pd.Timedelta(step) / pd.Timedelta(days=1)
        except (TypeError, ValueError):
            width = math.nan
    if not 0 < width < math.inf:
        raise InputError(
            f"The step along {variable.short_name} is {step!r}. Give a positive number in its "
            "units (degrees on the globe), or a duration such as '1D' for times."
        )
    return width
