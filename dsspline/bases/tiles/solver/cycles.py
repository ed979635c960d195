"""The order in which tiles are solved, until they agree with their surroundings."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable

import numpy as np

from dsspline.bases.tiles.effects import Effects
from dsspline.bases.tiles.layers import Layers, TileFit
from dsspline.bases.tiles.solver.problems import Ingredients
from dsspline.bases.tiles.solver.refining import TOLERANCE, Need, Refining
from dsspline.bases.tiles.sums import Crew, parent_tiles
from dsspline.storage.packets import Packet
from dsspline.storage.shelf import Shelf

MOST_CYCLES = 8
# Each cycle moves the tiles a small part as far as the one before, so this move can be the last.
_NEARLY_SETTLED = 10 * TOLERANCE


class Cycles:
    """Goes down the pyramid and up again, solving the tiles that are new or out of date.

    Attributes
    ----------
    layers : the tiles as they stand.
    distance : the furthest that the last cycle moved any value, in standard errors.
    """

    def __init__(
        self,
        layers: Layers,
        touched: list[set[int]],
        ingredients: Ingredients,
        shelf: Shelf,
        crew: Crew,
    ) -> None:
        self.layers, self.distance = layers, 0.0
        self._ingredients, self._shelf, self._crew = ingredients, shelf, crew
        self._needs = [dict.fromkeys(tiles, Need.EVERYTHING) for tiles in touched]
        self._columns, self._sizes = np.zeros(1, np.int64), np.ones(1)

    def run(self, effects_of: Callable[[Iterable[Packet]], Effects]) -> Effects:
        """Solve, and give the effects. `effects_of` finds them from the finest tiles' summaries."""
        depth = self.layers.pyramid.depth
        for cycle in range(MOST_CYCLES):
            for level in [*range(1, depth if cycle else 0), *range(depth, -1, -1)]:
                self._refine(level, "refining" if cycle else "solving")
            summaries = [fit.summary for fit in self.layers.tiles[0].values()]
            effects: Effects = self._crew.call(effects_of, summaries)
            self._columns, self._sizes = effects.columns, effects.sizes
            if not depth or (cycle and self.distance < _NEARLY_SETTLED):
                break
        return effects

    def _refine(self, level: int, verb: str) -> None:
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
            return
        tiles = sorted({*needs, *self.layers.tiles[level]})
        orders = [(tile, int(needs.get(tile, Need.NOTHING))) for tile in tiles]
        results = self._crew.each(job, orders, f"{verb} {'coarse ' * (level > 0)}tiles")
        pairs = zip(tiles, results, strict=True)
        solved: dict[int, TileFit] = {tile: fit for tile, (fit, _) in pairs if fit is not None}
        self.layers = self.layers.with_tiles(level, solved)
        for parents in parent_tiles(self.layers.pyramid, level, solved).values():
            self._needs[level + 1] = dict.fromkeys(parents, Need.VALUES) | self._needs[level + 1]
        if not level:
            self.distance = max(distance for _, distance in results)

    def _pulls(self, level: int) -> dict[int, list[Packet]]:
        pulls: dict[int, list[Packet]] = defaultdict(list)
        if level:
            finer = self.layers.tiles[level - 1]
            for tile, parents in parent_tiles(self.layers.pyramid, level - 1, finer).items():
                for parent in sorted(parents):
                    pulls[parent].append(finer[tile].summary)
        return dict(pulls)
