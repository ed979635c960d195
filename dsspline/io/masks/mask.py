"""The area in which a field exists, in the forms that a model stores.

Each form holds little, and is equal to another by a digest. What makes it fast is built once in a
process, since every task brings its own copy of the mask.
"""

from __future__ import annotations

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from importlib.resources import files
from typing import Protocol

import numpy as np

from dsspline.core.rows import Array, Columns
from dsspline.core.stored import stored
from dsspline.errors import InputError
from dsspline.io.masks.edges import Box, on_edge, shortest_arc
from dsspline.io.masks.rings import Rings
from dsspline.io.masks.runs import Runs

# The file in coasts/ that new masks use. Stored models name theirs, so none is ever changed.
COAST = "globe-1.0"


class Index(Protocol):
    """A mask in the form that answers quickly."""

    def contains(self, u: Array, v: Array, on_globe: bool) -> Array:
        """Which of some flat points lie in it."""

    def sides(self, low: float, high: float) -> Iterator[Array]:
        """Batches of lines (u0, v0, u1, v1) that include its edge between two values of v."""

    def spans(self) -> tuple[Array, Array, float, float]:
        """The starts and ends of ranges of u that together cover it, and its range of v."""


class Mask(ABC):
    """An area in two predictors. It is stored, small to pickle, and hashed by its content.

    Attributes
    ----------
    names : those predictors, as in `Rows.x`. On the globe the longitude comes first.
    description : a few words for messages and attributes.
    on_globe : they are longitude and latitude.
    """

    names: tuple[str, str]
    description: str
    on_globe: bool

    @abstractmethod
    def index(self) -> Index:
        """Build the form that answers quickly."""

    def contains(self, u: Array, v: Array) -> Array:
        """Which points lie in it. Longitudes may follow any convention, and NaN lies outside."""
        u, v = np.broadcast_arrays(u, v)
        flat = (np.require(own.ravel(), float, ("C", "W")) for own in (u, v))
        return _index(self).contains(next(flat), next(flat), self.on_globe).reshape(u.shape)

    def holds(self, points: Columns) -> Array:
        """Which rows of a table lie in it."""
        return self.contains(points[self.names[0]], points[self.names[1]])

    def box(self) -> Box | None:
        """The least (west, east, south, north) around it, where east may pass 180."""
        starts, ends, south, north = _index(self).spans()
        if not self.on_globe:
            return float(starts.min()), float(ends.max()), south, north
        return *shortest_arc(starts, ends), max(south, -90.0), min(north, 90.0)

    def edge_points(self, step: float, box: Box | None = None) -> tuple[Array, Array]:
        """Points along its edge, about `step` apart in the predictors' own units.

        A `box` of (west, east, south, north) keeps the work to that part. Longitudes come back
        between -180 and 180. The arrays are shared, and must not be changed.
        """
        u, v = _edge_points(self, float(step), box)
        return u, v


@lru_cache(maxsize=4)
def _index(mask: Mask) -> Index:
    return mask.index()


@lru_cache(maxsize=8)
def _edge_points(mask: Mask, step: float, box: Box | None) -> Array:
    sides = _index(mask).sides(*(box[2:] if box else (-np.inf, np.inf)))
    return on_edge(sides, mask.contains, step, box, mask.on_globe)


def _digest(*arrays: Array) -> str:
    content = b"|".join(np.asarray(array, "<f8").tobytes() for array in arrays)
    return hashlib.sha256(content).hexdigest()[:32]


@stored("grid_mask", packed="mask_byte")
@dataclass(frozen=True)
class GridMask(Mask):
    """Some cells of a grid. `packed` holds the bytes of their `Runs`."""

    names: tuple[str, str]
    description: str = field(compare=False)
    on_globe: bool
    digest: str
    packed: Array = field(compare=False, repr=False)

    @staticmethod
    def of(names: tuple[str, str], description: str, on_globe: bool, runs: Runs) -> GridMask:
        """From its runs."""
        digest = _digest(runs.u_edges, runs.v_edges, runs.flips, runs.starts)
        packed = np.frombuffer(runs.to_bytes(), np.uint8)
        return GridMask(names, description, on_globe, digest, packed)

    def index(self) -> Runs:
        """See `Mask.index`."""
        return Runs.from_bytes(self.packed.tobytes())


@stored("polygon_mask", vertices="mask_vertex mask_axis", sizes="mask_ring")
@dataclass(frozen=True)
class PolygonMask(Mask):
    """The union of some polygons. `vertices` and `sizes` are as for `Rings.of`."""

    names: tuple[str, str]
    description: str = field(compare=False)
    on_globe: bool
    digest: str
    vertices: Array = field(compare=False, repr=False)
    sizes: Array = field(compare=False, repr=False)

    @staticmethod
    def of(names: tuple[str, str], description: str, on_globe: bool, rings: list[Array]) -> Mask:
        """From closed rings, anticlockwise around an area and clockwise around a hole."""
        vertices, sizes = np.concatenate(rings), np.array(list(map(len, rings)))
        return PolygonMask(names, description, on_globe, _digest(vertices, sizes), vertices, sizes)

    def index(self) -> Rings:
        """See `Mask.index`."""
        return Rings.of(self.vertices, self.sizes, self.on_globe)


@stored("coast_mask")
@dataclass(frozen=True)
class CoastMask(Mask):
    """One side of a coast that comes with the package; `coast` names its file."""

    names: tuple[str, str]
    description: str = field(compare=False)
    on_globe: bool
    is_sea: bool
    coast: str

    @staticmethod
    def of(names: tuple[str, str], side: str) -> CoastMask:
        """The "sea" or the "land" of this release."""
        return CoastMask(names, f"the {side} ({COAST.upper()})", True, side == "sea", COAST)

    def index(self) -> Runs:
        """Those of the land, whose edge is the sea's too."""
        return _land(self.coast)

    def box(self) -> None:
        """Neither side has a box of any use."""

    def contains(self, u: Array, v: Array) -> Array:
        """See `Mask.contains`."""
        on_land = super().contains(u, v)
        return ~on_land & np.isfinite(u) & (np.abs(v) <= 90) if self.is_sea else on_land


@lru_cache(maxsize=2)
def _land(coast: str) -> Runs:
    for file in (files(__package__) / "coasts").iterdir():
        if file.name == f"{coast}.xz":
            return Runs.from_bytes(file.read_bytes())
    raise InputError(
        f"The mask is of the coast {coast!r}, which this release of dsspline lacks. Upgrade it."
    )
