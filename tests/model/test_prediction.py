import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from references import on_globe, smooth_field

import dsspline


@pytest.fixture(scope="module")
def model():
    return dsspline.fit(on_globe(3000), "v", knots=80)


def refuse(*args, **kwargs):
    raise AssertionError("something was computed")


def test_chunked_points_and_grids_are_lazy_and_equal_the_eager_result(model):
    points = xr.Dataset(coords={"lon": np.arange(-170.0, 180, 20), "lat": np.arange(-80.0, 90, 20)})
    swath = xr.Dataset({k: (("a", "b"), v.reshape(6, 5)) for k, v in on_globe(30).items()})
    with dask.config.set(scheduler=refuse):
        lazy, grid = model.predict(swath.chunk(a=4, b=2)), model.grid(20)
    assert lazy.v_se.chunks == ((4, 2), (2, 2, 1))
    xr.testing.assert_allclose(lazy.compute(), model.predict(swath))
    xr.testing.assert_allclose(grid.compute(), model.predict(points).transpose("lat", "lon"))


def test_tables_are_predicted_in_the_order_asked(model):
    frame = pd.DataFrame(on_globe(50, seed=1), index=np.arange(50)[::-1])
    for table in (frame, dd.from_pandas(frame, npartitions=3, sort=False)):
        predicted = model.predict(table)
        np.testing.assert_allclose(predicted.v, smooth_field(frame.lon, frame.lat), atol=0.3)


def test_the_dateline_and_the_poles_are_seamless(model):
    seam = model.predict({"lon": [-180, 180, 0, 360], "lat": 12.5}).to_dataarray().values
    np.testing.assert_allclose(seam[:, ::2], seam[:, 1::2], rtol=1e-12)
    pole = model.predict({"longitude": np.arange(0, 360, 40), "latitude": 90})
    assert np.ptp(pole.v.values) < 1e-10 and np.ptp(pole.v_se.values) < 1e-12


def test_impossible_points_give_missing_values(model):
    predicted = model.predict({"lon": [0, -999, None, 0, np.inf], "lat": [0, 0, 0, 91, 0]})
    assert predicted.v.notnull().values.tolist() == [True, False, False, False, False]
    assert model.predict({"lon": [], "lat": []}).v.shape == (0,)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ({"lon": [0]}, "lack the predictor 'lat'"),
        ({"lon": [0, 1], "lat": [0, 1, 2]}, "do not line up"),
        ({"lon": ["east"], "lat": [0]}, "must hold numbers"),
        (np.zeros((3, 2)), "must be a mapping"),
    ],
)
def test_unusable_points_are_explained(model, points, message):
    with pytest.raises(dsspline.DssplineError, match=message):
        model.predict(points)


def test_draws_have_the_posteriors_mean_and_spread_and_are_joint(model):
    points = {"lon": [10, 10.5, -120], "lat": [40, 40, -30]}
    draws, expected = model.sample(points, 4000).v, model.predict(points)
    assert np.abs((draws.mean("draw") - expected.v) / expected.v_se).max() < 4 / np.sqrt(4000)
    np.testing.assert_allclose(draws.std("draw"), expected.v_se, rtol=0.05)
    correlation = np.corrcoef(draws.T)[0]
    assert correlation[1] > 0.99 and abs(correlation[2]) < 0.1
    with pytest.raises(dsspline.DssplineError, match="positive whole number"):
        model.sample(points, 0)


def test_a_model_cannot_be_changed(model):
    with pytest.raises(AttributeError):
        model.smoothing = 1.0
    before = model.knots.copy(deep=True)
    model.knots.lon.values[:] = 0
    model.dropped["invented"] = 1
    xr.testing.assert_identical(model.knots, before)
    assert model.dropped == {}


def test_points_are_decoded_as_the_rows_of_the_fit_were():
    stored = np.arange(200, dtype="i2")
    raw = xr.Dataset({"x": ("row", stored, {"scale_factor": 0.01, "_FillValue": 7})})
    raw["lag"] = "row", (stored * 7 % 50).astype("timedelta64[h]")
    raw["time"] = "row", xr.date_range("2001-01-01", periods=200, calendar="360_day")
    raw["y"] = "row", 3.0 + stored / 100
    unpacked = raw.ss.fit("y", "cubic(x) + linear(lag)")
    np.testing.assert_allclose(unpacked.predict(raw).y, raw.y.where(stored != 7), atol=1e-8)
    np.testing.assert_allclose(raw.ss.fit("y", "time").predict(raw).y, raw.y, atol=0.01)
    masked = unpacked.predict({"x": np.ma.array([1.0, 1.0], mask=[0, 1]), "lag": raw.lag[0]})
    np.testing.assert_allclose(masked.y, [4, np.nan])


def test_one_predictor_may_have_any_name_and_take_bare_arrays():
    x = np.linspace(0, 1, 50)
    data = {"depth(m)": x, "speed (m/s)": 2 * x}
    model = dsspline.fit(data, "speed (m/s)", "depth(m)", knots=np.linspace(0, 1, 5))
    np.testing.assert_allclose(model.predict([0.25, 2])["speed (m/s)"], [0.5, 4])


def test_predictors_of_one_name_in_two_groups_stay_apart():
    a, b = np.random.default_rng(0).random((2, 200))
    groups = {"A": {"z": ("row", a)}, "B": {"z": ("row", b)}, "C": {"z": ("row", a - 2 * b)}}
    tree = xr.DataTree.from_dict({name: xr.Dataset(group) for name, group in groups.items()})
    model = dsspline.fit(tree, "C/z", [dsspline.terms.cubic("A/z"), dsspline.terms.cubic("B/z")])
    grid = model.grid(0.25)
    assert set(model.knots) == {"A_z", "B_z"}
    np.testing.assert_allclose(grid.z, grid.A_z - 2 * grid.B_z, atol=1e-8)


@pytest.mark.parametrize(
    "options", [{"knots": 60}, {"knots": 60, "method": "condensed"}, {"resolution": "1000km"}]
)
def test_the_noise_is_that_of_a_row_of_weight_1_for_every_kind_of_model(options):
    rows = on_globe(3000)
    rows["w"], rows["half"] = np.full(3000, 4.0), np.arange(3000) % 2
    noise = np.random.default_rng(1).normal(size=3000) * np.where(rows["half"], 2.0, 1.0)
    rows["v"] = smooth_field(rows["lon"], rows["lat"]) + noise
    model = dsspline.fit(rows, "v", weights="w", by="half", **options)
    points = xr.Dataset({"lon": ("point", [10.0, np.nan]), "lat": ("point", [5.0, 5.0])})
    found = model.predict(points, se=False, noise=True)
    np.testing.assert_allclose(found.v_noise, [[2.0, np.nan], [4.0, np.nan]], rtol=0.06)
    xr.testing.assert_equal(model.predict(points.chunk(), noise=True).v_noise, found.v_noise)
    with pytest.raises(dsspline.DssplineError, match="belongs to no term"):
        model.predict(points, terms="all", noise=True)
