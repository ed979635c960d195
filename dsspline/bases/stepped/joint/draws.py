"""Joint draws of the maps' errors, given the fixed effects.

The spans that hold the points are solved again for random right sides, on every level. The first
span also draws the lasting part, which the others then hold.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from dsspline.bases.stepped.maps import TileMaps, tiles_reaching
from dsspline.bases.stepped.posterior import SteppedPosterior
from dsspline.bases.stepped.solver.materials import Materials, guide_of, guided, parents_of, started
from dsspline.bases.stepped.solver.noise import DRAWS_A_HASH, noise
from dsspline.bases.stepped.solver.system import SpanSystem
from dsspline.bases.stepped.solver.variances import batch_size, draw_tolerance
from dsspline.core.rows import Array, slabs
from dsspline.storage.packets import Packet

# A batch of draws times the tiles that it is held on.
_DRAWN_TILES = 32


class ErrorDraws:
    """Those at some places on the mesh, each at its step."""

    def __init__(
        self,
        posterior: SteppedPosterior,
        materials: Materials,
        with_rows: Array,
        places: Array,
        steps: Array,
    ) -> None:
        self._posterior, self._materials = posterior, materials
        self._places, self._steps, wanted = places, steps, np.unique(steps)
        cutting = posterior.cutting
        solved = np.union1d(posterior.steps[:-1], wanted)
        self._spans = cutting.spans_or_all(wanted, solved, with_rows, posterior.parts)
        self._tiles: list[list[int]] = []
        for level, own in enumerate(posterior.tiles):
            atlas = posterior.ground.pyramid[level]
            tiles = set(tiles_reaching(atlas, atlas.locate(places)[0]))
            for tile in self._tiles[-1] if level else ():
                tiles.update(parents_of(atlas.pyramid[level - 1], tile))
            self._tiles.append(sorted(tiles & own.keys()))
        # With one span and one tile, all batches share its factors.
        self._system = lru_cache(maxsize=1)(self._new_system)

    def batches(self, n: int, seed: int) -> Iterator[tuple[slice, Array]]:
        """Some of `n` draws at a time, with shape (points, draws)."""
        size = max(_DRAWN_TILES // sum(map(len, self._tiles)) // DRAWS_A_HASH, 1) * DRAWS_A_HASH
        for batch in slabs(n, size):
            count = batch.stop - batch.start
            draws = range(batch.start, batch.start - (-count // DRAWS_A_HASH) * DRAWS_A_HASH)
            errors, lasting = (
                np.empty((len(self._steps), len(draws))),
                dict[tuple[int, int], Array](),
            )
            for number, span in enumerate(self._spans):
                points = np.flatnonzero(np.isin(self._steps, span.steps[span.is_core]))
                tiles = self._drawn(number, draws, seed, lasting)
                blender = replace(self._posterior.blender, tiles=tiles, n_columns=len(draws))
                errors[points] = blender.at(self._places[:, points], self._steps[points], False)[
                    :, :-2
                ]
            yield batch, errors[:, :count]
        self._system.cache_clear()

    def _new_system(self, level: int, tile: int, number: int) -> SpanSystem:
        sheet = self._materials.sheet(level, tile)
        return self._materials.system(sheet, self._spans[number], with_others=number == 0)

    def _drawn(
        self, number: int, draws: range, seed: int, lasting: dict[tuple[int, int], Array]
    ) -> list[dict[int, TileMaps]]:
        """The draws of one span on each level, in the place of maps. This fills in `lasting`."""
        span, guides = self._spans[number], dict[tuple[int, int], dict[str, Array]]()
        drawn: list[dict[int, TileMaps]] = [{} for _ in self._tiles]
        for level, tiles in reversed(list(enumerate(self._tiles))):
            for tile in tiles:
                system = self._system(level, tile, number)
                sheet, coarse = system.sheet, None
                if sheet.twins is not None:
                    above = parents_of(sheet.window.atlas, tile)
                    coarse = guided(sheet, [guides[level + 1, parent] for parent in above])
                field = _errors(system, draws, seed, coarse, lasting.get((level, tile)))
                lasting[level, tile] = field[-1].copy()
                guides |= {(level, tile): guide_of(sheet, field)} if level else {}
                outline, places = sheet.outline
                nodes = places[places < sheet.n_nodes]
                maps = {
                    int(span.steps[s]): Packet.of({"values": field[s, nodes]}) for s in span.core
                }
                stored = self._posterior.tiles[level][tile]
                anchors = dict.fromkeys(maps, stored.anchor)
                drawn[level][tile] = replace(
                    stored, outline=Packet.of(outline), maps=maps, anchors=anchors
                )
        return drawn


def _errors(
    system: SpanSystem, draws: range, seed: int, coarse: Array | None, lasting: Array | None
) -> Array:
    fields, n_free = [], None if lasting is None else len(system.steps)
    for some in slabs(len(draws), batch_size(system)):
        x = started(system, len(draws[some]), None if coarse is None else coarse[..., some])
        if lasting is not None:
            system.field(x)[:] += lasting[:, some] - system.field(x)[-1]
        right = noise(system, seed, draws[some.start], x.shape[1])
        fields.append(system.field(system.solve(right, x, draw_tolerance(system), n_free)))
    return np.concatenate(fields, axis=2)
