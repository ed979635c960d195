"""What a method of selection provides, and what the methods share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np
import pandas as pd

from dsspline.core.hashing import hash_rows
from dsspline.core.rows import Array, Columns, Rows, join, length, take
from dsspline.core.space import Space
from dsspline.core.stored import stored
from dsspline.core.survey import Survey, position_keys


class KnotSearch(Protocol):
    """A reduction over the rows that ends in knots."""

    @property
    def needs_pass(self) -> bool:
        """False when the survey holds all that `knots` needs."""

    def summarise(self, rows: Rows) -> Any:
        """Summarise one batch, which is never empty."""

    def merge(self, first: Any, second: Any) -> Any:
        """Combine two summaries without changing either."""

    def knots(self, summary: Any) -> dict[str, Array]:
        """Rows at distinct positions, given the summary of the pass or None without one."""


class Selection(ABC):
    """A method of choosing knots. Subclasses are frozen dataclasses of its options."""

    name: ClassVar[str]

    @abstractmethod
    def plan(self, space: Space, survey: Survey, n_knots: int, seed: int) -> KnotSearch:
        """Prepare the search for `n_knots` rows, at most as many as `survey.positions` holds."""


@stored("found_knots")
@dataclass(frozen=True)
class Found:
    """The search that is over before it starts."""

    points: Columns
    needs_pass: ClassVar[bool] = False

    def summarise(self, rows: Rows) -> tuple[()]:
        return ()

    def merge(self, first: tuple[()], second: tuple[()]) -> tuple[()]:
        return ()

    def knots(self, summary: object) -> dict[str, Array]:
        return dict(self.points)


@dataclass(frozen=True)
class Thinning(ABC):
    """A search whose pass keeps a few of the rows, which it then chooses from.

    Attributes
    ----------
    space : the terms of the knots.
    sample : the survey's distinct positions, at least `n_knots` of them.
    n_knots : how many rows to choose.
    """

    space: Space
    sample: Columns
    n_knots: int
    needs_pass: ClassVar[bool] = True

    @abstractmethod
    def thin(self, points: Columns) -> dict[str, Array]:
        """The points to keep. Thinning thinned parts must equal thinning the whole."""

    @abstractmethod
    def choose(self, kept: Columns) -> dict[str, Array]:
        """The knots, whatever the order of what was kept."""

    def summarise(self, rows: Rows) -> tuple[Array, ...]:
        return tuple(self.thin(positions(self.space, rows)).values())

    def merge(self, first: tuple[Array, ...], second: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(self.thin(join([self._named(first), self._named(second)])).values())

    def knots(self, summary: tuple[Array, ...]) -> dict[str, Array]:
        return self.choose(self._named(summary))

    def _named(self, summary: tuple[Array, ...]) -> dict[str, Array]:
        return dict(zip(self.space.variables, summary, strict=True))


def positions(space: Space, rows: Rows) -> dict[str, Array]:
    """The variables of the rows that a knot has."""
    return {name: rows.x[name] for name in space.variables}


def position_hashes(space: Space, points: Columns, seed: int = 0) -> Array:
    """A random uint64 for each point, equal where the survey counts one position."""
    keys = [key for term in space.terms for key in position_keys(term, points)]
    return hash_rows(keys, length(points), seed)


def distinct(space: Space, points: Columns) -> dict[str, Array]:
    """The first point at each position, in the order given."""
    return take(points, first_of_each(position_hashes(space, points)))


def first_of_each(hashes: Array) -> Array:
    """Where each distinct value first occurs, in order."""
    return np.flatnonzero(~pd.Index(hashes).duplicated())
