"""The test problems of Meng et al. (2020) and of Ma, Huang and Zhang (2015).

Examples
--------
>>> from dsspline.datasets.papers import MENG
>>> data = MENG["ii"].sample(1000, snr=5, seed=0)
>>> list(data.columns)
['x1', 'x2', 'truth', 'y']
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from dsspline.core.rows import Array
from dsspline.errors import InputError

__all__ = ["MA", "MENG", "Problem"]


@dataclass(frozen=True)
class Problem:
    """A known function on a box.

    Attributes
    ----------
    function : callable
        It takes one array for each predictor.
    box : tuple of (low, high)
        The ends of each predictor.
    """

    function: Callable[..., Array]
    box: tuple[tuple[float, float], ...]

    @property
    def predictors(self) -> list[str]:
        """The names x1, x2 and so on."""
        return [f"x{number + 1}" for number in range(len(self.box))]

    def sample(self, n: int, snr: float = math.inf, seed: int = 0) -> pd.DataFrame:
        """Uniform random predictors, the function as ``truth``, and ``y`` with normal noise.

        The noise has the variance of ``truth`` in this sample, divided by `snr`.
        """
        if not (n >= 1 and snr > 0):
            raise InputError(f"n={n!r} and snr={snr!r} must both be positive.")
        random = np.random.default_rng(seed)
        columns = [random.uniform(low, high, n) for low, high in self.box]
        truth = self.function(*columns)
        y = truth + random.standard_normal(n) * math.sqrt(truth.var() / snr)
        return pd.DataFrame(dict(zip(self.predictors, columns, strict=True), truth=truth, y=y))


def _g2(t: Array) -> Array:
    return (2 * t - 1) ** 2


def _g3(t: Array) -> Array:
    sine = np.sin(2 * np.pi * t)
    return sine / (2 - sine)


def _g4(t: Array) -> Array:
    sine, cosine = np.sin(2 * np.pi * t), np.cos(2 * np.pi * t)
    return 0.1 * sine + 0.2 * cosine + 0.3 * sine**2 + 0.4 * cosine**3 + 0.5 * sine**3


def _wave(x1: Array, x2: Array) -> Array:
    return np.sin(5 * (x1 + x2))


def _setting_i(x1: Array, x2: Array) -> Array:
    return x1 * x2 + _g2(x2) + _g3(x1) + _g4(x2) + _g3((x1 + x2) / 2)


def _two_hills(x1: Array, x2: Array) -> Array:
    def hill(u: float, v: float) -> Array:
        return np.exp(-(((x1 - u) / 0.3) ** 2) - ((x2 - v) / 0.4) ** 2) / (np.pi * 0.3 * 0.4)

    return 0.75 * hill(0.2, 0.3) + 0.45 * hill(0.7, 0.8)


def _setting_iii(x1: Array, x2: Array, x3: Array, x4: Array) -> Array:
    pairs = (x1 + x4) / 2 + _g2((x2 + x3) / 2) + _g3((x1 + x3) / 2)
    return x1 + _g2(x2) + _g3(x3) + 2 * pairs


def _setting_iv(*x: Array) -> Array:
    # The paper never defines its h here; we take the function of setting (ii).
    return _two_hills(x[0], x[1]) + _two_hills(x[0], x[4])


def _blocks(x1: Array, x2: Array) -> Array:
    # The constants of Donoho and Johnstone (1994), unscaled.
    steps = (0.10, 0.13, 0.15, 0.23, 0.25, 0.40, 0.44, 0.65, 0.76, 0.78, 0.81)
    heights = (4, -5, 3, -4, 5, -4.2, 2.1, 4.3, -3.1, 2.1, -4.2)
    return (1 + np.sign(np.subtract.outer(x1, steps))) / 2 @ np.array(heights)


def _copula(powers: tuple[float, ...], *x: Array) -> Array:
    alpha, points = np.array(powers), np.stack(x, axis=-1)
    normal = alpha * np.sign(points) * np.abs(points) ** alpha
    covariance = (1 + np.eye(len(alpha))) / 2
    exponent = -0.5 * ((normal @ np.linalg.inv(covariance)) * normal).sum(axis=-1)
    density = np.exp(exponent) / np.sqrt(np.linalg.det(2 * np.pi * covariance))
    return density * (alpha**2 * np.abs(points) ** (alpha - 1)).prod(axis=-1)


def _blocks_and_copula(x1: Array, x2: Array, x3: Array, x4: Array) -> Array:
    return _blocks(x1, x2) + _copula((2, 3), x3, x4)


_UNIT, _WIDE = ((0.0, 1.0),), ((-2.0, 2.0),)

#: Settings (i) to (iv) of Meng et al., and the "wave" of their Figure 2.
MENG = {
    "i": Problem(_setting_i, 2 * _UNIT),
    "ii": Problem(_two_hills, 2 * _UNIT),
    "iii": Problem(_setting_iii, 4 * _UNIT),
    "iv": Problem(_setting_iv, 6 * _UNIT),
    "wave": Problem(_wave, 2 * _UNIT),
}

#: The four functions of Ma et al. The last has infinite variance, so its errors mean little.
MA = {
    "blocks": Problem(_blocks, 2 * _UNIT),
    "copula": Problem(partial(_copula, (2, 3)), 2 * _WIDE),
    "blocks+copula": Problem(_blocks_and_copula, 2 * _UNIT + 2 * _WIDE),
    "copula6": Problem(partial(_copula, 6 * (0.1,)), 6 * ((-1.0, 1.0),)),
}
