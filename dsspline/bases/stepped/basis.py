"""The `Basis` of a mesh with a time."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from dsspline.bases.mesh.basis import (
    MeshBasis,
    Outline,
    check_span,
    farthest,
    on_another_mesh,
    outline,
    outline_about,
    warn_of_a_flat_globe,
)
from dsspline.bases.mesh.growth import holds, too_far
from dsspline.bases.mesh.lattice import Rectangle
from dsspline.bases.protocol import (
    Basis,
    Description,
    Estimate,
    Extrapolation,
    Fit,
    Occupancy,
    PendingSums,
    Surveyed,
    Workload,
)
from dsspline.bases.stepped import cost
from dsspline.bases.stepped.ground import FLAT_REACH, with_graticule
from dsspline.bases.stepped.parameters import check_tuning
from dsspline.bases.stepped.posterior import SteppedPosterior
from dsspline.bases.stepped.smoother import SteppedSmoother
from dsspline.bases.stepped.solver.observed import check_step_levels
from dsspline.bases.stepped.solver.spans import sheet_nodes, solved_steps
from dsspline.bases.stepped.solving import SteppedSolving
from dsspline.bases.stepped.spacing import MAX_NODES_A_MAP, OccupyingSteps, choose_step_spacing
from dsspline.bases.stepped.sums import StepSums, settle_steps, shelved_by_step, without_steps
from dsspline.bases.stepped.telling import Forecasts, describe
from dsspline.bases.stepped.term import SteppedMesh, stepped_mesh_of
from dsspline.bases.tiles.basis import check_mesh_options
from dsspline.bases.tiles.effects import fixed_effect_columns
from dsspline.bases.tiles.growth import Relocating, aligned, box_with, check_countable
from dsspline.bases.tiles.occupancy import TileOccupancy
from dsspline.bases.tiles.roughness.spacing import Occupying, span_of
from dsspline.core.criteria import REML, Tuning
from dsspline.core.groups import Solved
from dsspline.core.rows import Array, Columns
from dsspline.core.smoother import Smoother
from dsspline.core.survey import Survey
from dsspline.core.terms.base import Extent, Formula
from dsspline.engine.passes import Engine
from dsspline.engine.reading import Reading
from dsspline.errors import InputError
from dsspline.options import Options
from dsspline.storage.shelf import Shelf
from dsspline.storage.state import Group, Specification, State

# A map's centre stays where the first rows put it, so an extension may go further than a fit. So
# far out, in km, the flat map stretches lengths by a fifth.
_EXTENDED_REACH = 1.5 * FLAT_REACH
# Rows that are taken out may have shaped the parts if they are more than this share of all, or
# make the response vary so many times as much.
_MOST_CLEARED, _MOST_INFLATION = 0.125, 1.25


@dataclass(frozen=True)
class SteppedBasis(MeshBasis):
    """Maps through time. `region` and `reason` are what `settled` has found."""

    reads_by_place: ClassVar[bool] = True
    max_nodes: int | None = None
    region: Outline | None = None
    reason: str = ""

    @classmethod
    def asked_for(cls, specification: Specification, options: Options) -> Self | None:
        if not any(isinstance(term, SteppedMesh) for term in specification.formula.terms):
            return None
        term = stepped_mesh_of(specification.formula)
        MeshBasis.asked_for(_in_space(specification), options)
        check_mesh_options(options, True, term.space.is_auto)
        if options.local:
            raise InputError("Maps through time have one smoothness everywhere. Leave out local=.")
        check_tuning(
            Tuning.parse(options.smoothing, REML(), dict(options.theta or {})), term.period.days
        )
        return cls(options.max_nodes)

    @property
    def settings(self) -> dict[str, Any]:
        return {"max_nodes": self.max_nodes}

    def estimate(self, workload: Workload) -> Estimate:
        term, threads = stepped_mesh_of(workload.specification.formula), workload.resources.threads
        passes = super().estimate(
            replace(workload, specification=_in_space(workload.specification))
        )
        solve = cost.solve_text(term, self.max_nodes or MAX_NODES_A_MAP, threads)
        return passes._replace(text=f"{passes.text} {solve}")

    def settled(self, surveyed: Surveyed) -> tuple[Basis, Surveyed]:
        term, survey = stepped_mesh_of(surveyed.formula), _spatial_survey(surveyed)
        times = surveyed.survey.extents[term.label]
        _check_rows(surveyed, times.low[-1], times.high[-1])
        extent, run = survey.extents[term.space.label], surveyed.reading.run
        if not span_of(term.space, extent):
            raise InputError(
                f"Every usable row has one position, so {term.label} cannot be fitted. For a "
                f"series at one place, fit cubic({term.time})."
            )
        region = outline(term.space, survey, partial(run, label="meshing"), FLAT_REACH)
        if region is not None:
            region = with_graticule(region, *(survey.positions.rows.x[n] for n in (term.u, term.v)))
        if not term.space.is_auto:
            return replace(self, region=region), surveyed
        occupying = Occupying(term.space, extent)
        registers = run(OccupyingSteps(term, occupying), "measuring the spacing")
        counts = survey.n_groups, len(_sampled_steps(surveyed)) * survey.n_groups
        budget = self.max_nodes or MAX_NODES_A_MAP
        spacing, reason = choose_step_spacing(occupying, registers, region, counts, budget)
        formula = surveyed.formula.replace_terms(
            {term: term.with_space(term.space.with_step(spacing))}
        )
        surveyed = replace(surveyed, specification=replace(surveyed.specification, formula=formula))
        return replace(self, region=region, reason=reason), surveyed

    def plan(self, surveyed: Surveyed) -> Any:
        term, survey = stepped_mesh_of(surveyed.formula), _spatial_survey(surveyed)
        check_span(term.space, span_of(term.space, survey.extents[term.space.label]))
        warn_of_a_flat_globe(replace(surveyed, survey=survey), term.space)
        n_steps = len(solved_steps(_sampled_steps(surveyed))) - 1
        ground, tiles = cost.affordable_ground(term, self.region, survey, n_steps)
        _reserve(surveyed.reading.engine, term, cost.span_bytes(ground, n_steps))
        if self.reason:
            spacing = surveyed.specification.distance_text(term, ground.pyramid.spacing)
            surveyed.reading.engine.announce(f"Chose a spacing of {spacing}: {self.reason}.")
        # A value of the data, so that a constant response sums to exact zeros; and a power of two.
        centre = float(np.quantile(survey.sample.rows.y, 0.5, method="lower"))
        size = 2.0 ** math.frexp(float(np.std(survey.sample.rows.y - centre)))[1]
        return SteppedSmoother(
            surveyed.formula, ground, centre, size, self.reason, tuple(tiles.tolist())
        )

    def extended(self, surveyed: Surveyed, earlier: State) -> State:
        smoother, engine = _smoother(earlier.smoother), surveyed.reading.engine
        term, old, centre = smoother.term, smoother.ground.pyramid, smoother.ground.centre
        if not isinstance(old.top, Rectangle):
            return earlier
        region = outline_about(term.space, _spatial_survey(surveyed), surveyed, centre)
        if holds(old.top, region.low, region.high):
            return earlier
        if centre is not None and farthest(region) > _EXTENDED_REACH:
            raise too_far(
                term.label, f"its flat map ends {_EXTENDED_REACH:,.0f} km from its centre"
            )
        box = box_with(region.low, region.high, old, earlier.solved.sums.values(), engine)
        check_countable(term.label, old, *box)
        region = _with_graticules(Outline(*box, centre), surveyed, earlier)
        n_steps = _n_steps(earlier) + len(_sampled_steps(surveyed))
        new = aligned(old, cost.ground_for(region, old.spacing, n_steps + 2).pyramid)
        smoother = replace(smoother, ground=replace(smoother.ground, pyramid=new))
        _reserve(engine, term, cost.span_bytes(smoother.ground, n_steps + 2))
        n_rows = earlier.provenance.n_obs + surveyed.reading.n_obs
        shelf = _shelf(smoother, engine, n_rows, n_steps * max(len(earlier.groups), 1))
        moving = Relocating(old, new, shelved_by_step, shelf)
        return on_another_mesh(earlier, smoother, lambda sums: moving.moved(sums, engine))

    def without_steps(
        self, state: State, steps: Array, refilled: frozenset[Any], engine: Engine
    ) -> State:
        """See `Clearable`."""
        smoother = _smoother(state.smoother)
        n_steps = _n_steps(state) * len(state.groups)
        shelf = _shelf(smoother, engine, state.provenance.n_obs, n_steps)
        scaling, groups, with_rows = (smoother.centre, smoother.size), [], list[int]()
        for group in state.groups:
            if (sums := group.sums) is not None and sums.loose:  # It had too few rows to be solved.
                sums = settle_steps(sums, smoother.ground.pyramid, shelf, engine)[0]
            left = sums and without_steps(sums, steps, smoother.ordered, scaling, engine)
            with_rows += np.setdiff1d(left.steps, steps).tolist() if left else []
            if left is not sums and not (left and group.label in refilled and _is_much(left, sums)):
                groups.append(Group(group.label, left and left.unsettled(), None))
            else:
                groups.append(replace(group, sums=left))
        return _within_steps(replace(state, groups=tuple(groups)), with_rows)

    def plan_update(self, surveyed: Surveyed, earlier: State) -> Any:
        term = stepped_mesh_of(surveyed.formula)
        extent = surveyed.survey.extents[term.label]
        first, last = earlier.coverage.bounds[term.time]
        _check_rows(surveyed, min(extent.low[-1], first), max(extent.high[-1], last))
        self.check_memory(earlier, surveyed.reading.engine, 1)
        return earlier.smoother

    def solving(
        self, smoother: Smoother, tuning: Tuning, earlier: Solved | None, reading: Reading
    ) -> SteppedSolving:
        return _solving(smoother, tuning, earlier, reading.engine, reading.n_obs, 0)

    def solve(self, surveyed: Surveyed, sums: PendingSums) -> Fit:
        n_steps, reading = len(solved_steps(_sampled_steps(surveyed))), surveyed.reading
        given = sums.smoother, surveyed.tuning, surveyed.earlier_solved
        return _concluded(sums.solved(_solving(*given, reading.engine, reading.n_obs, n_steps)))

    @classmethod
    def behind(cls, state: State) -> Self | None:
        return cls() if isinstance(state.smoother, SteppedSmoother) else None

    def refit(self, state: State, tuning: Tuning, engine: Engine) -> Fit:
        self.check_memory(state, engine, 1)
        n_steps = sum(len(own.steps) for own in _posteriors(state)) or _n_steps(state)
        solving = _solving(state.smoother, tuning, None, engine, 0, n_steps)
        return _concluded(Fit(state.smoother, solving(state.solved.sums)))

    def check_memory(self, state: State, engine: Engine, n_systems: int) -> None:
        smoother, posteriors = _smoother(state.smoother), _posteriors(state)
        needed = [
            cost.span_bytes(smoother.ground, len(own.steps), own.reach, own.parts.order)
            for own in posteriors
        ]
        unsolved = cost.span_bytes(smoother.ground, _n_steps(state) + 2)
        _reserve(engine, smoother.term, max(needed, default=unsolved))

    def means(
        self,
        state: State,
        group: Group,
        batches: Iterable[tuple[Columns, Array]],
        spans: Array | None,
    ) -> Array:
        assert group.solution is not None and spans is not None
        with Engine() as engine:
            self.check_memory(state, engine, 1)
            return _smoother(state.smoother).means(
                group.solution, group.sums, batches, spans, engine
            )

    def describe(self, state: State) -> Description:
        return describe(state, _smoother(state.smoother))

    def occupancy(self, state: State, group: Group, width: float) -> Occupancy:
        ground = _smoother(state.smoother).ground
        return TileOccupancy.of(ground.pyramid, group.sums, width, ground.centre)

    def extrapolation(self, state: State) -> Extrapolation:
        term = stepped_mesh_of(state.specification.formula)
        ends = {(int(own.steps[0]), int(own.steps[-1])) for own in state.solved.sums.values()}
        return Forecasts(term, tuple(sorted(ends)))


def _smoother(smoother: Smoother) -> SteppedSmoother:
    assert isinstance(smoother, SteppedSmoother)
    return smoother


def _posteriors(state: State) -> list[SteppedPosterior]:
    return [solution.posterior for solution in state.solved.solutions.values()]


def _n_steps(state: State) -> int:
    """From the first row to the last."""
    term = stepped_mesh_of(state.specification.formula)
    return int(np.ptp(term.period.number(np.array(state.coverage.bounds[term.time])))) + 1


def _is_much(left: StepSums, whole: StepSums) -> bool:
    """Whether so much of the record is left that its parts and its other maps still hold."""
    return (
        left.n_obs >= (1 - _MOST_CLEARED) * whole.n_obs
        and whole.squares / whole.weight <= _MOST_INFLATION * left.squares / left.weight
    )


def _within_steps(state: State, steps: list[int]) -> State:
    """The model with a record that ends at the first and the last of some steps."""
    if not steps:
        return state
    term, coverage = stepped_mesh_of(state.specification.formula), state.coverage
    first, last = coverage.bounds[term.time]
    start, end = term.period.start_of(np.array([min(steps), max(steps)])).tolist()
    ends = max(first, start), last if term.period.number(last) == max(steps) else end
    return replace(state, coverage=replace(coverage, bounds=coverage.bounds | {term.time: ends}))


def _with_graticules(region: Outline, surveyed: Surveyed, earlier: State) -> Outline:
    """A region widened to the earlier maps and, where the flat map allows, to the later ones."""
    term, rows = stepped_mesh_of(surveyed.formula), surveyed.survey.positions.rows
    lon, lat = (np.linspace(*earlier.coverage.bounds[name], 65) for name in (term.u, term.v))
    region = with_graticule(region, lon, lat) or region
    both = np.append(lon, rows.x[term.u]), np.append(lat, rows.x[term.v])
    return with_graticule(region, *both) or region


def _shelf(smoother: SteppedSmoother, engine: Engine, n_rows: int, n_steps: int) -> Shelf:
    n_unknowns = n_steps * max(len(smoother.tiles), 1) * sheet_nodes(smoother.ground.pyramid[0])
    return engine.shelf(cost.scratch_bytes(n_rows, n_unknowns))


def _reserve(engine: Engine, term: SteppedMesh, needed: float) -> None:
    cost.check_span_memory(term, needed, engine.reserve(needed))


def _in_space(specification: Specification) -> Specification:
    """The same with the mesh of a single step."""
    meshes = [term for term in specification.formula.terms if isinstance(term, SteppedMesh)]
    formula: Formula = specification.formula.replace_terms({term: term.space for term in meshes})
    return replace(specification, formula=formula)


def _spatial_survey(surveyed: Surveyed) -> Survey:
    """The survey as the mesh of a single step would have it."""
    term = stepped_mesh_of(surveyed.formula)
    extent = surveyed.survey.extents[term.label]
    extents = {term.space.label: Extent(extent.low[:-1], extent.high[:-1])}
    return replace(surveyed.survey, extents=extents)


def _sampled_steps(surveyed: Surveyed) -> Array:
    return np.unique(stepped_mesh_of(surveyed.formula).steps(surveyed.survey.sample.rows.x))


def _check_rows(surveyed: Surveyed, first_day: float, last_day: float) -> None:
    """Refuse too many steps, fixed effects, or random levels in a step."""
    formula, rows = surveyed.formula, surveyed.survey.sample.rows
    term = stepped_mesh_of(formula)
    cost.check_steps(term, first_day, last_day)
    if (n_fixed := len(fixed_effect_columns(formula)) - 1) > cost.MAX_FIXED_COLUMNS:
        raise InputError(
            f"Maps through time take up to {cost.MAX_FIXED_COLUMNS} linear terms and factor "
            f"levels, and {formula.fixed} has {n_fixed}. Use random() in place of factor()."
        )
    labels = pd.DataFrame({t.label: rows.x[t.variables[0]] for t in formula.terms if t.random})
    if not labels.empty:
        check_step_levels(labels.groupby(term.steps(rows.x)).nunique().sum(axis=1).max())


def _solving(
    smoother: Smoother,
    tuning: Tuning,
    earlier: Solved | None,
    engine: Engine,
    n_rows: int,
    n_steps: int,
) -> SteppedSolving:
    own = _smoother(smoother)
    shelf = _shelf(own, engine, n_rows, n_steps)
    return SteppedSolving(own.using(shelf), tuning, earlier, crew=engine)


def _concluded(fit: Fit) -> Fit:
    """The fit with a smoother that lists its tiles, and has let go of its shelf."""
    tiles = {tile for own in fit.solved.solutions.values() for tile in own.posterior.tiles[0]}
    return fit._replace(smoother=replace(_smoother(fit.smoother), tiles=tuple(sorted(tiles))))
