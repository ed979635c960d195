"""The mesh through `dsspline.fit` and the model."""

import numpy as np
import pytest
import xarray as xr
from mesh_reference import vectors
from numpy.testing import assert_allclose

import dsspline

SPACING, NOISE = "150km", 0.2
BOX = (0, 30, 35, 60)
POINTS = {"lon": [3.0, 15.0, 28.0], "lat": [40.0, 50.0, 58.0]}


def truth(lon, lat):
    x, y, z = vectors(np.ravel(lon), np.ravel(lat)).T
    return (np.sin(9 * x) * np.cos(7 * y) + np.sin(8 * z)).reshape(np.shape(lon))


def observations(box=BOX, n=3000, seed=0):
    rng = np.random.default_rng(seed)
    lon = rng.uniform(*box[:2], n)
    lat = np.degrees(np.arcsin(rng.uniform(*np.sin(np.radians(box[2:])), n)))
    t = truth(lon, lat) + rng.normal(0, NOISE, n)
    columns = {"lon": lon, "lat": lat, "t": t, "orbit": rng.integers(20, size=n)}
    return xr.Dataset({name: ("obs", values) for name, values in columns.items()})


def fit(data, **options):
    return dsspline.fit(data, "t", resolution=SPACING, **options)


def assert_same_map(first, second):
    xr.testing.assert_allclose(first.predict(POINTS), second.predict(POINTS), rtol=1e-7)


@pytest.fixture(scope="module")
def data():
    return observations()


@pytest.fixture(scope="module")
def model(data):
    return fit(data)


@pytest.mark.parametrize(
    ("box", "spacing"),
    [
        (BOX, SPACING),
        ((165, 195, -15, 10), SPACING),
        ((-180, 180, 72, 90), SPACING),
        ((-180, 180, -90, 90), "500km"),
        (BOX, 1.5),
    ],
    ids=["regional", "dateline", "pole", "global", "plane"],
)
def test_the_truth_is_recovered_within_the_standard_errors(box, spacing):
    data = observations(box, n=3000 if spacing != "500km" else 15_000)
    data["lon"] = (data.lon + 180) % 360 - 180
    fresh = observations(box, n=1000, seed=1)
    predicted = dsspline.fit(data, "t", resolution=spacing).predict(fresh)
    errors = predicted.t.values - truth(fresh.lon.values, fresh.lat.values)
    assert errors.std() < NOISE / 2
    assert 0.9 < np.mean(abs(errors) < 1.96 * predicted.t_se.values) <= 1


def test_resolution_is_short_for_the_term(data, model):
    assert_same_map(dsspline.fit(data, "t", f"mesh(lon, lat, spacing='{SPACING}')"), model)
    assert "150 km" in repr(model)
    assert model.knots.sizes["knot"] == model.n_knots


def test_chunks_order_and_longitude_convention_change_nothing():
    data = observations((-15, 15, 35, 60), n=25_000)
    other = data.isel(obs=slice(None, None, -1)).assign(lon=lambda d: d.lon % 360).chunk(obs=3001)
    first, second = fit(data), fit(other)
    points = {"lon": [-10.0, 0.0], "lat": [40.0, 55.0]}
    xr.testing.assert_allclose(first.predict(points), second.predict(points), rtol=1e-7)
    xr.testing.assert_allclose(first.sample(points, 2), second.sample(points, 2), rtol=1e-7)


def test_a_gap_is_filled_and_beyond_the_mesh_is_missing(data):
    model = fit(data, where="lon < 10 or lon > 20")
    with pytest.warns(dsspline.DssplineWarning, match="beyond the mesh"):
        predicted = model.predict({"lon": [5.0, 15.0, 100.0], "lat": [50.0] * 3})
    assert model.n_obs == ((data.lon < 10) | (data.lon > 20)).sum()
    assert predicted.t_se[1] > 2 * predicted.t_se[0]
    assert np.isnan(predicted.to_dataarray()[:, 2]).all()


def test_a_weight_of_two_is_a_repeated_row(data):
    twice = data.orbit < 5
    repeated = xr.concat([data, data.isel(obs=twice)], "obs")
    n, more, theta = data.sizes["obs"], repeated.sizes["obs"], {"tension": 0.002}
    weighted = fit(data.assign(w=1.0 + twice), weights="w", smoothing=1e5 / n, theta=theta)
    expected = fit(repeated, smoothing=1e5 / more, theta=theta)
    assert_allclose(weighted.predict(POINTS).t, expected.predict(POINTS).t, rtol=1e-9)


def test_groups_are_fitted_apart_on_one_mesh(data, model):
    parts = [data.assign(day=data.orbit * 0 + 1), data.assign(t=5 - data.t, day=data.orbit * 0 + 2)]
    lone = data.isel(obs=[0]).assign(day=("obs", [3]))
    with pytest.warns(dsspline.DssplineWarning, match="too few rows"):
        grouped = fit(xr.concat([*parts, lone], "obs"), by="day")
    expected = model.predict(POINTS).t.values
    assert_allclose(grouped.predict(POINTS).t, [expected, 5 - expected, expected * np.nan])
    assert_allclose(grouped.mean(BOX).t_se[:2], model.mean(BOX).t_se.item())


def test_a_robust_fit_ignores_outliers(data, model):
    robust = fit(data.assign(t=data.t - 10 * (data.orbit == 0)), robust=True)
    expected = model.predict(POINTS)
    assert (abs(robust.predict(POINTS).t - expected.t) < expected.t_se).all()


def test_added_terms_recover_their_effects(data):
    rng = np.random.default_rng(2)
    offsets, z, kind = rng.normal(0, 0.5, 20), rng.normal(size=3000), rng.integers(2, size=3000)
    data = data.assign(z=("obs", z), kind=("obs", np.array(["day", "night"])[kind]))
    data["t"] = data.t + 2 * z + kind + offsets[data.orbit.values]
    formula = f"mesh(lon, lat, spacing='{SPACING}') + linear(z) + factor(kind) + random(orbit)"
    model = dsspline.fit(data, "t", formula)
    points = {"lon": [15] * 3, "lat": [50] * 3, "z": [0, 1, 0], "kind": ["day", "day", "night"]}
    values = model.predict(points).t.values
    assert_allclose(values[1:] - values[0], [2, 1], atol=0.03)
    assert_allclose(model.random_effects["orbit"], offsets - offsets.mean(), atol=0.06)
    assert_allclose(model.predict(points, terms="all").t.sum("term"), values)


def test_an_update_equals_one_fit_and_refuses_rows_beyond_the_mesh(data, tmp_path):
    inner = observations((5, 25, 40, 55), n=500, seed=3)
    inner["orbit"] += 15
    formula, pattern = f"mesh(lon, lat, spacing='{SPACING}') + random(orbit)", f"{tmp_path}/*.nc"
    data.to_netcdf(tmp_path / "first.nc")
    dsspline.fit(pattern, "t", formula).save(tmp_path / "model.ss")
    inner.to_netcdf(tmp_path / "second.nc")
    updated = dsspline.load(tmp_path / "model.ss").update(pattern)
    assert_same_map(updated, dsspline.fit(pattern, "t", formula))
    assert updated.random_effects["orbit"].size == 35

    observations((100, 110, 0, 10), n=10).to_netcdf(tmp_path / "third.nc")
    assert updated.update(pattern).n_knots > updated.n_knots


@pytest.mark.parametrize("leave_out", ["rows", "orbit", "blocks"])
def test_validation_finds_the_noise(data, model, leave_out):
    report = model.validate(data, leave_out, folds=3)
    assert NOISE * 0.97 < report.rmse < NOISE * 1.15
    assert 0.93 < report.coverage < 0.97


def test_the_mean_and_its_error_agree_with_draws_on_a_grid(model):
    lon, lat = (axis.ravel() for axis in np.meshgrid(np.r_[5.25:15:0.5], np.r_[40.25:50:0.5]))
    draws = model.sample({"lon": lon, "lat": lat}, 2000).t.transpose("draw", ...).values
    means = np.average(draws, axis=1, weights=np.cos(np.radians(lat)))
    mean = model.mean((5, 15, 40, 50))
    assert mean.t.item() == pytest.approx(means.mean(), abs=0.2 * means.std())
    assert mean.t_se.item() == pytest.approx(means.std(), rel=0.06)


def test_a_saved_model_does_all_that_the_fitted_one_does(model, tmp_path):
    model.save(tmp_path / "model.ss")
    loaded = dsspline.load(tmp_path / "model.ss")
    xr.testing.assert_equal(loaded.grid(2.0).compute(), model.grid(2.0).compute())
    xr.testing.assert_allclose(loaded.sample(POINTS, 2), model.sample(POINTS, 2))
    assert_same_map(loaded.refit("reml"), model)
    assert loaded.refit(100 * model.smoothing).effective_dof < model.effective_dof / 2


def test_smoothing_and_tension_can_be_given_back(data, model):
    assert_same_map(fit(data, smoothing=model.smoothing, theta=model.theta), model)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ("mesh(lon, lat, spacing='1m')", {}, "finest spacing that fits"),
        ("mesh(lon, lat, spacing='150km') * linear(orbit)", {}, "takes one mesh"),
        ("mesh(lon, lat, spacing='150km')", {"knots": 50}, "nodes in place of knots"),
        ("mesh(lon, lat, spacing=1e6)", {}, "finer spacing"),
    ],
)
def test_what_cannot_be_fitted_gets_a_clear_error(data, x, options, message):
    with pytest.raises(dsspline.DssplineError, match=message):
        dsspline.fit(data, "t", x, **options)


def test_airs_is_predicted_as_well_as_by_a_dense_fit(real_data):
    airs = xr.load_dataset(real_data("airs_co2_2003_05.nc"))
    held_out = np.arange(airs.sizes["obs"]) % 10 == 0
    model = dsspline.fit(airs.isel(obs=~held_out), "co2", resolution="250km")
    report = model.validate(airs.isel(obs=held_out), None)
    # A dense reference with 1,500 knots scores 3.238.
    assert report.rmse < 3.238
    assert 0.94 < report.coverage < 0.96
