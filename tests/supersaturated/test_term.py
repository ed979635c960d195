"""The formula term against penalised regression on the cardinal kernels, solved densely."""

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import minimize_scalar

import dsspline
from dsspline.errors import InputError
from dsspline.supersaturated import CardinalKernels, Legendre
from dsspline.supersaturated.term import _bind
from dsspline.terms import supersaturated

# Few knots keep the dense solves well conditioned.
pytestmark = pytest.mark.filterwarnings("ignore:The .* knots.* are too coarse")

DOMAIN = ((0, 2), (-1, 0))
FORMULA = f"supersaturated(a, b, degree=12, domain={DOMAIN})"
N = 1500


def truth(a, b):
    return np.sin(2 * a + 3 * b) + a * b


def table(points):
    return dict(zip("abc", points.T, strict=False))


def dataset(**columns):
    return xr.Dataset({name: ("row", values) for name, values in columns.items()})


def scattered(n, seed):
    return np.random.default_rng(seed).uniform(*np.transpose(DOMAIN), (n, 2))


POINTS, ELSEWHERE = scattered(N, 0), scattered(200, 1)
Y = truth(*POINTS.T) + np.random.default_rng(2).normal(0, 0.3, N)
DATA = dataset(**table(POINTS), y=Y)


class DenseFit:
    """Minimise |y − k(x)ᵀφ|² / n + λ φᵀQφ."""

    def __init__(self, kernels, points, y, smoothing):
        design, n = kernels(points), len(y)
        self.kernels = kernels
        self.inverse = np.linalg.inv(design.T @ design + n * smoothing * kernels.penalty)
        self.at_knots = self.inverse @ design.T @ y
        self.effective_dof = np.trace(self.inverse @ design.T @ design)
        self.sigma2 = np.sum((y - design @ self.at_knots) ** 2) / (n - self.effective_dof)
        self.gcv = n * self.sigma2 / (n - self.effective_dof)

    def check(self, model, points):
        found, design = model.predict(table(points), se=True), self.kernels(points)
        variances = self.sigma2 * np.sum(design @ self.inverse * design, axis=1)
        np.testing.assert_allclose(found.y, design @ self.at_knots, atol=1e-8)
        np.testing.assert_allclose(found.y_se, np.sqrt(variances), rtol=1e-7)
        assert model.effective_dof == pytest.approx(self.effective_dof, rel=1e-8)


def kernels_of(model, degree=12, domain=DOMAIN):
    knots = np.column_stack([model.knots[name] for name in "abc"[: len(domain)]])
    return CardinalKernels(knots, Legendre(domain, degree))


@pytest.fixture(scope="module")
def model():
    return dsspline.fit(DATA.chunk(row=400), "y", FORMULA, knots=30)


@pytest.mark.parametrize("selection", ["sbs", "abs", "uniform"])
def test_each_selection_gives_regression_on_the_cardinal_kernels(selection):
    fit = dsspline.fit(DATA.chunk(row=400), "y", FORMULA, knots=30, selection=selection)
    assert fit.n_knots == 30
    DenseFit(kernels_of(fit), POINTS, Y, fit.smoothing).check(fit, ELSEWHERE)


@pytest.mark.parametrize(("dimension", "degree"), [(1, 30), (3, 6)])
def test_other_dimensions_with_a_given_smoothing(dimension, degree):
    points, domain = np.random.default_rng(3).random((N, dimension)), ((0, 1),) * dimension
    term = supersaturated(*"abc"[:dimension], degree=degree, domain=domain)
    fit = dsspline.fit(dataset(**table(points), y=Y), "y", term, knots=14, smoothing=1e-5)
    DenseFit(kernels_of(fit, degree, domain), points, Y, 1e-5).check(fit, points[:50] / 2)


def test_gcv_finds_the_least_score_of_the_dense_fit(model):
    kernels = kernels_of(model)
    best = minimize_scalar(lambda t: DenseFit(kernels, POINTS, Y, np.exp(t)).gcv, bounds=(-18, -4))
    assert model.score == pytest.approx(best.fun, rel=1e-8)
    assert model.smoothing == pytest.approx(np.exp(best.x), rel=0.01)


def test_chunking_and_row_order_do_not_matter(model):
    other = dsspline.fit(DATA.isel(row=slice(None, None, -1)), "y", FORMULA, knots=30)
    xr.testing.assert_allclose(other.predict(table(ELSEWHERE)), model.predict(table(ELSEWHERE)))


def test_by_default_the_degree_follows_the_knots_and_the_domain_the_data():
    fit = dsspline.fit(DATA, "y", "supersaturated(a, b)", knots=40)
    margins = 0.05 * np.ptp(POINTS, axis=0)
    domain = np.c_[POINTS.min(axis=0) - margins, POINTS.max(axis=0) + margins]
    # Degree 14 has 120 terms.
    DenseFit(kernels_of(fit, 14, domain), POINTS, Y, fit.smoothing).check(fit, ELSEWHERE)


@pytest.mark.parametrize("formula", [FORMULA, "supersaturated(a, b)"])
def test_a_saved_model_predicts_the_same(formula, tmp_path):
    fit = dsspline.fit(DATA, "y", formula, knots=25)
    expected = fit.predict(table(ELSEWHERE), se=True)
    fit.save(tmp_path / "y.ss")
    _bind.cache_clear()
    found = dsspline.load(tmp_path / "y.ss").predict(table(ELSEWHERE), se=True)
    xr.testing.assert_allclose(found, expected, rtol=1e-12)


def test_beyond_the_domain_the_fit_follows_its_tangent(model):
    surface = kernels_of(model).interpolate(model.predict(model.knots).y.values)
    edges = np.array([(2, -0.3), (0.5, -1), (0, 0)])
    steps = np.array([(5, 0), (0, -0.1), (-1, 2)])
    expected = surface(edges) + np.sum(surface.gradient(edges) * steps, axis=1)
    np.testing.assert_allclose(model.predict(table(edges + steps)).y, expected, atol=1e-8)


def test_data_and_knots_may_lie_beyond_the_domain():
    fit = dsspline.fit(DATA, "y", "supersaturated(a, degree=20, domain=(0, 1))", knots=12)
    inside, beyond = (fit.predict({"a": a}).y.values for a in ([0, 0.4, 0.8], [1, 1.4, 1.8]))
    assert abs(np.diff(beyond, 2)) < 1e-10 < 0.01 < abs(np.diff(inside, 2))


def test_in_a_sum_of_terms_knots_may_share_a_position():
    a, c = np.repeat(np.linspace(0, 1, 8), 100), np.tile(np.linspace(0, 1, 100), 8)
    exact = np.sin(5 * a) + np.cos(4 * c)
    data = dataset(a=a, c=c, y=exact + np.random.default_rng(4).normal(0, 0.1, 800))
    fit = dsspline.fit(data, "y", "supersaturated(a, degree=15) + cubic(c)", knots=40)
    # About 14 degrees of freedom leave an error of 0.1 √(14 / 800) = 0.013.
    assert np.std(fit.predict({"a": a, "c": c}).y - exact) < 0.02


GRID = table(np.dstack(np.meshgrid(np.linspace(0, 2, 9), np.linspace(-1, 0, 9))).reshape(-1, 2))


@pytest.mark.parametrize(
    ("data", "formula", "knots", "message"),
    [
        (DATA, FORMULA, 100, "91 terms, too few for 100 knots. Give knots=30 .*degree from 13"),
        (DATA, FORMULA, GRID, "too low to tell the 81 knots apart"),
        (DATA, "supersaturated(a, b, degree=100)", 30, "5,000 terms"),
        (DATA, "supersaturated(a, b, degree=1)", 30, "whole number from 2"),
        (DATA, "supersaturated(a, b, domain=(0, 1))", 30, "one pair for each predictor"),
        (DATA, "supersaturated(a, domain=(1, 0))", 30, "two increasing numbers"),
        (DATA, "supersaturated()", 30, "needs distinct predictors"),
        (DATA.assign(b=DATA.a * 2), "supersaturated(a, b)", 30, "collinear"),
        (DATA.assign(b=DATA.a * 0), "supersaturated(a, b)", 30, "one position in 'b'"),
    ],
)
def test_bad_input_names_its_cause(data, formula, knots, message):
    with pytest.raises(InputError, match=message):
        dsspline.fit(data, "y", formula, knots=knots)
