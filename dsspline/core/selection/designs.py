"""The ways of spreading knots that space-filling selection offers.

``scipy.stats`` is imported where it is used: it takes most of a second.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dsspline.core.rows import Array
from dsspline.core.selection.cells import CellGrid
from dsspline.core.selection.farthest import FarthestSearch, spread, spread_projections
from dsspline.core.selection.frame import Frame
from dsspline.core.selection.maxpro import max_projection
from dsspline.core.selection.nearest import NearestSearch
from dsspline.core.selection.search import Found, KnotSearch, positions
from dsspline.core.survey import Survey
from dsspline.errors import InputError


class Design(ABC):
    """A rule for where the knots should lie."""

    name: ClassVar[str]
    description: ClassVar[str]

    @abstractmethod
    def search(self, frame: Frame, survey: Survey, n_knots: int, seed: int) -> KnotSearch:
        """The search for the rows that come closest to it."""


class Farthest(Design):
    """Each knot is the row farthest from those before it. Any prefix is a design too."""

    name = "farthest"
    description = "farthest points"

    def search(self, frame: Frame, survey: Survey, n_knots: int, seed: int) -> KnotSearch:
        sample = positions(frame.space, survey.positions.rows)
        grid = None if survey.positions.complete else CellGrid.covering(frame, sample, n_knots)
        if grid is None:
            return Found(spread(frame, sample, n_knots))
        return FarthestSearch(frame.space, sample, n_knots, grid)


class Projection(Design):
    """The maximum projection criterion, met greedily among the survey's positions."""

    name = "projection"
    description = "greedy maximum projection"

    def search(self, frame: Frame, survey: Survey, n_knots: int, seed: int) -> KnotSearch:
        sample = positions(frame.space, survey.positions.rows)
        return Found(spread_projections(frame, sample, n_knots))


class PointDesign(Design):
    """Points of the unit cube, made without a look at the data."""

    @abstractmethod
    def points(self, n: int, d: int, seed: int) -> Array:
        """The design, with shape (n, d)."""

    def search(self, frame: Frame, survey: Survey, n_knots: int, seed: int) -> KnotSearch:
        sample = positions(frame.space, survey.positions.rows)
        targets = frame.place(self.points(n_knots, len(frame.n_levels), seed).T)
        search = NearestSearch(frame.space, sample, n_knots, frame, targets)
        return Found(search.choose(sample)) if survey.positions.complete else search


class Sobol(PointDesign):
    """The start of a scrambled Sobol sequence."""

    name = "sobol"
    description = "Sobol sequence"

    def points(self, n: int, d: int, seed: int) -> Array:
        from scipy.stats import qmc

        return qmc.Sobol(d, rng=seed).random_base2((n - 1).bit_length())[:n]


class Halton(PointDesign):
    """The start of a scrambled Halton sequence."""

    name = "halton"
    description = "Halton sequence"

    def points(self, n: int, d: int, seed: int) -> Array:
        from scipy.stats import qmc

        return qmc.Halton(d, rng=seed).random(n)


class LatinHypercube(PointDesign):
    """One point in each of n equal stretches of every axis, paired at random."""

    name = "lhs"
    description = "Latin hypercube"

    def points(self, n: int, d: int, seed: int) -> Array:
        from scipy.stats import qmc

        return qmc.LatinHypercube(d, rng=seed).random(n)


class UniformDesign(PointDesign):
    """A Latin hypercube whose entries are swapped to lower its centred discrepancy."""

    name = "centred"
    description = "uniform design"

    def points(self, n: int, d: int, seed: int) -> Array:
        from scipy.stats import qmc

        return qmc.LatinHypercube(d, scramble=False, optimization="random-cd", rng=seed).random(n)


class MaxProjection(PointDesign):
    """Points that stay apart in every subset of the axes."""

    name = "maxpro"
    description = "maximum projection design"

    def points(self, n: int, d: int, seed: int) -> Array:
        return max_projection(n, d, seed)


@dataclass(frozen=True, repr=False)
class GivenDesign(PointDesign):
    """The user's own points."""

    rows: tuple[tuple[float, ...], ...]
    description = "given design"

    @staticmethod
    def of(value: object) -> GivenDesign:
        """Check an array of shape (n, d), or (n,) for one axis."""
        try:
            points = np.array(value, dtype=float)
        except (TypeError, ValueError):
            points = np.empty(0)
        if points.ndim not in (1, 2) or not points.size or not (abs(points - 0.5) <= 0.5).all():
            raise InputError(
                "A design must be an array of shape (points, axes) with entries from 0 to 1, or "
                f"one of {', '.join(map(repr, DESIGNS))}. Positions in the predictors' own units "
                "go in knots=."
            )
        return GivenDesign(tuple(map(tuple, points.reshape(len(points), -1).tolist())))

    def points(self, n: int, d: int, seed: int) -> Array:
        if len(self.rows[0]) != d:
            raise InputError(
                f"The design has {len(self.rows[0])} columns, but the knots have {d} axes. Give "
                "a column for each predictor of a smooth effect, in the formula's order."
            )
        if len(self.rows) < n:
            raise InputError(
                f"The design has {len(self.rows)} points, too few for {n} knots. Add points, or "
                f"give knots={len(self.rows)}."
            )
        return np.array(self.rows[:n])


DESIGNS: dict[str, Design] = {
    kind.name: kind()
    for kind in (Farthest, Projection, Sobol, Halton, LatinHypercube, UniformDesign, MaxProjection)
}
