"""The first pass: where the data lie, and two bounded samples of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dsspline.core.allocator import reusing_memory
from dsspline.core.hashing import hash_rows, stir
from dsspline.core.rows import Array, Columns, Rows, length, slabs, take
from dsspline.core.sampling import Sample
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

    @reusing_memory()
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
