"""Fitting from cells: one pass that condenses the rows and selects the knots, then no more."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from dsspline.core.allocator import reusing_memory
from dsspline.core.blocks import Blocks
from dsspline.core.condensed.cells import Cells, Condensing
from dsspline.core.condensed.grid import (
    MAX_DIMENSIONS,
    continuous_variables,
    finest_spacing,
    plan_grid,
    usual_spacing,
)
from dsspline.core.condensed.stand_ins import SolvingCorrected, StandIns, distance, remaining_error
from dsspline.core.condensed.strata import Strata
from dsspline.core.groups import Accumulating, Solved, Solving
from dsspline.core.rows import Rows
from dsspline.core.selection.search import KnotSearch
from dsspline.core.stored import stored
from dsspline.core.survey import Survey
from dsspline.core.terms.base import Formula
from dsspline.errors import InputError, ResourceError, warn
from dsspline.pipeline.knots import knot_space
from dsspline.pipeline.reading import Reading
from dsspline.pipeline.specification import uses_mesh
from dsspline.pipeline.state import Condensation

# In standard errors, RMS. Above the first, finer cells are used; above the last, the user is told.
_WANTED_ERROR, _MOST_ERROR = 0.03, 0.05
_COMPARED_ROWS = 1_000
# A merge holds four tables and their sum; a fit holds a table, its coarser ones and their points.
_COPIES = 6


def obstacle(formula: Formula, robust: bool) -> str | None:
    """Why a model cannot be condensed, and what to do instead; None if it can."""
    names = continuous_variables(formula)
    if uses_mesh(formula):
        return "a mesh already has a cost per row that does not grow with its size"
    if robust:
        return "robust=True weighs each row by its own residual, which cells do not keep"
    if len(names) > MAX_DIMENSIONS:
        return (
            f"the continuous predictors ({', '.join(names)}) span {len(names)} dimensions, and "
            f"beyond {MAX_DIMENSIONS} the cells would be about as many as the rows"
        )
    return None


def check_condensable(formula: Formula, robust: bool) -> None:
    """Refuse a model that cannot be condensed, before any data are read."""
    if reason := obstacle(formula, robust):
        raise InputError(f"method='condensed' cannot be used: {reason}. Use method='exact'.")


@stored("cell_memory_guard")
@dataclass(frozen=True)
class _MemoryGuard:
    """Stops a pass whose cells outgrow memory. A checkpoint may resume with another limit."""

    memory: int = field(compare=False)

    def checked(self, tables: tuple[Cells, ...]) -> tuple[Cells, ...]:
        largest = max(tables, key=len)
        if _COPIES * (largest.moments.nbytes + largest.keys.nbytes) > self.memory:
            raise ResourceError(
                f"Condensing has filled {len(largest):,} cells, too many for the "
                f"{self.memory / 1e9:.2g} GB of memory of a task. Each group of by= and each "
                "level of factor() or random() has cells of its own. Use fewer knots or groups, "
                "give the workers more memory, or use method='exact'."
            )
        return tables


@stored("condensing_pass")
@dataclass(frozen=True)
class _Pass:
    """Condenses the rows and runs searches for knots, in one read."""

    condensing: Condensing
    searches: tuple[KnotSearch, ...]
    guard: _MemoryGuard

    @reusing_memory()
    def summarise(self, rows: Rows) -> tuple[Any, ...]:
        found = (search.summarise(rows) if search.needs_pass else None for search in self.searches)
        return self.guard.checked(self.condensing.summarise(rows)), *found

    def merge(self, first: tuple[Any, ...], second: tuple[Any, ...]) -> tuple[Any, ...]:
        tables = self.guard.checked(self.condensing.merge(first[0], second[0]))
        pairs = zip(self.searches, first[1:], second[1:], strict=True)
        return tables, *(s.merge(a, b) if s.needs_pass else None for s, a, b in pairs)


@dataclass(frozen=True)
class CondensedFit(Solved):
    """Sums and solutions that come from cells."""

    condensation: Condensation


class Condensed:
    """Surveyed rows as cells, which fit any knots up to as many as the last search finds.

    Attributes
    ----------
    knots : what each search found.
    """

    def __init__(
        self,
        reading: Reading,
        survey: Survey,
        formula: Formula,
        searches: Sequence[KnotSearch],
        n_earlier: int = 0,
    ) -> None:
        self._reading, self._survey, self._space = reading, survey, knot_space(formula, survey)
        self._n_obs = survey.n_obs + n_earlier
        # The errors of updates add in squares, so each gets its share of the allowance.
        self._allowance = _WANTED_ERROR * math.sqrt(survey.n_obs / self._n_obs)
        self._labels = tuple(dict.fromkeys(t.variables[0] for t in formula.terms if t.categorical))
        condensing = self._plan(formula, searches[-1])
        resources = reading.engine.resources(reading.blocks)
        guard = _MemoryGuard(min(resources.task_memory, resources.solver_memory))
        tables, *found = reading.run(_Pass(condensing, tuple(searches), guard), "condensing")
        self._levels = [condensing.whole(tables)]
        self.knots = [search.knots(part) for search, part in zip(searches, found, strict=True)]

    def _plan(self, formula: Formula, search: KnotSearch) -> Condensing:
        # The knots are not known until the pass ends, but those of the sample are as far apart.
        survey = self._survey
        pilot = search.knots(search.summarise(survey.positions.rows) if search.needs_pass else None)
        n_groups = 1 if survey.groups is None else len(survey.groups)
        strata = Strata.of_rows(survey.sample.rows, self._labels)[0]
        spacing = finest_spacing(self._space, pilot, self._n_obs / n_groups, len(strata))
        return Condensing(plan_grid(formula, self._space, survey, spacing), self._labels)

    def _cells(self, level: int) -> Cells:
        while len(self._levels) <= level:
            self._levels.append(self._levels[-1].coarsened())
        return self._levels[level]

    def fit(self, solving: Solving) -> CondensedFit:
        """Fit on the widest cells whose error, as the fit on still wider ones shows, is small."""
        smoother, rows = solving.smoother, self._survey.sample.rows[:_COMPARED_ROWS]
        ratio = usual_spacing(self._space, smoother.knots) / self._levels[0].grid.spacing
        level = max(round(math.log2(ratio)), 0)
        coarse, rough = self._solve(level + 1, solving)
        while True:
            fine, solved = self._solve(level, solving)
            error = remaining_error(distance(smoother, solved, rough, rows), fine, coarse)
            if level == 0 or error <= self._allowance:
                report = Condensation(len(self._cells(level)), error)
                return CondensedFit(solved.sums, solved.solutions, report)
            level, coarse, rough = level - 1, fine, solved

    def _solve(self, level: int, solving: Solving) -> tuple[StandIns, Solved]:
        points, source = StandIns.of(self._cells(level), self._labels), self._reading.blocks
        identity = source.identity and {"cells of": source.identity, "level": level}
        blocks = Blocks(points, points.sizes, in_memory=source.in_memory, identity=identity)
        work, finish = Accumulating(solving.smoother), SolvingCorrected(solving, points.corrections)
        return points, self._reading.engine.reduce(blocks, work, "accumulating cells", finish)[0]


def combined(
    earlier: Condensation, added: Condensation, n_earlier: int, n_added: int
) -> Condensation:
    """After an update, whose own error is already in the standard errors of all the rows."""
    error = math.hypot(earlier.error * math.sqrt(n_earlier / (n_earlier + n_added)), added.error)
    return Condensation(earlier.n_cells + added.n_cells, error)


def warn_of_rough_cells(condensation: Condensation | None) -> None:
    """Say so if even the smallest cells were too wide."""
    if condensation is not None and condensation.error > _MOST_ERROR:
        warn(
            f"The condensed fit may be up to {condensation.error:.2g} standard errors (RMS) from "
            "the exact one, since the surface bends within a cell by more than the noise hides. "
            "Use more knots, which makes the cells smaller, or method='exact'."
        )
