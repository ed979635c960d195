"""The functions that a formula spans on given knots."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from dsspline.core.blas import subtract_product
from dsspline.core.rows import Array, Columns, length, take
from dsspline.core.smoother import UnderdeterminedError
from dsspline.core.terms.base import INTERCEPT, Formula, Margin, Term, effect_label

# Single precision leaves points that are meant to be on a line about this far off it.
_FLATNESS = 1e-7

_NEGLIGIBLE_EIGENVALUE = 1e-14

_OfTerm = Callable[[Term], Array]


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


@dataclass(frozen=True)
class Piece:
    """One penalised part of an effect: the product of some terms' kernels and others' null spaces.

    Each piece has its own θ.
    """

    name: str
    effect: str
    smooth: tuple[Term, ...]
    parametric: tuple[Term, ...]


class Expansion:
    """The null space S and the kernels R of a resolved formula, one function a row."""

    def __init__(self, formula: Formula, knots: Columns) -> None:
        self.formula = formula.fixed
        self.knots = knots
        self.n_knots = length(knots)
        self._margins = {term: bind(term, knots) for term in self.formula.terms}
        self._null_at_knots = {t: self._margins[t].null(knots) for t in self.formula.knot_terms}
        self.pieces = [piece for effect in self.formula.effects for piece in self._split(effect)]

    def _split(self, effect: tuple[Term, ...]) -> list[Piece]:
        if not any(term.penalised for term in effect):
            return []
        label, pieces = effect_label(effect), []
        options = [
            [False] * bool(len(self._null_at_knots[term])) + [True] * term.penalised
            for term in effect
        ]
        for choice in sorted(product(*options), key=lambda choice: (sum(choice), choice[::-1])):
            if any(choice):
                parts = ", ".join("smooth" if chosen else "parametric" for chosen in choice)
                smooth = tuple(t for t, chosen in zip(effect, choice, strict=True) if chosen)
                rest = tuple(term for term in effect if term not in smooth)
                pieces.append(
                    Piece(f"{label} [{parts}]" if effect[1:] else label, label, smooth, rest)
                )
        return pieces

    def null(self, points: Columns, effects: Sequence[str] | None = None) -> Array:
        """The unpenalised functions, the constant first; zero for those outside `effects`."""
        blocks = self._null_blocks(points)
        if effects is not None:
            blocks = {name: block * (name in effects) for name, block in blocks.items()}
        return np.vstack(list(blocks.values()))

    def _null_blocks(self, points: Columns) -> dict[str, Array]:
        n = length(points)
        margins = {term: margin.null(points) for term, margin in self._margins.items()}
        blocks = {INTERCEPT: np.ones((1, n))}
        for effect in self.formula.effects:
            block = margins[effect[0]]
            for term in effect[1:]:
                block = (block[:, None] * margins[term]).reshape(-1, n)
            blocks[effect_label(effect)] = block
        return blocks

    def n_null(self, points: Columns) -> int:
        """The number of unpenalised functions; `points` is any valid, non-empty table."""
        return len(self.null(take(points, slice(1))))

    @property
    def lone_margin(self) -> Centred | None:
        """The margin of the only piece, if that is a thin plate or a sphere on its own."""
        terms = [term for piece in self.pieces for term in (*piece.smooth, *piece.parametric)]
        margin = self._margins[terms[0]]
        return margin if len(terms) == 1 and isinstance(margin, Centred) else None

    def null_rows(self, points: Columns, label: str) -> slice:
        """Where an effect lies in `null`; `points` is as for `n_null`."""
        sizes = {
            name: len(block) for name, block in self._null_blocks(take(points, slice(1))).items()
        }
        start = sum(list(sizes.values())[: list(sizes).index(label)])
        return slice(start, start + sizes[label])

    def kernels(self, points: Columns, scale: Array) -> Kernels:
        """The pieces' kernels between the knots and some points, each column times `scale`."""
        return Kernels(self, points, scale)

    def combined(self, theta: Mapping[str, float], points: Columns) -> Array:
        """Σ θ R between the knots and some points, over the pieces named in `theta`."""
        out = np.empty((self.n_knots, length(points)))
        self.kernels(points, np.ones(length(points))).fill_sum(theta, out)
        return out

    def fill_with_diagonal(self, theta: Mapping[str, float], points: Columns, out: Array) -> Array:
        """Write `combined` to `out`, and give `diagonal`."""
        if self.lone_margin is not None and list(theta.values()) == [1.0]:
            return self.lone_margin.kernel_and_diagonal(points, out)
        self.kernels(points, np.ones(length(points))).fill_sum(theta, out)
        return self.diagonal(theta, points)

    def between(self, theta: Mapping[str, float], first: Columns, second: Columns) -> Array:
        """Σ θ R between any points."""
        return self._sum_of_products(
            theta,
            lambda term: self._margins[term].between(first, second),
            lambda term: self._margins[term].null(first).T @ self._margins[term].null(second),
        )

    def diagonal(self, theta: Mapping[str, float], points: Columns) -> Array:
        """Σ θ R between each point and itself."""
        return self._sum_of_products(
            theta,
            lambda term: self._margins[term].diagonal(points),
            lambda term: (self._margins[term].null(points) ** 2).sum(axis=0),
        )

    def _sum_of_products(self, theta: Mapping[str, float], smooth: _OfTerm, free: _OfTerm) -> Array:
        smooth, free = cache(smooth), cache(free)
        total: Any = 0.0
        for piece in self.pieces:
            if piece.name in theta:
                factors = [*map(smooth, piece.smooth), *map(free, piece.parametric)]
                total = total + theta[piece.name] * math.prod(factors)
        return total


class Kernels:
    """Evaluates the pieces on one slab, computing each term's factor once."""

    def __init__(self, expansion: Expansion, points: Columns, scale: Array) -> None:
        self._expansion, self._points, self._scale = expansion, points, scale
        self._factors: dict[tuple[Term, bool], Array] = {}

    def _factor(self, term: Term, smooth: bool) -> Array:
        if (term, smooth) not in self._factors:
            margin, n = self._expansion._margins[term], len(self._scale)
            if smooth:
                factor = np.empty((self._expansion.n_knots, n))
                margin.kernel(self._points, np.ones(n), factor)
            else:
                factor = self._expansion._null_at_knots[term].T @ margin.null(self._points)
            self._factors[term, smooth] = factor
        return self._factors[term, smooth]

    def fill(self, piece: Piece, out: Array, weight: float = 1.0) -> None:
        """Write one piece's kernel, times `weight`, to `out`."""
        first, *others = piece.smooth
        if len(self._expansion.pieces) == 1 and not others and not piece.parametric:
            self._expansion._margins[first].kernel(self._points, self._scale * weight, out)
            return
        np.multiply(self._factor(first, True), self._scale * weight, out=out)
        for term in (*others, *piece.parametric):
            out *= self._factor(term, term in others)

    def fill_sum(self, theta: Mapping[str, float], out: Array) -> None:
        """Write Σ θ R over the pieces named in `theta` to `out`."""
        pieces = [piece for piece in self._expansion.pieces if piece.name in theta]
        if not pieces:
            out[...] = 0.0
            return
        self.fill(pieces[0], out, theta[pieces[0].name])
        if pieces[1:]:
            scratch = np.empty_like(out)
            for piece in pieces[1:]:
                self.fill(piece, scratch, theta[piece.name])
                out += scratch


def whiten(kernel: Array, negligible: float = _NEGLIGIBLE_EIGENVALUE) -> tuple[Array, float]:
    """U D^(−1/2) for the eigenvalues D that are not rounding noise, and their condition."""
    eigenvalues, vectors = np.linalg.eigh(kernel)
    kept = eigenvalues > negligible * max(eigenvalues[-1], 0.0)
    condition = eigenvalues[-1] / eigenvalues[kept].min(initial=math.inf)
    return np.ascontiguousarray(vectors[:, kept] / np.sqrt(eigenvalues[kept])), float(condition)
