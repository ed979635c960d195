"""The area in which a field exists."""

from __future__ import annotations

from abc import ABC, abstractmethod

from dsspline.core.rows import Array


class Mask(ABC):
    """An area in two predictors. It is stored, small to pickle, and hashed by its content.

    Attributes
    ----------
    names : those predictors, as in `Rows.x`. On the globe the longitude comes first.
    description : a few words for messages and attributes.
    """

    names: tuple[str, str]
    description: str

    @abstractmethod
    def contains(self, u: Array, v: Array) -> Array:
        """Which points lie in it. Longitudes may follow any convention, and NaN lies outside."""

    @abstractmethod
    def edge_points(self, step: float) -> tuple[Array, Array]:
        """Points along its whole edge, about `step` apart in the predictors' own units."""
