"""The order in which tiles are solved, until they agree with their surroundings."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable

import numpy as np

from dsspline.bases.tiles.effects import Effects
from dsspline.bases.tiles.layers import Layers, TileFit
from dsspline.bases.tiles.solver.problems import Ingredients
from dsspline.bases.tiles.solver.refining import Need, Refining
from dsspline.bases.tiles.sums import Crew, parent_tiles
from dsspline.errors import InputError
from dsspline.storage.packets import Packet
from dsspline.storage.shelf import Shelf

_MOST_CYCLES = 12
# Once a cycle moves no value further than this, in standard errors, what is left is far less.
_NEARLY_SETTLED = 0.5


class UnsettledError(InputError):
    """The tiles do not come to agree."""


class Cycles:
    """Goes down the pyramid and up again, solving the tiles that are new or out of date.

    Attributes
    ----------
    layers : the tiles as they stand.
    """

    def __init__(
        self,
        layers: Layers,
        touched: list[set[int]],
        ingredients: Ingredients,
        shelf: Shelf,
        crew: Crew,
    ) -> None:
        self.layers = layers
        self._ingredients, self._shelf, self._crew = ingredients, shelf, crew
        self._needs = [dict.fromkeys(tiles, Need.EVERYTHING) for tiles in touched]
        self._columns, self._sizes = np.zeros(1, np.int64), np.ones(1)

    def run(self, effects_of: Callable[[Iterable[Packet]], Effects]) -> Effects:
        """Solve, and give the effects. `effects_of` finds them from the finest tiles' summaries."""
        depth, moves = self.layers.pyramid.depth, []
        for cycle in range(_MOST_CYCLES):
            for level in [*range(1, depth if cycle else 0), *range(depth, -1, -1)]:
                move = self._refine(level, "refining" if cycle else "solving")
            summaries = [fit.summary for fit in self.layers.tiles[0].values()]
            effects: Effects = self._crew.call(effects_of, summaries)
            self._columns, self._sizes = effects.columns, effects.sizes
            if not depth or (cycle and move < _NEARLY_SETTLED):
                return effects
            moves.append(move)
            if cycle > 1 and not move < 2 * min(moves[1:]):
                break
        raise UnsettledError(
            f"The tiles of the mesh do not come to agree: their values still move by {move:.2g} "
            "standard errors. Give a wider spacing, or more tension with theta={'tension': ...}."
        )

    def _refine(self, level: int, verb: str) -> float:
        """Bring a level up to date. At the finest, this gives the furthest move of any value."""
        job = Refining(
            level,
            self.layers,
            self._ingredients,
            self._pulls(level),
            self._columns,
            self._sizes,
            self._shelf,
        )
        needs, self._needs[level] = self._needs[level], {}
        if level == self.layers.pyramid.depth:
            self.layers = self.layers.with_tiles(level, self._crew.call(job.top))
            return 0.0
        tiles = sorted({*needs, *self.layers.tiles[level]})
        orders = [(tile, int(needs.get(tile, Need.NOTHING))) for tile in tiles]
        results = self._crew.each(job, orders, f"{verb} {'coarse ' * (level > 0)}tiles")
        pairs = zip(tiles, results, strict=True)
        solved: dict[int, TileFit] = {tile: fit for tile, (fit, _) in pairs if fit is not None}
        self.layers = self.layers.with_tiles(level, solved)
        for parents in parent_tiles(self.layers.pyramid, level, solved).values():
            self._needs[level + 1] = dict.fromkeys(parents, Need.VALUES) | self._needs[level + 1]
        return float(np.max([move for _, move in results]))

    def _pulls(self, level: int) -> dict[int, list[Packet]]:
        pulls: dict[int, list[Packet]] = defaultdict(list)
        if level:
            finer = self.layers.tiles[level - 1]
            for tile, parents in parent_tiles(self.layers.pyramid, level - 1, finer).items():
                for parent in sorted(parents):
                    pulls[parent].append(finer[tile].summary)
        return dict(pulls)
