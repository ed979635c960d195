"""Moving the sums of a pyramid on a plane to a larger one, whose finest nodes include its own.

Only the finest tables are moved. Settling them makes the coarser levels, however many there are.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from dsspline.bases.mesh.growth import too_far
from dsspline.bases.mesh.lattice import HEIGHT, Rectangle
from dsspline.bases.tiles.atlas import Atlas, Pyramid
from dsspline.bases.tiles.cells import TriangleSums
from dsspline.bases.tiles.sums import Crew, Loose, TileSums
from dsspline.core.rows import Array
from dsspline.storage.packets import Packet
from dsspline.storage.shelf import Shelf

Sums = TypeVar("Sums", bound=TileSums)
Shelver = Callable[[TriangleSums, Atlas, Shelf], Loose]

# Node numbers must fit in 64 bits.
_MOST_CELLS_ACROSS = 2**27


def box_with(
    low: Array, high: Array, pyramid: Pyramid, groups: Iterable[TileSums], crew: Crew
) -> tuple[Array, Array]:
    """A box widened to the triangles that hold the earlier rows."""
    tables = [table for sums in groups for _, table in sums.unsettled().loose]
    boxes = [np.array([low, high]), *crew.each(_Bounding(pyramid[0]), tables, "meshing")]
    corners = np.concatenate(boxes)
    return corners.min(axis=0), corners.max(axis=0)


def check_countable(label: str, pyramid: Pyramid, low: Array, high: Array) -> None:
    """Refuse a box of more cells than can be numbered."""
    if (length := np.max(high - low)) / pyramid.spacing > _MOST_CELLS_ACROSS:
        raise too_far(label, f"the rows would span {length:.3g}, which is too many cells to number")


def aligned(old: Pyramid, planned: Pyramid) -> Pyramid:
    """The planned one, moved by less than a cell so that its finest nodes fall on the old ones."""
    first, top = _rectangle(old).origin, _rectangle(planned)
    steps = old.spacing * np.array([1, 2 * HEIGHT])
    origin = first + steps * np.rint(np.subtract(top.origin, first) / steps)
    return replace(old, top=replace(top, origin=tuple(origin.tolist())), depth=planned.depth)


@dataclass(frozen=True)
class Relocating:
    """Numbers the triangles of one pyramid's tables as another does, and shelves them anew."""

    old: Pyramid
    new: Pyramid
    shelver: Shelver
    shelf: Shelf = field(compare=False)

    def moved(self, sums: Sums, crew: Crew) -> Sums:
        """The sums on the new pyramid, with all their tables loose."""
        sums = sums.unsettled()
        parts = crew.each(self, [table for _, table in sums.loose], "extending the mesh")
        return replace(sums, loose=tuple(piece for part in parts for piece in part))

    def __call__(self, packet: Packet) -> Loose:
        table, atlas = TriangleSums.unpack(packet), self.new[0]
        # A shift keeps the order of a triangle's corners, so its sums stay as they are.
        middles = _corners(self.old[0], table.triangles).mean(axis=1)
        return self.shelver(replace(table, triangles=atlas.locate(middles.T)[0]), atlas, self.shelf)


@dataclass(frozen=True)
class _Bounding:
    """Gives the low and the high corner of the box around a table's triangles."""

    atlas: Atlas

    def __call__(self, packet: Packet) -> Array:
        corners = _corners(self.atlas, np.unique(TriangleSums.unpack(packet).triangles))
        return np.array([corners.min(axis=(0, 1)), corners.max(axis=(0, 1))])


def _corners(atlas: Atlas, triangles: Array) -> Array:
    """Their places on the plane, with shape (triangles, 3, 2)."""
    places = atlas.pyramid.coordinates(atlas.corners(triangles).ravel())
    return np.stack(places, axis=1).reshape(-1, 3, 2)


def _rectangle(pyramid: Pyramid) -> Rectangle:
    assert isinstance(pyramid.top, Rectangle)
    return pyramid.top
