"""The triangle meshes: over a rectangle, or over the whole sphere as a divided icosahedron.

A mesh is a rule rather than a list of triangles: a few numbers store it, and a point's triangle
follows from arithmetic, at a cost that does not grow with the mesh.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations
from typing import Protocol

import numpy as np

from dsspline.core.compiled import compiled, inlined
from dsspline.core.geometry import EARTH_RADIUS_KM, local_frame, longitude_latitude
from dsspline.core.rows import Array
from dsspline.core.stored import stored

# The edge of a mesh flattens the surface across it; a margin keeps that away from the data.
_MARGIN = 0.05
_MARGIN_CELLS = 2

# The height of an equilateral triangle with sides of 1, and so the area that a node stands for.
HEIGHT = math.sqrt(3) / 2

_AREA = 4 * math.pi * EARTH_RADIUS_KM**2
_GOLDEN = (1 + math.sqrt(5)) / 2
CORNERS = np.array(
    [np.roll([0, a, b * _GOLDEN], turn) for turn in range(3) for a in (-1, 1) for b in (-1, 1)]
)
# Neighbouring corners are those less than a right angle apart.
_FACES = np.array(
    [
        face
        for face in combinations(range(12), 3)
        if all(CORNERS[a] @ CORNERS[b] > 0 for a, b in combinations(face, 2))
    ]
)
_MIDDLES = CORNERS[_FACES].sum(axis=1)
_TO_BARYCENTRIC = np.linalg.inv(CORNERS[_FACES].transpose(0, 2, 1))


class Lattice(Protocol):
    """A triangle mesh. Lengths are in km on the sphere."""

    @property
    def n_nodes(self) -> int: ...

    @property
    def spacing(self) -> float:
        """The typical side of a triangle."""

    def locate(self, embedded: Array) -> tuple[Array, Array]:
        """The nodes (points, 3) around points of `Mesh.embed`, and their barycentric weights.

        Beyond the mesh the weights are NaN, and the nodes are those of any triangle.
        """

    def triangles(self) -> Array:
        """The nodes of every triangle, with shape (triangles, 3)."""

    def coordinates(self) -> tuple[Array, Array]:
        """The nodes, in the user's coordinates."""

    def layout(self) -> Array:
        """Coordinates (axes, nodes) in which straight cuts suit the mesh."""

    def shape(self) -> tuple[Array, Array]:
        """Vertices (nodes, 3) with the true angles, and true area ÷ their area at each node."""


@stored("mesh_rectangle")
@dataclass(frozen=True)
class Rectangle:
    """Lines of nodes along the first axis, every other one shifted by half a step.

    The triangles are equilateral, so the mesh favours no direction, as square cells cut along
    one diagonal would.

    Attributes
    ----------
    origin, spacing : the first node, and the side of a triangle.
    n_lines, width : the number of lines, and of nodes in each.
    centre : on the sphere, the unit vector at the middle of the `stereographic` map.
    """

    origin: tuple[float, float]
    spacing: float
    n_lines: int
    width: int
    centre: tuple[float, ...] | None = None

    @staticmethod
    def around(
        low: Array, high: Array, spacing: float, centre: tuple[float, ...] | None = None
    ) -> Rectangle:
        """The mesh over a box and its margin."""
        margin = max(_MARGIN_CELLS * spacing, _MARGIN * float(np.max(high - low)))
        u, v = ((high - low + 2 * margin) / spacing).tolist()
        # Gridded data often span whole steps; the slack keeps rounding from adding one.
        width, n_lines = math.ceil(u + 1.5 - 1e-6), math.ceil(v / HEIGHT + 1 - 1e-6)
        size = spacing * np.array([width - 0.5, (n_lines - 1) * HEIGHT])
        return Rectangle(tuple(((low + high - size) / 2).tolist()), spacing, n_lines, width, centre)

    @property
    def n_nodes(self) -> int:
        return self.n_lines * self.width

    def locate(self, embedded: Array) -> tuple[Array, Array]:
        flat = embedded if self.centre is None else stereographic(embedded, self.centre)
        u, v = ((flat[axis] - self.origin[axis]) / self.spacing for axis in (0, 1))
        nodes, weights = np.empty((len(u), 3), np.int64), np.empty((len(u), 3))
        _locate_on_plane(u, v / HEIGHT, self.n_lines, self.width, nodes, weights)
        return nodes, weights

    def triangles(self) -> Array:
        corners = np.arange(self.n_nodes).reshape(-1, self.width)[:-1, :-1, None, None]
        above = self.width
        even = corners[::2] + np.array([[0, 1, above], [1, above + 1, above]])
        odd = corners[1::2] + np.array([[0, 1, above + 1], [0, above + 1, above]])
        return np.concatenate([even, odd]).reshape(-1, 3)

    def coordinates(self) -> tuple[Array, Array]:
        u, v = (self._offsets() + self.origin).T
        return (u, v) if self.centre is None else from_stereographic(u, v, self.centre)

    def layout(self) -> Array:
        line, place = np.divmod(np.arange(self.n_nodes), self.width)
        return np.array([place - line // 2, line], dtype=float)

    def shape(self) -> tuple[Array, Array]:
        offsets = self._offsets()
        vertices = np.pad(offsets, ((0, 0), (0, 1)))
        if self.centre is None:
            return vertices, np.ones(self.n_nodes)
        squares = ((offsets + self.origin) ** 2).sum(axis=1) / (2 * EARTH_RADIUS_KM) ** 2
        return vertices, (1 + squares) ** -2

    def _offsets(self) -> Array:
        return self.layout().T @ np.array([[1.0, 0.0], [0.5, HEIGHT]]) * self.spacing


def stereographic(vectors: Array, centre: tuple[float, ...]) -> Array:
    """East and north (2, points) on the map that keeps angles, in km that are true at `centre`."""
    local = local_frame(np.array(centre)) @ vectors
    flat = local[:2] * (2 * EARTH_RADIUS_KM / np.maximum(1 + local[2], 1e-12))
    # The antipode has no place on the map, and 0/0 must not put it in the middle.
    flat[:, local[2] < 1e-12 - 1] = 1e7 * EARTH_RADIUS_KM
    return flat


def from_stereographic(u: Array, v: Array, centre: tuple[float, ...]) -> tuple[Array, Array]:
    """The longitudes and latitudes of points on that map."""
    east, north = u / (2 * EARTH_RADIUS_KM), v / (2 * EARTH_RADIUS_KM)
    local = np.array([2 * east, 2 * north, 1 - east**2 - north**2])
    return longitude_latitude(local_frame(np.array(centre)).T @ local)


@compiled
def _locate_on_plane(
    u: Array, v: Array, n_lines: int, width: int, nodes: Array, weights: Array
) -> None:
    for row in range(len(u)):
        line, place, s, t = 0, 0, np.nan, np.nan
        if 0.5 + 1e-6 < u[row] < width - 1 - 1e-6 and 0 <= v[row] <= n_lines - 1:
            line = min(int(v[row]), n_lines - 2)
            t = v[row] - line
            slanted = u[row] - (t + line % 2) / 2
            place = int(np.floor(slanted))
            s = slanted - place
        # The corner of a rhombus, and the node above it to the right.
        corner = line * width + place
        above = corner + width + line % 2
        nodes[row, 1], nodes[row, 2] = corner + 1, above
        if s + t > 1:
            nodes[row, 0] = above + 1
            weights[row, 0], weights[row, 1], weights[row, 2] = s + t - 1, 1 - t, 1 - s
        else:
            nodes[row, 0] = corner
            weights[row, 0], weights[row, 1], weights[row, 2] = 1 - s - t, s, t


@stored("mesh_globe")
@dataclass(frozen=True)
class Globe:
    """A `Lattice` with `divisions` steps along each edge of the icosahedron."""

    divisions: int

    @staticmethod
    def with_spacing(spacing: float) -> Globe:
        """The coarsest one whose spacing is at most this many km."""
        return Globe(math.ceil(math.sqrt(_AREA / HEIGHT / 10) / spacing))

    @property
    def n_nodes(self) -> int:
        return 10 * self.divisions**2 + 2

    @property
    def spacing(self) -> float:
        return math.sqrt(_AREA / HEIGHT / self.n_nodes)

    def locate(self, embedded: Array) -> tuple[Array, Array]:
        n = embedded.shape[1]
        nodes, weights = np.empty((n, 3), np.int64), np.empty((n, 3))
        x, y, z = np.ascontiguousarray(embedded)
        _locate_on_globe(
            x, y, z, _MIDDLES, _TO_BARYCENTRIC, _numbering(self.divisions), nodes, weights
        )
        return nodes, weights

    def triangles(self) -> Array:
        table = _numbering(self.divisions)
        across = [table[:, 1:, :-1], table[:, :-1, 1:]]
        tips = table[:, :-1, :-1], table[:, 1:, 1:]
        triangles = np.array([np.stack([tip, *across], axis=-1) for tip in tips]).reshape(-1, 3)
        return triangles[(triangles >= 0).all(axis=1)].astype(np.int64)

    def coordinates(self) -> tuple[Array, Array]:
        return longitude_latitude(self.layout())

    def layout(self) -> Array:
        steps = _face_steps(self.divisions)
        vectors = np.empty((self.n_nodes, 3))
        vectors[_numbering(self.divisions)[:, steps[0], steps[1]]] = steps.T @ CORNERS[_FACES]
        return vectors.T / np.linalg.norm(vectors, axis=1)

    def shape(self) -> tuple[Array, Array]:
        return EARTH_RADIUS_KM * self.layout().T, np.ones(self.n_nodes)


def _face_steps(divisions: int) -> Array:
    """The nodes of one face, as whole weights (3, nodes) of its corners."""
    i, rest = np.triu_indices(divisions + 1)
    return np.array([i, rest - i, divisions - rest])


@lru_cache(maxsize=2)
def _numbering(divisions: int) -> Array:
    """The node at [face, weight of its first corner, weight of its second], or -1."""
    steps, base = _face_steps(divisions), divisions + 1
    # A node's name lists the corners that it has a share of, so faces agree on their edges.
    names = np.zeros((len(_FACES), steps.shape[1]), np.int64)
    for corner, weight in zip(_FACES.T, steps, strict=True):
        names = np.where(weight > 0, (names * 12 + corner[:, None]) * base + weight, names)
    table = np.full((len(_FACES), base, base), -1, np.int32)
    table[:, steps[0], steps[1]] = np.unique(names, return_inverse=True)[1].reshape(names.shape)
    return table


@inlined
def _distance(i: int, j: int, divisions: int) -> float:
    """In proportion to the distance of a face's node from the middle of the sphere."""
    return math.sqrt(divisions**2 + (math.sqrt(5) - 1) * (i**2 + j**2 + (divisions - i - j) ** 2))


@inlined
def triangle_on_globe(
    x: float, y: float, z: float, middles: Array, to_barycentric: Array, divisions: int
) -> tuple[int, int, int, int, float, float, float]:
    """A point's face, and its triangle (i, j, tip) there, with the shares of the corners.

    These are the nodes (i + tip, j + tip), (i + 1, j) and (i, j + 1), where i and j are the whole
    weights of the face's first two corners.
    """
    face, nearest = 0, 0.0
    for other in range(len(middles)):
        dot = middles[other, 0] * x + middles[other, 1] * y
        dot += middles[other, 2] * z
        if dot > nearest:
            face, nearest = other, dot
    m = to_barycentric[face]
    a = m[0, 0] * x + m[0, 1] * y + m[0, 2] * z
    b = m[1, 0] * x + m[1, 1] * y + m[1, 2] * z
    c = m[2, 0] * x + m[2, 1] * y + m[2, 2] * z
    u, v = a * divisions / (a + b + c), b * divisions / (a + b + c)
    # Rounding can put a point of an edge just outside its face.
    i = max(0, min(int(u), divisions - 1))
    j = max(0, min(int(v), divisions - 1 - i))
    s, t = u - i, v - j
    tip = int(s + t > 1 and i + j < divisions - 1)
    flat = (s + t - 1, 1 - t, 1 - s) if tip else (1 - s - t, s, t)
    # Lifting the nodes from the face to the sphere weighs each by its distance.
    first = flat[0] * _distance(i + tip, j + tip, divisions)
    second = flat[1] * _distance(i + 1, j, divisions)
    third = flat[2] * _distance(i, j + 1, divisions)
    total = first + second + third
    return face, i, j, tip, first / total, second / total, third / total


@compiled
def _locate_on_globe(
    x: Array,
    y: Array,
    z: Array,
    middles: Array,
    to_barycentric: Array,
    table: Array,
    nodes: Array,
    weights: Array,
) -> None:
    divisions = table.shape[1] - 1
    for row in range(len(x)):
        face, i, j, tip, weights[row, 0], weights[row, 1], weights[row, 2] = triangle_on_globe(
            x[row], y[row], z[row], middles, to_barycentric, divisions
        )
        nodes[row, 0] = table[face, i + tip, j + tip]
        nodes[row, 1], nodes[row, 2] = table[face, i + 1, j], table[face, i, j + 1]
