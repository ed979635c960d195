"""The sums of a map through time: those of a mesh in tiles, kept apart by step."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from dsspline.bases.stepped.ground import TOP, tiles_of
from dsspline.bases.tiles.atlas import RATIO, Atlas, Pyramid
from dsspline.bases.tiles.cells import TriangleSums
from dsspline.bases.tiles.sums import Crew, Loose, TileSums, parent_tiles, tiles_near, with_tiles
from dsspline.core.groups import indices_by_label
from dsspline.core.rows import Array
from dsspline.core.stored import stored
from dsspline.storage.packets import Packet
from dsspline.storage.shelf import Shelf

Tables = Mapping[tuple[int, int], Packet]
_Order = tuple[int, tuple[tuple[int, Packet], ...], tuple[Packet, ...]]

# So many steps share a loose table, so that rows in no order of time do not make too many.
_STEPS_A_TABLE = 4


@stored("step_sums")
@dataclass(frozen=True)
class StepSums(TileSums):
    """Tables are keyed by (step, tile), and the first label of each line is its step.

    Attributes
    ----------
    pools : for each level and tile, the sum of `visits` over all steps.
    """

    pools: tuple[dict[int, Packet], ...] = ()

    @property
    def steps(self) -> Array:
        """Those whose rows are in `tables`, ascending."""
        return np.array(sorted(step for step, _ in self.tables[-1]), np.int64)


def lines_of(table: Packet) -> TriangleSums:
    """One step's table, without the step among its labels."""
    lines = TriangleSums.unpack(table)
    return replace(lines, labels=lines.labels[:, 1:])


def visits(lines: TriangleSums, sign: float = 1.0) -> TriangleSums:
    """One step's sums with one line for each triangle, which counts 1 in place of its rows."""
    pooled = TriangleSums.merged([replace(lines, labels=lines.labels[:, :0])])
    pooled.sums[:, 0] = 1.0
    return replace(pooled, sums=sign * pooled.sums)


def added_up(tables: Iterable[TriangleSums]) -> TriangleSums:
    """The sum of some `visits` and pools, without the triangles that it leaves unvisited."""
    total = TriangleSums.merged(tables)
    return total[total.sums[:, 0] > 0]


def shelved_by_step(table: TriangleSums, atlas: Atlas, shelf: Shelf) -> Loose:
    """Put a table on the shelf, in parts by tile and by a few steps."""
    firsts = table.labels[:, 0] // _STEPS_A_TABLE * _STEPS_A_TABLE
    parts: dict[tuple[int, int], TriangleSums] = {}
    for tile, lines in indices_by_label(tiles_of(atlas, table.triangles)):
        parts |= {(step, tile): table[lines[own]] for step, own in indices_by_label(firsts[lines])}
    return tuple(zip(parts, shelf.put([vars(part) for part in parts.values()]), strict=True))


def settle_steps(
    sums: StepSums, pyramid: Pyramid, shelf: Shelf, crew: Crew
) -> tuple[StepSums, Array]:
    """Add the loose tables to those of every level. Also gives the steps of the new rows."""
    tables = [dict(own) for own in sums.tables] or [{} for _ in range(pyramid.depth + 1)]
    pools = [dict(own) for own in sums.pools] or [{} for _ in tables]
    loose, touched = sums.loose, list[set[int]]()
    for level, own in enumerate(tables):
        orders = list(_orders(loose, own))
        results = crew.each(_SettlingSteps(pyramid[level], shelf), orders, "merging the sums")
        new = {key: table for settled, _, _ in results for key, table in settled}
        pools[level] |= _pooled(pools[level], own, new, shelf, crew)
        own |= new
        loose = tuple(piece for _, coarser, _ in results for piece in coarser)
        reached = {tile for *_, tiles in results for tile in tiles}
        above = parent_tiles(pyramid, level - 1, touched[-1]).values() if level else ()
        touched.append({TOP} if level == pyramid.depth else reached.union(*above))
    tiles, steps = with_tiles(sums, touched), np.array(sorted(step for step, _ in new), np.int64)
    return replace(sums, loose=(), tables=tuple(tables), tiles=tiles, pools=tuple(pools)), steps


def _orders(loose: Loose, tables: Tables) -> Iterator[_Order]:
    """For a few steps of a tile at a time: the tile, its tables so far, and its loose ones."""
    pieces = defaultdict(list)
    for (step, tile), packet in loose:
        pieces[step - step % _STEPS_A_TABLE, tile].append(packet)
    for first, tile in sorted(pieces):
        steps = range(first, first + _STEPS_A_TABLE)
        old = tuple((step, tables[step, tile]) for step in steps if (step, tile) in tables)
        yield tile, old, tuple(pieces[first, tile])


def _pooled(
    pools: Mapping[int, Packet], old: Tables, new: Tables, shelf: Shelf, crew: Crew
) -> dict[int, Packet]:
    changes: dict[int, list[tuple[float, Packet]]] = defaultdict(list)
    for key, table in new.items():
        changes[key[1]] += [(1.0, table), *([(-1.0, old[key])] if key in old else [])]
    orders = [(pools.get(tile), tuple(own)) for tile, own in changes.items()]
    return dict(zip(changes, crew.each(_PoolingSteps(shelf), orders, "pooling"), strict=True))


@dataclass(frozen=True)
class _SettlingSteps:
    """Gives the new tables, the new rows' tables on the next level, and the tiles near them."""

    atlas: Atlas
    shelf: Shelf = field(compare=False)

    def __call__(self, order: _Order) -> tuple[Loose, Loose, tuple[int, ...]]:
        atlas, tile, old = self.atlas, order[0], dict(order[1])
        new, totals = TriangleSums.merged(map(TriangleSums.unpack, order[2])), {}
        for step, lines in sorted(dict(indices_by_label(new.labels[:, 0])).items()):
            earlier = [TriangleSums.unpack(old[step])] if step in old else []
            totals[step, tile] = vars(TriangleSums.merged([*earlier, new[lines]]))
        tables = tuple(zip(totals, self.shelf.put(list(totals.values())), strict=True))
        if atlas.is_top:
            return tables, (), ()
        coarse = atlas.pyramid[atlas.level + 1]
        coarser = new.coarsened(atlas, RATIO, coarse)
        near = tiles_near(atlas, coarser.triangles)
        return tables, shelved_by_step(coarser, coarse, self.shelf), near


@dataclass(frozen=True)
class _PoolingSteps:
    """Gives a tile's pool after some tables are added to it or taken off."""

    shelf: Shelf = field(compare=False)

    def __call__(self, order: tuple[Packet | None, tuple[tuple[float, Packet], ...]]) -> Packet:
        def parts() -> Iterator[TriangleSums]:
            if order[0] is not None:
                yield TriangleSums.unpack(order[0])
            yield from (visits(lines_of(table), sign) for sign, table in order[1])

        return self.shelf.put([vars(added_up(parts()))])[0]
