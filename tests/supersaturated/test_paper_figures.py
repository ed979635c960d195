"""The figures of Bates, Maruri-Aguilar and Wynn, and those that bound its claims.

Where a figure has more digits than the paper prints, or is not in it, it comes from an
independent computation in float64.
"""

import numpy as np
import pytest
from numpy.polynomial.legendre import leggauss
from scipy.interpolate import CubicSpline, RBFInterpolator
from scipy.stats import qmc

from dsspline.supersaturated import (
    CardinalKernels,
    Distance,
    Fourier,
    Gradient,
    Hessian,
    Legendre,
    d_optimal_design,
    interpolate,
    optimal_knots,
    saturated_basis,
)

SQUARE = [(0, 1), (0, 1)]
SOBOL = qmc.Sobol(2, scramble=False).random(1024)
DESIGN, TEST_POINTS = SOBOL[1:25], SOBOL[25:525]


def printed(figure):
    """Equal to whatever rounds to the digits of `figure`."""
    return pytest.approx(float(figure), abs=0.5 * 10.0 ** -len(figure.partition(".")[2]), rel=0)


def sinc(x):
    return np.sinc(7.5 * x - 5)


def sinc_roughness(n, degree, criterion=None, **options):
    x = np.linspace(0, 1, n)
    return interpolate(x, sinc(x), Legendre((0, 1), degree), criterion, **options).roughness


def spline_roughness(x, y, ends="natural"):
    second = CubicSpline(x, y, bc_type=ends)(x, 2)
    left, right = second[:-1], second[1:]
    return np.sum(np.diff(x) * (left**2 + left * right + right**2) / 3)


def peaks(points):
    u, v = 4 * points.T - 2
    return (
        3 * (1 - u) ** 2 * np.exp(-(u**2) - (v + 1) ** 2)
        - 10 * (u / 5 - u**3 - v**5) * np.exp(-(u**2) - v**2)
        - np.exp(-((u + 1) ** 2) - v**2) / 3
    )


def rms(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.fixture(scope="module")
def thin_plate():
    return RBFInterpolator(DESIGN, peaks(DESIGN), kernel="thin_plate_spline", degree=1)


@pytest.mark.parametrize("method", ["constrained", "dummy"])
@pytest.mark.parametrize(
    ("extra", "paper", "recomputed"),
    [
        (0, "76.543", "76.5427329"),
        (1, "74.698", "74.6983237"),
        (2, "33.153", "33.1534016"),
        (3, "33.020", "33.0198181"),
        (4, "27.767", "27.7667373"),
        (5, "27.745", "27.7447197"),
    ],
)
def test_table_1_lists_the_root_of_the_roughness(extra, paper, recomputed, method):
    root = sinc_roughness(6, 5 + extra, method=method) ** 0.5
    assert root == printed(paper)
    assert root == printed(recomputed)


def test_in_one_dimension_the_roughness_falls_to_the_natural_splines():
    x = np.linspace(0, 1, 6)
    roots = [sinc_roughness(6, 5 + extra) ** 0.5 for extra in (10, 20, 100)]
    assert roots == [printed("26.8598242"), printed("26.7690746"), printed("26.7440856")]
    assert spline_roughness(x, sinc(x)) ** 0.5 == printed("26.7436512")


@pytest.mark.parametrize(
    ("n", "saturated", "ten_more"),
    [
        (5, "1.99077", "1.00356"),
        (10, "7.53887", "1.01227"),
        (15, "2.92848", "1.00391"),
        (20, "1.00536", "1.00101"),
    ],
)
def test_figure_2(n, saturated, ten_more):
    x = np.linspace(0, 1, n)
    spline = spline_roughness(x, sinc(x))
    assert (sinc_roughness(n, n - 1) / spline) ** 0.5 == printed(saturated)
    assert (sinc_roughness(n, n + 9) / spline) ** 0.5 == printed(ten_more)


def test_example_1():
    quintic = [[first, total - first] for total in range(6) for first in range(total + 1)]
    assert saturated_basis(DESIGN).exponents.tolist() == [*quintic, [0, 6], [1, 5], [2, 4]]


def test_points_on_the_diagonal_give_powers_of_one_variable():
    basis = saturated_basis([(i, i) for i in range(4)])
    assert basis.exponents.tolist() == [[0, 0], [0, 1], [0, 2], [0, 3]]


@pytest.mark.parametrize("method", ["constrained", "dummy"])
def test_section_3_2(method, thin_plate):
    basis = saturated_basis(DESIGN, extra=91 - 24, domain=SQUARE)
    assert basis.exponents.tolist() == Legendre(SQUARE, 12).exponents.tolist()
    fit, truth = interpolate(DESIGN, peaks(DESIGN), basis, method=method), peaks(TEST_POINTS)
    ours, theirs = rms(fit(TEST_POINTS) - truth), rms(thin_plate(TEST_POINTS) - truth)
    assert (ours, theirs) == (printed("1.1168513"), printed("1.0092302"))
    assert fit.roughness == printed("26562.7616")
    assert np.ptp(truth) == printed("14.42257")
    assert 100 * ours / np.ptp(truth) == printed("7.7")
    assert 100 * theirs / np.ptp(truth) == printed("7.0")


@pytest.mark.parametrize(
    ("points", "rmse"), [(SOBOL[:524], "1.15149"), (SOBOL[1:525, ::-1], "1.09894")]
)
def test_section_3_2_with_the_origin_kept_or_the_columns_swapped(points, rmse):
    fit = interpolate(points[:24], peaks(points[:24]), Legendre(SQUARE, 12))
    assert rms(fit(points[24:]) - peaks(points[24:])) == printed(rmse)


def test_section_3_2_with_the_mixed_derivative_counted_once():
    class MixedOnce(Hessian):
        def _derivatives(self, basis):
            return [((0, 0), 1), ((0, 1), 1), ((1, 1), 1)]

    fit = interpolate(DESIGN, peaks(DESIGN), Legendre(SQUARE, 12), MixedOnce())
    assert rms(fit(TEST_POINTS) - peaks(TEST_POINTS)) == printed("1.17609")


@pytest.mark.parametrize(
    ("degree", "roughness", "rmse", "distance"),
    [
        (8, "133597", "1.5678", "1.978"),
        (9, "54549", "0.8346", "0.940"),
        (10, "39097", "0.9761", "0.774"),
        (12, "26563", "1.1169", "0.579"),
        (20, "20404", "1.1929", "0.394"),
        (30, "19960", "1.1944", "0.384"),
        # The RMSE is that of Lagrange's system, refined in extended precision.
        (50, "19704", "1.192546", "0.377"),
    ],
)
def test_in_two_dimensions_the_limit_is_not_the_thin_plate_spline(
    degree, roughness, rmse, distance, thin_plate
):
    fit = interpolate(DESIGN, peaks(DESIGN), Legendre(SQUARE, degree))
    assert fit.roughness == printed(roughness)
    assert rms(fit(TEST_POINTS) - peaks(TEST_POINTS)) == printed(rmse)
    assert rms(fit(TEST_POINTS) - thin_plate(TEST_POINTS)) == printed(distance)


def test_degree_20_is_smoother_on_the_square_than_the_thin_plate_spline():
    gaps = DESIGN[:, None] - DESIGN
    squares = np.sum(gaps**2, axis=2)
    radial, plane = squares * np.log(squares + np.eye(24)) / 2, np.c_[np.ones(24), DESIGN]
    system = np.block([[radial, plane], [plane.T, np.zeros((3, 3))]])
    amounts = np.linalg.solve(system, np.r_[peaks(DESIGN), 0, 0, 0])[:24]
    # The Hessian has a logarithmic pole at each point; they lie on the corners of 32 × 32 panels.
    nodes, weights = leggauss(8)
    nodes, weights = (np.arange(32)[:, None] + (nodes + 1) / 2).ravel() / 32, np.tile(weights, 32)
    u, v = nodes[:, None, None] - DESIGN[:, 0], nodes[:, None] - DESIGN[:, 1]
    squares = u**2 + v**2
    uu, vv = ((np.log(squares) + 1 + 2 * w**2 / squares) @ amounts for w in (u, v))
    uv = (2 * u * v / squares) @ amounts
    roughness = weights @ (uu**2 + 2 * uv**2 + vv**2) @ weights / 64**2
    assert roughness == pytest.approx(22540, abs=10)
    assert interpolate(DESIGN, peaks(DESIGN), Legendre(SQUARE, 20)).roughness < roughness


def symmetric(inner):
    return np.array([-1, -inner, inner, 1])


@pytest.mark.parametrize("inner", [0.2, 0.5, 0.9])
def test_section_4_2_closed_form_of_the_largest_eigenvalue(inner):
    penalty = CardinalKernels(symmetric(inner), Legendre((-1, 1), 4)).penalty
    expected = 12 * (1 + inner**2) / (inner**2 * (1 - inner**2) ** 2)
    assert np.linalg.eigvalsh(penalty)[-1] == pytest.approx(expected, rel=1e-12)
    assert np.linalg.matrix_rank(penalty) == 2


@pytest.mark.parametrize(
    ("minimise", "inner", "n_eigenvalues", "value"),
    [("largest", "0.5298834", 1, "105.819597"), ("product", "0.4057064", 2, "1144.88101")],
)
def test_section_4_2_optimal_knots(minimise, inner, n_eigenvalues, value):
    basis = Legendre((-1, 1), 4)
    knots = optimal_knots(4, basis, minimise=minimise)
    assert knots.ravel().tolist() == [-1, printed(f"-{inner}"), printed(inner), 1]
    eigenvalues = np.linalg.eigvalsh(CardinalKernels(knots, basis).penalty)
    assert eigenvalues[-n_eigenvalues:].prod() == printed(value)


def test_section_4_2_d_optimal_design():
    kernels = CardinalKernels(symmetric(np.sqrt(np.sqrt(17) - 3) / 2), Legendre((-1, 1), 4))
    points, weights = d_optimal_design(kernels)
    assert points.ravel().tolist() == [-1, printed("-0.4340222"), printed("0.4340222"), 1]
    assert weights == pytest.approx([0.25] * 4, abs=1e-7)
    at_design, anywhere = kernels(points), kernels(np.linspace(-1, 1, 2001))
    variances = np.sum(anywhere @ np.linalg.inv(at_design.T * weights @ at_design) * anywhere, 1)
    assert variances.max() == pytest.approx(4, abs=1e-6)


def test_the_optima_of_section_4_2_depend_on_the_basis():
    basis = Legendre((-1, 1), 40)
    knots = optimal_knots(4, basis, starts=2)
    assert knots[2, 0] == printed("0.45341")
    assert optimal_knots(4, basis, minimise="product", starts=2)[2, 0] == printed("0.35402")
    assert d_optimal_design(CardinalKernels(knots, basis))[0][2, 0] == printed("0.39636")


def test_the_distance_to_a_target_vanishes_as_the_degree_grows():
    costs = [sinc_roughness(6, degree, Distance(0)) for degree in (10, 40, 160)]
    assert costs == [printed("0.0655"), printed("0.0158"), printed("0.0039")]


def test_the_gradient_criterion_falls_slowly_to_the_broken_lines():
    x = np.linspace(0, 1, 6)
    costs = [sinc_roughness(6, degree, Gradient()) for degree in (10, 40, 160)]
    assert costs == [printed("5.2087"), printed("4.4563"), printed("4.2776")]
    assert np.sum(np.diff(sinc(x)) ** 2 / np.diff(x)) == printed("4.2166")


def test_a_fourier_basis_tends_to_the_periodic_spline():
    x = np.arange(6) / 6
    roots = [interpolate(x, sinc(x), Fourier((0, 1), f)).roughness ** 0.5 for f in (3, 10, 50)]
    assert roots == [printed("76.2910"), printed("75.2959"), printed("75.2250")]
    periodic = spline_roughness(np.r_[x, 1], sinc(np.r_[x, 0]), "periodic")
    assert periodic**0.5 == printed("75.2238")
    assert spline_roughness(x, sinc(x)) ** 0.5 == printed("61.4413")
