"""Positions between tie points, against those that the tie points were taken from."""

import numpy as np
import pytest
import xarray as xr
from collecting import read

import dsspline
from dsspline.errors import InputError

DIMS, TIES = ("line", "pixel"), ("tie_line", "tie_pixel")


def scene(lon0, lat0, shape):
    """Pixels 1 km apart on a plane that touches the globe."""
    north, east = np.meshgrid(*((np.arange(n) - n / 2) / 6371 for n in shape), indexing="ij")
    a, b = np.radians([lon0, lat0])
    x, z = np.cos(b) - north * np.sin(b), np.sin(b) + north * np.cos(b)
    lon = np.degrees(a + np.arctan2(east, x))
    return (lon + 180) % 360 - 180, np.degrees(np.arctan2(z, np.hypot(x, east)))


def tied(lon, lat, lines, pixels, dims=TIES):
    ties = {"lon": (dims, lon[lines][:, pixels]), "lat": (dims, lat[lines][:, pixels])}
    return xr.Dataset({"v": (DIMS, np.arange(lon.size, dtype=float).reshape(lon.shape)), **ties})


def assert_within_a_metre(found, lon, lat):
    assert len(found.rows) == lon.size
    order = np.argsort(found.rows.y)
    turn = (found.rows.x["lon"][order] - lon.ravel() + 180) % 360 - 180
    assert np.abs(turn * np.cos(np.radians(lat.ravel()))).max() < 1e-5
    assert np.abs(found.rows.x["lat"][order] - lat.ravel()).max() < 1e-5


@pytest.mark.parametrize("centre", [(-40, 30), (180, -60), (10, 89.95)])
@pytest.mark.parametrize("chunks", [None, 7])
def test_centred_tie_points_cross_the_dateline_and_the_pole(centre, chunks):
    lon, lat = scene(*centre, (40, 54))
    data = tied(lon, lat, slice(2, None, 5), slice(2, 50, 5))
    found = read(data.chunk(chunks) if chunks else data)
    assert_within_a_metre(found, lon, lat)
    assert "centre of 5 by 5 pixels" in found.warning


def test_tie_points_on_the_first_and_last_pixels_need_no_guess(tmp_path):
    lon, lat = scene(180, 10, (12, 33))
    tied(lon, lat, slice(None), slice(None, None, 8)).to_netcdf(tmp_path / "a.nc")
    found = read(tmp_path / "a.nc")
    assert_within_a_metre(found, lon, lat)
    assert found.warning is None


@pytest.mark.parametrize("convention", ["CF", "SeaDAS"])
def test_listed_tie_points_may_be_uneven(convention):
    lon, lat = scene(0, 50, (6, 30))
    pixels = np.array([0, 4, 15, 22, 29])
    data = tied(lon, lat, slice(None), pixels, ("line", "tie_pixel"))
    if convention == "CF":
        data["index"] = "tie_pixel", pixels
        data["method"] = (), 0, {"tie_point_mapping": "pixel: index tie_pixel"}
        data.v.attrs["coordinate_interpolation"] = "lat: lon: method"
    else:
        data["cntl_pt_cols"] = "tie_pixel", pixels + 1
    assert_within_a_metre(read(data), lon, lat)


@pytest.mark.parametrize("fill", [np.nan, -999.0])
def test_a_missing_tie_point_takes_only_its_neighbours(fill):
    lon, lat = scene(0, 50, (4, 33))
    lon[1, 16] = fill
    found = read(tied(lon, lat, slice(None), slice(None, None, 8)))
    assert found.dropped == {"lon is missing": 15}


def test_positions_of_another_grid_are_not_stretched_to_fit():
    lon, lat = scene(0, 50, (20, 20))
    with pytest.raises(InputError, match="even as tie points"):
        dsspline.fit(tied(lon, lat, slice(19), slice(13)), "v")
