"""Bases, and saturated bases against elimination in whole numbers."""

import math
from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial.legendre import leggauss

from dsspline.errors import InputError
from dsspline.supersaturated import Fourier, Legendre, interpolate, saturated_basis

ORDERS = {
    "lex": lambda e: e,
    "deglex": lambda e: (sum(e), e),
    "degrevlex": lambda e: (sum(e), [-power for power in e[::-1]]),
}


def exact_basis(points, order):
    """Try every monomial in turn, and keep it if it raises the rank."""
    # A variable with k distinct values needs no power beyond k − 1.
    candidates = product(*(range(len(set(values))) for values in zip(*points, strict=True)))
    kept, echelon = [], []
    for exponent in sorted(candidates, key=ORDERS[order]):
        column = np.array([Fraction(math.prod(map(pow, point, exponent))) for point in points])
        for pivot, row in echelon:
            column = column - column[pivot] * row
        if len(pivots := np.flatnonzero(column)):
            echelon.append((pivots[0], column / column[pivots[0]]))
            kept.append(list(exponent))
        if len(kept) == len(points):
            return kept


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(
    st.lists(st.tuples(*[st.integers(-2, 2)] * 3), min_size=1, max_size=14, unique=True),
    st.sampled_from(list(ORDERS)),
)
def test_saturated_bases_equal_exact_arithmetic(points, order):
    assert saturated_basis(points, order=order).exponents.tolist() == exact_basis(points, order)


@pytest.mark.parametrize("order", ORDERS)
def test_a_full_grid_gives_the_tensor_product(order):
    grid = list(product(np.linspace(1000, 1001, 25), np.linspace(0, 1e-3, 12)))
    found = saturated_basis(grid, order=order).exponents
    assert sorted(map(tuple, found.tolist())) == list(product(range(25), range(12)))


def test_points_on_a_circle_need_no_multiple_of_a_square():
    angles = np.arange(41) * 2 * np.pi / 41
    exponents = saturated_basis(np.c_[np.cos(angles), np.sin(angles)]).exponents
    assert exponents.max(axis=0).tolist() == [1, 20]


def test_many_points_on_a_line_give_every_power():
    assert saturated_basis(np.linspace(0, 1, 200)).exponents.ravel().tolist() == list(range(200))


def test_the_extension_fills_the_lowest_degrees_and_stays_good():
    points = np.array([(0, 0), (1, 1), (2, 2), (3, 3), (4, 4), (0, 4)])
    basis = saturated_basis(points, extra=3)
    assert basis.exponents[6:].tolist() == [[1, 1], [2, 0], [1, 2]]
    assert interpolate(points, np.arange(6) ** 2, basis)(points) == pytest.approx(np.arange(6) ** 2)


@pytest.mark.parametrize("basis", [Legendre([(1, 4), (-1, 0)], 6), Fourier([(1, 4), (-1, 0)], 2)])
def test_terms_are_orthonormal_on_the_domain(basis):
    nodes, weights = leggauss(30)
    table = basis(list(product(2.5 + 1.5 * nodes, nodes / 2 - 0.5)))
    gram = table.T * (0.75 * np.outer(weights, weights).ravel()) @ table
    np.testing.assert_allclose(gram, np.eye(len(basis)), atol=1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Legendre((1, 0), 3), "two increasing numbers"),
        (lambda: Legendre((0, 1, 2), 3), "two increasing numbers"),
        (lambda: Legendre((0, 1)), "either a degree or exponents"),
        (lambda: Legendre((0, 1), 2.5), "whole number"),
        (lambda: Legendre([(0, 1)] * 10, 10**9), "5,000 terms"),
        (lambda: Legendre((0, 1), exponents=[0, 2]), r"divisor \(1,\)"),
        (lambda: Legendre((0, 1), exponents=[0, 0]), "distinct rows"),
        (lambda: Legendre((0, 1), exponents=[0, 1.5]), "whole numbers"),
        (lambda: Fourier([(0, 1)] * 3, 9), "5,000 terms"),
        (lambda: saturated_basis([0, 1], order="random"), "deglex"),
        (lambda: saturated_basis([0, 1], extra=10**9), "5,000 terms"),
        (lambda: saturated_basis([0, 1e-13, 1]), "Only 2 of the 3"),
    ],
)
def test_a_bad_basis_names_its_cause(make, message):
    with pytest.raises(InputError, match=message):
        make()
