"""Random effects against a dense mixed model."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr
from references import cubic_basis, on_globe, qr_fit
from scipy.linalg import block_diag
from scipy.optimize import minimize

import dsspline

FORMULA = "cubic(x, domain=(0, 1)) + random(pixel) + random(orbit)"


@pytest.fixture(scope="module")
def crossed():
    rng = np.random.default_rng(0)
    x, w = rng.random(600), rng.uniform(0.5, 2, 600)
    pixel, orbit = rng.integers(0, 7, 600), np.sort(rng.integers(0, 25, 600))
    offsets = rng.normal(0, 0.3, 7)[pixel] + rng.normal(0, 0.5, 25)[orbit]
    y = np.sin(6 * x) + offsets + rng.normal(0, 0.2, 600) / np.sqrt(w)
    columns = {"x": x, "w": w, "y": y, "pixel": pixel, "orbit": [f"o{n:02}" for n in orbit]}
    return xr.Dataset({name: ("row", values) for name, values in columns.items()})


class MixedModel:
    def __init__(self, data, knots):
        self.data, (self.spline, self.roughness) = data, cubic_basis(knots)
        labels = [data[name].values for name in ("pixel", "orbit")]
        indicators = [values[:, None] == np.unique(values) for values in labels]
        self.basis = np.hstack([self.spline(data.x.values), *indicators])

    def penalty(self, logs):
        ridge, pixel, orbit = np.exp(logs)
        return block_diag(ridge * self.roughness, pixel * np.eye(7), orbit * np.eye(25))

    def fit(self, logs):
        return qr_fit(self.basis, self.penalty(logs), self.data.y.values, self.data.w.values)

    def gcv(self, logs):
        return 600 * np.log(self.fit(logs).gcv)

    def reml(self, logs):
        penalty, b, w = self.penalty(logs), self.fit(logs).coefficients, self.data.w.values
        deviance = w @ (self.data.y.values - self.basis @ b) ** 2 + b @ penalty @ b
        hessian = self.basis.T * w @ self.basis + penalty
        ratio = np.linalg.slogdet(hessian)[1] - np.linalg.slogdet(penalty[2:, 2:])[1]
        return 598 * np.log(deviance) + ratio


@pytest.mark.parametrize("criterion", ["reml", "gcv"])
def test_two_crossed_effects_in_chunks_match_a_dense_mixed_model(crossed, criterion):
    options = {"knots": 12, "weights": "w", "smoothing": criterion}
    model = dsspline.fit(crossed.chunk(row=70), "y", FORMULA, **options)
    dense = MixedModel(crossed, model.knots.x.values)
    best = minimize(getattr(dense, criterion), [-7, -1, -2], method="Nelder-Mead", tol=1e-5)
    expected, x = dense.fit(best.x), np.linspace(0, 1, 20)
    values, errors = expected.predict(np.hstack([dense.spline(x), np.zeros((20, 32))]))
    predicted = model.predict({"x": x})
    np.testing.assert_allclose(predicted.y, values, atol=1e-4)
    np.testing.assert_allclose(predicted.y_se, errors, rtol=2e-3)
    assert model.effective_dof == pytest.approx(expected.effective_dof, rel=1e-4)
    effects = np.concatenate([model.random_effects[name] for name in ("pixel", "orbit")])
    np.testing.assert_allclose(effects, expected.coefficients[-32:], atol=1e-4)


def test_effects_that_are_not_there_cost_little():
    rows = on_globe(3000) | {"orbit": np.arange(3000) % 40}
    plain = dsspline.fit(rows, "v", "sphere(lon, lat)", smoothing="reml").grid(30)
    mixed = dsspline.fit(rows, "v", "sphere(lon, lat) + random(orbit)").grid(30)
    np.testing.assert_allclose(mixed.v_se, plain.v_se, rtol=0.02)


def test_ten_thousand_levels_are_never_squared():
    rng = np.random.default_rng(1)
    rows, offsets = on_globe(40_000), rng.normal(0, 2, 10_000)
    rows["site"] = np.arange(40_000) % 10_000
    rows["v"] += offsets[rows["site"]]
    formula = "sphere(lon, lat) + random(site)"
    dsspline.fit({name: values[:500] for name, values in rows.items()}, "v", formula, knots=30)
    tracemalloc.start()
    model = dsspline.fit(rows, "v", formula, knots=100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000**2 * 8 / 8
    assert np.std(model.random_effects["site"] - offsets) == pytest.approx(0.3 / 2, rel=0.1)
