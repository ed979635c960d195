"""The true field behind the made-up observations, and how near a map comes to it."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from dsspline.core.smoother import HALF_BAND

# Longitude, latitude, radius in radians, and height in Dobson units.
_HIGHS_AND_LOWS = (
    (-35, -76, 0.36, -190),  # The Antarctic hole, a little off the pole.
    (125, -52, 0.42, 60),
    (160, 56, 0.33, 55),
    (-85, 58, 0.24, 35),
    (5, 54, 0.17, -45),
    (88, 31, 0.15, -25),
)


def ozone(lon: Any, lat: Any) -> Any:
    """A made-up total ozone column in Dobson units, smooth over the whole globe.

    It is low in the tropics, has a hole over Antarctica, highs and lows 2,000 to 5,000 km across,
    and a train of waves in the middle latitudes of each hemisphere.

    Parameters
    ----------
    lon, lat : array-like
        Degrees, in any longitude convention. They broadcast; DataArrays do so by dimension name.

    Examples
    --------
    >>> ozone([0, -35], [0, -76]).round(-1)
    array([260., 160.])
    """
    east, north = np.radians(lon, dtype=np.float64), np.radians(lat, dtype=np.float64)
    ring, z = np.cos(north), np.sin(north)
    x, y = ring * np.cos(east), ring * np.sin(east)
    column = _waves(east, ring, z) + (260 + z * z * (105 + 15 * z))
    for centre_lon, centre_lat, radius, height in _HIGHS_AND_LOWS:
        a, b = np.radians([centre_lon, centre_lat])
        cosine = x * (np.cos(b) * np.cos(a)) + y * (np.cos(b) * np.sin(a)) + z * np.sin(b)
        column += height * np.exp((cosine - 1) * (2 / radius**2))
    return column


def _waves(east: Any, ring: Any, z: Any) -> Any:
    # cos(latitude)^m makes a wave of zonal number m smooth at the poles.
    ring_cubed = ring * ring * ring
    return np.cos(6 * east + 7 * z) * (ring_cubed * ring_cubed * z * z * 150)


def error(values: xr.DataArray) -> tuple[float, float]:
    """The root mean square error where the map has values, and their share of its area."""
    misfit = values - ozone(values.lon, values.lat)
    return _area_mean(misfit**2) ** 0.5, _area_mean(values.notnull())


def coverage(values: xr.DataArray, standard_errors: xr.DataArray) -> float:
    """The share of the area where the 95% band holds the truth."""
    return _area_mean(abs(values - ozone(values.lon, values.lat)) <= HALF_BAND * standard_errors)


def _area_mean(values: xr.DataArray) -> float:
    return float(values.astype(float).weighted(np.cos(np.radians(values.lat))).mean())
