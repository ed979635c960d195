"""A tile's window with all that its steps share: the powers of the Laplacian, and their factors.

With G the stiffness and C the lumped mass, Q_k = C (C⁻¹G)^k.
"""

from __future__ import annotations

from functools import cached_property, lru_cache

import numpy as np
import pandas as pd
from scipy import sparse

from dsspline.bases.mesh.cholesky import Cholesky
from dsspline.bases.stepped.ground import tiles_of
from dsspline.bases.tiles.atlas import Atlas
from dsspline.bases.tiles.cells import TriangleSums
from dsspline.bases.tiles.solver.equations import on_pattern, window_elements
from dsspline.bases.tiles.windows import Twins, Window, whole
from dsspline.core.compiled import compiled
from dsspline.core.rows import Array


class Sheet:
    """Fields on it have the shape (slices, nodes, columns).

    Attributes
    ----------
    twins : below the top, the window with the same part of the next coarser level.
    is_free : the nodes that are solved for. The others are the rim, or lie outside the mesh.
    sides : the ends (2, sides) of the triangles' sides. A *spread* lists the variance at each node,
        and then that of the difference along each side.
    conductances : −G on those sides.
    """

    def __init__(self, window: Window, order: int, twins: Twins | None = None) -> None:
        self.window, self.twins, self.edges = window, twins, window.shape.edges
        self.n_nodes, edges = len(window.nodes), self.edges
        self._order, self._pattern = order, window.shape.pattern(order)
        stiffness, self.mass = window_elements(window)
        self.is_free = window.is_on_mesh & np.isin(np.arange(self.n_nodes), window.shape.free)
        rows, columns = edges.tocoo().coords
        self._laplacian = stiffness / self.mass[rows]
        self._diagonal, self._upper = (
            np.flatnonzero(rows == columns),
            np.flatnonzero(rows < columns),
        )
        self.sides = np.array([rows[self._upper], columns[self._upper]])
        self.conductances = np.maximum(-stiffness[self._upper], 0)

    @cached_property
    def tiles(self) -> list[int]:
        """Those whose rows may lie in it, ascending."""
        return np.sort(pd.unique(tiles_of(self.window.atlas, self.window.triangles))).tolist()

    def within(self, lines: TriangleSums) -> tuple[TriangleSums, Array]:
        """Those of some lines that lie in it, and their local triangles."""
        local = self.window.local_triangles(lines.triangles)
        return lines[local >= 0], local[local >= 0]

    def laplacian(self, field: Array, out: Array) -> Array:
        """Write C⁻¹G times a field to `out`, and return that."""
        _multiply(self.edges.indptr, self.edges.indices, self._laplacian, field, out)
        return out

    def on_diagonal(self, values: Array) -> Array:
        """The entries on `edges` of a diagonal matrix."""
        entries = np.zeros(self.edges.nnz)
        entries[self._diagonal] = values
        return entries

    def factorise(self, strengths: Array, gram: Array | None) -> SheetFactor:
        """The factor of Σ strength × Q_k + gram among the free nodes."""
        pattern, (powers, outside, places, edges) = self._pattern, self._plan
        entries = strengths @ powers
        entries[outside] = 1.0
        if gram is not None:
            entries[places] += gram[edges]
        factor = pattern.elimination.factorise_at(pattern.slots, entries)
        return SheetFactor(factor, self._rows)

    def spread(self, factor: SheetFactor) -> Array:
        """The spread of the inverse of a factor."""
        pattern, covariance = self._pattern, np.zeros(self.edges.nnz)
        covariance[pattern.free_edges] = factor.cholesky.copy().into_inverse()[pattern.edge_slots]
        nodes = covariance[self._diagonal] * self.is_free
        return np.concatenate([nodes, nodes[self.sides].sum(axis=0) - 2 * covariance[self._upper]])

    @cached_property
    def outline(self) -> tuple[dict[str, Array], Array]:
        """What evaluates its maps where they count in the blend, and the spread's places there."""
        window = self.window
        kept = np.flatnonzero(window.is_present & window.weights[window.corners].any(axis=1))
        corners = window.corners[kept := kept[np.argsort(window.triangles[kept])]]
        ends = np.sort([corners[:, [1, 2, 0]], corners[:, [2, 0, 1]]], axis=0).astype(np.int64)
        keys = self.sides[0].astype(np.int64) * self.n_nodes + self.sides[1]
        order = np.argsort(keys)
        sides = order[np.searchsorted(keys[order], ends[0] * self.n_nodes + ends[1])]
        places, local = np.unique([corners, self.n_nodes + sides], return_inverse=True)
        outline = {"triangles": window.triangles[kept], "places": local.astype(np.int32)}
        weights = window.weights[places[places < self.n_nodes]]
        return outline | {"weights": weights.astype(np.float32)}, places

    @cached_property
    def _rows(self) -> Array:
        return self.window.shape.free[self._pattern.elimination.order]

    @cached_property
    def _plan(self) -> tuple[Array, Array, Array, Array]:
        """Each Q_k on a factor's entries; those of outside nodes; and pairs with a gram's."""
        pattern = self._pattern
        row, column = (nodes[pattern.upper] for nodes in pattern.entries.tocoo().coords)
        powers = [sparse.diags_array(self.mass, format="csr")]
        for _ in range(self._order):
            powers.append(powers[-1] @ on_pattern(self.edges, self._laplacian))
        numbers = on_pattern(self.edges, np.arange(1, self.edges.nnz + 1))[row, column]
        outside, places = (
            np.flatnonzero((row == column) & ~self.is_free[row]),
            np.flatnonzero(numbers),
        )
        return np.array([own[row, column] for own in powers]), outside, places, numbers[places] - 1


class SheetFactor:
    """A factor among the free nodes of a sheet."""

    def __init__(self, cholesky: Cholesky, rows: Array) -> None:
        self.cholesky, self._rows = cholesky, rows

    def add_solution(self, right: Array, out: Array) -> Array:
        """Add the solution (nodes, columns) to `out`, and return that."""
        self.cholesky.add_solution(right, out, self._rows)
        return out

    def solve(self, right: Array) -> Array:
        """The solution, which is zero on the rim."""
        return self.add_solution(np.ascontiguousarray(right), np.zeros(right.shape))


@lru_cache(maxsize=2)
def sheet_of(atlas: Atlas, tile: int, order: int) -> Sheet:
    """That of a tile."""
    if atlas.is_top:
        return Sheet(whole(atlas), order)
    twins = Twins.of(atlas, tile)
    return Sheet(twins.fine, order, twins)


@compiled
def _multiply(starts: Array, others: Array, values: Array, field: Array, out: Array) -> None:
    for own in range(len(field)):
        out[own] = 0.0
        add_product(starts, others, values, field[own], out[own])


@compiled
def add_product(starts: Array, others: Array, values: Array, x: Array, out: Array) -> None:
    """``out += matrix @ x`` for a sparse matrix and (nodes, columns)."""
    # Unsigned indices spare the test for negative ones.
    for node in range(len(x)):
        if x.shape[1] == 1:
            total = 0.0
            for place in range(starts[node], starts[node + 1]):
                total += values[np.uint64(place)] * x[np.uint64(others[np.uint64(place)]), 0]
            out[node, 0] += total
            continue
        for place in range(starts[node], starts[node + 1]):
            value, other = values[np.uint64(place)], np.uint64(others[np.uint64(place)])
            if value != 0:
                for column in range(x.shape[1]):
                    out[node, column] += value * x[other, column]
