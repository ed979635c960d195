"""The metadata by which other tools know a map: its cells, and the ACDD attributes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dsspline.io.catalog import Field
from dsspline.io.map_cells import (
    CELLS,
    CONVENTIONS,
    PERIOD,
    PLANE_AXIS,
    CellEdges,
    coordinate_for,
    extent_attributes,
    linked,
    projection_of,
)
from dsspline.io.positions.carried import mapping_variable
from dsspline.io.positions.places import frame_of
from dsspline.model.axes import Axis
from dsspline.model.labelling import AXIS_ATTRIBUTES, group_dimension
from dsspline.model.timeline import Timeline
from dsspline.pipeline.coverage import group_period
from dsspline.storage.state import State

_CONTENT_TYPES = {
    **dict.fromkeys(("se", "lower", "upper"), "qualityInformation"),
    **dict.fromkeys(("count", "distance"), "auxiliaryInformation"),
    "binned": "physicalMeasurement",
}


def described(state: State, axes: list[Axis], dataset: xr.Dataset, is_own: bool) -> xr.Dataset:
    """A finished map with its metadata. It gains no dimension and no data variable.

    It `is_own` if its position is among the `axes`, and not that of another grid.
    """
    dataset = dataset.copy()
    for axis in axes:
        own = axis.variable.projection
        frame = own if own is not None and own.is_geographic else frame_of(axis.variable)
        if is_own and frame is not None and frame.name not in dataset.variables:
            dataset.coords[frame.name] = mapping_variable(frame)
        if axis.edges is not None:
            low, high = axis.edges[[0, -1]].tolist()
            # The last cell may be cut short, and the difference of two edges loses digits.
            width = (axis.edges[-2] - low) / (len(axis.edges) - 2) if axis.edges[2:].size else None
            cells = CellEdges(low, high, float(width or high - low))
            dataset.variables[axis.name].encoding[CELLS] = cells
    return with_conventions(state, dataset, "A map")


def with_conventions(state: State, dataset: xr.Dataset, what: str) -> xr.Dataset:
    """The metadata that do not depend on the width of the cells. `what` opens the summary."""
    dataset = linked(dataset.copy())
    _mark_periods(state, dataset)
    _mark_plane(state, dataset)
    _mark_globe(dataset)
    response = state.specification.response.short_name
    for name in dataset.data_vars:
        ending = "" if name == response else str(name).rpartition("_")[2]
        kind = _CONTENT_TYPES.get(ending, "modelResult")
        dataset.variables[name].attrs["coverage_content_type"] = kind
    return dataset.assign_attrs(_discovery(state, what) | extent_attributes(dataset))


def plane_of(state: State) -> tuple[str, str] | None:
    """The two predictors of a mesh or a thin plate on a plane, if there is such a term."""
    for term in state.specification.formula.knot_terms:
        names = term.variables[: -1 if term.time_step else None]
        if len(names) == 2 and not term.spherical:
            return names[0], names[1]
    return None


def _mark_plane(state: State, dataset: xr.Dataset) -> None:
    for name, axis in zip(plane_of(state) or (), "XY", strict=False):
        if (name := state.specification.predictors[name].short_name) in dataset.coords:
            dataset.variables[name].encoding[PLANE_AXIS] = axis


def _mark_periods(state: State, dataset: xr.Dataset) -> None:
    periods = {}
    if timeline := Timeline.of(state):
        periods[timeline.variable.short_name] = timeline.step
    if group_period(state.specification) is not None:
        periods[str(group_dimension(state))] = str(state.specification.request.by).split(".")[-1]
    for name in periods.keys() & dataset.coords.keys():
        dataset.variables[name].encoding[PERIOD] = periods[name]


def _mark_globe(dataset: xr.Dataset) -> None:
    """By these attributes a file gets its grid mapping. Of a plane we know none."""
    if projection_of(dataset) is not None:
        return
    position = {role: coordinate_for(dataset, role) for role in AXIS_ATTRIBUTES}
    if all(own is not None and _is_degrees(dataset[own].attrs) for own in position.values()):
        for role, own in position.items():
            dataset.variables[own].attrs |= AXIS_ATTRIBUTES[role]


def _is_degrees(attrs: Mapping[Any, Any]) -> bool:
    is_plain = Field("", (), (), np.dtype(float), attrs).degrees == 1
    return is_plain and str(attrs.get("units", "deg")).lower().startswith("deg")


def _discovery(state: State, what: str) -> dict[str, str]:
    specification = state.specification
    name, attrs = specification.response.short_name, specification.response.attrs
    quantity = attrs.get("long_name", name)
    words = [attrs.get("standard_name", name), quantity, "smoothing spline"]
    return {
        "Conventions": CONVENTIONS,
        "summary": (
            f"{what} of {quantity}, from a smoothing spline that was fitted to "
            f"{state.provenance.n_obs:,} observations with the formula {specification.formula}."
        ),
        "keywords": ", ".join(dict.fromkeys(word.replace(",", "") for word in words)),
        "comment": "Each value is that of the fitted surface at the centre of its cell.",
        "cdm_data_type": "Grid",
    }
