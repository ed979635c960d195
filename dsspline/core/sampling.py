"""A bounded random sample that merges: the rows with the least hashes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dsspline.core.compiled import compiled
from dsspline.core.rows import Array, Rows
from dsspline.core.stored import stored


@stored("sample")
@dataclass(frozen=True)
class Sample:
    """At most `size` rows with distinct hashes, in order of hash: any prefix is a sample too."""

    rows: Rows
    hashes: Array
    size: int

    @staticmethod
    def of(rows: Rows, hashes: Array, size: int) -> Sample:
        """The `size` least of `hashes`, each with the first row that has it."""
        chosen = _least_distinct(hashes, size)
        return Sample(rows[chosen], hashes[chosen], size)

    def merge(self, other: Sample) -> Sample:
        """The sample of both sets of rows."""
        hashes = np.concatenate([self.hashes, other.hashes])
        chosen = _first_of_each(hashes)[: self.size]
        return Sample(Rows.concatenate([self.rows, other.rows])[chosen], hashes[chosen], self.size)

    @property
    def complete(self) -> bool:
        """Whether it holds every distinct row of the data."""
        return len(self.hashes) < self.size

    @property
    def n_distinct(self) -> float:
        """The distinct rows of the data: exact when `complete`, else an estimate."""
        if self.complete:
            return len(self.hashes)
        return max(self.size, (self.size - 1) * 2.0**64 / float(self.hashes[-1]))


def _least_distinct(hashes: Array, size: int) -> Array:
    # Hashes are uniform, so a cut spares sorting most rows; repeats can make it too low.
    share = (1.05 * size + 100) / max(len(hashes), 1)
    while share < 0.5:
        low = np.flatnonzero(hashes < np.uint64(share * 2.0**64))
        first = _first_of_each(hashes[low])
        if len(first) >= size:
            return low[first[:size]]
        share *= 1.25 * size / max(len(first), 1)
    return _first_of_each(hashes)[:size]


@compiled
def _first_of_each(hashes: Array) -> Array:
    """Where each distinct hash first occurs, in order of hash. Uniform ones sort in linear time."""
    n, shift = len(hashes), np.uint64(0)
    greatest = hashes.max() if n else np.uint64(0)
    while shift < 63 and greatest >> shift > np.uint64(2 * n):
        shift += np.uint64(1)
    starts = np.zeros(2 * n + 3, np.int64)
    for i in range(n):
        starts[(hashes[i] >> shift) + np.uint64(1)] += 1
    for bucket in range(1, len(starts)):
        starts[bucket] += starts[bucket - 1]
    order = np.empty(n, np.int64)
    for i in range(n):
        bucket = hashes[i] >> shift
        order[starts[bucket]] = i
        starts[bucket] += 1
    return _settle(hashes, order)


@compiled
def _settle(hashes: Array, order: Array) -> Array:
    """Finish a stable sort by insertion, dropping repeats on the way."""
    count = 0
    for row in order:
        place = count
        while place and hashes[order[place - 1]] > hashes[row]:
            place -= 1
        if not place or hashes[order[place - 1]] != hashes[row]:
            for later in range(count, place, -1):
                order[later] = order[later - 1]
            order[place] = row
            count += 1
    return order[:count]
