"""Turning a thin-plate kernel into one that can be added and multiplied."""

from __future__ import annotations

import numpy as np

from dsspline.core.blas import subtract_product
from dsspline.core.rows import Array, Columns, length
from dsspline.core.smoother import UnderdeterminedError
from dsspline.core.terms.base import Margin, Term

# Single precision leaves points that are meant to be on a line about this far off it.
_FLATNESS = 1e-7


class Centred:
    """A conditionally positive kernel, projected off its polynomials on both sides.

    With P the projection on the polynomials at the knots, (I − P) E (I − P) is a true
    reproducing kernel, and spans the same fits as E with coefficients orthogonal to them. Every
    function of this margin averages to zero over the knots, which makes ANOVA terms identifiable.
    """

    conditional = False

    def __init__(self, term: Term, margin: Margin, knots: Columns) -> None:
        self.plain = margin
        q = length(knots)
        polynomials = self._polynomials(knots)
        orthonormal, triangle = np.linalg.qr(polynomials.T)
        _check_rank(term, polynomials, triangle)
        signs = np.sign(np.diag(triangle))
        self._at_knots = orthonormal * signs
        self._orthonormalise = np.linalg.inv(triangle * signs[:, None]).T
        kernel = np.empty((q, q))
        margin.kernel(knots, np.ones(q), kernel)
        leak = kernel @ self._at_knots
        self._inner = self._at_knots.T @ leak
        leak -= self._at_knots @ self._inner
        self._correction = np.ascontiguousarray(np.hstack([self._at_knots, leak]))

    def _polynomials(self, points: Columns) -> Array:
        null = self.plain.null(points)
        return np.vstack([np.ones(null.shape[1]), null])

    def null(self, points: Columns) -> Array:
        return np.sqrt(len(self._at_knots)) * self._orthonormalise[1:] @ self._polynomials(points)

    def kernel(self, points: Columns, scale: Array, out: Array) -> None:
        self.plain.kernel(points, scale, out)
        self._project(self._orthonormalise @ self._polynomials(points) * scale, out)

    def between(self, first: Columns, second: Columns) -> Array:
        (p, h), (other_p, other_h) = self._halves(first), self._halves(second)
        return self.plain.between(first, second) - p.T @ other_h - h.T @ other_p

    def diagonal(self, points: Columns) -> Array:
        p, h = self._halves(points)
        return self.plain.diagonal(points) - 2 * np.einsum("ji,ji->i", p, h)

    def kernel_and_diagonal(self, points: Columns, out: Array) -> Array:
        """Write `kernel` to `out` and give `diagonal`, for the cost of one of them."""
        p, h = self._halves(points, out)
        subtract_product(out, self._correction, np.vstack([h + self._inner @ p / 2, p]))
        return self.plain.diagonal(points) - 2 * np.einsum("ji,ji->i", p, h)

    def _halves(self, points: Columns, plain: Array | None = None) -> tuple[Array, Array]:
        """p and h such that the kernel is E(a, b) − p(a)ᵀh(b) − h(a)ᵀp(b). E goes to `plain`."""
        plain = np.empty((len(self._at_knots), length(points))) if plain is None else plain
        self.plain.kernel(points, np.ones(length(points)), plain)
        p = self._orthonormalise @ self._polynomials(points)
        return p, self._at_knots.T @ plain - self._inner @ p / 2

    def centre(self, constant: Array, null: Array, kernel: Array) -> None:
        """Turn sums of the `plain` kernel into sums of this one, given the same of 1 and `null`."""
        self._project(np.vstack([constant, null]) / np.sqrt(len(kernel)), kernel)

    def _project(self, polynomials: Array, out: Array) -> None:
        subtract_product(out, self._correction, np.vstack([self._at_knots.T @ out, polynomials]))


def _check_rank(term: Term, polynomials: Array, triangle: Array) -> None:
    needed, q = polynomials.shape
    if q <= needed:
        raise UnderdeterminedError(
            f"{term.label} needs more than {needed} knots at distinct positions, and has {q}. "
            "Ask for more knots, or add rows if the data are too few."
        )
    if np.abs(np.diag(triangle)).min() < _FLATNESS * np.sqrt(q):
        shape = "one circle of the globe" if term.spherical else "one line, plane or curve"
        raise UnderdeterminedError(
            f"The positions of {term.label} are collinear: the knots lie on {shape}, which does "
            "not determine a surface across it. Fit cubic() along it, or add data off it."
        )


def bind(term: Term, knots: Columns) -> Margin:
    """The term's margin, with a kernel that is positive without conditions."""
    margin = term.bind(knots)
    return Centred(term, margin, knots) if margin.conditional else margin
