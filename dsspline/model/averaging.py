"""The mean of the surface over a box or a mask, with its standard error."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from dsspline.bases.register import basis_of
from dsspline.core.rows import Array, Columns, length, slabs, take, thinned
from dsspline.engine.resources import within_configured_memory
from dsspline.errors import InputError
from dsspline.io.points import Points, names_for, with_derived
from dsspline.io.positions.places import Frame, converted, true_areas
from dsspline.io.positions.projection import MapProjection
from dsspline.io.positions.regridding import axes_of
from dsspline.model.axes import (
    Axis,
    by_predictor,
    default_range,
    derived,
    fixed_axes,
    free_predictors,
    parse_region,
    roles,
    time_axis,
)
from dsspline.model.blanking import Blanking, Ranges, area_asked, ranges_of
from dsspline.model.labelling import estimate_dataset
from dsspline.model.natural_means import NaturalMeans
from dsspline.model.prediction import find_points, missing_warner
from dsspline.model.targets.choosing import projected_area
from dsspline.model.targets.extents import Ends
from dsspline.model.targets.target import Footing
from dsspline.model.timeline import Timeline, at_each_step, span_asked
from dsspline.storage.state import Group, State

# Quadrature points: many for each knot, so that their error is far below the standard error.
_POINTS_A_KNOT, _LEAST_POINTS, _MOST_POINTS = 16, 40_000, 4_000_000
_POINTS_A_CELL = 4
_BATCH = 250_000
_MOST_FAR_SHARE = 0.1


@within_configured_memory()
def mean(
    state: State, region: Any, at: Mapping[str, Any] | None, time: Any, mask: Any
) -> xr.Dataset:
    """See `Model.mean`."""
    # A DataArray as the region gives weights and its own cells, which a mask does not.
    weighted = region if isinstance(region, xr.DataArray) else None
    region, around, blanking = area_asked(state, region if weighted is None else None, mask)
    region = region if weighted is None else weighted
    fixed, (region, span) = fixed_axes(state, at), span_asked(state, region, time)
    timeline, axes = Timeline.of(state), time_axis(state, fixed, span) + fixed
    times = [axis for axis in axes if timeline and axis.variable == timeline.variable]
    fixed = [axis for axis in axes if all(axis is not own for own in times)]
    points, weights = _region(state, region, around, blanking, axes)
    if region is None and not around:
        points, weights = _on_mesh(state, points, weights, axes)
    spans = None if timeline is None else _spans(timeline, times[0], span)
    results = _means(state, points, weights / weights.sum(), fixed, spans, blanking)
    _warn_of_far_parts(state, points, weights, fixed, blanking)
    if times:
        basis_of(state).extrapolation(state).warn_of_points(
            {times[0].variable.name: times[0].values}
        )
    kept = fixed if span else times + fixed
    along = [axis for axis in kept if axis.values.ndim]
    means, errors = np.moveaxis(results, -1, 0).reshape(2, -1, *(a.values.size for a in along))
    transform, dims = state.specification.transform, [axis.name for axis in along]
    band = () if transform is None else transform.band_of_mean(means, errors)
    result = estimate_dataset(state, means, errors, dims, _coordinates(kept), band=band)
    extents = [f"{name} {own.min():.4g} to {own.max():.4g}" for name, own in points.items()]
    if timeline and span:
        extents.append(f"{times[0].name} {timeline.text(span)}")
    if blanking.masks:
        extents.append(f"within {blanking.description}")
    return result.assign_attrs(dsspline_averaged_over="; ".join(extents))


def _region(
    state: State, region: Any, around: Ranges, blanking: Blanking, fixed: list[Axis]
) -> tuple[Columns, Array]:
    """The points to average over, and their weights."""
    frame, box, region = projected_area(state, region) or (None, [], region)
    ranged = by_predictor(state, region, "region") if isinstance(region, Mapping) else {}
    everything = dict.fromkeys([*(roles(state) or state.coverage.bounds), *ranged])
    names = free_predictors(state, fixed, everything)
    if Timeline.of(state) and not names:
        return {}, np.ones(1)
    if box:
        points, weights = _projected_box(
            state, frame, box, parse_region(state, region, names), names
        )
    elif isinstance(region, xr.DataArray):
        points, weights = _mask(state, _widened(state, region, names), names)
    else:
        points, weights = _box(state, around | parse_region(state, region, names), names, blanking)
    if not (kept := blanking.kept(points)).any():
        raise InputError(
            f"No part of the region of this mean lies within {blanking.description}. Give a "
            "region that does; the default is the box around the data."
        )
    return take(points, kept), weights[kept]


def _on_mesh(
    state: State, points: Columns, weights: Array, fixed: list[Axis]
) -> tuple[Columns, Array]:
    """The corners of the box around the data can lie beyond a mesh on a flat map."""
    if not (points and roles(state) and basis_of(state).own_step(state)):
        return points, weights
    values = [np.resize(axis.values.ravel()[:1], len(weights)) for axis in fixed]
    solution = next(iter(state.solved.solutions.values()))
    kept = np.isfinite(
        state.smoother.evaluate(solution, _held_at(state, points, fixed, values), False)[0]
    )
    return (take(points, kept), weights[kept]) if kept.any() else (points, weights)


def _spans(timeline: Timeline, times: Axis, span: tuple[int, int] | None) -> Array:
    """The first and last step of each mean."""
    if span is not None:
        return np.array([span])
    if not (times.values.size and np.isfinite(times.values).all()):
        raise InputError(f"at[{times.name!r}] has a missing time, or none. Give dates.")
    return timeline.period.number(times.values.reshape(-1, 1)).repeat(2, axis=1)


def _means(
    state: State,
    points: Columns,
    weights: Array,
    fixed: list[Axis],
    spans: Array | None,
    blanking: Blanking,
) -> Array:
    """Means and errors, with shape (groups, spans, combinations of the fixed values, 2)."""
    combinations = list(product(*(a.values.reshape(-1, 1) for a in fixed)))
    shape = len(state.groups), 1 if spans is None else len(spans), len(combinations), 2
    results, is_missing = np.full(shape, np.nan), False
    for column, values in enumerate(combinations):
        whole = _held_at(state, points, fixed, [np.broadcast_to(v, len(weights)) for v in values])
        # Where at= holds a coordinate, only now is it known which points a mask keeps.
        own, kept = weights, blanking.kept(whole, np.ones(len(weights), bool))
        if not kept.all():
            whole, own = take(whole, kept), weights[kept] / (weights[kept].sum() or 1.0)
        for row, group in enumerate(state.groups):
            if group.solution is not None and len(own):
                results[row, :, column] = _group_means(state, group, whole, own, spans)
                is_missing |= bool(np.isnan(results[row, :, column]).any())
    if is_missing:
        missing_warner(state)()
    return results


def _group_means(
    state: State, group: Group, points: Columns, weights: Array, spans: Array | None
) -> Array:
    def linear(weights: Array, spans: Array | None) -> Array:
        kept = np.flatnonzero(weights)
        batches = (
            (take(points, kept[own]), weights[kept[own]]) for own in slabs(len(kept), _BATCH)
        )
        return basis_of(state).means(state, group, batches, spans)

    if (transform := state.specification.transform) is not None:
        return NaturalMeans(state, transform, group, points, weights, linear).over(spans)
    means = linear(weights, spans)
    if (background := state.specification.background) is not None:
        for row, span in zip(means, [None] if spans is None else spans, strict=True):
            for timed, share in at_each_step(state, points, len(weights), span):
                guess = share * weights @ background.at(timed, group.label)
                row += [guess, 0 * guess]
    return means


def _warn_of_far_parts(
    state: State, points: Columns, weights: Array, fixed: list[Axis], blanking: Blanking
) -> None:
    points, weights = thinned(points, weights)
    rng = np.random.default_rng(0)
    held = [rng.choice(axis.values.ravel(), len(weights)) for axis in fixed]
    what, remedy = "the region of this mean", "Give a region near the data, or a mask."
    whole = _held_at(state, points, fixed, held)
    kept = blanking.kept(whole, np.ones(len(weights), bool))
    basis_of(state).extrapolation(state).warn_of_region(
        take(whole, kept), weights[kept], _MOST_FAR_SHARE, what, remedy
    )


def _coordinates(axes: list[Axis]) -> dict[str, Any]:
    return {axis.name: axis.labelled().variable for axis in axes}


def _held_at(state: State, points: Columns, fixed: list[Axis], values: list[Array]) -> Columns:
    """The points with values of the fixed predictors, and with all that follows from both."""
    points = {
        **points,
        **{axis.variable.name: own for axis, own in zip(fixed, values, strict=True)},
    }
    following = derived(state, [axis.variable for axis in fixed])
    for variable, names in following:
        if not points.keys() >= set(names):
            raise InputError(
                f"A mean cannot follow {variable.name} from step to step. Hold it at one value "
                "with at=, or average the maps of grid()."
            )
    return with_derived(points, following)


def _box(
    state: State, given: Ranges, names: list[str], blanking: Blanking
) -> tuple[Columns, Array]:
    """Points over a box: so many that enough of them lie in the masks."""
    n_cells = getattr(state.specification.background, "n_cells", 0)
    wanted = max(_POINTS_A_KNOT * state.smoother.n_knots, _POINTS_A_CELL * n_cells, _LEAST_POINTS)
    ranges = {name: given.get(name) or default_range(state, name)[0] for name in names}
    for mask in blanking.masks:
        for name, ends in ranges_of(mask).items():
            if name in ranges:
                ranges[name] = _overlap(ranges[name], ends, mask.on_globe and name == mask.names[0])
    if blanking.masks and names:
        share = blanking.kept(_gauss_points(ranges, _LEAST_POINTS)).mean()
        wanted = math.ceil(wanted / max(share, 1 / _LEAST_POINTS))
    points = _gauss_points(ranges, min(wanted, _MOST_POINTS))
    return points, area_factors(state, points)


def _projected_box(
    state: State, frame: Frame, box: list[Ends], given: Ranges, names: list[str]
) -> tuple[Columns, Array]:
    """Points over a box in the x and y of the data, for a model on the sphere."""
    position = Footing.needed(state, "region=").names
    if not {*position} <= {*names}:
        raise InputError(f"at= cannot hold {' or '.join(position)} in a region of x and y.")
    others = {n: given.get(n) or default_range(state, n)[0] for n in names if n not in position}
    wanted = min(max(_POINTS_A_KNOT * state.smoother.n_knots, _LEAST_POINTS), _MOST_POINTS)
    points = dict(_gauss_points(dict(zip(position, box, strict=True)) | others, wanted))
    x, y = (points[name] for name in position)
    points |= zip(position, converted(frame, None, x, y), strict=True)
    if not (kept := (weights := true_areas(frame, x, y)) > 0).any():
        raise InputError("The region of this mean lies off the Earth. Check its x and y.")
    return take(points, kept), weights[kept]


def _overlap(
    own: tuple[float, float], other: tuple[float, float], is_longitude: bool
) -> tuple[float, float]:
    """The part of a range that another covers, if that is one piece; otherwise all of it."""
    if is_longitude and own[1] - own[0] >= 360:
        return other
    turns = 360.0 * np.arange(-2, 3) if is_longitude else np.zeros(1)
    lows, highs = np.maximum(other[0] + turns, own[0]), np.minimum(other[1] + turns, own[1])
    pieces = np.flatnonzero(lows < highs)
    return (float(lows[pieces[0]]), float(highs[pieces[0]])) if len(pieces) == 1 else own


def _gauss_points(ranges: Ranges, total: int) -> Columns:
    """Two in each of many equal panels along every axis."""
    panels = math.ceil(total ** (1 / max(len(ranges), 1)) / 2)
    unit = ((np.arange(panels)[:, None] + 0.5 + np.array([-1, 1]) / math.sqrt(12)) / panels).ravel()
    nodes = np.meshgrid(*(a + unit * (b - a) for a, b in ranges.values()), indexing="ij")
    return dict(zip(ranges, map(np.ravel, nodes), strict=True))


def area_factors(state: State, points: Columns) -> Array:
    """Each point's share of area on a regular grid: the cosine of any latitude."""
    if not points:
        raise InputError(
            "at= fixes every predictor, which leaves nothing to average. Use predict()."
        )
    known = {name: variable.role for name, variable in state.specification.predictors.items()}
    latitudes = [
        n for n, role in (known | roles(state)).items() if role == "latitude" and n in points
    ]
    latitudes = [name for name in latitudes if np.abs(points[name]).max() <= 90]
    return np.cos(np.radians(points[latitudes[0]])) if latitudes else np.ones(length(points))


def _axes_of(state: State, mask: xr.DataArray) -> MapProjection | None:
    """The projection of a mask's own cells, if the model is on the sphere and they are not."""
    if (footing := Footing.of(state)) is None or footing.frame is not None:
        return None
    return axes_of(mask, None, footing.origin)


def _widened(state: State, mask: xr.DataArray, names: list[str]) -> xr.DataArray:
    """A mask of latitudes alone, as that of whole bands."""
    for name in names if _axes_of(state, mask) is None else ():
        variable = state.specification.predictors[name]
        if roles(state).get(name) == "longitude" and mask.coords.keys().isdisjoint(
            names_for(variable)
        ):
            west, east = default_range(state, name)[0]
            mask = mask.expand_dims({name: west + (east - west) * np.arange(0.5, 360) / 360})
    return mask


def _mask(state: State, mask: xr.DataArray, names: list[str]) -> tuple[Columns, Array]:
    """The mask's cells, each weighted by its value and its area."""
    found = find_points(state, mask, names)
    if set(mask.dims) != set(found.sizes):
        raise InputError(
            f"The mask has dimensions {mask.dims}, but its positions have {tuple(found.sizes)}. "
            "Select one slice of it."
        )
    points, valid = found.columns()
    shares = (mask.fillna(0).astype(float) * _cell_widths(state, found)).transpose(*found.sizes)
    areas = area_factors(state, points)
    if (own := _axes_of(state, mask)) is not None:
        x, y = (mask[n].variable.set_dims(found.sizes).values.ravel() for n in (own.x, own.y))
        areas = true_areas(own, x, y)
    weights = np.where(valid, shares.values.ravel() * areas, 0.0)
    if not weights.any() or weights.min() < 0:
        raise InputError("The mask selects no cells, or has negative values. Give True or 0 to 1.")
    return {name: values[weights > 0] for name, values in points.items()}, weights[weights > 0]


def _cell_widths(state: State, points: Points) -> Any:
    """For a grid with one axis a predictor, the product of its cells' sides; otherwise 1."""
    arrays, widths = points.arrays, xr.DataArray(1.0)
    if any(array.ndim != 1 for array in arrays) or len(points.sizes) != len(arrays):
        return widths
    for array, variable in zip(arrays, points.decoder.variables, strict=True):
        if array.size > 1:
            values = array.values.astype(float)
            if roles(state).get(variable.name) == "longitude":
                values = np.unwrap(values, period=360.0)
            widths = widths * xr.DataArray(_widths(values), dims=array.dims)
    return widths


def _widths(centres: Array) -> Array:
    """The mean of the steps on both sides of each cell, unless one of them jumps a gap."""
    steps = np.pad(np.abs(np.diff(centres)), 1, mode="edge")
    short, long = np.minimum(steps[:-1], steps[1:]), np.maximum(steps[:-1], steps[1:])
    return np.where(long < 1.9 * short, (short + long) / 2, short)
