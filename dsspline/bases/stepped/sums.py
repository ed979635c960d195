"""The sums of a map through time: those of a mesh in tiles, kept apart by step."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from dsspline.bases.stepped.ground import TOP, tiles_of
from dsspline.bases.tiles.atlas import RATIO, Atlas, Pyramid
from dsspline.bases.tiles.cells import TriangleSums, entry
from dsspline.bases.tiles.effects import labelled_terms, level_columns
from dsspline.bases.tiles.sums import Crew, Loose, TileSums, parent_tiles, tiles_near, with_tiles
from dsspline.core.groups import indices_by_label
from dsspline.core.rows import Array
from dsspline.core.stored import stored
from dsspline.core.terms.base import Formula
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
    cleared : steps whose rows count no more, and whose tables go when the sums are next settled.
        Until then an update can still tell from them what the earlier maps were made of.
    """

    pools: tuple[dict[int, Packet], ...] = ()
    cleared: tuple[int, ...] = ()

    @property
    def steps(self) -> Array:
        """Those whose rows are in `tables`, ascending."""
        return np.array(sorted(step for step, _ in self.tables[-1]), np.int64)

    def unsettled(self) -> Self:
        cleared = set(self.cleared)
        finest = self.tables[0].items() if self.tables else ()
        loose = tuple((key, table) for key, table in finest if key[0] not in cleared) + self.loose
        return replace(self, loose=loose, tables=(), tiles=(), pools=(), cleared=())


def without_steps(
    sums: StepSums, steps: Array, formula: Formula, scaling: tuple[float, float], crew: Crew
) -> StepSums | None:
    """Settled sums with some steps cleared, or None if no row is left.

    `formula` has its terms in the order of the labels, and `scaling` is the centre and the size by
    which the response was summed. The totals are added up anew, since taking off those of faulty
    rows could leave nothing but rounding.
    """
    cleared = set(np.intersect1d(sums.steps, steps).tolist())
    if not cleared:
        return sums
    tops = [table for (step, _), table in sums.tables[-1].items() if step not in cleared]
    if not tops:
        return None
    totals, columns = zip(*crew.each(_Totalling(), tops, "clearing steps"), strict=True)
    (n_obs, weight, first, second), (centre, size) = np.sum(totals, axis=0).tolist(), scaling
    present, n_terms = np.unique(np.concatenate(columns)), len(labelled_terms(formula))
    levels = (
        own[np.isin(level_columns(place, own), present)]
        for place, own in enumerate(sums.levels, n_terms - len(sums.levels))
    )
    return replace(
        sums,
        n_obs=round(n_obs),
        weight=weight,
        centre=centre + size * first / weight,
        squares=size**2 * max(second - first**2 / weight, 0.0),
        levels=tuple(levels),
        cleared=tuple(sorted(cleared)),
    )


@dataclass(frozen=True)
class _Totalling:
    """Gives a table's n, Σw, Σwy and Σwy², and the columns of its levels."""

    def __call__(self, table: Packet) -> tuple[Array, Array]:
        lines = lines_of(table)
        sums, start = lines.sums.sum(axis=0), entry(3, 0)
        totals = sums[0], lines.weights.sum(), sums[start : start + 3].sum(), sums[start + 3]
        return np.array(totals), np.unique(lines.labels)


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
    loose, touched, cleared = sums.loose, list[set[int]](), set(sums.cleared)
    for level, own in enumerate(tables):
        gone = {key: own.pop(key) for key in list(own) if key[0] in cleared}
        orders = list(_orders(loose, own))
        results = crew.each(_SettlingSteps(pyramid[level], shelf), orders, "merging the sums")
        new = {key: table for settled, _, _ in results for key, table in settled}
        gone |= {key: own[key] for key in new if key in own}
        pools[level] |= _pooled(pools[level], gone, new, shelf, crew)
        own |= new
        loose = tuple(piece for _, coarser, _ in results for piece in coarser)
        reached = {tile for *_, tiles in results for tile in tiles}
        above = parent_tiles(pyramid, level - 1, touched[-1]).values() if level else ()
        touched.append({TOP} if level == pyramid.depth else reached.union(*above))
    tiles, steps = with_tiles(sums, touched), np.array(sorted(step for step, _ in new), np.int64)
    settled = replace(sums, loose=(), tables=tuple(tables), tiles=tiles, pools=tuple(pools))
    return replace(settled, cleared=()), steps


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
    """The pools that change as the `new` tables come and the `old` ones go."""
    changes: dict[int, list[tuple[float, Packet]]] = defaultdict(list)
    for key, table in new.items():
        changes[key[1]] += [(1.0, table), *([(-1.0, old[key])] if key in old else [])]
    for key in sorted(old.keys() - new.keys()):
        changes[key[1]].append((-1.0, old[key]))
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
