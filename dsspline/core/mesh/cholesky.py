"""Sparse Cholesky factors, and the entries of the inverse that lie on their pattern."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dsspline.core.mesh import fronts as dense
from dsspline.core.mesh.dissection import Dissection
from dsspline.core.rows import Array


@dataclass(frozen=True)
class Placed:
    """A symmetric matrix by its upper triangle, and the place of each entry in a factor."""

    upper: sparse.coo_array
    slots: Array

    def __matmul__(self, x: Array) -> Array:
        return self.upper @ x + self.upper.T @ x - (self.upper.diagonal() * x.T).T

    def trace_with(self, inverse: Array) -> float:
        """The trace of its product with the result of `Cholesky.into_inverse`."""
        products = self.upper.data * inverse[self.slots]
        return float(2 * products.sum() - products[self.upper.row == self.upper.col].sum())


class Elimination:
    """The symbolic factor that all weighted sums of some symmetric matrices share."""

    def __init__(self, dissection: Dissection, patterns: Sequence[sparse.coo_array]) -> None:
        self.order = np.argsort(dissection.front, kind="stable")
        self.size = len(self.order)
        self._rank = np.argsort(self.order)
        self._front = dissection.front[self.order]
        children = dissection.children
        first = np.searchsorted(self._front, np.arange(len(children) + 1))
        boundaries = _boundaries(self._couplings(patterns, len(children)), first, children)
        k, m = np.diff(first), np.array([len(boundary) for boundary in boundaries])
        owner, boundary = np.repeat(np.arange(len(m)), m), np.concatenate(boundaries)
        self._first, self._edge, self._height = first, _starts(m), k + m
        self._keys = owner * self.size + boundary
        self.fronts = dense.Fronts(
            first=first,
            edge=self._edge,
            boundary=boundary,
            in_parent=self._row_in(dissection.parent[owner], boundary),
            children=children,
            panel=_starts(k * (k + m)),
            block=_stack_blocks(m * m, dissection),
        )
        self.diagonal = self.slots(self.order, self.order)

    @property
    def n_bytes(self) -> int:
        """The memory of one factor and its workspace."""
        return 8 * int(self.fronts.panel[-1] + self.fronts.block[-1])

    def slots(self, rows: Array, columns: Array) -> Array:
        """Where a factor keeps these entries, which must lie on the pattern."""
        earlier, later = self._ranked(rows, columns)
        front = self._front[earlier]
        column = self.fronts.panel[front] + (earlier - self._first[front]) * self._height[front]
        return column + self._row_in(front, later)

    def place(self, upper: sparse.coo_array) -> Placed:
        """Find the slots of an upper triangle without repeated entries."""
        return Placed(upper, self.slots(upper.row, upper.col))

    def factorise(self, parts: Iterable[tuple[float, Placed]]) -> Cholesky:
        """Factorise Σ weight × matrix; raises LinAlgError unless it is positive definite."""
        values = np.zeros(self.fronts.panel[-1])
        for weight, part in parts:
            values[part.slots] += weight * part.upper.data
        succeeded = dense.factorise(self.fronts, values, np.empty(self.fronts.block[-1]))
        if not (succeeded and np.isfinite(values[self.diagonal]).all()):
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        return Cholesky(self, values)

    def restore_order(self, x: Array) -> Array:
        """Take rows from the order of elimination back to the caller's."""
        return x[self._rank]

    def _ranked(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        rows, columns = self._rank[rows], self._rank[columns]
        return np.minimum(rows, columns), np.maximum(rows, columns)

    def _couplings(self, patterns: Sequence[sparse.coo_array], n_fronts: int) -> sparse.csr_array:
        """For each front, the unknowns that the matrices couple to its own."""
        total = sparse.csr_array((n_fronts, self.size), dtype=bool)
        for pattern in patterns:
            earlier, later = self._ranked(pattern.row, pattern.col)
            marks = np.ones(len(later), bool)
            total += sparse.csr_array((marks, (self._front[earlier], later)), shape=total.shape)
        return total

    def _row_in(self, front: Array, unknown: Array) -> Array:
        rows = unknown - self._first[front]
        beyond = np.flatnonzero(unknown >= self._first[front + 1])
        front = front[beyond]
        place = np.searchsorted(self._keys, front * self.size + unknown[beyond])
        rows[beyond] = self._height[front] - (self._edge[front + 1] - place)
        return rows


class Cholesky:
    """L with L Lᵀ = H."""

    def __init__(self, elimination: Elimination, values: Array) -> None:
        self._elimination, self._values, self.size = elimination, values, elimination.size
        self.log_determinant = 2 * float(np.log(values[elimination.diagonal]).sum())

    def solve(self, right: Array) -> Array:
        """H⁻¹ times a vector or the columns of a matrix."""
        x = np.ascontiguousarray(right[self._elimination.order], float).reshape(len(right), -1)
        dense.substitute_forwards(self._elimination.fronts, self._values, x)
        return self.colour(x).reshape(right.shape)

    def colour(self, noise: Array) -> Array:
        """Turn columns of white noise into columns with covariance H⁻¹."""
        x = np.array(noise, float, order="C")
        dense.substitute_backwards(self._elimination.fronts, self._values, x)
        return self._elimination.restore_order(x)

    def copy(self) -> Cholesky:
        """A factor with memory of its own."""
        return Cholesky(self._elimination, self._values.copy())

    def into_inverse(self) -> Array:
        """The entries of H⁻¹, by `Elimination.slots`. They take the factor's memory and end it."""
        fronts, values = self._elimination.fronts, self._values
        del self._values
        dense.invert(fronts, values, np.empty(fronts.block[-1]))
        return values


def _starts(sizes: Array) -> Array:
    return np.concatenate([[0], np.cumsum(sizes)])


def _boundaries(couplings: sparse.csr_array, first: Array, children: Array) -> list[Array]:
    boundaries: list[Array] = []
    for front, pair in enumerate(children.tolist()):
        own = couplings.indices[couplings.indptr[front] : couplings.indptr[front + 1]]
        inherited = [boundaries[child] for child in pair if child >= 0]
        met = np.sort(np.concatenate([own, *inherited], dtype=np.int64))
        boundaries.append(met[(met >= first[front + 1]) & (np.diff(met, prepend=-1) > 0)])
    return boundaries


def _stack_blocks(sizes: Array, dissection: Dissection) -> Array:
    """Places for the blocks, on two stacks that alternate by depth.

    A front's block is built while its children's are read, so it cannot share their stack.
    """
    parent, side = dissection.parent, np.zeros(len(sizes), np.int64)
    for front in range(len(sizes) - 2, -1, -1):
        side[front] = 1 - side[parent[front]]
    starts, tops = np.zeros(len(sizes), np.int64), [0, 0]
    for front, pair in enumerate(dissection.children.tolist()):
        starts[front] = tops[side[front]]
        tops[side[front]] += sizes[front]
        tops[1 - side[front]] -= sum(sizes[child] for child in pair if child >= 0)
    starts[side == 1] += (starts + sizes)[side == 0].max()
    return np.append(starts, (starts + sizes).max())
