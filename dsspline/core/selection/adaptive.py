"""Adaptive basis sampling (Ma, Huang and Zhang, 2015, section 3.2)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dsspline.core.hashing import extend_hash
from dsspline.core.rows import Array, Columns, Rows, join, slabs, take
from dsspline.core.selection.search import distinct, first_of_each, position_hashes, positions
from dsspline.core.space import Space
from dsspline.core.stored import stored
from dsspline.core.survey import Survey

MAX_SLICES = 10_000

# A position with several responses can be drawn in several slices, so more are kept than needed.
_DRAWS_PER_KNOT = 4
_SLAB_ROWS = 16_384


def scott_slices(survey: Survey) -> int:
    """How many slices of width 3.49 σ n^(−1/3) span the responses."""
    low, high = survey.y_range
    # Relative to the range, so that squaring cannot overflow.
    spread = float(np.std((survey.sample.rows.y - low) / ((high - low) or 1.0)))
    width = max(3.49 * spread * survey.n_obs ** (-1 / 3), 1 / MAX_SLICES)
    return min(math.ceil(1 / width), MAX_SLICES)


@stored("slice_draws")
@dataclass(frozen=True)
class Draws:
    """Positions drawn from the slices, in order of slice and then of hash."""

    points: dict[str, Array]
    slices: Array
    hashes: Array

    def __getitem__(self, index: Array) -> Draws:
        return Draws(take(self.points, index), self.slices[index], self.hashes[index])

    @property
    def rounds(self) -> Array:
        """Each draw's place within its slice."""
        return np.arange(len(self.slices)) - np.searchsorted(self.slices, self.slices)


@stored("slice_search")
@dataclass(frozen=True)
class SliceSearch:
    """Draws a random position from each slice of the response in turn.

    Every slice gives equally many knots, or all the positions it has. Any prefix of the knots is
    such a sample too.
    """

    space: Space
    sample: Columns
    n_knots: int
    y_range: tuple[float, float]
    n_slices: int
    seed: int
    needs_pass: ClassVar[bool] = True

    def summarise(self, rows: Rows) -> Draws:
        kept = self._draws(rows[:1])
        for slab in slabs(len(rows), _SLAB_ROWS):
            draws = self._draws(rows[slab])
            kept = self.merge(kept, draws[draws.hashes <= self._cutoffs(kept)[draws.slices]])
        return kept

    def merge(self, first: Draws, second: Draws) -> Draws:
        both = Draws(
            join([first.points, second.points]),
            np.concatenate([first.slices, second.slices]),
            np.concatenate([first.hashes, second.hashes]),
        )
        both = both[first_of_each(both.hashes)]
        both = both[np.lexsort([both.hashes, both.slices])]
        return both[both.rounds <= self._last_round(both)]

    def knots(self, summary: Draws) -> dict[str, Array]:
        # A crowded slice has the smallest hashes; hashing again gives every slice an equal
        # chance in the last round, which is seldom whole.
        turns = extend_hash(summary.hashes, [summary.slices])
        drawn = take(summary.points, np.lexsort([turns, summary.rounds]))
        return take(distinct(self.space, join([drawn, self.sample])), slice(self.n_knots))

    def _draws(self, rows: Rows) -> Draws:
        low, high = self.y_range
        places = (rows.y - low) / ((high - low) or 1.0) * self.n_slices
        slices = np.minimum(places.astype(np.intp), self.n_slices - 1)
        points = positions(self.space, rows)
        hashes = extend_hash(position_hashes(self.space, points, self.seed), [slices])
        return Draws(points, slices, hashes)

    def _last_round(self, draws: Draws) -> int:
        """The round that completes enough draws. More rows can only make it earlier."""
        totals = np.cumsum(np.bincount(draws.rounds))
        return int(np.searchsorted(totals, _DRAWS_PER_KNOT * self.n_knots))

    def _cutoffs(self, kept: Draws) -> Array:
        """For each slice, the hash beyond which a row cannot be drawn."""
        cutoffs = np.full(self.n_slices, np.iinfo(np.uint64).max, np.uint64)
        last = kept.rounds == self._last_round(kept)
        cutoffs[kept.slices[last]] = kept.hashes[last]
        return cutoffs
