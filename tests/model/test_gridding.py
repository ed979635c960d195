import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from references import on_globe, smooth_field, unit_vectors
from scipy.spatial.distance import cdist
from scipy.stats import binned_statistic_2d

import dsspline


@pytest.fixture(scope="module")
def data():
    attrs = {"v": {"units": "K", "standard_name": "surface_temperature"}}
    rows = xr.Dataset({k: ("row", v, attrs.get(k)) for k, v in on_globe(3000).items()})
    return rows.assign(time=("row", pd.date_range("2020-01-01", periods=3000, freq="min")))


@pytest.fixture(scope="module")
def model(data):
    return data.ss.fit("v", knots=80)


def test_a_global_grid_has_cell_centres_units_and_provenance(model):
    grid = model.grid(1.0)
    assert grid.v.dims == ("lat", "lon") and grid.v.shape == (180, 360)
    assert (grid.lat[0], grid.lon[0], grid.lon[-1]) == (-89.5, -179.5, 179.5)
    assert grid.v.units == grid.v_se.units == "K"
    assert "not of a new observation" in grid.v_se.comment
    assert grid.dsspline_formula == "sphere(lon, lat)" and grid.dsspline_n_obs == 3000
    assert np.abs(grid.v - smooth_field(*np.meshgrid(grid.lon, grid.lat))).max() < 0.4


def test_a_step_that_does_not_divide_the_globe_stays_on_it(model):
    grid = model.grid(7)
    assert grid.lat.max() < 90 and grid.lon.max() < 180 and grid.v.notnull().all()


def test_a_region_may_cross_the_dateline(model, data):
    grid = model.grid(5, region=(160, -160, -30, 30))
    np.testing.assert_array_equal(grid.lon, np.arange(162.5, 200, 5))
    same = model.grid(5, region={"lon": (160, 200), "lat": slice(-30, 30)})
    xr.testing.assert_allclose(grid, same)
    pacific = data.ss.fit("v", where="(lon > 160 or lon < -160) and lat > -30 and lat < 30")
    xr.testing.assert_equal(pacific.grid(5).coords.to_dataset(), grid.coords.to_dataset())


def test_observations_beside_the_map_equal_plain_binning_and_a_plain_search(model, data):
    grid = model.grid(4, region=(100, -100, -40, 40), data=data.chunk(row=700))
    edges = np.arange(-40, 41, 4), np.arange(100, 261, 4)
    for name, statistic in [("v_count", "count"), ("v_binned", "mean")]:
        expected = binned_statistic_2d(data.lat, data.lon % 360, data.v, statistic, edges).statistic
        np.testing.assert_allclose(grid[name], expected)
    centres = unit_vectors(*map(np.ravel, np.meshgrid(grid.lon, grid.lat)))
    chord = cdist(centres, unit_vectors(data.lon, data.lat)).min(axis=1)
    np.testing.assert_allclose(grid.v_distance.values.ravel(), 12742 * np.arcsin(chord / 2), 1e-5)


def test_other_predictors_are_held_or_stepped(data):
    model = data.ss.fit("v", "sphere(lon, lat) + cubic(time)", knots=40)
    with pytest.raises(dsspline.DssplineError, match=r"also depends on time.*at="):
        model.grid(30)
    stepped = model.grid({"lon": 30, "lat": 30, "time": "1D"})
    held = model.grid(30, at={"time": ["2020-01-01T12", "2020-01-02T12", "2020-01-03T12"]})
    assert stepped.v.dims == ("time", "lat", "lon")
    xr.testing.assert_allclose(stepped, held)
    xr.testing.assert_allclose(model.grid(30, at={"time": "2020-01-02T12"}), held.isel(time=1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0,), "positive number"),
        (("fine",), "positive number"),
        ((1e-9,), "larger step"),
        ((1e-4,), "larger step"),
        ((1, (0, 10, 50, 40)), "lat cannot run"),
        ((1, (0, 10, 0, 95)), "lat cannot run"),
        ((1, (0, 10, 0)), "west, east, south, north"),
        ((1, {"height": (0, 1)}), "predictors are lon, lat"),
    ],
)
def test_impossible_grids_are_refused(model, arguments, message):
    with pytest.raises(dsspline.DssplineError, match=message):
        model.grid(*arguments)


@pytest.mark.parametrize("name", ["map.nc", "map.zarr"])
def test_an_interrupted_write_leaves_the_earlier_map(model, tmp_path, name):
    def interrupt(block):
        raise KeyboardInterrupt

    path, grid = tmp_path / name, model.grid(1.0)
    model.grid(30).ss.write(path)
    grid.ss.write(path)
    broken = grid.assign(
        v_se=grid.v_se.copy(data=grid.v_se.data.map_blocks(interrupt, meta=np.empty(0)))
    )
    with pytest.raises(KeyboardInterrupt):
        broken.ss.write(path)
    written = xr.load_dataset(path).drop_vars(["lon_bnds", "lat_bnds", "crs"])
    xr.testing.assert_allclose(written, grid)
    assert list(tmp_path.iterdir()) == [path]


def test_a_folder_of_other_files_is_never_replaced(model, tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    with pytest.raises(dsspline.DssplineError, match="not a Zarr store"):
        model.grid(30).ss.write(tmp_path)
    assert (tmp_path / "thesis.tex").exists()


def test_a_daily_product_passes_the_cf_checker(data, tmp_path):
    pytest.importorskip("compliance_checker", reason="needs the extra `dev`")
    model = data.ss.fit("v", knots=30, by="time.1D")
    model.grid(10, region=(160, -160, -30, 30), data=data).ss.write(tmp_path / "map.nc")
    checker = Path(sys.executable).with_name("compliance-checker")
    command = [checker, "--test=cf:1.8", "--criteria=strict", tmp_path / "map.nc"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0 and "All tests passed" in result.stdout, result.stdout


def test_a_default_map_that_is_mostly_far_from_the_data_says_so(data):
    belt = data.isel(row=abs(data.lat - 40 * np.sin(np.radians(data.lon))) < 6).ss.fit(
        "v", knots=100
    )
    with pytest.warns(dsspline.DssplineWarning, match=r"\d+% of this map.*extrapolation"):
        belt.grid(5)


def test_without_a_step_the_grid_has_the_models_own(data):
    assert dict(data.ss.fit("v", resolution="550km").grid().sizes) == {"lat": 36, "lon": 72}
    cells = data.ss.fit("v", knots=30).grid()
    assert data.ss.fit("v", knots=30).grid("1112km").sizes["lon"] == 36
    assert 50 < cells.sizes["lat"] == cells.sizes["lon"] / 2 < 1000
    assert 100 < data.ss.fit("v", "time", knots=10).grid().sizes["time"] < 1000
