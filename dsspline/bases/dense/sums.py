"""All that a dense fit keeps of its rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import sparse

from dsspline.core.compiled import compiled
from dsspline.core.rows import Array
from dsspline.core.stored import stored
from dsspline.core.survey import sorted_labels
from dsspline.core.terms.parametric import level_codes


@stored("level_sums", levels="level", sums="column level")
@dataclass(frozen=True)
class LevelSums:
    """For each (sorted) level of one random term, the weighted sum of every column."""

    levels: Array
    sums: Array


@stored("dense_sums", gram="column other_column")
@dataclass(frozen=True)
class DenseSums:
    """AᵀWA for A = [S, kernel columns, y − centre], whose first column is the constant.

    Attributes
    ----------
    centre : the weighted mean of y. Centring keeps the digits that squaring would lose.
    random : the sums by level, for each random term in the formula's order.
    crossings : for each pair of those terms, the weight of the rows at each pair of levels.
    """

    n_obs: int
    centre: float
    gram: Array
    random: tuple[LevelSums, ...] = ()
    crossings: tuple[sparse.csr_array, ...] = ()

    @property
    def weight(self) -> float:
        """Σw."""
        return float(self.gram[0, 0])

    @property
    def squares(self) -> float:
        """Σw(y − centre)²."""
        return float(self.gram[-1, -1])

    def merge(self, other: DenseSums) -> DenseSums:
        """The sums of both sets of rows."""
        share = other.gram[0, 0] / (self.gram[0, 0] + other.gram[0, 0])
        centre = self.centre + share * (other.centre - self.centre)
        gram = self.gram + other.gram
        for part in (self, other):
            # The constant column turns y − part.centre into y − centre exactly.
            shift, constant = part.centre - centre, part.gram[0]
            gram[-1] += shift * constant
            gram[:, -1] += shift * constant
            gram[-1, -1] += shift**2 * constant[0]
        random, crossings = _merge_levels((self, other), centre)
        return DenseSums(self.n_obs + other.n_obs, float(centre), gram, random, crossings)

    def corrected(self, n_obs: int, extra_squares: float) -> DenseSums:
        """The sums of stand-in points, given the true count and the Σwy² that they lack."""
        gram = self.gram.copy()
        gram[-1, -1] += extra_squares
        return replace(self, n_obs=n_obs, gram=gram)


def _merge_levels(
    parts: tuple[DenseSums, DenseSums], centre: float
) -> tuple[tuple[LevelSums, ...], tuple[sparse.csr_array, ...]]:
    merged, places = [], []
    for tables in zip(*(part.random for part in parts), strict=True):
        levels = sorted_labels([table.levels for table in tables])
        codes = [level_codes(levels, table.levels) for table in tables]
        sums = np.zeros((len(parts[0].gram), len(levels)))
        for part, table, code in zip(parts, tables, codes, strict=True):
            _add_columns(sums, code, table.sums)
            sums[-1, code] += (part.centre - centre) * table.sums[0]
        merged.append(LevelSums(levels, sums))
        places.append(codes)
    crossings = []
    for pair, (a, b) in enumerate(combinations(range(len(merged)), 2)):
        shape = len(merged[a].levels), len(merged[b].levels)
        first, second = (
            crossing(places[a][side][old.row], places[b][side][old.col], old.data, shape)
            for side, old in enumerate(part.crossings[pair].tocoo() for part in parts)
        )
        crossings.append(first + second)
    return tuple(merged), tuple(crossings)


def crossing(
    first: Array, second: Array, weights: Array, shape: tuple[int, int]
) -> sparse.csr_array:
    """The total weight at each pair of codes."""
    return sparse.csr_array((weights, (first, second)), shape=shape)


@compiled
def _add_columns(sums: Array, places: Array, part: Array) -> None:
    for j in range(len(part)):
        for i in range(len(places)):
            sums[j, places[i]] += part[j, i]


@compiled
def add_by_level(sums: Array, codes: Array, roots: Array, slab: Array) -> None:
    """Add a slab that is already scaled by the root weights to the sums of its rows' levels."""
    for j in range(len(slab)):
        totals, column = sums[j], slab[j]
        for i in range(len(codes)):
            totals[codes[i]] += column[i] * roots[i]
