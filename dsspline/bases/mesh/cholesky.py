"""Sparse Cholesky factors by nested dissection, and the entries of the inverse on their pattern.

The factor is multifrontal, and its dense arithmetic runs without the GIL. A front eliminates k
unknowns, which are coupled to m later ones: its boundary. It owns a (k + m) × k panel [L11; L21] of
the factor, and passes an m × m block to its parent. Both are column-major, and only their lower
triangles mean anything.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dsspline.core import blas
from dsspline.core.blas import LEFT, LOWER, NON_UNIT, PLAIN, RIGHT, TRANSPOSED
from dsspline.core.compiled import compiled, inlined
from dsspline.core.rows import Array

# Smaller leaves save fill, but cost more in calls to BLAS than they save.
_LEAF_SIZE = 32


class Fronts(NamedTuple):
    """Where everything lies. Fronts are in postorder, and unknowns in order of elimination.

    Attributes
    ----------
    first : each front's first unknown, and then the number of unknowns.
    edge : where each front's part of `boundary` and `in_parent` starts, and then their length.
    boundary : the later unknowns that a front is coupled to, ascending.
    in_parent : the place of each of those among the rows of the parent's panel.
    children : two fronts for each front, or -1.
    panel : where each panel starts in the factor, and then the factor's length.
    block : where each block starts in the workspace, and then the workspace's length.
    """

    first: Array
    edge: Array
    boundary: Array
    in_parent: Array
    children: Array
    panel: Array
    block: Array


@compiled
def _shape(fronts: Fronts, front: int) -> tuple[int, int]:
    return (
        fronts.first[front + 1] - fronts.first[front],
        fronts.edge[front + 1] - fronts.edge[front],
    )


@compiled
def _exchange(fronts: Fronts, front: int, factor: Array, work: Array, upwards: bool) -> None:
    """Add the children's blocks into a front, or fill them from it."""
    k, m = _shape(fronts, front)
    for child in fronts.children[front]:
        if child < 0:
            continue
        places = fronts.in_parent[fronts.edge[child] : fronts.edge[child + 1]]
        size = len(places)
        for j in range(size):
            column = work[fronts.block[child] + j * size + j :]
            rows = places[j:]
            if places[j] < k:
                target, skipped = factor[fronts.panel[front] + places[j] * (k + m) :], 0
            else:
                target, skipped = work[fronts.block[front] + (places[j] - k) * m :], k
            # Unsigned indices spare the test for negative ones, in the hottest loops.
            if upwards:
                for i in range(size - j):
                    target[np.uint64(rows[i] - skipped)] += column[i]
            else:
                for i in range(size - j):
                    column[i] = target[np.uint64(rows[i] - skipped)]


@compiled
def factorise(fronts: Fronts, factor: Array, work: Array) -> bool:
    """Overwrite a matrix with its factor; False if it is not positive definite."""
    info = np.zeros(1, np.int32)
    for front in range(len(fronts.children)):
        k, m = _shape(fronts, front)
        panel, block = factor[fronts.panel[front] :], work[fronts.block[front] :]
        for i in range(m * m):
            block[i] = 0.0
        _exchange(fronts, front, factor, work, np.bool_(True))
        if k:
            blas.potrf((LOWER, k, panel, k + m, info))
        if info[0]:
            return False
        if k and m:
            below = panel[k:]
            blas.trsm((RIGHT, LOWER, TRANSPOSED, NON_UNIT, m, k, 1.0, panel, k + m, below, k + m))
            blas.syrk((LOWER, PLAIN, m, k, -1.0, below, k + m, 1.0, block, m))
    return True


@compiled
def invert(fronts: Fronts, factor: Array, work: Array) -> None:
    """Overwrite a factor with the inverse Σ on the same pattern, by Takahashi's recurrence.

    With Y = L21 L11⁻¹: Σ21 = −Σ22 Y and Σ11 = (L11 L11ᵀ)⁻¹ − Yᵀ Σ21. The blocks carry Σ22 down
    the tree; this is `factorise` run backwards, so they fit the same places in the workspace.
    """
    info = np.zeros(1, np.int32)
    for front in range(len(fronts.children) - 1, -1, -1):
        k, m = _shape(fronts, front)
        panel, block = factor[fronts.panel[front] :], work[fronts.block[front] :]
        below, y = panel[k:], np.empty(m * k)
        for j in range(k):
            source, target = below[j * (k + m) :], y[j * m :]
            for i in range(m):
                target[i] = source[i]
        if k and m:
            blas.trsm((RIGHT, LOWER, PLAIN, NON_UNIT, m, k, 1.0, panel, k + m, y, m))
            blas.symm((LEFT, LOWER, m, k, -1.0, block, m, y, m, 0.0, below, k + m))
        if k:
            blas.potri((LOWER, k, panel, k + m, info))
        if k and m:
            blas.gemm((TRANSPOSED, PLAIN, k, k, m, -1.0, y, m, below, k + m, 1.0, panel, k + m))
        _exchange(fronts, front, factor, work, np.bool_(False))


@compiled
def substitute_forwards(fronts: Fronts, factor: Array, x: Array) -> None:
    """Overwrite x (unknowns, r), which BLAS sees as its transpose, with L⁻¹ x."""
    r = x.shape[1]
    for front in range(len(fronts.children)):
        k, m = _shape(fronts, front)
        if not k:
            continue
        panel, own = factor[fronts.panel[front] :], x[fronts.first[front] :]
        blas.trsm((RIGHT, LOWER, TRANSPOSED, NON_UNIT, r, k, 1.0, panel, k + m, own, r))
        later = np.empty((m, r))
        blas.gemm((PLAIN, TRANSPOSED, r, m, k, 1.0, own, r, panel[k:], k + m, 0.0, later, r))
        for i in range(m):
            for j in range(r):
                x[fronts.boundary[fronts.edge[front] + i], j] -= later[i, j]


@compiled
def substitute_backwards(fronts: Fronts, factor: Array, x: Array) -> None:
    """Overwrite x (unknowns, r) with L⁻ᵀ x."""
    r = x.shape[1]
    for front in range(len(fronts.children) - 1, -1, -1):
        k, m = _shape(fronts, front)
        if not k:
            continue
        panel, own = factor[fronts.panel[front] :], x[fronts.first[front] :]
        later = np.empty((m, r))
        for i in range(m):
            for j in range(r):
                later[i, j] = x[fronts.boundary[fronts.edge[front] + i], j]
        blas.gemm((PLAIN, PLAIN, r, k, m, -1.0, later, r, panel[k:], k + m, 1.0, own, r))
        blas.trsm((RIGHT, LOWER, PLAIN, NON_UNIT, r, k, 1.0, panel, k + m, own, r))


@compiled
def _add_solution(fronts: Fronts, factor: Array, rows: Array, right: Array, out: Array) -> None:
    x = np.empty((len(rows), right.shape[1]))
    for i, row in enumerate(rows):
        for j in range(x.shape[1]):
            x[i, j] = right[row, j]
    if x.shape[1] == 1:
        _substitute_one(fronts, factor, x.reshape(-1))
    else:
        substitute_forwards(fronts, factor, x)
        substitute_backwards(fronts, factor, x)
    for i, row in enumerate(rows):
        for j in range(x.shape[1]):
            out[row, j] += x[i, j]


@compiled
def _substitute_one(fronts: Fronts, factor: Array, x: Array) -> None:
    """Overwrite a vector with (L Lᵀ)⁻¹ x. For one column, calls to BLAS cost more than they do."""
    n_fronts, work = len(fronts.children), np.empty(len(x))
    for turn in range(2 * n_fronts):
        is_forwards = turn < n_fronts
        front = turn if is_forwards else 2 * n_fronts - 1 - turn
        (k, m), first, edge = _shape(fronts, front), fronts.first[front], fronts.edge[front]
        for i in range(k + m):
            work[i] = x[first + i if i < k else fronts.boundary[edge + i - k]]
        for count in range(k):
            j = count if is_forwards else k - 1 - count
            column, later = factor[fronts.panel[front] + j * (k + m + 1) :], work[j + 1 : k + m]
            if is_forwards:
                work[j] = value = work[j] / column[0]
                for i in range(len(later)):
                    later[i] -= value * column[i + 1]
            else:
                work[j] = (work[j] - _dot(column[1:], later)) / column[0]
        for i in range(k + m * is_forwards):
            x[first + i if i < k else fronts.boundary[edge + i - k]] = work[i]


@inlined
def _dot(longer: Array, vector: Array) -> float:
    """In four sums, which the processor can work on at once."""
    a = b = c = d = 0.0
    whole = len(vector) // 4 * 4
    for i in range(0, whole, 4):
        u = np.uint64(i)
        a += longer[u] * vector[u]
        b += longer[u + np.uint64(1)] * vector[u + np.uint64(1)]
        c += longer[u + np.uint64(2)] * vector[u + np.uint64(2)]
        d += longer[u + np.uint64(3)] * vector[u + np.uint64(3)]
    for i in range(whole, len(vector)):
        a += longer[i] * vector[i]
    return a + b + c + d


@dataclass(frozen=True)
class Dissection:
    """A tree of fronts in postorder. Coupled unknowns lie on one path from a leaf to the root.

    Attributes
    ----------
    front : the front that eliminates each unknown.
    children : two fronts for each front, or -1.
    """

    front: Array
    children: Array

    @property
    def parent(self) -> Array:
        """Each front's parent; the root is its own."""
        parent = np.arange(len(self.children))
        fronts, sides = np.nonzero(self.children >= 0)
        parent[self.children[fronts, sides]] = fronts
        return parent

    def extended(self, links: sparse.csr_array) -> Dissection:
        """Add an unknown for each row of `links`, which marks the present unknowns that it meets.

        It joins the lowest front above all of those, so a station's offset is eliminated beside
        the station and an orbit's near the root. Two new unknowns may be coupled to each other
        if they meet a common one.
        """
        met, starts = self.front[links.indices], links.indptr[:-1]
        lowest, highest = np.minimum.reduceat(met, starts), np.maximum.reduceat(met, starts)
        parent = self.parent
        # In postorder, the first ancestor of the lowest that is not before the highest spans both.
        while (climbing := lowest < highest).any():
            lowest[climbing] = parent[lowest[climbing]]
        return replace(self, front=np.concatenate([self.front, lowest]))


def dissect(coordinates: Array, graph: sparse.csr_array) -> Dissection:
    """Halve the nodes (axes, nodes) of a symmetric graph again and again by straight cuts.

    Each cut takes the best of the axes and their diagonals, since one that follows the lines of
    the mesh holds the fewest nodes.
    """
    signs = product((-1, 0, 1), repeat=len(coordinates))
    heights = np.array([way for way in signs if way > (0,) * len(way)]) @ coordinates
    reach = np.array([np.maximum.reduceat(h[graph.indices], graph.indptr[:-1]) for h in heights])
    front = np.empty(coordinates.shape[1], np.int64)
    children: list[tuple[int, int]] = []

    def split(nodes: Array) -> int:
        if not len(nodes):
            return -1
        halves = (-1, -1)
        if len(nodes) > _LEAF_SIZE:
            before, after = _best_cut(heights[:, nodes], reach[:, nodes])
            if before.any() and after.any():
                halves = split(nodes[before]), split(nodes[after])
                nodes = nodes[~(before | after)]
        front[nodes] = len(children)
        children.append(halves)
        return len(children) - 1

    split(np.arange(len(front)))
    return Dissection(front, np.array(children))


def _best_cut(heights: Array, reach: Array) -> tuple[Array, Array]:
    """Two sets with no link between them; `reach` is the height of a node's highest neighbour."""
    level = (heights.mean(axis=1) + reach.mean(axis=1))[:, None] / 2
    before, after = reach <= level, heights > level
    n_before, n_after = before.sum(axis=1), after.sum(axis=1)
    best = np.argmax(n_before * n_after / (heights.shape[1] + 1 - n_before - n_after))
    return before[best], after[best]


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
        self.fronts = Fronts(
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
        return self._factorised(values)

    def factorise_at(self, slots: Array, entries: Array) -> Cholesky:
        """The same for the one matrix that has these entries in these slots."""
        values = np.zeros(self.fronts.panel[-1])
        values[slots] = entries
        return self._factorised(values)

    def _factorised(self, values: Array) -> Cholesky:
        succeeded = factorise(self.fronts, values, np.empty(self.fronts.block[-1]))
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
        substitute_forwards(self._elimination.fronts, self._values, x)
        return self.colour(x).reshape(right.shape)

    def add_solution(self, right: Array, out: Array, rows: Array) -> None:
        """``out[rows] += H⁻¹ right[rows]``, where `rows` are in the order of elimination."""
        _add_solution(self._elimination.fronts, self._values, rows, right, out)

    def colour(self, noise: Array) -> Array:
        """Turn columns of white noise into columns with covariance H⁻¹."""
        x = np.array(noise, float, order="C")
        substitute_backwards(self._elimination.fronts, self._values, x)
        return self._elimination.restore_order(x)

    def copy(self) -> Cholesky:
        """A factor with memory of its own."""
        return Cholesky(self._elimination, self._values.copy())

    def into_inverse(self) -> Array:
        """The entries of H⁻¹, by `Elimination.slots`. They take the factor's memory and end it."""
        fronts, values = self._elimination.fronts, self._values
        del self._values
        invert(fronts, values, np.empty(fronts.block[-1]))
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
