"""Fits with a background, against fits of departures that were interpolated by xarray."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from clusters import using
from numpy.testing import assert_allclose
from step_reference import at_days, cloudy_days, daily, day_of, points_on, where

import dsspline
from dsspline.errors import DssplineWarning, InputError, StorageError

RNG = np.random.default_rng(0)
LON, LAT = np.arange(-180, 181, 10.0), np.arange(-90, 91, 10.0)
# Its first and last columns are one meridian.
CLOSED = xr.DataArray(
    RNG.uniform(1, 9, (19, 36))[:, np.arange(37) % 36],
    {"lat": LAT, "lon": LON},
    attrs={"units": "K"},
)
PLACES = xr.Dataset({"lon": ("row", [175.0, -3, 42]), "lat": ("row", [5.0, -61, 88])})
SQUARE = {"x": np.linspace(-2, 12, 8), "y": np.linspace(-2, 12, 8)}
DATED = xr.DataArray(RNG.normal(0, 3, (8, 8, 8)), {"time": at_days(np.arange(8))} | SQUARE)


def guess(points, background=CLOSED):
    at = {dim: xr.DataArray(np.asarray(points[dim])) for dim in background.dims}
    return background.interp(at).values


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(1)
    lon, lat = rng.uniform([-180, -90], [180, 90], (400, 2)).T
    data = xr.Dataset({"lon": ("row", lon), "lat": ("row", lat)})
    v = guess(data) + 2 + np.sin(np.radians(lat)) + rng.normal(0, 0.1, 400)
    return data.assign(v=("row", v, {"units": "kelvin"}))


def fit(rows, **options):
    return dsspline.fit(rows, "v", **{"knots": 20, "smoothing": 1e-4} | options)


@pytest.fixture(scope="module")
def pair(rows):
    return fit(rows, background=CLOSED), fit(rows.assign(v=rows.v - guess(rows)))


def test_every_result_is_that_of_the_departures_plus_the_background(pair, rows, tmp_path):
    pair[0].save(tmp_path / "model.ss")
    model, plain = dsspline.load(tmp_path / "model.ss"), pair[1]
    found, expected = model.predict(PLACES), plain.predict(PLACES)
    assert_allclose([found.v, found.v_se], [expected.v + guess(PLACES), expected.v_se])
    assert_allclose(model.predict(PLACES, terms="all").v.sum("term"), found.v)
    assert_allclose(model.sample(PLACES, 3).v, plain.sample(PLACES, 3).v + guess(PLACES))
    cells = model.grid(20, data=rows)
    assert_allclose(cells.v, plain.grid(20).v + CLOSED.interp_like(cells))
    assert (cells.v_binned * cells.v_count).sum() == pytest.approx(float(rows.v.sum()))
    fine = CLOSED.interp(lon=np.arange(0.25, 60, 0.5), lat=np.arange(0.25, 40, 0.5))
    added = model.mean((0, 60, 0, 40)) - plain.mean((0, 60, 0, 40))
    assert_allclose(added.v, fine.weighted(np.cos(np.radians(fine.lat))).mean(), rtol=1e-3)
    assert abs(added.v_se) < 1e-6 and model.validate(rows).rmse < 0.12


def test_a_picture_shows_the_background_too(pair):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    lon, heights = pair[0].plot(at={"lat": 5}).axes[0].lines[0].get_data()
    assert_allclose(heights, pair[0].predict({"lon": lon, "lat": 5}).v)
    pyplot.close("all")


@pytest.mark.parametrize("how", ["0 to 360", "flipped", "renamed", "netCDF", "Zarr"])
def test_a_background_is_the_same_however_it_is_laid_out(pair, rows, tmp_path, how):
    given = CLOSED[:, :-1]
    if how == "0 to 360":
        given = given.assign_coords(lon=given.lon % 360).sortby("lon")
    elif how == "flipped":
        given = given[::-1, ::-1].T.expand_dims(time=at_days([0]), depth=[0])
    elif how == "renamed":
        given = given.rename(lon="X", lat="Latitude").chunk(5)
        given["X"].attrs["units"] = "degrees_east"
    else:
        path = tmp_path / ("guess.nc" if how == "netCDF" else "guess.zarr")
        xr.Dataset({"other": 2 * given, "v": given}).ss.write(path)
        given = path
    assert_allclose(fit(rows, background=given).predict(PLACES).v, pair[0].predict(PLACES).v)


def test_a_region_may_cross_the_dateline_and_have_gaps(rows):
    region = CLOSED.sel(lon=[160, 170, -180, -170, -160]).copy()
    region[:, -1] = np.nan
    model = fit(rows, background=region, where="abs(lon) > 156")
    found = model.predict({"lon": [175, -175, -158], "lat": 5}, terms="background").v
    assert_allclose(found, guess({"lon": [175, -175, -170], "lat": [5, 5, 5]}))
    with pytest.warns(DssplineWarning, match="beyond the area or dates of the background"):
        assert model.predict({"lon": 150, "lat": 5}).to_array().isnull().all()
    with pytest.raises(InputError, match=r"does not reach \d+ of the rows .* such as one at lat"):
        fit(rows, background=region)


def test_with_a_transform_the_departures_are_on_its_scale(rows):
    model, logs = fit(rows, background=CLOSED, transform="log"), np.log(CLOSED)
    plain = fit(rows.assign(v=np.log(rows.v) - guess(rows, logs)))
    assert_allclose(model.predict(PLACES).v, np.exp(plain.predict(PLACES).v + guess(PLACES, logs)))
    misses = abs(model.predict(rows).v - rows.v)
    assert model.validate(rows, None).mae == pytest.approx(float(misses.mean()))
    assert model.mean().v == pytest.approx(float(CLOSED[1:-1].mean()) + 2, rel=0.05)


def test_a_daily_map_has_its_own_days_field_and_an_update_brings_later_ones():
    def of_day(points):
        return guess(points | {"time": at_days(day_of(points))}, DATED)

    departures = cloudy_days(np.arange(6))
    rows, early = departures | {"v": departures["v"] + of_day(departures)}, day_of(departures) < 4
    forecast = xr.concat([DATED[:4], DATED[4:5] + 50], "time")
    model = daily(where(rows, early), spacing=2.0, background=forecast)
    with pytest.raises(InputError, match=r"2020-01-06T.*An update takes later dates"):
        model.update(where(rows, ~early))
    revised = xr.concat([DATED[2:4] - 50, DATED[4:]], "time")
    model = model.update(where(rows, ~early), background=revised)
    plain = daily(where(departures, early), spacing=2.0).update(where(departures, ~early))
    points = points_on(np.arange(6))
    assert_allclose(model.predict(points).v, plain.predict(points).v + of_day(points), atol=1e-3)
    box, span = (2, 8, 2, 8), ("2020-01-02", "2020-01-05")
    added = model.mean(box, time=span).v - plain.mean(box, time=span).v
    cells = DATED[1:5].interp(x=np.arange(2.05, 8, 0.1), y=np.arange(2.05, 8, 0.1))
    assert_allclose(added, cells.mean(), atol=2e-3)


@pytest.mark.parametrize(
    ("options", "date", "expected"),
    [
        ({"x": "cubic(x)", "by": "time.1MS"}, "2020-12-01", 12),
        ({"x": "cubic(x)", "by": "time.3MS"}, "2020-04-01", 5),
        ({"x": "cubic(x) + linear(time)"}, "2021-01-01", 6.5),  # Between December and January.
        ({"x": "cubic(x) + linear(time)"}, "2020-04-16", 4),
    ],
)
def test_a_climatology_repeats_each_year(options, date, expected):
    months = xr.DataArray(np.arange(1.0, 13), {"month": np.arange(1, 13)}).expand_dims(x=[0, 1])
    model = fit(series(pd.date_range("2020-01-01", "2021-01-31")), background=months, **options)
    found = model.predict({"x": 0.5, "time": date}, terms="background", match="by" in options)
    assert found.v == pytest.approx(expected)


def series(times):
    rng = np.random.default_rng(0)
    return pd.DataFrame({"x": rng.random(len(times)), "time": times, "v": rng.random(len(times))})


def test_a_climatology_of_one_season_reaches_no_other():
    spring = xr.DataArray([4.0, 5, 6], {"month": [4, 5, 6]}).expand_dims(x=[0, 1])
    options = {"x": "cubic(x) + linear(time)", "background": spring}
    model = fit(series(pd.date_range("2020-04-01", "2020-06-30T23", freq="h")), **options)
    assert model.predict({"x": 0.5, "time": "2020-04-02"}, terms="background").v == 4
    with pytest.raises(InputError, match="does not reach 30 of the rows"):
        fit(series(pd.date_range("2020-09-01", "2020-09-30")), **options)


def test_an_update_revises_the_fields_that_it_brings_and_no_row_has_used():
    days = pd.date_range("2020-01-01", periods=5)
    zeros = xr.DataArray(np.zeros((5, 2)), {"time": days, "x": [0, 1]})
    model = fit(series(days[:2].repeat(30)), x="cubic(x) + linear(time)", background=zeros)
    model = model.update(series(days[2:3].repeat(30)), background=zeros[1:4] + 1)
    found = model.predict({"x": 0.5, "time": days}, terms="background")
    assert_allclose(found.v, [0, 0, 1, 1, 0])


def test_a_checkpoint_belongs_to_its_background(rows, pair, tmp_path):
    rows.to_zarr(store := tmp_path / "rows.zarr", consolidated=False)
    with using("threads"):
        for _ in range(2):
            model = fit(store, background=CLOSED, checkpoint=tmp_path / "progress")
    assert_allclose(model.predict(PLACES).v, pair[0].predict(PLACES).v)
    with pytest.raises(StorageError, match="It differs in background"):
        fit(store, background=CLOSED + 1, checkpoint=tmp_path / "progress")


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (CLOSED.values, {}, "takes a DataArray, a Dataset or a path"),
        (CLOSED.assign_attrs(units="degC"), {}, "is in 'degC', and 'v' is in 'kelvin'"),
        (CLOSED.expand_dims(depth=[0, 5]), {}, "'depth' is no coordinate of the predictors"),
        (CLOSED.expand_dims(month=[1, 2]), {}, "and the model has no time"),
        (CLOSED * np.nan, {}, "is all missing"),
        (CLOSED - 2, {"transform": "log"}, r"is not above 0 in \d+ cells"),
        (xr.Dataset({"a": CLOSED, "b": CLOSED}), {}, "has no variable 'v'.* it has a, b"),
        (CLOSED.expand_dims(month=400_000), {}, "and the limit is 1"),
        ("nowhere.nc", {}, "Cannot read the background"),
    ],
)
def test_a_background_that_does_not_suit_is_refused(rows, given, options, message):
    with pytest.raises(InputError, match=message):
        fit(rows, background=given, **options)
