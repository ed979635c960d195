"""The ways of spreading knots that space-filling selection offers.

``scipy.stats`` is imported where it is used: it takes most of a second.

Maximum projection designs (Joseph, Gul and Ba, 2015) minimise the sum over pairs of points of
1 / Π (xᵢₖ − xⱼₖ)², so that the points stay apart in every subset of the axes.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dsspline.bases.dense.selection.frame import Frame
from dsspline.bases.dense.selection.search import (
    FarthestSearch,
    Found,
    KnotSearch,
    NearestSearch,
    positions,
    spread,
    spread_projections,
)
from dsspline.bases.dense.selection.thinning import ThinningGrid
from dsspline.core.compiled import compiled
from dsspline.core.rows import Array
from dsspline.core.survey import Survey
from dsspline.errors import InputError

# Products of coordinate differences allowed in each of the two stages: about a second.
_WORK = 4e8
_SWAPS_PER_ENTRY = 200
_DESCENT_STEPS = 100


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
        grid = None if survey.positions.complete else ThinningGrid.covering(frame, sample, n_knots)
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


def max_projection(n: int, d: int, seed: int) -> Array:
    """A design (n, d): a Latin hypercube improved by annealing, then moved downhill."""
    random = np.random.default_rng(seed)
    design = random.permuted(np.tile((np.arange(n)[:, None] + 0.5) / n, (1, d)), axis=0)
    if n < 2:
        return design
    if d > 1:
        n_swaps = int(min(_SWAPS_PER_ENTRY * n * d, _WORK / (2 * n * d)))
        swaps = random.integers(0, (n, n, d), (n_swaps, 3))
        temperature = np.geomspace(1.0, 0.01, n_swaps) / n
        _anneal(design, swaps, temperature * random.standard_exponential(n_swaps))
    return _descend(design)


def _descend(design: Array) -> Array:
    from scipy.optimize import Bounds, minimize

    n, d = design.shape
    n_steps = int(min(_DESCENT_STEPS, _WORK / (n * n * d)))
    if not n_steps:
        return design

    # In units of one level, the optimiser's first step is too short to cross a neighbour.
    def objective(levels: Array) -> tuple[float, Array]:
        gradient = np.zeros((n, d))
        total = _criterion(levels.reshape(n, d) / n, gradient)
        return np.log(total), gradient.ravel() / (n * total)

    start, options = design.ravel() * n, {"maxfun": n_steps}
    best = minimize(objective, start, jac=True, bounds=Bounds(0, n), options=options)
    return best.x.reshape(n, d) / n


@compiled
def _closeness(design: Array, i: int, j: int) -> float:
    # The factor makes a typical difference count 1, so that many axes do not overflow.
    product = 1.0
    for k in range(design.shape[1]):
        product *= 20.0 * (design[i, k] - design[j, k]) ** 2
    return 1.0 / (product + 1e-200)


@compiled
def _criterion(design: Array, gradient: Array) -> float:
    total = 0.0
    for i in range(len(design)):
        for j in range(i):
            closeness = _closeness(design, i, j)
            total += closeness
            for k in range(design.shape[1]):
                gap = design[i, k] - design[j, k]
                slope = 2.0 * closeness * gap / (gap * gap + 1e-30)
                gradient[i, k] -= slope
                gradient[j, k] += slope
    return total


@compiled
def _anneal(design: Array, swaps: Array, tolerances: Array) -> None:
    """Try each swap of two entries of a column; keep it unless it costs more than tolerated."""
    total, since_exact = 0.0, np.inf
    for step in range(len(swaps)):
        # The sum falls by many orders of magnitude, which running updates cannot follow.
        if total < 1e-6 * since_exact:
            total = since_exact = _criterion(design, np.zeros_like(design))
        a, b, k = swaps[step]
        change = 0.0
        for j in range(len(design)):
            if j != a and j != b:
                ratio = ((design[a, k] - design[j, k]) / (design[b, k] - design[j, k])) ** 2
                change += _closeness(design, a, j) * (ratio - 1.0)
                change += _closeness(design, b, j) * (1.0 / ratio - 1.0)
        if change < tolerances[step] * total:
            design[a, k], design[b, k] = design[b, k], design[a, k]
            total += change
