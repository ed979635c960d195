"""All that a mesh keeps of some rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from dsspline.core.rows import Array, Rows
from dsspline.core.stored import stored
from dsspline.core.survey import sorted_labels
from dsspline.core.terms.parametric import level_codes


@stored("mesh_sums", nodes="touched_node", moments="summed_column")
@dataclass(frozen=True)
class MeshSums:
    """XᵀWX and XᵀWy over the columns that the rows touch.

    The columns of X are the `nodes`, then the constant and the other unpenalised functions, then
    the `levels` of each random term.

    Attributes
    ----------
    n_obs, weight : the number of rows, and Σw.
    centre, squares : the weighted mean of y, and Σw(y − centre)².
    nodes : the nodes whose triangles hold rows, ascending.
    levels : the sorted labels of each random term.
    gram : the upper triangle of XᵀWX.
    moments : XᵀW(y − centre).
    """

    n_obs: int
    weight: float
    centre: float
    squares: float
    nodes: Array
    levels: tuple[Array, ...]
    gram: sparse.csr_array
    moments: Array

    @staticmethod
    def of(
        rows: Rows, corners: Array, shares: Array, fixed: Array, labels: Sequence[Array]
    ) -> MeshSums:
        """Sum rows, given their nodes and weights (rows, 3), and functions `fixed` (m, rows)."""
        n = len(rows)
        weights = np.ones(n) if rows.weights is None else rows.weights
        # Measuring from the first row keeps a constant response exactly constant.
        centre = float(rows.y[0] + weights @ (rows.y - rows.y[0]) / weights.sum())
        root = np.sqrt(weights)
        response, fixed = root * (rows.y - centre), np.ascontiguousarray((root * fixed).T)

        nodes, basis = _sparse_columns(corners, shares * root[:, None])
        indicators = [_sparse_columns(column[:, None], root[:, None]) for column in labels]
        parts = [basis, fixed, *(matrix for _, matrix in indicators)]
        blocks = [
            [sparse.coo_array(a.T @ b) if i <= j else None for j, b in enumerate(parts)]
            for i, a in enumerate(parts)
        ]
        return MeshSums(
            n_obs=n,
            weight=float(weights.sum()),
            centre=centre,
            squares=float(response @ response),
            nodes=nodes,
            levels=tuple(levels for levels, _ in indicators),
            gram=sparse.triu(sparse.block_array(blocks), format="csr"),
            moments=np.concatenate([part.T @ response for part in parts]),
        )

    @property
    def n_fixed(self) -> int:
        """The number of unpenalised functions, the constant included."""
        return len(self.moments) - len(self.nodes) - sum(map(len, self.levels))

    def merge(self, other: MeshSums) -> MeshSums:
        """The sums of both sets of rows; neither input changes."""
        weight = self.weight + other.weight
        gap = other.centre - self.centre
        centre = self.centre + gap * (other.weight / weight)
        # Both lists are sorted, so a stable sort merges them in linear time.
        nodes = np.sort(np.concatenate([self.nodes, other.nodes]), kind="stable")
        nodes = nodes[np.diff(nodes, prepend=-1) > 0]
        levels = tuple(
            sorted_labels([a, b]) for a, b in zip(self.levels, other.levels, strict=True)
        )
        first, second = (part._centred_on(centre).widened(nodes, levels) for part in (self, other))
        return replace(
            first,
            n_obs=self.n_obs + other.n_obs,
            weight=weight,
            squares=first.squares + second.squares,
            gram=first.gram + second.gram,
            moments=first.moments + second.moments,
        )

    def widened(self, nodes: Array, levels: tuple[Array, ...]) -> MeshSums:
        """The same sums over more nodes and levels."""
        places = [np.searchsorted(nodes, self.nodes), len(nodes) + np.arange(self.n_fixed)]
        size = len(nodes) + self.n_fixed
        for known, own in zip(levels, self.levels, strict=True):
            places.append(size + level_codes(known, own))
            size += len(known)
        # The places ascend, so rows stay sorted and the triangle stays upper.
        place = np.concatenate(places).astype(sparse.get_index_dtype(maxval=size + self.gram.nnz))
        moments, starts = np.zeros(size), np.zeros(size + 1, place.dtype)
        moments[place], starts[place + 1] = self.moments, np.diff(self.gram.indptr)
        entries = self.gram.data, place[self.gram.indices], np.cumsum(starts, dtype=place.dtype)
        gram = sparse.csr_array(entries, shape=(size, size))
        return replace(self, nodes=nodes, levels=levels, gram=gram, moments=moments)

    def column_weights(self) -> Array:
        """XᵀW1."""
        constant = np.zeros(len(self.moments))
        constant[len(self.nodes)] = 1.0
        # The constant's entries lie partly in its column of the triangle, partly in its row.
        above, beside = self.gram @ constant, constant @ self.gram
        return np.concatenate([above[: len(self.nodes)], beside[len(self.nodes) :]])

    def _centred_on(self, centre: float) -> MeshSums:
        shift = self.centre - centre
        return replace(
            self,
            centre=centre,
            squares=self.squares + self.weight * shift**2,
            moments=self.moments + shift * self.column_weights(),
        )


def _sparse_columns(keys: Array, values: Array) -> tuple[Array, sparse.csr_array]:
    """The distinct keys, sorted, and a matrix with a column for each that holds `values`."""
    codes, distinct = pd.factorize(keys.ravel(), sort=True, size_hint=1024)
    starts = np.arange(0, keys.size + 1, keys.shape[1], dtype=np.int32)
    entries = values.ravel(), codes.astype(np.int32), starts
    return distinct, sparse.csr_array(entries, shape=(len(keys), len(distinct)))
