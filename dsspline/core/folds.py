"""Cross-validation in two passes: each fold's sums, then each row's error without its fold."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from typing import Any, Protocol

import numpy as np

from dsspline.core.geometry import EARTH_RADIUS_KM
from dsspline.core.groups import (
    Solving,
    indices_by_label,
    merge_groups,
    merge_sums,
    random_offsets,
    split_groups,
)
from dsspline.core.residuals import Reweighting
from dsspline.core.rows import Array, Columns, Rows
from dsspline.core.smoother import HALF_BAND, Smoother, Solution, UnderdeterminedError
from dsspline.core.survey import hash_rows, position_keys, sorted_labels
from dsspline.core.terms.base import Term

# With more units than this, hashing alone balances the folds.
_MOST_LISTED_UNITS = 10_000


class Units(Protocol):
    """What is left out together."""

    def keys(self, rows: Rows) -> list[Array]:
        """Columns that are equal for the rows of one unit."""


@dataclass(frozen=True)
class RowUnits:
    """Single rows."""

    terms: tuple[Term, ...]

    def keys(self, rows: Rows) -> list[Array]:
        return [rows.y, *(key for term in self.terms for key in position_keys(term, rows.x))]


@dataclass(frozen=True)
class LabelUnits:
    """The rows that share a label, such as an orbit."""

    name: str

    def keys(self, rows: Rows) -> list[Array]:
        return [rows.x[self.name]]


@dataclass(frozen=True)
class BlockUnits:
    """Boxes of these sides in some predictors. With `spherical`, squares of sides[0] km.

    With the label `within`, each of its values has boxes of its own.
    """

    names: tuple[str, ...]
    sides: tuple[float, ...]
    spherical: bool
    within: str | None = None

    def keys(self, rows: Rows) -> list[Array]:
        return self._boxes(rows) + ([] if self.within is None else [rows.x[self.within]])

    def _boxes(self, rows: Rows) -> list[Array]:
        if not self.spherical:
            return [np.floor(rows.x[n] / s) for n, s in zip(self.names, self.sides, strict=True)]
        lon, lat = (rows.x[name] for name in self.names)
        degrees = np.degrees(self.sides[0] / EARTH_RADIUS_KM)
        band = np.floor(lat / degrees)
        around = np.maximum(np.rint(360 * np.cos(np.radians((band + 0.5) * degrees)) / degrees), 1)
        return [band, np.floor(lon % 360.0 / 360.0 * around)]


@dataclass(frozen=True)
class Folds:
    """Deals units to folds. As a reduction it lists the units, so that few are dealt evenly."""

    units: Units
    n_folds: int
    seed: int
    listed: Array | None = None

    def _hashes(self, rows: Rows) -> Array:
        return hash_rows(self.units.keys(rows), len(rows), self.seed)

    def summarise(self, rows: Rows) -> Array:
        """The least of the units' hashes."""
        return sorted_labels([self._hashes(rows)])[:_MOST_LISTED_UNITS]

    def merge(self, first: Array, second: Array) -> Array:
        """The least of both."""
        return sorted_labels([first, second])[:_MOST_LISTED_UNITS]

    def split(self, rows: Rows) -> list[tuple[tuple[int, Any], Rows]]:
        """The rows by (fold, group)."""
        ranks = self._hashes(rows)
        if self.listed is not None and len(self.listed) < _MOST_LISTED_UNITS:
            ranks = np.searchsorted(self.listed, ranks)
        return [
            ((fold, label), part)
            for fold, index in indices_by_label(ranks % self.n_folds)
            for label, part in split_groups(rows[index])
        ]


@dataclass(frozen=True)
class FoldSums:
    """The reduction that gives the sums by (fold, group)."""

    folds: Folds
    smoother: Smoother
    reweighting: Reweighting | None

    def summarise(self, rows: Rows) -> dict[tuple[int, Any], Any]:
        """The sums of one batch."""
        parts = self.folds.split(rows)
        if self.reweighting is not None:
            parts = [(key, self.reweighting.reweigh(key[1], part)[0]) for key, part in parts]
        return {key: self.smoother.accumulate(part) for key, part in parts if len(part)}

    def merge(self, first: dict[Any, Any], second: dict[Any, Any]) -> dict[Any, Any]:
        """The sums of both."""
        return merge_sums(first, second)


@dataclass(frozen=True)
class SolvingFolds:
    """The step that solves without each fold."""

    n_folds: int
    solving: Solving

    @property
    def runs_tasks(self) -> bool:
        return self.solving.runs_tasks

    def __call__(self, sums: dict[tuple[int, Any], Any]) -> dict[tuple[int, Any], Solution]:
        """For each (fold, group), the solution from the group's other folds, where there is one."""
        solutions = {}
        for fold, label in sums:
            keys = [(other, label) for other in range(self.n_folds) if other != fold]
            if parts := [sums[key] for key in keys if key in sums]:
                with suppress(UnderdeterminedError):
                    rest = reduce(lambda first, second: first.merge(second), parts)
                    solutions[fold, label] = self.solving.solve(rest, None)[1]
        return solutions


@dataclass(frozen=True)
class Stations:
    """Rows that share no offset with the fit's.

    Attributes
    ----------
    usual : the variance of their noise over `Solution.sigma2`; None if it is 1 / their weight.
    warn_of_far : warns of those at which the model extrapolates.
    """

    usual: float | None
    warn_of_far: Callable[[Columns], None]


@dataclass(frozen=True)
class Scoring:
    """The reduction that gives each group's (rows, Σ error, Σ|error|, Σ error², rows covered).

    The errors are in the data's units, to which `natural` brings values at some rows back.
    """

    folds: Folds
    smoother: Smoother
    solutions: dict[tuple[int, Any], Solution]
    natural: Callable[[Array, Rows], Array] | None = None
    stations: Stations | None = None

    def summarise(self, rows: Rows) -> dict[Any, Array]:
        """Score one batch."""
        totals: dict[Any, Array] = {}
        if self.stations is not None:
            self.stations.warn_of_far(rows.x)
        for key, part in self.folds.split(rows):
            if key in self.solutions:
                totals = self.merge(totals, {key[1]: self._score(self.solutions[key], part)})
        return totals

    def merge(self, first: dict[Any, Array], second: dict[Any, Array]) -> dict[Any, Array]:
        """The totals of both."""
        return merge_groups(first, second, np.add)

    def _score(self, solution: Solution, rows: Rows) -> Array:
        values, errors = self.smoother.evaluate(solution, rows.x, True)
        assert errors is not None
        offsets, noise = self._departures(solution, rows)
        miss = values + offsets - rows.y
        covered = miss**2 <= HALF_BAND**2 * (errors**2 + noise)
        if self.natural is not None:
            miss = self.natural(values + offsets, rows) - self.natural(rows.y, rows)
        miss = miss[np.isfinite(miss)]
        return np.array([len(miss), miss.sum(), np.abs(miss).sum(), miss @ miss, covered.sum()])

    def _departures(self, solution: Solution, rows: Rows) -> tuple[Any, Any]:
        """The mean and the variance of the rows about the true surface."""
        weights = 1.0 if rows.weights is None else rows.weights
        noise = solution.sigma2 * self.smoother.relative_noise(solution, rows.x)
        if self.stations is not None:
            return 0.0, 1 / weights if self.stations.usual is None else noise * self.stations.usual
        offsets, unseen = random_offsets(solution, rows)
        return offsets, unseen + noise / weights
