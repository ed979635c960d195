"""The solved tiles of every level, blended into one value at each node.

Tiles overlap, and their weights fall smoothly to zero. Where the weights add up to less than one,
the next coarser level makes up the rest, so the surface is continuous wherever tiles end.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dsspline.bases.tiles.atlas import Atlas, Pyramid
from dsspline.bases.tiles.windows import RAMP
from dsspline.core.rows import Array
from dsspline.core.stored import stored
from dsspline.storage.packets import Packet

# A level's column is 1 in its own rows. Where it has faded below this, it is left out.
FAINT = 1e-4


@dataclass(frozen=True)
class NodeValues:
    """The smooth of the response and of each effect's column, at some nodes.

    Attributes
    ----------
    columns : ascending; see `effects`. Those that are not listed are zero.
    values : with shape (nodes, columns).
    variances : those of the surface, given the effects.
    """

    columns: Array
    values: Array
    variances: Array

    def __getitem__(self, nodes: Array | slice) -> NodeValues:
        # A view of the columns would keep all of its tile's packet in memory.
        return NodeValues(self.columns.copy(), self.values[nodes], self.variances[nodes])

    def interpolated(self, matrix: sparse.csr_array) -> NodeValues:
        return NodeValues(self.columns, matrix @ self.values, matrix @ self.variances)

    def over(self, columns: Array) -> Array:
        """The values in other columns, which ascend."""
        return in_columns(self.columns, self.values, columns)


@stored("tile_fit")
@dataclass(frozen=True)
class TileFit:
    """A solved tile.

    Attributes
    ----------
    surface : its ``nodes`` (ascending), their ``weights`` in the blend, and their `NodeValues`. At
        the finest level, also its own ``triangles``, with the ``correlations`` along their sides.
    summary : what the next coarser level and the effects need of it; see `refining`.
    """

    surface: Packet
    summary: Packet


@stored("layers")
@dataclass(frozen=True)
class Layers:
    """The solved tiles of each level, by their numbers."""

    pyramid: Pyramid
    tiles: tuple[dict[int, TileFit], ...]

    @staticmethod
    def empty(pyramid: Pyramid) -> Layers:
        """With no tile solved."""
        return Layers(pyramid, tuple({} for _ in range(pyramid.depth + 1)))

    def with_tiles(self, level: int, new: dict[int, TileFit]) -> Layers:
        """The same with some tiles added or replaced."""
        tiles = dict(sorted((self.tiles[level] | new).items()))
        return replace(self, tiles=(*self.tiles[:level], tiles, *self.tiles[level + 1 :]))

    def at(self, level: int, wanted: Array) -> NodeValues:
        """The blend at some nodes of a level. Only the tiles that reach them are read."""
        atlas, (own, rest) = self.pyramid[level], self.blend(level, wanted)
        if atlas.is_top or not len(short := np.flatnonzero(rest)):
            return own
        parents, shares = atlas.parents(wanted[short])
        distinct, matrix = interpolation(parents, shares)
        coarse = self.at(level + 1, distinct).interpolated(matrix)
        return _weighted(
            len(wanted),
            [(np.arange(len(wanted)), np.ones(len(wanted)), own), (short, rest[short], coarse)],
        )

    def blend(self, level: int, wanted: Array) -> tuple[NodeValues, Array]:
        """The part of `at` that the level's own tiles give, and the weight that they leave over."""
        nodes, order = np.unique(wanted, return_inverse=True)
        parts, totals = list(self._parts(self.pyramid[level], nodes)), np.zeros(len(nodes))
        for places, weights, _ in parts:
            totals[places] += weights
        parts = [(places, own / np.maximum(totals[places], 1), part) for places, own, part in parts]
        return _weighted(len(nodes), parts)[order], np.maximum(1 - totals, 0)[order]

    def _parts(self, atlas: Atlas, nodes: Array) -> Iterator[tuple[Array, Array, NodeValues]]:
        tiles = self.tiles[atlas.level]
        for tile in reaching(atlas, nodes):
            if tile in tiles:
                held = tiles[tile].surface.open()
                here, there = common(nodes, held["nodes"])
                if len(here):
                    yield here, held["weights"][there], node_values(held)[there]


def _weighted(n_nodes: int, parts: list[tuple[Array, Array, NodeValues]]) -> NodeValues:
    """The sum of some values, each with its places and its weights."""
    columns = np.unique(np.concatenate([[0], *(part.columns for *_, part in parts)]))
    values, variances = np.zeros((n_nodes, len(columns))), np.zeros(n_nodes)
    for places, weights, part in parts:
        own = np.ix_(places, np.searchsorted(columns, part.columns))
        values[own] += weights[:, None] * part.values
        variances[places] += weights * part.variances
    return NodeValues(columns, values, variances)


def node_values(surface: dict[str, Array]) -> NodeValues:
    """Those of an opened `TileFit.surface`."""
    return NodeValues(surface["columns"], surface["values"], surface["variances"])


def reaching(atlas: Atlas, nodes: Array) -> list[int]:
    """The tiles that may have a weight at some nodes, ascending."""
    chart, u, v = atlas.places_of(nodes)
    owners = atlas.tiles_at(chart, u, v)
    tiles = set(np.unique(owners).tolist())
    if not atlas.is_top:
        is_shared = (np.minimum((u + RAMP) % atlas.side, (v + RAMP) % atlas.side)) < 2 * RAMP
        tiles.update(*map(atlas.neighbours, np.unique(owners[is_shared]).tolist()))
    return sorted(tiles)


def interpolation(corners: Array, shares: Array) -> tuple[Array, sparse.csr_array]:
    """The distinct nodes of some triangles, and the matrix that takes their values to points."""
    nodes, local = np.unique(corners, return_inverse=True)
    entries = shares.ravel(), local.ravel(), np.arange(0, corners.size + 1, 3)
    return nodes, sparse.csr_array(entries, (len(corners), len(nodes)))


def in_columns(own: Array, values: Array, columns: Array) -> Array:
    """A table with the columns `own`, cut or filled with zeros to have others."""
    result, (here, there) = np.zeros((len(values), len(columns))), common(columns, own)
    result[:, here] = values[:, there]
    return result


def common(first: Array, second: Array) -> tuple[Array, Array]:
    """Where two ascending lists have the same numbers. The longer one is only searched."""
    if len(first) > len(second):
        return common(second, first)[::-1]
    places = np.minimum(np.searchsorted(second, first), len(second) - 1)
    found = np.flatnonzero(second[places] == first)
    return found, places[found]
