"""Which steps are solved, and how a record is cut into overlapping spans of time."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dsspline.bases.mesh.lattice import HEIGHT
from dsspline.bases.stepped.prior import FAR, Parts, Waves
from dsspline.bases.tiles.atlas import Atlas, Pyramid
from dsspline.bases.tiles.cells import TriangleSums
from dsspline.bases.tiles.windows import HALO
from dsspline.core.rows import Array

# A span's slices times its nodes. Its solve then takes up to 1.6 GB.
MOST_UNKNOWNS = 760_000
# The memory of an unknown, by the highest power in the penalty.
WEIGHT_OF_ORDER = {2: 1.0, 3: 1.6}
# A span holds a month and its borders, unless its mesh is large or its memory long.
USUAL_STEPS, LEAST_STEPS, _MOST_STEPS = 36, 10, 96
# A longer record is cut into spans of so many steps, which need no more memory than 30 days do.
_CUT_STEPS = 31
# A span has up to so many slices besides its steps.
EXTRA_SLICES = 3
# Steps beyond the overlap move a map by about this many standard errors.
_LEFT_OUT = 0.05
_LEAST_OVERLAP = 2


@dataclass(frozen=True)
class Span:
    """Steps that are solved together. Only the maps of its core are kept.

    Attributes
    ----------
    n_others, worth : how many steps with rows lie outside it, and their `Parts.worth`.
    """

    steps: Array
    is_core: Array
    n_others: int
    worth: Array | None

    @staticmethod
    def of(steps: Array, core: Array, with_rows: Array, parts: Parts) -> Span:
        """The span of some steps, in a record whose rows lie in the steps `with_rows`."""
        others = np.setdiff1d(with_rows, steps, assume_unique=True)
        worth = parts.worth(others) if len(others) else None
        return Span(steps, np.isin(steps, core), len(others), worth)

    @property
    def core(self) -> list[int]:
        """The places of its own steps."""
        return np.flatnonzero(self.is_core).tolist()


@dataclass(frozen=True)
class Cutting:
    """How a record is cut: the most steps in a span, and how far it reaches beyond its core."""

    length: int
    overlap: int

    @staticmethod
    def of(pyramid: Pyramid, reach: int, order: int) -> Cutting:
        """For rows that tell of steps so far away, and a penalty of this order."""
        affordable = max(_most_slices(pyramid, order) - EXTRA_SLICES, LEAST_STEPS)
        length = min(max(USUAL_STEPS, 4 * reach), _MOST_STEPS, affordable)
        return Cutting(length, min(reach, length // 3))

    def near(self, steps: Array, others: Array) -> Array:
        """Those of some steps that are within the overlap of any of the others. All ascend."""
        after = np.searchsorted(others, steps - self.overlap)
        return steps[np.append(others, 2**63 - 1)[after] <= steps + self.overlap]

    def spans(self, wanted: Array, solved: Array, with_rows: Array, parts: Parts) -> list[Span]:
        """Spans whose cores share out the `wanted` among the `solved` steps."""
        lows = np.searchsorted(solved, wanted - self.overlap)
        highs = np.searchsorted(solved, wanted + self.overlap, side="right")
        length = self.length
        if len(solved) > length + 1:
            length = min(length, max(_CUT_STEPS, 4 * self.overlap))
        n_spans = len(_firsts(lows, highs, length, len(wanted)))
        # As many again, but of even sizes.
        firsts = _firsts(lows, highs, length, math.ceil(len(wanted) / n_spans))
        cores = np.split(wanted, firsts[1:])
        return [Span.of(self.near(solved, core), core, with_rows, parts) for core in cores]

    def spans_or_all(
        self, wanted: Array, solved: Array, with_rows: Array, parts: Parts
    ) -> list[Span]:
        """The same, but the whole record if one span can hold it."""
        if len(solved) > self.length + 1:
            return self.spans(wanted, solved, with_rows, parts)
        return [Span.of(solved, wanted, with_rows, parts)]


def _firsts(lows: Array, highs: Array, length: int, most_core: int) -> list[int]:
    """Where each core begins, given the range of solved steps that each wanted one needs."""
    firsts, size, reached = [0], 0, 0
    for place, (low, high) in enumerate(zip(lows.tolist(), highs.tolist(), strict=True)):
        size += high - max(low, reached)
        if size > length + 1 or place - firsts[-1] == most_core:
            firsts, size = [*firsts, place], high - low
        reached = high
    return firsts


def sheet_nodes(atlas: Atlas) -> int:
    """About how many nodes the sheets of a level have."""
    return atlas.pyramid.top.n_nodes if atlas.is_top else (atlas.side + 2 * HALO + 4) ** 2


def largest_sheet(pyramid: Pyramid) -> int:
    """The most nodes of any level's."""
    return max(sheet_nodes(pyramid[level]) for level in range(pyramid.depth + 1))


def affords_third_power(pyramid: Pyramid, n_solved: int) -> bool:
    """Whether a mesh without tiles has room for it, in spans no shorter than they would be."""
    n_slices = min(n_solved, USUAL_STEPS) + EXTRA_SLICES
    return not pyramid.depth and n_slices <= _most_slices(pyramid, 3)


def _most_slices(pyramid: Pyramid, order: int) -> int:
    return int(MOST_UNKNOWNS / WEIGHT_OF_ORDER[order] / largest_sheet(pyramid))


def solved_steps(with_rows: Array) -> Array:
    """The steps with rows, those next to them, and `FAR`. All others are told from these."""
    return np.unique(np.concatenate([with_rows - 1, with_rows, with_rows + 1, [FAR]]))


def reach_of_rows(parts: Parts, waves: Waves, pool: TriangleSums, n_steps: int) -> int:
    """Over how many steps rows still tell of a map, given a pool of so many steps.

    Later rows screen off earlier ones, unless they are noisy or the place goes unobserved.
    """
    visits = pool.sums[:, 0]
    seen, weight = visits.mean() / n_steps, np.median(pool.weights / visits)
    precision = seen / (parts.noise / weight + parts.detail) / (HEIGHT / 2)
    prior, posterior = parts.by_lag(waves), parts.by_lag(waves, precision)
    told = [
        waves.weights @ (own**2 / own[:, :1]) / (waves.weights @ own[:, 0])
        for own in (prior, posterior)
    ]
    unscreened = told[0] * (1 - seen) ** np.arange(prior.shape[1])
    return max(
        int(np.count_nonzero(np.maximum(unscreened, told[1])[1:] > _LEFT_OUT**2)), _LEAST_OVERLAP
    )
