"""The size of a fit on knots, with its time and memory, known before any long pass."""

from __future__ import annotations

import math

from dsspline.bases.cost import (
    LONG_SECONDS,
    SURVEY_A_ROW,
    Estimate,
    Workload,
    duration_text,
    size_text,
)
from dsspline.bases.dense.condensed.grid import USUAL_DIVISIONS, continuous_variables, obstacle
from dsspline.bases.dense.condensed.stand_ins import BLOCK_ROWS
from dsspline.bases.dense.planning import MAX_STACKED_COLUMNS, MAX_STACKED_FLOPS
from dsspline.core.terms.radial import Sphere, ThinPlate
from dsspline.engine.resources import Resources
from dsspline.engine.tree import TaskTree
from dsspline.errors import ResourceError

# Arrays of q × q alive at once. In the solve: sums, whitener, the eigensolver's work space and
# the covariance. In a task: the whitener, the running sums, a batch's sums and their merge.
_SOLVE_COPIES, _TASK_COPIES = 12, 6
_SOLVE_COPIES_PER_GROUP, _TASK_COPIES_PER_GROUP = 3, 2
# Seconds, measured as those of `dsspline.bases.cost` were.
_SELECT_A_ROW, _CONDENSE_A_ROW, _KERNEL_AN_ENTRY, _FLOP = 33e-9, 18e-9, 2.5e-9, 1 / 27e9
_SOLVE_FLOPS_A_CUBE = 25
_ROBUST_PASSES = 5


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


class DenseCost:
    """The cost of a workload on the knots asked for; if it `grows`, those are its budget."""

    def __init__(self, workload: Workload, requested: int, grows: bool) -> None:
        self._workload, self._grows, self._formula = workload, grows, workload.specification.formula
        n = workload.n_rows
        self._n, self._q = n, max(min(requested or default_knots(n), n), 1)
        # Growing by 1.6 a step adds two thirds to the work of the last.
        self._repeats = (1.65 if grows else 1) * (_ROBUST_PASSES if workload.options.robust else 1)
        self._first_passes = n * (2 * workload.read_a_row + SURVEY_A_ROW + _SELECT_A_ROW)
        searches = len(self._formula.knot_terms) > 1 or any(t.random for t in self._formula.terms)
        self._solve = _FLOP * _SOLVE_FLOPS_A_CUBE * self._q**3 * (10 if searches else 1)

    def exact(self) -> Estimate:
        """Of summing every row, with the time of condensing where that would be much quicker."""
        sums = self._repeats * self._n * (self._workload.read_a_row + self._seconds_a_row)
        seconds = (self._first_passes + sums) / self._workload.threads + self._repeats * self._solve
        text = self._text("Exact", seconds)
        can_condense = not obstacle(self._formula, self._workload.options.robust)
        if can_condense and self._condensed_seconds <= seconds / 1.5:
            text += f' With method="condensed": about {duration_text(self._condensed_seconds)}.'
        return Estimate(text, seconds > LONG_SECONDS)

    def condensed(self) -> Estimate:
        """Of summing cells."""
        return Estimate(self._text("Condensed", self._condensed_seconds), False)

    @property
    def _condensed_seconds(self) -> float:
        d = len(continuous_variables(self._formula))
        points = min(self._n, (d + 1) * self._q * USUAL_DIVISIONS**d) * (1 + 0.5**d)
        n_tasks = len(TaskTree.of([BLOCK_ROWS] * math.ceil(points / BLOCK_ROWS + 1)).shares)
        threads = min(self._workload.resources.threads, n_tasks)
        cells = points * self._seconds_a_row / threads + 2 * self._solve
        passes = self._first_passes + self._n * _CONDENSE_A_ROW
        return passes / self._workload.threads + self._repeats * cells

    @property
    def _seconds_a_row(self) -> float:
        q, formula = self._q, self._formula
        pieces = sum(2 ** sum(term.penalised for term in effect) - 1 for effect in formula.effects)
        if pieces == 1 and any(isinstance(t, Sphere | ThinPlate) for t in formula.terms):
            return q * (_KERNEL_AN_ENTRY + _FLOP * q)
        columns = pieces * q
        stacked = columns <= MAX_STACKED_COLUMNS and self._n * columns**2 <= MAX_STACKED_FLOPS
        width = columns if stacked and self._workload.options.theta is None else q
        # Whitening is a full product, twice the arithmetic of the sums.
        return columns * _KERNEL_AN_ENTRY + _FLOP * width * (width + 2 * q)

    def _text(self, method: str, seconds: float) -> str:
        workload, (solve, task) = self._workload, dense_bytes(self._q)
        groups = ", and more for each group" * (workload.specification.group is not None)
        return (
            f"{method} fit of up to {self._n:,} rows with {'at most ' * self._grows}{self._q:,} "
            f"knots on {workload.threads_text}: about {duration_text(seconds)}, "
            f"{size_text(workload.block_bytes + task)} a worker and {size_text(solve)} for the "
            f"solve{groups}."
        )


def default_knots(n: int) -> int:
    """⌈20 n^(2/9)⌉: the top of the range that Ma et al. (2015) advise."""
    # Rounding first keeps an exact power, such as n = 512, from being pushed up by one.
    return math.ceil(round(20 * n ** (2 / 9), 9))
