"""The box on a projection that holds a model's data, or a region."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dsspline.core.geometry import KM_A_DEGREE
from dsspline.core.rows import Array
from dsspline.errors import InputError
from dsspline.io.positions.places import (
    Frame,
    converted,
    is_angular,
    is_same,
    km_a_unit,
    shortest_arc_of,
    spread,
)
from dsspline.io.positions.projection import MapProjection
from dsspline.model.targets.target import Footing
from dsspline.storage.state import State

Ends = tuple[float, float]

# Web Mercator ends where it has this scale. Towards a singular point it grows without bound.
_MOST_SCALE = 11.6
_NUDGE_DEGREES = 1e-4


def box_of_data(state: State, footing: Footing, frame: Frame) -> list[Ends]:
    """The ranges of x and y about the rows, or about the part of them that suits the projection."""
    ranges, source = [state.coverage.bounds[name] for name in footing.names], footing.frame
    if state.coverage.projected and footing.origin is not None:
        ends = state.coverage.projected
        ranges, source = [(ends[0], ends[1]), (ends[2], ends[3])], footing.origin
    if is_same(source, frame):
        return [(-180.0, 180.0), ranges[1]] if frame is None and _is_round(ranges[0]) else ranges
    lon, lat = spread(ranges, source)
    if frame is not None and len(lon) and _is_round(shortest_arc_of(lon)) and np.ptp(lat) > 90:
        lon, lat = _home_of(frame, lon, lat)
    return _box(lon, lat, frame, "None of the model's data")


def box_of_ranges(ranges: Sequence[Ends], source: Frame, frame: Frame) -> list[Ends]:
    """The same about a box in another frame."""
    if is_same(source, frame):
        return list(ranges)
    return _box(*spread(ranges, source), frame, "No part of the region")


def checked_degrees(given: Sequence[Any], default: Sequence[Ends]) -> list[Ends]:
    """A user's longitudes, running east, and latitudes. Either may be None."""
    pairs = [other if own is None else own for own, other in zip(given, default, strict=True)]
    pairs = [(own.start, own.stop) if isinstance(own, slice) else own for own in pairs]
    try:
        (west, east), (south, north) = (map(float, own) for own in pairs)
    except (TypeError, ValueError):
        west = east = south = north = math.nan
    east += 360.0 * (east < west)
    if not (-360 <= west < east <= min(west + 360, 720) and -90 <= south < north <= 90):
        raise InputError(
            f"The region {pairs!r} is not (west, east, south, north) in degrees. Give that, or "
            "{'x': (low, high), 'y': (low, high)} in the projection's units, or polygons."
        )
    return [(west, east), (south, north)]


def _is_round(longitudes: Ends) -> bool:
    return longitudes[1] - longitudes[0] > 180


def _home_of(projection: MapProjection, lon: Array, lat: Array) -> tuple[Array, Array]:
    """For global data, the area that a CRS is meant for, or a polar one's hemisphere."""
    if (area := projection.crs().area_of_use) is not None:
        width = (area.east - area.west) % 360 or 360.0
        south, north = max(area.south, lat.min()), min(area.north, lat.max())
        if south < north and (width < 360 or area.north - area.south < 120):
            return spread([(area.west, area.west + width), (south, north)], None)
    x, y = converted(None, projection, np.arange(-175.0, 180, 10), np.array([[-80.0], [80.0]]))
    south, north = np.hypot(np.ptp(x, axis=1), np.ptp(y, axis=1))
    # About a pole, the far parallels are far the longer. A view from space shows none of them.
    if is_angular(projection) or not (south > 5 * north or north > 5 * south):
        return lon, lat
    return lon, np.maximum(lat, 0) if north < south else np.minimum(lat, 0)


def _box(lon: Array, lat: Array, frame: Frame, what: str) -> list[Ends]:
    x, y = converted(None, frame, lon, lat)
    kept = np.isfinite(x) if is_angular(frame) else _is_shown(lon, lat, x, y, frame)
    if not kept.any():
        raise InputError(
            f"{what} can be shown on this projection. Choose another, or give region= as "
            "{'x': (low, high), 'y': (low, high)}."
        )
    along_x = float(x[kept].min()), float(x[kept].max())
    if is_angular(frame):
        unit = km_a_unit(frame) / KM_A_DEGREE
        west, east = shortest_arc_of(x[kept] * unit)
        west, east = (-180.0, 180.0) if east - west > 350 else (west, east)
        along_x = west / unit, east / unit
    return [along_x, (float(y[kept].min()), float(y[kept].max()))]


def _is_shown(lon: Array, lat: Array, x: Array, y: Array, frame: Frame) -> Array:
    """Which points have a place on a map, and are not magnified there beyond all use."""
    shown = np.abs(converted(frame, None, x, y)[1] - lat) < 0.2
    to_x, to_y = converted(None, frame, lon, lat - np.copysign(_NUDGE_DEGREES, lat))
    scale = np.hypot(to_x - x, to_y - y) * km_a_unit(frame) / (_NUDGE_DEGREES * KM_A_DEGREE)
    fair = shown & ~(scale > _MOST_SCALE)
    return fair if fair.any() else shown
