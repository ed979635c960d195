"""A bounded random sample that merges: the rows with the least hashes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dsspline.core.rows import Array, Rows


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
        return Sample.of(Rows.concatenate([self.rows, other.rows]), hashes, self.size)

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
    share = 1.25 * size / max(len(hashes), 1)
    while share < 0.5:
        low = np.flatnonzero(hashes < np.uint64(share * 2.0**64))
        _, first = np.unique(hashes[low], return_index=True)
        if len(first) >= size:
            return low[first[:size]]
        share *= 1.25 * size / max(len(first), 1)
    return np.unique(hashes, return_index=True)[1][:size]
