"""The spacing of ``resolution="auto"`` through time, from the cells that each step occupies."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dsspline.bases.mesh.basis import Outline
from dsspline.bases.mesh.lattice import Globe, Rectangle
from dsspline.bases.stepped.term import SteppedMesh
from dsspline.bases.tiles.roughness.spacing import (
    CROWDING,
    Occupying,
    finest_allowed,
    nodes_in_tiles,
    occupied_cells,
)
from dsspline.core.rows import Array, Rows
from dsspline.core.stored import stored
from dsspline.core.survey import hash_rows

# Every step pays for every node, so the budget is far below that of a single map.
MAX_NODES_A_MAP = 300_000
# Many steps tell the lasting part pixel by pixel, which needs a finer mesh than one step would.
_FINER = 1.5
# Rows along tracks would ask for a mesh that is nearly all gap.
_MOST_NODES_A_POSITION, _LEAST_NODES = 2, 15_000


@stored("occupying_steps")
@dataclass(frozen=True)
class OccupyingSteps:
    """The reduction that gives the registers of `Occupying` for each step, and for all as one."""

    term: SteppedMesh
    occupying: Occupying

    def summarise(self, rows: Rows) -> Array:
        keys = [self.term.steps(rows.x), *([] if rows.group is None else [rows.group])]
        by_step = replace(rows, group=hash_rows(keys, len(rows), 0) >> np.uint64(11))
        return np.array([self.occupying.summarise(own) for own in (by_step, rows)])

    def merge(self, first: Array, second: Array) -> Array:
        return np.maximum(first, second)


def choose_step_spacing(
    occupying: Occupying,
    registers: Array,
    region: Outline | None,
    counts: tuple[int, int],
    max_nodes: int,
) -> tuple[float, str]:
    """The spacing and the reason for it. `counts` are of the groups and of all their steps."""
    (by_step, pooled), (n_groups, n_steps) = registers, counts
    whole = [
        Globe.with_spacing(own)
        if region is None
        else Rectangle.around(region.low, region.high, own)
        for own in occupying.spacings
    ]
    n_nodes = np.minimum(nodes_in_tiles(pooled) / n_groups, [own.n_nodes for own in whole])
    n_positions = occupied_cells(by_step)[0]
    is_crowded = n_positions >= CROWDING * occupied_cells(by_step, _FINER)
    is_filled = n_nodes <= max(_MOST_NODES_A_POSITION * n_positions / n_steps, _LEAST_NODES)
    return finest_allowed(occupying, is_crowded, is_filled, n_nodes, max_nodes)
