"""What a model through time gives its user: maps, match-ups, series, forecasts and pictures."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from step_reference import at_days, cloudy_days, daily, day_of, points_on

import dsspline
from dsspline.errors import InputError

# The fourth day has no rows, and a year lies between the two runs.
DAYS = np.r_[0:3, 4:6, 366:369]
ROWS = cloudy_days(DAYS)
ROWS["orbit"] = 2 * day_of(ROWS) + (ROWS["x"] > 5)


@pytest.fixture(scope="module")
def model():
    return daily(ROWS)


def dates(array):
    return array.values.astype("M8[D]").astype(str).tolist()


def test_the_grid_is_lazy_with_a_map_and_bounds_for_every_day(model, tmp_path):
    maps = model.grid(2)
    assert maps.v.dims == ("time", "x", "y") and maps.sizes["time"] == 369 and maps.v.chunks
    model.grid(2, time=("2020-01-03", "2020-01-05")).ss.write(tmp_path / "maps.nc")
    written = xr.load_dataset(tmp_path / "maps.nc")
    assert dates(written[written.time.attrs["bounds"]][1]) == ["2020-01-04", "2020-01-05"]
    np.testing.assert_array_equal(written.v, maps.v[2:5])
    before, empty, after = written.v_se.mean(["x", "y"]).values
    assert empty > 1.2 * max(before, after)


@pytest.mark.parametrize(
    ("asked", "first", "last"),
    [
        ({"time": "2020-02"}, "2020-02-01", "2020-02-29"),
        ({"time": np.datetime64("2020-02")}, "2020-02-01", "2020-02-29"),
        ({"time": pd.Period("2020-02")}, "2020-02-01", "2020-02-29"),
        ({"time": np.datetime64("2020-01-02T18")}, "2020-01-02", "2020-01-02"),
        ({"time": slice("2020-12-30", None)}, "2020-12-30", "2021-01-03"),
        (
            {"region": {"time": ("2020-01-02", pd.Timestamp(2020, 1, 5))}},
            "2020-01-02",
            "2020-01-05",
        ),
        ({"at": {"time": ["2020-01-05", "2020-01-01"]}}, "2020-01-05", "2020-01-01"),
        ({"step": {"x": 1, "y": 1, "time": "1D"}}, "2020-01-01", "2021-01-03"),
    ],
)
def test_a_span_is_named_in_several_ways(model, asked, first, last):
    assert dates(model.grid(**asked).time[[0, -1]]) == [first, last]


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"time": ("2020-01-05", "2020-01-01")}, "first and last dates in order"),
        ({"time": "soon"}, "must hold dates"),
        ({"time": "2020-01", "at": {"time": "2020-01-02"}}, "Give one"),
        ({"step": {"x": 1, "y": 1, "time": "6h"}}, "a map for each 1D"),
    ],
)
def test_a_span_that_makes_no_sense_is_refused(model, asked, message):
    with pytest.raises(InputError, match=message):
        model.grid(**asked)


def test_only_a_model_through_time_takes_a_span():
    with pytest.raises(InputError, match="time_step="):
        dsspline.fit(ROWS, "v", ["x", "y"], knots=5).grid(time="2020-01")


def test_each_point_has_the_map_of_its_own_day(model):
    times = pd.to_datetime(["2020-01-02 23:59", "2020-01-03 00:00", None, "2020-07-01 12:00"])
    found = model.predict(pd.DataFrame({"x": 3.0, "y": 5.0, "time": times}))
    cell = model.grid(2).v.sel(x=3, y=5)
    np.testing.assert_allclose(found.v, [cell[1], cell[2], np.nan, cell[182]])


def test_a_forecast_relaxes_to_the_lasting_part_with_growing_errors(model):
    with pytest.warns(dsspline.DssplineWarning, match="2020-01-01 to 2021-01-03. .* forecast"):
        found = model.predict(points_on([369, 370, 372, 376, 400]))
    values, errors = (found[name].values.reshape(5, -1) for name in ("v", "v_se"))
    lasting = model.predict(points_on([180])).v.values
    distances = np.abs(values - lasting).mean(axis=1)
    assert (np.diff(distances) < 0).all() and distances[-1] < 1e-3 < 0.1 < distances[0]
    assert (np.diff(errors, axis=0) >= 0).all() and errors[-1].mean() > 1.1 * errors[0].mean()
    for call in (model.grid, model.mean):
        with pytest.warns(dsspline.DssplineWarning, match="forecast"):
            call(time=("2021-01-01", "2021-01-04"))


def test_means_are_those_of_the_maps(model):
    maps, series = model.grid(0.1, (2, 6, 2, 6), time="2020-01").v, model.mean((2, 6, 2, 6))
    assert series.v.dims == ("time",) and series.sizes == {"time": 369}
    np.testing.assert_allclose(series.v[:31], maps.mean(["x", "y"]), atol=1e-3)
    month = model.mean((2, 6, 2, 6), time="2020-01")
    assert month.v.item() == pytest.approx(float(maps.mean()), abs=1e-3)
    place = model.mean(at={"x": 3.05, "y": 4.05}, time="2020-01")
    assert place.v.item() == pytest.approx(float(maps.sel(x=3.05, y=4.05).mean()), abs=1e-3)


def test_the_observations_are_binned_day_by_day(model):
    maps = model.grid(5, (0, 10, 0, 10), time=("2020-01-03", "2020-01-05"), data=ROWS)
    assert maps.v_count.sum(["x", "y"]).values.tolist() == [
        (day_of(ROWS) == d).sum() for d in (2, 3, 4)
    ]
    on_day = day_of(ROWS) == 4
    nearest = np.hypot(ROWS["x"][on_day] - 2.5, ROWS["y"][on_day] - 7.5).min()
    assert maps.v_distance[2, 0, 1] == pytest.approx(nearest) and maps.v_distance[1].isnull().all()


def test_validation_withholds_days_orbits_and_blocks(model):
    units = ("days", "orbits", 4.0, None)
    days, orbits, blocks, seen = (model.validate(ROWS, unit, folds=2) for unit in units)
    assert all(own.n_obs == model.n_obs for own in (days, orbits, blocks))
    assert seen.rmse < 0.15 < blocks.rmse < days.rmse < ROWS["v"].std() and orbits.rmse > 0.15


def test_a_picture_shows_a_day_or_a_series(model):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    assert model.plot(at={"time": "2020-01-04"}).axes[0].get_title() == "at time = 2020-01-04"
    median = np.sort(ROWS["time"])[len(ROWS["time"]) // 2].astype("M8[D]")
    assert model.plot().axes[0].get_title() == f"at time = {median}"
    figure = model.plot(at={"x": 3, "y": 5}, region={"time": ("2020-01-01", "2020-01-06")})
    expected = model.predict({"x": 3, "y": 5, "time": at_days(np.arange(6))}).v
    np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata(), np.repeat(expected.values, 2))
    pyplot.close("all")


def test_a_series_beyond_the_mesh_says_why_it_is_empty(model):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    with pytest.warns(dsspline.DssplineWarning, match="beyond the mesh"):
        model.plot(at={"x": 300, "y": 5})
    pyplot.close("all")


def test_a_trend_in_time_has_its_mean_over_each_step():
    rows, box = cloudy_days(np.arange(4), field=lambda x, y, days: 0 * x), (2, 6, 2, 6)
    days = (rows["time"] - at_days(0)) / np.timedelta64(1, "D")
    model, noons = daily(rows | {"v": rows["v"] + days}, " + linear(time)"), np.arange(4) + 0.5
    maps = model.grid(0.1, box).v.mean(["x", "y"])
    np.testing.assert_allclose(maps, noons, atol=0.15)
    np.testing.assert_allclose(model.mean(box).v, maps, atol=1e-3)
    assert model.mean(box, time=(None, None)).v == pytest.approx(float(maps.mean()), abs=1e-3)
    early, late = model.predict({"x": 3, "y": 3, "time": at_days([1.01, 1.99])}).v
    assert early == late


def test_a_forecast_for_one_group_is_announced():
    rows = cloudy_days(np.arange(6))
    model = daily(rows | {"half": day_of(rows) // 3}, by="half")
    with pytest.warns(dsspline.DssplineWarning, match="of a group, .* 2020-01-01 to 2020-01-03"):
        model.predict(points_on([5]))
