"""Which stored variables are a response's position."""

import numpy as np
import pytest
import xarray as xr
from collecting import read

import dsspline
from dsspline.errors import InputError
from dsspline.io.sources import open_source

LON, LAT = np.meshgrid(np.linspace(-45, -35, 6), np.linspace(20, 40, 8))
DIMS, EAST, NORTH = ("line", "pixel"), {"units": "degrees_east"}, {"units": "degrees_north"}


def swath(attrs=None, **variables):
    return xr.Dataset({"v": (DIMS, LON * LAT, attrs or {}), **variables})


def assert_placed(data):
    rows = read(data).rows
    np.testing.assert_allclose([rows.x["lon"], rows.x["lat"]], [LON.ravel(), LAT.ravel()])


@pytest.mark.parametrize(
    ("east", "north", "factor"),
    [
        ({"units": "degrees_west"}, {"units": "degrees_south"}, -1),
        ({"units": "degrees", "positive": "west"}, {"units": "degree S"}, -1),
        ({"units": "radians"}, {"units": "rad"}, np.pi / 180),
        ({"units": "microdegrees_east"}, {"units": "1e-6 degrees_north"}, 1e6),
        ({"units": "arcsec"}, {"units": "arc_seconds"}, 3600),
        ({"units": "degrees longitude"}, {"units": "Degrees (N)"}, 1),
    ],
)
def test_declared_units_and_directions_are_honoured(east, north, factor):
    assert_placed(swath(lon=(DIMS, LON * factor, east), lat=(DIMS, LAT * factor, north)))


@pytest.mark.parametrize("named", [{}, {"coordinates": "/cell_lat /cell_lon"}])
@pytest.mark.parametrize("prefix", ["sc_", "spacecraft_", "scan_"])
def test_the_position_of_a_whole_scan_is_not_its_pixels(named, prefix):
    degrees = {"units": "degrees"}
    scan = {f"{prefix}lon": ("line", LON[:, 0], EAST), f"{prefix}lat": ("line", LAT[:, 0], NORTH)}
    errors = {"cell_lon_error": (DIMS, 0 * LON, degrees)}
    cells = {"cell_lon": (DIMS, LON, degrees), "cell_lat": (DIMS, LAT, degrees)}
    assert_placed(swath(named, **scan, **errors, **cells))


def test_the_spacecraft_stands_in_only_for_a_single_track():
    track = {"sat_lon": ("line", LON[:, 0], EAST), "sat_lat": ("line", LAT[:, 0], NORTH)}
    data = swath(nadir=("line", LAT[:, 0]), **track)
    assert open_source(data).default_predictors("nadir") == ["sat_lon", "sat_lat"]
    with pytest.raises(InputError, match="has no longitude and latitude"):
        open_source(data).default_predictors("v")


@pytest.mark.parametrize("path", ["/corrected/", "../corrected/", "corrected/"])
def test_the_coordinates_attribute_comes_first(path, tmp_path):
    wrong = xr.Dataset({"lon": (DIMS, LON + 9, EAST), "lat": (DIMS, LAT + 9, NORTH)})
    right = xr.Dataset({"lon": (DIMS, LON, EAST), "lat": (DIMS, LAT, NORTH)})
    data = swath({"coordinates": f"{path}lon {path}lat"})
    xr.DataTree.from_dict({"/": wrong, "corrected": right, "data": data}).to_netcdf(
        tmp_path / "a.nc"
    )
    assert_placed(tmp_path / "a.nc")


def test_positions_that_are_promised_and_absent_are_named():
    data = swath({"coordinates": "latitude longitude"})
    with pytest.raises(InputError, match=r"names latitude.* longitude.*another file"):
        dsspline.fit(data, "v")


def test_equal_candidates_are_not_guessed():
    pairs = {
        f"{n}_{k}": (DIMS, v) for n, v in [("lon", LON), ("lat", LAT)] for k in ("site", "cell")
    }
    with pytest.raises(InputError, match="can mean lon_site, lon_cell"):
        dsspline.fit(swath(**pairs), "v")


@pytest.mark.parametrize("ending", ["km", "m", "accel"])
def test_a_name_that_only_mentions_a_position_is_none(ending):
    source = open_source(swath(**{f"lon_{ending}": (DIMS, LON), f"lat_{ending}": (DIMS, LAT)}))
    assert source.variable(f"lon_{ending}").role is None


def test_a_position_of_the_same_group_or_ending_is_preferred():
    morning = xr.Dataset({"longitude": (DIMS, LON + 9, EAST), "latitude": (DIMS, LAT + 9, NORTH)})
    evening = swath(longitude_pm=(DIMS, LON, EAST), latitude_pm=(DIMS, LAT, NORTH))
    assert_placed(xr.DataTree.from_dict({"AM": morning, "PM": evening}))
    both = morning.rename(longitude="longitude_fn", latitude="latitude_fn").merge(evening)
    assert open_source(both.rename(v="v_pm")).default_predictors("v_pm")[0] == "longitude_pm"
