"""Refusing a system that cannot fit in memory, before any long pass."""

import math

from dsspline.core.mesh.planning import check_affordable
from dsspline.core.mesh.smoother import MeshSmoother
from dsspline.core.smoother import Smoother
from dsspline.engine.memory import Resources
from dsspline.engine.passes import Engine
from dsspline.errors import ResourceError

# Arrays of q × q alive at once. In the solve: sums, whitener, the eigensolver's work space and
# the covariance. In a task: the whitener, the running sums, a batch's sums and their merge.
_SOLVE_COPIES, _TASK_COPIES = 12, 6
_SOLVE_COPIES_PER_GROUP, _TASK_COPIES_PER_GROUP = 3, 2


def dense_bytes(n_knots: int, n_groups: int = 1) -> tuple[int, int]:
    """The memory that the solve needs, and that one task needs."""
    matrix, more = 8 * n_knots**2, n_groups - 1
    return (
        matrix * (_SOLVE_COPIES + _SOLVE_COPIES_PER_GROUP * more),
        matrix * (_TASK_COPIES + _TASK_COPIES_PER_GROUP * more),
    )


def most_knots(resources: Resources, n_groups: int = 1) -> int:
    """The greatest q that fits."""
    solve, task = dense_bytes(1, n_groups)
    return math.isqrt(int(min(resources.solver_memory / solve, resources.task_memory / task)))


def check_dense_memory(n_knots: int, resources: Resources, n_groups: int = 1) -> None:
    """Raise an error that gives the greatest q that fits."""
    if n_knots <= most_knots(resources, n_groups):
        return
    solve, task = dense_bytes(n_knots, n_groups)
    groups = f" in {n_groups:,} groups" if n_groups > 1 else ""
    raise ResourceError(
        f"{n_knots:,} knots{groups} need about {solve / 1e9:,.1f} GB of memory for the solve and "
        f"{task / 1e9:,.1f} GB for each task, but {resources.solver_memory / 1e9:,.1f} GB and "
        f"{resources.task_memory / 1e9:,.1f} GB are available. Use at most "
        f"knots={most_knots(resources, n_groups)}, or resolution= (a sparse mesh) for a fine map."
    )


def check_mesh_memory(smoother: Smoother, engine: Engine, n_systems: int) -> None:
    """Refuse more solves on a model's mesh, if it has one, where they would not fit."""
    if isinstance(smoother, MeshSmoother):
        check_affordable(smoother, n_systems, engine.resources().solver_memory)
