"""The `Basis` of a formula with a `mesh` term."""

from __future__ import annotations

from functools import partial
from typing import Any, ClassVar, Self

from dsspline.bases.cost import (
    LONG_SECONDS,
    SURVEY_A_ROW,
    Estimate,
    Workload,
    duration_text,
    size_text,
)
from dsspline.bases.dense.selection.methods import parse_selection
from dsspline.bases.mesh.planning import check_affordable, check_formula, plan_mesh
from dsspline.bases.mesh.smoother import MeshSmoother
from dsspline.bases.mesh.term import Mesh
from dsspline.bases.protocol import Basis, Description, Fit, PendingSums, Surveyed
from dsspline.core.criteria import REML, Criterion, Tuning
from dsspline.core.groups import Solving
from dsspline.core.rows import Columns
from dsspline.core.smoother import Smoother
from dsspline.core.terms.base import Formula
from dsspline.engine.passes import Engine
from dsspline.errors import InputError, warn
from dsspline.options import Options
from dsspline.storage.state import Specification, State

_SECONDS_A_ROW = 300e-9


class MeshBasis(Basis):
    """A sparse fit. Its nodes fill the gaps, so nothing within it counts as far from them."""

    picture_points: ClassVar[int] = 200_000

    @classmethod
    def asked_for(cls, specification: Specification, options: Options) -> Self | None:
        if not any(isinstance(term, Mesh) for term in specification.formula.terms):
            return None
        if options.method == "condensed":
            raise InputError(
                "method='condensed' cannot be used: a mesh already has a cost per row that does "
                "not grow with its size. Use method='exact'."
            )
        parse_selection(options.selection)  # It has no effect, but a slip is still an error.
        check_formula(specification.formula)
        if options.knots is not None:
            raise InputError("A mesh has nodes in place of knots. Leave out knots=, or the mesh.")
        return cls()

    @property
    def settings(self) -> dict[str, Any]:
        return {}

    @property
    def origin(self) -> str:
        return "mesh"

    def default_criterion(self, formula: Formula) -> Criterion:
        return REML()

    def estimate(self, workload: Workload) -> Estimate:
        a_row = 2 * workload.read_a_row + SURVEY_A_ROW + _SECONDS_A_ROW
        seconds = workload.n_rows * a_row / workload.threads
        text = (
            f"Mesh fit of up to {workload.n_rows:,} rows on {workload.threads_text}: about "
            f"{duration_text(seconds)} and {size_text(workload.block_bytes)} a worker for the "
            "passes. The cost of the solve depends on the area that the data cover, which the "
            "first pass finds."
        )
        return Estimate(text, seconds > LONG_SECONDS)

    def plan(self, surveyed: Surveyed) -> MeshSmoother:
        run, memory = (
            partial(surveyed.reading.run, label="meshing"),
            surveyed.resources.solver_memory,
        )
        smoother = plan_mesh(surveyed.formula, surveyed.survey, run, memory)
        _warn_of_a_flat_globe(surveyed, smoother.term)
        return smoother

    def plan_update(self, surveyed: Surveyed, earlier: State) -> MeshSmoother:
        self.check_memory(earlier, surveyed.reading.engine, len(earlier.groups))
        return _smoother(earlier)

    def accumulate(self, surveyed: Surveyed, plan: MeshSmoother) -> PendingSums:
        return PendingSums(surveyed, plan)

    def solve(self, surveyed: Surveyed, sums: PendingSums) -> Fit:
        return sums.solved()

    @classmethod
    def behind(cls, state: State) -> Self | None:
        return cls() if isinstance(state.smoother, MeshSmoother) else None

    def refit(self, state: State, tuning: Tuning, engine: Engine) -> Fit:
        self.check_memory(state, engine, len(state.groups))
        return Fit(state.smoother, engine.call(Solving(state.smoother, tuning), state.solved.sums))

    def check_memory(self, state: State, engine: Engine, n_systems: int) -> None:
        check_affordable(_smoother(state), n_systems, engine.resources().solver_memory)

    def describe(self, state: State) -> Description:
        smoother = _smoother(state)
        spacing = state.specification.distance_text(smoother.term, smoother.spacing)
        tensions = [solution.theta["tension"] for solution in state.solved.solutions.values()]
        size = "mesh", f"{smoother.n_nodes:,} nodes, spacing {spacing}"
        return Description(size, {"tension": tensions})

    def knots_among_rows(self, smoother: Smoother) -> Columns:
        return {}

    def warn_of_missing(self) -> None:
        warn(
            "Some points lie beyond the mesh, which covers the data and a margin; their "
            "predictions are missing values. Ask for a smaller region."
        )


def _smoother(state: State) -> MeshSmoother:
    assert isinstance(state.smoother, MeshSmoother)
    return state.smoother


def _warn_of_a_flat_globe(surveyed: Surveyed, term: Mesh) -> None:
    extent = surveyed.survey.extents[term.label]
    is_longitude = surveyed.specification.predictors[term.u].role == "longitude"
    if not term.spherical and is_longitude and extent.high[0] - extent.low[0] > 90:
        warn(
            f"A spacing without units puts {term.label} on a plane, which has no dateline and no "
            f"poles. For the globe, give '{term.spacing:g}deg' or a distance in km."
        )
