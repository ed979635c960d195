"""Tiles against one solve of the same mesh, with the same hyperparameters."""

import numpy as np
import pytest
import xarray as xr
from tile_reference import OneSolve, assert_agrees, cloudy_plane, small_tiles, waves

import dsspline

ROWS = cloudy_plane()
FORMULA = "mesh(x, y, spacing=1.0) + linear(z) + factor(kind) + random(strip)"


def points_on_plane(n=300):
    rng = np.random.default_rng(5)
    x, y = rng.uniform(0, [170, 120], (n, 2)).T
    return {"x": x, "y": y, "z": rng.random(n), "kind": rng.choice(["a", "b", "c"], n)}


@pytest.fixture(scope="module")
def mixed():
    with small_tiles():
        model = dsspline.fit(ROWS, "mixed", FORMULA, weights="w")
    assert len(model._state.smoother.tiles) > 4
    return model, OneSolve(model, ROWS, "mixed", "w")


def test_with_a_gap_weights_and_every_kind_of_added_term(mixed):
    model, reference = mixed
    assert_agrees(model, reference, points_on_plane(), "mixed")
    offsets = model.random_effects["strip"].values
    np.testing.assert_allclose(offsets, reference.coefficients[-len(offsets) :], atol=0.005)
    spare = model.n_obs - model.effective_dof
    assert model.sigma2 == pytest.approx(reference.squares / spare, rel=1e-3)


def test_the_terms_add_up_and_the_mesh_has_no_mean_over_the_rows(mixed):
    model, reference = mixed
    points = points_on_plane(20)
    parts = model.predict(points, terms="all")
    np.testing.assert_allclose(parts.mixed.sum("term"), model.predict(points).mixed)
    n_nodes, design = len(reference.nodes), reference.at(points).toarray()
    mean = reference.weights @ reference.design / reference.weights.sum()
    is_node = np.arange(len(mean)) < n_nodes
    expected = {
        "intercept": np.tile(mean * is_node, (20, 1)),
        "mesh(x, y)": (design - mean) * is_node,
        "linear(z)": design * (np.arange(len(mean)) == n_nodes),
        "factor(kind)": design * (np.arange(len(mean)) > n_nodes),
    }
    for term, own in expected.items():
        values, covariance = reference.mean_and_covariance(own)
        errors = np.sqrt(covariance.diagonal())
        assert (abs(parts.mixed.sel(term=term) - values) < 0.1 * errors).all(), term
        np.testing.assert_allclose(parts.mixed_se.sel(term=term), errors, rtol=0.03, err_msg=term)


@pytest.fixture(scope="module")
def plain():
    with small_tiles():
        model = dsspline.fit(ROWS, "plain", ["x", "y"], resolution=1.0, weights="w")
    return model, OneSolve(model, ROWS, "plain", "w")


@pytest.mark.parametrize("box", [(0, 170, 0, 120), (75, 110, 45, 75), (20, 24, 80, 84)])
def test_a_mean_allows_for_the_correlation_across_tiles(plain, mixed, box):
    x, y = np.linspace(*box[:2], 90), np.linspace(*box[2:], 70)
    mask = xr.DataArray(np.ones((90, 70)), {"x": x, "y": y})
    cells = dict(zip("xy", map(np.ravel, np.meshgrid(x, y)), strict=True))
    cells |= {"z": np.full(6300, 0.2), "kind": np.full(6300, "b")}
    for (model, reference), at in ((plain, None), (mixed, {"z": 0.2, "kind": "b"})):
        value, variance = reference.mean_and_covariance(reference.at(cells).mean(axis=0))
        found, error = model.mean(mask, at=at).to_dataarray().values
        assert error == pytest.approx(variance.item() ** 0.5, rel=0.04)
        assert abs(found - value.item()) < 0.1 * error


@pytest.mark.slow
def test_draws_have_the_covariance_of_one_solve_across_a_gap(plain):
    model, reference = plain
    points = {"x": np.linspace(55, 135, 17), "y": np.linspace(50, 70, 17)}
    draws = model.sample(points, 800).plain.values
    mean, covariance = reference.mean_and_covariance(reference.at(points))
    errors = np.sqrt(covariance.diagonal())
    assert np.abs((draws.mean(axis=0) - mean) / errors).max() < 0.15
    # Sampling alone gives 0.035 to 0.05 for each entry.
    assert np.abs((np.cov(draws.T) - covariance) / np.outer(errors, errors)).max() < 0.17
    steps = np.diff(np.eye(17), axis=0)
    expected = np.sqrt((steps @ covariance @ steps.T).diagonal())
    np.testing.assert_allclose(np.diff(draws).std(axis=0), expected, rtol=0.12)


def test_the_slope_has_no_seam(plain):
    model, reference = plain
    line = {"x": np.linspace(0, 170, 1701), "y": np.full(1701, 60.3)}
    exact = np.diff(reference.at(line) @ reference.coefficients)
    found = np.diff(model.predict(line, se=False).plain)
    assert np.abs(found - exact).max() < 0.02 * exact.std()


def test_reml_on_patches_is_near_that_of_one_solve(plain):
    single = dsspline.fit(ROWS, "plain", ["x", "y"], resolution=1.0, weights="w")
    assert "tile" not in repr(single)
    assert plain[0].effective_dof == pytest.approx(single.effective_dof, rel=0.05)
    assert plain[0].sigma2 == pytest.approx(single.sigma2, rel=0.02)


def test_far_from_a_swath_the_coarse_mesh_answers_with_errors_that_grow():
    rng = np.random.default_rng(0)
    lat = rng.uniform(-70, 70, 6000)
    lon = 178 + lat / 5 + rng.uniform(-6, 6, 6000)
    rows = {"lon": lon, "lat": lat, "v": waves(lon, lat) + rng.normal(0, 0.2, 6000)}
    with small_tiles():
        model = dsspline.fit(rows, "v", resolution="150km")
    assert model.n_knots <= 0.8 * (10 * model._state.smoother.pyramid[0].size ** 2 + 2)
    assert len(model.knots.lon) == model.n_knots
    points = {
        "lon": rng.uniform(0, 360, 300),
        "lat": np.degrees(np.arcsin(rng.uniform(-1, 1, 300))),
    }
    # REML finds almost no tension here, and the errors beside the swath are then least exact.
    assert_agrees(model, OneSolve(model, rows, "v"), points, "v", 0.05)
    away = model.predict({"lon": [178.0, 170, 150, 100], "lat": [0.0] * 4}).v_se
    assert (np.diff(away) > 0).all()


@pytest.mark.slow
def test_given_values_and_gcv_reach_the_tiles(plain):
    with small_tiles():
        options = {"smoothing": 1e-3, "theta": {"tension": 0.0}, "resolution": 1.0}
        stiff = dsspline.fit(ROWS, "plain", ["x", "y"], **options)
    assert (stiff.smoothing, stiff.theta) == (1e-3, {"tension": 0.0})
    # Without tension the rim reaches furthest, and the errors at a gap's edge are least exact.
    assert_agrees(stiff, OneSolve(stiff, ROWS, "plain"), points_on_plane(100), "plain", 0.05)
    by_gcv = plain[0].refit("gcv")
    spare = by_gcv.n_obs - by_gcv.effective_dof
    assert by_gcv.score == pytest.approx(by_gcv.sigma2 * by_gcv.n_obs / spare)
    assert by_gcv.score < by_gcv.n_obs * plain[0].sigma2 / (by_gcv.n_obs - plain[0].effective_dof)
