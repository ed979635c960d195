"""The mesh of the whole sphere: an icosahedron whose faces are cut into small triangles."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations

import numpy as np

from dsspline.core.compiled import compiled, inlined
from dsspline.core.geometry import EARTH_RADIUS_KM, longitude_latitude
from dsspline.core.mesh.lattice import HEIGHT
from dsspline.core.rows import Array
from dsspline.core.stored import stored

_AREA = 4 * math.pi * EARTH_RADIUS_KM**2
_GOLDEN = (1 + math.sqrt(5)) / 2
_CORNERS = np.array(
    [np.roll([0, a, b * _GOLDEN], turn) for turn in range(3) for a in (-1, 1) for b in (-1, 1)]
)
# Neighbouring corners are those less than a right angle apart.
_FACES = np.array(
    [
        face
        for face in combinations(range(12), 3)
        if all(_CORNERS[a] @ _CORNERS[b] > 0 for a, b in combinations(face, 2))
    ]
)
_MIDDLES = _CORNERS[_FACES].sum(axis=1)
_TO_BARYCENTRIC = np.linalg.inv(_CORNERS[_FACES].transpose(0, 2, 1))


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
        _locate(x, y, z, _MIDDLES, _TO_BARYCENTRIC, _numbering(self.divisions), nodes, weights)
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
        vectors[_numbering(self.divisions)[:, steps[0], steps[1]]] = steps.T @ _CORNERS[_FACES]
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


@compiled
def _locate(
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
        face, nearest = 0, 0.0
        for other in range(len(middles)):
            dot = middles[other, 0] * x[row] + middles[other, 1] * y[row]
            dot += middles[other, 2] * z[row]
            if dot > nearest:
                face, nearest = other, dot
        m = to_barycentric[face]
        a = m[0, 0] * x[row] + m[0, 1] * y[row] + m[0, 2] * z[row]
        b = m[1, 0] * x[row] + m[1, 1] * y[row] + m[1, 2] * z[row]
        c = m[2, 0] * x[row] + m[2, 1] * y[row] + m[2, 2] * z[row]
        u, v = a * divisions / (a + b + c), b * divisions / (a + b + c)
        # Rounding can put a point of an edge just outside its face.
        i = max(0, min(int(u), divisions - 1))
        j = max(0, min(int(v), divisions - 1 - i))
        s, t = u - i, v - j
        tip = int(s + t > 1 and i + j < divisions - 1)
        flat = (s + t - 1, 1 - t, 1 - s) if tip else (1 - s - t, s, t)
        # Lifting the nodes from the face to the sphere weighs each by its distance.
        for corner, (p, q) in enumerate(((i + tip, j + tip), (i + 1, j), (i, j + 1))):
            nodes[row, corner] = table[face, p, q]
            weights[row, corner] = flat[corner] * _distance(p, q, divisions)
        total = weights[row, 0] + weights[row, 1] + weights[row, 2]
        for corner in range(3):
            weights[row, corner] /= total
