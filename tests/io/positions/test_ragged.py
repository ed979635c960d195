"""CF's ragged and gathered arrays, against `np.repeat` and plain indexing."""

import numpy as np
import pytest
import xarray as xr
from collecting import read

from dsspline.errors import InputError

COUNTS = np.array([3, 0, 7, 1, 9, 4])
STATION = np.repeat(np.arange(6), COUNTS)
LON, LAT = np.linspace(0, 10, 6), np.linspace(40, 45, 6)
STATIONS = {"lon": ("station", LON), "lat": ("station", LAT), "name": ("station", list("abcdef"))}
VALUES = {"v": ("obs", np.arange(24.0))}


def contiguous():
    return xr.Dataset(STATIONS | VALUES | {"n": ("station", COUNTS, {"sample_dimension": "obs"})})


def indexed():
    return xr.Dataset(
        STATIONS | VALUES | {"i": ("obs", STATION, {"instance_dimension": "station"})}
    )


def profiles():
    counts = ("profile", [3, 2, 5, 1, 9, 4], {"sample_dimension": "obs"})
    index = ("profile", [0, 2, 2, 3, 4, 5], {"instance_dimension": "station"})
    return xr.Dataset(STATIONS | VALUES | {"n": counts, "i": index})


@pytest.mark.parametrize("form", ["memory", "chunks", "netCDF-3", "zarr"])
@pytest.mark.parametrize("layout", [contiguous, indexed, profiles])
@pytest.mark.filterwarnings("ignore:.*Zarr")
def test_each_sample_gets_its_stations_values(layout, form, tmp_path):
    data = layout()
    if form == "chunks":
        data = data.chunk(obs=5, station=4)
    elif form == "netCDF-3":
        data.to_netcdf(data := tmp_path / "a.nc", format="NETCDF3_64BIT")
    elif form == "zarr":
        data.chunk(obs=5).to_zarr(data := tmp_path / "a.zarr", write_empty_chunks=True)
    rows = read(data, by="name").rows
    order = np.argsort(rows.y)
    np.testing.assert_array_equal(rows.x["lon"][order], LON[STATION])
    assert "".join(rows.group[order]) == "".join(np.array(list("abcdef"))[STATION])


def test_samples_without_a_station_are_counted():
    data = indexed().copy(deep=True)
    data["i"][:3], data["lat"][2] = [-1, 6, 99], np.nan
    assert read(data).dropped == {
        "lon is not given for these rows of the ragged array": 3,
        "lat is missing": 7,
    }


def test_counts_that_no_longer_match_are_refused():
    with pytest.raises(InputError, match="counts 24 samples, and 'obs' has 20"):
        read(contiguous().isel(obs=slice(4, None)))


def test_gathered_points_find_their_cells():
    points = np.array([0, 5, 6, 17, 35])
    data = xr.Dataset(
        {"v": ("land", np.arange(5.0))},
        {"lon": LON, "lat": LAT, "land": ("land", points, {"compress": "lat lon"})},
    )
    rows = read(data).rows
    np.testing.assert_array_equal(
        [rows.x["lon"], rows.x["lat"]], [LON[points % 6], LAT[points // 6]]
    )


def test_a_selection_of_stations_in_xarray_is_refused():
    data = contiguous()
    with pytest.raises(InputError, match="more values than the instances count"):
        read(data.isel(station=[2, 4]))
    with pytest.raises(InputError, match="has gained the dimension 'station'"):
        read(data.assign(v=data.v.where(data.lat > 42)))


def test_spare_samples_at_the_end_are_no_fault():
    assert read(contiguous().pad(obs=(0, 5))).dropped == {"v is missing": 5}
