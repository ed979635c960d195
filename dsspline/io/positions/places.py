"""Pairs of coordinates, and the same places in another frame.

A frame is a `MapProjection`, or None for longitude and latitude.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np
import xarray as xr

from dsspline.core.geometry import KM_A_DEGREE, LONGITUDE_RANGE, unit_vectors
from dsspline.core.rows import Array
from dsspline.io.positions.projection import MapProjection, unit_of
from dsspline.io.request import Variable

Frame = MapProjection | None

# Some inverses, such as Robinson's, are good only to a few km near the poles.
_ROUND_TRIP_KM = 20.0
_CELL_KM = 0.1
# An odd number, so that the middle of a box is among its points.
_POINTS_A_SIDE = 361


@dataclass(frozen=True)
class Places:
    """Two variables that broadcast together, lazy or not: x and y, or longitude and latitude."""

    u: xr.Variable
    v: xr.Variable
    frame: Frame

    def seen_in(self, frame: Frame) -> Places:
        """The same in another frame, where they are missing if they have no place."""
        if is_same(self.frame, frame):
            return self
        options: dict[str, Any] = {"dask": "parallelized", "output_dtypes": [float, float]}
        function = partial(_converted_backwards, self.frame, frame)
        pair = self.v.to_base_variable(), self.u.to_base_variable()
        u, v = xr.apply_ufunc(
            function, *pair, output_core_dims=[(), ()], keep_attrs=False, **options
        )
        return Places(u, v, frame)


def frame_of(variable: Variable) -> Frame:
    """The projection of which a variable is an axis."""
    return variable.projection if variable.role is None and not variable.inputs else None


def is_same(first: Frame, second: Frame) -> bool:
    """Whether equal numbers are the same place in both."""
    if first is None or second is None:
        return first is second
    if (first.attributes, first.units) == (second.attributes, second.units):
        return True
    if first.why_unusable() or second.why_unusable():
        return False
    return first.identity == second.identity and unit_of(first) == unit_of(second)


def converted(source: Frame, target: Frame, u: Array, v: Array) -> tuple[Array, Array]:
    """Places in another frame, with NaN for those that are off the Earth or have no place there."""
    u, v = (np.asarray(own, float) for own in np.broadcast_arrays(u, v))
    if is_same(source, target):
        return u, v
    lon, lat = (u, v) if source is None else on_globe(source, u, v)
    is_real = (np.abs(lat) <= 90) & (LONGITUDE_RANGE[0] <= lon) & (lon <= LONGITUDE_RANGE[1])
    u, v = np.where(is_real, lon, np.nan), np.where(is_real, lat, np.nan)
    if target is not None:
        u, v = target.from_globe(np.where(np.abs(u) > 180, (u + 180) % 360 - 180, u), v)
    is_finite = np.isfinite(u) & np.isfinite(v)
    return np.where(is_finite, u, np.nan), np.where(is_finite, v, np.nan)


def spread(ranges: Sequence[Sequence[float]], frame: Frame) -> tuple[Array, Array]:
    """The longitudes and latitudes of points all over a box, and of any pole in it."""
    u, v = (np.linspace(low, high, _POINTS_A_SIDE) for low, high in ranges)
    lon, lat = (own.ravel() for own in converted(frame, None, u, v[:, None]))
    for pole in (-90.0, 90.0) if frame is not None else ():
        x, y = converted(None, frame, np.zeros(1), np.array([pole]))
        if u[0] <= x[0] <= u[-1] and v[0] <= y[0] <= v[-1]:
            lon, lat = np.append(lon, np.arange(360.0)), np.append(lat, np.full(360, pole))
    return lon[np.isfinite(lon)], lat[np.isfinite(lon)]


def shortest_arc_of(longitudes: Array) -> tuple[float, float]:
    """West, from -180 to 180, and east beyond it: the circle less its widest gap."""
    circle = np.sort((longitudes + 180.0) % 360.0 - 180.0)
    gaps = np.diff(circle, prepend=circle[-1] - 360.0)
    widest = int(np.argmax(gaps))
    return float(circle[widest]), float(circle[widest] + 360.0 - gaps[widest])


def true_areas(frame: Frame, x: Array, y: Array) -> Array:
    """The areas on the Earth of equal small cells about some places; 0 for those off it."""
    side = _CELL_KM / km_a_unit(frame)
    corners = [converted(frame, None, *own) for own in [(x, y), (x + side, y), (x, y + side)]]
    is_real = np.isfinite(corners).all(axis=(0, 1))
    origin, *ends = (unit_vectors(*np.nan_to_num(own)) for own in corners)
    return is_real * np.linalg.norm(np.cross(ends[0] - origin, ends[1] - origin, axis=0), axis=0)


def _converted_backwards(source: Frame, target: Frame, v: Array, u: Array) -> tuple[Array, Array]:
    """Taking y first puts its dimension first, as on a map."""
    return converted(source, target, u, v)


def on_globe(projection: MapProjection, x: Array, y: Array) -> tuple[Array, Array]:
    """Beyond the outline of a sinusoidal or a conic map, PROJ gives places that lie elsewhere."""
    lon, lat = projection.to_globe(x, y)
    if is_angular(projection):
        return lon, np.where(np.abs(y) * km_a_unit(projection) > 90.001 * KM_A_DEGREE, np.nan, lat)
    again = projection.from_globe(lon, lat)
    with np.errstate(invalid="ignore"):
        along = again[0] - x
        if (period := period_of(projection)) is not None:
            along = (along + period / 2) % period - period / 2
        is_lost = np.hypot(along, again[1] - y) * km_a_unit(projection) > _ROUND_TRIP_KM
    return np.where(is_lost, np.nan, lon), np.where(is_lost, np.nan, lat)


@lru_cache(maxsize=64)
def is_angular(frame: Frame) -> bool:
    """Whether its axes are a longitude and a latitude, if only about a rotated pole."""
    return frame is None or bool(frame.crs().is_geographic)


@lru_cache(maxsize=64)
def km_a_unit(frame: Frame) -> float:
    """The nominal length of one unit of its axes; for an angle, along a meridian."""
    if frame is None:
        return KM_A_DEGREE
    size = frame.crs().axis_info[0].unit_conversion_factor
    return unit_of(frame) * (
        float(np.degrees(size)) * KM_A_DEGREE if is_angular(frame) else size / 1e3
    )


@lru_cache(maxsize=64)
def period_of(frame: Frame) -> float | None:
    """The change in x that leads once round the globe, on a cylinder."""
    if frame is None or is_angular(frame):
        return round(360 * KM_A_DEGREE / km_a_unit(frame), 9)
    x, y = frame.from_globe(np.arange(-175.0, 180, 10), np.array([[-20.0], [50.0]]))
    if not np.isfinite(x).all() or np.ptp(y, axis=1).max() > 1e-6 * np.ptp(y):
        return None
    low, high = np.median(np.diff(x), axis=1).tolist()
    return 36 * abs(low) if abs(low - high) < 1e-6 * abs(low) else None
