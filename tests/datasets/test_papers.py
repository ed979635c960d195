"""The papers' test functions, against values computed independently from their formulae."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal, qmc

from dsspline.datasets.papers import MA, MENG
from dsspline.errors import InputError

PROBLEMS = MENG | MA


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("i", 2.3456846),
        ("ii", 1.6746721),
        ("iii", 4.1800413),
        ("iv", 3.0735707),
        ("wave", 0.997495),
    ],
)
def test_values_of_mengs_functions(name, value):
    point = np.arange(1, len(MENG[name].box) + 1) / 10
    assert MENG[name].function(*point) == pytest.approx(value, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "variance"),
    [
        ("i", 1.04462),
        ("ii", 0.24720),
        ("iii", 1.54872),
        ("iv", 0.65080),
        ("blocks", 3.663899),
        ("copula", 0.028388),
        ("blocks+copula", 3.692287),
    ],
)
def test_variances_over_the_box(name, variance):
    box = np.array(PROBLEMS[name].box)
    points = qmc.scale(qmc.Sobol(len(box), rng=0).random(2**16), *box.T)
    assert PROBLEMS[name].function(*points.T).var() == pytest.approx(variance, rel=2e-3)


def test_copulas_are_transformed_normal_densities():
    assert MA["copula"].function(0.5, 0.5) == pytest.approx(0.722256, abs=1e-6)
    x = np.array([0.1, -0.2, 0.3, -0.4, 0.5, 0.6])
    normal = multivariate_normal(cov=0.5 + 0.5 * np.eye(6)).pdf(0.1 * np.sign(x) * abs(x) ** 0.1)
    expected = normal * np.prod(0.01 * abs(x) ** -0.9)
    np.testing.assert_allclose(MA["copula6"].function(*x), expected, rtol=1e-12)


def test_a_sample_has_the_signal_to_noise_ratio_asked_for():
    data = MA["copula"].sample(20_000, snr=2, seed=1)
    assert data.truth.var() / (data.y - data.truth).var() == pytest.approx(2, rel=0.03)
    assert data.x2.min() == pytest.approx(-2, abs=0.01)
    assert data.equals(MA["copula"].sample(20_000, snr=2, seed=1))
    with pytest.raises(InputError, match="positive"):
        MA["copula"].sample(10, snr=0)
