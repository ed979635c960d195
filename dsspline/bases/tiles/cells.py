"""All that tiles keep of the rows: sums for each triangle, kept apart by the rows' labels.

Sums by triangle, unlike a mesh's normal equations, can still be weighted by the local noise, and
give the sums of any coarser level.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dsspline.bases.tiles.atlas import STEPS, Atlas, coarser_cells, corner_shares
from dsspline.core.compiled import compiled, inlined
from dsspline.core.groups import indices_by_label
from dsspline.core.rows import Array
from dsspline.storage.packets import Packet

# Tables are merged once they hold so many cells, which bounds a task's memory.
_MOST_WAITING = 500_000


@dataclass(frozen=True)
class TriangleSums:
    """A table with one line for each triangle and combination of labels that has rows.

    Attributes
    ----------
    triangles : their numbers in an `Atlas`.
    labels : the columns (lines, terms) of the rows' levels; see `effects.level_columns`.
    sums : the number of rows, and then the lower triangle of Σ w z zᵀ, row by row. Here z holds
        the shares of the three corners, the centred response and any linear terms.
    """

    triangles: Array
    labels: Array
    sums: Array

    @staticmethod
    def of(triangles: Array, labels: Array, values: Array, weights: Array) -> TriangleSums:
        """Sum rows, given z as `values` (rows, m)."""
        codes, first = _lines(triangles, labels)
        m = values.shape[1]
        sums = np.zeros((len(first), 1 + m * (m + 1) // 2))
        _add_rows(codes, values, weights, sums)
        return TriangleSums(triangles[first], labels[first], sums)

    @staticmethod
    def unpack(packet: Packet) -> TriangleSums:
        return TriangleSums(**packet.open())

    @staticmethod
    def joined(parts: Sequence[TriangleSums]) -> TriangleSums:
        """The lines of several tables, as they are."""
        return TriangleSums(
            *map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True))
        )

    @staticmethod
    def merged(parts: Iterable[TriangleSums]) -> TriangleSums:
        """The sums of several tables, added in order."""
        waiting: list[TriangleSums] = []
        for part in parts:
            waiting.append(part)
            if sum(map(len, waiting[1:])) > max(_MOST_WAITING, len(waiting[0])):
                waiting = [TriangleSums.joined(waiting)._added()]
        return TriangleSums.joined(waiting)._added()

    def __len__(self) -> int:
        return len(self.triangles)

    def __getitem__(self, lines: Array | slice) -> TriangleSums:
        return TriangleSums(self.triangles[lines], self.labels[lines], self.sums[lines])

    @property
    def n_amounts(self) -> int:
        """The response and the linear terms."""
        return int(np.sqrt(2 * (self.sums.shape[1] - 1))) - 3

    @property
    def columns(self) -> Array:
        """Those that are not zero in these rows, ascending."""
        return np.concatenate([np.arange(self.n_amounts), np.unique(self.labels)])

    @property
    def weights(self) -> Array:
        """Σw of each line. The shares add up to 1."""
        return self.sums[:, 1:7] @ np.array([1.0, 2, 1, 2, 2, 1])

    def squares(self, coefficients: Array) -> Array:
        """Σ w (cᵀz)² of each line, for its own row c of `coefficients`."""
        i, j = np.tril_indices(coefficients.shape[1])
        products = coefficients[:, i] * coefficients[:, j] * (2 - (i == j))
        return np.einsum("ij,ij->i", products, self.sums[:, 1:])

    def by_tile(self, atlas: Atlas) -> Iterator[tuple[int, TriangleSums]]:
        """The lines of each tile."""
        tiles = atlas.tiles_of(self.triangles)
        return ((tile, self[lines]) for tile, lines in indices_by_label(tiles))

    def coarsened(self, atlas: Atlas, ratio: int, numbering: Atlas) -> TriangleSums:
        """The sums for triangles so many times as wide, whose cells `numbering` numbers."""
        chart, u, v, tip = atlas.cells_of(self.triangles)
        wide_u, wide_v, wide_tip = coarser_cells(u, v, tip, ratio)
        s = ((u % ratio)[:, None] + STEPS[tip, :, 0]) / ratio
        t = ((v % ratio)[:, None] + STEPS[tip, :, 1]) / ratio
        sums = _reshared(self.sums, corner_shares(s, t, wide_tip[:, None]), self.n_amounts)
        triangles = numbering.triangles_at(chart, wide_u, wide_v, wide_tip)
        return TriangleSums(triangles, self.labels, sums)._added()

    def _added(self) -> TriangleSums:
        codes, first = _lines(self.triangles, self.labels)
        sums = np.zeros((len(first), self.sums.shape[1]))
        _add_lines(codes, self.sums, sums)
        return TriangleSums(self.triangles[first], self.labels[first], sums)


def _lines(triangles: Array, labels: Array) -> tuple[Array, Array]:
    """Each row's line, in order of triangle and then of labels, and a row of each line."""
    codes, distinct = pd.factorize(triangles, sort=True, size_hint=1024)
    for column in labels.T:
        own, levels = pd.factorize(column, sort=True)
        codes, distinct = pd.factorize(codes * len(levels) + own, sort=True)
    rows = np.empty(len(distinct), np.int64)
    rows[codes] = np.arange(len(codes))
    return codes, rows


@inlined
def entry(i: int, j: int) -> int:
    """The place of Σ w z_i z_j in a line of sums."""
    return 1 + max(i, j) * (max(i, j) + 1) // 2 + min(i, j)


@compiled
def _add_rows(codes: Array, values: Array, weights: Array, sums: Array) -> None:
    for row in range(len(codes)):
        line, place = codes[row], 1
        sums[line, 0] += 1
        for i in range(values.shape[1]):
            weighted = weights[row] * values[row, i]
            for j in range(i + 1):
                sums[line, place] += weighted * values[row, j]
                place += 1


@compiled
def _add_lines(codes: Array, lines: Array, sums: Array) -> None:
    for row in range(len(codes)):
        for place in range(sums.shape[1]):
            sums[codes[row], place] += lines[row, place]


@compiled
def _reshared(sums: Array, shares: Array, n_amounts: int) -> Array:
    """Change corners: old corner a has the share ``shares[line, a, b]`` of new corner b."""
    result = sums.copy()
    for line in range(len(sums)):
        for i in range(3 + n_amounts):
            for j in range(min(i + 1, 3)):
                total = 0.0
                for a in range(3):
                    if i >= 3:
                        total += shares[line, a, j] * sums[line, entry(i, a)]
                        continue
                    for b in range(3):
                        total += shares[line, a, j] * shares[line, b, i] * sums[line, entry(a, b)]
                result[line, entry(i, j)] = total
    return result
