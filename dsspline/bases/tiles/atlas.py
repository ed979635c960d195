"""Meshes that nest, and whose nodes and triangles are numbered by arithmetic alone.

A *chart* is a rhombus of `size` × `size` cells, each of two triangles. The globe has ten charts,
each made of two faces of the icosahedron, and a plane has one. The cell (u, v) has the triangle 0,
with the corners (u, v), (u + 1, v) and (u, v + 1), and the triangle 1, whose first corner is
(u + 1, v + 1) instead. These numberings are part of the stored format.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import product

import numpy as np

from dsspline.bases.mesh.barrier import Barrier
from dsspline.bases.mesh.lattice import (
    CORNERS,
    HEIGHT,
    Globe,
    Rectangle,
    triangle_on_globe,
)
from dsspline.core.compiled import compiled, inlined
from dsspline.core.geometry import EARTH_RADIUS_KM, longitude_latitude
from dsspline.core.rows import Array
from dsspline.core.stored import stored

# Each level's triangles are this many times as wide as those of the level before.
RATIO = 4
# The coarsest level is solved whole, in about a second.
MOST_TOP_NODES = 25_000
# A wider tile wastes less on its overlap, and more on the gaps that it takes in.
BEST_SIDE = 96
# Cells of the coarsest level around a plane's mesh, so that no window leaves its chart.
_PADDING = 32

# The icosahedron's corners at (0, 0), (size, 0), (0, size) and (size, size) of each chart.
_CHARTS = np.array(
    [
        [(4, 0, 2, 5), (4, 0, 8, 10), (0, 5, 10, 7), (6, 1, 3, 7), (1, 6, 8, 4)],
        [(7, 1, 10, 8), (4, 2, 9, 11), (2, 5, 11, 7), (3, 6, 9, 4), (7, 3, 11, 9)],
    ]
).reshape(10, 4)
_FACES = _CHARTS[:, [1, 2, 0, 1, 2, 3]].reshape(20, 3)
_MIDDLES = CORNERS[_FACES].sum(axis=1)
_TO_BARYCENTRIC = np.linalg.inv(CORNERS[_FACES].transpose(0, 2, 1))

# The steps (u, v) from a cell to the corners of its two triangles.
STEPS = np.array([[(0, 0), (1, 0), (0, 1)], [(1, 1), (1, 0), (0, 1)]])
# The steps from a node to its six neighbours.
DIRECTIONS = np.array([(1, 0), (0, 1), (-1, 1), (-1, 0), (0, -1), (1, -1)])


def _tables() -> tuple[Array, Array, Array]:
    """The first chart that has some corners, their places there, and the corner across an edge."""
    chart_of, across = np.full((2, 12, 12, 12), -1)
    places = np.zeros((10, 12, 2), np.int64)
    for face in reversed(range(20)):
        for triple in product(_FACES[face], repeat=3):
            chart_of[triple] = face // 2
        places[face // 2, _CHARTS[face // 2]] = [(0, 0), (1, 0), (0, 1), (1, 1)]
    for first, second in product(map(set, _FACES.tolist()), repeat=2):
        if len(edge := first & second) == 2:
            (a, b), (own,), (other,) = edge, first - edge, second - edge
            across[own, a, b] = across[own, b, a] = other
    return chart_of, places, across


_CHART_OF, _PLACES, _ACROSS = _tables()


@stored("pyramid")
@dataclass(frozen=True)
class Pyramid:
    """A coarse mesh, and `depth` finer ones within it. Level 0 is the finest."""

    top: Globe | Rectangle
    depth: int
    barrier: Barrier | None = None

    @staticmethod
    def on_globe(spacing: float, most_top: int | None = None) -> Pyramid:
        """The coarsest one whose finest spacing is at most this many km."""
        most_top = most_top or MOST_TOP_NODES
        divisions, depth = Globe.with_spacing(spacing).divisions, 0
        while (top := Globe(-(-divisions // RATIO**depth))).n_nodes > most_top:
            depth += 1
        if depth and RATIO * top.divisions > 1.4 * BEST_SIDE:  # Then a chart must be halved.
            top = Globe(top.divisions + top.divisions % 2)
        return Pyramid(top, depth)

    @staticmethod
    def on_plane(low: Array, high: Array, spacing: float, most_top: int | None = None) -> Pyramid:
        """The one over a box and its margin. Its nodes include those of `Rectangle.around`."""
        most_top = most_top or MOST_TOP_NODES
        depth, finest = 0, Rectangle.around(low, high, spacing)
        while (top := Rectangle.around(low, high, spacing * RATIO**depth)).n_nodes > most_top:
            depth += 1
        steps = spacing * np.array([1, 2 * HEIGHT])
        origin = finest.origin + steps * np.rint(np.subtract(top.origin, finest.origin) / steps)
        return Pyramid(replace(top, origin=tuple(origin.tolist())), depth)

    @property
    def spacing(self) -> float:
        """That of the finest level."""
        if isinstance(self.top, Globe):
            return Globe(self.top.divisions * RATIO**self.depth).spacing
        return self.top.spacing / RATIO**self.depth

    def coordinates(self, nodes: Array) -> tuple[Array, Array]:
        """Nodes of the finest level: as longitudes and latitudes, or on the plane."""
        return self.coordinates_of(self[0].vertices(nodes))

    def coordinates_of(self, vertices: Array) -> tuple[Array, Array]:
        """The same for any points in the space of `Atlas.vertices`."""
        if isinstance(self.top, Globe):
            return longitude_latitude(vertices.T)
        u, v = (vertices[:, :2] * self.spacing + self.top.origin).T
        return u, v

    def __getitem__(self, level: int) -> Atlas:
        return Atlas(self, level)


@dataclass(frozen=True)
class Atlas:
    """One level of a pyramid, cut into tiles. Lengths are in units of the finest spacing."""

    pyramid: Pyramid
    level: int

    @property
    def is_globe(self) -> bool:
        return isinstance(self.pyramid.top, Globe)

    @property
    def is_top(self) -> bool:
        return self.level == self.pyramid.depth

    @property
    def spacing(self) -> int:
        return RATIO**self.level

    @cached_property
    def size(self) -> int:
        """The cells along a chart."""
        top = self.pyramid.top
        if isinstance(top, Globe):
            return top.divisions * self._split
        unit = BEST_SIDE // RATIO
        return unit * -(-(top.width + top.n_lines + 2 * _PADDING) // unit) * self._split

    @cached_property
    def side(self) -> int:
        """The cells along a tile. At the top a tile is a chart."""
        if self.is_top:
            return self.size
        sides = [side for side in range(RATIO, 2 * BEST_SIDE, RATIO) if self.size % side == 0]
        return min(sides, key=lambda side: abs(math.log(side / BEST_SIDE)))

    def locate(self, embedded: Array) -> tuple[Array, Array]:
        """The triangles of points of `Mesh.embed`, or -1, and their corners' shares (points, 3)."""
        triangles, shares = self._locate(embedded)
        if self.pyramid.barrier is not None:
            inside = triangles >= 0
            shares[inside] = self._reached(self.corners(triangles[inside]), shares[inside])
        return triangles, shares

    def barrier_places(self, vertices: Array) -> Array:
        """Some `vertices` as the pyramid's barrier takes them."""
        assert self.pyramid.barrier is not None
        return self.pyramid.barrier.places(*self.pyramid.coordinates_of(vertices))

    def _reached(self, corners: Array, shares: Array) -> Array:
        if (barrier := self.pyramid.barrier) is None:
            return shares
        return barrier.shares(
            corners,
            shares,
            lambda nodes: self.barrier_places(self.vertices(nodes)),
            barrier.spacing * self.spacing,
        )

    def _locate(self, embedded: Array) -> tuple[Array, Array]:
        top, n = self.pyramid.top, embedded.shape[1]
        if isinstance(top, Globe):
            triangles, shares = np.empty(n, np.int64), np.empty((n, 3))
            x, y, z = np.ascontiguousarray(embedded)
            _locate(x, y, z, _MIDDLES, _TO_BARYCENTRIC, self.size, triangles, shares)
            return triangles, shares
        along, up = (embedded - np.array(top.origin)[:, None]) * (self._split / top.spacing)
        flat = np.array([along - up / HEIGHT / 2, up / HEIGHT]) + self._first_node[:, None]
        cells, (s, t) = np.divmod(np.clip(flat, 0, self.size - 1), 1)
        tip = s + t > 1
        u, v = cells.astype(np.int64)
        triangles = self.triangles_at(0, u, v, tip)
        shares = np.where(tip, [s + t - 1, 1 - t, 1 - s], [1 - s - t, s, t]).T
        return np.where(self.has(triangles), triangles, -1), np.ascontiguousarray(shares)

    def triangles_at(self, chart: Array | int, u: Array, v: Array, tip: Array | int) -> Array:
        """The numbers of triangles that lie within their charts."""
        return ((chart * self.size + v) * self.size + u) * 2 + tip

    def cells_of(self, triangles: Array) -> tuple[Array, Array, Array, Array]:
        """Invert `triangles_at`."""
        line, u = np.divmod(triangles >> 1, self.size)
        chart, v = np.divmod(line, self.size)
        return chart, u, v, triangles & 1

    def nodes_at(self, chart: Array, u: Array, v: Array) -> Array:
        """The numbers of nodes that lie within their charts. Charts agree on their edges."""
        nodes = (chart * (self.size + 1) + v) * (self.size + 1) + u
        if self.is_globe:
            on_edge = (np.minimum(u, v) == 0) | (np.maximum(u, v) == self.size)
            nodes[on_edge] = _renamed(nodes[on_edge], self.size, _CHARTS, _CHART_OF, _PLACES)
        return nodes

    def places_of(self, nodes: Array) -> tuple[Array, Array, Array]:
        """Invert `nodes_at`."""
        line, u = np.divmod(nodes, self.size + 1)
        chart, v = np.divmod(line, self.size + 1)
        return chart, u, v

    def corners(self, triangles: Array) -> Array:
        """The nodes, with shape (triangles, 3)."""
        chart, u, v, tip = self.cells_of(triangles)
        steps = STEPS[tip]
        return self.nodes_at(chart[:, None], u[:, None] + steps[..., 0], v[:, None] + steps[..., 1])

    def unfolded(self, chart: Array | int, u: Array, v: Array, tip: Array) -> tuple[Array, Array]:
        """The triangles of cells that may lie a little beyond their charts; see `unfold`."""
        return unfold(self.is_globe, self.size, chart, u, v, tip)

    def has(self, triangles: Array) -> Array:
        """Which triangles belong to the mesh: on a plane, those within the coarsest level's."""
        top = self.pyramid.top
        if isinstance(top, Globe):
            return np.ones(len(triangles), bool)
        _, u, v, tip = self.cells_of(triangles)
        u, v, tip = coarser_cells(u, v, tip, self._split)
        first_u, first_v = self._first_node // self._split
        line = (v - first_v)[:, None] + STEPS[tip, :, 1]
        place = (u - first_u)[:, None] + STEPS[tip, :, 0] + line // 2
        return ((line >= 0) & (line < top.n_lines) & (place >= 0) & (place < top.width)).all(axis=1)

    def all_triangles(self) -> Array:
        """Every triangle of the mesh, ascending."""
        top = self.pyramid.top
        if isinstance(top, Globe):
            return np.arange(20 * self.size**2)
        v, place, tip = np.indices(((top.n_lines - 1) * self._split, top.width * self._split, 2))
        u, v = place - (v + 1) // 2 + self._first_node[0], v + self._first_node[1]
        triangles = self.triangles_at(0, u, v, tip).ravel()
        return triangles[self.has(triangles)]

    def vertices(self, nodes: Array) -> Array:
        """Where nodes lie in space, with shape (nodes, 3)."""
        return self.vertices_at(*self.places_of(nodes))

    def vertices_at(self, chart: Array, u: Array, v: Array) -> Array:
        """Where places on the charts lie in space. They need not be nodes."""
        if not self.is_globe:
            u, v = u - self._first_node[0], v - self._first_node[1]
            return self.spacing * np.stack([u + v / 2, v * HEIGHT, np.zeros(len(u))], axis=1)
        beyond = np.maximum(u + v - self.size, 0)
        weights = np.stack([self.size - u - v + beyond, u - beyond, v - beyond, beyond], axis=1)
        vectors = (weights[:, None, :] @ CORNERS[_CHARTS][chart])[:, 0]
        radius = EARTH_RADIUS_KM / self.pyramid.spacing
        return vectors * (radius / np.sqrt(np.einsum("ij,ij->i", vectors, vectors)))[:, None]

    def vertices_of(self, embedded: Array) -> Array:
        """Points of `Mesh.embed` in the space of `vertices`."""
        top = self.pyramid.top
        if isinstance(top, Globe):
            return embedded.T * (EARTH_RADIUS_KM / self.pyramid.spacing)
        return np.pad((embedded.T - top.origin) / self.pyramid.spacing, ((0, 0), (0, 1)))

    def parents(self, nodes: Array) -> tuple[Array, Array]:
        """The next level's nodes (nodes, 3) around each node, and their shares."""
        chart, u, v = self.places_of(nodes)
        (u, s), (v, t) = np.divmod(u, RATIO), np.divmod(v, RATIO)
        tip = (s + t > RATIO).astype(np.int64)
        shares = corner_shares(s / RATIO, t / RATIO, tip)
        # A corner without a share may lie outside the mesh, so another stands in for it.
        slots = np.where(shares > 0, np.arange(3), shares.argmax(axis=1)[:, None])
        steps, coarse = STEPS[tip[:, None], slots], self.pyramid[self.level + 1]
        places = u[:, None] + steps[..., 0], v[:, None] + steps[..., 1]
        parents = coarse.nodes_at(chart[:, None], *places)
        return parents, coarse._reached(parents, shares)

    def tiles_at(self, chart: Array, u: Array, v: Array) -> Array:
        """The tiles that own some cells or nodes."""
        count = self.size // self.side
        i, j = (np.minimum(along // self.side, count - 1) for along in (u, v))
        return (chart * count + j) * count + i

    def tiles_of(self, triangles: Array) -> Array:
        """The tiles of some triangles."""
        return self.tiles_at(*self.cells_of(triangles)[:3])

    def owners(self, nodes: Array) -> Array:
        """The tiles that own some nodes."""
        return self.tiles_at(*self.places_of(nodes))

    def origin_of(self, tile: int) -> tuple[int, int, int]:
        """The chart and the first cell of a tile."""
        line, i = divmod(tile, self.size // self.side)
        chart, j = divmod(line, self.size // self.side)
        return chart, i * self.side, j * self.side

    def triangles_of(self, tile: int) -> Array:
        """Those of a tile's triangles that belong to the mesh."""
        chart, u, v = self.origin_of(tile)
        if self.is_top and not self.is_globe:  # Most of its chart may be empty.
            return self.all_triangles()
        dv, du, tip = np.indices((self.side, self.side, 2)).reshape(3, -1)
        triangles = self.triangles_at(chart, u + du, v + dv, tip)
        return triangles[self.has(triangles)]

    def nodes_of(self, tile: int) -> Array:
        """The nodes that a tile owns."""
        nodes = np.unique(self.corners(self.triangles_of(tile)))
        return nodes[self.owners(nodes) == tile]

    def n_owned(self, tile: int) -> int:
        """How many nodes a tile owns."""
        _, u, v = self.origin_of(tile)
        if self.is_globe and min(u, v) > 0 and max(u, v) + self.side < self.size:
            return self.side**2
        return _count_owned(self, tile)

    def neighbours(self, tile: int) -> list[int]:
        """The tiles that touch one, itself among them, ascending."""
        count, (chart, u, v) = self.size // self.side, self.origin_of(tile)
        i, j, tip = np.indices((3, 3, 2)).reshape(3, -1)
        i, j = i + u // self.side - 1, j + v // self.side - 1
        if not self.is_globe:
            i, j = np.clip([i, j], 0, count - 1)
        return np.unique(unfold(self.is_globe, count, chart, i, j, tip)[0] >> 1).tolist()

    @property
    def _split(self) -> int:
        return RATIO ** (self.pyramid.depth - self.level)

    @property
    def _first_node(self) -> Array:
        """Where on the chart a plane's mesh has its origin."""
        top = self.pyramid.top
        assert isinstance(top, Rectangle)
        return np.array([top.n_lines // 2 + _PADDING, _PADDING]) * self._split


@lru_cache(maxsize=8_192)
def _count_owned(atlas: Atlas, tile: int) -> int:
    if not atlas.is_globe:
        return len(atlas.nodes_of(tile))
    chart, u, v = atlas.origin_of(tile)
    du, dv = np.indices((atlas.side + 1, atlas.side + 1)).reshape(2, -1)
    nodes = atlas.nodes_at(np.full(len(du), chart), u + du, v + dv)
    return int(np.count_nonzero(atlas.owners(nodes) == tile))


def corner_shares(s: Array, t: Array, tip: Array) -> Array:
    """The corners' shares, along a last axis, at the place (s, t) of a cell's triangle."""
    return np.stack([(1 - s - t) * (1 - 2 * tip), s - tip * (s + t - 1), t - tip * (s + t - 1)], -1)


def coarser_cells(u: Array, v: Array, tip: Array, ratio: int) -> tuple[Array, Array, Array]:
    """The triangles, so many times as wide, in which some triangles lie."""
    (u, s), (v, t) = np.divmod(u, ratio), np.divmod(v, ratio)
    return u, v, (s + t + tip >= ratio).astype(np.int64)


def unfold(
    is_globe: bool, size: int, chart: Array | int, u: Array, v: Array, tip: Array
) -> tuple[Array, Array]:
    """Follow cells across the edges of their charts, as if the icosahedron were laid out flat.

    Gives the triangles, and which corner (triangles, 3) each of the cells' corners is there.
    Only five faces meet at a corner of the icosahedron, so near one some triangles come twice.
    """
    triangles = ((chart * size + v) * size + u) * 2 + tip
    slots = np.tile(np.arange(3), (len(u), 1))
    beyond = np.flatnonzero((np.minimum(u, v) < 0) | (np.maximum(u, v) >= size))
    if is_globe and len(beyond):
        cells = np.stack(np.broadcast_arrays(chart, u, v, tip), axis=1)[beyond]
        triangles[beyond], slots[beyond] = _walk(cells, size, _CHARTS, _CHART_OF, _PLACES, _ACROSS)
    return triangles, slots


@compiled
def _locate(
    x: Array,
    y: Array,
    z: Array,
    middles: Array,
    to_barycentric: Array,
    size: int,
    triangles: Array,
    shares: Array,
) -> None:
    for row in range(len(x)):
        face, u, v, tip, shares[row, 0], shares[row, 1], shares[row, 2] = triangle_on_globe(
            x[row], y[row], z[row], middles, to_barycentric, size
        )
        if face % 2:  # A chart's second face is the mirror image of its first.
            u, v, tip = size - 1 - v, size - 1 - u, 1 - tip
        triangles[row] = ((face // 2 * size + v) * size + u) * 2 + tip


@inlined
def _on_chart(places: Array, corners: Array, weights: Array, axis: int) -> int:
    total = weights[0] * places[corners[0], axis] + weights[1] * places[corners[1], axis]
    return total + weights[2] * places[corners[2], axis]


@compiled
def _renamed(nodes: Array, size: int, charts: Array, chart_of: Array, places: Array) -> Array:
    """Number each node on the first chart that has it."""
    result, corners, weights = nodes.copy(), np.empty(3, np.int64), np.empty(3, np.int64)
    for row in range(len(nodes)):
        line, u = divmod(nodes[row], size + 1)
        chart, v = divmod(line, size + 1)
        beyond = max(u + v - size, 0)
        weights[0], weights[1], weights[2] = abs(size - u - v), u - beyond, v - beyond
        corners[0] = charts[chart, 3 if beyond else 0]
        corners[1], corners[2] = charts[chart, 1], charts[chart, 2]
        heaviest = corners[weights.argmax()]
        for slot in range(3):
            if weights[slot] == 0:
                corners[slot] = heaviest
        chart = chart_of[corners[0], corners[1], corners[2]]
        u = _on_chart(places[chart], corners, weights, 0)
        v = _on_chart(places[chart], corners, weights, 1)
        result[row] = (chart * (size + 1) + v) * (size + 1) + u
    return result


@compiled
def _walk(
    cells: Array, size: int, charts: Array, chart_of: Array, places: Array, across: Array
) -> tuple[Array, Array]:
    triangles, slots = np.empty(len(cells), np.int64), np.empty((len(cells), 3), np.int64)
    # Row c of the weights gives the triangle's corner c in terms of the face's corners.
    corners, weights = np.empty(3, np.int64), np.empty((3, 3), np.int64)
    us, vs = np.empty(3, np.int64), np.empty(3, np.int64)
    for row in range(len(cells)):
        chart, u, v, tip = cells[row]
        for c in range(3):
            corners[c] = charts[chart, c]
            weights[c, 1] = u + (tip if c == 0 else 2 - c)
            weights[c, 2] = v + (tip if c == 0 else c - 1)
            weights[c, 0] = size - weights[c, 1] - weights[c, 2]
        while _cross(corners, weights, across):
            pass
        chart = chart_of[corners[0], corners[1], corners[2]]
        for c in range(3):
            us[c] = _on_chart(places[chart], corners, weights[c], 0)
            vs[c] = _on_chart(places[chart], corners, weights[c], 1)
        u, v = us.min(), vs.min()
        for c in range(3):
            slots[row, c] = (us[c] - u + 2 * (vs[c] - v)) % 3
        triangles[row] = ((chart * size + v) * size + u) * 2 + (us.sum() - 3 * u - 1)
    return triangles, slots


@compiled
def _cross(corners: Array, weights: Array, across: Array) -> bool:
    """Go to the next face towards a triangle; False if it lies in this one."""
    left, least = -1, 0
    for slot in range(3):
        total = weights[0, slot] + weights[1, slot] + weights[2, slot]
        if total < least:
            left, least = slot, total
    if left < 0:
        return False
    a, b = (left + 1) % 3, (left + 2) % 3
    corners[left] = across[corners[left], corners[a], corners[b]]
    for c in range(3):
        weights[c, a] += weights[c, left]
        weights[c, b] += weights[c, left]
        weights[c, left] = -weights[c, left]
    return True
