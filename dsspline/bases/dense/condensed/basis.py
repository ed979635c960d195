"""Fitting from cells: one pass that condenses the rows and selects the knots, then no more."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from dsspline.bases.dense.basis import DenseBasis, best_fit, planned_smoother
from dsspline.bases.dense.condensed.cells import Cells, Condensing, Strata
from dsspline.bases.dense.condensed.grid import (
    finest_spacing,
    obstacle,
    plan_grid,
    usual_spacing,
)
from dsspline.bases.dense.condensed.stand_ins import (
    SolvingCorrected,
    StandIns,
    distance,
    remaining_error,
)
from dsspline.bases.dense.selection.frame import knot_space
from dsspline.bases.dense.selection.search import Found, KnotSearch
from dsspline.bases.protocol import Description, Estimate, Fit, Surveyed, Workload
from dsspline.core.blocks import Blocks
from dsspline.core.groups import Accumulating, Solved
from dsspline.core.rows import Rows
from dsspline.core.smoother import Smoother
from dsspline.core.stored import stored
from dsspline.errors import InputError, ResourceError, warn
from dsspline.options import Options
from dsspline.storage.state import Specification, State

# In standard errors, RMS. Above the first, finer cells are used; above the last, the user is told.
_WANTED_ERROR, _MOST_ERROR = 0.03, 0.05
_COMPARED_ROWS = 1_000
# A merge holds four tables and their sum; a fit holds a table, its coarser ones and their points.
_COPIES = 6


@stored("condensation")
@dataclass(frozen=True)
class Condensation:
    """The cells of a condensed fit, and its RMS distance from the exact one in standard errors."""

    n_cells: int
    error: float


@dataclass(frozen=True)
class CondensedBasis(DenseBasis):
    """A fit on knots whose sums come from cells. Its `Fit.report` is a `Condensation`."""

    @classmethod
    def asked_for(cls, specification: Specification, options: Options) -> Self | None:
        if options.method != "condensed":
            return None
        if reason := obstacle(specification.formula, options.robust):
            raise InputError(f"method='condensed' cannot be used: {reason}. Use method='exact'.")
        return super().asked_for(specification, options)

    @property
    def settings(self) -> dict[str, Any]:
        return super().settings | {"method": "condensed"}

    def estimate(self, workload: Workload) -> Estimate:
        return self._cost(workload).condensed()

    def plan(self, surveyed: Surveyed) -> _Planned:
        return _Planned(tuple(self._searches(surveyed)), None)

    def plan_update(self, surveyed: Surveyed, earlier: State) -> _Planned:
        smoother = self._updated_smoother(surveyed, earlier)
        return _Planned((Found(smoother.knots),), smoother)

    def accumulate(self, surveyed: Surveyed, plan: _Planned) -> _Condensed:
        return _Condensed(surveyed, plan)

    def solve(self, surveyed: Surveyed, sums: _Condensed) -> Fit:
        fit = best_fit(sums.fits(), surveyed.tuning.criterion)
        if surveyed.earlier is not None:
            fit = fit._replace(
                report=_combined(surveyed.earlier, fit.report, surveyed.survey.n_obs)
            )
        if fit.report.error > _MOST_ERROR:
            warn(
                f"The condensed fit may be up to {fit.report.error:.2g} standard errors (RMS) from "
                "the exact one, since the surface bends within a cell by more than the noise "
                "hides. Use more knots, which makes the cells smaller, or method='exact'."
            )
        return fit

    @classmethod
    def behind(cls, state: State) -> Self | None:
        return cls() if isinstance(state.report, Condensation) else None

    def describe(self, state: State) -> Description:
        cells, error = state.report.n_cells, state.report.error
        text = f"{cells:,} cells; about {error:.3f} standard errors from the exact fit"
        return super().describe(state)._replace(closing=(("condensed", text),))

    def approximation_error(self, state: State) -> float:
        return state.report.error


class _Planned(NamedTuple):
    """The searches for each number of knots to try, rising; and an update's own smoother."""

    searches: tuple[KnotSearch, ...]
    smoother: Smoother | None


def _combined(earlier: State, added: Condensation, n_added: int) -> Condensation:
    """After an update, whose own error is already in the standard errors of all the rows."""
    n_earlier, before = earlier.provenance.n_obs, earlier.report
    error = math.hypot(before.error * math.sqrt(n_earlier / (n_earlier + n_added)), added.error)
    return Condensation(before.n_cells + added.n_cells, error)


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
class _CondensingPass:
    """Condenses the rows and runs searches for knots, in one read."""

    condensing: Condensing
    searches: tuple[KnotSearch, ...]
    guard: _MemoryGuard

    def summarise(self, rows: Rows) -> tuple[Any, ...]:
        found = (search.summarise(rows) if search.needs_pass else None for search in self.searches)
        return self.guard.checked(self.condensing.summarise(rows)), *found

    def merge(self, first: tuple[Any, ...], second: tuple[Any, ...]) -> tuple[Any, ...]:
        tables = self.guard.checked(self.condensing.merge(first[0], second[0]))
        pairs = zip(self.searches, first[1:], second[1:], strict=True)
        return tables, *(s.merge(a, b) if s.needs_pass else None for s, a, b in pairs)


class _Condensed:
    """Surveyed rows as cells, which fit any knots up to as many as the last search finds."""

    def __init__(self, surveyed: Surveyed, plan: _Planned) -> None:
        formula, survey, resources = surveyed.formula, surveyed.survey, surveyed.resources
        self._surveyed, self._smoother = surveyed, plan.smoother
        self._space = knot_space(formula, survey)
        self._n_obs = survey.n_obs + (surveyed.earlier.provenance.n_obs if surveyed.earlier else 0)
        # The errors of updates add in squares, so each gets its share of the allowance.
        self._allowance = _WANTED_ERROR * math.sqrt(survey.n_obs / self._n_obs)
        self._labels = tuple(dict.fromkeys(t.variables[0] for t in formula.terms if t.categorical))
        condensing = self._condensing(plan.searches[-1])
        guard = _MemoryGuard(min(resources.task_memory, resources.solver_memory))
        tables, *found = surveyed.reading.run(
            _CondensingPass(condensing, plan.searches, guard), "condensing"
        )
        self._levels = [condensing.whole(tables)]
        self._knots = [s.knots(part) for s, part in zip(plan.searches, found, strict=True)]

    def fits(self) -> Iterator[Fit]:
        """A fit on each set of knots."""
        for knots in self._knots:
            yield self._fit(self._smoother or planned_smoother(self._surveyed, knots))

    def _condensing(self, search: KnotSearch) -> Condensing:
        # The knots are not known until the pass ends, but those of the sample are as far apart.
        formula, survey = self._surveyed.formula, self._surveyed.survey
        pilot = search.knots(search.summarise(survey.positions.rows) if search.needs_pass else None)
        strata = Strata.of_rows(survey.sample.rows, self._labels)[0]
        spacing = finest_spacing(self._space, pilot, self._n_obs / survey.n_groups, len(strata))
        return Condensing(plan_grid(formula, self._space, survey, spacing), self._labels)

    def _cells(self, level: int) -> Cells:
        while len(self._levels) <= level:
            self._levels.append(self._levels[-1].coarsened())
        return self._levels[level]

    def _fit(self, smoother: Smoother) -> Fit:
        """Fit on the widest cells whose error, as the fit on still wider ones shows, is small."""
        rows = self._surveyed.survey.sample.rows[:_COMPARED_ROWS]
        ratio = usual_spacing(self._space, smoother.knots) / self._levels[0].grid.spacing
        level = max(round(math.log2(ratio)), 0)
        coarse, rough = self._solve(level + 1, smoother)
        while True:
            fine, solved = self._solve(level, smoother)
            error = remaining_error(distance(smoother, solved, rough, rows), fine, coarse)
            if level == 0 or error <= self._allowance:
                return Fit(smoother, solved, Condensation(len(self._cells(level)), error))
            level, coarse, rough = level - 1, fine, solved

    def _solve(self, level: int, smoother: Smoother) -> tuple[StandIns, Solved]:
        points, reading = StandIns.of(self._cells(level), self._labels), self._surveyed.reading
        source = reading.blocks
        identity = source.identity and {"cells of": source.identity, "level": level}
        blocks = Blocks(points, points.sizes, in_memory=source.in_memory, identity=identity)
        finish = SolvingCorrected(self._surveyed.solving(smoother), points.corrections)
        work = Accumulating(smoother)
        return points, reading.engine.reduce(blocks, work, "accumulating cells", finish)[0]
