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
    anchor : its ``variances`` at the corners, and ``values`` that each update moves by as much of
        its change as the earlier rows allow.
    maps : by step, the ``values`` (corners, columns); the ``spread``, which is the variance at each
        corner and then that of the difference along each side; and the ``ties``, which are the
        correlations at the corners between its errors and those of the lasting part.
    anchors : by step, the `anchor` when that step was last solved.
    """

    outline: Packet
    lasting: Packet
    anchor: Packet
    maps: dict[int, Packet]
    anchors: dict[int, Packet]

    def at(self, step: int, corners: Array, sides: Array, shares: Array, se: bool) -> Array:
        """See `Blender.at`. A map follows what updates have since learnt of the lasting part."""
        arrays, is_stale = self.maps[step].open(), self.anchors[step] != self.anchor
        values, variances, loose = arrays["values"][corners], *np.zeros((2, len(shares)))
        if se or is_stale:
            now, then = self.anchor.open(), self.anchors[step].open()
            own, ties = arrays["spread"][corners].astype(float), arrays["ties"][corners]
            known, was_known = (part["variances"][corners] + 1e-30 for part in (now, then))
            gains = np.minimum(ties * np.sqrt(own / was_known), 1)
            values = values + gains[..., None] * (now["values"][corners] - then["values"][corners])
            kept = 1 - ties**2 * np.maximum(1 - known / was_known, 0)
            within = shares[:, [1, 2, 0]] * shares[:, [2, 0, 1]] * arrays["spread"][sides]
            variances = np.maximum((shares * own - within).sum(axis=1), 0) * (shares * kept).sum(1)
            loose = (shares * known * (1 - gains)).sum(axis=1)
        return np.column_stack([np.einsum("ij,ijk->ik", shares, values), variances, loose])


@dataclass(frozen=True)
class Blender:
    """Evaluates the tiles of each level. `unresolved` is the variance that each level lacks."""

    pyramid: Pyramid
    tiles: Sequence[Mapping[int, TileMaps]]
    unresolved: Sequence[float]
    n_columns: int

    def at(self, places: Array, steps: Array, se: bool) -> Array:
        """For points on the mesh at solved steps, a row each.

        It holds the columns' values and then, with `se`, the variance, and that of the lasting
        part less its covariance with the map.
        """
        result, rest = np.zeros((len(steps), self.n_columns + 2)), np.ones(len(steps))
        for level, unresolved in enumerate(self.unresolved):
            if not len(short := np.flatnonzero(rest > 1e-6)):
                break
            sums, totals = np.zeros((len(short), result.shape[1])), np.zeros(len(short))
            for points, weights, found in self._parts(level, places[:, short], steps[short], se):
                sums[points] += weights[:, None] * found
                totals[points] += weights
            sums[:, -2] += totals * unresolved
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
                    yield points, weights, own.at(step, corners, sides, shares[points], se)


def tiles_reaching(atlas: Atlas, triangles: Array) -> list[int]:
    """The tiles that may have a weight in some triangles, ascending."""
    return [TOP] if atlas.is_top else reaching(atlas, atlas.corners(np.unique(triangles)).ravel())
