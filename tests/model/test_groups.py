"""One fit for each group of by=."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from references import on_globe

import dsspline


@pytest.fixture
def profiles():
    rows = on_globe(900)
    scales = np.array([1.0, 1e-6, 1e4])
    return xr.Dataset(
        {"v": (("row", "level"), rows["v"][:, None] * scales)},
        {
            "lon": ("row", rows["lon"]),
            "lat": ("row", rows["lat"]),
            "time": ("row", pd.date_range("2021-01-01", "2021-03-31", periods=900)),
            "level": ("level", [1000.0, 500.0, 100.0], {"units": "hPa"}),
        },
    )


def test_each_level_equals_its_own_fit_on_the_shared_knots(profiles):
    model = profiles.chunk(row=200, level=2).ss.fit("v", by="level", knots=40)
    grid = model.grid(30)
    assert grid.v.dims == ("level", "lat", "lon") and grid.level.units == "hPa"
    assert model.n_obs == 2700
    for level in profiles.level.values:
        alone = profiles.sel(level=level).ss.fit("v", knots=model.knots)
        np.testing.assert_allclose(
            grid.sel(level=level).to_dataarray(), alone.grid(30).to_dataarray()
        )
        assert model.smoothing.sel(level=level) == pytest.approx(alone.smoothing)
        assert model.mean().v.sel(level=level) == pytest.approx(alone.mean().v.item())


def test_months_are_stacked_along_time(profiles):
    surface = profiles.isel(level=0)
    model = surface.ss.fit("v", by="time.1MS", knots=30)
    february = surface.ss.fit("v", knots=model.knots, where="'2021-02-01' <= time < '2021-03-01'")
    grid = model.grid(30)
    assert grid.time.dt.month.values.tolist() == [1, 2, 3]
    np.testing.assert_allclose(grid.v.sel(time="2021-02-01"), february.grid(30).v)


@pytest.mark.parametrize("rows_left", [0, 2])
def test_an_empty_level_gives_missing_values_and_a_warning(profiles, rows_left):
    profiles["v"][rows_left:, 2] = np.nan
    with pytest.warns(dsspline.DssplineWarning, match="1 of the 3 groups.*100"):
        model = profiles.ss.fit("v", by="level", knots=30)
    missing = model.grid(30).v.isnull().mean(["lat", "lon"]).compute()
    assert missing.to_series().to_dict() == {100: 1, 500: 0, 1000: 0}
    assert model.effective_dof.sel(level=100).isnull()


def test_a_month_without_rows_is_kept_in_its_place(profiles):
    gap = profiles.isel(level=0, row=profiles.time.dt.month != 2)
    with pytest.warns(dsspline.DssplineWarning, match="1 of the 3 groups.*2021-02"):
        grid = gap.ss.fit("v", by="time.1MS", knots=30).grid(30)
    assert grid.v.isnull().all(["lat", "lon"]).values.tolist() == [False, True, False]


def test_a_level_that_the_filter_excludes_is_no_group(profiles):
    model = profiles.ss.fit("v", by="level", where="level > 200", knots=30)
    assert model.smoothing.level.values.tolist() == [500, 1000]


def test_match_gives_each_point_the_fit_of_its_own_month(profiles):
    model = profiles.isel(level=0).ss.fit("v", by="time.1MS", knots=20)
    times = np.array(["2021-03-31T23", "2021-01-01", "NaT", "2021-02-10"], "M8[s]")
    points = xr.Dataset({"lon": ("site", [0, 50, 9, -70]), "lat": 10.0, "time": ("site", times)})
    every = model.predict(points.drop_vars("time"), noise=True).to_array().values
    expected = every[:, [2, 0, 0, 1], range(4)] * [1, 1, np.nan, 1]
    for given in (points, points.chunk(3)):
        found = model.predict(given, noise=True, match=True)
        assert found.v.dims == ("site",) and bool(found.v.chunks) == bool(given.chunks)
        np.testing.assert_allclose(found.to_array(), expected)


def test_match_says_what_it_lacks(profiles):
    model, points = profiles.ss.fit("v", by="level", knots=20), {"lon": 0, "lat": 0}
    with pytest.warns(dsspline.DssplineWarning, match="'level' whose group has no fit"):
        found = model.predict(points | {"level": [500, 700]}, match=True).v
    assert found[0] == model.predict(points).v.sel(level=500) and np.isnan(found[1])
    with pytest.raises(dsspline.DssplineError, match="lack the predictor 'level'"):
        model.predict(points, match=True)
    with pytest.raises(dsspline.DssplineError, match="this model has none"):
        profiles.ss.fit("v", knots=20).predict(points, match=True)
