"""Names, units and provenance for a model's results."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dsspline.core.rows import Array
from dsspline.core.survey import sorted_labels
from dsspline.core.terms.parametric import level_codes
from dsspline.io.bystanders import RESULT_MARK
from dsspline.io.map_cells import linked
from dsspline.io.points import decode
from dsspline.io.positions.angles import ROTATED_ANGLES
from dsspline.io.positions.places import frame_of
from dsspline.io.positions.projection import MapProjection
from dsspline.io.request import Variable
from dsspline.pipeline.blending.results import sensor_texts
from dsspline.storage.protection import SOURCES, Sources
from dsspline.storage.state import State

AXIS_ATTRIBUTES = {
    "longitude": {"standard_name": "longitude", "units": "degrees_east", "axis": "X"},
    "latitude": {"standard_name": "latitude", "units": "degrees_north", "axis": "Y"},
}
_TIME_ENCODING = {"units": "days since 1970-01-01", "calendar": "standard", "dtype": "float64"}


def coordinate(
    variable: Variable, dims: Any, values: Array, role: str | None = None
) -> xr.Variable:
    """A predictor's values with CF attributes; `role` is what a spherical term takes it for."""
    attrs = {
        "long_name": variable.short_name,
        **variable.attrs,
        **_axis_attributes(variable, role),
    }
    encoding: dict[str, Any] = {} if variable.kind == "text" else {"_FillValue": None}
    if variable.kind == "time":
        attrs.pop("units", None)
        attrs |= {"standard_name": "time"}
        encoding |= _TIME_ENCODING
    return xr.Variable(dims, decode(variable, portable(values)), attrs, encoding)


def _axis_attributes(variable: Variable, role: str | None) -> dict[str, str]:
    """The axes of a projection are no longitude and latitude, even under a spherical term."""
    if (frame := frame_of(variable)) is not None:
        place = int(variable.name.rpartition("/")[2] != frame.x)
        return projected_attributes(frame, place, variable.attrs)
    if variable.projection is not None:
        role = variable.role
    is_rotated = variable.attrs.get("standard_name") in ROTATED_ANGLES
    return {} if is_rotated else AXIS_ATTRIBUTES.get(role or "", {})


def projected_attributes(
    projection: MapProjection, place: int, own: Mapping[str, str]
) -> dict[str, str]:
    """Those by which CF knows the x (at place 0) or the y of a projection that has its `own`."""
    axis = {"axis": "XY"[place]}
    if projection.is_rotated:
        units = own["units"] if "rad" in own.get("units", "") else "degrees"
        return axis | {"standard_name": ROTATED_ANGLES[place], "units": units}
    return axis | {
        "standard_name": own.get("standard_name", f"projection_{'xy'[place]}_coordinate")
    }


def portable(values: Array) -> Array:
    """Whole numbers as int32 where they fit, since CF 1.8 has no wider integer."""
    fits = values.dtype.kind == "i" and np.abs(values).max(initial=0) < 2**31
    return values.astype(np.int32) if fits else values


def group_dimension(state: State, taken: Sequence[str] = ()) -> str | None:
    """The dimension along which the fits of ``by=`` are stacked, clear of the names taken."""
    group = state.specification.group
    if group is None:
        return None
    used = {*taken, *(variable.short_name for variable in state.specification.predictors.values())}
    return f"{group.short_name}_group" if group.short_name in used else group.short_name


def grouped(state: State, values: Any, dims: Sequence[str] = (), **attrs: str) -> xr.DataArray:
    """Label values whose first axis runs over the groups; without ``by=`` that axis goes."""
    group, dim = state.specification.group, group_dimension(state, dims)
    if group is None or dim is None:
        return xr.DataArray(values[0], dims=dims, attrs=attrs)
    labels = {dim: coordinate(group, dim, state.labels)}
    return xr.DataArray(values, dims=(dim, *dims), coords=labels, attrs=attrs)


def per_group(state: State, values: Sequence[float]) -> Any:
    """One number, or a DataArray along the dimension of ``by=``."""
    return values[0] if state.specification.group is None else grouped(state, np.array(values))


def estimate_dataset(
    state: State,
    values: Any,
    errors: Any,
    dims: Sequence[str],
    coordinates: Mapping[Any, Any],
    noise: Any = None,
    band: Sequence[Any] = (),
    response: Variable | None = None,
) -> xr.Dataset:
    """``<y>``, ``<y>_se``, ``<y>_noise`` and the ends of a band, from arrays by group."""
    response = response or state.specification.response
    name, attrs = response.short_name, {"long_name": response.short_name, **response.attrs}
    variables = {name: grouped(state, values, dims, **attrs)}
    variables[name].attrs[RESULT_MARK] = str(state.specification.formula)
    if errors is not None:
        variables[name].attrs["ancillary_variables"] = f"{name}_se"
        variables[f"{name}_se"] = grouped(state, errors, dims, **_error_attrs(attrs))
    for end, limits in zip(("lower", "upper"), band, strict=False):
        described = {"long_name": f"{end} end of the 95% band of the fitted {attrs['long_name']}"}
        variables[f"{name}_{end}"] = grouped(state, limits, dims, **described, **units_in(attrs))
        variables[name].attrs["ancillary_variables"] += f" {name}_{end}"
    if noise is not None:
        described = {"long_name": f"standard deviation of a new row of {attrs['long_name']}"}
        described |= units_in(attrs)
        described["comment"] = "about the true surface, for an observation of weight 1"
        variables[f"{name}_noise"] = grouped(state, noise, dims, **described)
    dataset = xr.Dataset(variables, attrs=provenance(state))
    dataset.encoding[SOURCES] = Sources.of(state.provenance.ledger)
    free = {key: value for key, value in coordinates.items() if key not in dataset.variables}
    return linked(dataset.assign_coords(free))


def units_in(attrs: Mapping[str, str]) -> dict[str, str]:
    """The attribute of the units alone, if there is one."""
    return {"units": attrs["units"]} if "units" in attrs else {}


def _error_attrs(attrs: dict[str, str]) -> dict[str, str]:
    described = attrs | {
        "long_name": f"standard error of the fitted {attrs['long_name']}",
        "comment": "Bayesian standard error of the smooth surface, not of a new observation",
    }
    if len(attrs.get("standard_name", "").split()) == 1:
        described["standard_name"] += " standard_error"
    return described


def provenance(state: State) -> dict[str, Any]:
    """Global attributes that say where a result comes from."""
    request, origin = state.specification.request, state.provenance
    formula, name = str(state.specification.formula), state.specification.response.short_name
    options = {
        key: getattr(request, key) for key in ("where", "weights", "sigma", "by", "transform")
    }
    options["background"] = getattr(state.specification.background, "description", None)
    options["sensors"] = "; ".join(sensor_texts(state)) or None
    return {
        "title": f"Smoothing spline of {name}",
        "source": "; ".join(origin.sources),
        "history": f"dsspline {origin.version}: fit of {name} to {formula}",
        RESULT_MARK: formula,
        "dsspline_n_obs": origin.n_obs,
        **{f"dsspline_{key}": value for key, value in options.items() if value is not None},
    }


def random_effects(state: State) -> dict[str, xr.DataArray]:
    """For each random term, its offsets along ``level``; missing where a group lacks the level."""
    names = [term.variables[0] for term in state.specification.formula.terms if term.random]
    return {name: _offsets(state, name) for name in names}


def _offsets(state: State, name: str) -> xr.DataArray:
    effects = {row: g.solution.random[name] for row, g in enumerate(state.groups) if g.solution}
    levels = sorted_labels([effect.levels for effect in effects.values()])
    offsets = np.full((len(state.groups), len(levels)), np.nan)
    for row, effect in effects.items():
        offsets[row, level_codes(levels, effect.levels)] = effect.effects
    return grouped(state, offsets, ["level"]).assign_coords(level=levels).rename(name)
