"""Fits against those of R's gss and mgcv on the same knots."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dsspline

TENSOR = "cubic(a, domain=(0, 1)) * cubic(b, domain=(0, 1))"


def oracle(name):
    case = json.loads((Path(__file__).parent / "oracle" / f"{name}.json").read_text())
    data = pd.DataFrame(case["data"])
    return data, data.iloc[case["knot_rows"]], case["new"], case["results"]


def criterion(result):
    return "reml" if result["criterion"] == "reml" else dsspline.GCV(result.get("alpha", 1))


def assert_matches(model, new, result):
    predicted = model.predict(new, se=True)
    assert np.max(np.abs(predicted.y.values - result["fit"]) / result["se"]) < 0.002
    np.testing.assert_allclose(predicted.y_se, result["se"], rtol=0.001)
    assert model.sigma2 == pytest.approx(result["sigma2"], rel=1e-4)
    if "edf" in result:
        assert model.effective_dof == pytest.approx(result["edf"], rel=1e-5)


@pytest.mark.parametrize(
    ("name", "formula", "weights"),
    [
        ("cubic", "cubic(x, domain=(0, 1))", None),
        ("thin_plate", "thinplate(a, b)", "w"),
        ("sphere", "sphere(lon, lat)", None),
    ],
)
def test_one_term_matches_its_peer_by_fit_and_by_refit(name, formula, weights):
    data, knots, new, results = oracle(name)
    for result in results:
        options = {"knots": knots, "weights": weights}
        assert_matches(
            dsspline.fit(data, "y", formula, smoothing=criterion(result), **options), new, result
        )
        other = dsspline.fit(data, "y", formula, smoothing=1e-3, **options)
        assert_matches(other.refit(smoothing=criterion(result)), new, result)


def test_score_and_smoothing_mean_what_they_do_in_gss():
    data, knots, _, results = oracle("cubic")
    for result in results:
        model = dsspline.fit(
            data, "y", "cubic(x, domain=(0, 1))", knots=knots, smoothing=criterion(result)
        )
        assert model.score == pytest.approx(result["score"], rel=1e-8)
        assert model.smoothing == pytest.approx(result["lam"], rel=1e-3)


def test_random_effects_match_mgcv():
    data, knots, new, (result,) = oracle("sphere_random")
    model = dsspline.fit(data, "y", "sphere(lon, lat) + random(track)", knots=knots)
    assert_matches(model, new, result)
    np.testing.assert_allclose(model.random_effects["track"], result["track_effects"], atol=1e-5)


def test_tensor_product_matches_gss_with_its_thetas():
    data, knots, new, (result,) = oracle("tensor")
    names = dsspline.fit(data, "y", TENSOR, knots=knots).theta
    theta = dict(zip(names, result["theta"], strict=True))
    model = dsspline.fit(data, "y", TENSOR, knots=knots, theta=theta, smoothing=result["lam"])
    assert_matches(model, new, result)
    effect = model.predict(new, terms="cubic(a)")
    np.testing.assert_allclose(effect.y, result["main_effect_a"], atol=1e-6)


def test_tensor_product_reaches_the_score_of_gss_with_free_thetas():
    data, knots, new, (result,) = oracle("tensor")
    model = dsspline.fit(data, "y", TENSOR, knots=knots)
    assert model.score == pytest.approx(result["score"], rel=1e-6)
    assert_matches(model, new, result)
