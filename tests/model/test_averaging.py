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
