"""Meshes over a rectangle, of a plane or of a map of part of the sphere.

A mesh is a rule rather than a list of triangles: a few numbers store it, and a point's triangle
follows from arithmetic, at a cost that does not grow with the mesh.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dsspline.core.compiled import compiled
from dsspline.core.geometry import EARTH_RADIUS_KM, local_frame, longitude_latitude
from dsspline.core.rows import Array
from dsspline.core.stored import stored

# The edge of a mesh flattens the surface across it; a margin keeps that away from the data.
_MARGIN = 0.05
_MARGIN_CELLS = 2

# The height of an equilateral triangle with sides of 1, and so the area that a node stands for.
HEIGHT = math.sqrt(3) / 2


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
        _locate(u, v / HEIGHT, self.n_lines, self.width, nodes, weights)
        return nodes, weights

    def triangles(self) -> Array:
        corners = np.arange(self.n_nodes).reshape(-1, self.width)[:-1, :-1, None, None]
        above = self.width
        even = corners[::2] + np.array([[0, 1, above], [1, above + 1, above]])
        odd = corners[1::2] + np.array([[0, 1, above + 1], [0, above + 1, above]])
        return np.concatenate([even, odd]).reshape(-1, 3)

    def coordinates(self) -> tuple[Array, Array]:
        u, v = (self._offsets() + self.origin).T
        if self.centre is None:
            return u, v
        east, north = u / (2 * EARTH_RADIUS_KM), v / (2 * EARTH_RADIUS_KM)
        local = np.array([2 * east, 2 * north, 1 - east**2 - north**2])
        return longitude_latitude(local_frame(np.array(self.centre)).T @ local)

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


@compiled
def _locate(u: Array, v: Array, n_lines: int, width: int, nodes: Array, weights: Array) -> None:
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
