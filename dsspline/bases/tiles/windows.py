"""A tile's window: the tile, a halo whose nodes are solved with it, and a rim that is held fixed.

All windows of a level have one of a few shapes, which share their symbolic factor.
"""

from __future__ import annotations

import threading
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from dsspline.bases.mesh.cholesky import Elimination, dissect
from dsspline.bases.mesh.lattice import Globe
from dsspline.bases.tiles.atlas import RATIO, STEPS, Atlas, Pyramid
from dsspline.core.rows import Array

# Steps from a tile to the first nodes that are held fixed.
HALO = 16
# Steps from a tile over which its weight in the blend falls to zero.
RAMP = 10
# The highest power of the Laplacian in a penalty, and so the most steps that an equation spans.
MOST_ORDER = 3

_building = threading.RLock()


class Shape:
    """Triangles over local nodes, and the pattern of their equations.

    Attributes
    ----------
    triangles : their nodes, with shape (triangles, 3).
    hops : each node's distance from the tile, in steps.
    free : the nodes that are solved for.
    edges : the pairs of nodes that share a triangle, with the diagonal.
    """

    def __init__(self, triangles: Array, hops: Array, halo: float, layout: Array) -> None:
        self.triangles, self.hops, self._layout = triangles, hops, layout
        self.free, self.edges = np.flatnonzero(hops < halo), _edges(triangles)
        self._patterns: dict[int, Pattern] = {}

    def pattern(self, order: int) -> Pattern:
        """That of a penalty with powers of the Laplacian up to `order`."""
        with _building:
            if order not in self._patterns:
                self._patterns[order] = Pattern(self.edges, order, self.free, self._layout)
        return self._patterns[order]


class Pattern:
    """The entries of the equations, and where those among free nodes lie in their factor.

    Attributes
    ----------
    entries : the pairs of nodes that an equation joins.
    upper, slots : the entries in the free nodes' upper triangle, and their places in the factor.
    free_edges, edge_slots : the same for the entries of `Shape.edges` among free nodes.
    """

    def __init__(self, edges: sparse.csr_array, order: int, free: Array, layout: Array) -> None:
        self.entries = sparse.csr_array(sparse.linalg.matrix_power(edges, order))
        self.entries.sort_indices()
        rank = np.full(edges.shape[0], -1)
        rank[free] = np.arange(len(free))
        among_free = self.entries[free][:, free]
        upper = sparse.triu(among_free, format="coo")
        self.elimination = Elimination(dissect(layout[:, free], among_free), [upper])
        row, column = (rank[nodes] for nodes in self.entries.tocoo().coords)
        self.upper = np.flatnonzero((row >= 0) & (row <= column))
        self.slots = self.elimination.slots(row[self.upper], column[self.upper])
        row, column = (rank[nodes] for nodes in edges.tocoo().coords)
        self.free_edges = np.flatnonzero((row >= 0) & (column >= 0))
        self.edge_slots = self.elimination.slots(row[self.free_edges], column[self.free_edges])


@dataclass(frozen=True)
class Window:
    """A shape laid on a mesh.

    Attributes
    ----------
    nodes, triangles : the mesh's numbers for those of the shape.
    corners : each triangle's local nodes, in the order of `Atlas.corners`.
    n_own : how many triangles, at the start of the list, are the tile's. They ascend.
    """

    atlas: Atlas
    shape: Shape
    nodes: Array
    triangles: Array
    corners: Array
    n_own: int

    @cached_property
    def is_present(self) -> Array:
        """Which triangles belong to the mesh."""
        return self.atlas.has(self.triangles)

    @cached_property
    def is_on_mesh(self) -> Array:
        """Which nodes belong to the mesh."""
        return np.bincount(self.corners[self.is_present].ravel(), minlength=len(self.nodes)) > 0

    @cached_property
    def vertices(self) -> Array:
        """Where the nodes lie in space."""
        return self.atlas.vertices(self.nodes)

    @cached_property
    def is_cut(self) -> Array | None:
        """Which entries of `Shape.edges` the pyramid's barrier cuts; None if it cuts none."""
        if (barrier := self.atlas.pyramid.barrier) is None:
            return None
        ends = np.array(self.shape.edges.tocoo().coords)
        # In the mesh's own order, so that windows agree on the sides that they share.
        is_upper = self.nodes[ends[0]] < self.nodes[ends[1]]
        upper = np.flatnonzero(is_upper & self.is_on_mesh[ends].all(axis=0))
        places, side = (
            self.atlas.barrier_places(self.vertices),
            barrier.spacing * self.atlas.spacing,
        )
        cut = ends[:, upper[barrier.cuts(places, ends[:, upper], side)]]
        if not cut.size:
            return None
        marks = sparse.csr_array((np.ones(cut.shape[1]), tuple(cut)), self.shape.edges.shape)
        return (marks + marks.T)[tuple(ends)] > 0

    @cached_property
    def ties(self) -> Array:
        """At each node, the precision of the vague prior that holds a basin without rows."""
        if (barrier := self.atlas.pyramid.barrier) is None or self.is_cut is None:
            return np.zeros(len(self.nodes))
        ends = self.shape.edges.indices[self.is_cut]
        places = self.atlas.barrier_places(self.vertices[ends])
        own = barrier.ties(places, barrier.spacing * self.atlas.spacing)
        return np.bincount(ends, own, len(self.nodes))

    def is_whole(self, corners: Array) -> Array | bool:
        """Which of some triangles, given by their local nodes, have sums that may be used.

        Above the finest level, the sums of a triangle with a cut side mix the waters on both.
        """
        if not self.atlas.level or self.is_cut is None or not len(corners):
            return True
        edges = self.shape.edges
        marks = sparse.csr_array((self.is_cut, edges.indices, edges.indptr), edges.shape)
        is_cut = marks[corners.ravel(), np.roll(corners, 1, axis=1).ravel()]
        return ~is_cut.reshape(-1, 3).any(axis=1)

    @property
    def weights(self) -> Array:
        """Each node's weight in the blend. Its slope has no jump, so that the map's has none."""
        left = np.maximum(1 - self.shape.hops / RAMP, 0)
        return left * left * (3 - 2 * left) * self.is_on_mesh

    def local(self, nodes: Array) -> Array:
        """The local numbers of some of the mesh's nodes, or -1."""
        return _find(self.nodes, self._node_order, nodes)

    def local_triangles(self, triangles: Array) -> Array:
        """The local numbers of some of the mesh's triangles, or -1."""
        return _find(self.triangles, self._triangle_order, triangles)

    @cached_property
    def _node_order(self) -> Array:
        return np.argsort(self.nodes, kind="stable")

    @cached_property
    def _triangle_order(self) -> Array:
        return np.argsort(self.triangles, kind="stable")


@dataclass(frozen=True)
class Twins:
    """A tile's window, and the same part of the next coarser mesh.

    Attributes
    ----------
    interpolation : takes values at the coarse nodes to the fine ones.
    shared_fine, shared_coarse : the local numbers, in each, of the nodes that both have.
    """

    fine: Window
    coarse: Window
    interpolation: sparse.csr_array
    shared_fine: Array
    shared_coarse: Array
    _rounded: sparse.csr_array

    def smoothed(self, values: Array) -> Array:
        """Interpolate without kinks, which a rim would carry into the tile as false curvature."""
        return np.where(
            self._is_inner[:, None], self._rounded @ values, self.interpolation @ values
        )

    @cached_property
    def _is_inner(self) -> Array:
        return self._rounded @ (~self.coarse.is_on_mesh | (self.coarse.ties > 0)) == 0

    @staticmethod
    def of(atlas: Atlas, tile: int) -> Twins:
        """The windows of a tile below the top."""
        return (Twins._laid if atlas.pyramid.barrier is None else _laid_lately)(atlas, tile)

    @staticmethod
    def _laid(atlas: Atlas, tile: int) -> Twins:
        chart, u, v = atlas.origin_of(tile)
        count = atlas.size // atlas.side
        # Shapes differ only in which corners of the icosahedron they hold.
        ends = [(start > 0) + (start + atlas.side == atlas.size) for start in (u, v)]
        place = (1, 1) if not atlas.is_globe or 1 in ends else ends
        with _building:
            kind = _kind(atlas.side, *((1, 0, 0) if atlas.is_globe and count == 1 else (3, *place)))
        fine = kind.fine.laid(atlas, chart, u, v)
        coarse = kind.coarse.laid(atlas.pyramid[atlas.level + 1], chart, u // RATIO, v // RATIO)
        matrix = kind.interpolation if coarse.is_cut is None else _interpolation(fine, coarse)
        return Twins(fine, coarse, matrix, kind.shared_fine, kind.shared_coarse, kind.rounded)


# Finding the cuts costs more than a solve, and each cycle needs them. These take some 100 MB.
_laid_lately = lru_cache(maxsize=24)(Twins._laid)


def whole(atlas: Atlas) -> Window:
    """The top of a pyramid, as one window without a rim."""
    with _building:
        return _whole(atlas)


@lru_cache(maxsize=2)
def _whole(atlas: Atlas) -> Window:
    triangles = atlas.all_triangles()
    nodes, corners = np.unique(atlas.corners(triangles), return_inverse=True)
    layout = atlas.vertices(nodes).T if atlas.is_globe else np.array(atlas.places_of(nodes)[1:])
    shape = Shape(corners, np.zeros(len(nodes)), 1, layout.astype(float))
    return Window(atlas, shape, nodes, triangles, corners, len(triangles))


class _Template:
    """A shape, with each triangle's cell (u, v, tip) relative to the tile's first."""

    def __init__(self, atlas: Atlas, u: int, v: int, side: int, halo: int) -> None:
        reach = halo + MOST_ORDER - 1
        dv, du, tip = np.indices((side + 2 * reach, side + 2 * reach, 2)).reshape(3, -1)
        cells = np.stack([du - reach, dv - reach, tip])
        is_own = ((cells[:2] >= 0) & (cells[:2] < side)).all(axis=0)
        cells, self._n_own = cells[:, np.argsort(~is_own, kind="stable")], int(is_own.sum())
        triangles, slots = atlas.unfolded(0, cells[0] + u, cells[1] + v, cells[2])
        distinct = np.sort(np.unique(triangles, return_index=True)[1])
        nodes = np.take_along_axis(atlas.corners(triangles), slots, axis=1)[distinct]

        nodes = np.unique(nodes, return_inverse=True)[1]
        own = np.unique(nodes[: self._n_own])
        hops = dijkstra(_edges(nodes), indices=own, unweighted=True, min_only=True)
        near = hops[nodes].max(axis=1) <= reach
        self._cells = cells[:, distinct[near]]
        kept, self._first, corners = np.unique(nodes[near], return_index=True, return_inverse=True)
        triangle, slot = np.divmod(self._first, 3)
        layout = self._cells[:2, triangle] + STEPS[self._cells[2, triangle], slot].T
        self.shape = Shape(corners, hops[kept], halo, layout.astype(float))

    def laid(self, atlas: Atlas, chart: int, u: int, v: int) -> Window:
        du, dv, tip = self._cells
        triangles, slots = atlas.unfolded(chart, du + u, dv + v, tip)
        corners = np.empty_like(self.shape.triangles)
        np.put_along_axis(corners, slots, self.shape.triangles, axis=1)
        charts, us, vs, tips = atlas.cells_of(triangles[self._first // 3])
        steps = STEPS[tips, slots.ravel()[self._first]]
        nodes = atlas.nodes_at(charts, us + steps[:, 0], vs + steps[:, 1])
        return Window(atlas, self.shape, nodes, triangles, corners, self._n_own)


class _TwinTemplates:
    """The templates of the tile (i, j) of a globe with `count` tiles along a chart."""

    def __init__(self, side: int, count: int, i: int, j: int) -> None:
        pyramid = Pyramid(Globe(count * side // RATIO), 1)
        self.fine = _Template(pyramid[0], i * side, j * side, side, HALO)
        fine = self.fine.laid(pyramid[0], 0, i * side, j * side)
        side //= RATIO
        self.coarse = _Template(pyramid[1], i * side, j * side, side, HALO // RATIO)
        coarse = self.coarse.laid(pyramid[1], 0, i * side, j * side)
        self.interpolation = _interpolation(fine, coarse)
        self.shared_fine, self.shared_coarse = (self.interpolation == 1).nonzero()

        wider = _Template(
            pyramid[0], i * RATIO * side, j * RATIO * side, RATIO * side, HALO + RATIO
        )
        window, edges = (
            wider.laid(pyramid[0], 0, i * RATIO * side, j * RATIO * side),
            wider.shape.edges,
        )
        averaging, rounded = (
            sparse.diags_array(1 / edges.sum(axis=1)) @ edges,
            _interpolation(window, coarse),
        )
        for _ in range(RATIO):
            rounded = averaging @ rounded
        self.rounded = sparse.csr_array(rounded)[window.local(fine.nodes)]


def _interpolation(fine: Window, coarse: Window) -> sparse.csr_array:
    parents, shares = fine.atlas.parents(fine.nodes)
    entries = shares.ravel(), (np.arange(parents.size) // 3, coarse.local(parents.ravel()))
    return sparse.csr_array(entries, (len(fine.nodes), len(coarse.nodes)))


_kind = lru_cache(maxsize=12)(_TwinTemplates)


def _edges(triangles: Array) -> sparse.csr_array:
    rows, columns = np.repeat(triangles, 3, axis=1).ravel(), np.tile(triangles, 3).ravel()
    pairs = rows.astype(np.int32), columns.astype(np.int32)
    return sparse.csr_array((np.ones(len(rows), bool), pairs))


def _find(numbers: Array, order: Array, wanted: Array) -> Array:
    places = order[np.minimum(np.searchsorted(numbers[order], wanted), len(order) - 1)]
    return np.where(numbers[places] == wanted, places, -1)
