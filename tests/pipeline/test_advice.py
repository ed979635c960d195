"""Extreme rows, searches that meet a bound, and responses that need other advice."""

import warnings

import numpy as np
import pytest
import xarray as xr
from references import on_globe, smooth_field

import dsspline

DENSE, MESH = "sphere(lon, lat)", "mesh(lon, lat, spacing='2000km')"
POINTS = on_globe(300, seed=9, noise=0.0)


def fit_and_advice(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = dsspline.fit(*arguments, **options)
    return model, " ".join(str(warning.message) for warning in caught)


def spread_of_errors(model):
    return float(np.std(model.predict(POINTS).v - POINTS["v"]))


@pytest.mark.parametrize("n", [1000, 100_000])
@pytest.mark.parametrize("x", ["cubic(x)", "cubic(z) * cubic(x)", "thinplate(x, z)"])
def test_one_far_predictor_is_named_even_if_the_sample_misses_it(x, n):
    rng = np.random.default_rng(0)
    data = {"x": rng.random(n), "z": rng.random(n)}
    data["y"] = np.sin(6 * data["x"]) + rng.normal(0, 0.1, n)
    assert "far from the rest" not in fit_and_advice(data, "y", x, knots=20)[1]
    data["x"][0] = -99
    advice = fit_and_advice(data, "y", x, knots=20)[1]
    assert "'x' has the value -99, far from the rest" in advice and "coarse" not in advice


def test_a_position_at_zero_among_those_of_one_town_is_named():
    rng = np.random.default_rng(0)
    data = {"lon": rng.uniform(11, 12, 500), "lat": rng.uniform(48, 49, 500), "v": rng.random(500)}
    data["lon"][0] = data["lat"][0] = 0
    assert "A few positions in lon, lat lie far from the rest" in fit_and_advice(data, "v")[1]


def test_one_extreme_response_is_named_even_if_the_sample_misses_it():
    data = on_globe(200_000)
    data["v"][0] = 54_321
    assert "'v' has the value 54321" in fit_and_advice(data, "v", knots=20)[1]


@pytest.mark.parametrize(("name", "factor"), [("y", 1e160), ("y", 1e-160), ("x", 1e80)])
def test_values_whose_powers_overflow_are_refused(name, factor):
    data = {"x": np.linspace(0, 1, 50), "y": np.linspace(0, 1, 50) ** 2}
    with pytest.raises(dsspline.DssplineError, match=f"'{name}' runs from 0 to .*Rescale"):
        dsspline.fit(data | {name: data[name] * factor}, "y", "x")


@pytest.mark.parametrize("x", [DENSE, MESH])
def test_one_tiny_sigma_is_named_and_spoils_nothing(x):
    data = on_globe(2000) | {"s": np.full(2000, 0.3)}
    plain, advice = fit_and_advice(data, "v", x, sigma="s")
    assert not advice
    data["s"][7], data["v"][7] = 1e-6, smooth_field(data["lon"][7], data["lat"][7])
    model, advice = fit_and_advice(data, "v", x, sigma="s")
    assert "extreme weights: by sigma='s'" in advice
    assert spread_of_errors(model) < 1.1 * spread_of_errors(plain)


def with_offsets(spread):
    data = on_globe(2000) | {"g": np.arange(2000) % 8}
    offsets = np.random.default_rng(2).normal(size=8)
    data["v"] += spread * ((offsets - offsets.mean()) / offsets.std(ddof=1))[data["g"]]
    return data


@pytest.mark.parametrize("x", [DENSE, MESH, "cubic(lon) * cubic(lat)"])
def test_a_large_variance_is_found_and_one_beyond_the_bound_is_named(x):
    options = {} if x == MESH else {"knots": 40}
    model, advice = fit_and_advice(with_offsets(1000), "v", f"{x} + random(g)", **options)
    assert float(repr(model).rpartition("levels, sd ")[2]) == pytest.approx(1000, rel=0.01)
    assert spread_of_errors(model) < 0.1 and "bound" not in advice
    advice = fit_and_advice(with_offsets(1e6), "v", f"{x} + random(g)", **options)[1]
    assert "variance of random(g) ended on a bound" in advice


@pytest.mark.parametrize("x", [DENSE, MESH])
def test_a_single_level_is_named_and_adds_no_error(x):
    data = on_globe(2000) | {"g": np.zeros(2000)}
    model, advice = fit_and_advice(data, "v", f"{x} + random(g)")
    assert "random(g) has only one level" in advice
    without = dsspline.fit(data, "v", x, smoothing="reml")
    xr.testing.assert_allclose(model.predict(POINTS), without.predict(POINTS), rtol=0, atol=2e-3)


def test_a_meshs_smoothing_on_its_bound_is_named():
    data = on_globe(2000) | {"s": np.where(np.arange(2000) % 20, 0.3, 1e-7)}
    data["v"][::20] = smooth_field(data["lon"], data["lat"])[::20]
    assert "the smoothing λ ended on a bound" in fit_and_advice(data, "v", MESH, sigma="s")[1]


@pytest.mark.parametrize("x", [DENSE, MESH, "cubic(lon) * cubic(lat)"])
def test_a_bound_that_is_the_right_answer_gives_no_warning(x):
    noise = on_globe(1000) | {"v": np.random.default_rng(3).normal(size=1000)}
    model, advice = fit_and_advice(noise | {"g": np.arange(1000) % 5}, "v", f"{x} + random(g)")
    assert not advice and model.sigma2 == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    "make",
    [
        lambda rng: rng.lognormal(0, 1.3, 5000),
        lambda rng: rng.exponential(3, 5000) * (rng.random(5000) < 0.05),
        lambda rng: 100 - rng.gamma(0.3, 20, 5000),
    ],
)
def test_a_skewed_response_is_not_told_to_be_robust(make):
    data = on_globe(5000) | {"v": make(np.random.default_rng(0))}
    advice = fit_and_advice(data, "v", knots=30)[1]
    assert "strongly skewed" in advice and "robust=True" not in advice
    assert "thrown that tail away" in fit_and_advice(data, "v", knots=30, robust=True)[1]


def test_heavy_tails_on_both_sides_are_outliers():
    data = on_globe(5000, noise=0.0)
    data["v"] += np.random.default_rng(0).standard_t(2, 5000)
    advice = fit_and_advice(data, "v")[1]
    assert "robust=True" in advice and "skewed" not in advice


@pytest.mark.parametrize(
    ("name", "attrs", "low", "high", "is_angle"),
    [
        ("v", {}, 0, 360, True),
        ("v", {}, -np.pi, np.pi, True),
        ("v", {"units": "degrees"}, -150, 140, True),
        ("dir", {"units": "degrees from north"}, 20, 330, True),
        ("windDir", {}, 20, 330, True),
        ("v", {"standard_name": "wind_from_direction"}, 20, 330, True),
        ("v", {}, 20, 330, False),
        ("zenith", {"units": "degree"}, 0, 90, False),
        ("direct_flux", {"units": "W m-2"}, 0, 360, False),
    ],
)
def test_an_angle_that_wraps_is_pointed_out(name, attrs, low, high, is_angle):
    values = np.random.default_rng(0).uniform(low, high, 2000)
    data = xr.Dataset({"x": ("row", np.arange(2000.0)), name: ("row", values, attrs)})
    assert ("looks like an angle" in fit_and_advice(data, name, "x", knots=10)[1]) == is_angle


def test_little_smoothing_on_few_rows_is_not_called_coarse():
    advice = fit_and_advice(on_globe(300), "v", knots=100, smoothing=1e-12)[1]
    assert "coarse" not in advice


def test_real_rain_and_wind_directions_get_their_own_advice(real_data):
    native = real_data("native")
    rain = fit_and_advice(next(native.glob("SS_AMSR2*")), "rain_rate", resolution="150km")[1]
    assert "strongly skewed" in rain and "robust=True" not in rain
    direction = fit_and_advice(next(native.glob("ascat_2015*")), "wind_dir", knots=50)[1]
    assert "looks like an angle" in direction and "coarse" not in direction


def test_far_values_are_named_among_few_distinct_ones():
    x = np.r_[np.arange(600.0) % 12, 1e6, 2e6]
    y = np.random.default_rng(0).normal(np.sin(x), 0.1)
    assert "'x' has the value 2e+06" in fit_and_advice({"x": x, "y": y}, "y", "x")[1]


def test_an_update_with_one_huge_weight_warns_and_equals_one_fit():
    data = on_globe(2001) | {"s": np.r_[np.full(2000, 0.3), 1e-4]}
    model = dsspline.fit({k: v[:2000] for k, v in data.items()}, "v", DENSE, sigma="s")
    with pytest.warns(dsspline.DssplineWarning, match="extreme weights"):
        updated = model.update({k: v[2000:] for k, v in data.items()})
    single = fit_and_advice(data, "v", DENSE, sigma="s", knots=model.knots)[0]
    xr.testing.assert_allclose(updated.predict(POINTS), single.predict(POINTS), rtol=0, atol=1e-3)


def test_a_level_that_is_wrong_throughout_is_named():
    data = with_offsets(1.0)
    assert "offset" not in fit_and_advice(data, "v", f"{DENSE} + random(g)")[1]
    data["v"][data["g"] == 3] = 0.0
    assert "The offset of g 3 is" in fit_and_advice(data, "v", f"{DENSE} + random(g)")[1]


def test_faults_in_a_clipped_response_are_outliers_and_a_low_tail_gets_no_logarithm():
    # With the positions' own seed, the faults would all lie along one meridian.
    rng, data = np.random.default_rng(1), on_globe(5000)
    clipped = np.maximum(data["v"] - 285, 0) + 200 * (rng.random(5000) < 0.01)
    assert "robust=True" in fit_and_advice(data | {"v": clipped}, "v")[1]
    advice = fit_and_advice(data | {"v": 100 - rng.gamma(0.3, 20, 5000)}, "v", knots=30)[1]
    assert "tail of low values" in advice and "logarithm" not in advice
