"""A criterion on a basis, factored into a sum of squares."""

from __future__ import annotations

from functools import reduce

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
