"""The tasks that solve one span on one tile.

Its rim is held at the next coarser level's values, or at that level's draws. If the record has
other spans, its lasting part is held too, at the one that they all share. The draws leave that
part free, with the other steps pooled, so that the variances allow for what is not known of it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from dsspline.bases.stepped.solver.conjugate import Tolerance
from dsspline.bases.stepped.solver.materials import Materials, guide_of, guided, parents_of, started
from dsspline.bases.stepped.solver.noise import noise
from dsspline.bases.stepped.solver.observed import Observed
from dsspline.bases.stepped.solver.sheet import Sheet
from dsspline.bases.stepped.solver.spans import Span
from dsspline.bases.stepped.solver.system import SpanSystem
from dsspline.bases.stepped.solver.variances import Spreads, batch_size, draw_tolerance
from dsspline.core.rows import Array
from dsspline.core.stored import stored
from dsspline.storage.packets import Packet
from dsspline.storage.shelf import Shelf

# The maps are solved to within about this many standard errors, everywhere.
_TOLERANCE = 0.01
# Draws go on until chance moves the standard errors by this share, or they cost too much.
_WOBBLE, _MOST_DRAWN_VALUES = 0.03, 16e6
_LEAST_DRAWS = 32


@stored("span_fit")
@dataclass(frozen=True)
class SpanFit:
    """A solved span of one tile.

    Attributes
    ----------
    maps : for each step of its core, its map; see `TileMaps`.
    shared : the tile's outline, lasting part and anchor, if this is its first span.
    guides : the means and the draws, for a finer level.
    summary : what the effects need of the core's own rows.
    dof : for each step of its core, the degrees of freedom in the tile's own rows.
    """

    maps: tuple[Packet, ...]
    shared: tuple[Packet, ...]
    guides: tuple[Packet, ...]
    summary: Packet
    dof: tuple[float, ...]
    wobble: float


@dataclass(frozen=True)
class EarlierMaps:
    """Each tile's lasting part and anchor before an update, whose maps lie `outside` a span."""

    lasting: Mapping[int, Packet]
    anchors: Mapping[int, Packet]
    outside: Span


@dataclass(frozen=True)
class SpanTasks:
    """Solves orders (tile, place among the `spans`) on one level.

    Attributes
    ----------
    guides : `SpanFit.guides` of the next coarser level, by the same keys.
    lasting : that of each tile, unless one span is the whole record and finds it.
    earlier : in an update, what the maps that are not solved again need.
    """

    materials: Materials
    level: int
    spans: tuple[Span, ...]
    guides: Mapping[tuple[int, int], tuple[Packet, ...]]
    lasting: Mapping[int, Packet]
    shelf: Shelf = field(compare=False)
    earlier: EarlierMaps | None = None

    def pull(self, order: tuple[int, int]) -> Packet:
        """How the core's residuals pull at the lasting part: Σ XᵀW (Y − fitted values)."""
        sheet, span = self.materials.sheet(self.level, order[0]), self.spans[order[1]]
        system = self.materials.system(sheet, span, with_others=False)
        means, pull = self._means(system, order), np.zeros((sheet.n_nodes, self._n_columns))
        raw = np.zeros(self._n_columns)
        for place in set(span.core) & system.observed.keys():
            rows = system.observed[place]
            pull += rows.moments - rows.explained(*system.part(means, place))
            raw += rows.raw.diagonal()
        return self.shelf.put([{"pull": pull, "raw": raw}])[0]

    def fit(self, order: tuple[int, int]) -> SpanFit:
        """The core's maps, with their variances."""
        sheet, span = self.materials.sheet(self.level, order[0]), self.spans[order[1]]
        system = self.materials.system(sheet, span)
        means, own = self._means(system, order), self._own_rows(system, span)
        tally = self._drawn(system, order, own)
        spreads, n_draws = tally.spreads, tally.spreads.n_draws
        (outline, places), values = sheet.outline, system.field(means)
        nodes = places[places < sheet.n_nodes]
        maps = [
            {
                "values": values[place, nodes],
                "spread": spreads[place][places].astype(np.float32),
                "ties": spreads.ties(place)[nodes].astype(np.float32),
            }
            for place in span.core
        ]
        variances = spreads[system.n_slices - 1][nodes].astype(np.float32)
        anchor = {"values": values[-1, nodes], "variances": variances}
        if self.earlier is not None and order[0] in self.earlier.anchors and order[1] == 0:
            anchor["values"] = self._moved_anchor(self.earlier, sheet, order[0], values[-1], nodes)
        shared = [outline, lasting_of(sheet, values[-1]), anchor] * (order[1] == 0)
        fields = [values, np.concatenate(tally.kept, axis=2)] if self.level else []
        guides = [guide_of(sheet, own) for own in fields]
        summary = _summary(system, means, own, tally.squares / n_draws, self.materials.columns)
        # Each kind has its own file, since a finished model keeps only some.
        kept, common, guiding, (told,) = (
            tuple(self.shelf.put(own)) for own in (maps, shared, guides, [summary])
        )
        dof_by_step = tuple(energy / n_draws for energy in tally.energies.values())
        return SpanFit(kept, common, guiding, told, dof_by_step, spreads.wobble)

    def coarse(self, sheet: Sheet, order: tuple[int, int], which: int = 0) -> Array | None:
        """The means (0) or the draws (1) of the next coarser level, on a sheet's twin."""
        if sheet.twins is None:
            return None
        parents = parents_of(sheet.window.atlas, order[0])
        return guided(sheet, [self.guides[tile, order[1]][which].open() for tile in parents])

    @property
    def _n_columns(self) -> int:
        return len(self.materials.columns)

    def _moved_anchor(
        self, earlier: EarlierMaps, sheet: Sheet, tile: int, lasting: Array, nodes: Array
    ) -> Array:
        """The earlier maps follow only that part of the lasting part's move which their rows allow.

        A warm month raises the lasting part everywhere, and must leave a cold month as it was seen.
        """
        system = self.materials.others(sheet, earlier.outside)
        move = system.zeros(self._n_columns)
        system.field(move)[-1] = lasting - lasting_on(sheet, earlier.lasting[tile])
        followed = system.singles[0].factor.solve(-system.field(system.times(move))[0])
        return earlier.anchors[tile].open()["values"] + followed[nodes]

    def _means(self, system: SpanSystem, order: tuple[int, int]) -> Array:
        x, n_free = started(system, self._n_columns, self.coarse(system.sheet, order)), None
        if order[0] in self.lasting:
            lasting, n_free = lasting_on(system.sheet, self.lasting[order[0]]), len(system.steps)
            system.field(x)[:] += lasting - system.field(x)[-1]
        raw = sum((own.raw.diagonal() for own in system.observed.values()), np.zeros(x.shape[1]))
        energies = np.maximum(_TOLERANCE**2 * column_sizes(raw), 1e-20 * raw)
        return system.solve(system.moments(self._n_columns), x, Tolerance(energies), n_free)

    def _own_rows(self, system: SpanSystem, span: Span) -> dict[int, Observed]:
        """Those of the core's rows that count here for the effects and the degrees of freedom."""
        places = sorted(set(span.core) & system.observed.keys()) if self.level == 0 else []
        if system.sheet.twins is None:
            return {place: system.observed[place] for place in places}
        found = {s: self.materials.observed(system.sheet, int(span.steps[s]), True) for s in places}
        return {place: rows for place, rows in found.items() if rows is not None}

    def _drawn(
        self, system: SpanSystem, order: tuple[int, int], own: Mapping[int, Observed]
    ) -> _DrawTally:
        tally = _DrawTally(system, self.spans[order[1]].core, own, keeps=self.level > 0)
        coarse, size = self.coarse(system.sheet, order, 1), batch_size(system)
        # Every level of a pyramid makes the same draws.
        is_whole = not self.materials.ground.pyramid.depth
        most = is_whole * _MOST_DRAWN_VALUES // len(system.zeros(0)) - size
        while (n := tally.spreads.n_draws) < _LEAST_DRAWS or (
            n <= most and tally.spreads.wobble > _WOBBLE
        ):
            guide = None if coarse is None else coarse[..., n : n + size]
            tally.draw(noise(system, 0, n, size), started(system, size, guide))
        return tally


class _DrawTally:
    """What a span's draws tell. It `keeps` the draws themselves for a finer level.

    Attributes
    ----------
    energies, squares : over the draws, each step's Σ w (fitted value)² and each level's Σ offset².
    """

    def __init__(
        self, system: SpanSystem, core: list[int], own: Mapping[int, Observed], keeps: bool
    ) -> None:
        self._system, self._own, self._keeps = system, own, keeps
        self.spreads, self.kept = Spreads(system, core), list[Array]()
        self.energies, self.squares = dict.fromkeys(core, 0.0), np.zeros(len(system.levels))

    def draw(self, right: Array, start: Array) -> None:
        """Solve for some more, and take them up."""
        system = self._system
        errors = system.solve(right, start, draw_tolerance(system))
        self.spreads.add(right, errors)
        field = system.field(errors)
        for place, rows in self._own.items():
            self.energies[place] += rows.energy(field[place], _offsets(system, errors, rows))
        self.squares += (system.offsets(errors) ** 2).sum(axis=1)
        if self._keeps:
            self.kept.append(field.astype(np.float32))


def column_sizes(raw: Array) -> Array:
    """Each column's weighted sum of squares over the response's, to put tolerances in its units.

    A level that these rows lack still has a smooth, which comes from other steps and tiles.
    """
    others = np.maximum(raw[1:], raw[1:].max(initial=0) / 100) / max(raw[0], 1.0)
    return np.append(1.0, np.maximum(others, 1e-8))


def lasting_of(sheet: Sheet, values: Array) -> dict[str, Array]:
    """A lasting part (nodes, columns) as it is stored."""
    return {"nodes": sheet.window.nodes, "values": values}


def lasting_on(sheet: Sheet, packet: Packet) -> Array:
    """Invert `lasting_of`."""
    arrays = packet.open()
    values = np.zeros((sheet.n_nodes, arrays["values"].shape[1]))
    values[sheet.window.local(arrays["nodes"])] = arrays["values"]
    return values


def _offsets(system: SpanSystem, vector: Array, rows: Observed) -> Array:
    return system.offsets(vector)[np.searchsorted(system.levels, rows.levels)]


def _summary(
    system: SpanSystem, means: Array, own: Mapping[int, Observed], variances: Array, columns: Array
) -> dict[str, Array]:
    """The sums that `estimate_effects` takes, and the random levels' offsets with their weights."""
    m, weights = len(columns), np.zeros(len(system.levels))
    weight, sums, (raw, unexplained) = 0.0, np.zeros(m), np.zeros((2, m, m))
    for place, rows in own.items():
        weight += rows.gram.sum()
        sums += rows.moments.sum(axis=0)
        raw += rows.raw
        unexplained += rows.unexplained(system.field(means)[place], _offsets(system, means, rows))
        weights[np.searchsorted(system.levels, rows.levels)] += rows.level_gram.diagonal()
    seen = weights > 0
    # The draws give the mesh's degrees of freedom. With these two, each fixed effect adds one.
    dof = {"trace": np.array(0.0), "residual": unexplained}
    return dof | {
        "columns": columns,
        "weight": np.array(weight),
        "sums": sums,
        "raw": raw,
        "unexplained": unexplained,
        "levels": system.levels[seen],
        "level_weights": weights[seen],
        "offsets": system.offsets(means)[seen],
        "level_dof": np.maximum(1 - system.ridges * variances, 0)[seen],
    }
