"""Where the rows of a mesh in tiles lie, read from its sums, with or without steps."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dsspline.bases.mesh.lattice import from_stereographic
from dsspline.bases.protocol import Wanted
from dsspline.bases.tiles.atlas import RATIO, Atlas, Pyramid
from dsspline.bases.tiles.cells import TriangleSums
from dsspline.bases.tiles.sums import TileSums
from dsspline.core.rows import Array
from dsspline.storage.packets import Packet

# The columns of `TriangleSums.sums` that add up to Σ w × share, for each corner.
_SHARE_COLUMNS = np.array([[1, 2, 4], [2, 3, 5], [4, 5, 6]])
# From a tile's middle to its farthest corner, in sides: 0.87, and the globe's cells vary in size.
_RADIUS = 1.25


@dataclass(frozen=True)
class TileOccupancy:
    """An `Occupancy` with one place for each triangle that has rows: the mean of those rows.

    Attributes
    ----------
    tables : those of the atlas's level, by step (or None) and then by tile.
    centre : that of the stereographic map, if the mesh lies on one.
    """

    atlas: Atlas
    tables: dict[int | None, dict[int, Packet]]
    centre: tuple[float, ...] | None

    @staticmethod
    def of(
        pyramid: Pyramid, sums: TileSums, width: float, centre: tuple[float, ...] | None = None
    ) -> TileOccupancy:
        """On the coarsest level whose triangles are no wider than asked, or else the finest."""
        level = sum(pyramid.spacing * RATIO**k <= width for k in range(1, pyramid.depth + 1))
        tables: dict[int | None, dict[int, Packet]] = {}
        for key, table in sums.tables[level].items():
            step, tile = key if isinstance(key, tuple) else (None, key)
            tables.setdefault(step, {})[tile] = table
        return TileOccupancy(pyramid[level], tables, centre)

    @property
    def spacing(self) -> float:
        """See `Occupancy.spacing`."""
        return self.atlas.pyramid.spacing * self.atlas.spacing

    def places(self, step: int | None, wanted: Wanted) -> Iterator[tuple[Array, Array]]:
        """See `Occupancy.places`."""
        atlas, tables = self.atlas, self.tables.get(step, {})
        tiles = np.array(list(tables), int)
        if len(tiles) and not atlas.is_top:
            chart, u, v = np.array(list(map(atlas.origin_of, tables))).T
            middles = atlas.vertices_at(chart, u + atlas.side // 2, v + atlas.side // 2)
            tiles = tiles[wanted(*self._coordinates(middles), _RADIUS * atlas.side * self.spacing)]
        for tile in tiles.tolist():
            lines = TriangleSums.unpack(tables[tile])
            lines = lines[lines.weights > 0]
            shares = lines.sums[:, _SHARE_COLUMNS].sum(axis=2) / lines.weights[:, None]
            corners = atlas.vertices(atlas.corners(lines.triangles).ravel()).reshape(-1, 3, 3)
            yield self._coordinates(np.einsum("ij,ijk->ik", shares, corners))

    def _coordinates(self, vertices: Array) -> tuple[Array, Array]:
        u, v = self.atlas.pyramid.coordinates_of(vertices)
        return (u, v) if self.centre is None else from_stereographic(u, v, self.centre)
