"""The smoothest interpolant, and the cardinal kernels of a set of knots."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from numpy.polynomial import Legendre as LegendreSeries
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike

from dsspline.core.rows import Array
from dsspline.errors import InputError
from dsspline.supersaturated.arguments import as_box, as_design, as_finite, as_points
from dsspline.supersaturated.bases import Basis, Legendre, as_basis, check_size
from dsspline.supersaturated.criteria import Criterion
from dsspline.supersaturated.solvers import (
    Constrained,
    DummyDesign,
    Penalty,
    Solver,
    check_design,
    choose_dummies,
)

# The largest error at the points, as a share of the largest value.
_TOLERANCE = 1e-8
_MAX_POWER_ENTRIES = 10**7


def interpolate(
    points: ArrayLike,
    values: ArrayLike,
    basis: Basis,
    criterion: Criterion | None = None,
    *,
    method: str = "constrained",
    dummies: ArrayLike | None = None,
) -> Interpolant:
    """The smoothest function in a basis that passes through given values.

    Parameters
    ----------
    points : array of shape (n, d), or (n,) for one variable
        Distinct points.
    values : array of shape (n,)
        Nothing may be missing.
    basis : Legendre or Fourier
        At least n terms that tell the points apart.
    criterion : Hessian, Gradient, Distance or a sum of them, optional
        What to minimise. By default ``Hessian()``.
    method : {"constrained", "dummy"}
        They give the same result; the first is quicker.
    dummies : array of shape (terms − n, d), optional
        The added points of ``method="dummy"``. By default they are chosen.

    Raises
    ------
    InputError
        If there is no unique solution, or it misses a value by more than 1e-8 of the largest.

    References
    ----------
    Bates, Maruri-Aguilar and Wynn, "Smooth supersaturated models", section 2.

    Examples
    --------
    >>> x = np.linspace(0, 1, 6)
    >>> fit = interpolate(x, np.sinc(7.5 * x - 5), Legendre((0, 1), degree=10))
    >>> round(fit.roughness**0.5, 3)
    27.745
    """
    kernels = CardinalKernels(points, basis, criterion, method=method, dummies=dummies)
    return kernels.interpolate(values)


class CardinalKernels:
    """For each knot, the smoothest function that is 1 there and 0 at the other knots.

    The parameters are those of `interpolate`. A criterion's target does not change the kernels.

    Attributes
    ----------
    knots : array of shape (n, d)
    basis : Legendre or Fourier

    Examples
    --------
    >>> kernels = CardinalKernels([-1, 0, 1], Legendre((-1, 1), degree=2))
    >>> kernels([0.5])
    array([[-0.125,  0.75 ,  0.375]])
    >>> kernels.penalty
    array([[ 2., -4.,  2.],
           [-4.,  8., -4.],
           [ 2., -4.,  2.]])
    """

    def __init__(
        self,
        knots: ArrayLike,
        basis: Basis,
        criterion: Criterion | None = None,
        *,
        method: str = "constrained",
        dummies: ArrayLike | None = None,
    ) -> None:
        if method != "dummy" and (method != "constrained" or dummies is not None):
            raise InputError(
                f"method={method!r} is not understood here. Give 'constrained' or 'dummy'; "
                "only 'dummy' takes dummies."
            )
        self.basis = as_basis(basis)
        self.knots = as_design(knots, basis.dimension)
        check_size(len(self.knots), f"Interpolating {len(self.knots):,} points")
        self._cost, self._table = Penalty(basis, criterion), basis.table(self.knots)
        check_design(self._cost, self._table)
        self._solver = self._choose_solver(method, dummies)

    def __repr__(self) -> str:
        return f"<{len(self.knots)} cardinal kernels in a {repr(self.basis)[1:]}"

    def __call__(self, points: ArrayLike) -> Array:
        """Every kernel at every point, with shape (points, knots)."""
        return self.basis.combine(self.coefficients, as_points(points, self.basis.dimension))

    @cached_property
    def coefficients(self) -> Array:
        """The matrix B, with shape (terms, knots): each kernel in the terms of the basis."""
        return self._solve(np.eye(len(self.knots)))

    @property
    def penalty(self) -> Array:
        """The matrix Q. Without a target, the interpolant of values φ has roughness φᵀQφ."""
        _ = self.coefficients  # Their residual shows whether Q has kept its digits.
        roughening = self._solver.roughening
        return roughening.T @ roughening

    def interpolate(self, values: ArrayLike) -> Interpolant:
        """The smoothest function with these values at the knots."""
        given = as_finite(values, "values")
        if given.shape != (len(self.knots),):
            raise InputError(
                f"The values have shape {given.shape}. Give one for each of the "
                f"{len(self.knots)} points, in a flat array."
            )
        cost = self._cost
        beyond_target = self._solve(given - self._table.T @ cost.centre)
        roughness = cost.floor + float(np.sum((cost.root @ beyond_target[~cost.free]) ** 2))
        return Interpolant(self, cost.centre + beyond_target, roughness)

    def _choose_solver(self, method: str, dummies: ArrayLike | None) -> Solver:
        if method == "constrained":
            return Constrained(self._cost, self._table)
        added = choose_dummies(self.basis, self._table) if dummies is None else dummies
        return DummyDesign(
            self._cost, self._table, as_points(added, self.basis.dimension, "dummy points")
        )

    def _solve(self, values: Array) -> Array:
        coefficients = self._solver.solve(values)
        _check_residual(self._table.T @ coefficients, values)
        return coefficients


@dataclass(frozen=True, eq=False)
class Interpolant:
    """What `interpolate` returns. Points have shape (m, d), or (m,) for one variable.

    Attributes
    ----------
    kernels : CardinalKernels
        Those of the design; ``kernels.penalty`` is Q and ``kernels.basis`` the basis.
    coefficients : array of shape (terms,)
        Of the terms of the basis.
    roughness : float
        The criterion's value, Ψ.
    """

    kernels: CardinalKernels
    coefficients: Array = field(repr=False)
    roughness: float

    def __call__(self, points: ArrayLike) -> Array:
        """The values, with shape (m,)."""
        return self._basis.combine(self.coefficients, as_points(points, self._basis.dimension))

    def gradient(self, points: ArrayLike) -> Array:
        """The exact first derivatives, with shape (m, d)."""
        d = self._basis.dimension
        at = as_points(points, d)
        return np.column_stack([self._basis.combine(self.coefficients, at, [i]) for i in range(d)])

    def hessian(self, points: ArrayLike) -> Array:
        """The exact second derivatives, with shape (m, d, d)."""
        d = self._basis.dimension
        at = as_points(points, d)
        hessian = np.empty((len(at), d, d))
        for i, j in combinations_with_replacement(range(d), 2):
            hessian[:, i, j] = hessian[:, j, i] = self._basis.combine(self.coefficients, at, [i, j])
        return hessian

    def integral(self, region: ArrayLike | None = None) -> float:
        """The exact integral over a box, by default the basis's domain."""
        basis = self._basis
        box = basis.domain if region is None else as_box(region, basis.dimension, "region")
        return float(basis.integrals(box) @ self.coefficients)

    def polynomial(self) -> LegendreSeries:
        """A polynomial of one variable as a `numpy.polynomial.Legendre`, at any degree."""
        series = self._legendre_series()
        if series.ndim > 1:
            raise InputError(
                "NumPy's polynomial classes have one variable. Use power_coefficients()."
            )
        return LegendreSeries(series, domain=self._basis.domain[0])

    def power_coefficients(self) -> Array:
        """The array whose entry [i, j, ...] multiplies x₁^i x₂^j ⋯.

        It is what `polyval`, `polyval2d` and `polyval3d` of `numpy.polynomial.polynomial` take.

        Raises
        ------
        InputError
            If powers cannot hold the result, as at a high degree or far from the origin.
        """
        powers, knots = self._legendre_series(), self.kernels.knots
        with np.errstate(all="ignore"):
            for ends in self._basis.domain:
                powers = np.tensordot(powers, _legendre_in_powers(len(powers), ends), axes=(0, 0))
            exponents = self._basis.indices
            monomials = np.prod(knots[:, None] ** exponents, axis=2)
            _check_residual(
                monomials @ powers[tuple(exponents.T)],
                self(knots),
                "Powers of x cannot hold this polynomial. Lower the degree, centre the variables, "
                "or keep the Legendre form.",
            )
        return powers

    @property
    def _basis(self) -> Basis:
        return self.kernels.basis

    def _legendre_series(self) -> Array:
        """The dense array of coefficients of the usual Legendre polynomials, with P(1) = 1."""
        basis = self._basis
        if not isinstance(basis, Legendre):
            raise InputError("Sines and cosines are not a polynomial. Use a Legendre basis.")
        shape = (basis.exponents.max(axis=0) + 1).tolist()
        if math.prod(shape) > _MAX_POWER_ENTRIES:
            raise InputError(
                f"An array of every product of powers would have shape {tuple(shape)}, which is "
                "too large. Use coefficients and kernels.basis.exponents."
            )
        norms = np.sqrt((2 * basis.exponents + 1) / np.ptp(basis.domain, axis=1)).prod(axis=1)
        series = np.zeros(shape)
        series[tuple(basis.exponents.T)] = self.coefficients * norms
        return series


def _legendre_in_powers(count: int, ends: Array) -> Array:
    """Row n holds the coefficients of P(n) on an interval, by Bonnet's recurrence."""
    offset, slope = Polynomial([0], domain=ends).mapparms()
    rows = np.zeros((count, count))
    rows[0, 0] = 1
    for n in range(count - 1):
        times_t = offset * rows[n] + slope * np.roll(rows[n], 1)
        rows[n + 1] = ((2 * n + 1) * times_t - n * rows[n - 1]) / (n + 1)
    return rows


def _check_residual(
    found: Array,
    wanted: Array,
    remedy: str = "Use two or three times as many terms as points, keep the points inside the "
    "domain, and leave out points that nearly coincide.",
) -> None:
    error, size = np.abs(found - wanted).max(), np.abs(wanted).max()
    if not error <= _TOLERANCE * size:
        raise InputError(
            f"Precision is lost: the result misses values of size {size:.2g} by {error:.2g}. "
            + remedy
        )
