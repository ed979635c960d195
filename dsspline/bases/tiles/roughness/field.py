"""The strengths of the penalty and the precision of the rows, as smooth functions of place.

A wave whose squared wavenumber is μ costs p(μ) = a₁μ + a₂μ² + a₃μ³. Three *shifts* vary from place
to place: the log of the noise's variance, the log of the field's, and a tilt t that multiplies each
a_k by exp(kt) while it keeps p at a reference μ. The shifts are a sum of grids of several widths.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import j0

from dsspline.core.compiled import compiled
from dsspline.core.rows import Array
from dsspline.core.stored import stored

POWERS = np.arange(1, 4)
# The wavenumber of a disc that holds as many waves as a mesh of unit spacing can show.
FINEST_WAVE = math.sqrt(8 * math.pi / math.sqrt(3))
_WAVES_AN_OCTAVE = 3


@stored("shift_grid", keys="corner", shifts="corner shift")
@dataclass(frozen=True)
class ShiftGrid:
    """Shifts at the corners of cubes, interpolated within them. Corners not listed have none."""

    width: float
    keys: Array
    shifts: Array

    def at(self, vertices: Array) -> Array:
        """The shifts (points, 3)."""
        return _interpolated(*cube_corners(vertices / self.width), self.keys, self.shifts)

    def __add__(self, other: ShiftGrid) -> ShiftGrid:
        keys = np.union1d(self.keys, other.keys)
        shifts = np.zeros((len(keys), 3))
        for grid in (self, other):
            shifts[np.searchsorted(keys, grid.keys)] += grid.shifts
        return ShiftGrid(self.width, keys, shifts)


@stored("roughness", logs="strength")
@dataclass(frozen=True)
class Roughness:
    """Lengths are in units of the finest spacing.

    Attributes
    ----------
    logs : those of the precision of a row of weight 1 and of a₁, a₂ and a₃, before any shift.
    order : the highest power of μ that counts.
    reference : the μ at which a tilt changes nothing.
    allowance : the factor on the surface's variance, for the shifts that a gap may hide.
    tying : behind a barrier, the factor on `Window.ties`: 1 over the response's variance.
    """

    logs: Array
    order: int
    reference: float = 1.0
    grids: tuple[ShiftGrid, ...] = ()
    allowance: float = 1.0
    tying: float = 0.0

    def shifts(self, vertices: Array) -> Array:
        """The shifts (points, 3) at some places."""
        return sum((grid.at(vertices) for grid in self.grids), np.zeros((len(vertices), 3)))

    def at(self, vertices: Array) -> Array:
        """The `logs` (points, 4) at some places."""
        return self.shifted(self.shifts(vertices))

    def shifted(self, shifts: Array) -> Array:
        """The `logs` (points, 4) after some shifts."""
        noise, field, tilt = shifts.T[:, :, None]
        kept = np.log(np.exp(tilt * POWERS) @ self.shares)[:, None]
        return np.hstack([self.logs[0] - noise, self.logs[1:] - field + tilt * POWERS - kept])

    @property
    def shares(self) -> Array:
        """Each term's share of p at the reference."""
        terms = np.exp(self.logs[1:] - self.logs[1:].max()) * self.reference**POWERS
        return terms / terms.sum()


def detail_variance(strengths: Array, spacing: float) -> Array:
    """The variance of the waves that the finest mesh shows and one of this spacing does not."""
    return _over_waves(strengths, FINEST_WAVE / spacing, 1, 0)


def missing_variance(strengths: Array, spacing: float) -> Array:
    """By how much a node's variance in a gap falls short on a mesh of this spacing.

    A mesh is too lax with its shortest waves, so this is below `detail_variance`, or even negative.
    """
    if spacing == 1:
        return np.zeros(len(strengths))
    least = FINEST_WAVE / spacing / 4
    fine, coarse = (_over_waves(strengths, least, step, 0) for step in (1, spacing))
    return fine - coarse


def step_variance(strengths: Array) -> Array:
    """The variance of the difference between neighbouring nodes, as the shorter waves make it."""
    return _over_waves(strengths, FINEST_WAVE / 32, 1, 1) / 2


def _over_waves(strengths: Array, least: float, spacing: float, power: int) -> Array:
    """∫ μ^power / p(μ) from the wavenumber `least` to a mesh's finest, by the midpoint rule."""
    octaves = math.log2(FINEST_WAVE / spacing / least)
    n_waves = round(_WAVES_AN_OCTAVE * octaves)
    waves = least * 2 ** ((np.arange(n_waves) + 0.5) / _WAVES_AN_OCTAVE)
    # The mesh's Laplacian, averaged over the directions.
    squares = 4 * (1 - j0(waves * spacing)) / spacing**2
    weights = waves**2 * squares**power * math.log(2) / _WAVES_AN_OCTAVE / (2 * math.pi)
    return 1 / (strengths @ squares ** POWERS[:, None]) @ weights


@compiled
def cube_corners(places: Array) -> tuple[Array, Array]:
    """The keys (points, 8) of the corners of each place's unit cube, and their shares."""
    keys, shares = np.zeros((len(places), 8), np.int64), np.ones((len(places), 8))
    for row in range(len(places)):
        for axis in range(3):
            low = math.floor(places[row, axis])
            beyond = places[row, axis] - low
            for corner in range(8):
                step = corner >> axis & 1
                keys[row, corner] = keys[row, corner] * 2_097_143 + low + step
                shares[row, corner] *= beyond if step else 1 - beyond
    return keys, shares


@compiled
def _interpolated(corners: Array, shares: Array, keys: Array, shifts: Array) -> Array:
    result, places = np.zeros((len(corners), 3)), np.zeros(8, np.int64)
    for row in range(len(corners)):
        for corner in range(8):
            key = corners[row, corner]
            if not row or key != corners[row - 1, corner]:  # Points in a row mostly share a cube.
                places[corner] = min(np.searchsorted(keys, key), len(keys) - 1)
            if keys[places[corner]] == key:
                for shift in range(3):
                    result[row, shift] += shares[row, corner] * shifts[places[corner], shift]
    return result
