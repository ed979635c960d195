"""Cardinal polynomial kernels as a term of a formula."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, replace
from functools import lru_cache
from itertools import count
from typing import Any, ClassVar, Self

import numpy as np

from dsspline.core.rows import Array, Columns, slabs
from dsspline.core.smoother import UnderdeterminedError
from dsspline.core.stored import stored
from dsspline.core.terms.base import Extent, Term
from dsspline.core.terms.cubic import default_domain, parse_domain
from dsspline.errors import InputError
from dsspline.supersaturated.arguments import as_count
from dsspline.supersaturated.bases import MAX_TERMS, SLAB_ENTRIES, Legendre, check_size
from dsspline.supersaturated.solvers import Penalty, has_full_row_rank

# Polynomials resolve the middle of an axis π/2 times less finely than evenly spread knots do.
# Stored models with degree=None rebuild their basis from this rule: it is part of the format.
_TERMS_PER_KNOT = 3


@stored("supersaturated")
@dataclass(frozen=True)
class Supersaturated(Term):
    """A polynomial that is the smoothest one through its own values at the knots.

    The penalty is the integral of the squared Hessian over `domain`. It is isotropic, so the
    predictors should share their units. Beyond `domain` the fit continues along its tangent.

    Parameters
    ----------
    names : tuple of str
        The d predictors.
    degree : int, optional
        The total degree. By default the least that gives three terms for each knot, within the
        limit of 5,000 terms.
    domain : one pair of numbers or dates for each predictor, optional
        By default the data's range plus 5% on each side.
    """

    name: ClassVar[str] = "supersaturated"
    names: tuple[str, ...]
    _: KW_ONLY
    degree: int | None = None
    domain: tuple[tuple[float, float], ...] | None = None

    def __post_init__(self) -> None:
        if not self.names or len(set(self.names)) < len(self.names):
            raise InputError(
                "supersaturated() needs distinct predictors, as in supersaturated(a, b, degree=12)."
            )
        if self.degree is not None:
            object.__setattr__(self, "degree", as_count(self.degree, "degree", least=2))
        degree = self.degree or 2
        check_size(self._n_terms(degree), f"{self.label} with degree {degree}")
        if self.domain is not None:
            object.__setattr__(self, "domain", self._parse_box(self.domain))

    @property
    def variables(self) -> tuple[str, ...]:
        return self.names

    @property
    def most_knots(self) -> int:
        """The most knots that suit the degree: a bound for a default or a search, not a limit."""
        n_terms = MAX_TERMS if self.degree is None else self._n_terms(self.degree)
        return max(n_terms // _TERMS_PER_KNOT, len(self.names) + 2)

    def resolve(self, extent: Extent) -> Self:
        if self.domain is not None:
            return self
        for name, low, high in zip(self.names, extent.low, extent.high, strict=True):
            if low == high:
                raise InputError(
                    f"Every usable row has one position in {name!r}, so {self.label} cannot be "
                    "fitted. Leave that predictor out, or add data at other values."
                )
        axes = (Extent(extent.low[i:], extent.high[i:]) for i in range(len(self.names)))
        return replace(self, domain=tuple(default_domain(self, axis) for axis in axes))

    def bind(self, knots: Columns) -> SupersaturatedMargin:
        return _bind(self, self.embed(knots).tobytes())

    def degree_for(self, n_knots: int) -> int:
        """The total degree that goes with a number of distinct knots."""
        degree = self.degree or next(
            degree
            for degree in count(2)
            if self._n_terms(degree) >= _TERMS_PER_KNOT * n_knots
            or self._n_terms(degree + 1) > MAX_TERMS
        )
        if self._n_terms(degree) < n_knots:
            least = next(higher for higher in count(degree) if self._n_terms(higher) >= n_knots)
            can_rise = self._n_terms(least) <= MAX_TERMS
            raise InputError(
                f"{self.label} with degree {degree} has {self._n_terms(degree):,} terms, too few "
                f"for {n_knots:,} knots. Give knots={self.most_knots} or "
                + (f"so, a degree from {least}, or no degree." if can_rise else "so.")
            )
        return degree

    def _n_terms(self, degree: int) -> int:
        return math.comb(degree + len(self.names), len(self.names))

    def _parse_box(self, domain: Any) -> tuple[tuple[float, float], ...]:
        pairs = list(domain) if np.iterable(domain) else []
        if len(self.names) == 1 and len(pairs) != 1:
            pairs = [domain]
        if len(pairs) != len(self.names) or any(np.isscalar(pair) for pair in pairs):
            raise InputError(
                f"The domain of {self.label} is {domain!r}. Give one pair for each predictor, "
                "as in domain=((0, 1), (-2, 2))."
            )
        return tuple(parse_domain(self, pair) for pair in pairs)


@lru_cache(maxsize=4)
def _bind(term: Supersaturated, knots: bytes) -> SupersaturatedMargin:
    # Every task of a pass binds the same knots, and the factorisation outweighs a small block.
    return SupersaturatedMargin(term, np.frombuffer(knots).reshape(len(term.names), -1).T)


@lru_cache(maxsize=2)
def _penalty(domain: tuple[tuple[float, float], ...], degree: int) -> Penalty:
    # It is larger than the margin, so it does not travel with it.
    return Penalty(Legendre(domain, degree))


class SupersaturatedMargin:
    """The kernel k(x)ᵀQ⁺, for cardinal kernels k with roughness matrix Q.

    Coefficients c give the values φ = Q⁺c at the knots, at the cost cᵀQ⁺c = φᵀQφ. The kernel
    equals z(x)ᵀz(knot), for functions z of unit cost less their least-squares planes through the
    knots. That form inverts nothing, so it allows knots that repeat or nearly do.
    """

    conditional = True

    def __init__(self, term: Supersaturated, knots: Array) -> None:
        assert term.domain is not None
        distinct = np.unique(knots, axis=0)
        self._term = term
        self._degree = term.degree_for(len(distinct))
        self._basis = Legendre(term.domain, self._degree)
        self._check(distinct)
        penalty, table = _penalty(term.domain, self._degree), self._table(knots)
        whitened = penalty.whiten(table)
        planes = np.linalg.lstsq(table[penalty.free].T, whitened.T)[0]
        features = whitened - planes.T @ table[penalty.free]
        coefficients = penalty.colour(features)
        coefficients[penalty.free] = -planes @ features
        self._coefficients = np.ascontiguousarray(coefficients.T)
        self._planes = planes

    def null(self, points: Columns) -> Array:
        low, high = self._basis.domain.T[:, :, None]
        return (self._term.embed(points) - low) / (high - low) - 0.5

    def kernel(self, points: Columns, scale: Array, out: Array) -> None:
        coordinates = self._term.embed(points).T
        for slab in slabs(len(coordinates), SLAB_ENTRIES // len(self._basis)):
            out[:, slab] = self._coefficients @ self._table(coordinates[slab]) * scale[slab]

    def between(self, first: Columns, second: Columns) -> Array:
        return self._features(first).T @ self._features(second)

    def diagonal(self, points: Columns) -> Array:
        return (self._features(points) ** 2).sum(axis=0)

    def _features(self, points: Columns) -> Array:
        table = self._table(self._term.embed(points).T)
        penalty = _penalty(self._term.domain, self._degree)
        return penalty.whiten(table) - self._planes.T @ table[penalty.free]

    def _table(self, points: Array) -> Array:
        """The terms at the nearest point of the domain, plus slopes times distances beyond."""
        nearest = np.clip(points, *self._basis.domain.T)
        table = self._basis.table(nearest)
        for axis, beyond in enumerate((points - nearest).T):
            outside = np.flatnonzero(beyond)
            if len(outside):
                table[:, outside] += self._basis.table(nearest[outside], [axis]) * beyond[outside]
        return table

    def _check(self, knots: Array) -> None:
        term, table = self._term, self._table(knots)
        if not has_full_row_rank(table[: len(term.names) + 1]):
            raise UnderdeterminedError(
                f"The knots of {term.label} are too few or collinear: they do not determine a "
                "plane. Use more knots, or leave out a predictor that follows from the others."
            )
        # No degree tells apart knots on one tangent, so those beyond the domain do not count.
        inside = np.all(knots == np.clip(knots, *self._basis.domain.T), axis=1)
        if term.degree is not None and not has_full_row_rank(table.T[inside]):
            raise InputError(
                f"{term.label} with degree {term.degree} is too low to tell the {len(knots):,} "
                "knots apart: they lie on a grid or a curve, or in clusters. Use fewer knots, a "
                "higher degree, or no degree."
            )
