"""The two methods that find the smoothest coefficients through given values.

Both give B y, the coefficients, and a matrix W with roughness |W y|², so that Q = WᵀW.
"""

from __future__ import annotations

from functools import reduce
from typing import Protocol

import numpy as np
import scipy

from dsspline.core.rows import Array
from dsspline.errors import InputError
from dsspline.supersaturated.bases import Basis, as_basis
from dsspline.supersaturated.criteria import Criterion, Hessian

# Least reciprocal condition numbers of the triangular factor. Cholesky's error grows with the
# square of the condition number, so beyond the first the slower QR takes over.
_CHOLESKY_LIMIT = 1e-6
_QR_LIMIT = 1e-13

_RANK_TOLERANCE = 1e-13
_CANDIDATES_PER_TERM = 3


class Penalty:
    """Ψ(θ) = |root (θ − centre)[~free]|² + floor.

    Attributes
    ----------
    free : which terms cost nothing.
    root : the upper triangular factor of K on the other terms.
    centre, floor : where Ψ is least and its value there; both are zero without a target.
    """

    def __init__(self, basis: Basis, criterion: Criterion | None = None) -> None:
        criterion = Hessian() if criterion is None else criterion
        if not isinstance(criterion, Criterion):
            raise InputError(
                f"{criterion!r} is not a criterion. Give Hessian(), Gradient(), Distance(target) "
                "or a sum of them."
            )
        self.basis = as_basis(basis)
        gram = reduce(np.add, (part.gram(basis) for part in criterion.parts))
        self.free = np.diag(gram) == 0
        self.root = self._factor(gram, criterion)
        moments, squares = zip(*(part.pull(basis) for part in criterion.parts), strict=True)
        whitened = self.whiten(np.sum(moments, axis=0))
        self.centre = self.colour(whitened)
        self.floor = max(float(sum(squares) - whitened @ whitened), 0.0)

    def whiten(self, table: Array) -> Array:
        """From a row for each term to a row for each function of unit cost."""
        return scipy.linalg.solve_triangular(
            self.root, table[~self.free], trans="T", check_finite=False
        )

    def colour(self, whitened: Array) -> Array:
        """From coefficients of the functions of unit cost to coefficients of the terms."""
        coefficients = np.zeros((len(self.basis), *whitened.shape[1:]))
        coefficients[~self.free] = scipy.linalg.solve_triangular(
            self.root, whitened, check_finite=False
        )
        return coefficients

    def _factor(self, gram: Array, criterion: Criterion) -> Array:
        costly = np.flatnonzero(~self.free)
        if not len(costly):
            return np.empty((0, 0))
        norms = np.sqrt(np.diag(gram)[costly])
        root, failed = scipy.linalg.lapack.dpotrf(
            gram[np.ix_(costly, costly)] / norms / norms[:, None]
        )
        if not failed and scipy.linalg.lapack.dtrcon(root)[0] > _CHOLESKY_LIMIT:
            return root * norms
        root = np.zeros_like(root)
        for part in criterion.parts:
            for rows in part.roots(self.basis):
                root = np.linalg.qr(np.vstack([root, rows[:, costly] / norms]), mode="r")
        if not scipy.linalg.lapack.dtrcon(root)[0] > _QR_LIMIT:
            raise InputError(
                f"The criterion gives some combinations of the {len(self.basis):,} terms almost no "
                "cost, so precision is lost. Use fewer terms, make the basis's domain the region "
                "that is integrated over, or add a small multiple of a criterion over all of it."
            )
        return root * norms


class Solver(Protocol):
    """Interpolation on one design."""

    @property
    def roughening(self) -> Array:
        """W."""

    def solve(self, values: Array) -> Array:
        """B y, for one set of values or for each column."""


class Constrained:
    """Minimise Ψ subject to Xθ = y.

    With functions of unit cost and the free terms projected out, this asks for a solution of
    least norm, which QR finds without squaring the condition number as Lagrange's system does.
    """

    def __init__(self, penalty: Penalty, table: Array) -> None:
        self._penalty, self._table = penalty, table
        n_free = int(penalty.free.sum())
        rotation, triangle = np.linalg.qr(table[penalty.free].T, mode="complete")
        self._planes, self._contrasts = rotation[:, :n_free], rotation[:, n_free:]
        self._plane_triangle = triangle[:n_free]
        self._directions, self._triangle = np.linalg.qr(penalty.whiten(table) @ self._contrasts)

    @property
    def roughening(self) -> Array:
        return scipy.linalg.solve_triangular(self._triangle, self._contrasts.T, trans="T")

    def solve(self, values: Array) -> Array:
        lengths = scipy.linalg.solve_triangular(
            self._triangle, self._contrasts.T @ values, trans="T"
        )
        coefficients = self._penalty.colour(self._directions @ lengths)
        rest = self._planes.T @ (values - self._table.T @ coefficients)
        coefficients[self._penalty.free] = scipy.linalg.solve_triangular(self._plane_triangle, rest)
        return coefficients


class DummyDesign:
    """Add points until the basis is saturated, and minimise Ψ over the values there.

    With A = GᵀG for G = root X⁻¹, the dummy values −A₂₂⁻¹A₂₁ y solve a least-squares problem in
    G, and its residual W has WᵀW = A₁₁ − A₁₂A₂₂⁻¹A₂₁.
    """

    def __init__(self, penalty: Penalty, table: Array, dummies: Array) -> None:
        size, n = table.shape
        if len(dummies) != size - n:
            raise InputError(
                f"{size} terms and {n} points need {size - n} dummy points, not {len(dummies)}. "
                "Give that many, or leave them out to have them chosen."
            )
        square = np.hstack([table, penalty.basis.table(dummies)]).T
        if not has_full_row_rank(square):
            raise InputError(
                "The basis cannot tell the points and the dummy points apart. Give other dummy "
                "points, or use method='constrained'."
            )
        self._factors = scipy.linalg.lu_factor(square)
        costs = penalty.root @ scipy.linalg.lu_solve(self._factors, np.eye(size))[~penalty.free]
        directions, triangle = np.linalg.qr(costs[:, n:])
        self._to_dummies = -scipy.linalg.solve_triangular(triangle, directions.T @ costs[:, :n])
        self.roughening = costs[:, :n] + costs[:, n:] @ self._to_dummies

    def solve(self, values: Array) -> Array:
        return scipy.linalg.lu_solve(
            self._factors, np.concatenate([values, self._to_dummies @ values])
        )


def choose_dummies(basis: Basis, table: Array) -> Array:
    """Points that complete a design to a well-conditioned saturated one, by pivoted QR."""
    size, n = table.shape
    even = np.random.default_rng(0).random((_CANDIDATES_PER_TERM * size + 100, basis.dimension))
    # Polynomials need points that crowd towards the edges, and waves need them even.
    candidates = basis.from_unit(np.vstack([even, np.sin(np.pi / 2 * even) ** 2]))
    unseen = np.linalg.qr(table, mode="complete")[0][:, n:]
    order = scipy.linalg.qr(basis.combine(unseen, candidates).T, mode="r", pivoting=True)[1]
    return candidates[order[: size - n]]


def check_design(penalty: Penalty, table: Array) -> None:
    """Refuse a design on which the smoothest interpolant does not exist or is not unique."""
    size, n = table.shape
    if size < n:
        raise InputError(
            f"A basis of {size} terms cannot pass through {n} points. Give it more terms than "
            "there are points: two or three times as many."
        )
    if not has_full_row_rank(table.T):
        raise InputError(
            f"The {size} terms cannot tell the {n} points apart within the precision of float64. "
            "Use more terms, start from saturated_basis(points), or leave out points that nearly "
            "coincide or lie a whole period apart."
        )
    if not has_full_row_rank(table[penalty.free]):
        raise InputError(
            f"The {n} points do not determine the {penalty.free.sum()} terms that cost nothing: "
            "they are too few or lie in one hyperplane, or the weight is zero. Add points, leave "
            "out a variable, or add a multiple of Gradient() to the criterion."
        )


def has_full_row_rank(matrix: Array) -> bool:
    """Whether the rows are independent by more than rounding error."""
    if not len(matrix):
        return True
    if len(matrix) > matrix.shape[1] or not np.isfinite(matrix).all():
        return False
    singular = np.linalg.svd(matrix, compute_uv=False)
    return bool(singular[-1] > _RANK_TOLERANCE * singular[0])
