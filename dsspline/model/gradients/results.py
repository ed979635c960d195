"""Slopes at labelled points, or as a map."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dsspline.bases.contrasts import needs_sums
from dsspline.bases.register import basis_of
from dsspline.engine.resources import within_configured_memory
from dsspline.engine.results.lazy import chunk_shape, deep_chunks, is_lazy, map_points
from dsspline.errors import InputError
from dsspline.io.bystanders import RESULT_MARK
from dsspline.io.points import Points, read_points
from dsspline.model.conventions import with_conventions
from dsspline.model.gradients.directions import Compass, Direction
from dsspline.model.gradients.slopes import PLACES_AT_ONCE, Slopes
from dsspline.model.labelling import group_dimension, grouped, provenance
from dsspline.model.prediction import find_points, missing_warner
from dsspline.model.timeline import Timeline
from dsspline.options import NETCDF_NAME
from dsspline.storage.protection import SOURCES, Sources
from dsspline.storage.state import State


@within_configured_memory()
def gradient(state: State, points: Any, se: bool) -> xr.Dataset:
    """See `Model.gradient`."""
    compass = Compass.of(state)
    found = _find(state, compass, points)
    surface = _surface_in(state, points, found)
    if surface is not None:
        found = _in_order(found, surface.dims)
    is_quiet, basis = surface is not None, basis_of(state)
    keeps_sums = se and needs_sums(state.smoother)
    slopes = Slopes(
        state.specification,
        state.smoother,
        tuple(own if keeps_sums else replace(own, sums=None) for own in state.groups),
        compass,
        found.decoder,
        bool(se),
        None if is_quiet else basis.extrapolation(state),
        None if is_quiet else missing_warner(state),
    )
    arrays, n_groups = found.expanded(), len(state.groups)
    if surface is not None or any(map(is_lazy, arrays)):
        # The errors on a mesh take solves, which all the places and steps of a chunk share.
        deep = partial(deep_chunks, room=PLACES_AT_ONCE)
        chunking = deep if needs_sums(state.smoother) else chunk_shape
        stack = map_points(slopes, arrays, n_groups, slopes.shape, chunking)
    else:
        stack = np.array([slopes(group, *arrays) for group in range(n_groups)])
    dataset = _labelled(state, compass, stack, found)
    return dataset if surface is None else _as_map(state, dataset, surface)


def _find(state: State, compass: Compass, points: Any) -> Points:
    """The predictors, with the other inputs of those that move with them."""
    predictors = state.specification.predictors
    found = find_points(state, points, state.specification.formula.fixed.variables)
    inputs = {
        name: own
        for variable, names in compass.derived
        for own, name in zip(variable.inputs, names, strict=True)
        if name not in predictors
    }
    if not inputs:
        return found
    variables = [*found.decoder.variables, *inputs.values()]
    return read_points(points, variables, state.specification.request, "points")


def _surface_in(state: State, points: Any, found: Points) -> xr.DataArray | None:
    """The values of a map from `Model.grid`, if that is what the points are."""
    if not isinstance(points, xr.Dataset | xr.DataArray):
        return None
    arrays = [points] if isinstance(points, xr.DataArray) else points.data_vars.values()
    surface = next((own for own in arrays if RESULT_MARK in own.attrs), None)
    is_grid = bool(found.sizes) and {own.name for own in found.arrays} >= {*found.sizes}
    # The positions of a projected or curvilinear map are not its dimensions.
    if surface is None or not (is_grid or "coverage_content_type" in surface.attrs):
        return None
    return surface if {*surface.dims} - {group_dimension(state)} == {*found.sizes} else None


def _in_order(points: Points, dims: Sequence[Any]) -> Points:
    points = replace(
        points, arrays=tuple(own.transpose(*dims, missing_dims="ignore") for own in points.arrays)
    )
    places = [dims.index(own.dims[0]) if own.dims else len(dims) for own in points.arrays]
    order = np.argsort(places, kind="stable").tolist()
    decoder = replace(points.decoder, variables=tuple(points.decoder.variables[k] for k in order))
    return replace(points, arrays=tuple(points.arrays[k] for k in order), decoder=decoder)


def _as_map(state: State, slopes: xr.Dataset, surface: xr.DataArray) -> xr.Dataset:
    """The slopes for the groups that a map has, missing where it is, and with its metadata."""
    if (dim := group_dimension(state)) in surface.coords:
        if not np.isin(surface[dim].values, slopes[dim].values).all():
            raise InputError(
                f"The map has a {dim!r} that is no group of this model. Give a map of this model, "
                "or only its coordinates."
            )
        slopes = slopes.sel({dim: surface[dim].values})
    slopes = slopes.drop_vars([*slopes.coords.keys() - surface.coords.keys() - {dim}])
    is_mapped = surface.notnull().variable
    for name in slopes.data_vars:
        own = slopes.variables[name]
        shown = is_mapped.set_dims(own.dims)
        shown = shown.chunk({d: c for d, c in own.chunksizes.items() if d in is_mapped.dims})
        own.data = np.where(shown.data, own.data, math.nan)
    timeline = Timeline.of(state)
    if timeline is not None and timeline.variable.short_name in slopes.coords:
        slopes = timeline.with_bounds(slopes)
    return with_conventions(state, slopes, "A map of the slopes")


def _labelled(state: State, compass: Compass, stack: Any, points: Points) -> xr.Dataset:
    """From values of shape (groups, *Slopes.shape, *points)."""
    response, dims = state.specification.response, tuple(points.sizes)
    quantity, directions = response.attrs.get("long_name", response.short_name), compass.directions
    if compass.has_position:
        per = directions[0].per if directions[0].per == directions[1].per else None
        directions += (Direction("", "magnitude of the slope of {}", per),)
    variables = {}
    for place, direction in enumerate(directions):
        name = _name(response.short_name, direction.ending)
        words = direction.wording.replace("{}", quantity, 1)
        units = _units(response.attrs.get("units"), direction.per)
        variables[name] = grouped(state, stack[:, 0, place], dims, long_name=words, **units)
        variables[name].attrs[RESULT_MARK] = str(state.specification.formula)
        if stack.shape[1] > 1:
            variables[name].attrs["ancillary_variables"] = f"{name}_se"
            words = f"standard error of the {words}"
            errors = grouped(state, stack[:, 1, place], dims, long_name=words, **units)
            variables[f"{name}_se"] = errors
    dataset = xr.Dataset(variables, attrs=provenance(state))
    dataset.encoding[SOURCES] = Sources.of(state.provenance.ledger)
    free = {k: v for k, v in points.coordinates().items() if k not in dataset.variables}
    return dataset.assign_coords(free)


def _name(response: str, ending: str) -> str:
    name = f"{response}_slope_{ending}" if ending else f"{response}_slope"
    return name if NETCDF_NAME.fullmatch(name) else re.sub(r"\W+", "_", name).strip("_")


def _units(own: str | None, per: str | None) -> dict[str, str]:
    """As UDUNITS reads them. Where the response has none, neither has its slope."""
    if own is None or per is None:
        return {}
    above, below = (
        text if re.fullmatch(r"[A-Za-z_]+", text) else f"({text})" for text in (own, per)
    )
    if per == "1":
        return {"units": own}
    return {"units": f"{below}-1" if own == "1" else f"{above} {below}-1"}
