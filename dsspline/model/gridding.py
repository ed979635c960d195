"""A model as a CF-compliant map, with the observations beside it on request."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import cKDTree

from dsspline.core.binning import Binning, Cells, Nearing
from dsspline.core.geometry import chord_to_km, unit_vectors
from dsspline.core.selection.spacing import knot_spacing
from dsspline.core.terms.radial import Sphere
from dsspline.engine.passes import Engine
from dsspline.errors import InputError, warn
from dsspline.io.sources import open_source
from dsspline.model.axes import Axis, as_points, grid_axes, roles
from dsspline.model.labelling import grouped, portable
from dsspline.model.prediction import evaluate
from dsspline.pipeline.compatibility import check_compatible
from dsspline.pipeline.reading import audit
from dsspline.pipeline.specification import uses_mesh
from dsspline.pipeline.state import State

MAX_CELLS = 10**11
MAX_BINNED_CELLS = 50_000_000
_FAR_SPACINGS, _MOST_FAR_SHARE = 3, 0.3


def grid(
    state: State,
    step: Any,
    region: Any,
    at: Mapping[str, Any] | None,
    data: Any,
    se: bool,
    progress: bool | None,
) -> xr.Dataset:
    """See `Model.grid`."""
    axes = grid_axes(state, step, region, at)
    _check_size(state, axes, MAX_CELLS if data is None else MAX_BINNED_CELLS)
    if uses_mesh(state.specification.formula) and region is not None:
        # Tasks run later and elsewhere, so an outline of the grid gives the warning now.
        evaluate(state, as_points(state, [_outline(axis) for axis in axes]), False, lazy=False)
    elif region is None and data is None:
        _warn_of_far_cells(state, [_outline(axis) for axis in axes])
    dataset = evaluate(state, as_points(state, axes), se, lazy=True, quiet=True)
    if data is not None:
        dataset = dataset.assign(_observations(state, axes, data, progress))
    return dataset.assign_attrs(Conventions="CF-1.8")


def _check_size(state: State, axes: list[Axis], limit: int) -> None:
    cells = math.prod(axis.values.size for axis in axes) * len(state.groups)
    if cells > limit:
        raise InputError(
            f"The grid has {cells:,} cells, and the limit is {limit:,}"
            f"{' with data=' * (limit < MAX_CELLS)}. Use a larger step or a smaller region."
        )


def _outline(axis: Axis) -> Axis:
    if axis.values.size <= 64:
        return axis
    return replace(axis, values=axis.values[np.linspace(0, axis.values.size - 1, 64).astype(int)])


def _warn_of_far_cells(state: State, axes: list[Axis]) -> None:
    """A default region can be mostly empty, as the globe around a single swath is."""
    sphere = next((t for t in state.specification.formula.terms if isinstance(t, Sphere)), None)
    stepped = {axis.variable.name: axis.values for axis in axes if axis.edges is not None}
    if sphere is None or not stepped.keys() >= set(sphere.variables):
        return
    lon, lat = map(np.ravel, np.meshgrid(stepped[sphere.lon], stepped[sphere.lat]))
    chords = cKDTree(sphere.embed(state.smoother.knots).T).query(unit_vectors(lon, lat).T)[0]
    reach = _FAR_SPACINGS * knot_spacing(sphere, state.smoother.knots)
    share = np.average(chord_to_km(chords) > reach, weights=np.cos(np.radians(lat)))
    if share > _MOST_FAR_SHARE:
        warn(
            f"{share:.0%} of this map is over {reach:,.0f} km from any knot. It is extrapolation "
            "there, and its standard error is too small. Give region=, or data= to mask it by "
            "the distance to the nearest observation."
        )


def _observations(
    state: State, axes: list[Axis], data: Any, progress: bool | None
) -> dict[str, xr.DataArray]:
    cells = {axis.variable.name: axis for axis in axes if axis.edges is not None}
    lon_lat = tuple(name for name in roles(state) if name in cells)
    position = (lon_lat[0], lon_lat[1]) if len(lon_lat) == 2 else None
    edges: Any = {name: axis.edges for name, axis in cells.items()}
    bins, distances = _bin(state, Cells(edges, position), data, progress)
    shape = [axis.values.size for axis in cells.values()]

    def stacked(by_label: dict[Any, Any], absent: float) -> Any:
        nothing = np.full(math.prod(shape), absent)
        parts = [by_label.get(group.label, nothing) for group in state.groups]
        return np.reshape(parts, (-1, *shape))

    count, weight, total = (
        stacked({label: getattr(part, field) for label, part in bins.items()}, 0)
        for field in ("count", "weight", "total")
    )
    distance = stacked(distances, np.nan)
    dims, response = [axis.name for axis in cells.values()], state.specification.response
    name, units = response.short_name, _units(response.attrs)
    distance_units = _units(next(iter(cells.values())).variable.attrs)
    return {
        f"{name}_count": grouped(
            state,
            portable(count),
            dims,
            long_name="observations in the cell",
            units="1",
        ),
        f"{name}_binned": grouped(
            state,
            total / np.where(weight > 0, weight, np.nan),
            dims,
            long_name="weighted mean of the observations in the cell",
            **units,
        ),
        f"{name}_distance": grouped(
            state,
            chord_to_km(distance) if position else distance,
            dims,
            long_name="distance from the cell's centre to the nearest observation",
            **({"units": "km"} if position else distance_units),
        ),
    }


def _bin(state: State, cells: Cells, data: Any, progress: bool | None) -> tuple[Any, Any]:
    with Engine(progress) as engine:
        source, request = check_compatible(state, open_source(data)), state.specification.request
        bins, reading = audit(engine, source, request, Binning(cells), "binning")
        return bins, reading.run(Nearing.after(cells, bins), "measuring distances")


def _units(attrs: Mapping[str, str]) -> dict[str, str]:
    return {"units": attrs["units"]} if "units" in attrs else {}
