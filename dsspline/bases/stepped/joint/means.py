"""Means of the maps over a region and over spans of steps, with their variances.

The variance of wᵀf is wᵀH⁻¹w. That of the top of the pyramid is corrected within each finer tile,
by the difference between the tile's own and its coarse twin's. A mean over several spans of time
has the variance of each given the lasting part, plus what the error of that part adds to them all.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from dsspline.bases.stepped.ground import tiles_of
from dsspline.bases.stepped.posterior import SteppedPosterior
from dsspline.bases.stepped.prior import FAR
from dsspline.bases.stepped.solver.conjugate import Tolerance
from dsspline.bases.stepped.solver.materials import Materials
from dsspline.bases.stepped.solver.sheet import Sheet
from dsspline.bases.stepped.solver.spans import Span
from dsspline.bases.stepped.solver.system import SpanSystem
from dsspline.bases.stepped.solver.variances import batch_size
from dsspline.bases.tiles.atlas import Atlas
from dsspline.bases.tiles.sums import Crew
from dsspline.core.groups import indices_by_label
from dsspline.core.rows import Array, slabs
from dsspline.io.decode.times import Period

# A variance is solved to within about this share of itself.
_TOLERANCE = 1e-3
# A bridge that carries less than this of a solved step is taken to carry nothing.
_LEAST_SHARE = 1e-3


@dataclass(frozen=True)
class Timing:
    """Weights on some solved steps, ascending, and on the lasting part."""

    steps: Array
    weights: Array
    on_lasting: float = 0.0

    @property
    def key(self) -> tuple[tuple[int, float], ...]:
        """Its steps and weights. The map of `FAR` has the values of the lasting part."""
        pairs = zip(self.steps.tolist(), self.weights.tolist(), strict=True)
        return (*pairs, (FAR, float(self.on_lasting)))


_DEPARTURE = Timing(np.array([FAR]), np.ones(1), -1.0)


@dataclass(frozen=True)
class Plot:
    """The part of a region in one tile, as weights on nodes of that tile or of its coarse twin."""

    level: int
    tile: int
    is_twin: bool
    nodes: Array
    weights: Array


class RegionalMeans:
    """Those over some places on the mesh, whose weights add up to 1."""

    def __init__(
        self,
        posterior: SteppedPosterior,
        materials: Materials,
        with_rows: Array,
        places: Array,
        weights: Array,
    ) -> None:
        self._posterior, self._materials, self._with_rows = posterior, materials, with_rows
        # A map is linear within a triangle, so one point stands for all that lie there.
        triangles, shares = (pyramid := posterior.ground.pyramid)[0].locate(places)
        if pyramid.barrier is not None:  # Or within each part that a barrier leaves of it.
            triangles = 8 * triangles + (shares > 0) @ np.array([1, 2, 4])
        codes = np.unique(triangles, return_inverse=True)[1]
        self._weights = np.bincount(codes, weights)
        self._places = (
            np.array([np.bincount(codes, weights * own) for own in places]) / self._weights
        )

    def over(self, spans: Array, period: Period, crew: Crew) -> tuple[Array, Array]:
        """The smooths (spans, columns) and variances for rows of (first step, last step)."""
        plans = [self._plan(np.arange(first, last + 1), period) for first, last in spans]
        # The steps in the depth of a break all have one plan.
        timings = {timing.key: timing for timing, _ in plans}
        if any(unseen for _, unseen in plans):
            timings[_DEPARTURE.key] = _DEPARTURE
        variances = dict(zip(timings, self._variances(list(timings.values()), crew), strict=True))
        on_step = cache(self._on_step)
        values = [
            sum(weight * on_step(step) for step, weight in timing.key if weight)
            for timing, _ in plans
        ]
        departure = variances.get(_DEPARTURE.key, 0.0)
        return np.array(values), np.array([variances[t.key] + own * departure for t, own in plans])

    def _plan(self, steps: Array, period: Period) -> tuple[Timing, float]:
        """A mean over steps, as one over solved ones plus a share of a departure's variance.

        A bridged step is what its ends carry over, plus a departure that no row has seen.
        """
        weights = np.diff(period.start_of(np.append(steps, steps[-1] + 1)))
        weights, bridges = weights / weights.sum(), self._posterior.bridges(steps)
        if self._posterior.is_solved(steps).all():
            return Timing(steps, weights), 0.0
        shares = np.where(bridges.shares > _LEAST_SHARE, bridges.shares, 0.0)
        wanted, places = np.unique(bridges.ends, return_inverse=True)
        carried = np.bincount(places.ravel(), (shares * weights).ravel())
        wanted, carried = wanted[carried > 0], carried[carried > 0]
        unseen = self._shared(steps, weights) - self._shared(wanted, carried)
        alone = weights**2 @ (1 - bridges.kept.sum(axis=0))
        unseen += self._posterior.parts.new_share * (alone - unseen)
        if not len(wanted):
            return Timing(_DEPARTURE.steps, np.zeros(1), 1.0), unseen
        return Timing(wanted, carried, 1 - carried.sum()), unseen

    def _shared(self, steps: Array, weights: Array) -> float:
        """Σ Σ weight × weight × the decaying part's correlation."""
        total = so_far = 0.0
        decays = self._posterior.parts.decay(np.diff(steps, prepend=steps[:1]))
        for weight, decay in zip(weights.tolist(), decays.tolist(), strict=True):
            total += weight * (weight + 2 * so_far * decay)
            so_far = so_far * decay + weight
        return total

    def _on_step(self, step: int) -> Array:
        found = self._posterior.blender.at(self._places, np.full(len(self._weights), step), False)
        return self._weights @ found[:, :-2]

    def _variances(self, timings: Sequence[Timing], crew: Crew) -> Array:
        posterior, plots = self._posterior, list(self._plots())
        wanted = np.unique(np.concatenate([timing.steps for timing in timings]))
        cutting = posterior.cutting
        spans = cutting.spans_or_all(wanted, posterior.steps, self._with_rows, posterior.parts)
        job = _Weighing(self._materials.for_spans(spans), tuple(spans), tuple(timings))
        label, n = "finding the means' errors", len(spans)
        results = crew.each(job.within, list(product(plots, range(n))), label)
        variances = np.reshape([own for own, _ in results], (len(plots), n, -1)).sum(axis=1)
        if job.crossing:
            pulls = [sum(own for _, own in results[k * n : (k + 1) * n]) for k in range(len(plots))]
            variances[:, job.crossing] += crew.each(
                job.lasting, list(zip(plots, pulls, strict=True)), label
            )
        levels, is_twin = np.array([(plot.level, plot.is_twin) for plot in plots]).T
        total = np.zeros(len(timings))
        for level in reversed(range(len(posterior.tiles))):
            own, twins = (variances[(levels == level) & (is_twin == k)].sum(axis=0) for k in (0, 1))
            total = np.maximum(total - twins, 0) + own
        return total

    def _plots(self) -> Iterator[Plot]:
        for level, tiles in enumerate(self._posterior.tiles):
            atlas = self._posterior.ground.pyramid[level]
            for tile, points in indices_by_label(tiles_of(atlas, atlas.locate(self._places)[0])):
                if tile in tiles:
                    yield Plot(level, tile, False, *self._on_nodes(atlas, points))
                    if not atlas.is_top:
                        yield Plot(
                            level, tile, True, *self._on_nodes(atlas.pyramid[level + 1], points)
                        )

    def _on_nodes(self, atlas: Atlas, points: Array) -> tuple[Array, Array]:
        triangles, shares = atlas.locate(self._places[:, points])
        nodes, codes = np.unique(atlas.corners(triangles), return_inverse=True)
        return nodes, np.bincount(codes.ravel(), (shares * self._weights[points, None]).ravel())


@dataclass(frozen=True)
class _Weighing:
    """The tasks that solve a plot's weights in one span."""

    materials: Materials
    spans: tuple[Span, ...]
    timings: tuple[Timing, ...]

    @property
    def crossing(self) -> list[int]:
        """The timings that reach the cores of several spans."""
        starts = np.array([span.steps[span.core[0]] for span in self.spans])
        ends = np.searchsorted(starts, [timing.steps[[0, -1]] for timing in self.timings], "right")
        return np.flatnonzero(ends[:, 0] != ends[:, 1]).tolist()

    def within(self, order: tuple[Plot, int]) -> tuple[Array, Array]:
        """The span's part of each variance, and the crossing timings' pulls at the lasting part."""
        (plot, number), crossing = order, self.crossing
        span, (sheet, on_nodes) = self.spans[number], self._sheet(plot)
        system, n = self.materials.system(sheet, span), len(span.steps)
        profiles = np.zeros((len(self.timings), system.n_slices))
        for profile, timing in zip(profiles, self.timings, strict=True):
            profile[np.flatnonzero(np.isin(span.steps, timing.steps))] = timing.weights[
                np.isin(timing.steps, span.steps)
            ]
            profile[-1] = timing.on_lasting
        core = span.steps[span.is_core]
        own = [k for k, t in enumerate(self.timings) if k not in crossing and t.steps[0] in core]
        variances = np.zeros(len(self.timings))
        for some in slabs(len(own), batch_size(system)):
            right = _right_side(system, profiles[own[some]], on_nodes)
            variances[own[some]] = np.einsum("ij,ij->j", right, _solved(system, right))
        if not crossing:
            return variances, np.empty(0)
        in_core = profiles[crossing] * np.append(span.is_core, [False] * (system.n_slices - n))
        right = _right_side(system, in_core, on_nodes)
        x = _solved(system, right, n)
        variances[crossing] = np.einsum(
            "ij,ij->j", _right_side(system, profiles[crossing], on_nodes), x
        )
        pulls = np.outer(on_nodes, profiles[crossing, -1] * (number == 0))
        return variances, pulls - system.field(system.times(x))[-1]

    def lasting(self, order: tuple[Plot, Array]) -> Array:
        """The variances that the error of the lasting part adds, given all pulls at it."""
        system = self.materials.system(self._sheet(order[0])[0], self.spans[len(self.spans) // 2])
        right = system.zeros(order[1].shape[1])
        system.field(right)[-1] = order[1]
        return np.einsum("ij,ij->j", right, _solved(system, right))

    def _sheet(self, plot: Plot) -> tuple[Sheet, Array]:
        sheet = self.materials.sheet(plot.level, plot.tile)
        if plot.is_twin:
            assert sheet.twins is not None
            sheet = Sheet(sheet.twins.coarse, self.materials.parts.order)
        return sheet, np.bincount(sheet.window.local(plot.nodes), plot.weights, sheet.n_nodes)


def _right_side(system: SpanSystem, profiles: Array, on_nodes: Array) -> Array:
    right = system.zeros(len(profiles))
    system.field(right)[:] = profiles.T[:, None, :] * on_nodes[:, None]
    return right


def _solved(system: SpanSystem, right: Array, n_free: int | None = None) -> Array:
    return system.solve(right, np.zeros_like(right), Tolerance(relative=_TOLERANCE), n_free)
