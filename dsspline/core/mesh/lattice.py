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
# From this many cells on, fitting them to the data's span changes the spacing by at most 5%.
_MIN_CELLS_TO_FIT = 10


class Lattice(Protocol):
    """A triangle mesh. Lengths are in km on the sphere."""

    @property
    def n_nodes(self) -> int: ...

    @property
    def spacing(self) -> float:
        """The square root of the area that a node stands for."""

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
    """A grid of nodes, whose cells are each cut into two triangles.

    Attributes
    ----------
    origin, steps, counts : the first node, and the distance and number of nodes along each axis.
    centre : on the sphere, the unit vector at the middle of the `stereographic` map.
    """

    origin: tuple[float, ...]
    steps: tuple[float, ...]
    counts: tuple[int, ...]
    centre: tuple[float, ...] | None = None

    @staticmethod
    def around(
        low: Array, high: Array, spacing: float, centre: tuple[float, ...] | None = None
    ) -> Rectangle:
        """The mesh over a box and its margin.

        The box spans a whole number of cells, so gridded data fall on the nodes of a mesh of
        about their own spacing.
        """
        margin = max(_MARGIN_CELLS, round(_MARGIN * float(np.max(high - low)) / spacing))
        origin, steps, counts = [], [], []
        for start, span in zip(low.tolist(), (high - low).tolist(), strict=True):
            cells = round(span / spacing)
            step = span / cells if cells >= _MIN_CELLS_TO_FIT else spacing
            origin.append(start + span / 2 - (cells / 2 + margin) * step)
            steps.append(step)
            counts.append(cells + 2 * margin + 1)
        return Rectangle(tuple(origin), tuple(steps), tuple(counts), centre)

    @property
    def n_nodes(self) -> int:
        return math.prod(self.counts)

    @property
    def spacing(self) -> float:
        return math.sqrt(self.steps[0]) * math.sqrt(self.steps[1])

    def locate(self, embedded: Array) -> tuple[Array, Array]:
        flat = embedded if self.centre is None else stereographic(embedded, self.centre)
        u, v = ((flat[axis] - self.origin[axis]) / self.steps[axis] for axis in (0, 1))
        nodes, weights = np.empty((len(u), 3), np.int64), np.empty((len(u), 3))
        _locate_in_grid(u, v, *self.counts, nodes, weights)
        return nodes, weights

    def triangles(self) -> Array:
        width = self.counts[1]
        corners = np.arange(self.n_nodes).reshape(self.counts)[:-1, :-1].reshape(-1, 1, 1)
        return (corners + np.array([[0, width, width + 1], [0, 1, width + 1]])).reshape(-1, 3)

    def coordinates(self) -> tuple[Array, Array]:
        u, v = self._flat()
        if self.centre is None:
            return u, v
        east, north = u / (2 * EARTH_RADIUS_KM), v / (2 * EARTH_RADIUS_KM)
        local = np.array([2 * east, 2 * north, 1 - east**2 - north**2])
        return longitude_latitude(local_frame(np.array(self.centre)).T @ local)

    def layout(self) -> Array:
        return np.indices(self.counts, dtype=float).reshape(2, -1)

    def shape(self) -> tuple[Array, Array]:
        vertices = np.pad(self.layout().T * self.steps, ((0, 0), (0, 1)))
        if self.centre is None:
            return vertices, np.ones(self.n_nodes)
        return vertices, (1 + ((self._flat() / (2 * EARTH_RADIUS_KM)) ** 2).sum(axis=0)) ** -2

    def _flat(self) -> Array:
        return (self.layout().T * self.steps + self.origin).T


def stereographic(vectors: Array, centre: tuple[float, ...]) -> Array:
    """East and north (2, points) on the map that keeps angles, in km that are true at `centre`."""
    local = local_frame(np.array(centre)) @ vectors
    flat = local[:2] * (2 * EARTH_RADIUS_KM / np.maximum(1 + local[2], 1e-12))
    # The antipode has no place on the map, and 0/0 must not put it in the middle.
    flat[:, local[2] < 1e-12 - 1] = 1e7 * EARTH_RADIUS_KM
    return flat


@compiled
def _locate_in_grid(u: Array, v: Array, n_u: int, n_v: int, nodes: Array, weights: Array) -> None:
    for row in range(len(u)):
        i, j, s, t = 0, 0, np.nan, np.nan
        if 0 <= u[row] <= n_u - 1 and 0 <= v[row] <= n_v - 1:
            i, j = min(int(u[row]), n_u - 2), min(int(v[row]), n_v - 2)
            s, t = u[row] - i, v[row] - j
        corner = i * n_v + j
        side, far, near = (n_v, s, t) if s >= t else (1, t, s)
        nodes[row, 0], nodes[row, 1], nodes[row, 2] = corner, corner + side, corner + n_v + 1
        weights[row, 0], weights[row, 1], weights[row, 2] = 1 - far, far - near, near
