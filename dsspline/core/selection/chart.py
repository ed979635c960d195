"""Flat coordinates for a region of the sphere, in which equal areas stay equal."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dsspline.core.geometry import local_frame, mean_direction
from dsspline.core.rows import Array
from dsspline.core.stored import stored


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
