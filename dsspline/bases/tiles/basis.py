"""The `Basis` of a mesh that is solved in tiles, and the choice between that and one solve."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from dsspline.bases.mesh.basis import (
    MeshBasis,
    check_span,
    memory_needed,
    on_another_mesh,
    sampled_smoother,
    warn_of_a_flat_globe,
)
from dsspline.bases.mesh.growth import holds
from dsspline.bases.mesh.lattice import Rectangle
from dsspline.bases.mesh.term import Mesh, mesh_of
from dsspline.bases.protocol import (
    Basis,
    Description,
    Estimate,
    Fit,
    Occupancy,
    PendingSums,
    Surveyed,
    Workload,
)
from dsspline.bases.tiles import cost
from dsspline.bases.tiles.atlas import BEST_SIDE, Pyramid
from dsspline.bases.tiles.effects import MOST_LEVELS
from dsspline.bases.tiles.growth import Relocating, aligned, box_with, check_countable
from dsspline.bases.tiles.occupancy import TileOccupancy
from dsspline.bases.tiles.posterior import TiledPosterior
from dsspline.bases.tiles.roughness.spacing import MAX_NODES, Occupying, choose_spacing, span_of
from dsspline.bases.tiles.smoother import TiledSmoother
from dsspline.bases.tiles.solving import TiledSolving, allows_local, check_levels
from dsspline.bases.tiles.sums import shelved
from dsspline.core.criteria import REML, Tuning
from dsspline.core.groups import Solved
from dsspline.core.smoother import Smoother
from dsspline.engine.passes import Engine
from dsspline.engine.reading import Reading
from dsspline.errors import InputError
from dsspline.options import Options
from dsspline.storage.state import Group, Specification, State
from dsspline.wording import mesh_text


@dataclass(frozen=True)
class TiledBasis(MeshBasis):
    """Answers for a mesh without a time, and hands a small, even one to `MeshBasis`."""

    reads_by_place: ClassVar[bool] = True
    local: bool | None = None
    max_nodes: int | None = None
    reason: str = ""

    @classmethod
    def asked_for(cls, specification: Specification, options: Options) -> Self | None:
        is_mesh = MeshBasis.asked_for(specification, options) is not None
        is_auto = is_mesh and mesh_of(specification.formula).is_auto
        check_mesh_options(options, is_mesh, is_auto)
        local = None if options.local is None else bool(options.local)
        return cls(local, options.max_nodes) if is_mesh else None

    @property
    def settings(self) -> dict[str, Any]:
        return {"local": self.local, "max_nodes": self.max_nodes}

    def estimate(self, workload: Workload) -> Estimate:
        term = mesh_of(workload.specification.formula)
        passes = super().estimate(workload)
        solve = cost.solve_text(workload, term, self._is_local(term), self.max_nodes or MAX_NODES)
        return passes._replace(text=f"{passes.text} {solve}")

    def settled(self, surveyed: Surveyed) -> tuple[Basis, Surveyed]:
        term = mesh_of(surveyed.formula)
        if not (term.is_auto or self.local) and _suits_one_solve(surveyed):
            return MeshBasis(), surveyed
        check_levels(_level_counts(surveyed)[0])
        if not term.is_auto:
            return self, surveyed
        occupying = Occupying(term, surveyed.survey.extents[term.label])
        registers = surveyed.reading.run(occupying, "measuring the spacing")
        limits = surveyed.survey.n_groups, self.max_nodes or MAX_NODES
        spacing, reason = choose_spacing(occupying, registers, *limits)
        formula = surveyed.formula.replace_terms({term: term.with_step(spacing)})
        surveyed = replace(surveyed, specification=replace(surveyed.specification, formula=formula))
        return replace(self, local=self._is_local(term), reason=reason), surveyed

    def plan(self, surveyed: Surveyed) -> Any:
        term, survey = mesh_of(surveyed.formula), surveyed.survey
        check_span(term, span_of(term, survey.extents[term.label]))
        warn_of_a_flat_globe(surveyed, term)
        pyramid, tiles = cost.affordable_pyramid(term, survey)
        if self.reason:
            spacing = surveyed.specification.distance_text(term, pyramid.spacing)
            surveyed.reading.engine.announce(f"Chose a spacing of {spacing}: {self.reason}.")
        # A value of the data, so that a constant response sums to exact zeros.
        centre = float(np.quantile(survey.sample.rows.y, 0.5, method="lower"))
        return TiledSmoother(
            surveyed.formula, pyramid, centre, bool(self.local), self.reason, tiles
        )

    def extended(self, surveyed: Surveyed, earlier: State) -> State:
        smoother, engine = earlier.smoother, surveyed.reading.engine
        assert isinstance(smoother, TiledSmoother)
        old, extent = smoother.pyramid, surveyed.survey.extents[smoother.term.label]
        if not isinstance(old.top, Rectangle) or holds(old.top, extent.low, extent.high):
            return earlier
        box = box_with(extent.low, extent.high, old, earlier.solved.sums.values(), engine)
        check_countable(smoother.term.label, old, *box)
        new = aligned(old, Pyramid.on_plane(*box, old.spacing))
        n_rows = earlier.provenance.n_obs + surveyed.reading.n_obs
        n_tiles = len(smoother.tiles) * (len(earlier.groups) + 1)
        shelf = engine.shelf(cost.scratch_bytes(n_rows, n_tiles * BEST_SIDE**2))
        moving = Relocating(old, new, shelved, shelf)
        return on_another_mesh(
            earlier, replace(smoother, pyramid=new), lambda sums: moving.moved(sums, engine)
        )

    def plan_update(self, surveyed: Surveyed, earlier: State) -> Any:
        return earlier.smoother

    def solving(
        self, smoother: Smoother, tuning: Tuning, earlier: Solved | None, reading: Reading
    ) -> TiledSolving:
        return _solving(smoother, tuning, earlier, reading.engine, reading.n_obs)

    def solve(self, surveyed: Surveyed, sums: PendingSums) -> Fit:
        solving = self.solving(
            sums.smoother, surveyed.tuning, surveyed.earlier_solved, surveyed.reading
        )
        return _concluded(sums.solved(solving))

    @classmethod
    def behind(cls, state: State) -> Self | None:
        return cls() if isinstance(state.smoother, TiledSmoother) else None

    def refit(self, state: State, tuning: Tuning, engine: Engine) -> Fit:
        solving = _solving(state.smoother, tuning, None, engine, 0)
        return _concluded(Fit(state.smoother, solving(state.solved.sums)))

    def check_memory(self, state: State, engine: Engine, n_systems: int) -> None:
        return

    def occupancy(self, state: State, group: Group, width: float) -> Occupancy:
        assert isinstance(state.smoother, TiledSmoother)
        return TileOccupancy.of(state.smoother.pyramid, group.sums, width)

    def describe(self, state: State) -> Description:
        smoother, solutions = state.smoother, state.solved.solutions.values()
        assert isinstance(smoother, TiledSmoother)
        spacing = state.specification.distance_text(smoother.term, smoother.pyramid.spacing)
        n_tiles = len(smoother.tiles) if smoother.pyramid.depth else 0
        size = mesh_text(smoother.n_knots, n_tiles, spacing, smoother.reason)
        tuned = {"tension": [solution.theta["tension"] for solution in solutions]}
        fields = [solution.posterior.roughness for solution in solutions]
        if not any(roughness.grids for roughness in fields):
            return Description(("mesh", size), tuned)
        local = "λ, tension and noise vary from place to place around these values"
        local += "; changes of curvature are penalised too" * any(own.order > 2 for own in fields)
        return Description(("mesh", size), tuned, (("local", local),))

    def _is_local(self, term: Mesh) -> bool:
        return term.is_auto if self.local is None else self.local


def check_mesh_options(options: Options, is_mesh: bool, is_auto: bool) -> None:
    """Refuse `local` and `max_nodes` where they have no meaning."""
    if options.local not in (None, True, False):
        raise InputError(f"local={options.local!r} is not understood. Give True or False.")
    if options.local and not is_mesh:
        raise InputError("local=True needs a mesh. Add resolution='auto', or a spacing.")
    if options.local and not allows_local(
        Tuning.parse(options.smoothing, REML(), dict(options.theta or {}))
    ):
        raise InputError(
            "local=True has REML choose the smoothing and the tension at each place. Leave out "
            "smoothing= and theta=, or local=."
        )
    if options.max_nodes is not None and not is_auto:
        raise InputError("max_nodes is the budget of resolution='auto'. Add that, or leave it out.")
    if options.max_nodes is not None and not (
        isinstance(options.max_nodes, Integral) and options.max_nodes >= cost.LEAST_BUDGET
    ):
        raise InputError(
            f"max_nodes={options.max_nodes!r} is not understood. Give a whole number from "
            f"{cost.LEAST_BUDGET:,}."
        )


def _suits_one_solve(surveyed: Surveyed) -> bool:
    """Whether the mesh is small, or else a case that only one solve can take up."""
    smoother = sampled_smoother(surveyed.formula, surveyed.survey)
    if smoother.n_nodes <= cost.ALWAYS_ONE_SOLVE:
        return True
    needed = memory_needed(smoother.n_nodes, smoother.n_fixed, surveyed.survey.n_groups)
    # The sums in a checkpoint of the first format are those of one solve.
    is_wanted = smoother.n_nodes <= cost.MOST_FOR_ONE_SOLVE
    is_wanted |= surveyed.reading.engine.resumes_format_1
    # With a margin, since the count is an estimate.
    is_wanted |= _level_counts(surveyed)[1] > MOST_LEVELS / 2
    return is_wanted and needed <= surveyed.resources.solver_memory


def _level_counts(surveyed: Surveyed) -> tuple[int, float]:
    """The random levels of one group that the survey's sample shows, and their likely number."""
    sample, seen, likely = surveyed.survey.sample, 0, 0.0
    groups = np.zeros(len(sample.rows)) if sample.rows.group is None else sample.rows.group
    for name in (term.variables[0] for term in surveyed.formula.terms if term.random):
        counts = pd.Series(sample.rows.x[name]).groupby(groups).value_counts()
        counts = counts[counts.groupby(level=0).size().idxmax()]
        once, twice = ((counts == k).sum() for k in (1, 2))
        # Chao's estimate of those that a sample misses.
        unseen = 0.0 if sample.complete else once * (once - 1) / (2 * twice + 2)
        seen, likely = seen + len(counts), likely + len(counts) + unseen
    return seen, likely


def _solving(
    smoother: Smoother, tuning: Tuning, earlier: Solved | None, engine: Engine, n_rows: int
) -> TiledSolving:
    assert isinstance(smoother, TiledSmoother)
    shelf = engine.shelf(cost.scratch_bytes(n_rows, len(smoother.tiles) * BEST_SIDE**2))
    return TiledSolving(smoother.using(shelf), tuning, earlier, crew=engine)


def _concluded(fit: Fit) -> Fit:
    """The fit with a smoother that lists its tiles, and has let go of its shelf."""
    assert isinstance(fit.smoother, TiledSmoother)
    posteriors: list[TiledPosterior] = [own.posterior for own in fit.solved.solutions.values()]
    tiles = {tile for posterior in posteriors for tile in posterior.layers.tiles[0]}
    return fit._replace(smoother=replace(fit.smoother, tiles=tuple(sorted(tiles))))
