"""Positions from grid mappings, against closed forms and the mappings' own documents."""

import sys

import numpy as np
import pytest
import xarray as xr
from collecting import read

import dsspline
from dsspline.errors import InputError
from dsspline.io.positions import projection
from dsspline.io.sources import open_source

pyproj = pytest.importorskip("pyproj")

RADIUS = 6_371_000.0
POLAR = {
    "grid_mapping_name": "polar_stereographic",
    "latitude_of_projection_origin": 90.0,
    "straight_vertical_longitude_from_pole": -45.0,
    "scale_factor_at_projection_origin": 1.0,
    "earth_radius": RADIUS,
}
SOUTH = POLAR | {"latitude_of_projection_origin": -90.0}
METRES = np.arange(-950e3, 1e6, 1e5)


def gridded(mapping, x=METRES, y=METRES, units="m", level=0.0):
    values = level + np.random.default_rng(0).normal(0, 0.1, (len(y), len(x)))
    return xr.Dataset(
        {"v": (("y", "x"), values, {"grid_mapping": "crs"}), "crs": ((), 0, mapping)},
        {"x": ("x", np.array(x), {"units": units}), "y": ("y", np.array(y), {"units": units})},
    )


def positions(data):
    rows = read(data).rows
    return rows.x["lon"], rows.x["lat"]


@pytest.mark.parametrize("form", ["file", "memory", "chunks", "zarr", "km", "arithmetic"])
def test_a_polar_grid_gives_the_closed_form(form, tmp_path):
    data = gridded(POLAR, METRES / 1e3, METRES / 1e3, "km") if form == "km" else gridded(POLAR)
    if form in ("file", "zarr"):
        path = tmp_path / f"a.{form}"
        data.to_netcdf(path) if form == "file" else data.to_zarr(path, consolidated=False)
        data = path
    elif form == "chunks":
        data = data.chunk(y=7)
    elif form == "arithmetic":
        data = data.set_coords("crs").v.drop_attrs(deep=False)
    x, y = (own.ravel() for own in np.meshgrid(METRES, METRES))
    lon, lat = positions(data)
    np.testing.assert_allclose(lat, 90 - 2 * np.degrees(np.arctan(np.hypot(x, y) / 2 / RADIUS)))
    turn = lon - (np.degrees(np.arctan2(x, -y)) - 45)
    np.testing.assert_allclose((turn + 180) % 360, 180)


GOES = {
    "grid_mapping_name": "geostationary",
    "perspective_point_height": 35786023.0,
    "semi_major_axis": 6378137.0,
    "semi_minor_axis": 6356752.31414,
    "longitude_of_projection_origin": -75.0,
    "sweep_angle_axis": "x",
}
SINUSOIDAL = {"grid_mapping_name": "sinusoidal", "longitude_of_central_meridian": 0}
ROTATED = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}
UTM = {"grid_mapping_name": "universal_transverse_mercator", "utm_zone_number": 18}
NSIDC_SOUTH = {
    "grid_mapping_name": "polar_stereographic",
    "latitude_of_projection_origin": -90,
    "standard_parallel": 70,
    "longitude_of_projection_origin": 0,
}


@pytest.mark.parametrize(
    ("mapping", "x", "y", "units", "lon", "lat"),
    [
        # The worked example of the GOES-R product user's guide.
        (GOES, -0.024052, 0.095340, "rad", -84.690932, 33.846162),
        (SINUSOIDAL | {"earth_radius": 6371.0}, RADIUS / 2, RADIUS * np.pi / 3, "m", 57.29578, 60),
        (ROTATED, 0.0, 0.0, "degrees", 18, 50.75),
        (UTM, 5e5, 0.0, "m", -75, 0),
        ({"epsg_code": "EPSG:32718"}, 500.0, 1e4, "kilometres", -75, 0),
        ({"epsg_code": "EPSG:32718"}, 5.0, 100.0, "100  km", -75, 0),
        ({"proj4text": "+proj=laea +lat_0=52 +lon_0=10"}, 0.0, 0.0, "", 10, 52),
        ({"spatial_ref": pyproj.CRS(4326).to_wkt("WKT1_GDAL")}, 170.0, -3.0, "", 170, -3),
        (NSIDC_SOUTH, 0.0, 1e-3, "m", 0, -90),
    ],
)
def test_a_known_point_of_each_projection(mapping, x, y, units, lon, lat):
    found = positions(gridded(mapping, [x], [y], units))
    np.testing.assert_allclose(np.ravel(found), [lon, lat], atol=1e-5)


def test_the_satellite_is_no_pixel_and_space_is_counted():
    data = gridded(GOES, [0.0, 0.1, 0.2], [0.0, 0.01], "rad").assign(
        nominal_satellite_subpoint_lon=((), -75.2, {"units": "degrees_east"}),
        nominal_satellite_subpoint_lat=((), 0.0, {"units": "degrees_north"}),
    )
    assert open_source(data).default_predictors("v") == ["lon", "lat"]
    found = read(data)
    assert found.dropped == {"lon is off the Earth in its projection": 2}
    assert found.rows.x["lon"][0] == pytest.approx(-75)


@pytest.mark.parametrize("standard_names", [True, False])
def test_rotated_axes_named_lon_and_lat_are_not_positions(standard_names):
    data = gridded(ROTATED, [-1.0, 0, 1], [-1.0, 0, 1], "degrees").rename(x="lon", y="lat")
    if standard_names:
        data.lon.attrs["standard_name"] = "grid_longitude"
        data.lat.attrs["standard_name"] = "grid_latitude"
    lon, lat = positions(data)
    assert (lon[4], lat[4]) == pytest.approx((18, 50.75))


def test_a_geographic_raster_is_fitted_on_the_globe_under_its_own_names():
    data = gridded({"grid_mapping_name": "latitude_longitude"}, METRES / 6e3, METRES / 2e4, "")
    assert dsspline.fit(data, "v", knots=20).formula == "sphere(x, y)"


@pytest.fixture
def both_poles(tmp_path):
    gridded(POLAR, level=9).to_netcdf(tmp_path / "north.nc")
    gridded(SOUTH, level=2).to_netcdf(tmp_path / "south.nc")
    return tmp_path


@pytest.mark.filterwarnings("ignore::dsspline.DssplineWarning")
def test_files_in_different_projections_combine(both_poles):
    model = dsspline.fit(both_poles, "v", knots=20)
    found = model.predict({"lon": [0, 0], "lat": [90, -90]}).v
    np.testing.assert_allclose(found, [9, 2], atol=0.1)


def test_equal_values_in_two_projections_are_no_copies(tmp_path):
    for name, mapping in {"north": POLAR, "south": SOUTH}.items():
        gridded(mapping).assign_coords(time=np.datetime64("2020")).to_netcdf(
            tmp_path / f"{name}.nc"
        )
    assert [record.status for record in read(tmp_path).ledger] == ["used", "used"]


def test_a_plane_refuses_mixed_projections(both_poles):
    north, south = sorted(both_poles.iterdir())
    options = {"x": "thinplate(x, y)", "knots": 20}
    with pytest.raises(InputError, match=r"grid mappings differ.*north.nc.*'lon', 'lat'"):
        dsspline.fit(both_poles, "v", **options)
    with pytest.raises(InputError, match="grid mappings differ"):
        dsspline.fit(north, "v", **options).update(south)
    sensors = [dsspline.Sensor(path.stem, path) for path in (north, south)]
    with pytest.raises(InputError, match="grid mappings differ"):
        dsspline.fit(sensors, "v", **options)


def test_two_descriptions_of_one_projection_share_a_plane(tmp_path):
    gridded(UTM).to_netcdf(tmp_path / "a.nc")
    gridded({"crs_wkt": pyproj.CRS(32618).to_wkt()}, level=1).to_netcdf(tmp_path / "b.nc")
    assert len(read(tmp_path, x=("x", "y")).rows) == 800


@pytest.mark.parametrize(
    ("x", "resolution", "formula"),
    [
        (None, "200km", "mesh(lon, lat"),
        (["x", "y"], "200km", "mesh(lon, lat"),
        (None, 2e5, "mesh(x, y"),
    ],
)
def test_a_resolution_is_on_the_globe_if_it_has_a_unit(x, resolution, formula):
    model = dsspline.fit(gridded(POLAR), "v", x, resolution=resolution)
    assert (model.formula[: len(formula)], model.n_obs) == (formula, 400)


def test_metres_are_never_taken_for_degrees():
    with pytest.raises(InputError, match=r"axis of the projection 'crs'.*lon and lat"):
        dsspline.fit(gridded(POLAR), "v", "sphere(x, y)")


def test_an_incomplete_mapping_stays_on_its_plane_and_says_so():
    data = gridded({"grid_mapping_name": "transverse_mercator"})
    with pytest.warns(dsspline.DssplineWarning, match="off the globe.*longitude of its origin"):
        assert "lon" not in dsspline.fit(data, "v", knots=20).formula
    with pytest.raises(InputError, match=r"has no longitude.*declare"):
        dsspline.fit(data, "v", ["lon", "lat"])


def test_without_pyproj_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyproj", None)
    projection.unit_of.cache_clear()
    with pytest.raises(InputError, match=r"dsspline\[projections\]"):
        dsspline.fit(gridded(POLAR), "v", resolution="100km")


def test_the_default_formula_leaves_out_the_variable_of_by():
    days = np.datetime64("2020-01-01", "ns") + np.arange(2) * np.timedelta64(1, "D")
    stack = gridded(POLAR).v.drop_attrs().expand_dims(time=days)
    for by in ("time", "time.1D"):
        assert "time" not in dsspline.fit(stack, "v", by=by, knots=20).formula


@pytest.mark.filterwarnings("ignore::dsspline.DssplineWarning")
def test_rotated_axes_are_a_sphere_that_the_built_in_coast_does_not_fit():
    axis = np.linspace(-1, 1, 12)
    data = gridded(ROTATED, axis, axis, "degrees")
    assert dsspline.fit(data, "v", "sphere(x, y)", knots=20).n_obs == 144
    with pytest.raises(InputError, match="needs longitude and latitude"):
        dsspline.fit(data, "v", "sphere(x, y)", knots=20, mask="land")


def test_a_cone_with_one_parallel_keeps_its_origin():
    cone = {"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": 25}
    cone |= {"latitude_of_projection_origin": 40, "longitude_of_central_meridian": -95}
    np.testing.assert_allclose(np.ravel(positions(gridded(cone, [0.0], [0.0]))), [-95, 40])


def test_a_proj_string_beats_parameters_that_contradict_it():
    text = "+proj=stere +lat_0=90 +lat_ts=70 +lon_0=-45"
    mapping = POLAR | {"straight_vertical_longitude_from_pole": 135, "proj4text": text}
    assert positions(gridded(mapping, [0.0], [-1e6]))[0] == pytest.approx(-45)


def test_cells_beyond_a_sinusoidal_outline_do_not_wrap():
    # At 60 degrees north, the outline lies at half the equator's half length.
    x = np.pi * RADIUS * np.array([-0.51, -0.49, 0.49, 0.51])
    found = read(gridded(SINUSOIDAL | {"earth_radius": RADIUS}, x, [RADIUS * np.pi / 3]))
    np.testing.assert_allclose(found.rows.x["lon"], [-176.4, 176.4])
    assert found.dropped == {"lon is off the Earth in its projection": 2}


def test_a_plane_is_not_validated_in_another_projection():
    model = dsspline.fit(gridded(POLAR), "v", "thinplate(x, y)", knots=20)
    with pytest.raises(InputError, match="grid mappings differ"):
        model.validate(gridded(SOUTH))
