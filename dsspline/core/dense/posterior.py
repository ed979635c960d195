"""The fitted surface: coefficients of the raw kernel columns, and their covariance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dsspline.core.blas import multiply_by_upper
from dsspline.core.rows import Array
from dsspline.core.stored import stored


@stored("dense_posterior", coefficients="function", root="direction function")
@dataclass(frozen=True)
class Posterior:
    """A normal distribution with mean `coefficients` and covariance rootᵀ root.

    A square root is upper triangular.
    """

    coefficients: Array
    root: Array

    @staticmethod
    def of(coefficients: Array, root: Array) -> Posterior:
        """Take any root; a triangular one halves the cost of standard errors."""
        n_directions, width = root.shape
        if 2 * n_directions > width:
            root = np.pad(np.linalg.qr(root, mode="r"), [(0, max(width - n_directions, 0)), (0, 0)])
        return Posterior(coefficients, np.ascontiguousarray(root))

    def deviations(self, functions: Array) -> Array:
        """root @ functions, which may be overwritten. A column's norm is a standard error."""
        if self.root.shape[0] != self.root.shape[1]:
            return self.root @ functions
        multiply_by_upper(self.root, functions)
        return functions
