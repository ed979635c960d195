"""What a mesh in tiles costs, and the sizes at which it is chosen or refused."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dsspline.bases.mesh.basis import round_up
from dsspline.bases.mesh.lattice import Globe
from dsspline.bases.mesh.term import Mesh
from dsspline.bases.protocol import Workload
from dsspline.bases.tiles.atlas import BEST_SIDE, Atlas, Pyramid
from dsspline.core.rows import Array
from dsspline.core.survey import Survey
from dsspline.errors import ResourceError
from dsspline.wording import duration_text, size_text

# One solve is exact, and for so many nodes it takes a minute or two and under 2 GB.
MOST_FOR_ONE_SOLVE = 300_000
# Tiles save no memory on a smaller mesh than this.
ALWAYS_ONE_SOLVE = 100_000
LEAST_BUDGET = 10_000
# Beyond both of these, a mesh is nearly all gap, and its spacing most likely a slip.
_MOST_NODES_A_ROW, _ALWAYS_ALLOWED = 200, 7_000_000
# Node numbers must fit in 64 bits.
_MOST_CELLS_ACROSS = 2**27

# Seconds on one core of a 2.2 GHz AMD EPYC, and bytes, from benchmarks/tiles/scaling.py.
_ONE_SOLVE_SECONDS_A_NODE = 150e-6
_SECONDS_A_NODE, _LOCAL_SECONDS_A_NODE = 28e-6, 45e-6
_SERIAL_SECONDS, _SERIAL_SECONDS_A_TILE = 5.0, 5e-3
_BYTES_A_TRIANGLE, _BYTES_A_NODE = 96, 200


def solve_seconds(n_nodes: float, threads: int, is_local: bool = False) -> float:
    """The wall time from the tiles' sums to the model."""
    n_tiles = n_nodes / BEST_SIDE**2
    work = n_nodes * (_LOCAL_SECONDS_A_NODE if is_local else _SECONDS_A_NODE)
    return _SERIAL_SECONDS + _SERIAL_SECONDS_A_TILE * n_tiles + work / max(min(threads, n_tiles), 1)


def scratch_bytes(n_rows: float, n_nodes: float) -> float:
    """The most that the shelf holds. At worst, each row is alone in its triangle and its batch."""
    return _BYTES_A_TRIANGLE * (n_rows + min(n_rows, 2 * n_nodes)) + _BYTES_A_NODE * n_nodes


def solve_text(workload: Workload, term: Mesh, is_local: bool, max_nodes: int) -> str:
    """The cost of any mesh's solve, from the metadata. They do not tell the area of the rows."""
    n_rows, threads = workload.n_rows, workload.resources.threads
    if term.is_auto:
        n_nodes = min(max_nodes, 3 * n_rows)
        case = "The first passes choose the spacing. With"
    elif term.spherical:
        n_nodes = Globe.with_spacing(term.step).n_nodes
        case = "If the rows cover the globe, with"
    else:
        n_nodes, case = 1_000_000, "The first pass finds the area. With"
    if n_nodes <= MOST_FOR_ONE_SOLVE and not (term.is_auto or is_local):
        solve = f"{duration_text(_ONE_SOLVE_SECONDS_A_NODE * n_nodes)} on the scheduler"
    else:
        solve = (
            f"{duration_text(solve_seconds(n_nodes, threads, is_local))} in tiles, and up to "
            f"{size_text(scratch_bytes(n_rows, n_nodes))} of scratch space"
        )
    groups = " for each group" * (workload.options.by is not None)
    return f"{case} {n_nodes:,} nodes, the solve takes about {solve}{groups}."


def finest_spacing(asked: float, across: float, is_affordable: Callable[[float], bool]) -> float:
    """The spacing asked for, or else a round one that can be afforded over so long an extent."""
    spacing = asked
    while across / spacing > _MOST_CELLS_ACROSS or (
        spacing < across and not is_affordable(spacing)
    ):
        spacing = round_up(max(spacing * 1.2, across / _MOST_CELLS_ACROSS))
    return spacing


def affordable_pyramid(term: Mesh, survey: Survey) -> tuple[Pyramid, tuple[int, ...]]:
    """The pyramid for a term's spacing, and the tiles that the survey's sample lies in."""
    extent = survey.extents[term.label]
    embedded = term.embed(survey.positions.rows.x)
    across = Globe(1).spacing if term.spherical else float(np.max(extent.high - extent.low))
    allowed = max(_ALWAYS_ALLOWED, _MOST_NODES_A_ROW * survey.n_obs / survey.n_groups)

    def pyramid_of(spacing: float) -> Pyramid:
        if term.spherical:
            return Pyramid.on_globe(spacing)
        return Pyramid.on_plane(extent.low, extent.high, spacing)

    def tiles_in(atlas: Atlas) -> Array:
        return np.unique(atlas.tiles_of(atlas.locate(embedded)[0]))

    def least_nodes(spacing: float) -> float:
        pyramid = pyramid_of(spacing)
        return sum(len(tiles_in(pyramid[k])) * pyramid[k].side ** 2 for k in range(pyramid.depth))

    finest = finest_spacing(term.step, across, lambda spacing: least_nodes(spacing) <= allowed)
    if finest > term.step:
        raise ResourceError(
            f"{term} is far finer than {survey.n_obs:,} rows can support: its tiles would have "
            f"over {allowed:,.0f} nodes, or be too small to number. The finest spacing that "
            f"fits is {term.with_step(finest).spacing!r}; resolution='auto' chooses one itself."
        )
    pyramid = pyramid_of(finest)
    return pyramid, tuple(tiles_in(pyramid[0]).tolist())
