"""What the smoothest interpolant minimises: integrals of squares."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, replace
from functools import reduce
from itertools import combinations_with_replacement
from numbers import Real
from typing import ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dsspline.core.rows import Array, slabs
from dsspline.errors import InputError
from dsspline.supersaturated.arguments import as_box, as_count, as_finite
from dsspline.supersaturated.bases import SLAB_ENTRIES, Basis

Function: TypeAlias = Callable[..., ArrayLike]

# Nodes × terms² of a weighted criterion, which is about a minute's arithmetic.
_MAX_WORK = 1e12
_MAX_NODES = 5_000_000


class Criterion(ABC):
    """A quadratic θᵀKθ − 2bᵀθ + c in a basis's coefficients. Criteria add, and scale by numbers."""

    @property
    @abstractmethod
    def parts(self) -> tuple[Integral, ...]:
        """The integrals that it sums."""

    def __add__(self, other: Criterion) -> Criterion:
        if not isinstance(other, Criterion):
            return NotImplemented
        return Sum(self.parts + other.parts)

    def __mul__(self, factor: float) -> Criterion:
        if not (isinstance(factor, Real) and 0 < factor < math.inf):
            raise InputError(f"A criterion can be scaled by a positive number, not by {factor!r}.")
        return Sum(tuple(replace(part, scale=part.scale * factor) for part in self.parts))

    __rmul__ = __mul__


@dataclass(frozen=True)
class Sum(Criterion):
    """Several integrals."""

    integrals: tuple[Integral, ...]

    @property
    def parts(self) -> tuple[Integral, ...]:
        return self.integrals


@dataclass(frozen=True)
class Integral(Criterion):
    """The integral of the squares of all derivatives of one order."""

    order: ClassVar[int]
    _: KW_ONLY
    weight: Function | None = None
    region: ArrayLike | None = None
    extra_nodes: int = 16
    scale: float = 1.0

    def __post_init__(self) -> None:
        as_count(self.extra_nodes, "extra_nodes")
        if not (isinstance(self.scale, Real) and 0 < self.scale < math.inf):
            raise InputError(f"A criterion's scale must be a positive number, not {self.scale!r}.")
        if not (self.weight is None or callable(self.weight)):
            raise InputError("weight must be a function, such as lambda a, b: 1 + a * b.")

    @property
    def parts(self) -> tuple[Integral, ...]:
        return (self,)

    def gram(self, basis: Basis) -> Array:
        """K."""
        if self.weight is not None:
            return reduce(np.add, (rows.T @ rows for rows in self.roots(basis)))
        return reduce(np.add, self._products(basis, lambda table: table @ table.T, power=1))

    def roots(self, basis: Basis) -> Iterator[Array]:
        """Blocks of rows of a matrix L with LᵀL = K, which holds twice the digits of K."""
        if self.weight is None:
            yield from self._products(basis, _triangle, power=0.5)
            return
        for nodes, weights in self._grid(basis):
            for axes, count in self._derivatives(basis):
                yield (basis.table(nodes, axes) * np.sqrt(count * weights)).T

    def pull(self, basis: Basis) -> tuple[Array, float]:
        """b and c, which only a target gives."""
        return np.zeros(len(basis)), 0.0

    def _box(self, basis: Basis) -> Array:
        region = basis.domain if self.region is None else self.region
        return as_box(region, basis.dimension, "region")

    def _derivatives(self, basis: Basis) -> Iterator[tuple[tuple[int, ...], int]]:
        """Each distinct derivative and how often it counts: a mixed one twice."""
        for axes in combinations_with_replacement(range(basis.dimension), self.order):
            yield axes, max(len(set(axes)), 1)

    def _products(
        self, basis: Basis, square: Callable[[Array], Array], power: float
    ) -> Iterator[Array]:
        """Without a weight, each derivative's matrix is an elementwise product over the axes."""
        factors = {}
        for axis, ends in enumerate(self._box(basis)):
            nodes, weights = basis.quadrature(axis, ends)
            for order in range(self.order + 1):
                factors[axis, order] = square(basis.axis_table(axis, nodes, order) * weights**0.5)
        for axes, count in self._derivatives(basis):
            matrix = np.full((len(basis), len(basis)), float(count * self.scale) ** power)
            for axis, index in enumerate(basis.indices.T):
                matrix *= factors[axis, axes.count(axis)][:, index][index]
            yield matrix

    def _grid(self, basis: Basis) -> Iterator[tuple[Array, Array]]:
        """Slabs of the nodes and weights of a product Gauss rule, with `weight` folded in."""
        rules = [basis.quadrature(*axis, self.extra_nodes) for axis in enumerate(self._box(basis))]
        shape = [len(nodes) for nodes, _ in rules]
        size = math.prod(shape)
        if size > _MAX_NODES or (self.weight is not None and size * len(basis) ** 2 > _MAX_WORK):
            raise InputError(
                f"A weight or a target needs {size:,} quadrature nodes here, which is too many. "
                "Lower extra_nodes, or use a smaller basis."
            )
        for slab in slabs(size, max(SLAB_ENTRIES // len(basis), len(basis))):
            places = list(zip(rules, np.unravel_index(np.r_[slab], shape), strict=True))
            nodes = np.column_stack([rule[0][place] for rule, place in places])
            weights = self.scale * np.prod([rule[1][place] for rule, place in places], axis=0)
            if self.weight is not None:
                weights *= _call(self.weight, nodes, "weight")
            if weights.min() < 0:
                raise InputError(
                    f"The weight is negative at {nodes[weights.argmin()].tolist()}. "
                    "Give a function that is at least 0 on the region."
                )
            yield nodes, weights


@dataclass(frozen=True)
class Hessian(Integral):
    """The integral of the squared second derivatives, each mixed one counted twice.

    Linear functions cost nothing.

    Parameters
    ----------
    weight : function, optional
        A non-negative factor under the integral. It gets one array for each variable.
    region : pair of numbers, or one pair for each variable, optional
        The box to integrate over. By default the basis's domain.
    extra_nodes : int
        Gauss nodes on each axis beyond those that the basis needs. A polynomial weight or target
        of up to twice this degree is integrated exactly; one with jumps needs many more.
    scale : float
        A constant factor. ``2 * Hessian()`` sets it too.

    Examples
    --------
    >>> criterion = Hessian(weight=lambda x: 1 + x) + 10 * Gradient(region=(0, 0.5))
    """

    order: ClassVar[int] = 2


@dataclass(frozen=True)
class Gradient(Integral):
    """The integral of the squared gradient; constants cost nothing. Options are as in `Hessian`."""

    order: ClassVar[int] = 1


@dataclass(frozen=True)
class Distance(Integral):
    """The integral of the squared difference from a target. Other options are as in `Hessian`.

    Parameters
    ----------
    target : function or number
        A function gets one array for each variable.
    """

    order: ClassVar[int] = 0
    target: Function | float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.target) and as_finite(self.target, "target").ndim:
            raise InputError("target must be one number or a function, such as lambda a, b: a * b.")

    def pull(self, basis: Basis) -> tuple[Array, float]:
        if not callable(self.target) and self.weight is None:
            box, level = self._box(basis), float(self.target)
            volume = float(np.ptp(box, axis=1).prod())
            return self.scale * level * basis.integrals(box), self.scale * level**2 * volume
        moments, square = np.zeros(len(basis)), 0.0
        for nodes, weights in self._grid(basis):
            target = _call(self.target, nodes, "target")
            moments += basis.table(nodes) @ (weights * target)
            square += float(weights @ target**2)
        return moments, square


def _call(function: Function | float, nodes: Array, what: str) -> Array:
    values = as_finite(function(*nodes.T.copy()) if callable(function) else function, what)
    if values.shape not in ((), (len(nodes),)):
        raise InputError(
            f"The {what} returned shape {values.shape} for {len(nodes)} points. It gets one array "
            "for each variable, and must return one value for each point."
        )
    return np.broadcast_to(values, len(nodes))


def _triangle(table: Array) -> Array:
    """An upper triangle R with RᵀR = table tableᵀ, which is exactly zero for zero functions.

    Since R is triangular and a basis holds every lower index, the Kronecker product of such
    factors has no non-zero rows other than those that the basis's own indices pick.
    """
    live = np.flatnonzero(table.any(axis=1))
    triangle = np.zeros((len(table), len(table)))
    factor = np.linalg.qr(table[live].T, mode="r")
    triangle[np.ix_(live[: len(factor)], live)] = factor
    return triangle
