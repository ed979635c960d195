"""What the systems of a record are made from, and what a coarser level hands to a finer."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dsspline.bases.mesh.barrier import ABOVE_ROUNDING
from dsspline.bases.stepped.ground import TOP, Ground
from dsspline.bases.stepped.prior import Parts
from dsspline.bases.stepped.solver.observed import Observed
from dsspline.bases.stepped.solver.sheet import Sheet, sheet_of
from dsspline.bases.stepped.solver.spans import Span
from dsspline.bases.stepped.solver.system import SpanSystem
from dsspline.bases.stepped.sums import Tables, added_up, lines_of, visits
from dsspline.bases.tiles.atlas import Atlas
from dsspline.bases.tiles.cells import TriangleSums
from dsspline.bases.tiles.layers import common
from dsspline.bases.tiles.sums import parent_tiles
from dsspline.core.rows import Array
from dsspline.storage.packets import Packet


@dataclass(frozen=True)
class Materials:
    """The prior, and the sums of each level.

    Attributes
    ----------
    columns, n_factors : those of the response and the fixed effects, and the factors among them.
    """

    ground: Ground
    parts: Parts
    columns: Array
    n_factors: int
    tables: tuple[Tables, ...]
    pools: tuple[Mapping[int, Packet], ...]

    def for_spans(self, spans: Iterable[Span]) -> Materials:
        """The same without the tables of other steps, so that a task carries no more."""
        steps = {step for span in spans for step in span.steps.tolist()}
        tables = ({key: own[key] for key in own if key[0] in steps} for own in self.tables)
        return replace(self, tables=tuple(tables))

    def sheet(self, level: int, tile: int) -> Sheet:
        """That of a tile."""
        return sheet_of(self.ground.pyramid[level], tile, self.parts.order)

    def observed(self, sheet: Sheet, step: int, own: bool = False) -> Observed | None:
        """A step's rows on a sheet, or just those in its `own` tile."""
        if (found := self._lines(sheet, step)) is None:
            return None
        lines, local = found
        if own:
            lines, local = lines[local < sheet.window.n_own], local[local < sheet.window.n_own]
        weights = np.bincount(local, lines.weights)[local]
        scales = self._scales(sheet, weights)
        return Observed(sheet, lines, local, scales, self.columns, self.n_factors)

    def system(self, sheet: Sheet, span: Span, with_others: bool = True) -> SpanSystem:
        """The equations of a span. Without the others, its lasting part must be held."""
        n, parts = len(span.steps), self.parts
        observed = {s: self.observed(sheet, step) for s, step in enumerate(span.steps.tolist())}
        n_slices = n + 1 + (span.worth is not None)
        roots = np.zeros((self.parts.order + 1, n_slices, n_slices))
        roots[:, :n, :n] = parts.roots(span.steps)
        if span.worth is not None:
            pool = self._pool(sheet, span.steps) if with_others else None
            roots[:, n, n] = np.sqrt(parts.passing * _worth(span, pool))
            observed[n] = self._pooled(sheet, pool)
        roots[:, :, -1] = -roots.sum(axis=2)
        roots[:, -1, -1] = np.sqrt(self._lasting)
        ridges = np.array([*[0.0] * self.n_factors, *(1 / own for own in parts.spreads)])
        present = {place: own for place, own in observed.items() if own is not None}
        return SpanSystem(sheet, span.steps, roots, present, ridges)

    def others(self, sheet: Sheet, span: Span) -> SpanSystem:
        """The equations of the lasting part and the steps outside a span, pooled."""
        roots, observed = np.zeros((self.parts.order + 1, 2, 2)), {}
        pool = None if span.worth is None else self._pool(sheet, span.steps)
        worth = 1.0 if span.worth is None else _worth(span, pool)
        roots[:, 0] = np.sqrt(self.parts.passing * worth)[:, None] * [1, -1]
        roots[:, 1, 1] = np.sqrt(self._lasting)
        if (pooled := self._pooled(sheet, pool)) is not None:
            observed[0] = pooled
        return SpanSystem(sheet, span.steps[:0], roots, observed, np.empty(0))

    @property
    def _lasting(self) -> Array:
        """`Parts.lasting`. Behind a barrier, rounding must not decide the level of a basin."""
        strengths = self.parts.lasting
        if self.ground.pyramid.barrier is None:
            return strengths
        return np.append(ABOVE_ROUNDING * strengths.sum(), strengths[1:])

    def _scales(self, sheet: Sheet, weights: Array) -> Array:
        """What turns weights into precisions, in triangles that have so much weight in a step."""
        return 1 / (self.parts.noise + self._shared_noises[sheet.window.atlas.level] * weights)

    @cached_property
    def _shared_noises(self) -> list[float]:
        """By level, the variance of what its mesh cannot show."""
        pyramid, parts, waves = self.ground.pyramid, self.parts, self.ground.waves
        spacings = (pyramid[level].spacing for level in range(pyramid.depth + 1))
        return [parts.detail + parts.unresolved(waves, spacing) / 2 for spacing in spacings]

    def _lines(self, sheet: Sheet, step: int) -> tuple[TriangleSums, Array] | None:
        tables = _only(self.tables[sheet.window.atlas.level], [(step, t) for t in sheet.tiles])
        found = sheet.within(TriangleSums.joined(list(map(lines_of, tables)))) if tables else None
        return found if found and len(found[0]) else None

    def _pool(self, sheet: Sheet, without: Array) -> TriangleSums | None:
        def parts() -> Iterable[TriangleSums]:
            yield from (sheet.within(TriangleSums.unpack(pool))[0] for pool in pools)
            for step in without.tolist():
                if (found := self._lines(sheet, step)) is not None:
                    yield visits(found[0], -1.0)

        pools = _only(self.pools[sheet.window.atlas.level], sheet.tiles)
        return pool if pools and len(pool := added_up(parts())) else None

    def _pooled(self, sheet: Sheet, pool: TriangleSums | None) -> Observed | None:
        if pool is None:
            return None
        scales = self._scales(sheet, np.maximum(pool.weights, 0) / pool.sums[:, 0])
        return Observed(sheet, *sheet.within(pool), scales, self.columns, 0)


def _only(mapping: Mapping[Any, Packet], keys: Iterable[Any]) -> list[Packet]:
    return [mapping[key] for key in keys if key in mapping]


def _worth(span: Span, pool: TriangleSums | None) -> Array:
    """Fine features are seen only in the steps that visit their place, and broad ones in all."""
    assert span.worth is not None
    n_visits = 1.0 if pool is None else pool.sums[:, 0].mean()
    fineness = np.minimum(np.arange(len(span.worth)) / 2, 1)
    return 1 / (1 / span.worth + fineness * (1 / n_visits - 1 / span.n_others))


def parents_of(atlas: Atlas, tile: int) -> list[int]:
    """The tiles of the next coarser level that one lies in."""
    if atlas.level + 1 == atlas.pyramid.depth:
        return [TOP]
    return sorted(parent_tiles(atlas.pyramid, atlas.level, [tile])[tile])


def guide_of(sheet: Sheet, field: Array) -> dict[str, Array]:
    """What finer tiles need of a field on a sheet."""
    window = sheet.window
    kept = np.flatnonzero(window.weights)
    kept = kept[np.argsort(window.nodes[kept])]
    return {"nodes": window.nodes[kept], "weights": window.weights[kept], "field": field[:, kept]}


def guided(sheet: Sheet, guides: Sequence[Mapping[str, Array]]) -> Array:
    """The blend of some coarser guides on a sheet's coarse twin."""
    assert sheet.twins is not None
    nodes = sheet.twins.coarse.nodes
    order, totals = np.argsort(nodes), np.zeros(len(nodes))
    n_slices, _, n_columns = guides[0]["field"].shape
    blend = np.zeros((n_slices, len(nodes), n_columns))
    for guide in guides:
        here, there = common(nodes[order], guide["nodes"])
        totals[order[here]] += guide["weights"][there]
        blend[:, order[here]] += guide["weights"][there, None] * guide["field"][:, there]
    return blend / np.maximum(totals, 1e-300)[:, None]


def started(system: SpanSystem, n_columns: int, coarse: Array | None) -> Array:
    """A vector to start from: zero at the top, and else a field on the coarse twin."""
    vector, sheet = system.zeros(n_columns), system.sheet
    if sheet.twins is not None and coarse is not None:
        for place, own in enumerate(coarse):
            system.field(vector)[place] = sheet.twins.smoothed(own)
        system.field(vector)[:, ~sheet.window.is_on_mesh] = 0.0
    return vector
