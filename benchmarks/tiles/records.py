"""Seven real records, with clouds, a satellite or a fifth of the half orbits withheld."""

import numpy as np
import xarray as xr

# The file, the variable, and the step of the maps.
RECORDS = {
    "lst_stpetersburg": ("over_time/ssgp_modis_lst_stpetersburg.nc", "lst", "1D"),
    "lst_madrid": ("over_time/ssgp_modis_lst_madrid.nc", "lst", "1D"),
    "lst_vladivostok": ("over_time/ssgp_modis_lst_vladivostok.nc", "lst", "1D"),
    "alboran_sst": ("over_time/alboran_sst_2017_05.nc", "sst", "1D"),
    "med_adt": ("over_time/med_alongtrack_adt_2014.nc", "adt", "1D"),
    "jason3_wind": ("jason3_wind.nc", "wind_speed", "6h"),
    "s3_waves": ("over_time/s3ab_swh_global_2022_02.nc", "swh", "6h"),
}
CRYOSAT = 1
HALF_ORBIT = np.timedelta64(53, "m")


def masks(record, data):
    """What is withheld: one mask for each trial of a record."""
    if record.startswith("lst_"):
        on_the_day = data.time == np.datetime64(data.attrs["target_day"])
        return [(cloud.drop_vars("case") > 0) & on_the_day for cloud in data.hidden]
    if record == "alboran_sst":
        return [data.hidden > 0]
    if record == "med_adt":
        return [data.satellite == CRYOSAT]
    return [(data.time - data.time.min()) // HALF_ORBIT % 5 == 2]


def trials(folder, record):
    """For each trial, the rows to fit and those to predict, as v, lon, lat and time."""
    path, name, _ = RECORDS[record]
    data = xr.load_dataset(folder / path)
    for mask in masks(record, data):
        arrays = xr.broadcast(data[name], data.lon, data.lat, data.time, mask)
        v, lon, lat, time, is_withheld = (array.values.ravel() for array in arrays)
        rows = {"v": v.astype(float), "lon": lon.astype(float), "lat": lat.astype(float)}
        parts = np.isfinite(v) & ~is_withheld, np.isfinite(v) & is_withheld
        yield [{key: own[part] for key, own in (rows | {"time": time}).items()} for part in parts]
