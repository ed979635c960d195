"""Bases whose functions are products of one orthonormal function of each variable."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
import scipy
from numpy.polynomial.legendre import legvander
from numpy.typing import ArrayLike

from dsspline.core.rows import Array, slabs
from dsspline.errors import InputError
from dsspline.supersaturated.arguments import as_box, as_count, as_finite, as_points

# The penalty is a dense square matrix: 200 MB at this size.
MAX_TERMS = 5_000
SLAB_ENTRIES = 2**19


class Basis(ABC):
    """Functions that are orthonormal on a box.

    Attributes
    ----------
    domain : array of shape (d, 2)
        The lower and upper end of each axis.
    indices : array of shape (terms, d)
        For each term, which function of each variable it holds. Lowering any entry by one gives
        another term.
    """

    def __init__(self, domain: Array, indices: Array) -> None:
        self.domain, self.indices = domain, indices

    def __len__(self) -> int:
        return len(self.indices)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} basis of {len(self)} terms on {self.domain.tolist()}>"

    def __call__(self, points: ArrayLike) -> Array:
        """Every term at every point, with shape (points, terms)."""
        return self.table(as_points(points, self.dimension)).T

    @property
    def dimension(self) -> int:
        """The number of variables."""
        return len(self.domain)

    def table(self, points: Array, axes: Sequence[int] = ()) -> Array:
        """The terms differentiated once along each of `axes`, with shape (terms, points)."""
        factors = (
            self.axis_table(axis, points[:, axis], axes.count(axis))[self.indices[:, axis]]
            for axis in range(self.dimension)
        )
        table = next(factors)
        for factor in factors:
            table *= factor
        return table

    def combine(self, coefficients: Array, points: Array, axes: Sequence[int] = ()) -> Array:
        """Sums of the terms, or of their derivatives, in bounded memory."""
        result = np.empty((len(points), *coefficients.shape[1:]))
        for slab in slabs(len(points), SLAB_ENTRIES // len(self)):
            result[slab] = self.table(points[slab], axes).T @ coefficients
        return result

    def axis_table(self, axis: int, values: Array, order: int = 0) -> Array:
        """A derivative of one variable's functions, with shape (functions, values)."""
        low, high = self.domain[axis]
        last = int(self.indices[:, axis].max())
        table = self._unit_table((values - low) / (high - low), last, order)
        return table / (high - low) ** (order + 0.5)

    def quadrature(self, axis: int, ends: Array, extra: int = 0) -> tuple[Array, Array]:
        """Gauss nodes and weights that integrate the product of any two functions of `axis`."""
        length = float(ends[1] - ends[0])
        share = length / float(np.ptp(self.domain[axis]))
        count = self._n_nodes(int(self.indices[:, axis].max()), share) + extra
        if count > 4 * MAX_TERMS:
            raise InputError(
                f"Integrating over {ends.tolist()} needs {count:,} nodes. Use a shorter region."
            )
        nodes, weights = scipy.special.roots_legendre(count)
        return ends[0] + (nodes + 1) * length / 2, weights * length / 2

    def integrals(self, region: Array) -> Array:
        """The integral of each term over a box."""
        integrals = np.ones(len(self))
        for axis, ends in enumerate(region):
            nodes, weights = self.quadrature(axis, ends)
            integrals *= (self.axis_table(axis, nodes) @ weights)[self.indices[:, axis]]
        return integrals

    def from_unit(self, unit: Array) -> Array:
        """Points of the unit cube, placed in the domain."""
        return self.domain[:, 0] * (1 - unit) + self.domain[:, 1] * unit

    @abstractmethod
    def _unit_table(self, unit: Array, last: int, order: int) -> Array:
        """A derivative of the functions 0 to `last` that are orthonormal on [0, 1]."""

    @abstractmethod
    def _n_nodes(self, last: int, share: float) -> int:
        """The Gauss nodes that products need on an interval of `share` times the domain."""


class Legendre(Basis):
    """Polynomials, held as products of Legendre polynomials so that high degrees keep their digits.

    Parameters
    ----------
    domain : pair of numbers, or one pair for each variable
        The box on which the terms are orthonormal, and over which criteria integrate by default.
    degree : int, optional
        Take every term up to this total degree.
    exponents : array of shape (terms, d), optional
        Or span these monomials. Every divisor of one of them must be among them.

    Examples
    --------
    >>> Legendre([(0, 1), (0, 1)], degree=12)
    <Legendre basis of 91 terms on [[0.0, 1.0], [0.0, 1.0]]>
    """

    def __init__(
        self, domain: ArrayLike, degree: int | None = None, *, exponents: ArrayLike | None = None
    ) -> None:
        box = as_box(domain, None, "domain")
        if (degree is None) == (exponents is None):
            raise InputError("Legendre takes either a degree or exponents, as in degree=12.")
        if exponents is not None:
            super().__init__(box, _as_exponents(exponents, len(box)))
            return
        degree = as_count(degree, "degree")
        check_size(math.comb(degree + len(box), degree), f"Degree {degree} in {len(box)}-D")
        rows = [row for total in range(degree + 1) for row in of_degree(total, len(box))]
        super().__init__(box, np.array(rows))

    @property
    def exponents(self) -> Array:
        """The powers of the monomials that it spans, with shape (terms, d)."""
        return self.indices

    def _unit_table(self, unit: Array, last: int, order: int) -> Array:
        odd = 2 * np.arange(last + 1.0)[:, None] + 1
        table = legvander(2 * unit - 1, last).T
        for _ in range(order):
            # P'(n + 1) = P'(n − 1) + (2n + 1) P(n), and a factor 2 for the shorter interval.
            steps = 2 * odd * table
            table = np.zeros_like(steps)
            table[1::2] = np.cumsum(steps[0:-1:2], axis=0)
            table[2::2] = np.cumsum(steps[1:-1:2], axis=0)
        return table * np.sqrt(odd)

    def _n_nodes(self, last: int, share: float) -> int:
        return last + 1


class Fourier(Basis):
    """Products of sines and cosines, periodic on the domain.

    Parameters
    ----------
    domain : pair of numbers, or one pair for each variable
        One period.
    frequencies : int
        The most cycles in a period along each axis. There are (2 × frequencies + 1)^d terms.

    Examples
    --------
    >>> len(Fourier((0, 1), frequencies=10))
    21
    """

    def __init__(self, domain: ArrayLike, frequencies: int) -> None:
        box = as_box(domain, None, "domain")
        per_axis = 2 * as_count(frequencies, "frequencies") + 1
        check_size(per_axis ** len(box), f"frequencies={frequencies} in {len(box)}-D")
        super().__init__(box, np.array(list(product(range(per_axis), repeat=len(box)))))

    def _unit_table(self, unit: Array, last: int, order: int) -> Array:
        speeds = 2 * np.pi * np.arange(1, last // 2 + 1)[:, None]
        waves = np.sqrt(2) * 1j**order * speeds**order * np.exp(1j * speeds * (unit % 1))
        table = np.empty((last + 1, len(unit)))
        table[0], table[1::2], table[2::2] = order == 0, waves.real, waves.imag
        return table

    def _n_nodes(self, last: int, share: float) -> int:
        # A product has up to last × share cycles. Gauss quadrature converges faster than
        # exponentially beyond π/2 nodes a cycle; this margin reaches rounding error.
        return math.ceil(2 * last * share) + 20


def as_basis(basis: object) -> Basis:
    """Refuse anything but a basis."""
    if not isinstance(basis, Basis):
        raise InputError(f"{basis!r} is not a basis. Give one such as Legendre((0, 1), degree=12).")
    return basis


def check_size(n_terms: int, what: str) -> None:
    """Refuse a basis that is too large, before it is built."""
    if n_terms > MAX_TERMS:
        raise InputError(
            f"{what} gives more than the {MAX_TERMS:,} terms that a basis may have. "
            "Ask for fewer terms or use fewer variables."
        )


def of_degree(total: int, dimension: int) -> Iterator[tuple[int, ...]]:
    """The exponents of one total degree, by increasing power of the first variable, and so on."""
    if dimension == 1 or total == 0:
        yield (total,) * dimension
        return
    for first in range(total + 1):
        for rest in of_degree(total - first, dimension - 1):
            yield (first, *rest)


def divisors(exponent: tuple[int, ...]) -> Iterator[tuple[int, tuple[int, ...]]]:
    """Each variable of a monomial, with what is left after dividing by it."""
    for axis, power in enumerate(exponent):
        if power:
            yield axis, (*exponent[:axis], power - 1, *exponent[axis + 1 :])


def _as_exponents(exponents: ArrayLike, dimension: int) -> Array:
    table = as_points(as_finite(exponents, "exponents"), dimension, "exponents")
    check_size(len(table), "The list of exponents")
    rows = [tuple(map(int, row)) for row in table]
    distinct = set(rows)
    if not rows or len(distinct) < len(rows) or np.any(table < 0) or np.any(table % 1):
        raise InputError("The exponents must be distinct rows of whole numbers from 0.")
    for row in rows:
        for _, divisor in divisors(row):
            if divisor not in distinct:
                raise InputError(f"The exponents hold {row} but not its divisor {divisor}. Add it.")
    return np.array(rows)
