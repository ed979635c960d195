import numpy as np
import pytest
import xarray as xr
from references import on_globe

import dsspline


@pytest.fixture(scope="module")
def model():
    return dsspline.fit(on_globe(4000), "v", knots=80)


def test_the_global_mean_is_the_integral_with_the_error_of_a_plain_mean(model):
    mean = model.mean()
    assert mean.v_se == pytest.approx(0.3 / np.sqrt(4000), rel=0.05)
    assert abs(mean.v - 286) < 3 * mean.v_se


def test_a_box_is_weighted_by_area():
    rows = on_globe(500)
    plane = dsspline.fit(rows | {"v": np.sin(np.radians(rows["lat"]))}, "v", knots=20)
    assert plane.mean((170, -150, 30, 90)).v == pytest.approx(0.75, abs=1e-8)


def test_the_error_of_a_box_is_the_spread_of_its_draws(model):
    grid = model.grid(1, region=(160, -160, 20, 60))
    draws = model.sample(grid, 3000).v.weighted(np.cos(np.radians(grid.lat))).mean(["lat", "lon"])
    assert model.mean((160, -160, 20, 60)).v_se == pytest.approx(draws.std().item(), rel=0.05)


def test_a_mask_of_a_box_gives_the_mean_of_that_box(model):
    lat = np.concatenate([np.arange(-89.5, 0), np.arange(0.25, 90, 0.5)])
    globe = xr.DataArray(np.ones((270, 360)), {"lat": lat, "lon": np.arange(0.5, 360)})
    mask = (globe > 0) & (abs(globe.lat) < 40) & (globe.lon < 50)
    xr.testing.assert_allclose(model.mean(mask), model.mean((0, 50, -40, 40)), rtol=1e-3, atol=0)
    assert abs(model.mean(mask).v - model.mean((0, 50, -40, 40)).v) < 5e-3
    with pytest.raises(dsspline.DssplineError, match="selects no cells"):
        model.mean(mask & False)


def test_a_gap_in_a_masks_axis_gives_its_neighbours_no_extra_area(model):
    grid = model.grid(2)
    bands = (grid.lat > 60) | (grid.lat < -10)
    full = bands.broadcast_like(grid.v)
    expected = grid.v.where(full).weighted(np.cos(np.radians(grid.lat))).mean().compute()
    for mask in (full, full.where(bands, drop=True)):
        assert model.mean(mask).v == pytest.approx(expected.item(), abs=1e-9)
    # Latitudes alone are averaged over other longitudes than the grid's.
    assert model.mean(bands).v == pytest.approx(expected.item(), abs=1e-6)


def test_a_latitude_is_weighted_by_area_in_any_term():
    rows = on_globe(300)
    line = dsspline.fit(rows | {"v": rows["lat"]}, "v", "cubic(lat)")
    assert line.mean((0, 90)).v == pytest.approx(90 - np.degrees(1))


def test_a_region_may_span_a_period_too():
    rows = on_globe(400) | {"time": np.datetime64("2020-01-01") + np.arange(400)}
    model = dsspline.fit(rows | {"v": np.arange(400.0)}, "v", "sphere(lon, lat) + cubic(time)")
    mean = model.mean({"lat": (0, 30), "time": ("2020-01-11", "2020-01-31")})
    assert mean.v == pytest.approx(20)


def test_a_warning_of_a_mean_points_at_the_line_that_asked_for_it():
    x = np.linspace(0, 1, 100)
    model = dsspline.fit({"x": x, "y": np.sin(6 * x)}, "y", "x", knots=20)
    with pytest.warns(dsspline.DssplineWarning, match="extrapolation") as caught:
        model.mean((2, 9))
    assert caught[0].filename == __file__


def test_the_default_mean_leaves_out_corners_beyond_a_regional_mesh():
    lon, lat = np.random.default_rng(0).uniform([-40, 0], [40, 4], (2_000, 2)).T
    rows = {"lon": lon, "lat": 70 - lon**2 / 60 + lat, "v": np.full(len(lon), 3.0)}
    model = dsspline.fit(rows, "v", resolution="200km")
    assert model.grid(2, se=False).v.isnull().any()
    assert model.mean().v == pytest.approx(3)
