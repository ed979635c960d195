"""Models with several terms."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from references import cubic_kernel, qr_fit, smooth_field
from scipy.linalg import block_diag

import dsspline
from dsspline.bases.dense import smoother

TENSOR = "cubic(a, domain=(0, 1)) * cubic(b, domain=(0, 1))"


def truth(a, b):
    return (
        np.sin(2 * np.pi * a) + 2 * (b - 0.5) + 0.5 * np.cos(2 * np.pi * a) * np.cos(2 * np.pi * b)
    )


@pytest.fixture(scope="module")
def square():
    rng = np.random.default_rng(0)
    a, b = rng.random((2, 4000))
    return {"a": a, "b": b, "y": truth(a, b) + rng.normal(0, 0.3, 4000)}


@pytest.fixture(scope="module")
def tensor(square):
    return dsspline.fit(square, "y", TENSOR, knots=80)


def test_components_add_up_and_each_finds_its_own_truth(tensor, square):
    parts, a, b = tensor.predict(square, terms="all"), square["a"], square["b"]
    np.testing.assert_allclose(parts.y.sum("term"), tensor.predict(square).y, atol=1e-9)
    for term, expected in [
        ("cubic(a)", np.sin(2 * np.pi * a)),
        ("cubic(b)", 2 * (b - 0.5)),
        ("cubic(a):cubic(b)", 0.5 * np.cos(2 * np.pi * a) * np.cos(2 * np.pi * b)),
    ]:
        part = parts.sel(term=term)
        assert np.sqrt(np.mean((part.y - expected) ** 2)) < 0.04
        assert np.mean(np.abs(part.y - expected) < 3 * part.y_se) > 0.9


def test_a_component_needs_only_its_own_predictors_in_any_spelling(tensor):
    both = {"a": [0.2, 0.7], "b": [0.1, 0.9]}
    alone = tensor.predict({"a": both["a"]}, terms=dsspline.terms.cubic("a"))
    np.testing.assert_array_equal(alone.y, tensor.predict(both, terms=["cubic( a )"]).y[0])
    assert tensor.predict(both, terms="cubic(b) * cubic(a)").term == "cubic(a):cubic(b)"
    with pytest.raises(dsspline.DssplineError, match=r"no term 'cubic\(z\)'.*'intercept'"):
        tensor.predict(both, terms="cubic(z)")


def test_the_summary_gives_each_terms_share_of_the_variance(tensor):
    line = next(line for line in repr(tensor).splitlines() if "term shares" in line)
    shares = [float(word.rstrip("%,")) / 100 for word in line.split() if "%" in word]
    variances = np.array([1 / 2, 1 / 3, 1 / 16])
    np.testing.assert_allclose(shares, variances / variances.sum(), atol=0.04)


def test_given_thetas_reproduce_the_fit_that_chose_them(tensor, square):
    again = dsspline.fit(square, "y", TENSOR, knots=tensor.knots, theta=tensor.theta)
    assert again.smoothing == pytest.approx(tensor.smoothing, rel=1e-4)
    xr.testing.assert_allclose(again.grid(0.1), tensor.grid(0.1), atol=1e-5)
    same = tensor.refit(smoothing=tensor.smoothing)
    xr.testing.assert_allclose(same.grid(0.1), tensor.grid(0.1), atol=1e-8)


def test_thetas_chosen_on_a_sample_are_nearly_as_good(monkeypatch, tensor, square):
    monkeypatch.setattr(smoother, "MAX_STACKED_COLUMNS", 250)
    sampled = dsspline.fit(square, "y", TENSOR, knots=tensor.knots)
    assert tensor.score < sampled.score < 1.002 * tensor.score


def test_factor_and_linear_terms_match_a_dense_solve():
    rng = np.random.default_rng(1)
    x, z, k = rng.random(500), rng.random(500), rng.choice(["sea", "ice", "land"], 500)
    y = np.sin(5 * x) + (k == "ice") * x**2 + z * np.cos(3 * x) + rng.normal(0, 0.1, 500)
    data = pd.DataFrame({"x": x, "z": z, "k": k, "y": y})
    formula = "cubic(x, domain=(0, 1)) * (factor(k) + linear(z, domain=(0, 1)))"
    model = dsspline.fit(data, "y", formula, knots=data[:40])

    def kernel(rows):
        same = (k[rows, None] == k[:40]) - 1 / 3
        products = [1, same, np.outer(z[rows] - 0.5, z[:40] - 0.5)]
        weight = sum(t * p for t, p in zip(model.theta.values(), products, strict=True))
        return cubic_kernel(x[rows], x[:40]) * weight

    plain = np.column_stack([x**0, k == "ice", k == "sea", z])
    basis = np.hstack([plain, plain * x[:, None], kernel(slice(None))])
    penalty = block_diag(np.zeros((8, 8)), 500 * model.smoothing * kernel(slice(40)))
    values, errors = qr_fit(basis, penalty, y).predict(basis)
    np.testing.assert_allclose(model.predict(data).y, values, atol=1e-6)
    np.testing.assert_allclose(model.predict(data).y_se, errors, rtol=1e-4)
    with pytest.raises(dsspline.DssplineError, match="no level 'mud'"):
        model.predict({"x": 0.5, "z": 0.5, "k": "mud"})


def test_a_climatology_with_a_trend_is_recovered_from_datetimes():
    rng = np.random.default_rng(2)
    lon, lat, days = rng.uniform([-180, -80, 0], [180, 80, 3000], (5000, 3)).T
    time = np.datetime64("2001-01-01") + (days * 86400).astype("timedelta64[s]")
    season = 6 * np.sin(np.radians(lat)) * np.cos(2 * np.pi * days / 365.25)
    clean = smooth_field(lon, lat) + season + days / 1000
    data = {"lon": lon, "lat": lat, "time": time, "t": clean + rng.normal(0, 1, 5000)}
    formula = 'sphere(lon, lat) * periodic(time, period="365.25D") + cubic(time)'
    model = dsspline.fit(data, "t", formula, knots=100)
    assert np.std(model.predict(data).t - clean) < 0.2
    trend = model.predict({"time": ["2002-01-01", "2004-09-27"]}, terms="cubic(time)").t
    assert trend.diff("point").item() == pytest.approx(1.0, abs=0.1)
    assert model.knots.time.dtype.kind == "M"


def test_names_imply_all_two_way_interactions():
    columns = dict(zip("abcy", np.random.default_rng(3).random((4, 300)), strict=True))
    model = dsspline.fit(columns, "y", ["a", "b", "c"], knots=20)
    assert "y ~ cubic(a) * cubic(b) + cubic(a) * cubic(c) + cubic(b) * cubic(c)" in repr(model)
    assert len(model.theta) == 12


def test_predictors_on_a_coarse_lattice_make_no_trouble():
    a, b = map(np.ravel, np.meshgrid(np.linspace(0, 1, 9), np.linspace(0, 1, 7)))
    y = np.sin(4 * a) + b**2 + np.random.default_rng(4).normal(0, 0.05, a.size)
    model = dsspline.fit({"a": a, "b": b, "y": y}, "y", "cubic(a) + cubic(b)", knots=63)
    assert np.std(model.predict({"a": a, "b": b}).y - np.sin(4 * a) - b**2) < 0.03


def test_auto_adds_knots_while_they_help_and_no_further():
    rng = np.random.default_rng(5)
    a, b = rng.random((2, 4000))
    noise, formula = rng.normal(0, 0.2, 4000), "thinplate(a, b)"
    rough = {"a": a, "b": b, "y": np.sin(25 * a) * np.sin(25 * b) + noise}
    with pytest.warns(dsspline.DssplineWarning, match="too coarse"):
        usual = dsspline.fit(rough, "y", formula)
    grown = dsspline.fit(rough, "y", formula, knots="auto", max_knots=600)
    assert 2 * usual.n_knots < grown.n_knots <= 600
    assert grown.score < usual.score
    plain = dsspline.fit(rough | {"y": a * b + noise}, "y", formula, knots="auto")
    assert plain.n_knots < 2 * usual.n_knots


@pytest.mark.parametrize("knots", [None, "auto"])
def test_a_polynomials_degree_bounds_the_knots_that_are_not_given(square, knots):
    model = dsspline.fit(square, "y", "supersaturated(a, b, degree=8)", knots=knots)
    assert model.n_knots <= 45
    assert np.std(model.predict(square).y - truth(square["a"], square["b"])) < 0.1
