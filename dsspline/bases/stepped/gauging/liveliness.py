"""How much more or less than usual is news at each step.

One day's field is calm and the next is rough. With one size for all, the errors would be too wide
on the first and too narrow on the second. So each step's rows are predicted from those of its
neighbours, and how far they miss, against the usual, scales the variance of its news.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from dsspline.bases.stepped.gauging.likelihood import PatchLikelihood
from dsspline.bases.stepped.gauging.patches import PatchSource
from dsspline.bases.stepped.ground import Ground
from dsspline.bases.stepped.prior import Liveliness, Parts
from dsspline.bases.stepped.sums import StepSums, Tables
from dsspline.bases.tiles.cells import TriangleSums
from dsspline.bases.tiles.sums import Crew
from dsspline.core.rows import Array, slabs

_STEPS_A_PATCH, _WIDTHS, _STEPS_A_TASK = 5, (0.5, 0.7, 0.85, 1.0), 12
# A step that sees a small share c of the area may have seen a rough place, and not a rough time.
# That adds this × (1 − c) / c to the variance of its log ratio.
_BY_PLACE = 0.03
# Steps count as uneven if they scatter so many standard deviations more than by chance.
_SIGNIFICANT = 4.0
_BOUNDS = 0.1, 10.0


@dataclass(frozen=True)
class Surprising:
    """Gives rows of (χ², its degrees of freedom, the triangles seen) for some steps."""

    ground: Ground
    parts: Parts

    def __call__(self, order: tuple[tuple[int, ...], Tables]) -> Array:
        (steps, tables), atlas = order, self.ground.pyramid[0]
        source = PatchSource(atlas, tables)
        patches = source.around(steps, _STEPS_A_PATCH, _WIDTHS)
        chosen = [
            own.steps == step
            for own, step in zip(patches, np.repeat(steps, len(_WIDTHS)), strict=True)
        ]
        likelihood = PatchLikelihood(patches, atlas, self.ground.waves, len(self.parts.spreads))
        squares, counts = (
            np.reshape(own, (len(steps), -1)).sum(axis=1)
            for own in (likelihood.surprises(self.parts, chosen), list(map(np.sum, chosen)))
        )
        # The patches of a small step hold the same lines.
        n_lines = source.counts[np.searchsorted(source.steps, steps)]
        dof = np.minimum(counts, n_lines)
        return np.column_stack([squares * dof / np.maximum(counts, 1), dof, n_lines])


def with_liveliness(
    parts: Parts, ground: Ground, sums: StepSums, steps: Array, given: float | None, crew: Crew
) -> Parts:
    """The parts with the liveliness of some steps. Any that they have sets the standard."""
    known = parts.liveliness
    unevenness = known.unevenness if len(known.steps) else given
    if unevenness == 0:
        return replace(parts, liveliness=Liveliness(steps[:1], np.ones(1), 1.0, 0.0))
    ratios, doubts = _ratios(parts, ground, sums, steps, crew)
    if unevenness is None:
        unevenness = _unevenness(np.log(ratios), doubts)
    trust = unevenness**2 / (unevenness**2 + doubts)
    usual = known.usual if len(known.steps) else np.average(ratios, weights=trust + 1e-12)
    scales = np.clip(1 + trust * (ratios / usual - 1), *_BOUNDS)
    every, places = np.unique(np.concatenate([steps, known.steps]), return_index=True)
    scales = np.concatenate([scales, known.scales])[places]
    return replace(parts, liveliness=Liveliness(every, scales, float(usual), unevenness))


def _ratios(
    parts: Parts, ground: Ground, sums: StepSums, steps: Array, crew: Crew
) -> tuple[Array, Array]:
    """Each step's χ² for a degree of freedom, and the variance that chance gives its log."""
    orders, with_rows = [], sums.steps
    for some in slabs(len(steps), _STEPS_A_TASK):
        places = np.searchsorted(with_rows, steps[some])[:, None] + np.arange(
            1 - _STEPS_A_PATCH, _STEPS_A_PATCH
        )
        near = with_rows[np.unique(np.clip(places, 0, len(with_rows) - 1))].tolist()
        keys = [(step, tile) for step in near for tile in sums.pools[0]]
        orders.append(
            (
                tuple(steps[some].tolist()),
                {k: sums.tables[0][k] for k in keys if k in sums.tables[0]},
            )
        )
    job = Surprising(ground, replace(parts, liveliness=Liveliness.even()))
    squares, dof, n_lines = np.vstack(crew.each(job, orders, "comparing the steps")).T
    n_triangles = sum(len(TriangleSums.unpack(pool)) for pool in sums.pools[0].values())
    unseen = np.maximum(n_triangles / n_lines - 1, 0)
    return (squares + 1e-3) / np.maximum(dof, 1), 2 / np.maximum(dof, 1e-3) + _BY_PLACE * unseen


def _unevenness(logs: Array, doubts: Array) -> float:
    """The standard deviation of the true logs, by the method of DerSimonian and Laird (1986)."""
    weights, spare = 1 / doubts, len(logs) - 1
    excess = weights @ (logs - np.average(logs, weights=weights)) ** 2 - spare
    if not spare or excess <= _SIGNIFICANT * math.sqrt(2 * spare):
        return 0.0
    return math.sqrt(excess / (weights.sum() - weights @ weights / weights.sum()))
