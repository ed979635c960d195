"""Designs, the rows nearest to them, and the maps to the unit cube."""

import numpy as np
import pytest
from knot_search import as_rows, select
from scipy.spatial.distance import cdist
from scipy.stats import kstest, qmc

from dsspline.bases.dense.selection.designs import DESIGNS
from dsspline.bases.dense.selection.frame import TRANSFORMS, SphereChart
from dsspline.bases.dense.selection.methods import SpaceFilling
from dsspline.core.geometry import unit_vectors
from dsspline.core.terms.cubic import Cubic, Periodic

TENSOR = Cubic("a") * Cubic("b")


def _square(n):
    """Uniform points whose box is exactly the unit square."""
    return np.vstack([[0, 0], [1, 1], np.random.default_rng(0).random((n, 2))])


@pytest.mark.parametrize("name", ["sobol", "halton", "lhs", "centred", "maxpro"])
def test_knots_are_the_rows_nearest_to_the_design(name):
    x = _square(20_000)
    expected = x[cdist(DESIGNS[name].points(16, 2, 3), x).argmin(axis=1)]
    knots = select(TENSOR, {"a": x[:, 0], "b": x[:, 1]}, 16, name, cuts=[1, 5000], seed=3)
    np.testing.assert_array_equal(as_rows(knots), expected)


def test_a_tie_goes_to_the_least_coordinates():
    points = {"a": np.array([3.0, 1, 3, 1, 0, 4]), "b": np.array([3.0, 3, 1, 1, 0, 4])}
    assert as_rows(select(TENSOR, points, 1, SpaceFilling([[0.5, 0.5]]))) == [(1, 1)]


def test_two_design_points_with_one_nearest_row_give_two_knots():
    knots = select(Cubic("a"), {"a": np.array([0, 0.4, 0.6, 1])}, 2, SpaceFilling([0.41, 0.42]))
    assert knots["a"].tolist() == [0.4, 1]


def test_a_replacement_is_far_from_the_knots_also_across_the_end_of_a_period():
    times = np.array([0.01, 0.3, 0.6, 0.99])
    knots = select(Periodic("t", period=1), {"t": times}, 2, SpaceFilling([0.0, 0.001]))
    assert knots["t"].tolist() == [0.01, 0.6]


def _projection_criterion(design):
    first, second = np.triu_indices(len(design), 1)
    return np.mean(1 / np.prod((design[first] - design[second]) ** 2, axis=1))


@pytest.mark.parametrize("d", [2, 6])
def test_maximum_projection_beats_the_best_of_many_latin_hypercubes(d):
    cubes = qmc.LatinHypercube(d, scramble=False, rng=0)
    best = min(_projection_criterion(cubes.random(20)) for _ in range(300))
    assert _projection_criterion(DESIGNS["maxpro"].points(20, d, 0)) < 0.8 * best


def test_maximum_projection_finds_the_known_optimum_of_three_points():
    design = DESIGNS["maxpro"].points(3, 1, 0)
    np.testing.assert_allclose(np.sort(design.ravel()), [0, 0.5, 1], atol=1e-4)


def test_the_uniform_design_has_a_low_centred_discrepancy():
    cubes = qmc.LatinHypercube(3, scramble=False, rng=0)
    best = min(qmc.discrepancy(cubes.random(20)) for _ in range(100))
    assert qmc.discrepancy(DESIGNS["centred"].points(20, 3, 0)) < best


def test_the_chart_of_the_sphere_keeps_areas_and_can_be_inverted():
    u, v = np.random.default_rng(0).random((2, 4000))
    vectors = unit_vectors(360 * u, np.degrees(np.arcsin(2 * v - 1)))
    chart = SphereChart.around(vectors)
    square = chart.flatten(vectors)
    assert min(kstest(axis, "uniform").pvalue for axis in square) > 0.01
    np.testing.assert_allclose(chart.lift(square), vectors, atol=1e-12)


def _skewed(n, seed):
    first, second = np.random.default_rng(seed).standard_normal((2, n))
    return np.exp([first, 0.8 * first + 0.6 * second]) / 100


def _worst_cell(points):
    """How far the share of the points in a 4 × 4 grid's cells is from even, as a ratio."""
    counts = np.histogram2d(*np.clip(points, 0, 1), bins=4, range=[[0, 1]] * 2)[0]
    return np.abs(counts / counts.mean() - 1).max()


def test_ranks_make_each_margin_uniform_but_keep_the_dependence():
    mapped = TRANSFORMS["ranks"].learn(_skewed(8000, 0), 0)(_skewed(20_000, 1))
    assert max(kstest(axis, "uniform").statistic for axis in mapped) < 0.025
    assert _worst_cell(mapped) > 1


@pytest.mark.parametrize("name", ["sliced", "pursuit"])
def test_transport_makes_fresh_points_jointly_uniform(name):
    # Chance alone gives about 0.12: two and a half standard errors of a cell of 8000 / 16 rows.
    assert _worst_cell(TRANSFORMS[name].learn(_skewed(8000, 0), 0)(_skewed(20_000, 1))) < 0.2


@pytest.mark.parametrize("design", ["farthest", "sobol"])
@pytest.mark.parametrize("transform", ["ranks", "sliced", "pursuit"])
def test_with_a_transform_the_knots_follow_the_density(design, transform):
    a, b = _skewed(5000, 0)
    knots = select(TENSOR, {"a": a, "b": b}, 64, SpaceFilling(design, transform), sample_size=2000)
    assert 0.35 < np.mean(knots["a"] < np.median(a)) < 0.65
