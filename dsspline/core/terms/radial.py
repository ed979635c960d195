"""Thin-plate splines, on a plane of any dimension and on the sphere.

The compiled kernels use a logarithm that vectorises, unlike libm's, and is finite at 0. With x =
2^e m for m between 1/√2 and √2, log m = 2 atanh(t) for t = (m − 1)/(m + 1). The division and the
series are in separate loops: together their chain of dependent steps is too long for a processor to
overlap.
"""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from itertools import combinations_with_replacement
from numbers import Integral
from typing import ClassVar

import numpy as np

from dsspline.core.compiled import compiled, inlined
from dsspline.core.geometry import local_frame, mean_direction, unit_vectors
from dsspline.core.rows import Array, Columns, length
from dsspline.core.stored import stored
from dsspline.core.terms.base import Term
from dsspline.errors import InputError

MAX_POLYNOMIALS = 2_000

_ROOT_HALF = np.float64(np.sqrt(0.5)).view(np.uint64)
_TO_ONE = np.float64(1.0).view(np.uint64) - _ROOT_HALF
_TWO_TO_52 = np.float64(2.0**52).view(np.uint64)
_MANTISSA_BITS, _MANTISSA = np.uint64(52), np.uint64(2**52 - 1)
_LOG_2 = np.log(2.0)

# (2 atanh(t)/t − 2)/t² in powers of t², interpolated at Chebyshev's nodes. Relative error 5e-18.
_SERIES = (
    0.666666666666667,
    0.39999999999899505,
    0.28571428625975487,
    0.2222221113479508,
    0.18182889125261723,
    0.15331721600556042,
    0.14616449685043406,
)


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


@inlined
def _reduced(x: float) -> float:
    """t."""
    bits = np.float64(x).view(np.uint64) + _TO_ONE
    m = np.uint64((bits & _MANTISSA) + _ROOT_HALF).view(np.float64)
    return (m - 1.0) / (m + 1.0)


@inlined
def _log(x: float, t: float) -> float:
    # AVX2 cannot convert int64 to float64; writing into a mantissa does the same.
    bits = np.float64(x).view(np.uint64) + _TO_ONE
    e = np.uint64((bits >> _MANTISSA_BITS) | _TWO_TO_52).view(np.float64) - (2.0**52 + 1023)
    c, s = _SERIES, t * t
    s2 = s * s
    even = 2.0 + s2 * (c[1] + s2 * (c[3] + s2 * c[5]))
    odd = c[0] + s2 * (c[2] + s2 * (c[4] + s2 * c[6]))
    return e * _LOG_2 + t * (even + s * odd)


@compiled
def fill_thin_plate(points: Array, knots: Array, scale: Array, out: Array) -> None:
    """r² log r² × scale, for points (3, n) and knots (3, q): the common case."""
    x, y, z = points[0], points[1], points[2]
    squares, reduced = np.empty(len(x)), np.empty(len(x))
    for j in range(knots.shape[1]):
        a, b, c, row = knots[0, j], knots[1, j], knots[2, j], out[j]
        for i in range(len(x)):
            square = (x[i] - a) ** 2 + (y[i] - b) ** 2 + (z[i] - c) ** 2
            squares[i], reduced[i] = square, _reduced(square)
        for i in range(len(x)):
            row[i] = squares[i] * scale[i] * _log(squares[i], reduced[i])


@compiled
def fill_polyharmonic(points: Array, knots: Array, power: int, scale: Array, out: Array) -> None:
    """r^power × scale for an odd power, and r^power log r² × scale for an even one."""
    n = points.shape[1]
    squares = np.empty(n)
    for j in range(knots.shape[1]):
        row = out[j]
        squares[:] = 0.0
        for axis in range(len(points)):
            x, a = points[axis], knots[axis, j]
            for i in range(n):
                squares[i] += (x[i] - a) ** 2
        if power % 2:
            for i in range(n):
                row[i] = np.sqrt(squares[i]) * scale[i]
        else:
            for i in range(n):
                row[i] = _reduced(squares[i])
            for i in range(n):
                row[i] = _log(squares[i], row[i]) * scale[i]
        for _ in range(power // 2):
            for i in range(n):
                row[i] *= squares[i]
