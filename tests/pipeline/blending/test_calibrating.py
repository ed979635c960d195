"""A blend finds the biases and the noise that its data were made with."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from made_up_sensors import BIAS, NOISES, POINTS, sensors, table, tables, truth

import dsspline
from dsspline import DssplineWarning, Sensor


def assert_recovered(model, bias=BIAS):
    found = model.sensors
    assert abs(found.bias["radiometer"] - bias) < 3 * found.bias_se["radiometer"] < 0.08
    # The sd of 600 rows has an error of 3%, and somewhat more beside a fitted surface.
    np.testing.assert_allclose(found.noise_sd, NOISES, rtol=0.12)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"resolution": "150km"},
        {"resolution": "150km", "local": True},
        {"resolution": "200km", "time_step": "1D"},
        {"by": "time.1D"},
    ],
    ids=["knots", "mesh", "tiles", "steps", "groups"],
)
def test_every_basis_recovers_the_bias_and_the_noise_and_keeps_them(options, tmp_path):
    model = dsspline.fit(sensors(*tables()), progress=False, **options)
    assert_recovered(model)
    assert model.sensors.n_obs.to_dict() == {"buoy": 600, "radiometer": 1200}
    assert "bias" not in model.formula
    points = POINTS | {"time": [np.datetime64("2020-01-02")] * 3}
    found = model.predict(points)
    assert (abs(found.sst - truth(**POINTS)) < 4 * found.sst_se).all()
    model.save(tmp_path / "blend.ss")
    loaded = dsspline.load(tmp_path / "blend.ss")
    pd.testing.assert_frame_equal(loaded.sensors, model.sensors)
    # Rows of the biased sensor alone must not lift the map.
    updated = loaded.update(sensors(*tables(1, days=(1, 3)))[1:], progress=False)
    assert updated.sensors.n_obs.to_dict() == {"buoy": 600, "radiometer": 2400}
    assert (abs(updated.predict(points).sst - found.sst) < 3 * found.sst_se).all()


def test_the_bias_and_its_error_are_those_of_a_dense_weighted_solve():
    rng = np.random.default_rng(0)
    x, is_other = rng.random(500), np.arange(500) >= 200
    x[is_other] = 0.5 + x[is_other]
    y = 2 * x + is_other * BIAS + rng.normal(0, np.where(is_other, 0.5, 0.1))
    rows = pd.DataFrame({"x": x, "y": y})
    data = [Sensor("a", rows[~is_other]), Sensor("b", rows[is_other])]
    model = dsspline.fit(data, "y", "x", smoothing=1e9)  # A straight line.
    deviations = model.sensors.noise_sd.to_numpy()[is_other.astype(int)]
    design = np.column_stack([np.ones(500), x, is_other]) / deviations[:, None]
    covariance = np.linalg.inv(design.T @ design)
    expected = covariance @ design.T @ (y / deviations)
    assert model.sensors.bias["b"] == pytest.approx(expected[2], rel=1e-5)
    assert model.sensors.bias_se["b"] == pytest.approx(covariance[2, 2] ** 0.5, rel=1e-4)
    at, found = np.array([1, 1.4, 0]), model.predict({"x": [1.4]})
    assert found.y.item() == pytest.approx(at @ expected, rel=1e-5)
    assert found.y_se.item() == pytest.approx((at @ covariance @ at) ** 0.5, rel=1e-3)


def test_a_smooth_bias_is_kept_out_of_the_map():
    first, second = tables(n=(600, 2000))
    second["sst"] += 0.1 * (second.lon - 10)
    model = dsspline.fit(sensors(first, second, bias="smooth"))
    assert_recovered(model, BIAS + 0.1 * (second.lon.mean() - 10))
    low, high = model.sensors.loc["radiometer", ["bias_min", "bias_max"]]
    assert BIAS - 1 < low < BIAS - 0.5 and BIAS + 0.5 < high < BIAS + 1
    with pytest.warns(DssplineWarning, match="more than a constant.*bias='smooth'"):
        constant = dsspline.fit(sensors(first, second))
    misses = [abs(own.predict(POINTS).sst - truth(**POINTS)).max() for own in (model, constant)]
    assert misses[0] < 0.1 < misses[1]


@pytest.mark.parametrize("options", [{}, {"resolution": "200km"}], ids=["knots", "mesh"])
def test_a_group_that_lacks_the_reference_is_still_on_its_scale(options):
    first, second = table(600, days=(0, 2)), table(1800, BIAS, 0.5, 1, days=(1, 3))
    model = dsspline.fit(sensors(first, second), by="time.1D", **options)
    assert_recovered(model)
    assert model.n_obs == 2400
    means = model.mean((2, 18, 32, 43)).sst
    assert np.ptp(means.values) < 0.1


def test_sensors_that_share_no_group_are_warned_of():
    first, second = table(300, days=(0, 1)), table(300, BIAS, 0.5, 1, days=(1, 2))
    with pytest.warns(DssplineWarning, match="'radiometer' is poorly known .* same groups"):
        dsspline.fit(sensors(first, second), by="time.1D")


def test_a_robust_blend_does_not_take_outliers_for_noise_or_bias():
    first, second = tables()
    second.loc[::20, "sst"] -= 15
    first.loc[::50, "sst"] += 10
    assert_recovered(dsspline.fit(sensors(first, second), robust=True))


def test_with_a_transform_and_a_background_the_bias_is_a_ratio():
    first, second = (rows.assign(sst=np.exp(rows.sst - 290)) for rows in tables())
    lon, lat = np.arange(-1.0, 22), np.arange(29.0, 47)
    guess = xr.DataArray(np.exp(0.5 * (truth(lon, lat[:, None]) - 290)), {"lat": lat, "lon": lon})
    data = sensors(first, second)
    model = dsspline.fit(data, transform="log", background=guess)
    assert_recovered(model)
    binned = model.grid(20, (0, 20, 25, 45), data=data[1:]).sst_binned.item()
    assert binned == pytest.approx(second.sst.mean() / np.exp(model.sensors.bias.iloc[1]), rel=1e-3)


def test_a_mean_under_a_transform_has_the_noise_of_the_reference():
    first, second = (
        rows.assign(sst=np.exp(rows.sst - truth(rows.lon, rows.lat))) for rows in tables()
    )
    model = dsspline.fit(sensors(first, second), transform="log", knots=20)
    assert model.mean().sst == pytest.approx(np.exp(NOISES[0] ** 2 / 2), abs=0.015)


def test_a_sigma_weighs_its_own_sensor_and_is_rescaled():
    first, second = table(600), table(1200, BIAS, 0.0, 1)
    rng = np.random.default_rng(2)
    sigma = rng.choice([0.1, 0.7], 1200)  # Their mean square is 0.5².
    second = second.assign(sst=second.sst + rng.normal(0, sigma), millikelvin=1000 * sigma)
    model = dsspline.fit(sensors(first, second, sigma="millikelvin"))
    assert_recovered(model)
    assert model.sensors.bias_se["radiometer"] < 0.01  # Equal weights give 0.015.


def test_random_labels_are_kept_apart():
    first, second = (rows.assign(orbit=rows.index % 4) for rows in tables())
    offsets = np.array([-0.6, 0.2, 0.6, -0.2])
    first["sst"] += offsets[first.orbit]
    second["sst"] -= offsets[second.orbit]
    model = dsspline.fit(sensors(first, second), x="sphere(lon, lat) + random(orbit)")
    effects = model.random_effects["orbit"]
    assert effects[effects.dims[0]].values[[0, -1]].tolist() == ["buoy: 0", "radiometer: 3"]
    np.testing.assert_allclose(effects, [*offsets, *-offsets], atol=0.08)
    np.testing.assert_allclose(model.sensors.noise_sd, NOISES, rtol=0.12)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("noises", [(0.0, 0.5), (0.5, 0.0), (0.0, 0.0)])
def test_a_sensor_without_noise_does_not_get_endless_weight(noises):
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 500)
    data = [
        Sensor(f"s{k}", {"x": x, "y": 2 * x + k + rng.normal(0, noise, 500)})
        for k, noise in enumerate(noises)
    ]
    found = dsspline.fit(data, "y", "x", knots=10).sensors
    assert found.bias["s1"] == pytest.approx(1, abs=0.07)
    np.testing.assert_allclose(found.noise_sd, noises, rtol=0.1, atol=1e-3)


def test_one_sensor_gives_the_plain_fit():
    rows = table(300)
    alone, plain = dsspline.fit([Sensor("buoy", rows)], "sst"), dsspline.fit(rows, "sst")
    xr.testing.assert_allclose(alone.predict(POINTS), plain.predict(POINTS))
    assert "buoy: 300 rows, the reference, noise sd" in repr(alone)
    with pytest.raises(ValueError, match="without sensors"):
        _ = plain.sensors


def test_four_real_altimeters_agree_within_centimetres(real_data):
    rows = xr.load_dataset(real_data("over_time/med_alongtrack_adt_2014.nc"))
    data = [Sensor(f"s{code}", rows, where=f"satellite == {code}") for code in (3, 0, 1, 2)]
    found = dsspline.fit(data, "adt", resolution="60km").sensors
    assert found.n_obs.sum() == 11_371
    # The producer has levelled them against each other.
    assert (abs(found.bias) < 0.02).all()


def test_local_noise_does_not_hide_that_of_sensors_which_lie_apart():
    first, second = tables(n=(2000, 2000))
    data = sensors(first[first.lon < 11], second[second.lon > 9])
    model = dsspline.fit(data, resolution="100km", local=True)
    np.testing.assert_allclose(model.sensors.noise_sd, NOISES, rtol=0.08)
