"""What a fit will cost, from the metadata alone. docs/performance.md checks the model."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from dsspline.core.condensed.grid import USUAL_DIVISIONS, continuous_variables
from dsspline.core.condensed.stand_ins import BLOCK_ROWS
from dsspline.core.dense.planning import MAX_STACKED_COLUMNS, MAX_STACKED_FLOPS
from dsspline.core.selection.rules import default_knots
from dsspline.core.terms.base import Formula
from dsspline.core.terms.radial import Sphere, ThinPlate
from dsspline.engine.memory import Resources
from dsspline.engine.plan import Plan
from dsspline.io.request import Request
from dsspline.pipeline.condensing import obstacle
from dsspline.pipeline.memory import dense_bytes
from dsspline.pipeline.options import Options
from dsspline.pipeline.specification import uses_mesh

LONG_SECONDS = 30.0

# Seconds on a worker with one core of a 2.2 GHz AMD EPYC, from profiles and benchmarks/speed.
_READ_A_VALUE = 15e-9
_SURVEY_A_ROW, _SELECT_A_ROW, _CONDENSE_A_ROW, _MESH_A_ROW = 28e-9, 33e-9, 18e-9, 300e-9
_KERNEL_AN_ENTRY = 2.5e-9
_FLOP = 1 / 27e9
_SOLVE_FLOPS_A_CUBE = 25

_PROCESS_BYTES = 300e6
_BYTES_A_VALUE = 24
_ROBUST_PASSES = 5


@dataclass(frozen=True)
class Estimate:
    """The cost of a fit. Rows that will be left out count too, since only a read finds them."""

    formula: Formula
    request: Request
    options: Options
    sizes: tuple[int, ...]
    requested_knots: int
    resources: Resources

    @property
    def n_rows(self) -> int:
        """All rows of the source."""
        return sum(self.sizes)

    @property
    def n_knots(self) -> int:
        """The knots asked for; for ``knots="auto"``, the budget."""
        wanted = self.options.max_knots if self._grows else self.requested_knots
        return max(min(wanted or default_knots(self.n_rows), self.n_rows), 1)

    @property
    def seconds(self) -> float:
        """The time on the wall."""
        n, q, read = self.n_rows, self.n_knots, _READ_A_VALUE * self._n_variables
        if uses_mesh(self.formula):
            return n * (2 * read + _SURVEY_A_ROW + _MESH_A_ROW) / self._threads
        # Growing by 1.6 a step adds two thirds to the work of the last.
        repeats = (1.65 if self._grows else 1) * (_ROBUST_PASSES if self.options.robust else 1)
        solve = _FLOP * _SOLVE_FLOPS_A_CUBE * q**3 * (10 if self._searches else 1)
        first_passes = n * (2 * read + _SURVEY_A_ROW + _SELECT_A_ROW)
        if self.options.method == "exact":
            work = first_passes + repeats * n * (read + self._seconds_a_row(n))
            return work / self._threads + repeats * solve
        d = len(continuous_variables(self.formula))
        points = min(n, (d + 1) * q * USUAL_DIVISIONS**d) * (1 + 0.5**d)
        n_tasks = len(Plan.of([BLOCK_ROWS] * math.ceil(points / BLOCK_ROWS + 1)).shares)
        threads = min(self.resources.threads, n_tasks)
        cells = points * self._seconds_a_row(n) / threads + 2 * solve
        return (first_passes + n * _CONDENSE_A_ROW) / self._threads + repeats * cells

    def __str__(self) -> str:
        threads = f"{self._threads:,} thread{'s' * (self._threads > 1)}"
        block = _PROCESS_BYTES + _BYTES_A_VALUE * self._n_variables * max(self.sizes, default=0)
        if uses_mesh(self.formula):
            return (
                f"Mesh fit of up to {self.n_rows:,} rows on {threads}: about "
                f"{_duration(self.seconds)} and {_size(block)} a worker for the passes. The cost "
                "of the solve depends on the area that the data cover, which the first pass finds."
            )
        solve, task = dense_bytes(self.n_knots)
        return (
            f"{self.options.method.capitalize()} fit of up to {self.n_rows:,} rows with "
            f"{'at most ' * self._grows}{self.n_knots:,} knots on {threads}: about "
            f"{_duration(self.seconds)}, {_size(block + task)} a worker and {_size(solve)} for the "
            f"solve{', and more for each group' * (self.request.by is not None)}.{self._advice}"
        )

    @property
    def _advice(self) -> str:
        if self.options.method != "exact" or obstacle(self.formula, self.options.robust):
            return ""
        quick = replace(self, options=replace(self.options, method="condensed")).seconds
        if quick > self.seconds / 1.5:
            return ""
        return f' With method="condensed": about {_duration(quick)}.'

    def _seconds_a_row(self, n: int) -> float:
        q, effects = self.n_knots, self.formula.effects
        penalised = [sum(term.penalised for term in effect) for effect in effects]
        pieces = sum(2**count - 1 for count in penalised)
        if pieces == 1 and any(isinstance(t, Sphere | ThinPlate) for t in self.formula.terms):
            return q * (_KERNEL_AN_ENTRY + _FLOP * q)
        columns = pieces * q
        stacked = columns <= MAX_STACKED_COLUMNS and n * columns**2 <= MAX_STACKED_FLOPS
        width = columns if stacked and self.options.theta is None else q
        # Whitening is a full product, twice the arithmetic of the sums.
        return columns * _KERNEL_AN_ENTRY + _FLOP * width * (width + 2 * q)

    @property
    def _grows(self) -> bool:
        return isinstance(self.options.knots, str)

    @property
    def _searches(self) -> bool:
        """Whether the solve has more to choose than λ."""
        return len(self.formula.knot_terms) > 1 or any(term.random for term in self.formula.terms)

    @property
    def _n_variables(self) -> int:
        others = self.request.weights, self.request.sigma, self.request.where, self.request.by
        return 1 + len(self.request.x) + sum(name is not None for name in others)

    @property
    def _threads(self) -> int:
        return min(self.resources.threads, len(Plan.of(self.sizes or [0]).shares))


def _duration(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("hours", 3_600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"


def _size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e8 else f"{max(n_bytes / 1e6, 1):.0f} MB"
