"""The first pass: where the data lie, and two bounded samples of them.

A sample holds the rows with the least hashes. These belong to a row's values, not to its place in
the data, so samples merge and do not depend on how the data are cut.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dsspline.core.compiled import compiled, inlined
from dsspline.core.rows import Array, Columns, Rows, length, slabs, take
from dsspline.core.stored import stored
from dsspline.core.terms.base import Extent, Formula, Term
from dsspline.errors import InputError

SAMPLE_SIZE = 20_000
MAX_FACTOR_LEVELS = 1_000
MAX_GROUPS = 10_000

# Longitudes that differ by 360 give unit vectors that differ in the last bits. Rounding to
# about 6 mm on the Earth gives them one hash.
_SPHERE_STEPS = 2.0**30
_SLAB_ROWS = 16_384
# Coordinates are rounded to this many steps, so that rounding noise (another longitude
# convention, other units) cannot break a tie between two rows.
STEPS = 2.0**32


@inlined
def mixed(state: np.uint64, bits: np.uint64) -> np.uint64:
    # The finaliser of SplitMix64.
    z = (state ^ bits) + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@compiled
def _stir_bits(state: Array, bits: Array) -> None:
    for i in range(len(state)):
        state[i] = mixed(state[i], bits[i])


@compiled
def _stir_numbers(state: Array, values: Array, steps: float) -> None:
    for i in range(len(state)):
        value = np.rint(values[i] * steps) if steps else values[i]
        # Adding zero turns -0.0 into 0.0.
        state[i] = mixed(state[i], np.float64(value + 0.0).view(np.uint64))


def stir(state: Array, values: Array, steps: float = 0.0) -> None:
    """Mix a column into hashes, in place; given `steps`, mix ``rint(values × steps)`` instead."""
    if values.dtype.kind in "OUS":
        _stir_bits(state, pd.util.hash_array(values.astype(object, copy=False)))
    else:  # Whole numbers hash as the floats that equal them.
        _stir_numbers(state, np.ascontiguousarray(values, float), steps)


def extend_hash(hashes: Array, columns: Iterable[Array]) -> Array:
    """Mix more columns into existing hashes."""
    state = hashes.copy()
    for values in columns:
        stir(state, values)
    return state


def hash_rows(columns: Iterable[Array], n_rows: int, seed: int) -> Array:
    """A uniform uint64 for each row, equal for rows with equal values."""
    state = np.full(n_rows, np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])
    for values in columns:
        stir(state, values)
    return state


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


@stored("survey")
@dataclass(frozen=True)
class Survey:
    """What the first pass learns. None of it depends on chunking or row order.

    Attributes
    ----------
    n_obs : rows used.
    extents : by `Term.label`, for every term that is not random.
    y_range : the least and the greatest response.
    groups : the sorted labels of ``by=``, or None.
    positions : a sample of the distinct positions, that is, values of `Formula.knot_terms`.
        Only those variables of its rows are meaningful.
    sample : a sample of the rows, whole.
    """

    n_obs: int
    extents: dict[str, Extent]
    y_range: tuple[float, float]
    groups: Array | None
    positions: Sample
    sample: Sample

    @property
    def n_groups(self) -> int:
        """The systems to solve."""
        return 1 if self.groups is None else len(self.groups)


@stored("surveying")
@dataclass(frozen=True)
class Surveying:
    """The reduction that makes a `Survey`."""

    formula: Formula
    seed: int = 0
    size: int = SAMPLE_SIZE

    def summarise(self, rows: Rows) -> Survey:
        """Survey one batch."""
        hashes, placed = hash_rows([], len(rows), self.seed), self.formula.knot_terms
        extents = {
            term.label: _scan(term, rows.x, hashes if term in placed else None)
            for term in self.formula.fixed.terms
        }
        positions = Sample.of(rows, hashes, self.size)
        for values in self._other_columns(rows):
            stir(hashes, values)
        return Survey(
            n_obs=len(rows),
            extents=extents,
            y_range=(float(rows.y.min()), float(rows.y.max())),
            groups=None if rows.group is None else _groups([rows.group]),
            positions=positions,
            sample=Sample.of(rows, hashes, self.size),
        )

    def merge(self, first: Survey, second: Survey) -> Survey:
        """Combine two surveys."""
        groups = [part.groups for part in (first, second) if part.groups is not None]
        bounds = first.y_range + second.y_range
        return Survey(
            n_obs=first.n_obs + second.n_obs,
            extents={
                term.label: _union(term, [first.extents[term.label], second.extents[term.label]])
                for term in self.formula.fixed.terms
            },
            y_range=(min(bounds), max(bounds)),
            groups=_groups(groups) if groups else None,
            positions=first.positions.merge(second.positions),
            sample=first.sample.merge(second.sample),
        )

    def _other_columns(self, rows: Rows) -> list[Array]:
        placed = {name for term in self.formula.knot_terms for name in term.variables}
        others = [rows.x[name] for name in self.formula.fixed.variables if name not in placed]
        return [rows.y, *others, *([] if rows.group is None else [rows.group])]


def position_keys(term: Term, points: Columns) -> list[Array]:
    """Columns that are equal exactly when two points are one position of the term."""
    if term.categorical:
        return [points[term.variables[0]]]
    embedded = term.embed(points)
    return list(np.rint(embedded * _SPHERE_STEPS) if term.spherical else embedded)


def _scan(term: Term, points: Columns, hashes: Array | None) -> Extent:
    """A term's extent. Its `position_keys` are mixed into any `hashes` on the way."""
    if term.categorical:
        labels = points[term.variables[0]]
        if hashes is not None:
            stir(hashes, labels)
        return _union(term, [Extent(np.empty(0), np.empty(0), pd.unique(labels))])
    extents = []
    for slab in slabs(length(points), _SLAB_ROWS):
        embedded = term.embed(take(points, slab))
        extents.append(Extent(embedded.min(axis=1), embedded.max(axis=1)))
        if hashes is not None:
            for values in embedded:
                stir(hashes[slab], values, _SPHERE_STEPS * term.spherical)
    return _union(term, extents)


def _union(term: Term, extents: list[Extent]) -> Extent:
    low = np.min([extent.low for extent in extents], axis=0)
    high = np.max([extent.high for extent in extents], axis=0)
    if not term.categorical:
        return Extent(low, high)
    levels = sorted_labels([extent.levels for extent in extents if extent.levels is not None])
    if len(levels) > MAX_FACTOR_LEVELS:
        raise InputError(
            f"{term.label} has more than {MAX_FACTOR_LEVELS:,} levels. Use random() for many "
            "labels, or cubic() or linear() for amounts."
        )
    return Extent(low, high, levels)


def _groups(parts: list[Array]) -> Array:
    groups = sorted_labels(parts)
    if len(groups) > MAX_GROUPS:
        raise InputError(
            f"by= gives more than {MAX_GROUPS:,} groups. Group by a label or a period, such as "
            "'time.1D', rather than by a measurement."
        )
    return groups


def sorted_labels(parts: list[Array]) -> Array:
    """The distinct labels of several arrays, sorted."""
    return np.sort(pd.unique(np.concatenate(parts)))
