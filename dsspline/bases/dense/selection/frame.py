"""The coordinates in which knots are spread, and the distance between two rows is measured.

They may go through a map τ that makes the data about uniform on the unit cube (Meng et al., 2020,
section 3.1). Each τ is a chain of monotone moves along single directions. It is learnt on a bounded
sample, and then applies to any row.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dsspline.core.geometry import local_frame, mean_direction
from dsspline.core.rows import Array, Columns, take
from dsspline.core.stored import stored
from dsspline.core.survey import STEPS, Survey
from dsspline.core.terms.base import Extent, Formula, Term
from dsspline.core.terms.cubic import Periodic

_RIM = 0.002

_SAMPLE_ROWS = 8_192
_QUANTILES = 128
_MOVES_PER_AXIS = 12
_RIVAL_DIRECTIONS = 8


@stored("space")
@dataclass(frozen=True)
class Space:
    """The box around the data of the resolved `terms`, scaled to the unit cube.

    Each term gets its own scale, but the axes within a term share one, since its kernel is
    isotropic: the longest spans 0 to 1. A sphere has three axes and two dimensions; a factor has
    one axis, with its levels evenly along it, and no dimension.
    """

    terms: tuple[Term, ...]
    extents: tuple[Extent, ...]

    @property
    def variables(self) -> tuple[str, ...]:
        """The predictors that a knot has."""
        return tuple(dict.fromkeys(name for term in self.terms for name in term.variables))

    @property
    def dimension(self) -> int:
        """The number of continuous directions."""
        return sum(term.dimension for term in self.terms)

    @property
    def scales(self) -> list[float]:
        """For each term, the length in `Term.embed` that becomes 1."""
        return [float(np.max(high - low)) or 1.0 for low, high in self._boxes()]

    @property
    def sides(self) -> Array:
        """For each axis, how far from 0 the data reach."""
        boxes = zip(self._boxes(), self.scales, strict=True)
        return np.concatenate([(high - low) / scale for (low, high), scale in boxes])

    def unit(self, points: Columns) -> Array:
        """Coordinates in the cube, with shape (axes, points)."""
        parts = zip(self.terms, self._boxes(), self.scales, strict=True)
        steps = [
            (term.embed(points) - low[:, None]) * (STEPS / scale) for term, (low, _), scale in parts
        ]
        cube = steps[0] if len(steps) == 1 else np.concatenate(steps)
        np.rint(cube, out=cube)
        cube *= 1 / STEPS
        return cube

    def _boxes(self) -> list[tuple[Array, Array]]:
        return [
            (extent.low, extent.high)
            if extent.levels is None
            else (np.zeros(1), np.array([len(extent.levels) - 1.0]))
            for extent in self.extents
        ]


def knot_space(formula: Formula, survey: Survey) -> Space:
    """The space in which the knots of a resolved formula are spread."""
    terms = formula.knot_terms
    return Space(terms, tuple(survey.extents[term.label] for term in terms))


def combine(weights: Array, rows: Array) -> Array:
    """``weights @ rows``, with bits that do not depend on the number of points as BLAS's can."""
    return sum((weight * row for weight, row in zip(weights, rows, strict=True)), np.zeros(1))


@stored("sphere_chart")
@dataclass(frozen=True)
class SphereChart:
    """Lambert's cylindrical projection, turned so that its equator runs through the data.

    Neither the dateline nor a pole then cuts a region. The box from `low` to `high` becomes the
    unit square.
    """

    rotation: Array
    low: Array
    high: Array

    @staticmethod
    def around(vectors: Array) -> SphereChart:
        """The chart of the unit vectors (3, n)."""
        rotation = local_frame(mean_direction(vectors))
        flat = SphereChart(rotation, np.zeros((2, 1)), np.ones((2, 1))).flatten(vectors)
        low, high = flat.min(axis=1, keepdims=True), flat.max(axis=1, keepdims=True)
        return SphereChart(rotation, low, np.maximum(high, low + 1e-9))

    def flatten(self, vectors: Array) -> Array:
        """Points (2, n) of the square."""
        east, north, up = (combine(axis, vectors) for axis in self.rotation)
        return (np.array([np.arctan2(east, up), north]) - self.low) / (self.high - self.low)

    def lift(self, square: Array) -> Array:
        """Invert `flatten`."""
        angle, north = self.low + square * (self.high - self.low)
        radius = np.sqrt(np.maximum(1 - north**2, 0.0))
        return self.rotation.T @ np.array([radius * np.sin(angle), north, radius * np.cos(angle)])


def rounded(coordinates: Array) -> Array:
    """Coordinates without the rounding noise that could break a tie."""
    return np.rint(coordinates * STEPS) / STEPS


class Frame(ABC):
    """Coordinates for the rows, and for the points of a design among them.

    A factor's levels are whole numbers. Two levels are then at least as far apart as the ends of
    any other axis, so that each level gets knots of its own. Subclasses are dataclasses, so that a
    checkpoint can tell one frame from another.

    Attributes
    ----------
    space : the terms.
    sides : for each axis, how far from 0 the data reach.
    periods : for each axis, the length after which it wraps, or 0.
    n_levels : for each axis of a design, the levels of its factor, or 0.
    """

    space: Space
    sides: Array
    periods: Array
    n_levels: Array

    @abstractmethod
    def coordinates(self, points: Columns) -> Array:
        """The points, with shape (axes, points)."""

    @abstractmethod
    def place(self, design: Array) -> Array:
        """The coordinates of points of the unit cube, given with shape (design axes, points)."""

    @abstractmethod
    def count_cells(self, steps: int) -> float:
        """About how many cells of side 1 / `steps` the data would occupy if they filled the box."""

    def _spread_levels(self, design: Array) -> Array:
        n_levels = self.n_levels[:, None]
        return np.where(n_levels > 0, np.minimum(np.floor(design * n_levels), n_levels - 1), design)


@stored("plain_frame")
@dataclass
class PlainFrame(Frame):
    """The rows where they are: `Space.unit`, with periodic axes that wrap.

    `charts` has a chart for each spherical term, by the term's number.
    """

    space: Space
    charts: dict[int, SphereChart]

    @staticmethod
    def around(space: Space, sample: Columns) -> PlainFrame:
        """The frame whose charts suit these points."""
        bare = PlainFrame(space, {})
        charts = {
            number: SphereChart.around(bare._vectors(number, part))
            for number, part in bare._by_term(bare.coordinates(sample))
            if space.terms[number].spherical
        }
        return PlainFrame(space, charts)

    def __post_init__(self) -> None:
        terms, extents, scales = self.space.terms, self.space.extents, np.array(self.space.scales)
        counts = [max(len(extent.low), 1) for extent in extents]
        self._splits = np.cumsum(counts)[:-1]
        self._discrete = np.repeat([term.categorical for term in terms], counts)
        stretch = np.where(self._discrete, np.repeat(scales, counts), 1.0)
        self.sides = rounded(self.space.sides * stretch)
        wraps = np.array([isinstance(term, Periodic) for term in terms])
        self.periods = np.repeat(wraps / scales, counts)
        self.n_levels = np.repeat(
            [0 if extent.levels is None else len(extent.levels) for extent in extents],
            [max(term.dimension, 1) for term in terms],
        )

    def coordinates(self, points: Columns) -> Array:
        coordinates = self.space.unit(points)
        for axis in np.flatnonzero(self._discrete):
            coordinates[axis] = np.rint(coordinates[axis] * self.sides[axis])
        return coordinates

    def flatten(self, points: Columns) -> Array:
        """The points along the axes of a design: in the unit cube, but for a factor's levels."""
        parts = self._by_term(self.coordinates(points) / self._lengths)
        return np.concatenate([self._flatten_term(number, part) for number, part in parts])

    def place(self, design: Array) -> Array:
        splits = np.cumsum([max(term.dimension, 1) for term in self.space.terms])[:-1]
        parts = enumerate(np.split(self._spread_levels(design), splits))
        lifted = np.concatenate([self._lift_term(number, part) for number, part in parts])
        return rounded(lifted * self._lengths)

    def count_cells(self, steps: int) -> float:
        count = 1.0
        for number, sides in self._by_term(self.sides):
            term, sides = self.space.terms[number], np.sort(sides)
            cells = sides * (1 if term.categorical else steps) + 1
            # A patch of the sphere is flat; the whole meets 4.7 times the cells of one face.
            count *= cells[1:].prod() * (1 + 3.7 * sides[0]) if term.spherical else cells.prod()
        return count

    @property
    def _lengths(self) -> Array:
        """For each axis, what the design's unit length becomes; charts do their own scaling."""
        lengths = np.where(self._discrete | (self.sides == 0), 1.0, self.sides)
        for number, part in self._by_term(lengths):
            if number in self.charts:
                part[:] = 1.0
        return lengths[:, None]

    def _by_term(self, axes: Array) -> Iterator[tuple[int, Array]]:
        return enumerate(np.split(axes, self._splits))

    def _vectors(self, number: int, part: Array) -> Array:
        return part * self.space.scales[number] + self.space.extents[number].low[:, None]

    def _flatten_term(self, number: int, part: Array) -> Array:
        chart = self.charts.get(number)
        return part if chart is None else chart.flatten(self._vectors(number, part))

    def _lift_term(self, number: int, part: Array) -> Array:
        if number not in self.charts:
            return part
        low = self.space.extents[number].low[:, None]
        return (self.charts[number].lift(part) - low) / self.space.scales[number]


def _squeeze(values: Array) -> Array:
    """Bring what τ leaves outside 0 to 1 inside. Clipping would make distinct rows tie."""
    inside = np.clip(values, 0.0, 1.0)
    excess = (values - inside) / (1 + np.abs(values - inside))
    return (inside + _RIM * (1 + excess)) / (1 + 2 * _RIM)


@stored("mapped_frame")
@dataclass
class MappedFrame(Frame):
    """The rows after a map τ that makes them about uniform on the unit cube."""

    plain: PlainFrame
    tau: Callable[[Array], Array]

    def __post_init__(self) -> None:
        self.space, self.n_levels = self.plain.space, self.plain.n_levels
        self.sides = np.where(self.n_levels > 0, self.n_levels - 1.0, 1.0)
        self.periods = np.zeros(len(self.sides))

    def coordinates(self, points: Columns) -> Array:
        flat, continuous = self.plain.flatten(points), self.n_levels == 0
        flat[continuous] = rounded(_squeeze(self.tau(flat[continuous])))
        return flat

    def place(self, design: Array) -> Array:
        return rounded(self._spread_levels(design))

    def count_cells(self, steps: int) -> float:
        return float(np.where(self.n_levels > 0, self.n_levels, steps + 1.0).prod())


@stored("transport_move")
@dataclass(frozen=True)
class Move:
    """Slides points along a unit `direction`, so that the values `before` become `after`."""

    direction: Array
    before: Array
    after: Array

    @staticmethod
    def matching(direction: Array, points: Array, target: Array) -> Move:
        """The optimal transport of one projection: quantile to quantile."""
        before, after = (_quantiles(combine(direction, cloud)) for cloud in (points, target))
        # A value that many rows share goes to the middle of the stretch that they stand for.
        before, shared = np.unique(before, return_inverse=True)
        return Move(direction, before, np.bincount(shared, after) / np.bincount(shared))

    def __call__(self, points: Array) -> Array:
        along = combine(self.direction, points)
        shift = np.interp(along, self.before, self.after - self.before)
        return points + self.direction[:, None] * shift


def _quantiles(values: Array) -> Array:
    return np.sort(values)[np.rint(np.linspace(0, len(values) - 1, _QUANTILES + 1)).astype(int)]


@stored("transport_chain")
@dataclass(frozen=True)
class Chain:
    """Moves made one after another, on points with shape (axes, n)."""

    moves: tuple[Move, ...]

    def __call__(self, points: Array) -> Array:
        for move in self.moves:
            points = move(points)
        return points


class Transform(ABC):
    """A choice of τ."""

    name: ClassVar[str]
    description: ClassVar[str]

    @abstractmethod
    def frame(self, plain: PlainFrame, sample: Columns, seed: int) -> Frame:
        """The coordinates of the rows after τ."""


class Identity(Transform):
    """Knots follow the region of the data, not their density."""

    name = "none"
    description = "no transform"

    def frame(self, plain: PlainFrame, sample: Columns, seed: int) -> Frame:
        return plain


class Transport(Transform):
    """Rounds of moves towards a uniform cloud. The first and last rounds follow the axes."""

    @abstractmethod
    def n_rounds(self, d: int) -> int:
        """How many rounds lie between those two."""

    def directions(self, points: Array, target: Array, random: np.random.Generator) -> Array:
        """The orthonormal directions of the next such round, one a row; random by default."""
        return np.linalg.qr(random.standard_normal((len(points), len(points))))[0]

    def frame(self, plain: PlainFrame, sample: Columns, seed: int) -> Frame:
        points = plain.flatten(take(sample, slice(_SAMPLE_ROWS)))[plain.n_levels == 0]
        return MappedFrame(plain, self.learn(rounded(points), seed))

    def learn(self, points: Array, seed: int) -> Chain:
        """The map that takes these points, with shape (axes, n), towards the uniform."""
        d, random = len(points), np.random.default_rng(seed)
        target = random.permuted(np.tile(np.linspace(0, 1, _SAMPLE_ROWS), (d, 1)), axis=1)
        last = self.n_rounds(d) + 1 if d > 1 and self.n_rounds(d) else 0
        moves = []
        for turn in range(last + 1):
            chosen = np.eye(d) if turn in (0, last) else self.directions(points, target, random)
            for direction in chosen:
                moves.append(Move.matching(direction, points, target))
                points = moves[-1](points)
        return Chain(tuple(moves))


class MarginalRanks(Transport):
    """Each axis through its own distribution function; dependence between axes remains."""

    name = "ranks"
    description = "marginal ranks"

    def n_rounds(self, d: int) -> int:
        return 0


class SlicedTransport(Transport):
    """Sliced optimal transport: the directions are random."""

    name = "sliced"
    description = "sliced optimal transport"

    def n_rounds(self, d: int) -> int:
        return _MOVES_PER_AXIS


class ProjectionPursuit(Transport):
    """Projection-pursuit transport: each move is along the direction that differs most."""

    name = "pursuit"
    description = "projection-pursuit transport"

    def n_rounds(self, d: int) -> int:
        return _MOVES_PER_AXIS * d

    def directions(self, points: Array, target: Array, random: np.random.Generator) -> Array:
        # Sliced average variance estimation sees only two moments, and has nothing to say once
        # they agree. Random directions then compete with its choice by Wasserstein distance.
        rivals = random.standard_normal((_RIVAL_DIRECTIONS, len(points)))
        rivals = np.vstack([_variance_direction(points, target), rivals])
        rivals /= np.linalg.norm(rivals, axis=1, keepdims=True)
        gaps = [_quantiles(rival @ points) - _quantiles(rival @ target) for rival in rivals]
        return rivals[[np.argmax(np.square(gaps).sum(axis=1))]]


def _variance_direction(points: Array, target: Array) -> Array:
    """The leading direction of sliced average variance estimation, with two clouds as slices."""
    covariances = [np.cov(cloud, bias=True) for cloud in (points, target)]
    half_shift = (points.mean(axis=1) - target.mean(axis=1)) / 2
    pooled = sum(covariances) / 2 + np.outer(half_shift, half_shift)
    whiten = np.linalg.inv(np.linalg.cholesky(pooled))
    gaps = [whiten @ (covariance - pooled) @ whiten.T for covariance in covariances]
    return whiten.T @ np.linalg.eigh(sum(gap @ gap for gap in gaps))[1][:, -1]


TRANSFORMS: dict[str, Transform] = {
    kind.name: kind() for kind in (Identity, MarginalRanks, SlicedTransport, ProjectionPursuit)
}
