"""Twelve small swath files with a known truth, and the means to spoil them.

A granule is a Dataset of values exactly as they are stored: `write` packs nothing and adds no fill
value. A variable named "a/b" goes into the group a.
"""

from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

N_FILES = 12
N_ROWS = 18_360
DIMS = ("scan", "pixel")


def truth(lon, lat):
    """The field that `v` measures, in K."""
    lon, lat = np.radians(lon), np.radians(lat)
    return 285 + 10 * np.sin(lat) + 5 * np.cos(lat) ** 2 * np.cos(lon) * np.sin(lon)


def _positions(n_scans, turn):
    u = np.radians(np.linspace(0, 360, n_scans, endpoint=False))[:, None]
    c = np.radians(np.linspace(-12, 12, 20))
    x, y, z = np.broadcast_arrays(np.cos(c) * np.cos(u), np.cos(c) * np.sin(u), np.sin(c))
    tilt = np.radians(98)
    y, z = y * np.cos(tilt) - z * np.sin(tilt), y * np.sin(tilt) + z * np.cos(tilt)
    x, y = x * np.cos(turn) - y * np.sin(turn), x * np.sin(turn) + y * np.cos(turn)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arcsin(z))


def granules(seed=0, first_orbit=0):
    """The clean granules. A later `first_orbit` gives the same tracks at later times."""
    random = np.random.default_rng(seed)
    made = []
    for g in range(N_FILES):
        lon, lat = _positions(60 + 3 * g, np.radians(15 * g))
        seconds = 6000.0 * (first_orbit + g) + np.arange(len(lon))
        variables = {
            "lon": (DIMS, lon, {"units": "degrees_east"}),
            "lat": (DIMS, lat, {"units": "degrees_north"}),
            "v": (DIMS, truth(lon, lat) + random.normal(0, 0.5, lon.shape), {"units": "K"}),
            "sigma": (DIMS, np.full(lon.shape, 0.5), {"units": "K"}),
            "qa": (DIMS, np.ones(lon.shape)),
            "time": ("scan", seconds, {"units": "seconds since 2020-01-01"}),
        }
        made.append(xr.Dataset(variables, attrs={"orbit": 1000 + first_orbit + g}))
    return made


def write(granule, path, format="NETCDF4"):
    """Write one granule, and give its path."""
    with netCDF4.Dataset(path, "w", format=format) as file:
        file.setncatts(granule.attrs)
        for dim, size in granule.sizes.items():
            file.createDimension(dim, size)
        for name, variable in granule.variables.items():
            attrs = dict(variable.attrs)
            stored = file.createVariable(
                name, variable.dtype, variable.dims, fill_value=attrs.pop("_FillValue", None)
            )
            stored.set_auto_maskandscale(False)
            stored.setncatts(attrs)
            if variable.size:
                stored[...] = variable.values
    return Path(path)


def write_all(made, folder, format="NETCDF4"):
    """Write granules as g00.nc, g01.nc, ..., and give their paths."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    return [write(one, Path(folder) / f"g{g:02}.nc", format) for g, one in enumerate(made)]


def pooled(made):
    """All rows of clean granules as one Dataset along "obs", with dates and `orbit`."""
    parts = [xr.broadcast(one.assign(orbit=one.attrs["orbit"]))[0] for one in made]
    variables = {
        name: ("obs", np.concatenate([p[name].values.ravel() for p in parts]), variable.attrs)
        for name, variable in parts[0].variables.items()
    }
    return xr.decode_cf(xr.Dataset(variables)).drop_encoding()
