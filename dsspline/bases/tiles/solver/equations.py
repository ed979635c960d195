"""The normal equations of one window, for the response and for each effect's column at once.

With G the stiffness, C the lumped mass and L = C⁻¹G, the matrix is

    H = XᵀWX + G₁ + Lᵀ C₂ L + Lᵀ G₃ L,

where G₁ and G₃ are G with each edge scaled by a local strength, and C₂ is C scaled likewise. With
even strengths and no third term, it is the matrix of `bases.mesh.system` over σ².
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dsspline.bases.mesh.barrier import ABOVE_ROUNDING, severed
from dsspline.bases.mesh.cholesky import Cholesky
from dsspline.bases.tiles.cells import TriangleSums, entry
from dsspline.bases.tiles.windows import Shape, Window
from dsspline.core.compiled import compiled, inlined
from dsspline.core.rows import Array


@dataclass(frozen=True)
class DataTerms:
    """What some lines of sums add to the equations, for the columns Y.

    Attributes
    ----------
    gram : XᵀWX, on `Shape.edges`.
    moments, products : XᵀWY and YᵀWY.
    """

    gram: sparse.csr_array
    moments: Array
    products: Array

    @staticmethod
    def of(
        shape: Shape, corners: Array, lines: TriangleSums, scales: Array, columns: Array
    ) -> DataTerms:
        """Add up lines with these local `corners`, each times its scale. `columns` ascend."""
        edges, m = shape.edges, len(columns)
        gram, moments, products = (
            np.zeros(edges.nnz),
            np.zeros((edges.shape[0], m)),
            np.zeros((m, m)),
        )
        levels = np.searchsorted(columns, lines.labels)
        given = corners, np.array(lines.sums), scales, levels, lines.n_amounts
        _add_data(edges.indptr, edges.indices, *given, gram, moments, products)
        return DataTerms(on_pattern(edges, gram), moments, products)


class Equations:
    """H on a window. `strengths` (nodes, 3) are those of the three terms of the penalty.

    `tying` adds so many times `Window.ties`, which hold a basin without rows.
    """

    def __init__(
        self, window: Window, strengths: Array, order: int, gram: Array, tying: float = 0.0
    ) -> None:
        self.window, edges = window, window.shape.edges
        self._pattern = window.shape.pattern(order)
        stiffness, self.mass = window_elements(window)
        # A node outside the mesh meets no other, and keeps its place with an equation of its own.
        outside = ~window.is_on_mesh
        entries = self._pattern.entries
        given = stiffness, self.mass, np.ascontiguousarray(strengths), gram, order
        values = _assemble(edges.indptr, edges.indices, *given, entries.indptr, entries.indices)
        self.matrix = on_pattern(entries, values)
        if outside.any():
            self.add_to_diagonal(outside * 1.0)
        if tying:
            self.add_to_diagonal(tying * window.ties + ABOVE_ROUNDING * strengths.sum(axis=1))

    def add_to_diagonal(self, values: Array) -> None:
        """Change H, before it is factorised."""
        self.matrix.setdiag(self.matrix.diagonal() + values)

    @cached_property
    def factor(self) -> Cholesky:
        """That of H among the free nodes."""
        return self._pattern.elimination.factorise_at(
            self._pattern.slots, self.matrix.data[self._pattern.upper]
        )

    def solve(self, right: Array, held: Array | None = None) -> Array:
        """The solution (nodes, columns) that equals `held`, or zero, on the rim."""
        free = self.window.shape.free
        if held is None:
            solution = np.zeros_like(right)
        else:
            solution, right = held.copy(), right - self.matrix @ held
        solution[free] += self.factor.solve(right[free])
        return solution

    def into_covariance(self) -> sparse.csr_array:
        """The covariance on `Shape.edges`, given the rim. This uses up the factor."""
        edges, inverse = self.window.shape.edges, self.factor.into_inverse()
        del self.factor
        values = np.zeros(edges.nnz)
        values[self._pattern.free_edges] = inverse[self._pattern.edge_slots]
        return on_pattern(edges, values)


def window_elements(window: Window) -> tuple[Array, Array]:
    """The `elements` of a window, with its cuts. A node outside the mesh has a mass of 1."""
    edges, present = window.shape.edges, window.corners[window.is_present]
    stiffness, mass = elements(edges.indptr, edges.indices, present, window.vertices)
    mass[~window.is_on_mesh] = 1.0
    if window.is_cut is not None:
        stiffness = severed(stiffness, edges.tocoo().coords, window.is_cut)
    return stiffness, mass


def on_pattern(pattern: sparse.csr_array, values: Array) -> sparse.csr_array:
    """The matrix with these entries."""
    return sparse.csr_array((values, pattern.indices, pattern.indptr), pattern.shape)


@inlined
def _place(starts: Array, others: Array, node: int, other: int) -> int:
    place = starts[node]
    while others[place] != other:
        place += 1
    return place


@compiled
def elements(starts: Array, others: Array, corners: Array, vertices: Array) -> tuple[Array, Array]:
    """G on a pattern, and the diagonal of C, as in `bases.mesh.penalty`."""
    stiffness, mass, squares = np.zeros(len(others)), np.zeros(len(vertices)), np.empty(3)
    for triangle in corners:
        for tip in range(3):
            left, right = vertices[triangle[(tip + 1) % 3]], vertices[triangle[(tip + 2) % 3]]
            x, y, z = left[0] - right[0], left[1] - right[1], left[2] - right[2]
            squares[tip] = x * x + y * y + z * z
        a, b, c = squares[0], squares[1], squares[2]
        area = np.sqrt(4 * a * b - (a + b - c) ** 2) / 4
        for tip in range(3):
            half_cotangent = (a + b + c - 2 * squares[tip]) / (8 * area)
            for turn in (1, 2):
                node, other = triangle[(tip + turn) % 3], triangle[(tip + 3 - turn) % 3]
                stiffness[_place(starts, others, node, other)] -= half_cotangent
                stiffness[_place(starts, others, node, node)] += half_cotangent
                mass[node] += half_cotangent * squares[tip] / 4
    return stiffness, mass


@compiled
def _scaled_edges(starts: Array, others: Array, stiffness: Array, strengths: Array) -> Array:
    """Each edge times the geometric mean of its ends' strengths, with rows that add to zero."""
    result, roots = np.zeros(len(others)), np.sqrt(strengths)
    for node in range(len(strengths)):
        diagonal = _place(starts, others, node, node)
        for place in range(starts[node], starts[node + 1]):
            if place != diagonal:
                result[place] = stiffness[place] * roots[node] * roots[others[place]]
                result[diagonal] -= result[place]
    return result


@compiled
def _assemble(
    starts: Array,
    others: Array,
    stiffness: Array,
    mass: Array,
    strengths: Array,
    gram: Array,
    order: int,
    wide_starts: Array,
    wide_others: Array,
) -> Array:
    """H on the wide pattern. Row i is that of XᵀWX + G₁, plus tᵀL for t = (C₂ + G₃) L eᵢ."""
    first = _scaled_edges(starts, others, stiffness, strengths[:, 0].copy()) + gram
    third = _scaled_edges(starts, others, stiffness, strengths[:, 2].copy())
    values, row, t = np.empty(len(wide_others)), np.zeros(len(mass)), np.zeros(len(mass))
    for node in range(len(mass)):
        for place in range(starts[node], starts[node + 1]):
            k = others[place]
            row[k] += first[place]
            t[k] += stiffness[place] * strengths[k, 1]
            if order > 2:
                laplacian = stiffness[place] / mass[k]
                for further in range(starts[k], starts[k + 1]):
                    t[others[further]] += laplacian * third[further]
        reached = wide_others[wide_starts[node] : wide_starts[node + 1]]
        for k in reached:
            if t[k] != 0:
                share, t[k] = t[k] / mass[k], 0.0
                for further in range(starts[k], starts[k + 1]):
                    row[others[further]] += share * stiffness[further]
        for place, k in enumerate(reached):
            values[wide_starts[node] + place], row[k] = row[k], 0.0
    return values


@compiled
def _add_data(
    starts: Array,
    others: Array,
    corners: Array,
    sums: Array,
    scales: Array,
    levels: Array,
    n_amounts: int,
    gram: Array,
    moments: Array,
    products: Array,
) -> None:
    for line in range(len(sums)):
        own, scale = sums[line], scales[line]
        for a in range(3):
            node, weight = corners[line, a], 0.0
            for b in range(3):
                gram[_place(starts, others, node, corners[line, b])] += scale * own[entry(a, b)]
                weight += scale * own[entry(a, b)]
            for j in range(n_amounts):
                moments[node, j] += scale * own[entry(3 + j, a)]
            # A level's column is 1 in these rows, which is the sum of the shares.
            for level in levels[line]:
                moments[node, level] += weight
                for other in levels[line]:
                    products[level, other] += weight
                for j in range(n_amounts):
                    products[level, j] += scale * own[entry(3 + j, a)]
                    products[j, level] += scale * own[entry(3 + j, a)]
        for i in range(n_amounts):
            for j in range(n_amounts):
                products[i, j] += scale * own[entry(3 + i, 3 + j)]
