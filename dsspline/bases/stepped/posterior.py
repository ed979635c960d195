"""What is kept of a solve through time, and its values and variances at any place and step.

Only the steps with rows and those next to them are solved, with one more that is infinitely far
off. Any other step is bridged from the nearest solved ones on either side, as the decaying part
would carry them, so a break in the record or a forecast costs nothing.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dsspline.bases.stepped.ground import Ground
from dsspline.bases.stepped.maps import Blender, TileMaps
from dsspline.bases.stepped.prior import FAR, Parts
from dsspline.bases.stepped.solver.spans import Cutting
from dsspline.bases.tiles.effects import Effects
from dsspline.core.rows import Array
from dsspline.core.stored import stored


@stored("level_offsets", columns="level", weights="level", offsets="level", dof="level")
@dataclass(frozen=True)
class LevelOffsets:
    """The random levels by their columns, ascending, and the weight of the rows that told each."""

    columns: Array
    weights: Array
    offsets: Array
    dof: Array

    @staticmethod
    def pooled(parts: list[LevelOffsets]) -> LevelOffsets:
        """The weighted means of several estimates."""
        columns, weights, offsets, dof = map(
            np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)
        )
        columns, codes = np.unique(columns, return_inverse=True)
        totals = np.bincount(codes, weights)
        means = (np.bincount(codes, weights * own) / totals for own in (offsets, dof))
        return LevelOffsets(columns, totals, *means)

    def after(self, earlier: LevelOffsets) -> LevelOffsets:
        """These, in place of as much weight of some earlier ones."""
        places = np.minimum(np.searchsorted(self.columns, earlier.columns), len(self.columns) - 1)
        taken = np.where(self.columns[places] == earlier.columns, self.weights[places], 0.0)
        left = replace(earlier, weights=np.maximum(earlier.weights - taken, 0))
        return LevelOffsets.pooled([left, self])


@dataclass(frozen=True)
class Bridges:
    """How steps follow from the solved ones on either side. Arrays have the shape (2, steps).

    Attributes
    ----------
    ends : those solved steps; `FAR` where there is none.
    shares : how much of their departures from the lasting part is carried over.
    kept : the same for what their rows have taken off the variance.
    """

    ends: Array
    shares: Array
    kept: Array

    def values(self, at_ends: Array, far: Array) -> Array:
        """The values (steps, columns), from those at the ends and at `FAR`."""
        return far + (self.shares[..., None] * (at_ends - far)).sum(axis=0)

    def variances(self, at_ends: Array, loose: Array, far: Array) -> Array:
        """The same for the variances, given how `loose` the lasting part is of each end's map."""
        # Chance can put an end a little above the far step, and errors are not to fall with time.
        most = np.clip(at_ends.max(axis=0), far, 1.5 * far)
        learnt = most - at_ends
        crossed = 2 * self.shares * (1 - self.shares.sum(axis=0)) * np.clip(loose, 0, abs(learnt))
        return np.maximum(
            most - (self.kept * learnt + crossed).sum(axis=0),
            np.minimum(at_ends.min(axis=0), far) / 2,
        )


@stored("stepped_posterior", steps="step", dof="step")
@dataclass(frozen=True)
class SteppedPosterior:
    """The maps of the standardised response.

    Attributes
    ----------
    tiles : those of each level.
    steps, dof : the solved steps, ascending, and the degrees of freedom in the rows of each.
    reach : over how many steps rows still tell of a map.
    wobble : the RMS error that chance leaves in the standard errors, as a share of them.
    gauged : the numbers of rows, and of steps with rows, when the parts were estimated.
    scale : the factor on every variance, which is 0 for a constant response and else 1.
    """

    ground: Ground
    parts: Parts
    effects: Effects
    levels: LevelOffsets
    tiles: tuple[dict[int, TileMaps], ...]
    steps: Array
    dof: Array
    reach: int
    wobble: float
    gauged: tuple[int, int]
    scale: float

    @cached_property
    def blender(self) -> Blender:
        """What evaluates the solved steps."""
        pyramid, waves = self.ground.pyramid, self.ground.waves
        lacking = [self.parts.unresolved(waves, pyramid[k].spacing) for k in range(len(self.tiles))]
        return Blender(pyramid, self.tiles, lacking, len(self.effects.columns))

    @property
    def cutting(self) -> Cutting:
        """How its record is cut into spans."""
        return Cutting.of(self.ground.pyramid, self.reach, self.parts.order)

    def at(self, places: Array, steps: Array, se: bool) -> tuple[Array, Array]:
        """The smooths (points, columns) on the mesh, and the variances given the effects."""
        is_solved = self.is_solved(steps)
        found = self.blender.at(places, np.where(is_solved, steps, FAR), se)
        if len(others := np.flatnonzero(~is_solved)):
            bridges, far = self.bridges(steps[others]), found[others]
            ends = np.array([self.blender.at(places[:, others], own, se) for own in bridges.ends])
            found[others, :-2] = bridges.values(ends[..., :-2], far[:, :-2])
            found[others, -2] = bridges.variances(ends[..., -2], ends[..., -1], far[:, -2])
        return found[:, :-2], found[:, -2]

    def is_solved(self, steps: Array) -> Array:
        """Which of some steps have maps of their own."""
        return self.steps[np.searchsorted(self.steps, steps)] == steps

    def bridges(self, steps: Array) -> Bridges:
        """Those of some steps. A solved step is all its own."""
        after = np.searchsorted(self.steps, steps, side="right")
        ends = self.steps[np.array([after - 1, after])]
        left = self.parts.decay(ends - steps)
        shares = left * (1 - left[::-1] ** 2) / (1 - left.prod(axis=0) ** 2)
        return Bridges(ends, shares, shares * left)
