"""A model as a CF-compliant map, with the observations beside it on request."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dsspline.bases.register import basis_of
from dsspline.core.binning import Binning, EachStep, Nearing, Raster
from dsspline.core.geometry import chord_to_km
from dsspline.core.rows import take
from dsspline.engine.passes import Engine
from dsspline.engine.reading import audit
from dsspline.errors import InputError, warn
from dsspline.io.sources import open_source
from dsspline.model.averaging import area_factors
from dsspline.model.axes import Axis, as_points, grid_axes, roles
from dsspline.model.blanking import Blanking, NearCells, NearSums, area_asked, parse_distance
from dsspline.model.conventions import described
from dsspline.model.labelling import grouped, portable, units_in
from dsspline.model.prediction import evaluate
from dsspline.model.timeline import Timeline
from dsspline.pipeline.specification import check_compatible
from dsspline.storage.state import State

MAX_CELLS = 10**11
MAX_BINNED_CELLS = 50_000_000
_OUTLINE_CELLS = 64**2
# The corners of a box around the data are often empty.
_MOST_FAR_SHARE = 0.3


def grid(
    state: State,
    step: Any,
    region: Any,
    at: Mapping[str, Any] | None,
    data: Any,
    se: bool,
    progress: bool | None,
    time: Any,
    mask: Any,
    max_distance: Any,
) -> xr.Dataset:
    """See `Model.grid`."""
    region, around, blanking = area_asked(state, region, mask)
    axes = grid_axes(state, step, region, at, time, around)
    _check_size(state, axes, MAX_CELLS if data is None else MAX_BINNED_CELLS)
    observed: dict[str, xr.DataArray] = {}
    if data is not None:
        distance = None if max_distance is None else _distance(state, axes, max_distance)
        observed = _observations(state, axes, data, progress)
        if distance is not None:
            blanking = replace(blanking, nearness=_near_cells(state, axes, observed, distance))
    elif max_distance is not None:
        blanking = replace(blanking, nearness=NearSums.of(state, max_distance))
    # Tasks run later and elsewhere, so an outline of the grid gives the warnings now.
    if region is not None or around or state.specification.background is not None:
        _warn_of_missing_cells(state, axes, blanking)
    if data is None or Timeline.of(state):
        _warn_of_far_cells(state, axes, blanking)
    dataset = evaluate(state, as_points(state, axes), se, lazy=True, quiet=True, blanking=blanking)
    dataset = dataset.assign(observed)
    if blanking.masks:
        dataset = dataset.assign_attrs(dsspline_mask=blanking.description)
    if timeline := Timeline.of(state):
        dataset = timeline.with_bounds(dataset)
    return described(state, axes, dataset)


def _is_time(state: State, axis: Axis) -> bool:
    timeline = Timeline.of(state)
    return timeline is not None and axis.variable == timeline.variable


def _check_size(state: State, axes: list[Axis], limit: int) -> None:
    cells = math.prod(axis.values.size for axis in axes) * len(state.groups)
    if cells > limit:
        raise InputError(
            f"The grid has {cells:,} cells, and the limit is {limit:,}"
            f"{' with data=' * (limit < MAX_CELLS)}. Use a larger step or a smaller region."
        )


def _outline(axis: Axis, n_axes: int) -> Axis:
    size = min(64, round(_OUTLINE_CELLS ** (1 / n_axes)))
    if axis.values.size <= size:
        return axis
    return replace(axis, values=axis.values[np.linspace(0, axis.values.size - 1, size).astype(int)])


def _warn_of_missing_cells(state: State, axes: list[Axis], blanking: Blanking) -> None:
    """Warn of cells beyond the mesh or the background, unless they are blank on request."""
    first = next(place for place, group in enumerate(state.groups) if group.solution is not None)
    # The mesh's edge is the same at every step, and each step would read a map.
    places = [_outline(axis, len(axes)) for axis in axes if not _is_time(state, axis)]
    # A background's dates run out at the ends first.
    once = [
        replace(a, values=np.append(a.values.min(), a.values.max()))
        for a in axes
        if _is_time(state, a)
    ]
    if (nearness := blanking.nearness) is not None:
        blanking = replace(blanking, nearness=lambda group, points: nearness(first, points))
    one_fit = replace(state, groups=(state.groups[first],))
    evaluate(one_fit, as_points(state, places + once), False, lazy=False, blanking=blanking)


def _warn_of_far_cells(state: State, axes: list[Axis], blanking: Blanking) -> None:
    """A default region can be mostly empty, as the globe around a single swath is."""
    cells, valid = as_points(state, [_outline(axis, len(axes)) for axis in axes]).columns()
    if not (kept := blanking.kept(cells, valid)).any():
        if blanking.masks:
            warn(
                f"All or nearly all of this map lies outside {blanking.description}, and is "
                "missing. Check the region, which is (west, east, south, north)."
            )
        return
    cells = take(cells, kept)
    remedy = "Keep the region near the data, or give the data too, with max_distance=."
    areas = area_factors(state, cells)
    basis_of(state).extrapolation(state).warn_of_region(
        cells, areas, _MOST_FAR_SHARE, "this map", remedy
    )


def _raster(state: State, axes: list[Axis]) -> Raster:
    edges = {axis.variable.name: axis.edges for axis in axes if axis.edges is not None}
    lon_lat = tuple(name for name in roles(state) if name in edges)
    return Raster(edges, (lon_lat[0], lon_lat[1]) if len(lon_lat) == 2 else None)


def _distance(state: State, axes: list[Axis], given: Any) -> float:
    """``max_distance=`` in the units of the distances beside the map."""
    on_globe = _raster(state, axes).position is not None
    if roles(state) and not on_globe:
        raise InputError(
            f"With data=, max_distance= needs cells along both {' and '.join(roles(state))}. Give "
            "a narrow region in place of at=."
        )
    return parse_distance(given, on_globe)


def _near_cells(
    state: State, axes: list[Axis], observed: dict[str, xr.DataArray], distance: float
) -> NearCells:
    timeline = Timeline.of(state)
    times = [axis.values.ravel() for axis in axes if _is_time(state, axis)]
    steps = [None] if timeline is None else timeline.period.number(times[0]).tolist()
    near = observed[f"{state.specification.response.short_name}_distance"].values <= distance
    by_step = near.reshape(len(state.groups), len(steps), -1).swapaxes(0, 1)
    return NearCells(_raster(state, axes), timeline, dict(zip(steps, by_step, strict=True)))


def _observations(
    state: State, axes: list[Axis], data: Any, progress: bool | None
) -> dict[str, xr.DataArray]:
    cells = {axis.variable.name: axis for axis in axes if axis.edges is not None}
    raster, times = _raster(state, axes), [axis for axis in axes if _is_time(state, axis)]
    bins, distances = _bin(state, raster, times, data, progress)
    along = [axis for axis in [*times, *cells.values()] if axis.values.ndim]

    def stacked(by_step: list[dict[Any, Any]], absent: float) -> Any:
        nothing = np.full(math.prod(axis.values.size for axis in cells.values()), absent)
        parts = [own.get(group.label, nothing) for group in state.groups for own in by_step]
        return np.reshape(parts, (-1, *(axis.values.size for axis in along)))

    count, weight, total = (
        stacked([{label: getattr(part, field) for label, part in own.items()} for own in bins], 0)
        for field in ("count", "weight", "total")
    )
    distance = stacked(distances, np.nan)
    dims, response = [axis.name for axis in along], state.specification.response
    name, units = response.short_name, units_in(response.attrs)
    distance_units = units_in(next(iter(cells.values())).variable.attrs)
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
            chord_to_km(distance) if raster.position else distance,
            dims,
            long_name="distance from the cell's centre to the nearest observation",
            **({"units": "km"} if raster.position else distance_units),
        ),
    }


def _bin(
    state: State, cells: Raster, times: list[Axis], data: Any, progress: bool | None
) -> tuple[list[Any], list[Any]]:
    """The bins and the distances by group: for each step of the `times`, or else for all rows."""
    with Engine(progress) as engine:
        source = check_compatible(state, open_source(data))
        request = replace(state.specification.request, transform=None)
        if (timeline := Timeline.of(state)) is None:
            bins, reading = audit(engine, source, request, Binning(cells), "binning")
            return [bins], [reading.run(Nearing.after(cells, bins), "measuring distances")]
        steps, centres = timeline.period.number(times[0].values.ravel()).tolist(), cells.centres()
        each = partial(EachStep, timeline.variable.name, timeline.period.number)
        binning = each(dict.fromkeys(steps, Binning(cells)))
        bins, reading = audit(engine, source, request, binning, "binning")
        nearing = each({step: Nearing.after(cells, own, centres) for step, own in bins.items()})
        distances = reading.run(nearing, "measuring distances")
        return [bins.get(step, {}) for step in steps], [distances.get(step, {}) for step in steps]
