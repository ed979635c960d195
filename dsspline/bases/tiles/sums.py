"""The sums of a fit in tiles: from batches of rows to tiles, and from tiles to coarser levels.

The tables stay on the shelf. Only the list of them passes through the merges of a pass.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, Self

import numpy as np

from dsspline.bases.tiles.atlas import DIRECTIONS, RATIO, Atlas, Pyramid
from dsspline.bases.tiles.cells import TriangleSums
from dsspline.bases.tiles.effects import linear_terms, row_labels
from dsspline.bases.tiles.windows import HALO
from dsspline.core.rows import Array, Rows
from dsspline.core.stored import stored
from dsspline.core.survey import sorted_labels
from dsspline.core.terms.base import Formula
from dsspline.storage.packets import Packet
from dsspline.storage.shelf import Shelf

Loose = tuple[tuple[Any, Packet], ...]


class Crew(Protocol):
    """Runs the steps of a solve. The engine is one."""

    def each(self, function: Callable[[Any], Any], items: Sequence[Any], label: str) -> list[Any]:
        """Call a function for each item, in tasks on the workers."""

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        """Call a function on the scheduler."""


@stored("tile_sums")
@dataclass(frozen=True)
class TileSums:
    """The `Sums` of a mesh in tiles.

    Attributes
    ----------
    n_obs, weight, centre, squares : the number of rows, Σw, the mean of y and Σw(y − centre)².
    levels : the sorted labels of each random term.
    loose : tables of the finest level, each with its tile, that are not yet in `tables`.
    tables : for each level, the `TriangleSums` of each tile that has rows.
    tiles : for each level, those that are near the rows of `tables`, ascending.
    """

    n_obs: int
    weight: float
    centre: float
    squares: float
    levels: tuple[Array, ...]
    loose: Loose
    tables: tuple[dict[Any, Packet], ...] = ()
    tiles: tuple[Array, ...] = ()

    @classmethod
    def of(cls, formula: Formula, rows: Rows, loose: Loose) -> Self:
        """The sums of a batch whose tables are on the shelf."""
        weights = np.ones(len(rows)) if rows.weights is None else rows.weights
        # Measuring from the first row keeps a constant response exactly constant.
        centre = float(rows.y[0] + weights @ (rows.y - rows.y[0]) / weights.sum())
        random = [term.variables[0] for term in formula.terms if term.random]
        return cls(
            n_obs=len(rows),
            weight=float(weights.sum()),
            centre=centre,
            squares=float(weights @ (rows.y - centre) ** 2),
            levels=tuple(sorted_labels([rows.x[name]]) for name in random),
            loose=loose,
        )

    def merge(self, other: Self) -> Self:
        """The sums of both sets of rows; neither input changes."""
        weight, gap = self.weight + other.weight, other.centre - self.centre
        settled = tuple(other.tables[0].items()) if other.tables else ()
        return replace(
            self,
            n_obs=self.n_obs + other.n_obs,
            weight=weight,
            centre=self.centre + gap * (other.weight / weight),
            squares=self.squares + other.squares + gap**2 * self.weight * (other.weight / weight),
            levels=tuple(
                map(sorted_labels, map(list, zip(self.levels, other.levels, strict=True)))
            ),
            loose=self.loose + settled + other.loose,
        )

    def unsettled(self) -> Self:
        """The same sums with their finest tables loose, and nothing that was made from those."""
        settled = tuple(self.tables[0].items()) if self.tables else ()
        return replace(self, loose=settled + self.loose, tables=(), tiles=())


def table_of(
    formula: Formula, rows: Rows, centre: float, located: tuple[Array, Array], *more_labels: Array
) -> TriangleSums:
    """The sums of rows by triangle, given `Atlas.locate` of them."""
    (triangles, shares), n = located, len(rows)
    amounts = [term.null(rows.x)[0] for term in linear_terms(formula)]
    values = np.column_stack([shares, rows.y - centre, *amounts])
    labels = np.column_stack([*more_labels, row_labels(formula, rows.x, n)])
    weights = np.ones(n) if rows.weights is None else rows.weights
    return TriangleSums.of(triangles, labels, values, weights)


def shelved(table: TriangleSums, atlas: Atlas, shelf: Shelf) -> Loose:
    """Put each tile's part of a table on the shelf."""
    parts = dict(table.by_tile(atlas))
    return tuple(zip(parts, shelf.put([vars(part) for part in parts.values()]), strict=True))


def settle(
    sums: TileSums, pyramid: Pyramid, shelf: Shelf, crew: Crew
) -> tuple[TileSums, list[set[int]]]:
    """Add the loose tables to those of every level. Also gives the tiles near the new rows."""
    tables = [dict(own) for own in sums.tables] or [{} for _ in range(pyramid.depth + 1)]
    loose, touched = sums.loose, list[set[int]]()
    for level, own in enumerate(tables):
        pieces = defaultdict(list)
        for tile, packet in loose:
            pieces[tile].append(packet)
        orders = [(own.get(tile), tuple(pieces[tile])) for tile in sorted(pieces)]
        results = crew.each(_Settling(pyramid[level], shelf), orders, "merging the tiles' sums")
        own.update(zip(sorted(pieces), (table for table, _, _ in results), strict=True))
        loose = tuple(piece for _, coarser, _ in results for piece in coarser)
        reached = {tile for *_, tiles in results for tile in tiles}
        above = parent_tiles(pyramid, level - 1, touched[-1]).values() if level else ()
        touched.append(reached.union(*above))
    return replace(sums, loose=(), tables=tuple(tables), tiles=with_tiles(sums, touched)), touched


def with_tiles(sums: TileSums, touched: Sequence[set[int]]) -> tuple[Array, ...]:
    """`TileSums.tiles` and some more, for each level."""
    pairs = zip(sums.tiles or [np.empty(0, int)] * len(touched), touched, strict=True)
    return tuple(np.array(sorted({*old.tolist(), *new}), int) for old, new in pairs)


def parent_tiles(pyramid: Pyramid, level: int, tiles: Iterable[int]) -> dict[int, set[int]]:
    """For each tile of a level, those of the next that it lies in."""
    atlas, coarse, parents = pyramid[level], pyramid[level + 1], {}
    across, up = np.indices((2, 2)).reshape(2, -1) * (atlas.side - 1)
    for tile in tiles:
        chart, u, v = atlas.origin_of(tile)
        places = np.full(4, chart), (u + across) // RATIO, (v + up) // RATIO
        parents[tile] = set(coarse.tiles_at(*places).tolist())
    return parents


@dataclass(frozen=True)
class _Settling:
    """Gives a tile's new table, its new rows' tables on the next level, and the tiles near them."""

    atlas: Atlas
    shelf: Shelf = field(compare=False)

    def __call__(
        self, order: tuple[Packet | None, tuple[Packet, ...]]
    ) -> tuple[Packet, Loose, tuple[int, ...]]:
        atlas, (old, pieces) = self.atlas, order
        new = TriangleSums.merged(map(TriangleSums.unpack, pieces))
        total = new if old is None else TriangleSums.merged([TriangleSums.unpack(old), new])
        (table,) = self.shelf.put([vars(total)])
        if atlas.is_top:
            return table, (), tuple(atlas.tiles_of(new.triangles[:1]).tolist())
        coarse = atlas.pyramid[atlas.level + 1]
        coarser = new.coarsened(atlas, RATIO, coarse)
        return table, shelved(coarser, coarse, self.shelf), tiles_near(atlas, coarser.triangles)


def tiles_near(atlas: Atlas, triangles: Array) -> tuple[int, ...]:
    """The tiles of a level whose halos hold some triangles of the next."""
    coarse = atlas.pyramid[atlas.level + 1]
    chart, u, v, tip = (along[:, None] for along in coarse.cells_of(np.unique(triangles)))
    steps = np.vstack([(0, 0), DIRECTIONS * (HALO // RATIO - 1)])
    moved = np.broadcast_arrays(chart, u + steps[:, 0], v + steps[:, 1], tip)
    near = coarse.unfolded(*map(np.ravel, moved))[0]
    chart, u, v, _ = coarse.cells_of(near[coarse.has(near)])
    return tuple(np.unique(atlas.tiles_at(chart, RATIO * u, RATIO * v)).tolist())
