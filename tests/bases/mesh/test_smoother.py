import pickle
from dataclasses import replace
from functools import reduce
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_reference import DenseMesh, plan
from numpy.testing import assert_allclose
from scipy import optimize

from dsspline.bases.mesh.sums import MeshSums
from dsspline.bases.mesh.term import Mesh
from dsspline.core.criteria import GCV, REML, Tuning
from dsspline.core.rows import Rows, take
from dsspline.core.smoother import UnderdeterminedError
from dsspline.core.terms.parametric import Factor, Linear, Random
from dsspline.errors import InputError, ResourceError

PLANE, GLOBE = Mesh("u", "v", spacing=14), Mesh("u", "v", spacing="2000km")
FORMULAS = {
    "plane": PLANE,
    "globe": GLOBE,
    "added": Linear("z") + GLOBE + Factor("kind") + Random("orbit") + Random("strip"),
}
AUTOMATIC = Tuning(REML())


def observations(n=700, seed=0):
    rng = np.random.default_rng(seed)
    u, v, z = rng.uniform(-180, 180, n), rng.uniform(-70, 70, n), rng.normal(size=n)
    kind, orbit, strip = rng.integers(3, size=n), rng.integers(12, size=n), (u // 20).astype(int)
    weights = rng.uniform(0.5, 4, n)
    y = 10 + 2 * np.sin(np.radians(2 * u)) * np.cos(np.radians(v)) + np.sin(v / 25) + 0.1 * z
    y += 0.2 * (kind + rng.normal(size=12)[orbit] + rng.normal(size=18)[strip])
    y += rng.normal(size=n) / np.sqrt(weights)
    names = np.array([f"orbit {number}" for number in orbit], dtype=object)
    return Rows({"u": u, "v": v, "z": z, "kind": kind, "orbit": names, "strip": strip}, y, weights)


ROWS, POINTS = observations(), observations(60, seed=1).x


class Case:
    def __init__(self, formula):
        self.smoother = plan(formula, ROWS)
        self.sums = self.smoother.accumulate(ROWS)
        self.solution = self.smoother.solve(self.sums, AUTOMATIC)
        self.dense = DenseMesh(self.smoother, ROWS)
        self.expected = self.dense.fit(*hyperparameters(self.solution))

    def surface(self, rows, tuning=AUTOMATIC):
        solution = self.smoother.solve(self.smoother.accumulate(rows), tuning)
        return self.smoother.evaluate(solution, POINTS, se=True)


def hyperparameters(solution):
    ridges = [solution.sigma2 / e.standard_deviation**2 for e in solution.random.values()]
    return solution.smoothing, solution.theta["tension"], ridges


@pytest.fixture(scope="module")
def cases():
    return {name: Case(formula) for name, formula in FORMULAS.items()}


@pytest.fixture(params=FORMULAS)
def case(request, cases):
    return cases[request.param]


def spread(design, covariance):
    return np.sqrt(np.einsum("ij,jk,ik->i", design, covariance, design))


def test_fit_standard_errors_and_reml_equal_a_dense_solve(case):
    values, errors = case.smoother.evaluate(case.solution, POINTS, se=True)
    design, expected = case.dense.at(POINTS), case.expected
    assert_allclose(values, design @ expected.coefficients, rtol=0, atol=1e-8)
    assert_allclose(errors, spread(design, expected.covariance), rtol=1e-8)
    assert case.solution.score == pytest.approx(expected.reml, abs=1e-8)
    assert case.solution.effective_dof == pytest.approx(expected.influence.sum(), abs=1e-8)
    assert case.solution.sigma2 == pytest.approx(expected.sigma2, rel=1e-8)


def test_random_effects_equal_a_dense_solve(cases):
    solution, expected = cases["added"].solution, cases["added"].expected
    effects = np.concatenate([solution.random[name].effects for name in ("orbit", "strip")])
    assert solution.random["orbit"].levels.tolist() == sorted(set(ROWS.x["orbit"]))
    assert_allclose(effects, expected.coefficients[-30:], atol=1e-8)
    assert solution.random_dof == pytest.approx(expected.influence[-30:].sum(), abs=1e-8)


@pytest.mark.parametrize(("criterion", "name"), [(REML(), "reml"), (GCV(), "gcv")])
def test_the_search_finds_the_dense_optimum(cases, criterion, name):
    case = cases["added"]
    solution = case.smoother.solve(case.sums, Tuning(criterion))
    smoothing, tension, ridges = hyperparameters(solution)

    def score(logs):
        smoothing, tension, *ridges = np.exp(logs)
        return getattr(case.dense.fit(smoothing, tension, ridges), name)

    if name == "reml":
        start = np.log([smoothing, tension, *ridges])
        assert solution.score < optimize.minimize(score, start + 0.3, tol=1e-3).fun + 1e-3
    else:
        assert solution.score < case.expected.gcv - 1e-5


@pytest.mark.parametrize(
    ("smoothing", "theta"),
    [(0.3, {"tension": 0.02}), (0.3, {"tension": 0}), (0.3, None), (None, {"tension": 0.1})],
)
def test_what_is_given_is_kept_and_the_rest_is_chosen(cases, smoothing, theta):
    case = cases["plane"]
    solution = case.smoother.solve(case.sums, Tuning(REML(), smoothing, theta))
    chosen = np.array([solution.smoothing, solution.theta["tension"]])
    assert solution.smoothing == (smoothing or solution.smoothing)
    assert solution.theta == (theta or solution.theta)
    assert solution.score == pytest.approx(case.dense.fit(*chosen).reml, abs=1e-8)
    for factor in (0.9, 1.1):
        moved = chosen * np.where([smoothing is None, theta is None], factor, 1)
        assert solution.score < case.dense.fit(*moved).reml + 1e-4


def test_heavy_smoothing_gives_the_weighted_mean(cases):
    values, errors = cases["plane"].surface(ROWS, Tuning(REML(), 1e25, {"tension": 0.01}))
    mean, total = np.average(ROWS.y, weights=ROWS.weights), ROWS.weights.sum()
    assert_allclose(values, mean, rtol=1e-12)
    assert_allclose(errors**2, ROWS.weights @ (ROWS.y - mean) ** 2 / (len(ROWS) - 1) / total)


def test_components_and_their_errors_equal_a_dense_solve(cases):
    case = cases["added"]
    n, whole = case.smoother.n_nodes, case.dense.at(POINTS)
    column = np.arange(whole.shape[1])
    mean = np.average(case.dense.design, axis=0, weights=ROWS.weights) * (column < n)
    designs = {
        "intercept": np.broadcast_to(mean, whole.shape),
        "mesh(u, v)": whole * (column < n) - mean,
        "linear(z)": whole * (column == n),
        "factor(kind)": whole * (column > n),
    }
    for label, design in designs.items():
        values, errors = case.smoother.evaluate(case.solution, POINTS, True, [label])
        assert_allclose(values, design @ case.expected.coefficients, atol=1e-8)
        assert_allclose(errors, spread(design, case.expected.covariance), rtol=1e-8)


def test_a_weighted_sum_has_the_dense_standard_error(case):
    weights = np.random.default_rng(0).random(60)
    batches = [(take(POINTS, part), weights[part]) for part in (slice(25), slice(25, None))]
    functional = weights @ case.dense.at(POINTS)
    variance = functional @ case.expected.covariance @ functional
    expected = functional @ case.expected.coefficients, np.sqrt(variance)
    assert_allclose(case.smoother.integrate(case.solution, case.sums, batches), expected, rtol=1e-8)


def test_draws_have_the_joint_posterior(case):
    design, n = case.dense.at(take(POINTS, slice(15))), 4000
    draws = case.smoother.draw(
        case.solution, case.sums, take(POINTS, slice(15)), n, np.random.default_rng(0)
    )
    root = np.linalg.cholesky(design @ case.expected.covariance @ design.T)
    white = np.linalg.solve(root, (draws - design @ case.expected.coefficients).T)
    # Five standard errors of a mean, and of a variance.
    assert_allclose(white.mean(axis=1), 0, atol=5 / np.sqrt(n))
    assert_allclose(np.cov(white), np.eye(15), atol=5 * np.sqrt(2 / n))


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.sets(st.integers(1, len(ROWS) - 1), max_size=6), st.integers(0, 99))
def test_batches_and_row_order_change_nothing(cases, cuts, seed):
    case = cases["added"]
    batches = np.split(np.random.default_rng(seed).permutation(len(ROWS)), sorted(cuts))
    sums = reduce(MeshSums.merge, [case.smoother.accumulate(ROWS[batch]) for batch in batches])
    found = case.smoother.evaluate(case.smoother.solve(sums, AUTOMATIC), POINTS, se=True)
    assert_allclose(found, case.smoother.evaluate(case.solution, POINTS, se=True), rtol=1e-8)


def test_tiny_slabs_change_nothing(cases, monkeypatch):
    expected = cases["added"].surface(ROWS)
    monkeypatch.setattr("dsspline.bases.mesh.smoother._SLAB_ENTRIES", 900)
    assert_allclose(cases["added"].surface(ROWS), expected, rtol=1e-8)


@pytest.mark.parametrize(("offset", "scale"), [(1e6, 1), (0, 1e-9), (0, 1e15)])
@pytest.mark.parametrize("with_sigma", [False, True])
def test_the_units_of_the_response_change_nothing(cases, offset, scale, with_sigma):
    weights = ROWS.weights / scale**2 if with_sigma else ROWS.weights
    values, errors = cases["added"].surface(Rows(ROWS.x, ROWS.y * scale + offset, weights))
    assert_allclose([(values - offset) / scale, errors / scale], cases["added"].surface(ROWS))


def test_a_constant_response_gives_that_constant(case):
    values, errors = case.surface(replace(ROWS, y=np.full(len(ROWS), 0.1)))
    assert (values == 0.1).all()
    assert (errors == 0).all()


def test_a_response_without_noise_is_reproduced(cases):
    values, errors = cases["added"].surface(replace(ROWS, y=3 * ROWS.x["z"]))
    assert_allclose(values, 3 * POINTS["z"], atol=1e-8)
    assert errors.max() < 1e-5


def test_the_sums_of_a_batch_are_as_small_as_the_nodes_that_it_touches():
    smoother = plan(Mesh("u", "v", spacing="25km"), ROWS)
    sums = smoother.accumulate(ROWS[:10])
    assert smoother.n_nodes > 900_000
    assert len(sums.nodes) == 30
    assert len(pickle.dumps(sums)) < 4_000


def test_cached_matrices_stay_out_of_pickles(case):
    case.smoother.integrate(case.solution, case.sums, [(POINTS, np.ones(60))])
    pickled = pickle.dumps(case.smoother)
    assert len(pickled) < 2_000
    assert pickle.loads(pickled) == case.smoother


def test_beyond_the_mesh_values_are_missing_and_rows_are_refused(cases):
    smoother, solution = cases["plane"].smoother, cases["plane"].solution
    points = {"u": np.array([0.0, 0.0, 1e300]), "v": np.array([0.0, 200.0, 0.0])}
    draw = smoother.draw(solution, cases["plane"].sums, points, 1, np.random.default_rng(0))
    assert (np.isnan([*smoother.evaluate(solution, points, True), *draw]) == [0, 1, 1]).all()
    assert np.isnan(smoother.integrate(solution, cases["plane"].sums, [(points, np.ones(3))])).all()
    with pytest.raises(InputError, match="u = 0, v = 200 lies beyond the mesh"):
        smoother.accumulate(Rows(points, np.ones(3)))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (ROWS[:5], "at least 6 usable rows"),
        (ROWS[np.zeros(50, int)], "one triangle"),
        (ROWS[ROWS.x["kind"] > 0], "a level has no rows"),
        (replace(ROWS, x=ROWS.x | {"z": ROWS.x["kind"] * 1.0}), "follows from the others"),
    ],
)
def test_rows_that_do_not_determine_the_model_are_refused(cases, rows, message):
    with pytest.raises(UnderdeterminedError, match=message):
        cases["added"].surface(rows)


@pytest.mark.parametrize("theta", [{"mesh(u, v)": 1.0}, {"tension": -1.0}, {"tension": "high"}])
def test_theta_is_a_tension(cases, theta):
    with pytest.raises(InputError, match="'tension': κ"):
        cases["plane"].surface(ROWS, Tuning(REML(), None, theta))


def test_smoothing_lost_in_rounding_is_refused(cases):
    with pytest.raises(InputError, match="singular to rounding"):
        cases["plane"].surface(ROWS[:100], Tuning(REML(), 1e-40, {"tension": 0.01}))


def test_a_factor_larger_than_the_free_memory_is_refused(cases, monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=1000))
    with pytest.raises(ResourceError, match="30 random levels"):
        cases["added"].surface(ROWS)
