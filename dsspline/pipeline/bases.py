"""Making a basis for surveyed data, and fitting it: on knots or on a mesh."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from dsspline.core.criteria import Tuning
from dsspline.core.dense.planning import plan_dense
from dsspline.core.groups import Solved, Solving
from dsspline.core.mesh.planning import plan_mesh
from dsspline.core.rows import Columns, length
from dsspline.core.selection.methods import parse_selection
from dsspline.core.selection.search import Found, KnotSearch
from dsspline.core.smoother import Smoother
from dsspline.core.survey import Survey
from dsspline.core.terms.base import Formula
from dsspline.engine.memory import Resources
from dsspline.pipeline.condensing import Condensed
from dsspline.pipeline.knots import grow_knots, growth_steps, knot_space, usable_count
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

        smoother = plan_mesh(self.formula, self.survey, run, self.resources.solver_memory)
        return self._exact(smoother)

    def on_knots(self, knots: Columns) -> Fit:
        """Fit a dense spline on given knots."""
        check_dense_memory(length(knots), self.resources, self.n_groups)
        return self._fitter([length(knots)], lambda _: Found(knots))(length(knots))

    def on_selected_knots(self, requested: int | None) -> Fit:
        """Select knots in at most one pass, and fit."""
        n_knots = usable_count(requested, self.survey) if requested else self._default_count()
        check_dense_memory(n_knots, self.resources, self.n_groups)
        return self._fitter([n_knots], self._search)(n_knots)

    def on_growing_knots(self) -> Fit:
        """Fit on more and more knots, within the budget and the memory."""
        budget = min(self.options.max_knots, most_knots(self.resources, self.n_groups))
        steps = growth_steps(
            self._default_count(), self._carried(usable_count(budget, self.survey))
        )
        return grow_knots(self._fitter(steps, self._search), steps, self.tuning.criterion)

    def _default_count(self) -> int:
        return self._carried(usable_count(None, self.survey))

    def _carried(self, n_knots: int) -> int:
        """At most the knots that every term can carry, which a polynomial's degree limits."""
        return min(n_knots, *(getattr(t, "most_knots", n_knots) for t in self.formula.knot_terms))

    def _search(self, n_knots: int) -> KnotSearch:
        space, selection = knot_space(self.formula, self.survey), self.options.selection
        return parse_selection(selection).plan(space, self.survey, n_knots, self.options.seed)

    def _fitter(self, counts: list[int], plan: Callable[[int], KnotSearch]) -> Callable[[int], Fit]:
        """What fits on any of these rising numbers of knots."""

        def exactly(n_knots: int) -> Fit:
            search = plan(n_knots)
            summary = self.reading.run(search, "selecting knots") if search.needs_pass else None
            return self._exact(self._dense(search.knots(summary)))

        if self.options.method == "exact":
            return exactly
        condensed = Condensed(self.reading, self.survey, self.formula, list(map(plan, counts)))

        def from_cells(n_knots: int) -> Fit:
            smoother = self._dense(condensed.knots[counts.index(n_knots)])
            return smoother, condensed.fit(Solving(smoother, self.tuning))

        return from_cells

    def _dense(self, knots: Columns) -> Smoother:
        return self.reading.engine.call(plan_dense, self.formula, knots, self.survey, self.tuning)

    def _exact(self, smoother: Smoother) -> Fit:
        return smoother, sum_and_solve(self.reading, Solving(smoother, self.tuning))
