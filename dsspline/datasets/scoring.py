"""How near a map of the made-up ozone is to the truth. Cells count by their area."""

from __future__ import annotations

from statistics import NormalDist

import numpy as np
import xarray as xr

from dsspline.datasets.field import ozone

_HALF_BAND = NormalDist().inv_cdf(0.975)


def error(values: xr.DataArray) -> tuple[float, float]:
    """The root mean square error where the map has values, and their share of its area."""
    misfit = values - ozone(values.lon, values.lat)
    return _area_mean(misfit**2) ** 0.5, _area_mean(values.notnull())


def coverage(values: xr.DataArray, standard_errors: xr.DataArray) -> float:
    """The share of the area where the 95% band holds the truth."""
    return _area_mean(abs(values - ozone(values.lon, values.lat)) <= _HALF_BAND * standard_errors)


def _area_mean(values: xr.DataArray) -> float:
    return float(values.astype(float).weighted(np.cos(np.radians(values.lat))).mean())
