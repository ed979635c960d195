"""Maps τ that make the data about uniform on the unit cube (Meng et al., 2020, section 3.1).

Each is a chain of monotone moves along single directions. It is learnt on a bounded sample, and
then applies to any row.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dsspline.bases.dense.selection.frame import Frame, MappedFrame, PlainFrame, combine, rounded
from dsspline.core.rows import Array, Columns, take
from dsspline.core.stored import stored

_SAMPLE_ROWS = 8_192
_QUANTILES = 128
_MOVES_PER_AXIS = 12
_RIVAL_DIRECTIONS = 8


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
