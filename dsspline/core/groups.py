"""Summing and solving one system for each group of ``by=``; without it the one key is None."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar, cast

import numpy as np
import pandas as pd

from dsspline.core.criteria import Tuning
from dsspline.core.rows import Array, Rows
from dsspline.core.smoother import OneSystem, Smoother, Solution, UnderdeterminedError
from dsspline.core.stored import stored
from dsspline.core.terms.parametric import level_codes

Value = TypeVar("Value")


def indices_by_label(labels: Array) -> Iterator[tuple[Any, Array]]:
    """Each distinct label, as a plain Python value, with the places that have it."""
    codes, distinct = pd.factorize(labels)
    order = np.argsort(codes, kind="stable")
    return zip(distinct.tolist(), np.split(order, np.cumsum(np.bincount(codes))[:-1]), strict=True)


def split_groups(rows: Rows) -> Iterator[tuple[Any, Rows]]:
    """The rows of each group that has any."""
    if rows.group is None:
        return iter([(None, rows)])
    return ((label, rows[index]) for label, index in indices_by_label(rows.group))


def merge_groups(
    first: Mapping[Any, Value], second: Mapping[Any, Value], merge: Callable[[Value, Value], Value]
) -> dict[Any, Value]:
    """All groups of both, merging those that they share."""
    shared = {label: merge(first[label], second[label]) for label in first if label in second}
    return {**first, **second, **shared}


def merge_sums(first: Mapping[Any, Any], second: Mapping[Any, Any]) -> dict[Any, Any]:
    """`merge_groups` for values that have a `merge` method."""
    return merge_groups(first, second, lambda a, b: a.merge(b))


@stored("accumulating")
@dataclass(frozen=True)
class Accumulating:
    """The reduction that gives each group's sums."""

    smoother: Smoother

    def summarise(self, rows: Rows) -> dict[Any, Any]:
        """The sums of one batch."""
        return {label: self.smoother.accumulate(part) for label, part in split_groups(rows)}

    def merge(self, first: dict[Any, Any], second: dict[Any, Any]) -> dict[Any, Any]:
        """The sums of both."""
        return merge_sums(first, second)


@stored("solved")
@dataclass(frozen=True)
class Solved:
    """Each group's sums and, unless its rows are too few, its solution."""

    sums: dict[Any, Any]
    solutions: dict[Any, Solution]


@stored("solving")
@dataclass(frozen=True)
class Solving:
    """The step that follows the long pass. New sums are added to any `earlier` ones.

    It runs on the scheduler, unless it `runs_tasks` of its own, for which it stays in the client.
    """

    runs_tasks: ClassVar[bool] = False
    smoother: Smoother
    tuning: Tuning
    earlier: Solved | None = None

    def __call__(self, sums: dict[Any, Any]) -> Solved:
        earlier = self.earlier or Solved({}, {})
        total, solutions = merge_sums(earlier.sums, sums), dict(earlier.solutions)
        failure = None
        for label in sums:
            try:
                total[label], solutions[label] = self.solve(total[label], solutions.get(label))
            except UnderdeterminedError as error:
                failure = error
        if failure is not None and not solutions:
            raise failure
        return Solved(total, solutions)

    def solve(self, sums: Any, earlier: Solution | None) -> tuple[Any, Solution]:
        """One group's sums as they are to be kept, and its solution."""
        return sums, cast(OneSystem, self.smoother).solve(sums, self.tuning)


def random_offsets(solution: Solution, rows: Rows) -> tuple[Array, Array]:
    """The rows' predicted random effects, and the variance of those whose level is unknown."""
    offsets, variance = np.zeros(len(rows)), np.zeros(len(rows))
    for name, effect in solution.random.items():
        codes = level_codes(effect.levels, rows.x[name])
        offsets += np.where(codes >= 0, effect.effects[codes], 0.0)
        variance += (codes < 0) * effect.standard_deviation**2
    return offsets, variance


def scaled_residuals(smoother: Smoother, solution: Solution, rows: Rows) -> Array:
    """√w (y − surface − random effects), scaled to have the variance sigma2 everywhere."""
    fitted = smoother.evaluate(solution, rows.x, False)[0] + random_offsets(solution, rows)[0]
    weights = 1.0 if rows.weights is None else rows.weights
    return (rows.y - fitted) * np.sqrt(weights / smoother.relative_noise(solution, rows.x))
