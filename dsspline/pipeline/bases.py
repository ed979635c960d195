"""Making a basis for surveyed data, and fitting it: on knots or on a mesh."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from dsspline.core.criteria import Tuning
from dsspline.core.dense.planning import plan_dense
from dsspline.core.groups import Solved, Solving
from dsspline.core.mesh.planning import plan_mesh
from dsspline.core.rows import Columns, length
from dsspline.core.selection.methods import parse_selection
from dsspline.core.smoother import Smoother
from dsspline.core.survey import Survey
from dsspline.core.terms.base import Formula
from dsspline.engine.memory import Resources
from dsspline.pipeline.knots import grow_knots, knot_space, usable_count
from dsspline.pipeline.memory import check_dense_memory, most_knots
from dsspline.pipeline.options import Options
from dsspline.pipeline.reading import Reading
from dsspline.pipeline.summing import sum_and_solve

Fit = tuple[Smoother, Solved]


@dataclass(frozen=True)
class Job:
    """A fit after its survey. Its formula is resolved."""

    reading: Reading
    survey: Survey
    formula: Formula
    tuning: Tuning
    options: Options

    @property
    def n_groups(self) -> int:
        """The systems to solve."""
        return 1 if self.survey.groups is None else len(self.survey.groups)

    @property
    def resources(self) -> Resources:
        """The memory and threads at hand."""
        return self.reading.engine.resources(self.reading.blocks)

    def on_mesh(self) -> Fit:
        """Fit a sparse spline."""

        def run(reduction: Any) -> Any:
            return self.reading.run(reduction, "meshing")

        return self._fit(plan_mesh(self.formula, self.survey, run, self.resources.solver_memory))

    def on_knots(self, knots: Columns) -> Fit:
        """Fit a dense spline on given knots."""
        check_dense_memory(length(knots), self.resources, self.n_groups)
        arguments = self.formula, knots, self.survey, self.tuning
        return self._fit(self.reading.engine.call(plan_dense, *arguments))

    def on_selected_knots(self, requested: int | None) -> Fit:
        """Select knots in at most one pass, and fit."""
        n_knots = usable_count(requested, self.survey)
        check_dense_memory(n_knots, self.resources, self.n_groups)
        space, selection = knot_space(self.formula, self.survey), self.options.selection
        search = parse_selection(selection).plan(space, self.survey, n_knots, self.options.seed)
        summary = self.reading.run(search, "selecting knots") if search.needs_pass else None
        return self.on_knots(search.knots(summary))

    def on_growing_knots(self) -> Fit:
        """Fit on more and more knots, within the budget and the memory."""
        budget = min(self.options.max_knots, most_knots(self.resources, self.n_groups))
        start, budget = usable_count(None, self.survey), usable_count(budget, self.survey)
        return grow_knots(self.on_selected_knots, start, budget, self.tuning.criterion)

    def _fit(self, smoother: Smoother) -> Fit:
        return smoother, sum_and_solve(self.reading, Solving(smoother, self.tuning))
