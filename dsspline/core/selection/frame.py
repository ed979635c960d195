"""The coordinates in which the distance between two rows is measured."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dsspline.core.rows import Array, Columns
from dsspline.core.space import Space
from dsspline.core.terms.base import Term
from dsspline.core.terms.cubic import Periodic


def period_of(term: Term) -> float:
    """The length in `Term.embed` after which the term repeats, or 0."""
    return 1.0 if isinstance(term, Periodic) else 0.0


@dataclass(frozen=True)
class Frame:
    """`Space.unit`, in which periodic axes wrap and a factor's levels are whole numbers.

    Two levels are then at least as far apart as the ends of any other axis, so that each level
    gets knots of its own.
    """

    space: Space

    @cached_property
    def owners(self) -> Array:
        """For each axis, the number of its term."""
        counts = [max(len(extent.low), 1) for extent in self.space.extents]
        return np.repeat(np.arange(len(counts)), counts)

    @cached_property
    def discrete(self) -> Array:
        """For each axis, whether it holds the levels of a factor."""
        return np.array([term.categorical for term in self.space.terms])[self.owners]

    @cached_property
    def periods(self) -> Array:
        """For each axis, the length after which it wraps, or 0."""
        lengths = np.array([period_of(term) for term in self.space.terms])
        return (lengths / self.space.scales)[self.owners]

    @cached_property
    def sides(self) -> Array:
        """For each axis, how far from 0 the data reach."""
        scales = np.array(self.space.scales)[self.owners]
        return np.round(self.space.sides * np.where(self.discrete, scales, 1.0), 6)

    def coordinates(self, points: Columns) -> Array:
        """The points, with shape (axes, points)."""
        coordinates = self.space.unit(points)
        for axis in np.flatnonzero(self.discrete):
            coordinates[axis] = np.rint(coordinates[axis] * self.sides[axis])
        return coordinates
