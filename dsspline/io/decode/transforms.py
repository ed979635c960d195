"""The scales on which a response may be fitted, and the way back to its own units."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from scipy import special

from dsspline.core.rows import Array
from dsspline.core.smoother import HALF_BAND
from dsspline.errors import InputError
from dsspline.wording import counted

# Enough for a mean of the logistic curve to a thousandth, with a standard deviation of up to 4.
_HERMITE_POINTS = 40


class ResponseTransform(ABC):
    """A rising function of the response.

    Attributes
    ----------
    phrase, remedy : what a value outside its domain is, and what a user can do about it.
    """

    name: ClassVar[str]
    phrase: ClassVar[str]
    remedy: ClassVar[str]

    @abstractmethod
    def refuses(self, y: Array) -> Array:
        """Which values lie outside its domain."""

    @abstractmethod
    def forward(self, y: Array) -> Array:
        """The values on the fitted scale."""

    @abstractmethod
    def inverse(self, values: Array) -> Array:
        """The values in the data's units."""

    @abstractmethod
    def expected(self, centres: Array, variances: Array, noise: Array) -> tuple[Array, Array]:
        """The mean of a row about a normal surface, and its slope by the surface's centre."""

    def noise_shares(self, centres: Array, noise: Array) -> Array:
        """How much of the noise's variance there is room for, around these centres."""
        return np.ones_like(centres)

    def spread(self, centres: Array, deviations: Array) -> Array:
        """A standard deviation in the data's units: half the width of the band of one deviation.

        The true one would be ruled by the far tail, and the slope's would be 0 at a root of 0.
        """
        with np.errstate(invalid="ignore"):
            return (self.inverse(centres + deviations) - self.inverse(centres - deviations)) / 2

    def band(self, centres: Array, errors: Array) -> tuple[Array, Array]:
        """The ends of the 95% band, in the data's units."""
        margins = HALF_BAND * errors
        return self.inverse(centres - margins), self.inverse(centres + margins)

    def band_of_mean(self, means: Array, errors: Array) -> tuple[Array, Array]:
        """The same for means that are in the data's units, so that it stays within the domain."""
        with np.errstate(all="ignore"):
            centres = self.forward(means)
            slopes = self.expected(centres, *np.zeros((2, *centres.shape)))[1]
            return self.band(centres, np.where(errors == 0, 0.0, errors / slopes))


class Logarithm(ResponseTransform):
    """For what is above 0, and varies by factors."""

    name, phrase = "log", "is not above 0"
    remedy = (
        "Use transform='sqrt', which takes zeros, or raise them, as in 'maximum({y}, 0.01)', or "
        "leave them out with where='{y} > 0'"
    )

    def refuses(self, y: Array) -> Array:
        return y <= 0

    def forward(self, y: Array) -> Array:
        return np.log(y)

    def inverse(self, values: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(values)

    def expected(self, centres: Array, variances: Array, noise: Array) -> tuple[Array, Array]:
        means = self.inverse(centres + (variances + noise) / 2)
        return means, means


class SquareRoot(ResponseTransform):
    """For what is 0 or more. A surface below 0 stands for 0."""

    name, phrase = "sqrt", "is below 0"
    remedy = "Raise them, as in 'maximum({y}, 0)', or leave them out with where='{y} >= 0'"

    def refuses(self, y: Array) -> Array:
        return y < 0

    def forward(self, y: Array) -> Array:
        return np.sqrt(y)

    def inverse(self, values: Array) -> Array:
        return np.maximum(values, 0) ** 2

    def expected(self, centres: Array, variances: Array, noise: Array) -> tuple[Array, Array]:
        # The noise adds its variance whatever its law, so this holds for rain too.
        errors = np.sqrt(variances) + 1e-100
        scores = np.clip(centres / errors, -40, 40)
        density = np.exp(-(scores**2) / 2) / math.sqrt(math.tau)
        chances = special.ndtr(scores)
        roots = np.maximum(centres * chances + errors * density, 0)
        squares = np.maximum(centres * roots + variances * chances, 0)
        return squares + noise, 2 * roots

    def noise_shares(self, centres: Array, noise: Array) -> Array:
        # Roots whose mean is 0 are all 0. So the noise belongs to the places that are not dry.
        return np.clip(centres / (np.sqrt(noise) + 1e-100), 0, 1)


class Logit(ResponseTransform):
    """For shares between 0 and 1."""

    name, phrase = "logit", "is not between 0 and 1"
    remedy = (
        "Divide a percentage by 100, move the ends inwards, as in '0.001 + 0.998 * {y}', or leave "
        "them out with where='0 < {y} < 1'"
    )

    def refuses(self, y: Array) -> Array:
        return (y <= 0) | (y >= 1)

    def forward(self, y: Array) -> Array:
        return special.logit(y)

    def inverse(self, values: Array) -> Array:
        return special.expit(values)

    def expected(self, centres: Array, variances: Array, noise: Array) -> tuple[Array, Array]:
        (means, slopes), deviations = np.zeros((2, *centres.shape)), np.sqrt(variances + noise)
        for node, weight in zip(*special.roots_hermitenorm(_HERMITE_POINTS), strict=True):
            shares = special.expit(centres + node * deviations)
            means, slopes = means + weight * shares, slopes + weight * shares * (1 - shares)
        return means / math.sqrt(math.tau), slopes / math.sqrt(math.tau)


TRANSFORMS = {own.name: own for own in (Logarithm(), SquareRoot(), Logit())}


def transform_named(name: object) -> ResponseTransform | None:
    """The transform of ``transform=``."""
    if name is not None and not (isinstance(name, str) and name in TRANSFORMS):
        raise InputError(f"transform={name!r} is not known. Give 'log', 'sqrt' or 'logit'.")
    return None if name is None else TRANSFORMS[name]


def check_domain(dropped: Mapping[str, int], description: str) -> None:
    """Refuse data that had rows outside the domain: without them, the map would be biased."""
    for transform in TRANSFORMS.values():
        for reason, count in dropped.items():
            if (y := reason.removesuffix(f" {transform.phrase}")) != reason:
                term = y if y.isidentifier() else f"({y})"
                raise InputError(
                    f"{y!r} {transform.phrase} in {counted(count, 'row')} of {description}, which "
                    f"transform={transform.name!r} cannot take. {transform.remedy.format(y=term)}."
                )
