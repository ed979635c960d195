"""Interpolants and kernels against exact arithmetic, closed forms and NumPy's polynomials."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from numpy.polynomial import Polynomial
from numpy.polynomial import polynomial as powers
from scipy.integrate import quad

from dsspline.errors import InputError
from dsspline.supersaturated import (
    CardinalKernels,
    Distance,
    Fourier,
    Gradient,
    Hessian,
    Legendre,
    interpolate,
)

BOX = np.array([(-1.0, 2.0), (0.5, 1.5), (-1.0, 0.0), (0.0, 2.0)])
LINE = Legendre((0, 1), 8)


def scattered(n, dimension, seed=0):
    return np.random.default_rng(seed).uniform(*BOX[:dimension].T, (n, dimension))


def wave(points):
    return np.sin(points @ np.arange(1, points.shape[1] + 1))


def roughness_to_150_digits(x, y, size):
    """Solve the paper's block system in monomials on [0, 1], by Gaussian elimination."""
    with localcontext(prec=150):
        n, zero = len(x), Decimal(0)
        design = [[Decimal(v) ** i if i else Decimal(1) for i in range(size)] for v in x]
        cost = [
            [Decimal(i * (i - 1) * j * (j - 1)) / max(i + j - 3, 1) for j in range(size)]
            for i in range(size)
        ]
        rows = [[*cost[i], *(row[i] for row in design), zero] for i in range(size)]
        rows += [[*row, *[zero] * n, Decimal(v)] for row, v in zip(design, y, strict=True)]
        system = np.array(rows)
        for k in range(size + n):
            pivot = k + np.abs(system[k:, k]).argmax()
            system[[k, pivot]] = system[[pivot, k]]
            row = system[k, k:] / system[k, k]
            system[:, k:] -= np.outer(system[:, k], row)
            system[k, k:] = row
        return float(system[:size, -1] @ np.array(cost) @ system[:size, -1])


@pytest.mark.parametrize(("n", "size"), [(6, 11), (10, 15), (10, 20), (30, 60)])
def test_the_roughness_keeps_its_digits(n, size):
    x = np.linspace(0, 1, n)
    y = np.sinc(7.5 * x - 5)
    fit = interpolate(x, y, Legendre((0, 1), size - 1))
    assert fit.roughness == pytest.approx(roughness_to_150_digits(x, y, size), rel=1e-13)


@pytest.mark.parametrize("n", [40, 60])
def test_lost_precision_is_an_error_that_more_terms_cure(n):
    x = np.linspace(0, 1, n)
    y = np.random.default_rng(0).normal(size=n)
    with pytest.raises(InputError, match=r"(?i)precision.*terms"):
        interpolate(x, y, Legendre((0, 1), n - 1))
    assert interpolate(x, y, Legendre((0, 1), 2 * n - 1))(x) == pytest.approx(y, abs=1e-11)


def test_a_penalty_matrix_that_lost_precision_is_an_error():
    kernels = CardinalKernels(np.linspace(0, 1, 44), Legendre((0, 1), 43))
    with pytest.raises(InputError, match="Precision is lost"):
        _ = kernels.penalty


@pytest.mark.parametrize(
    ("basis", "criterion"),
    [
        (Legendre(BOX[:1], 24), Hessian()),
        (Legendre(BOX[:2], 9), Hessian()),
        (Legendre(BOX[:3], 5), Hessian()),
        (Legendre(BOX, 4), Hessian()),
        (Legendre(BOX[:2], 7), Gradient() + 3 * Distance(lambda a, b: a * b)),
        (Fourier(BOX[:2], 3), Hessian()),
    ],
)
def test_the_two_methods_agree(basis, criterion):
    points, elsewhere = scattered(9, basis.dimension), scattered(50, basis.dimension, seed=1)
    first, second = (
        interpolate(points, wave(points), basis, criterion, method=method)
        for method in ("constrained", "dummy")
    )
    assert first(points) == pytest.approx(wave(points), abs=1e-12)
    assert second(elsewhere) == pytest.approx(first(elsewhere), abs=1e-10)
    assert second.roughness == pytest.approx(first.roughness, rel=1e-10)
    penalty = first.kernels.penalty
    assert second.kernels.penalty == pytest.approx(penalty, abs=1e-10 * penalty.max())


@pytest.mark.parametrize("dummies", [[0.1, 0.5, 0.9], [0.05, 0.3, 0.7]])
def test_q_is_the_schur_complement_for_any_dummy_points(dummies):
    x = np.linspace(0, 1, 6)
    i = np.arange(9)
    cost = np.outer(i * (i - 1), i * (i - 1)) / np.maximum(i[:, None] + i - 3, 1)
    inverse = np.linalg.inv(np.vander(np.r_[x, dummies], increasing=True))
    a = inverse.T @ cost @ inverse
    expected = a[:6, :6] - a[:6, 6:] @ np.linalg.solve(a[6:, 6:], a[6:, :6])
    by_dummies = CardinalKernels(x, LINE, method="dummy", dummies=dummies)
    # The monomials of the expected value hold about six digits.
    assert by_dummies.penalty == pytest.approx(expected, abs=1e-5 * expected.max())
    assert by_dummies.coefficients == pytest.approx(
        CardinalKernels(x, LINE).coefficients, abs=1e-14
    )


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_kernels_are_cardinal_and_reproduce_planes(dimension):
    knots, elsewhere = scattered(8, dimension), scattered(40, dimension, seed=1)
    kernels = CardinalKernels(knots, Legendre(BOX[:dimension], 24 // dimension))
    assert kernels(knots) == pytest.approx(np.eye(8), abs=1e-12)
    assert kernels(elsewhere).sum(axis=1) == pytest.approx(1, abs=1e-12)
    assert kernels(elsewhere) @ knots == pytest.approx(elsewhere, abs=1e-12)
    assert np.linalg.matrix_rank(kernels.penalty) == 8 - dimension - 1
    values = wave(knots)
    fit = kernels.interpolate(values)
    assert kernels(elsewhere) @ values == pytest.approx(fit(elsewhere), abs=1e-12)
    assert values @ kernels.penalty @ values == pytest.approx(fit.roughness, rel=1e-9)


def test_the_roughness_never_rises_when_terms_are_added():
    points = scattered(12, 3)
    costs = [interpolate(points, wave(points), Legendre(BOX[:3], p)).roughness for p in range(3, 9)]
    assert np.all(np.diff(costs) < 0)


def test_shifting_and_scaling_the_coordinates_gives_the_same_function():
    points, elsewhere = scattered(15, 2), scattered(30, 2, seed=1)
    fit = interpolate(points, wave(points), Legendre(BOX[:2], 10))
    moved = interpolate(1e6 + 1e3 * points, wave(points), Legendre(1e6 + 1e3 * BOX[:2], 10))
    assert moved(1e6 + 1e3 * elsewhere) == pytest.approx(fit(elsewhere), abs=1e-9)
    assert moved.roughness == pytest.approx(fit.roughness / 1e6, rel=1e-9)


def test_only_free_terms_give_a_plane():
    fit = interpolate([(0, 0), (1, 0), (0, 1)], [1, 3, 0], Legendre([(0, 1), (0, 1)], 1))
    assert (fit([1, 1])[0], fit.roughness) == pytest.approx((2, 0))


def test_derivatives_and_integrals_equal_numpys_on_the_power_coefficients():
    points, at = scattered(14, 3), scattered(2000, 3, seed=1)
    fit = interpolate(points, wave(points), Legendre(BOX[:3], 6))
    series = fit.power_coefficients()
    assert powers.polyval3d(*at.T, series) == pytest.approx(fit(at), abs=1e-10)
    gradient, hessian = fit.gradient(at[:20]), fit.hessian(at[:20])
    for i in range(3):
        slope = powers.polyder(series, axis=i)
        assert gradient[:, i] == pytest.approx(powers.polyval3d(*at[:20].T, slope), abs=1e-9)
        for j in range(3):
            bend = powers.polyval3d(*at[:20].T, powers.polyder(slope, axis=j))
            assert hessian[:, i, j] == pytest.approx(bend, abs=1e-9)
    for region in (None, [(0, 1), (1, 2), (-0.5, 0)]):
        integral = series
        for low, high in BOX[:3] if region is None else region:
            integral = powers.polyval(high, powers.polyint(integral, lbnd=low))
        assert fit.integral(region) == pytest.approx(integral, abs=1e-10)


def test_one_variable_gives_a_numpy_polynomial_at_any_degree():
    x, at = np.linspace(2, 5, 12), np.linspace(2, 5, 50)
    fit = interpolate(x, np.sin(3 * x), Legendre((2, 5), 80))
    polynomial = fit.polynomial()
    assert polynomial(at) == pytest.approx(fit(at), abs=1e-12)
    assert polynomial.deriv()(at) == pytest.approx(fit.gradient(at)[:, 0], abs=1e-10)
    assert (polynomial.deriv(2) ** 2).integ(lbnd=2)(5) == pytest.approx(fit.roughness)
    with pytest.raises(InputError, match="Powers of x cannot hold"):
        fit.power_coefficients()


def test_a_saturated_fit_recovers_a_polynomials_coefficients():
    x = np.array([1.0, 2, 4, 5])
    fit = interpolate(x, 3 - 2 * x + x**3, Legendre((1, 5), 3))
    assert fit.power_coefficients() == pytest.approx([3, -2, 0, 1], abs=1e-10)
    assert fit.polynomial().convert(kind=Polynomial).coef == pytest.approx([3, -2, 0, 1], abs=1e-10)


def test_a_fourier_fit_has_exact_derivatives_and_integrals():
    x, at = 1 + np.arange(7) * 2 * np.pi / 7, np.linspace(-9, 9, 31)
    fit = interpolate(x, 2 + np.sin(3 * x), Fourier((1, 1 + 2 * np.pi), 3))
    assert fit(at) == pytest.approx(2 + np.sin(3 * at), abs=1e-12)
    assert fit.gradient(at)[:, 0] == pytest.approx(3 * np.cos(3 * at), abs=1e-12)
    assert fit.hessian(at)[:, 0, 0] == pytest.approx(-9 * np.sin(3 * at), abs=1e-12)
    assert fit.roughness == pytest.approx(81 * np.pi)
    assert fit.integral((0, 20)) == pytest.approx(quad(lambda t: 2 + np.sin(3 * t), 0, 20)[0])
    with pytest.raises(InputError, match="not a polynomial"):
        fit.polynomial()


def test_the_fit_keeps_no_reference_to_the_callers_arrays():
    x = np.linspace(0, 1, 4)
    kernels = CardinalKernels(x, LINE)
    x[:] = 0
    assert kernels.knots[-1, 0] == 1


PLANE = Legendre([(0, 3), (0, 3)], 4)
DIAGONAL = [(i, i) for i in range(4)]
NOT_GOOD = Legendre([(0, 3), (0, 3)], exponents=[(0, 0), (1, 0), (2, 0), (0, 1), (0, 2)])


@pytest.mark.parametrize(
    ("points", "values", "basis", "options", "message"),
    [
        ([0, 0.5, 0.5], [1, 2, 3], LINE, {}, r"\[0.5\] occurs 2 times"),
        ([], [], LINE, {}, "no points"),
        ([0, np.nan], [1, 2], LINE, {}, "1 of the numbers in the points"),
        ([0, 1], np.ma.array([1, 2], mask=[0, 1]), LINE, {}, "in the values are missing"),
        ([0, 1], ["a", "b"], LINE, {}, "real numbers"),
        ([0, 1], [1j, 2], LINE, {}, "complex"),
        ([0, 1], [1, 2, 3], LINE, {}, "one for each of the 2 points"),
        (DIAGONAL, [1, 2, 3, 4], LINE, {}, r"shape \(4, 2\)"),
        ([0, 1], [1, 2], 8, {}, "not a basis"),
        ([0, 1], [1, 2], LINE, {"criterion": "hessian"}, "not a criterion"),
        (np.linspace(0, 1, 10), np.ones(10), LINE, {}, "9 terms cannot pass through 10"),
        (DIAGONAL, [1, 2, 3, 4], NOT_GOOD, {}, "cannot tell the 4 points apart"),
        (DIAGONAL, [1, 2, 3, 4], PLANE, {}, "one hyperplane"),
        ([0.5], [1], LINE, {}, "too few"),
        ([0, 0.5, 1], [1, 2, 3], Fourier((0, 1), 5), {}, "whole period apart"),
        ([0, 1], [1, 2], LINE, {"method": "lagrange"}, "'constrained' or 'dummy'"),
        ([0, 1], [1, 2], LINE, {"dummies": [0.5]}, "only 'dummy' takes"),
        ([0, 1], [1, 2], LINE, {"method": "dummy", "dummies": [0.5]}, "need 7 dummy points"),
        ([0, 1], [1, 2], LINE, {"method": "dummy", "dummies": [0.5] * 7}, "other dummy"),
    ],
)
def test_bad_input_names_its_cause(points, values, basis, options, message):
    with pytest.raises(InputError, match=message):
        interpolate(points, values, basis, **options)


def test_several_variables_have_no_numpy_class():
    fit = interpolate([(0, 0), (1, 0), (0, 1)], [1, 3, 0], PLANE)
    with pytest.raises(InputError, match="power_coefficients"):
        fit.polynomial()
