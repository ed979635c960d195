import importlib
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import make_smoothing_spline

import dsspline

pytest.importorskip("sklearn")

from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

from dsspline.estimator import SplineRegressor

pytestmark = pytest.mark.filterwarnings("ignore::dsspline.DssplineWarning")

RNG = np.random.default_rng(0)
X = RNG.uniform(size=(300, 6))
TRUTH = np.sin(6 * X[:, 0]) + X[:, 1]
Y = TRUTH + RNG.normal(0, 0.1, len(X))


def effects(regressor):
    first = {f"x{i}": [0.5] for i in range(regressor.n_features_in_)}
    return regressor.model_.predict(first, terms="all").term.values.tolist()[1:]


@parametrize_with_checks([SplineRegressor()])
def test_scikit_learns_checks_pass(estimator, check):
    check(estimator)


def test_feature_names_are_checked_as_in_scikit_learn():
    check_dataframe_column_names_consistency("SplineRegressor", SplineRegressor(knots=10))


@pytest.mark.parametrize("whole", [False, True])
def test_weights_give_scipys_weighted_spline(whole):
    x, y = np.linspace(0, 1, 30), Y[:30]
    weights = 1 + np.arange(30) % 3 + (0 if whole else 0.5)
    regressor = SplineRegressor(knots=30, smoothing=1e-5).fit(x[:, None], y, weights)
    n_rows = weights.sum() if whole else 30
    expected = make_smoothing_spline(x, y, weights, lam=n_rows * 1e-5)(x)
    np.testing.assert_allclose(regressor.predict(x[:, None]), expected, atol=1e-7)


def test_counts_too_large_to_repeat_are_precisions():
    with pytest.warns(dsspline.DssplineWarning, match="too many to repeat"):
        regressor = SplineRegressor(knots=10).fit(X[:, :1], Y, np.full(len(Y), 10**9))
    assert regressor.model_.n_obs == len(Y)


def test_the_fit_and_its_errors_are_those_of_dsspline_fit():
    frame = pd.DataFrame({"lon": 40 * X[:, 0], "lat": 40 * X[:, 1]})
    regressor = SplineRegressor(knots=30, smoothing="reml").fit(frame, Y)
    model = dsspline.fit(frame.assign(t=Y), "t", "sphere(lon, lat)", knots=30, smoothing="reml")
    expected = model.predict(frame)
    found = regressor.predict(frame, return_std=True)
    np.testing.assert_allclose(found, [expected.t, expected.t_se], atol=1e-5)


@pytest.mark.parametrize("names", [["y", "weight"], ["y_se", "point"], ["cost ($)", "km/h"]])
def test_features_may_have_any_name(names):
    frame = pd.DataFrame(X[:, :2], columns=names)
    regressor = SplineRegressor(knots=15).fit(frame, Y, 0.5 + X[:, 2])
    mean, std = regressor.predict(frame, return_std=True)
    assert np.std(mean - TRUTH) < 0.05
    assert 0 < std.mean() < 0.05


@pytest.mark.parametrize(
    ("features", "expected"),
    [
        (X[:, :2], ["cubic(x0)", "cubic(x1)", "cubic(x0):cubic(x1)"]),
        (X[:40, :2], ["cubic(x0)", "cubic(x1)"]),
        (X[:, :5], [f"cubic(x{i})" for i in range(5)]),
        (np.c_[X[:, 0], X[:, 1] > 0.5], ["cubic(x0)", "linear(x1)"]),
        (X[:, :2] > 0.5, ["cubic(x0)", "linear(x1)"]),
        (np.c_[X[:, :2], X[:, 0] * X[:, 1]], ["cubic(x0)", "cubic(x1)", "cubic(x2)"]),
    ],
    ids=["few", "few rows", "many", "binary", "all binary", "product"],
)
def test_the_default_formula_suits_the_features(features, expected):
    assert effects(SplineRegressor(knots=10).fit(features, Y[: len(features)])) == expected


def test_constant_and_collinear_features_are_named_and_left_out():
    features = np.c_[np.full(len(X), 0.1), X[:, 0], 3 - 2 * X[:, 0]]
    with pytest.warns(dsspline.DssplineWarning, match="left out .*: x0, x2"):
        assert effects(SplineRegressor(knots=20).fit(features, Y)) == ["cubic(x1)"]
    with pytest.raises(dsspline.DssplineError, match="Every feature is constant"):
        SplineRegressor().fit(features[:, :1], Y)


def test_too_few_rows_keep_the_features_that_matter():
    with pytest.warns(dsspline.DssplineWarning, match="too many for the rows"):
        assert effects(SplineRegressor().fit(X[:3], 2 * X[:3, 4])) == ["cubic(x4)"]


def test_a_grid_search_over_a_pipeline_finds_the_true_formula():
    formulas = ["linear(x0) + cubic(x1)", "cubic(x0) + linear(x1)"]
    pipeline = make_pipeline(StandardScaler(), SplineRegressor(knots=15))
    search = GridSearchCV(pipeline, {"splineregressor__formula": formulas}, cv=2).fit(X, Y)
    assert search.best_index_ == 1
    assert search.best_score_ > 0.95


def test_without_scikit_learn_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.base", None)
    monkeypatch.delitem(sys.modules, "dsspline.estimator")
    with pytest.raises(ImportError, match=r"pip install 'dsspline\[sklearn\]'"):
        importlib.import_module("dsspline.estimator")
