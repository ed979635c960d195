"""The `Basis` of a formula with a `mesh` term: where it lies, and whether memory allows it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from dsspline.bases.dense.selection.methods import parse_selection
from dsspline.bases.mesh.growth import grown, holds, renumbered, too_far
from dsspline.bases.mesh.lattice import Globe, Lattice, Rectangle, stereographic
from dsspline.bases.mesh.occupancy import MeshOccupancy
from dsspline.bases.mesh.smoother import MeshSmoother
from dsspline.bases.mesh.term import Mesh, mesh_of
from dsspline.bases.protocol import (
    LONG_SECONDS,
    SURVEY_A_ROW,
    Basis,
    Description,
    Estimate,
    Fit,
    Occupancy,
    PendingSums,
    Surveyed,
    Workload,
)
from dsspline.core.blocks import Reduction
from dsspline.core.criteria import REML, Criterion, Tuning
from dsspline.core.geometry import KM_A_DEGREE
from dsspline.core.groups import Solving
from dsspline.core.memory import MORE_MEMORY
from dsspline.core.rows import Array, Columns, Rows, slabs, take
from dsspline.core.smoother import Smoother
from dsspline.core.stored import stored
from dsspline.core.survey import Survey
from dsspline.core.terms.base import Formula, effect_label
from dsspline.core.terms.parametric import Factor, Linear, Random
from dsspline.engine.passes import Engine
from dsspline.errors import InputError, ResourceError, warn
from dsspline.options import Options
from dsspline.storage.state import Group, Specification, State
from dsspline.wording import duration_text, size_text

_SECONDS_A_ROW, _SPACING_A_ROW = 300e-9, 200e-9

# Beyond this many cells along the data no memory suffices, and counting them could overflow.
_MAX_CELLS = 1e12
_SLAB_ROWS = 65_536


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
        if mesh_of(workload.specification.formula).is_auto:
            a_row += workload.read_a_row + _SPACING_A_ROW
        seconds = workload.n_rows * a_row / workload.threads
        text = (
            f"Mesh fit of up to {workload.n_rows:,} rows on {workload.threads_text}: about "
            f"{duration_text(seconds)} and {size_text(workload.block_bytes)} a worker for the "
            "passes."
        )
        return Estimate(text, seconds > LONG_SECONDS)

    def plan(self, surveyed: Surveyed) -> MeshSmoother:
        run = partial(surveyed.reading.run, label="meshing")
        memory = surveyed.resources.solver_memory
        smoother = plan_mesh(surveyed.formula, surveyed.survey, run, memory)
        warn_of_a_flat_globe(surveyed, smoother.term)
        return smoother

    def extended(self, surveyed: Surveyed, earlier: State) -> State:
        """See `Extensible`."""
        smoother = _smoother(earlier)
        if not isinstance(old := smoother.lattice, Rectangle):
            return earlier
        region = outline_about(smoother.term, surveyed.survey, surveyed, old.centre)
        if holds(old, region.low, region.high):
            return earlier
        new = grown(old, region.low, region.high)
        if old.centre is not None and new.n_nodes > Globe.with_spacing(old.spacing).n_nodes:
            raise too_far(smoother.term.label, "its flat map would have more nodes than the globe")
        smoother = replace(smoother, lattice=new)
        _check_extension(smoother, len(earlier.groups) + surveyed.survey.n_groups - 1, surveyed)
        return on_another_mesh(earlier, smoother, partial(renumbered, old=old, new=new))

    def plan_update(self, surveyed: Surveyed, earlier: State) -> MeshSmoother:
        self.check_memory(earlier, surveyed.reading.engine, len(earlier.groups))
        return _smoother(earlier)

    def accumulate(self, surveyed: Surveyed, plan: MeshSmoother) -> PendingSums:
        return PendingSums(surveyed, plan.within(surveyed.specification.request.mask))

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

    def occupancy(self, state: State, group: Group, width: float) -> Occupancy:
        return MeshOccupancy.of(_smoother(state), group.sums)

    def own_step(self, state: State) -> float:
        smoother: Any = state.smoother
        return smoother.spacing / (KM_A_DEGREE if smoother.term.spherical else 1.0)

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


def outline_about(
    term: Mesh, survey: Survey, surveyed: Surveyed, centre: tuple[float, ...] | None
) -> Outline:
    """The box around all of an update's rows, on the model's own plane or flat map."""
    if centre is None:
        return Outline(survey.extents[term.label].low, survey.extents[term.label].high, None)
    outlining = _Outlining(term, centre)
    if survey.positions.complete:
        return outlining.summarise(survey.positions.rows)
    return surveyed.reading.run(outlining, "meshing")


def on_another_mesh(state: State, smoother: Any, moved: Callable[[Any], Any]) -> State:
    """The model with its sums `moved` to a smoother's mesh, where no solution holds."""
    groups = (Group(own.label, own.sums and moved(own.sums), None) for own in state.groups)
    smoother = smoother.within(state.specification.request.mask)
    return replace(state, smoother=smoother, groups=tuple(groups))


def _check_extension(smoother: MeshSmoother, n_groups: int, surveyed: Surveyed) -> None:
    needed = memory_needed(smoother.n_nodes, smoother.n_fixed, max(n_groups, 1))
    if needed > (memory := surveyed.resources.solver_memory):
        raise ResourceError(
            f"Some new rows lie beyond the mesh. Extended to them, {smoother.term} would have "
            f"{smoother.n_nodes:,} nodes and need about {size_text(needed)} of memory, and "
            f"{size_text(memory)} are available. Update without those rows, fit all the data "
            f"again, or {MORE_MEMORY}."
        )


def warn_of_a_flat_globe(surveyed: Surveyed, term: Mesh) -> None:
    """Warn of a plane that stands for much of the globe."""
    extent = surveyed.survey.extents[term.label]
    is_longitude = surveyed.specification.predictors[term.u].role == "longitude"
    if not term.spherical and is_longitude and extent.high[0] - extent.low[0] > 90:
        warn(
            f"A spacing without units puts {term.label} on a plane, which has no dateline and no "
            f"poles. For the globe, give '{term.spacing:g}deg' or a distance in km."
        )


def check_formula(formula: Formula) -> None:
    """Refuse anything but one mesh with added linear, factor and random terms."""
    meshes = [effect for effect in formula.effects if isinstance(effect[0], Mesh)]
    for effect in formula.effects:
        allowed = effect in meshes[:1] or isinstance(effect[0], Linear | Factor | Random)
        if len(effect) > 1 or not allowed:
            raise InputError(
                f"{effect_label(effect)} cannot be fitted in {formula}: a formula takes one "
                "mesh(), and only adds linear(), factor() and random() terms to it with +. Use "
                "time_step= for a map of each period, or sphere() or thinplate() in place of "
                "mesh()."
            )


def plan_mesh(
    formula: Formula, survey: Survey, run: Callable[[Reduction[Any]], Any], memory: float
) -> MeshSmoother:
    """Lay a mesh over the data of a resolved formula that `check_formula` has passed.

    Parameters
    ----------
    formula, survey : the model and the first pass.
    run : makes a pass over the data. Only a region of the sphere with more positions than the
        survey's sample needs one.
    memory : the bytes that the solve may use.
    """
    term = mesh_of(formula)
    if survey.positions.n_distinct == 1:
        raise InputError(
            f"Every usable row has one position, so {term.label} cannot be fitted. "
            "Add data at other positions."
        )
    region = _sampled_region(term, survey)
    if region.centre is not None:
        # A sample's outline is never too large, so what it refuses needs no further pass.
        lattice = _affordable(formula, term, region, survey, memory)
        if not (isinstance(lattice, Globe) or survey.positions.complete):
            region = run(_Outlining(term, region.centre))
    check_span(term, region.length)
    return MeshSmoother(formula, _affordable(formula, term, region, survey, memory))


def sampled_smoother(formula: Formula, survey: Survey) -> MeshSmoother:
    """The mesh over the survey's sample, which is at most a little too small."""
    region = _sampled_region(term := mesh_of(formula), survey)
    return MeshSmoother(formula, region.lattice(max(term.step, region.length / _MAX_CELLS)))


def outline(
    term: Mesh, survey: Survey, run: Callable[[Reduction[Any]], Any], reach: float
) -> Outline | None:
    """The box around all rows; None if they lie further than `reach` km from its centre."""
    region = _sampled_region(term, survey)
    if region.centre is None:
        return region
    # A sample that already lies too far out saves the pass over all rows.
    if not survey.positions.complete and farthest(region) <= reach:
        region = run(_Outlining(term, region.centre))
    return None if farthest(region) > reach else region


def farthest(region: Outline) -> float:
    """How far its corners lie from the centre of its flat map."""
    return float(np.hypot(*np.maximum(-region.low, region.high)))


def check_span(term: Mesh, span: float) -> None:
    """Refuse a spacing that is wider than the data."""
    if span < term.step:
        raise InputError(
            f"The data span {span:.3g}{' km' * term.spherical}, less than one step of "
            f"{term}. Use a finer spacing."
        )


def _sampled_region(term: Mesh, survey: Survey) -> Outline:
    extent = survey.extents[term.label]
    if not term.spherical:
        return Outline(extent.low, extent.high, None)
    return _Outlining(term, _centre(extent.low, extent.high)).summarise(survey.positions.rows)


def memory_needed(n_nodes: int, n_fixed: int = 1, n_groups: int = 1) -> float:
    """The peak bytes of a solve, rounded up from what benchmarks/mesh_cost.py measures."""
    solve = 1_200 + 230 * math.log2(n_nodes) + 130 * n_fixed
    kept_for_each_group = 130 + 20 * n_fixed
    return n_nodes * (solve + n_groups * kept_for_each_group)


def check_affordable(smoother: MeshSmoother, n_systems: int, memory: float) -> None:
    """Refuse to solve again on a mesh that was planned with more memory than there is now."""
    needed = memory_needed(smoother.n_nodes, smoother.n_fixed, n_systems)
    if needed > memory:
        raise ResourceError(
            f"Solving on the {smoother.n_nodes:,} nodes of {smoother.term} needs about "
            f"{needed / 1e9:.3g} GB of memory, and {memory / 1e9:.3g} GB are available. Fit again "
            f"with a wider spacing, or {MORE_MEMORY}."
        )


@stored("mesh_outline")
@dataclass(frozen=True)
class Outline:
    """The box around the data: on a plane, or on the stereographic map about `centre`."""

    low: Array
    high: Array
    centre: tuple[float, ...] | None

    @property
    def length(self) -> float:
        return float(np.max(self.high - self.low))

    def lattice(self, spacing: float) -> Lattice:
        """The mesh with the fewest nodes that covers it."""
        rectangle = Rectangle.around(self.low, self.high, spacing, self.centre)
        if self.centre is None:
            return rectangle
        globe = Globe.with_spacing(spacing)
        return rectangle if rectangle.n_nodes < globe.n_nodes else globe


@stored("mesh_outlining")
@dataclass(frozen=True)
class _Outlining:
    """The reduction that finds an `Outline` of the sphere."""

    term: Mesh
    centre: tuple[float, ...]

    def summarise(self, rows: Rows) -> Outline:
        corners = []
        for slab in slabs(len(rows), _SLAB_ROWS):
            flat = stereographic(self.term.embed(take(rows.x, slab)), self.centre)
            corners += [flat.min(axis=1), flat.max(axis=1)]
        return Outline(np.min(corners, axis=0), np.max(corners, axis=0), self.centre)

    def merge(self, first: Outline, second: Outline) -> Outline:
        low, high = np.minimum(first.low, second.low), np.maximum(first.high, second.high)
        return Outline(low, high, self.centre)


def _centre(low: Array, high: Array) -> tuple[float, ...]:
    """The direction of the middle of a box of unit vectors; the north pole when it has none."""
    size = np.linalg.norm(low + high)
    return tuple(((low + high) / size).tolist()) if size > 1e-6 else (0.0, 0.0, 1.0)


def _affordable(
    formula: Formula, term: Mesh, region: Outline, survey: Survey, memory: float
) -> Lattice:

    def needed(spacing: float) -> float:
        smoother = MeshSmoother(formula, region.lattice(spacing))
        return memory_needed(smoother.n_nodes, smoother.n_fixed, survey.n_groups)

    asked = max(term.step, region.length / _MAX_CELLS)
    if needed(asked) <= memory:
        return region.lattice(asked)
    finest = round_up(asked)
    while needed(finest) > memory and finest < region.length:
        finest = round_up(finest * 1.001)
    spelt = f"'{finest:g}km'" if term.spherical else f"{finest:g}"
    remedy = (
        f"The finest spacing that fits is {spelt}; a smaller region or more memory allows less."
        if needed(finest) <= memory
        else "No spacing fits: give the solve more memory."
    )
    groups = f" for each of {survey.n_groups:,} groups" if survey.n_groups > 1 else ""
    raise ResourceError(
        f"{term} has {region.lattice(asked).n_nodes:,} nodes{groups}. Its solve needs about "
        f"{needed(asked) / 1e9:,.1f} GB of memory, and {memory / 1e9:,.1f} GB are available. "
        + remedy
    )


def round_up(value: float) -> float:
    """To two significant digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / unit) * unit:.2g}")
