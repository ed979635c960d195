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
