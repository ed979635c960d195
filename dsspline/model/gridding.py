"""A model as a CF-compliant map, with the observations beside it on request."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from dsspline.bases.register import basis_of
from dsspline.core.binning import Binning, EachStep, Nearing, Raster
from dsspline.core.geometry import chord_to_km
from dsspline.core.rows import length, take
from dsspline.engine.passes import Engine
from dsspline.engine.reading import audit
from dsspline.engine.results.lazy import square_chunks
from dsspline.errors import InputError, warn
from dsspline.io.points import Points
from dsspline.io.sources import open_source
from dsspline.model.averaging import area_factors
from dsspline.model.axes import Axis, as_points, axes_beside, grid_axes, roles
from dsspline.model.blanking import Blanking, NearCells, NearSums, area_asked, parse_distance
from dsspline.model.conventions import described
from dsspline.model.labelling import group_dimension, grouped, portable, units_in
from dsspline.model.prediction import evaluate
from dsspline.model.targets.choosing import check_like, target_asked
from dsspline.model.targets.rasters import TargetRaster
from dsspline.model.targets.target import Target
from dsspline.model.timeline import Timeline
from dsspline.pipeline.compatibility import check_compatible
from dsspline.storage.state import State

MAX_CELLS = 10**11
MAX_BINNED_CELLS = 50_000_000
_OUTLINE_CELLS = 64**2
# The corners of a box around the data are often empty.
_MOST_FAR_SHARE = 0.3


@dataclass(frozen=True)
class MapLayout:
    """The axes of a map, and after them the cells of any `target`, which give the position."""

    state: State
    axes: list[Axis]
    target: Target | None

    @property
    def sizes(self) -> dict[str, int]:
        """Those of the target's dimensions."""
        return dict(zip(self.target.dims, self.target.shape, strict=True)) if self.target else {}

    def points(self, lazy: bool = False) -> Points:
        """The predictors in all cells."""
        if (target := self.target) is None:
            return as_points(self.state, self.axes)
        # As those of its lazy longitudes and latitudes, so that each is computed once.
        chunks = dict(zip(target.dims, square_chunks(target.shape), strict=True)) if lazy else None
        pairs = list(zip((target.footing.u, target.footing.v), target.arrays(chunks), strict=True))
        pairs = [
            (own, array.transpose(*target.dims, missing_dims="ignore")) for own, array in pairs
        ]
        pairs.sort(key=lambda pair: target.dims[0] not in pair[1].dims)
        return as_points(self.state, self.axes, pairs)

    def outline(self) -> MapLayout:
        """A few thousand of its cells."""
        n_axes = len(self.axes) + len(self.sizes)
        target = self.target and self.target.outline(_OUTLINE_CELLS)
        return MapLayout(self.state, [_outline(axis, n_axes) for axis in self.axes], target)

    @cached_property
    def raster(self) -> Raster:
        """What finds the cell of a row."""
        edges = {axis.variable.name: axis.edges for axis in self.axes if axis.edges is not None}
        if self.target is not None:
            return TargetRaster.of(self.target, edges)
        lon_lat = tuple(name for name in roles(self.state) if name in edges)
        return Raster(edges, (lon_lat[0], lon_lat[1]) if len(lon_lat) == 2 else None)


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
    crs: Any,
    like: Any,
) -> xr.Dataset:
    """See `Model.grid`."""
    check_like(like, crs=crs, step=step, region=region)
    box, around, blanking = area_asked(state, region, mask)
    target, step, rest = target_asked(state, step, box, around, crs, like)
    if target is None:
        axes = grid_axes(state, step, box, at, time, around)
    else:
        axes = axes_beside(state, target.footing.names, step, rest, at, time)
    layout = MapLayout(state, axes, target)
    _check_layout(layout, MAX_CELLS if data is None else MAX_BINNED_CELLS)
    observed: dict[str, xr.DataArray] = {}
    if data is not None:
        distance = None if max_distance is None else _distance(layout, max_distance)
        observed = _observations(layout, data, progress)
        if distance is not None:
            blanking = replace(blanking, nearness=_near_cells(layout, observed, distance))
    elif max_distance is not None:
        blanking = replace(blanking, nearness=NearSums.of(state, max_distance))
    # Tasks run later and elsewhere, so an outline of the grid gives the warnings now.
    is_chosen = box is not None or around or like is not None
    if is_chosen or state.specification.background is not None:
        _warn_of_missing_cells(layout, blanking)
    if data is None or Timeline.of(state):
        _warn_of_far_cells(layout, blanking)
    dataset = evaluate(state, layout.points(True), se, lazy=True, quiet=True, blanking=blanking)
    return _labelled(layout, dataset.assign(observed), blanking)


def _labelled(layout: MapLayout, dataset: xr.Dataset, blanking: Blanking) -> xr.Dataset:
    if layout.target is not None:
        coords = layout.target.coords
        dataset = dataset.assign_coords(
            {k: coords[k] for k in coords if k not in dataset.variables}
        )
    if blanking.masks:
        dataset = dataset.assign_attrs(dsspline_mask=blanking.description)
    if timeline := Timeline.of(layout.state):
        dataset = timeline.with_bounds(dataset)
    return described(layout.state, layout.axes, dataset, layout.target is None)


def _is_time(state: State, axis: Axis) -> bool:
    timeline = Timeline.of(state)
    return timeline is not None and axis.variable == timeline.variable


def _check_layout(layout: MapLayout, limit: int) -> None:
    state, axes = layout.state, layout.axes
    others = {group_dimension(state), *(axis.name for axis in axes)}
    if clash := [dim for dim in layout.sizes if dim in others]:
        raise InputError(
            f"The positions of the grid run along {clash[0]!r}, which the map needs for its own. "
            "Select one slice of the grid, or rename that dimension."
        )
    cells = math.prod([*(axis.values.size for axis in axes), *layout.sizes.values()])
    cells *= len(state.groups)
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


def _warn_of_missing_cells(layout: MapLayout, blanking: Blanking) -> None:
    """Warn of cells beyond the mesh or the background, unless they are blank on request."""
    state, axes, outline = layout.state, layout.axes, layout.outline()
    first = next(place for place, group in enumerate(state.groups) if group.solution is not None)
    # The mesh's edge is the same at every step, and each step would read a map.
    places = [axis for axis in outline.axes if not _is_time(state, axis)]
    # A background's dates run out at the ends first.
    once = [
        replace(a, values=np.append(a.values.min(), a.values.max()))
        for a in axes
        if _is_time(state, a)
    ]
    if (nearness := blanking.nearness) is not None:
        blanking = replace(blanking, nearness=lambda group, points: nearness(first, points))
    one_fit = replace(state, groups=(state.groups[first],))
    points = replace(outline, axes=places + once).points()
    evaluate(one_fit, points, False, lazy=False, blanking=blanking)


def _warn_of_far_cells(layout: MapLayout, blanking: Blanking) -> None:
    """A default region can be mostly empty, as the globe around a single swath is."""
    state, (cells, valid) = layout.state, layout.outline().points().columns()
    if layout.target is not None and not valid.any():
        warn("All or nearly all cells of this map lie off the Earth, and are missing.")
        return
    if not (kept := blanking.kept(cells, valid)).any():
        if blanking.masks:
            warn(
                f"All or nearly all of this map lies outside {blanking.description}, and is "
                "missing. Check the region, which is (west, east, south, north)."
            )
        return
    cells = take(cells, kept)
    remedy = "Keep the region near the data, or give the data too, with max_distance=."
    areas = area_factors(state, cells) if layout.target is None else np.ones(length(cells))
    basis_of(state).extrapolation(state).warn_of_region(
        cells, areas, _MOST_FAR_SHARE, "this map", remedy
    )


def _distance(layout: MapLayout, given: Any) -> float:
    """``max_distance=`` in the units of the distances beside the map."""
    state, on_globe = layout.state, layout.raster.position is not None
    if roles(state) and not on_globe and layout.target is None:
        raise InputError(
            f"With data=, max_distance= needs cells along both {' and '.join(roles(state))}. Give "
            "a narrow region in place of at=."
        )
    return parse_distance(given, on_globe)


def _near_cells(layout: MapLayout, observed: dict[str, xr.DataArray], distance: float) -> NearCells:
    state, axes = layout.state, layout.axes
    timeline = Timeline.of(state)
    times = [axis.values.ravel() for axis in axes if _is_time(state, axis)]
    steps = [None] if timeline is None else timeline.period.number(times[0]).tolist()
    near = observed[f"{state.specification.response.short_name}_distance"].values <= distance
    by_step = near.reshape(len(state.groups), len(steps), -1).swapaxes(0, 1)
    return NearCells(layout.raster, timeline, dict(zip(steps, by_step, strict=True)))


def _observations(layout: MapLayout, data: Any, progress: bool | None) -> dict[str, xr.DataArray]:
    state, axes = layout.state, layout.axes
    cells = {axis.variable.name: axis for axis in axes if axis.edges is not None}
    raster, times = layout.raster, [axis for axis in axes if _is_time(state, axis)]
    bins, distances = _bin(state, raster, times, data, progress)
    along = {own.name: own.values.size for own in [*times, *cells.values()] if own.values.ndim}
    along |= layout.sizes

    def stacked(by_step: list[dict[Any, Any]], absent: float) -> Any:
        nothing = np.full(raster.size, absent)
        parts = [own.get(group.label, nothing) for group in state.groups for own in by_step]
        return np.reshape(parts, (-1, *along.values()))

    count, weight, total = (
        stacked([{label: getattr(part, field) for label, part in own.items()} for own in bins], 0)
        for field in ("count", "weight", "total")
    )
    distance = stacked(distances, np.nan)
    if isinstance(raster, TargetRaster):
        distance.reshape(-1, raster.size)[:, ~raster.is_placed] = np.nan
    dims, response = list(along), state.specification.response
    name, units = response.short_name, units_in(response.attrs)
    first = layout.target.footing.u if layout.target else next(iter(cells.values())).variable
    distance_units = units_in(first.attrs)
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
        source = check_compatible(state, open_source(data, state.specification.request.y))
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
