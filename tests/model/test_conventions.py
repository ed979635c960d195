"""The metadata of maps, in memory and in files."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from references import on_globe

import dsspline


@pytest.fixture(scope="module")
def data():
    rows = xr.Dataset({name: ("row", own) for name, own in on_globe(900).items()})
    rows.v.attrs = {"units": "K", "standard_name": "surface_temperature"}
    return rows.assign(time=("row", pd.date_range("2020-01-01", periods=900, freq="2h")))


@pytest.fixture(scope="module")
def model(data):
    return data.ss.fit("v", knots=20, by="time.1MS")


@pytest.fixture
def written(tmp_path):
    def write(cells, name="map.nc"):
        cells.ss.write(tmp_path / name, overwrite=True)
        return xr.load_dataset(tmp_path / name)

    return write


def dangling(dataset):
    keys = "bounds", "grid_mapping", "ancillary_variables"
    texts = [own.attrs.get(key, "") for own in dataset.variables.values() for key in keys]
    return set(" ".join(texts).split()) - set(dataset.variables)


def test_in_memory_a_map_has_only_its_own_dimensions_and_variables(model, tmp_path):
    cells = model.grid(30)
    assert dict(cells.sizes) == {"time": 3, "lat": 6, "lon": 12} and list(cells) == ["v", "v_se"]
    assert set(cells.coords) == set(cells.dims)
    xr.testing.assert_identical(cells, model.grid(30))
    cells.to_netcdf(tmp_path / "plain.nc")
    xr.testing.assert_identical(plain := xr.load_dataset(tmp_path / "plain.nc"), cells)
    assert not dangling(plain)


@pytest.mark.parametrize("name", ["map.nc", "map.zarr"])
def test_a_file_has_the_bounds_of_its_cells_and_periods(model, written, name):
    cells = model.grid(70)
    file = written(cells, name)
    assert_array_equal(file[file.lat.bounds], [[-90, -20], [-20, 50], [50, 90]])
    assert_array_equal(file[file.lon.bounds][-1], [170, 180])
    assert_array_equal(file.time_bnds[1], np.array(["2020-02-01", "2020-03-01"], "M8[D]"))
    assert file.time_coverage_resolution == "P1M" and list(file) == ["v", "v_se"]
    assert "bounds" not in cells.lat.attrs and "date_created" not in cells.attrs


def test_the_bounds_and_the_extent_follow_a_selection(model, written):
    cells = model.grid(0.1, (179.7, -179.6, 0, 0.4))
    file = written(cells.v.isel(time=[2], lat=slice(2, 0, -1), lon=slice(1, 5)).round(2))
    assert_array_equal(file.lat_bnds, [[0.3, 0.2], [0.2, 0.1]])
    assert file.time_bnds[0, 1] == np.datetime64("2020-04-01") and not dangling(file)
    file = written(cells.sel(time="2020-02", lon=slice(179.8, 180.2)))
    assert (file.geospatial_lon_min, file.geospatial_lon_max) == (179.85, 180.15)
    assert file.time_coverage_start == file.time_coverage_end == "2020-02-01T00:00:00Z"
    assert file.geospatial_bounds == (
        "MULTIPOLYGON (((0 179.8, 0.4 179.8, 0.4 180, 0 180, 0 179.8)), "
        "((0 -180, 0.4 -180, 0.4 -179.8, 0 -179.8, 0 -180)))"
    )


def test_arithmetic_keeps_the_cells_and_resampling_claims_none(model, written):
    cells = model.grid(10)
    file = written((cells.v - 273.15).where(cells.v_se < 1).mean("time"))
    assert_array_equal(file.lat_bnds[0], [-90, -80])
    assert file.v.grid_mapping == "crs"
    for other in (cells.coarsen(lat=3).mean(), cells.interp(lat=[5.0, 35.0])):
        file = written(other)
        assert "lat_bnds" not in file and not dangling(file)
    for other in (cells.resample(time="1YS").mean(), cells.resample(time="10D").ffill()):
        assert "time_bnds" not in written(other)


def test_a_file_with_bounds_is_still_a_map_and_a_background(data, model, tmp_path):
    for step in (20, 10):
        model.grid(step).ss.write(tmp_path / "map.nc")
    again = data.ss.fit("v", knots=20, by="time.1MS", background=tmp_path / "map.nc")
    assert abs(again.grid(30).v - model.grid(30).v).max() < 0.3
    assert dsspline.fit(tmp_path / "map.nc", "v", knots=10).n_obs == 3 * 18 * 36


def test_products_and_parts_of_them_pass_the_cf_checker(data, model, tmp_path):
    runner = pytest.importorskip("compliance_checker.runner", reason="needs the extra `dev`")
    cells = model.grid(10, (160, -160, -30, 30), data=data)
    daily = data.ss.fit("v", resolution="3000km", time_step="1MS")
    runner.CheckSuite.load_all_available_checkers()
    for product in (
        cells.merge(model.gradient(cells), compat="override"),
        cells.v.isel(time=1),
        daily.gradient(daily.grid(30), se=False),
        daily.grid(30).isel(time=1),
    ):
        product.ss.write(path := tmp_path / "map.nc", overwrite=True)
        passed, crashed = runner.ComplianceChecker.run_checker(str(path), ["cf:1.8"], 0, "strict")
        assert passed and not crashed
    assert xr.load_dataset(path).time_bnds.shape == (1, 2)
