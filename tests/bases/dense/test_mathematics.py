"""Single terms against SciPy, closed forms and QR."""

import numpy as np
import pytest
from references import cubic_basis, on_globe, qr_fit, radial_basis, unit_vectors
from scipy.interpolate import CubicSpline, RBFInterpolator, make_smoothing_spline

import dsspline
from dsspline.bases.dense import smoother


def curve(n, low=0.0, high=1.0):
    rng = np.random.default_rng(0)
    u = np.sort(rng.random(n))
    return {"x": low + (high - low) * u, "y": np.sin(8 * u) + rng.normal(0, 0.2, n)}


@pytest.mark.parametrize("formula", ["cubic(x)", "thinplate(x)"])
@pytest.mark.parametrize(("low", "high", "smoothing"), [(0, 1, 1e-6), (100, 150, 0.3)])
def test_with_every_row_a_knot_a_curve_is_scipys_smoothing_spline(formula, low, high, smoothing):
    data = curve(80, low, high)
    model = dsspline.fit(data, "y", formula, knots=80, smoothing=smoothing)
    expected = make_smoothing_spline(data["x"], data["y"], lam=80 * smoothing)
    x = np.linspace(data["x"][0], data["x"][-1], 300)
    np.testing.assert_allclose(model.predict({"x": x}).y, expected(x), atol=1e-6)


@pytest.mark.parametrize(
    ("d", "order", "kernel", "green"),
    [
        (2, 2, "thin_plate_spline", 1 / (8 * np.pi)),
        (3, 2, "linear", 1 / (8 * np.pi)),
        (3, 3, "cubic", 1 / (96 * np.pi)),
        (1, 1, "linear", 1 / 2),
        (1, 3, "quintic", 1 / 240),
        (4, 3, "thin_plate_spline", 1 / (64 * np.pi**2)),
    ],
)
def test_with_every_row_a_knot_a_thin_plate_is_scipys_rbf(d, order, kernel, green):
    rng = np.random.default_rng(1)
    points, new = rng.uniform(3, 8, (70, d)), rng.uniform(3, 8, (40, d))
    y, names = np.sin(points.sum(axis=1)) + rng.normal(0, 0.1, 70), list("abcd"[:d])
    formula = f"thinplate({', '.join(names)}, order={order})"
    data = dict(zip(names, points.T, strict=True))
    model = dsspline.fit(data | {"y": y}, "y", formula, knots=70, smoothing=1e-4)
    # SciPy's kernels lack the constant that makes the penalty an integral.
    expected = RBFInterpolator(points, y, kernel=kernel, degree=order - 1, smoothing=7e-3 / green)
    predicted = model.predict(dict(zip(names, new.T, strict=True)))
    np.testing.assert_allclose(predicted.y, expected(new), atol=1e-6)


def assert_as_good_as(predicted, errors, expected):
    values, expected_errors = expected
    assert np.max(np.abs(predicted - values) / expected_errors) < 1e-4
    np.testing.assert_allclose(errors, expected_errors, rtol=1e-4)


def test_a_cubic_with_400_knots_is_as_good_as_qr():
    data, x = curve(5000), np.linspace(0, 1, 500)
    model = dsspline.fit(data, "y", "cubic(x, domain=(0, 1))", knots=400)
    basis, penalty = cubic_basis(model.knots.x.values)
    below, at, above = (
        qr_fit(basis(data["x"]), 5000 * model.smoothing * factor * penalty, data["y"])
        for factor in (0.9, 1, 1.1)
    )
    predicted = model.predict({"x": x})
    assert_as_good_as(predicted.y.values, predicted.y_se, at.predict(basis(x)))
    assert at.gcv < min(below.gcv, above.gcv)
    assert model.score == pytest.approx(at.gcv, rel=1e-8)


@pytest.mark.parametrize(("lon", "lat"), [(11.0, 47.0), (180.0, -20.0)])
def test_a_20_km_patch_of_the_sphere_is_as_good_as_qr(lon, lat):
    rng = np.random.default_rng(2)
    u, v = rng.uniform(-1, 1, (2, 4000))
    y = np.sin(3 * u) * np.cos(2 * v) + rng.normal(0, 0.1, 4000)
    data = {"lon": lon + 0.09 * u / np.cos(np.radians(lat)), "lat": lat + 0.09 * v, "y": y}
    model = dsspline.fit(data, "y", knots=200)
    basis, penalty = radial_basis(unit_vectors(model.knots.lon, model.knots.lat))
    columns = basis(unit_vectors(data["lon"], data["lat"]))
    expected = qr_fit(columns, 4000 * model.smoothing * penalty, y)
    predicted = model.predict(data)
    assert_as_good_as(predicted.y.values, predicted.y_se, expected.predict(columns))
    assert np.std(predicted.y - np.sin(3 * u) * np.cos(2 * v)) < 0.025


def test_knots_in_tight_clusters_are_as_good_as_qr():
    rng = np.random.default_rng(3)
    points = rng.random((4, 2)).repeat(500, axis=0) + rng.normal(0, 0.004, (2000, 2))
    y = np.sin(150 * points[:, 0]) + rng.normal(0, 0.1, 2000)
    data = {"a": points[:, 0], "b": points[:, 1], "y": y}
    model = dsspline.fit(data, "y", "thinplate(a, b)", knots=200)
    basis, penalty = radial_basis(model.knots.to_dataarray().values.T)
    expected = qr_fit(basis(points), 2000 * model.smoothing * penalty, y)
    predicted = model.predict(data)
    assert_as_good_as(predicted.y.values, predicted.y_se, expected.predict(basis(points)))


def test_a_periodic_term_that_barely_smooths_is_scipys_periodic_spline():
    x = np.array([0.0, 1.1, 2.0, 3.5, 4.2, 6.0, 7.0])
    y = np.array([1.0, 3.0, -1.0, 0.5, 2.0, 0.0, 1.0])
    model = dsspline.fit({"x": x, "y": y}, "y", "periodic(x, period=7)", smoothing=1e-11)
    new = np.linspace(-10, 20, 200)
    assert model.n_knots == 6
    expected = CubicSpline(x, y, bc_type="periodic")(new)
    np.testing.assert_allclose(model.predict({"x": new}).y, expected, atol=1e-6)


def test_a_cubic_continues_along_its_tangent_outside_the_domain():
    model = dsspline.fit(curve(300), "y", "cubic(x, domain=(0, 1))", knots=20)
    for end, outward in [(0.0, -1.0), (1.0, 1.0)]:
        inside, edge, *beyond = model.predict({"x": end + outward * np.array([-1e-6, 0, 1, 5])}).y
        expected = edge.item() + (edge - inside).item() / 1e-6 * np.array([1, 5])
        np.testing.assert_allclose(beyond, expected, rtol=1e-4)


def test_knots_outside_a_narrow_domain_still_give_a_sound_fit():
    data = curve(600)
    model = dsspline.fit(data, "y", "cubic(x, domain=(0.05, 0.95))", knots=60)
    assert np.std(model.predict(data).y - np.sin(8 * data["x"])) < 0.04


def test_heavy_smoothing_tends_to_weighted_least_squares():
    data = curve(200) | {"s": np.linspace(0.5, 2, 200)}
    model = dsspline.fit(data, "y", "x", sigma="s", smoothing=1e9)
    line = np.polynomial.Polynomial.fit(data["x"], data["y"], 1, w=1 / data["s"])
    np.testing.assert_allclose(model.predict(data).y, line(data["x"]), atol=1e-7)
    assert model.effective_dof == pytest.approx(2)


@pytest.mark.parametrize("smoothing", ["gcv", "reml"])
def test_unpenalised_polynomials_are_reproduced(smoothing):
    a, b = np.random.default_rng(4).random((2, 300))
    data = {"a": a, "b": b, "y": 1 + a - 3 * a * b + b**2}
    model = dsspline.fit(data, "y", "thinplate(a, b, order=3)", smoothing=smoothing)
    assert model.predict({"a": 2.0, "b": -1.0}).y.item() == pytest.approx(10, abs=1e-7)


@pytest.mark.parametrize("formula", ["cubic(a)", "thinplate(a, b)", "cubic(a) * cubic(b)"])
def test_shifted_and_rescaled_predictors_give_the_same_fit(formula):
    a, b, noise = np.random.default_rng(5).random((3, 800))
    data = {"a": a, "b": b, "y": np.sin(4 * a) + a * b**2 + noise}
    moved = data | {"a": 3e5 + 700 * a, "b": -9e4 + 700 * b}
    first, second = (dsspline.fit(d, "y", formula, knots=40).predict(d) for d in (data, moved))
    np.testing.assert_allclose(second.y, first.y, atol=1e-4)
    np.testing.assert_allclose(second.y_se, first.y_se, rtol=1e-3)


def test_the_size_of_a_slab_changes_nothing(monkeypatch):
    data = on_globe(3000)
    usual = dsspline.fit(data, "v", knots=40).predict(data)
    monkeypatch.setattr(smoother, "SLAB_ENTRIES", 1)
    tiny = dsspline.fit(data, "v", knots=40).predict(data)
    np.testing.assert_allclose(tiny.to_dataarray(), usual.to_dataarray(), atol=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_with_every_row_a_knot_gcv_finds_the_minimum_of_a_dense_solve(seed):
    rng = np.random.default_rng(seed)
    points = rng.random((100, 2))
    y = np.sin(6 * points[:, 0]) + points[:, 1] ** 2 + rng.normal(0, 0.1, 100)
    data = {"a": points[:, 0], "b": points[:, 1], "y": y}
    basis, penalty = radial_basis(points)
    scores = [qr_fit(basis(points), mu * penalty, y).gcv for mu in np.logspace(-6, -1, 40)]
    model = dsspline.fit(data, "y", "thinplate(a, b)", knots=100)
    assert model.score == pytest.approx(min(scores), rel=0.01)


def test_a_fit_that_nearly_interpolates_says_so():
    a, b = np.random.default_rng(0).random((2, 40))
    with pytest.warns(dsspline.DssplineWarning, match="nearly interpolates"):
        dsspline.fit({"a": a, "b": b, "y": np.sin(6 * a) * b}, "y", "thinplate(a, b)")
