"""Maps on other projections and grids. Expected places come from pyproj itself."""

import warnings
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr

import dsspline
from dsspline.errors import InputError

pyproj = pytest.importorskip("pyproj")
pytestmark = pytest.mark.filterwarnings(
    "ignore::dsspline.DssplineWarning", "ignore:Use `@` matmul", "ignore:The ioos_sos checker"
)

NORTH = "EPSG:3413"
GEOSTATIONARY = "+proj=geos +h=35786023 +lon_0=-75 +sweep=x +ellps=GRS80"
ROTATED = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}


def to_globe(crs, x, y):
    transformer = pyproj.Transformer.from_crs(crs, 4326, always_xy=True)
    return transformer.transform(*np.broadcast_arrays(x, y))


def from_globe(crs, lon, lat):
    return pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(lon, lat)


def field(lon, lat):
    lon, lat = np.radians(lon), np.radians(lat)
    return np.cos(lat) * np.sin(lon - 0.3) + 0.5 * np.sin(lat)


def rows(west, east, south, north, n=1500):
    rng = np.random.default_rng(0)
    lon = (rng.uniform(west, east, n) + 180) % 360 - 180
    lat = np.degrees(np.arcsin(rng.uniform(*np.sin(np.radians([south, north])), n)))
    return {"lon": lon, "lat": lat, "v": field(lon, lat) + rng.normal(0, 1e-3, n)}


def gridded(crs, x, y, attrs=None, names=("x", "y"), units="m", scale=1.0):
    values = field(*to_globe(crs, x * scale, y[:, None] * scale))
    values = values + np.random.default_rng(0).normal(0, 1e-3, values.shape)
    coords = {name: (name, own, {"units": units}) for name, own in zip(names, (x, y), strict=True)}
    variables = {"v": (names[::-1], values, {"grid_mapping": "grid"})}
    return xr.Dataset(variables | {"grid": ((), 0, attrs or pyproj.CRS(crs).to_cf())}, coords)


@pytest.fixture(scope="module")
def globe():
    return dsspline.fit(rows(-180, 180, -90, 90), "v", knots=80)


@pytest.fixture(scope="module")
def polar():
    return gridded(NORTH, np.arange(-975e3, 1e6, 5e4), np.arange(725e3, -5e5, -5e4))


@pytest.fixture(scope="module")
def on_sphere(polar):
    return dsspline.fit(polar, "v", knots=40)


@pytest.fixture(scope="module")
def on_plane(polar):
    return dsspline.fit(polar, "v", "thinplate(x, y)", knots=40)


@pytest.fixture(scope="module", params=["on_sphere", "on_plane"])
def either(request):
    return request.getfixturevalue(request.param)


def assert_is_the_field(cells, crs, atol=0.02):
    lon, lat = to_globe(crs, cells.x.values, cells.y.values[:, None])
    assert cells.v.dims[-2:] == ("y", "x")
    np.testing.assert_allclose(cells.v, field(lon, lat), atol=atol)


def test_a_projected_map_is_lazy_and_says_where_it_lies(globe):
    def refuse(*_, **__):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        cells = globe.grid("250km", crs=NORTH)
        slopes = globe.gradient(cells)
    assert cells.v.chunks and cells.lon.chunks and slopes.v_slope.chunks
    lon, lat = to_globe(NORTH, cells.x.values, cells.y.values[:, None])
    np.testing.assert_allclose([cells.lon, cells.lat], [lon, lat], atol=1e-9)
    assert_is_the_field(cells, NORTH)
    assert (np.diff(cells.x) == 250e3).all() and cells.x.units == "m"
    assert pyproj.CRS.from_cf(cells[cells.v_se.grid_mapping].attrs) == pyproj.CRS(NORTH)
    east = np.cos(np.radians(lon) - 0.3) / 6371
    np.testing.assert_allclose(slopes.v_slope_east, east, atol=1e-5)
    assert slopes.v_slope.grid_mapping == "crs"


@pytest.mark.parametrize(
    "crs, reach",
    [
        (NORTH, 3.4e6),
        ("+proj=stere +lat_0=-90 +datum=WGS84", 12.8e6),
        ("EPSG:3857", 20.04e6),
        (GEOSTATIONARY, 5.43e6),
    ],
)
def test_a_global_model_is_mapped_where_the_projection_is_of_use(globe, crs, reach):
    cells = globe.grid(1e5, crs=crs)
    for axis in (cells.x, cells.y):
        np.testing.assert_allclose([-axis.min(), axis.max()], reach, rtol=0.07)


def test_cells_off_the_earth_are_missing(globe):
    cells = globe.grid(5e5, "global", crs="+proj=sinu +R=6371000", data=rows(-180, 180, -90, 90))
    is_off = abs(cells.x) > np.pi * 6371e3 * np.cos(cells.y / 6371e3)
    for name in ("v", "lon", "v_distance"):
        assert (cells[name].isnull() == is_off).all()
    disc = globe.grid(2e5, crs=GEOSTATIONARY)
    is_seen = np.isfinite(to_globe(GEOSTATIONARY, disc.x.values, disc.y.values[:, None])[0])
    np.testing.assert_array_equal(disc.v.notnull(), is_seen)


def test_the_default_box_holds_rows_across_the_dateline():
    data = rows(175, 185, -20, -12, 500)
    model = dsspline.fit(data, "v", knots=20)
    cells = model.grid("20km", crs="EPSG:32760", data=data)
    x, y = from_globe("EPSG:32760", data["lon"], data["lat"])
    edges = [np.append(own - 1e4, own[-1] + 1e4) for own in (cells.y.values, cells.x.values)]
    np.testing.assert_array_equal(cells.v_count, np.histogram2d(y, x, edges)[0])
    assert cells.v_count.sum() == 500 and cells.sizes["x"] < 60
    assert model.grid(1, crs=4326).lon.values.tolist() == np.arange(175.5, 185).tolist()


def test_every_spelling_of_a_crs_and_of_a_region(globe):
    rasterio = pytest.importorskip("rasterio")
    box, parsed = {"x": (0, 4e5), "y": (-1e5, 1e5)}, pyproj.CRS(NORTH)
    words = {key: text for key, text in parsed.to_cf().items() if key != "crs_wkt"}
    for crs in (3413, parsed, parsed.to_wkt(), words, rasterio.CRS.from_epsg(3413)):
        cells = globe.grid(1e5, box, crs=crs)
        assert cells.x.values.tolist() == [5e4, 15e4, 25e4, 35e4]
        assert_is_the_field(cells, NORTH)
    feet = globe.grid("3048m", (-75, -73, 40, 41), crs="EPSG:2263")
    np.testing.assert_allclose(np.diff(feet.x), 3048 * 3937 / 1200)
    assert feet.lon.min() < -74.95 and -73.05 < feet.lon.max() < -72.9
    ring = [[1, 70], [30, 70], [30, 80], [1, 80], [1, 70]]
    part = globe.grid(5e4, {"type": "Polygon", "coordinates": [ring]}, crs=NORTH)
    is_inside = (part.lon > 1) & (part.lon < 30) & (part.lat > 70) & (part.lat < 80)
    assert (part.v.notnull() == is_inside).all() and is_inside.mean() > 0.4


@pytest.mark.parametrize(
    "options, message",
    [
        ({"crs": "EPSG:0"}, "crs= is not understood"),
        ({"crs": {"grid_mapping_name": "polar_stereographic"}}, "lacks"),
        ({"crs": 4978}, "no map is drawn"),
        ({"crs": NORTH, "like": xr.Dataset()}, "cannot have crs="),
        ({"like": xr.Dataset(), "step": 1}, "cannot have step="),
        ({"like": xr.Dataset(coords={"x": [1, 2], "y": [1, 2]})}, "no longitude and latitude"),
        ({"like": [1, 2]}, "not a list"),
        ({"like": "absent.nc"}, "absent.nc"),
        ({"crs": NORTH, "step": 0.25}, "25km"),
        ({"crs": NORTH, "step": {"x": 1e5}}, "both"),
        ({"crs": NORTH, "region": (0, 1e6, 0, 1e6)}, "in degrees"),
        ({"crs": NORTH, "region": {"x": (0, 1), "lat": (0, 1)}}, "both degrees and x"),
        ({"crs": NORTH, "at": {"lat": 80}}, "at= cannot"),
        ({"crs": GEOSTATIONARY, "region": (100, 110, 0, 10)}, "No part of the region"),
    ],
)
def test_arguments_that_give_no_map_are_refused(globe, options, message):
    with pytest.raises(dsspline.DssplineError, match=message):
        globe.grid(**options)


def test_a_plane_without_a_mapping_cannot_be_projected(polar):
    bare = polar.drop_vars("grid").assign(v=polar.v.drop_attrs())
    with pytest.raises(InputError, match="lies on the Earth"):
        dsspline.fit(bare, "v", knots=10).grid(crs=NORTH)


def test_daily_maps_on_a_projection_with_a_mask_and_their_observations():
    data = rows(0, 20, 60, 70, 900)
    data["time"] = np.datetime64("2020-01-01") + np.arange(900) % 3
    model = dsspline.fit(data, "v", resolution="150km", time_step="1D")
    options = {"time": "2020-01-02", "mask": "sea", "max_distance": "60km"}
    cells = model.grid("50km", crs=NORTH, data=data, **options)
    assert cells.v.dims == ("time", "y", "x") and cells.v_count.sum() == 300
    assert cells.v.where(cells.v_distance > 60).isnull().all()
    assert 0 < cells.v.count() < 0.8 * (cells.v_distance <= 60).sum()
    assert abs(cells.v - field(cells.lon, cells.lat)).max() < 0.02


def test_groups_a_transform_and_another_axis_on_a_projection():
    data = rows(0, 20, 60, 70, 600) | {"depth": np.arange(600) % 7.0, "half": np.arange(600) % 2}
    data["v"] = np.exp(data["v"])
    formula = "sphere(lon, lat) + linear(depth)"
    model = dsspline.fit(data, "v", formula, by="half", transform="log", knots=15)
    cells = model.grid({"x": 2e5, "y": 2e5, "depth": 4}, crs=NORTH, data=data)
    assert cells.v_lower.dims == cells.v_count.dims == ("half", "depth", "y", "x")
    counts = np.histogram2d(data["half"], data["depth"], [[0, 1, 2], [0, 4, 8]])[0]
    np.testing.assert_array_equal(cells.v_count.sum(["x", "y"]), counts)
    assert abs(np.log(cells.v) - field(cells.lon, cells.lat)).max() < 0.05
    assert model.grid(2e5, crs=NORTH, at={"depth": 1}).v.dims == ("half", "y", "x")


def test_like_an_uneven_grid_in_its_own_order_and_convention(globe):
    lon, lat = np.float32([10, 100, 200, 290]), np.float32([60, 10, -20, -70])
    other = xr.DataArray(np.zeros((4, 4)), {"longitude": lon, "latitude": lat})
    data = rows(-180, 180, -90, 90)
    cells = globe.grid(like=other, data=data)
    assert cells.v.dims == other.dims and (cells.v - other).shape == (4, 4)
    np.testing.assert_allclose(cells.v, field(lon[:, None], lat), atol=0.02)
    edges = [[-35, 55, 150, 245, 335], [-95, -45, -5, 35, 85]]
    counts = np.histogram2d((data["lon"] + 35) % 360 - 35, data["lat"], edges)[0]
    np.testing.assert_array_equal(cells.v_count, counts[:, ::-1])


@pytest.mark.parametrize("form", ["dataset", "decoded", "a.nc", "a.zarr", "a.tif"])
def test_like_a_projected_grid(globe, polar, form, tmp_path):
    other, path = polar, tmp_path / form
    if form == "a.tif":
        rioxarray = pytest.importorskip("rioxarray")
        polar.v.drop_attrs().rio.write_crs(NORTH).rio.to_raster(path)
        with rioxarray.open_rasterio(path) as opened:
            xr.testing.assert_equal(globe.grid(like=opened).v, globe.grid(like=path).v)
    elif form == "decoded":
        other = xr.decode_cf(polar, decode_coords="all").v
    elif form != "dataset":
        with warnings.catch_warnings(action="ignore"):
            (polar.to_netcdf if form == "a.nc" else polar.to_zarr)(path)
    cells = globe.grid(like=path if "." in form else other)
    assert (cells.v - polar.v).shape == polar.v.shape
    assert_is_the_field(cells, NORTH)
    assert pyproj.CRS.from_cf(cells[cells.v.grid_mapping].attrs).to_epsg() == 3413


def test_like_a_curvilinear_grid(either, polar):
    lon, lat = to_globe(NORTH, polar.x.values[5:25], polar.y.values[5:15, None])
    coords = {"nav_lon": (("y", "x"), lon), "nav_lat": (("y", "x"), lat), "x": np.arange(20)}
    other = xr.Dataset(coords=coords | {"y": np.arange(10)})
    cells = either.grid(like=other, data=polar)
    xr.testing.assert_equal(cells.coords.to_dataset(), other)
    np.testing.assert_allclose(cells.v, field(lon, lat), atol=0.01)
    np.testing.assert_allclose(cells.v_binned, polar.v[5:15, 5:25])
    assert (cells.v_count == 1).all()
    own = either.gradient(polar).v_slope.transpose("y", "x")[5:15, 5:25]
    np.testing.assert_allclose(either.gradient(cells).v_slope, own, rtol=1e-5)


def test_a_projected_fit_maps_onto_another_projection(either, polar):
    cells = either.grid("100km", crs="EPSG:6931", data=polar)
    assert cells.v_count.sum() == polar.v.size
    truth = field(*to_globe("EPSG:6931", cells.x.values, cells.y.values[:, None]))
    assert abs(cells.v - truth).where(cells.v_count > 0).max() < 0.01
    xr.testing.assert_allclose(either.predict(cells).v, cells.v.compute())
    assert either.gradient(cells).v_slope.grid_mapping == "crs"


def test_programs_that_speak_of_x_and_y_work_on_the_sphere_too(either, polar):
    x, y = [1e5, -4e5], [2e5, 0.0]
    lon, lat = to_globe(NORTH, x, y)
    for points in ({"x": x, "y": y}, {"lon": lon, "lat": lat}):
        found = either.predict(points)
        np.testing.assert_allclose(found.v, field(lon, lat), atol=0.005)
        assert found.coords.keys() >= points.keys() and "grid" not in found.coords
    assert abs(either.predict(polar).v - polar.v).max() < 0.01
    assert either.predict(polar.chunk()).v.grid_mapping == "grid"
    for step in (1e5, {"x": 1e5, "y": 1e5}):
        cells = either.grid(step)
        assert cells.x.values.tolist() == np.arange(-95e4, 1e6, 1e5).tolist()
        assert cells.y.values.tolist() == np.arange(-45e4, 8e5, 1e5).tolist()
        assert_is_the_field(cells.transpose("y", "x"), NORTH, 0.01)
        assert cells.v.grid_mapping == "grid" and cells.grid.attrs == polar.grid.attrs
    mean = polar.v.sel(x=slice(0, 8e5), y=slice(4e5, 0)).mean()
    is_in = (polar.x > 0) & (polar.x < 8e5) & (polar.y > 0) & (polar.y < 4e5)
    for region in ({"x": (0, 8e5), "y": (0, 4e5)}, (0, 8e5, 0, 4e5)):
        assert either.grid(2e5, region).x.values.tolist() == [1e5, 3e5, 5e5, 7e5]
        assert abs(either.mean(region).v - mean) < 5e-4
    assert abs(either.mean(is_in).v - mean) < 5e-4
    assert 0 < either.grid(region={"x": (0, 8e5)}).x.min() < 5e4


def test_any_model_on_the_sphere_predicts_at_a_projected_dataset(globe, polar):
    assert abs(globe.predict(polar).v - polar.v).max() < 0.02
    with pytest.raises(InputError, match="lack the predictor 'lon'"):
        globe.predict({"x": [0], "y": [0]})


def test_positions_in_radians_are_converted(globe):
    angles = {"lon": ("n", [1.0], {"units": "rad"}), "lat": ("n", [0.5], {"units": "radians"})}
    found = globe.predict(xr.Dataset(angles))
    np.testing.assert_allclose(found.v, field(*np.degrees([1, 0.5])), atol=0.01)


@pytest.mark.parametrize("formula", [None, "thinplate(lon, lat)", "sphere(lon, lat)"])
def test_rotated_axes_named_lon_and_lat_are_never_true_positions(globe, formula):
    crs, axis = pyproj.CRS.from_cf(ROTATED), np.arange(-9.5, 10)
    other = gridded(crs, axis, axis, ROTATED, ("lon", "lat"), "degrees")
    other.lon.attrs["standard_name"] = "grid_longitude"
    other.lat.attrs["standard_name"] = "grid_latitude"
    model = dsspline.fit(other, "v", formula, knots=20)
    for cells in (model.grid(like=other), model.predict(other), globe.grid(like=other)):
        assert abs(cells.v - other.v).max() < 0.02
        assert cells.lat.standard_name == "grid_latitude" and cells.v.grid_mapping == "grid"
    own = model.grid(2)
    assert (own.lat.standard_name == "latitude") == (own.lat.mean() > 40)
    assert (own.lat.standard_name == "latitude") != ("grid" in own.coords)


@pytest.mark.parametrize("name", ["map.nc", "map.zarr", "map.tif"])
def test_files_say_where_their_pixels_lie(either, name, tmp_path):
    rioxarray = pytest.importorskip("rioxarray")
    either.grid(1e5).ss.write(path := tmp_path / name)
    if name == "map.tif":
        written = rioxarray.open_rasterio(path)[0]
    else:
        written = xr.open_dataset(path, decode_coords="all").v
    assert written.rio.crs.to_epsg() == 3413 and sorted(np.abs(written.rio.bounds())) == [
        5e5,
        8e5,
        1e6,
        1e6,
    ]
    assert abs(written.sel(x=35e4, y=-15e4) - field(*to_globe(NORTH, 35e4, -15e4))) < 0.005
    again = dsspline.fit(path, "v", knots=20)
    assert abs(again.predict({"lon": [30], "lat": [86]}).v - field(30, 86)) < 0.01


def test_a_geotiff_of_axes_in_km_is_in_the_units_of_its_crs(tmp_path):
    rasterio, axis = pytest.importorskip("rasterio"), np.arange(-450.0, 500, 100)
    data = gridded(NORTH, axis, axis, units="km", scale=1e3)
    dsspline.fit(data, "v", "thinplate(y, x)", knots=10).grid(100).ss.write(tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as file:
        assert tuple(file.bounds) == (-5e5, -5e5, 5e5, 5e5)
        np.testing.assert_allclose(file.read(1)[::-1], data.v, atol=0.005)


def test_a_geotiff_of_a_rotated_pole_has_it_in_a_side_file(globe, tmp_path):
    rasterio, path = pytest.importorskip("rasterio"), tmp_path / "a.tif"
    with pytest.warns(dsspline.DssplineWarning, match="a.tif.aux.xml"):
        globe.grid(2, {"x": (-1, 9), "y": (-9, 1)}, crs=ROTATED).ss.write(path)
    with rasterio.open(path) as file:
        np.testing.assert_allclose(to_globe(file.crs.to_wkt(), *file.xy(0, 0)), [18, 50.75])
    globe.grid(30).ss.write(path)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    "name, sizes",
    [
        ("geo_em_d01_polarstereo.nc", [199, 199]),
        ("mean_temperature_anomaly_0-100_yearly_2021.tif", [180, 360]),
        ("rotated_pole.nc", [22, 36]),
        ("3B-HHR.MS.MRG.3IMERG.20000601-S000000-E002959.0000.V07A.HDF5", [10, 10]),
    ],
)
def test_like_real_files(globe, real_data, name, sizes):
    if name.endswith(".tif"):
        pytest.importorskip("rasterio")
    cells = globe.grid(like=real_data(f"formats/{name}"))
    assert list(cells.v.shape) == sizes == list(globe.gradient(cells).v_slope.shape)


def test_the_sea_and_a_bare_grid_suit_a_projected_fit(either, polar):
    cells = either.grid(like=polar.v, mask="sea")
    places = from_globe(NORTH, [0, -40], [89, 81])  # The Arctic Ocean, and the ice of Greenland.
    assert cells.v.count() > 0.9 * cells.v.size
    far = either.grid(1e5, {"x": (0, 2e5), "y": (-1.2e6, 2e5)}, crs=NORTH, mask="sea").v
    found = [far.sel(x=x, y=y, method="nearest").notnull() for x, y in zip(*places, strict=True)]
    assert found == [True, False]


def test_half_a_mapping_is_kept_too(polar, tmp_path):
    half = polar.assign(grid=((), 0, {"grid_mapping_name": "polar_stereographic"}))
    model = dsspline.fit(half, "v", knots=10)
    model.gradient(model.grid(2e5)).ss.write(tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc") as written:
        assert written[written.v_slope_x.grid_mapping].attrs == half.grid.attrs
    assert model.grid(like=half).v.shape == model.predict(half).v.shape == half.v.shape


def test_a_projected_file_follows_cf(globe, tmp_path):
    runner = pytest.importorskip("compliance_checker.runner")
    runner.CheckSuite.load_all_available_checkers()
    cells = globe.grid(5e5, crs=NORTH)
    cells.v.attrs["units"] = cells.v_se.attrs["units"] = "K"
    cells.ss.write(path := str(tmp_path / "a.nc"))
    report = tmp_path / "report.txt"
    runner.ComplianceChecker.run_checker(path, ["cf:1.8"], 0, "normal", output_filename=str(report))
    assert "All tests passed" in report.read_text()


def test_masks_and_backgrounds_may_lie_on_the_projected_grid(polar):
    data = polar.set_coords("grid")
    is_in = np.hypot(data.y, data.x - 2e5) < 5e5
    model = dsspline.fit(data, "v", knots=10, mask=is_in, background=data.v - 1)
    assert model.n_obs == is_in.sum()
    cells = model.grid(like=data)
    assert (cells.v.notnull() == is_in).all() and abs(cells.v - data.v).max() < 0.005
    part = model.grid(5e4, mask=(is_in & (data.x > 0)).drop_vars("grid"))
    assert part.v.count() == (is_in & (data.x > 0)).sum()


def test_a_stored_model_keeps_its_projection():
    model = dsspline.load(Path(__file__).parents[1] / "format_2" / "projected.ss")
    cells = model.grid(1e5)
    assert dict(cells.sizes) == {"y": 13, "x": 20} and cells.v.grid_mapping == "grid"
    assert_is_the_field(cells, NORTH, 0.01)
