"""Thin-plate splines, on a plane of any dimension and on the sphere."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from itertools import combinations_with_replacement
from numbers import Integral
from typing import ClassVar

import numpy as np

from dsspline.core.geometry import local_frame, mean_direction, unit_vectors
from dsspline.core.rows import Array, Columns, length
from dsspline.core.stored import stored
from dsspline.core.terms.base import Term
from dsspline.core.terms.radial_kernels import fill_polyharmonic, fill_thin_plate
from dsspline.errors import InputError

MAX_POLYNOMIALS = 2_000


@stored("thinplate")
@dataclass(frozen=True)
class ThinPlate(Term):
    """A thin-plate spline. It is isotropic, so its predictors should share their units.

    Parameters
    ----------
    names : tuple of str
        The d predictors.
    order : int, optional
        The order m of the penalised derivatives, with 2m > d. By default the least such m ≥ 2.
    """

    name: ClassVar[str] = "thinplate"
    names: tuple[str, ...]
    _: KW_ONLY
    order: int | None = None

    def __post_init__(self) -> None:
        d = len(self.names)
        if not d:
            raise InputError("thinplate() needs predictors, as in thinplate(a, b).")
        if not isinstance(self.m, Integral) or 2 * self.m <= d:
            raise InputError(
                f"{self.label} cannot have order={self.order!r}: twice the order must exceed the "
                f"number of predictors. Give a whole number from {d // 2 + 1}."
            )
        if self.m > 10 or math.comb(self.m - 1 + d, d) > MAX_POLYNOMIALS:
            raise InputError(
                f"{self.label} with order {self.m} leaves too many polynomials unpenalised. Use "
                "a lower order, or join cubic() terms with + and *."
            )

    @property
    def m(self) -> int:
        """The order, with its default filled in."""
        return max(2, len(self.names) // 2 + 1) if self.order is None else self.order

    @property
    def variables(self) -> tuple[str, ...]:
        return self.names

    def bind(self, knots: Columns) -> RadialMargin:
        return RadialMargin(self, knots, self.m)


@stored("sphere")
@dataclass(frozen=True)
class Sphere(Term):
    """A thin-plate spline on the globe: r² log r of the chord, with (1, x, y, z) unpenalised.

    Parameters
    ----------
    lon, lat : str
        Degrees east, in any convention, and degrees north.
    """

    name: ClassVar[str] = "sphere"
    lon: str
    lat: str

    @property
    def variables(self) -> tuple[str, ...]:
        return (self.lon, self.lat)

    @property
    def spherical(self) -> bool:
        return True

    def embed(self, points: Columns) -> Array:
        return unit_vectors(points[self.lon], points[self.lat])

    def bind(self, knots: Columns) -> RadialMargin:
        return SphereMargin(self, knots, 2)


class RadialMargin:
    """The Green's function of the penalty, in coordinates centred and scaled on the knots.

    Rescaling r inside the logarithm adds a polynomial that the constraint on the coefficients
    removes, so it changes no fit. It keeps the kernel's entries small beside their differences.
    """

    conditional = True

    def __init__(self, term: Term, knots: Columns, order: int) -> None:
        self._term, self._order = term, order
        self._power = 2 * order - term.dimension
        embedded = term.embed(knots)
        self._centre = self._find_centre(embedded)
        self._length = 2 * float(np.sqrt(embedded.var(axis=1).sum())) or 1.0
        self._knots = self._coordinates(knots)
        self._amplitude = _green_constant(order, term.dimension) * self._length**self._power

    def _find_centre(self, embedded: Array) -> Array:
        return embedded.mean(axis=1)

    def _coordinates(self, points: Columns) -> Array:
        return (self._term.embed(points) - self._centre[:, None]) / self._length

    def null(self, points: Columns) -> Array:
        coordinates = self._coordinates(points)
        monomials = [
            coordinates[list(axes)].prod(axis=0)
            for degree in range(1, self._order)
            for axes in combinations_with_replacement(range(len(coordinates)), degree)
        ]
        return np.array(monomials).reshape(len(monomials), coordinates.shape[1])

    def kernel(self, points: Columns, scale: Array, out: Array) -> None:
        self._fill(self._knots, points, scale, out)

    def between(self, first: Columns, second: Columns) -> Array:
        out = np.empty((length(first), length(second)))
        self._fill(self._coordinates(first), second, np.ones(length(second)), out)
        return out

    def diagonal(self, points: Columns) -> Array:
        return np.zeros(length(points))

    def _fill(self, centres: Array, points: Columns, scale: Array, out: Array) -> None:
        coordinates, scale = self._coordinates(points), scale * self._amplitude
        if self._power == 2 and len(coordinates) <= 3:
            fill_thin_plate(_three_axes(coordinates), _three_axes(centres), scale, out)
        else:
            fill_polyharmonic(coordinates, centres, self._power, scale, out)


class SphereMargin(RadialMargin):
    """The same on unit vectors."""

    def _find_centre(self, embedded: Array) -> Array:
        centre = mean_direction(embedded)
        self._frame = local_frame(centre)
        return centre

    def null(self, points: Columns) -> Array:
        # Height along the centre's direction barely varies on a small patch. The squared chord
        # to the centre is 2 − 2 × height: it spans the same space, without the cancellation.
        coordinates = self._coordinates(points)
        return np.vstack([self._frame[:2] @ coordinates, (coordinates**2).sum(axis=0)])


def _three_axes(coordinates: Array) -> Array:
    missing = 3 - len(coordinates)
    return (
        np.vstack([coordinates, np.zeros_like(coordinates[:missing])]) if missing else coordinates
    )


def _green_constant(m: int, d: int) -> float:
    """The factor that makes the penalty the integral of the squared m-th derivatives.

    It multiplies r^(2m − d), and log r² as well when d is even.
    """
    common = 4**m * math.pi ** (d / 2) * math.factorial(m - 1)
    if d % 2:
        return math.gamma(d / 2 - m) / common
    return (-1) ** (d // 2 + m + 1) / (common * math.factorial(m - d // 2))
