"""The solved maps of every level and tile, blended at points.

Tiles overlap, and their weights fall smoothly to zero. Where the weights add up to less than one,
the next coarser level makes up the rest.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dsspline.bases.stepped.ground import TOP
from dsspline.bases.tiles.atlas import Atlas, Pyramid
from dsspline.bases.tiles.layers import reaching
from dsspline.core.groups import indices_by_label
from dsspline.core.rows import Array
from dsspline.core.stored import stored
from dsspline.storage.packets import Packet


@stored("tile_maps")
@dataclass(frozen=True)
class TileMaps:
    """One tile through time.

    Attributes
    ----------
    outline : its ``triangles``, ascending; the ``places`` (2, triangles, 3) in a map of their
        corners, and of the sides opposite those; and the corners' ``weights`` in the blend.
    lasting : the ``values`` of the lasting part at its window's ``nodes``.
    maps : by step, the ``values`` (corners, columns), and the ``spread``: the variance at each
        corner, and then that of the difference along each side.
    """

    outline: Packet
    lasting: Packet
    maps: dict[int, Packet]


@dataclass(frozen=True)
class Blender:
    """Evaluates the tiles of each level. `unresolved` is the variance that each level lacks."""

    pyramid: Pyramid
    tiles: Sequence[Mapping[int, TileMaps]]
    unresolved: Sequence[float]
    n_columns: int

    def at(self, places: Array, steps: Array, se: bool) -> Array:
        """For points on the mesh at solved steps: the columns' values, and then the variance."""
        result, rest = np.zeros((len(steps), self.n_columns + 1)), np.ones(len(steps))
        for level, unresolved in enumerate(self.unresolved):
            if not len(short := np.flatnonzero(rest > 1e-6)):
                break
            sums, totals = np.zeros((len(short), result.shape[1])), np.zeros(len(short))
            for points, weights, found in self._parts(level, places[:, short], steps[short], se):
                sums[points] += weights[:, None] * found
                totals[points] += weights
            sums[:, -1] += totals * unresolved
            # Single precision leaves the weights a little short of 1.
            whole = np.where(totals > 1 - 1e-6, totals, 1.0)
            result[short] += (rest[short] / whole)[:, None] * sums
            rest[short] *= 1 - totals / whole
        return result

    def _parts(
        self, level: int, places: Array, steps: Array, se: bool
    ) -> Iterator[tuple[Array, Array, Array]]:
        atlas = self.pyramid[level]
        triangles, shares = atlas.locate(places)
        for tile in tiles_reaching(atlas, triangles):
            if (own := self.tiles[level].get(tile)) is None:
                continue
            outline = own.outline.open()
            rows = np.searchsorted(outline["triangles"][:-1], triangles)
            inside = np.flatnonzero(outline["triangles"][rows] == triangles)
            for step, some in indices_by_label(steps[inside]) if len(inside) else ():
                if step in own.maps:  # An update can add a tile that earlier steps lack.
                    points = inside[some]
                    corners, sides = outline["places"][:, rows[points]]
                    weights = np.einsum("ij,ij->i", shares[points], outline["weights"][corners])
                    found = _interpolated(own.maps[step].open(), corners, sides, shares[points], se)
                    yield points, weights, found


def tiles_reaching(atlas: Atlas, triangles: Array) -> list[int]:
    """The tiles that may have a weight in some triangles, ascending."""
    return [TOP] if atlas.is_top else reaching(atlas, atlas.corners(np.unique(triangles)).ravel())


def _interpolated(
    arrays: Mapping[str, Array], corners: Array, sides: Array, shares: Array, se: bool
) -> Array:
    values, variances = (
        np.einsum("ij,ijk->ik", shares, arrays["values"][corners]),
        np.zeros(len(shares)),
    )
    if se:
        at_corners = np.einsum("ij,ij->i", shares, arrays["spread"][corners])
        ends = shares[:, [1, 2, 0]] * shares[:, [2, 0, 1]]
        # Chance in the spread could take all that a precise row leaves of its corners' variance.
        variances = at_corners - np.einsum("ij,ij->i", ends, arrays["spread"][sides])
        variances = np.maximum(variances, 1e-4 * at_corners)
    return np.column_stack([values, variances])
