"""Optimal knots and designs beyond the paper's example."""

import numpy as np
import pytest
from numpy.polynomial import Legendre as LegendreSeries

from dsspline.errors import DssplineWarning, InputError
from dsspline.supersaturated import (
    CardinalKernels,
    Fourier,
    Gradient,
    Legendre,
    d_optimal_design,
    design,
    optimal_knots,
)

SQUARE = [(-1, 1), (-1, 1)]


@pytest.mark.parametrize(("minimise", "measure"), [("largest", np.max), ("product", np.prod)])
def test_no_nearby_or_random_knots_are_smoother_in_two_dimensions(minimise, measure):
    basis, random = Legendre([(0, 1), (0, 1.5)], 5), np.random.default_rng(0)

    def size(knots):
        inside = knots.clip(*basis.domain.T)
        return measure(np.linalg.eigvalsh(CardinalKernels(inside, basis).penalty)[3:])

    knots = optimal_knots(7, basis, minimise=minimise, starts=2)
    rivals = [knots + random.normal(0, 0.01, knots.shape) for _ in range(20)]
    rivals += [random.uniform(*basis.domain.T, knots.shape) for _ in range(20)]
    assert size(knots) < min(map(size, rivals))


def test_optimal_knots_on_a_circle_are_evenly_spaced():
    knots = optimal_knots(5, Fourier((0, 10), 7), Gradient(), minimise="product", starts=2)
    assert np.diff(knots.ravel()) == pytest.approx(2, abs=1e-5)


def test_saturated_kernels_give_the_classical_design_of_polynomial_regression():
    kernels = CardinalKernels(np.linspace(2, 5, 8), Legendre((2, 5), 7))
    points, weights = d_optimal_design(kernels)
    lobatto = np.r_[2, LegendreSeries.basis(7, domain=(2, 5)).deriv().roots(), 5]
    assert points.ravel() == pytest.approx(lobatto, abs=1e-6)
    assert weights == pytest.approx(1 / 8, abs=1e-6)


@pytest.fixture
def quadratic():
    return CardinalKernels(np.random.default_rng(0).uniform(-1, 1, (6, 2)), Legendre(SQUARE, 2))


def test_the_quadratic_on_a_square_gets_its_nine_points_and_unequal_weights(quadratic):
    points, weights = d_optimal_design(quadratic)
    assert len(np.unique(points.round(), axis=0)) == len(points) == 9
    assert points == pytest.approx(points.round(), abs=1e-5)
    # The classical weights of the centre, the middles of the sides and the corners.
    expected = np.array([0.0962, 0.0802, 0.1458])[np.abs(points).sum(axis=1).round().astype(int)]
    assert weights == pytest.approx(expected, abs=5e-5)


def test_a_design_for_scattered_knots_meets_the_equivalence_theorem():
    kernels = CardinalKernels(np.random.default_rng(1).uniform(-1, 1, (14, 2)), Legendre(SQUARE, 8))
    points, weights = d_optimal_design(kernels)
    side = np.linspace(-1, 1, 151)
    grid, at_design = kernels(np.dstack(np.meshgrid(side, side)).reshape(-1, 2)), kernels(points)
    variances = np.sum(grid @ np.linalg.inv(at_design.T * weights @ at_design) * grid, axis=1)
    assert variances.max() == pytest.approx(14, rel=2e-5)


def test_an_unfinished_search_warns(quadratic, monkeypatch):
    monkeypatch.setattr(design, "_ROUNDS", 1)
    with pytest.warns(DssplineWarning, match="D-efficiency"):
        d_optimal_design(quadratic)


@pytest.mark.parametrize(
    ("n", "options", "message"),
    [
        (2, {}, "more than the 2 terms"),
        (6, {}, "at most the 5 terms"),
        (4, {"minimise": "trace"}, "'largest' or 'product'"),
        (4, {"starts": 0}, "whole number from 1"),
    ],
)
def test_a_bad_request_for_knots_names_its_cause(n, options, message):
    with pytest.raises(InputError, match=message):
        optimal_knots(n, Legendre((0, 1), 4), **options)
