"""The order in which a record is solved: level by level, its lasting part and then its spans."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from dsspline.bases.stepped.maps import TileMaps
from dsspline.bases.stepped.prior import FAR
from dsspline.bases.stepped.solver.lasting import Balance, share_lasting
from dsspline.bases.stepped.solver.materials import Materials
from dsspline.bases.stepped.solver.spans import Cutting, Span, solved_steps
from dsspline.bases.stepped.solver.tasks import EarlierMaps, SpanFit, SpanTasks
from dsspline.bases.tiles.sums import Crew
from dsspline.core.rows import Array
from dsspline.storage.packets import Packet
from dsspline.storage.shelf import Shelf

Tiles = tuple[dict[int, TileMaps], ...]


@dataclass(frozen=True)
class RecordFit:
    """The maps of all levels; and of the spans just solved, what `SpanFit` tells of the finest."""

    tiles: Tiles
    summaries: list[Packet]
    dof: dict[int, float]
    wobble: float


class RecordSolver:
    """Solves the `tiles` of each level, for a record whose rows lie in the steps `with_rows`."""

    def __init__(
        self,
        materials: Materials,
        tiles: Sequence[list[int]],
        with_rows: Array,
        reach: int,
        shelf: Shelf,
        crew: Crew,
    ) -> None:
        self._materials, self._tiles, self._shelf, self._crew = materials, tiles, shelf, crew
        self.with_rows, self.solved = with_rows, solved_steps(with_rows)
        self._cutting = Cutting.of(materials.ground.pyramid, reach, materials.parts.order)

    def fit(self) -> RecordFit:
        """Solve every step."""
        return self._solve(self._spans(self.solved), None, tuple({} for _ in self._tiles))

    def update(self, touched: Array, before: Materials, tiles: Tiles) -> RecordFit:
        """Solve the steps near some that have new rows, given the earlier sums and maps."""
        revised = np.append(self._cutting.near(self.solved, touched), FAR)
        if len(self._cutting.near(self.solved, revised)) == len(self.solved):
            return self.fit()
        return self._solve(self._spans(revised), before, tiles)

    def _spans(self, wanted: Array) -> tuple[Span, ...]:
        return tuple(
            self._cutting.spans(wanted, self.solved, self.with_rows, self._materials.parts)
        )

    def _outside(self, steps: Array) -> Span:
        return Span.of(steps, steps, self.with_rows, self._materials.parts)

    def _solve(self, spans: tuple[Span, ...], before: Materials | None, old: Tiles) -> RecordFit:
        materials, levels = self._materials.for_spans(spans), list(old)
        cores = [span.steps[span.is_core] for span in spans]
        fits: dict[tuple[int, int], SpanFit] = {}
        for level, tiles in reversed(list(enumerate(self._tiles))):
            guides = {key: fit.guides for key, fit in fits.items()}
            tasks, balance = SpanTasks(materials, level, spans, guides, {}, self._shelf), None
            if before is not None:
                lasting = {tile: own.lasting for tile, own in old[level].items()}
                earlier = replace(tasks, materials=before.for_spans(spans), lasting=lasting)
                outside = self._outside(np.concatenate(cores))
                anchors = {tile: own.anchor for tile, own in old[level].items()}
                balance = Balance(earlier, outside)
                tasks = replace(tasks, earlier=EarlierMaps(lasting, anchors, outside))
            if before is not None or len(spans) > 1:
                record = self._outside(self.solved[:0])
                tasks = replace(
                    tasks, lasting=share_lasting(tasks, tiles, record, balance, self._crew)
                )
            keys = list(product(tiles, range(len(spans))))
            label = "solving coarse maps" if level else "solving maps"
            fits = dict(zip(keys, self._crew.each(tasks.fit, keys, label), strict=True))
            levels[level] = _with_fits(old[level], fits, cores)
        dof: Counter[int] = Counter()
        for (_, number), fit in fits.items():
            dof.update(dict(zip(cores[number].tolist(), fit.dof, strict=True)))
        wobble = float(np.sqrt(np.mean([fit.wobble**2 for fit in fits.values()])))
        return RecordFit(tuple(levels), [fit.summary for fit in fits.values()], dict(dof), wobble)


def _with_fits(
    old: Mapping[int, TileMaps], fits: Mapping[tuple[int, int], SpanFit], cores: Sequence[Array]
) -> dict[int, TileMaps]:
    tiles: dict[int, TileMaps] = {}
    for (tile, number), fit in fits.items():
        if number == 0:
            outline, lasting, anchor = fit.shared
            earlier = (old[tile].maps, old[tile].anchors) if tile in old else ({}, {})
            tiles[tile] = TileMaps(outline, lasting, anchor, *map(dict, earlier))
        steps, own = cores[number].tolist(), tiles[tile]
        own.maps.update(zip(steps, fit.maps, strict=True))
        own.anchors.update(dict.fromkeys(steps, own.anchor))
    return tiles
