"""What maps through time cost, and the sizes at which they are refused."""

from __future__ import annotations

import numpy as np

from dsspline.bases.mesh.basis import Outline
from dsspline.bases.mesh.lattice import Globe
from dsspline.bases.stepped.ground import Ground, tiles_of
from dsspline.bases.stepped.prior import LONGEST_LAG
from dsspline.bases.stepped.solver.spans import (
    EXTRA_SLICES,
    LEAST_STEPS,
    MOST_UNKNOWNS,
    USUAL_STEPS,
    WEIGHT_OF_ORDER,
    Cutting,
    affords_third_power,
    largest_sheet,
    sheet_nodes,
)
from dsspline.bases.stepped.solver.variances import draws_a_batch
from dsspline.bases.stepped.term import SteppedMesh
from dsspline.bases.tiles.cost import finest_spacing
from dsspline.core.memory import MORE_MEMORY
from dsspline.core.rows import Array, from_days
from dsspline.core.survey import Survey
from dsspline.errors import InputError, ResourceError
from dsspline.wording import duration_text, size_text

# From the first step with rows to the last.
MAX_STEPS = 50_000
# Each is solved for like the response, and stored with every map.
MAX_FIXED_COLUMNS = 32
# Beyond both of these, the maps are nearly all gap, and the spacing or the step most likely a slip.
_MOST_UNKNOWNS_A_ROW, _ALWAYS_ALLOWED = 200, 50_000_000

# Seconds on a 2.2 GHz AMD EPYC core, and bytes, from benchmarks/tiles/daily_scaling.py.
_SECONDS_AN_UNKNOWN = 100e-6
_SOLVE_BYTES_AN_UNKNOWN, _BYTES_A_DRAW = 1_700, 56
_STORED_BYTES_AN_UNKNOWN, _BYTES_A_LINE = 60, 104


def check_steps(term: SteppedMesh, first_day: float, last_day: float) -> None:
    """Refuse a record of too many maps."""
    n_steps = (last_day - first_day) / term.period.days + 1
    if n_steps > MAX_STEPS or max(-first_day, last_day) > 1e7:
        first, last = from_days(np.clip([first_day, last_day], -1e7, 1e7)).astype("M8[s]")
        raise InputError(
            f"A time step of {term.step!r} gives {n_steps:,.0f} maps from {first} to {last}, and "
            f"the limit is {MAX_STEPS:,}. Use a longer step, or leave out stray times with where=."
        )


def ground_for(region: Outline | None, spacing: float, n_steps: int) -> Ground:
    """The one whose top is as large as a span of so many steps allows."""
    n_slices = min(max(n_steps, LEAST_STEPS), USUAL_STEPS) + EXTRA_SLICES
    return Ground.over(region, spacing, MOST_UNKNOWNS // n_slices)


def affordable_ground(
    term: SteppedMesh, region: Outline | None, survey: Survey, n_steps: int
) -> tuple[Ground, Array]:
    """The ground for so many solved steps, and the tiles that the survey's sample lies in."""
    embedded = term.space.embed(survey.positions.rows.x)
    across = Globe(1).spacing if region is None else region.length
    allowed = max(_ALWAYS_ALLOWED, _MOST_UNKNOWNS_A_ROW * survey.n_obs / survey.n_groups)

    def tiles_in(ground: Ground, level: int) -> Array:
        atlas = ground.pyramid[level]
        return np.unique(tiles_of(atlas, atlas.locate(ground.places(embedded))[0]))

    def unknowns(spacing: float) -> float:
        ground = ground_for(region, spacing, n_steps)
        levels = range(ground.pyramid.depth + 1)
        return n_steps * sum(
            len(tiles_in(ground, k)) * sheet_nodes(ground.pyramid[k]) for k in levels
        )

    finest = finest_spacing(term.space.step, across, lambda spacing: unknowns(spacing) <= allowed)
    if finest > term.space.step:
        raise ResourceError(
            f"{term} is far finer than {survey.n_obs:,} rows can support: its {n_steps:,} maps "
            f"would have over {allowed:,.0f} nodes in all. Use a longer time step, or a spacing "
            f"from {term.space.with_step(finest).spacing!r}."
        )
    ground = ground_for(region, finest, n_steps)
    return ground, tiles_in(ground, 0)


def span_bytes(
    ground: Ground, n_steps: int, reach: int = LONGEST_LAG, order: int | None = None
) -> float:
    """A task's memory, for so many solved steps. What is still unknown is taken at its worst."""
    order = order or 2 + affords_third_power(ground.pyramid, n_steps)
    n_slices = min(n_steps, Cutting.of(ground.pyramid, reach, order).length) + EXTRA_SLICES
    return _bytes_for(n_slices * largest_sheet(ground.pyramid), order)


def _bytes_for(n_unknowns: float, order: int = 2) -> float:
    return n_unknowns * (
        _SOLVE_BYTES_AN_UNKNOWN * WEIGHT_OF_ORDER[order] + _BYTES_A_DRAW * draws_a_batch(n_unknowns)
    )


def check_span_memory(term: SteppedMesh, needed: float, memory: float) -> None:
    """Refuse spans that a worker with so much memory cannot solve."""
    if needed > memory:
        raise ResourceError(
            f"Solving some steps of {term} needs about {size_text(needed)} of memory in a worker, "
            f"which has {size_text(memory)}. Use fewer and larger workers, or a spacing wide "
            f"enough for a small mesh, or {MORE_MEMORY}."
        )


def scratch_bytes(n_rows: float, n_unknowns: float) -> float:
    """The most that the shelf holds. At worst, each row is alone in its triangle and its batch."""
    lines = n_rows + min(n_rows, 2 * n_unknowns)
    return _BYTES_A_LINE * lines + _STORED_BYTES_AN_UNKNOWN * n_unknowns


def solve_text(term: SteppedMesh, max_nodes: int, threads: int) -> str:
    """The cost of the solve, from the metadata. They tell neither the area nor the steps."""
    space = term.space
    if space.is_auto:
        n_nodes, case = max_nodes, "The first passes choose the spacing. With the most"
    elif space.spherical:
        n_nodes = Globe.with_spacing(space.step).n_nodes
        case = "If the rows cover the globe, with"
    else:
        n_nodes, case = 100_000, "The first pass finds the area. With"
    seconds = (
        100 * n_nodes * _SECONDS_AN_UNKNOWN * (2 if n_nodes > MOST_UNKNOWNS / USUAL_STEPS else 1)
    )
    return (
        f"{case} {n_nodes:,} nodes, every 100 steps take about {duration_text(seconds / threads)} "
        f"to solve, with up to {size_text(_bytes_for(MOST_UNKNOWNS))} for each task."
    )
