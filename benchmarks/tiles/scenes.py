"""Eight real scenes, each with a fifth of its rows withheld in round holes, as clouds would."""

import netCDF4
import numpy as np
from scipy.spatial import cKDTree

RADIUS_KM = 6371.0088
_TROPOMI = ("PRODUCT/methane_mixing_ratio", "PRODUCT/longitude", "PRODUCT/latitude")
_TEMPO = ("product/vertical_column_stratosphere", "geolocation/longitude", "geolocation/latitude")
# The files, and the names of the value, the longitude and the latitude.
SCENES = {
    "modis_sst": ("native/SS_MODIS_T-*", ("sea_surface_temperature", "lon", "lat")),
    "amsr2_sst": ("native/SS_AMSR2-*", ("sea_surface_temperature", "lon", "lat")),
    "ascat_wind": ("native/ascat_20150702_*", ("wind_speed", "lon", "lat")),
    "tropomi_ch4": ("native/S5P_*07407*", _TROPOMI),
    "tempo_no2": ("native/TEMPO_*S012G03*", _TEMPO),
    "argo_temp": ("argo_temp.nc", ("temp100", "lon", "lat")),
    "jason3_wind": ("jason3_wind.nc", ("wind_speed", "lon", "lat")),
    "airs_co2": ("airs_co2_2003_05.nc", ("co2", "lon", "lat")),
}


def read(folder, scene):
    """The usable rows, as the columns v, lon and lat."""
    pattern, names = SCENES[scene]
    tables = []
    for path in sorted(folder.glob(pattern)):
        with netCDF4.Dataset(path) as file:
            table = np.ma.column_stack([file[name][:].astype(float).ravel() for name in names])
            if scene == "amsr2_sst":
                table[np.ma.filled(file["quality_level"][:], 0).ravel() < 4] = np.ma.masked
        tables.append(table.filled(np.nan))
    rows = np.concatenate(tables)
    return dict(zip(("v", "lon", "lat"), rows[np.isfinite(rows).all(axis=1)].T, strict=True))


def in_space(rows):
    """Positions in km."""
    east, north = np.radians([rows["lon"], rows["lat"]])
    ring = np.cos(north)
    return RADIUS_KM * np.column_stack([ring * np.cos(east), ring * np.sin(east), np.sin(north)])


def split(rows, seed):
    """The rows to fit and those to predict. The holes' sizes are even in their logs."""
    places, rng = in_space(rows), np.random.default_rng(seed)
    tree, n = cKDTree(places), len(places)
    is_withheld, log_largest = np.zeros(n, bool), np.log(min(n // 200, 1000))
    while 5 * is_withheld.sum() < n:
        count = int(np.exp(rng.uniform(0, log_largest)))
        is_withheld[tree.query(places[rng.integers(n)], count)[1]] = True
    return [{name: own[part] for name, own in rows.items()} for part in (~is_withheld, is_withheld)]
