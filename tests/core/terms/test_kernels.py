"""The compiled kernels against their plain formulae, in extended precision where NumPy has it."""

import numpy as np
import pytest
from numpy.polynomial import Polynomial

from dsspline.bases.dense.smoother import DenseSmoother
from dsspline.core.geometry import unit_vectors
from dsspline.core.rows import Rows
from dsspline.core.survey import Sample
from dsspline.core.terms.cubic import Cubic, Periodic
from dsspline.core.terms.parametric import Factor, Random
from dsspline.core.terms.radial import Sphere, ThinPlate, fill_polyharmonic, fill_thin_plate

EPSILON = np.finfo(float).eps
WIDE = np.longdouble
BERNOULLI_2 = Polynomial([1 / 6, -1, 1])
BERNOULLI_4 = Polynomial([-1 / 30, 0, 1, -2, 1])


def kernel_of(term, knots, points, scale):
    out = np.empty((len(next(iter(knots.values()))), len(scale)))
    term.bind(knots).kernel(points, scale, out)
    return out


def plain_radial(points, knots, power):
    squares = ((points.astype(WIDE)[:, None] - knots[:, :, None]) ** 2).sum(axis=0)
    logarithm = 1 if power % 2 else np.log(squares + (squares == 0))
    return np.sqrt(squares) ** power * logarithm, np.sqrt(squares) ** power


def test_the_logarithm_is_within_two_roundings_over_all_magnitudes():
    # Squares of 26-bit numbers are exact, which leaves the logarithm's error alone.
    random = np.random.default_rng(0)
    roots = np.ldexp(random.integers(2**25, 2**26, 20_000), random.integers(-300, 300, 20_000))
    roots[:10_000] = np.round(random.uniform(0.7, 1.5, 10_000) * 2**25) / 2**25
    out = np.empty((1, len(roots)))
    fill_thin_plate(np.array([roots, 0 * roots, 0 * roots]), np.zeros((3, 1)), roots**0, out)
    squares = roots.astype(WIDE) ** 2
    np.testing.assert_allclose(out[0], squares * np.log(squares), rtol=3 * EPSILON)


@pytest.mark.parametrize(
    ("d", "order"), [(1, 1), (1, 2), (1, 3), (2, 2), (2, 3), (2, 5), (3, 2), (3, 3), (4, 3), (7, 4)]
)
def test_polyharmonic_kernels_of_any_order(d, order):
    random, power = np.random.default_rng(d), 2 * order - d
    points, scale = random.normal(size=(d, 203)), random.uniform(0.5, 2, 203)
    knots, out = points[:, :11].copy(), np.empty((11, 203))
    fill_polyharmonic(points, knots, power, scale, out)
    expected, size = plain_radial(points, knots, power)
    assert (
        np.abs(out / scale - expected) <= (4 + 2 * power) * EPSILON * (abs(expected) + size)
    ).all()
    assert not np.diag(out).any()


@pytest.mark.parametrize("term", [ThinPlate(("a", "b")), Sphere("a", "b")], ids=str)
def test_the_thin_plate_and_the_sphere_are_r_squared_log_r(term):
    random = np.random.default_rng(0)
    a, b = random.uniform(-80, 80, (2, 301))
    scale = random.uniform(0.5, 2, 301)
    found = kernel_of(term, {"a": a[:17], "b": b[:17]}, {"a": a, "b": b}, scale) / scale
    places = plain_vectors(a, b) if term.spherical else np.array([a, b], WIDE)
    expected, squares = plain_radial(places, places[:, :17], 2)
    # The kernel measures r in a unit of its own, which adds a multiple of r².
    excess = found * 16 * np.pi - expected
    excess -= squares * (excess * squares).sum() / (squares**2).sum()
    assert np.abs(excess).max() < 10 * EPSILON * np.abs(expected).max()


def test_the_cubic_kernel_is_that_of_the_bernoulli_polynomials():
    x, scale = np.random.default_rng(0).uniform(2, 5, (2, 101))
    found = kernel_of(Cubic("x", domain=(2, 5)), {"x": x[:9]}, {"x": x}, scale)
    u = (x.astype(WIDE) - 2) / 3
    v = u[:9, None]
    expected = BERNOULLI_2(u) * BERNOULLI_2(v) / 4 - BERNOULLI_4(abs(u - v)) / 24
    np.testing.assert_allclose(found / scale / 3**3, expected, rtol=0, atol=EPSILON / 10)


def test_the_periodic_kernel_is_its_fourier_series():
    x, scale = np.random.default_rng(0).uniform(-20, 20, 41), np.linspace(1, 2, 41)
    found = kernel_of(Periodic("x", period=8), {"x": x[:5]}, {"x": x}, scale)
    waves = 2 * np.pi * np.arange(20_000, 0, -1)
    expected = 2 * np.cos((x - x[:5, None])[..., None] / 8 * waves) @ waves**-4
    # The series' tail is below 6e-17.
    np.testing.assert_allclose(found / scale / 8**3, expected, rtol=0, atol=EPSILON / 2)


def plain_vectors(lon, lat):
    lon, lat = np.array([np.fmod(lon, 360), lat], WIDE) * (np.arctan(WIDE(1)) / 45)
    return np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def test_unit_vectors_in_every_quadrant_and_convention():
    random = np.random.default_rng(0)
    lon = np.append(random.uniform(-360, 720, 20_000), np.arange(-360, 721, 45))
    lat = random.uniform(-90, 90, len(lon))
    tolerance = 2 * EPSILON + 8 * np.finfo(WIDE).eps
    np.testing.assert_allclose(unit_vectors(lon, lat), plain_vectors(lon, lat), 0, tolerance)


def test_the_dateline_and_the_poles_have_one_vector_each():
    vectors = unit_vectors(np.array([-180, 180, 540, 7, -133]), np.array([20, 20, 20, 90, 90]))
    assert vectors[:, 0].tobytes() == vectors[:, 1].tobytes() == vectors[:, 2].tobytes()
    assert vectors[:, 3].tobytes() == vectors[:, 4].tobytes() == np.array([0.0, 0, 1]).tobytes()


@pytest.mark.parametrize("term", [ThinPlate(("a", "b"), order=3), Sphere("a", "b")], ids=str)
def test_sums_that_are_centred_afterwards_are_those_of_the_centred_kernel(term):
    random = np.random.default_rng(0)
    a, b, y, weights = random.uniform(1, 60, (4, 9_000))
    x = {"a": a, "b": b, "k": random.integers(3, size=9_000), "r": random.integers(5, size=9_000)}
    formula = Factor("k", levels=(0, 1, 2)) + term + Random("r")
    theta, knots = {term.label: 2.5}, {"a": a[:30], "b": b[:30]}
    smoother = DenseSmoother(formula, knots, theta, (np.eye(30),), False)
    sums, kernel = smoother.accumulate(Rows(x, y, weights)), np.empty((30, 9_000))
    smoother.expansion.kernels(x, np.ones(9_000)).fill_sum(theta, kernel)
    columns = np.vstack([smoother.expansion.null(x), kernel, y - np.average(y, weights=weights)])
    sizes = np.sqrt(columns**2 @ weights)[:, None]
    gram, by_level = columns * weights @ columns.T, columns * weights @ np.eye(5)[x["r"]]
    np.testing.assert_allclose((sums.gram - gram) / sizes / sizes.T, 0, atol=1e-10)
    np.testing.assert_allclose((sums.random[0].sums - by_level) / sizes, 0, atol=1e-9)


@pytest.mark.parametrize(("n", "distinct"), [(0, 1), (1, 1), (5_000, 30), (5_000, 10**6)])
def test_a_sample_holds_the_first_row_of_each_of_the_least_hashes(n, distinct):
    random = np.random.default_rng(n)
    hashes = random.integers(2**64, size=distinct, dtype=np.uint64)[
        random.integers(distinct, size=n)
    ]
    rows, half = Rows({}, np.arange(n)), n // 2
    halves = [Sample.of(rows[part], hashes[part], 100) for part in (slice(half), slice(half, n))]
    expected = np.unique(hashes, return_index=True)[1][:100]
    np.testing.assert_array_equal(Sample.of(rows, hashes, 100).rows.y, expected)
    np.testing.assert_array_equal(halves[0].merge(halves[1]).rows.y, expected)
