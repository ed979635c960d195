"""Every criterion against Lagrange's system in monomials, with integrals by a plain Gauss rule."""

import numpy as np
import pytest
from numpy.polynomial import polynomial as powers
from numpy.polynomial.legendre import leggauss

from dsspline.errors import InputError
from dsspline.supersaturated import Distance, Fourier, Gradient, Hessian, Legendre, interpolate

DOMAIN, PART = [(-1, 1), (-0.5, 1)], [(-0.8, 0.5), (-0.5, 1.2)]
BASIS = Legendre(DOMAIN, 5)
POINTS = np.random.default_rng(0).uniform(-0.5, 1, (8, 2))
VALUES = np.sin(3 * POINTS[:, 0]) * POINTS[:, 1]
DERIVATIVES = {0: [(0, 0)], 1: [(1, 0), (0, 1)], 2: [(2, 0), (1, 1), (1, 1), (0, 2)]}


def weight(a, b):
    return np.exp(a - 2 * b)


def target(a, b):
    return np.cos(2 * a + b)


def monomials(points, orders=(0, 0)):
    first, second = (
        powers.polyval(x, powers.polyder(np.eye(6), m))
        for x, m in zip(points.T, orders, strict=True)
    )
    return np.array([first[i] * second[j] for i in range(6) for j in range(6 - i)]).T


def squares(order, region=DOMAIN, weight=lambda a, b: 1, target=lambda a, b: 0 * a, scale=1):
    """Rows [L t] with criterion |L θ − t|²."""
    nodes, weights = leggauss(30)
    a, b = np.meshgrid(*(low + (nodes + 1) * (high - low) / 2 for low, high in region))
    grid = np.c_[a.ravel(), b.ravel()]
    areas = np.outer(weights, weights).ravel() * np.ptp(region, axis=1).prod() / 4
    roots = np.sqrt(scale * areas * weight(*grid.T))[:, None]
    return np.vstack(
        [roots * np.c_[monomials(grid, orders), target(*grid.T)] for orders in DERIVATIVES[order]]
    )


@pytest.mark.parametrize(
    ("criterion", "parts"),
    [
        (Hessian(), [squares(2)]),
        (Hessian(region=PART), [squares(2, PART)]),
        (Hessian(weight=weight), [squares(2, weight=weight)]),
        (Gradient(), [squares(1)]),
        (Gradient(weight=weight, region=PART), [squares(1, PART, weight)]),
        (Distance(target), [squares(0, target=target)]),
        (2 * Distance(3, region=PART), [squares(0, PART, target=lambda a, b: 3 + 0 * a, scale=2)]),
        (Distance(target, weight=weight), [squares(0, weight=weight, target=target)]),
        (
            0.1 * (Hessian() + Gradient(weight=weight) * 5) + Distance(target) + Distance(),
            [
                squares(2, scale=0.1),
                squares(1, weight=weight, scale=0.5),
                squares(0, target=target),
                squares(0),
            ],
        ),
    ],
)
def test_a_criterion_is_minimised(criterion, parts):
    rows = np.vstack(parts)
    root, aim, design = rows[:, :-1], rows[:, -1], monomials(POINTS)
    system = np.block([[root.T @ root, design.T], [design, np.zeros((8, 8))]])
    expected = np.linalg.solve(system, np.r_[root.T @ aim, VALUES])[:21]
    fit = interpolate(POINTS, VALUES, BASIS, criterion)
    assert fit(POINTS / 2) == pytest.approx(monomials(POINTS / 2) @ expected, abs=1e-9)
    assert fit.roughness == pytest.approx(np.sum((root @ expected - aim) ** 2), rel=1e-9)


def test_a_target_that_interpolates_is_returned():
    cubic = Distance(lambda a, b: a**3 - a * b)
    fit = interpolate(POINTS, cubic.target(*POINTS.T), BASIS, cubic)
    assert fit(-POINTS) == pytest.approx(cubic.target(*-POINTS.T), abs=1e-12)
    assert fit.roughness == pytest.approx(0, abs=1e-13)


@pytest.mark.parametrize("weight", [None, lambda a, b: 1 + a * b])
def test_a_small_region_equals_a_basis_on_that_region(weight):
    # K's condition number is beyond 1e16 here: a Cholesky factor of it would have no digit left.
    small, points = [(0, 0.4), (0, 0.4)], (POINTS + 0.5) / 4
    expected = interpolate(points, VALUES, Legendre(small, 10), Hessian(weight=weight))
    wide = Legendre([(0, 1), (0, 1)], 10)
    fit = interpolate(points, VALUES, wide, Hessian(region=small, weight=weight))
    assert fit.roughness == pytest.approx(expected.roughness, rel=1e-7)
    assert fit(points / 2) == pytest.approx(expected(points / 2), abs=1e-6)


def test_a_fourier_basis_over_part_of_its_period():
    x = np.linspace(0, 1, 5)
    fit = interpolate(x, x**2, Fourier((0, 1.5), 6), Hessian(region=(0, 1)))
    nodes, weights = leggauss(80)
    bends = fit.hessian((nodes + 1) / 2)[:, 0, 0]
    assert fit.roughness == pytest.approx(weights @ bends**2 / 2, rel=1e-10)
    assert fit.roughness < interpolate(x, x**2, Fourier((0, 1.5), 6)).roughness


@pytest.mark.parametrize(
    ("criterion", "message"),
    [
        (lambda: -1 * Hessian(), "positive number"),
        (lambda: Hessian(scale=0), "positive number"),
        (lambda: Hessian(weight=2), "must be a function"),
        (lambda: Hessian(weight=lambda a, b: a), "negative at"),
        (lambda: Hessian(weight=lambda a, b: 0 * a), "the weight is zero"),
        (lambda: Hessian(weight=lambda a, b: a[:3]), "one value for each point"),
        (lambda: Hessian(weight=weight, extra_nodes=2500), "too many"),
        (lambda: Hessian(extra_nodes=-1), "whole number"),
        (lambda: Hessian(region=(0, 1)), "each of the 2 variables"),
        (lambda: Hessian(region=[(0, 1e-6), (0, 1e-6)]), "precision is lost"),
        (lambda: Distance([1, 2]), "one number or a function"),
        (lambda: Distance(lambda a, b: np.nan * a), "target are missing"),
    ],
)
def test_a_bad_criterion_names_its_cause(criterion, message):
    with pytest.raises(InputError, match=message):
        interpolate(POINTS, VALUES, BASIS, criterion())
