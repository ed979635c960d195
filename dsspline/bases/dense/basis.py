"""The `Basis` of the papers: kernels at knots that are given, selected, or grown in number."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from numbers import Integral, Number
from typing import Any, ClassVar, Self

import numpy as np

from dsspline.bases.dense.advice import FarFromKnots, spacing_text, warn_of_coarse_knots
from dsspline.bases.dense.condensed.grid import USUAL_DIVISIONS, continuous_variables, obstacle
from dsspline.bases.dense.condensed.stand_ins import BLOCK_ROWS
from dsspline.bases.dense.selection.frame import knot_space
from dsspline.bases.dense.selection.methods import SpaceFilling, parse_selection
from dsspline.bases.dense.selection.search import Found, KnotSearch, Selection
from dsspline.bases.dense.smoother import (
    MAX_STACKED_COLUMNS,
    MAX_STACKED_FLOPS,
    DenseSmoother,
    plan_dense,
    with_sites,
    with_surveyed_sites,
)
from dsspline.bases.protocol import (
    LONG_SECONDS,
    SURVEY_A_ROW,
    Basis,
    Description,
    Estimate,
    Extrapolation,
    Fit,
    PendingSums,
    Surveyed,
    Workload,
)
from dsspline.core.criteria import GCV, REML, Criterion, Tuning
from dsspline.core.groups import Solved, Solving
from dsspline.core.rows import Array, Columns, Rows, length, take
from dsspline.core.smoother import Smoother
from dsspline.core.survey import Survey, hash_rows, position_keys
from dsspline.core.terms.base import Formula
from dsspline.core.terms.radial import Sphere, ThinPlate
from dsspline.engine.passes import Engine
from dsspline.engine.resources import Resources
from dsspline.engine.tree import TaskTree
from dsspline.errors import InputError, ResourceError
from dsspline.io.points import read_points
from dsspline.options import Options
from dsspline.storage.state import Specification, State
from dsspline.wording import duration_text, shortlist, size_text

_GROWTH = 1.6
# On the scale of a deviance, as for AIC: less than this is no evidence of a better model.
_LEAST_GAIN = 2.0

# Arrays of q × q alive at once. In the solve: sums, whitener, the eigensolver's work space and
# the covariance. In a task: the whitener, the running sums, a batch's sums and their merge.
_SOLVE_COPIES, _TASK_COPIES = 12, 6
_SOLVE_COPIES_PER_GROUP, _TASK_COPIES_PER_GROUP = 3, 2
# Seconds, measured as those of `dsspline.bases.protocol` were.
_SELECT_A_ROW, _CONDENSE_A_ROW, _KERNEL_AN_ENTRY, _FLOP = 33e-9, 18e-9, 2.5e-9, 1 / 27e9
_SOLVE_FLOPS_A_CUBE = 25
_ROBUST_PASSES = 5


@dataclass(frozen=True)
class DenseBasis(Basis):
    """A fit that sums every row's kernels.

    Attributes
    ----------
    given : the user's own knots.
    count : how many there must be room for; 0 where only the survey can tell.
    budget : for ``knots="auto"``, the most to grow to; otherwise 0.
    """

    # An error costs knots² a point, and the surface has no detail that needs more.
    picture_points: ClassVar[int] = 20_000

    given: Columns | None = None
    count: int = 0
    budget: int = 0
    selection: Selection = field(default_factory=SpaceFilling)
    seed: int = 0

    @classmethod
    def asked_for(cls, specification: Specification, options: Options) -> Self | None:
        knots = options.knots
        basis = cls(selection=parse_selection(options.selection), seed=options.seed)
        if knots is None:
            return basis
        if isinstance(knots, str) and knots == "auto":
            return replace(basis, budget=check_count("max_knots", options.max_knots))
        if isinstance(knots, Number | str):
            return replace(basis, count=check_count("knots", knots))
        given = given_knots(knots, specification)
        return replace(basis, given=given, count=length(given))

    @property
    def settings(self) -> dict[str, Any]:
        knots = "auto" if self.budget else self.given or self.count or None
        return {"knots": knots, "max_knots": self.budget or None, "selection": self.selection}

    @property
    def origin(self) -> str:
        grown = f"; grown to at most {self.budget:,}" * bool(self.budget)
        return "given" if self.given else f"{self.selection}{grown}"

    @property
    def least_sample(self) -> int:
        return self.count

    def default_criterion(self, formula: Formula) -> Criterion:
        return REML() if any(term.random for term in formula.terms) else GCV()

    def estimate(self, workload: Workload) -> Estimate:
        return self._cost(workload).exact()

    def plan(self, surveyed: Surveyed) -> Any:
        """A smoother for each number of knots to try, each made only once it is wanted."""
        for search in self._searches(surveyed):
            kept = surveyed.reading.run(search, "selecting knots") if search.needs_pass else None
            yield planned_smoother(surveyed, search.knots(kept))

    def plan_update(self, surveyed: Surveyed, earlier: State) -> Any:
        return [self._updated_smoother(surveyed, earlier)]

    def accumulate(self, surveyed: Surveyed, plan: Any) -> Any:
        return (PendingSums(surveyed, smoother) for smoother in plan)

    def solve(self, surveyed: Surveyed, sums: Any) -> Fit:
        return best_fit(map(PendingSums.solved, sums), surveyed.tuning.criterion)

    @classmethod
    def behind(cls, state: State) -> Self | None:
        return cls() if isinstance(state.smoother, DenseSmoother) else None

    def refit(self, state: State, tuning: Tuning, engine: Engine) -> Fit:
        smoother = _sited(state, engine)
        solved = engine.call(Solving(smoother, tuning), state.solved.sums)
        return Fit(smoother, solved, state.report)

    def describe(self, state: State) -> Description:
        smooth = [term for term in state.specification.formula.knot_terms if term.penalised]
        spacings = (spacing_text(state, t) + f" in {t.label}" * (len(smooth) > 1) for t in smooth)
        count, origin = length(state.smoother.knots), state.provenance.selection
        return Description(("knots", f"{count:,} ({origin}), spacing {shortlist(spacings)}"))

    def knots_among_rows(self, smoother: Smoother) -> Columns:
        return smoother.knots

    def warn_if_coarse(self, state: State, survey: Survey, rows: Rows, residuals: Array) -> bool:
        return warn_of_coarse_knots(state, survey, rows, residuals)

    def extrapolation(self, state: State) -> Extrapolation:
        return FarFromKnots.of(state)

    def _cost(self, workload: Workload) -> DenseCost:
        check_dense_memory(self.count, workload.resources)
        return DenseCost(workload, self.budget or self.count, bool(self.budget))

    def _searches(self, surveyed: Surveyed) -> Iterator[KnotSearch]:
        """The search for each number of knots to try, rising."""
        survey, space = surveyed.survey, knot_space(surveyed.formula, surveyed.survey)
        for count in self._counts(surveyed):
            if self.given:
                yield Found(self.given)
            else:
                yield self.selection.plan(space, survey, count, self.seed)

    def _counts(self, surveyed: Surveyed) -> list[int]:
        survey, resources = surveyed.survey, surveyed.resources
        # A polynomial's degree limits the knots that its term can carry.
        limits = [t.most_knots for t in surveyed.formula.knot_terms if hasattr(t, "most_knots")]
        default = min([usable_count(None, survey), *limits])
        if self.budget:
            affordable = min(self.budget, most_knots(resources, survey.n_groups))
            return growth_steps(default, min([usable_count(affordable, survey), *limits]))
        count = self.count if self.given else usable_count(self.count, survey) or default
        check_dense_memory(count, resources, survey.n_groups)
        return [count]

    def _updated_smoother(self, surveyed: Surveyed, earlier: State) -> DenseSmoother:
        rows, engine = surveyed.survey.sample.rows, surveyed.reading.engine
        FarFromKnots.of(earlier).warn_of_new_rows(rows.x)
        seed, n_earlier = earlier.provenance.seed, earlier.provenance.n_obs
        smoother = _sited(earlier, engine)
        return engine.call(with_surveyed_sites, smoother, surveyed.survey, seed, n_earlier)


def planned_smoother(surveyed: Surveyed, knots: Columns) -> DenseSmoother:
    """The smoother on some knots, whose penalty is factorised where the solve runs."""
    engine = surveyed.reading.engine
    return engine.call(plan_dense, surveyed.formula, knots, surveyed.survey, surveyed.tuning)


def _sited(state: State, engine: Engine) -> DenseSmoother:
    """A model of release 0.1.0 has no sites, but its probe can stand for its rows."""
    smoother = state.smoother
    assert isinstance(smoother, DenseSmoother)
    if smoother.sites is not None:
        return smoother
    weight = max(sums.weight / sums.n_obs for sums in state.solved.sums.values())
    return engine.call(with_sites, smoother, state.coverage.probe, weight)


def check_count(name: str, value: object) -> int:
    """A whole number of knots."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < 2:
        points = ", 'auto', or the points as a mapping or Dataset" * (name == "knots")
        raise InputError(f"{name}={value!r} is not understood. Give a whole number from 2{points}.")
    return int(value)


def usable_count(requested: int | None, survey: Survey) -> int:
    """The number of knots: at most the distinct positions."""
    wanted = default_knots(survey.n_obs) if requested is None else requested
    return min(wanted, len(survey.positions.hashes))


def given_knots(points: Any, specification: Specification) -> dict[str, Array]:
    """A user's knots as columns, each position once."""
    terms = specification.formula.knot_terms
    names = dict.fromkeys(name for term in terms for name in term.variables)
    variables = [specification.predictors[name] for name in names]
    knots, valid = read_points(points, variables, specification.request, "knots").columns()
    if not valid.all() or not len(valid):
        raise InputError(
            f"{np.sum(~valid)} of the {len(valid)} knots are missing, infinite or off the globe. "
            "Give valid positions only, with the longitude and latitude in degrees."
        )
    keys = [key for term in terms for key in position_keys(term, knots)]
    first = np.unique(hash_rows(keys, length(knots), 0), return_index=True)[1]
    return take(knots, np.sort(first))


def growth_steps(start: int, budget: int) -> list[int]:
    """The numbers of knots that ``knots="auto"`` may try."""
    counts = [min(start, budget)]
    while counts[-1] < budget:
        counts.append(min(int(np.ceil(counts[-1] * _GROWTH)), budget))
    return counts


def best_fit(fits: Iterator[Fit], criterion: Criterion) -> Fit:
    """Take fits on ever more knots, until the criterion stops improving or they run out."""
    best = next(fits)
    for candidate in fits:
        gain = _gain(best.solved, candidate.solved, criterion)
        # With a near tie the larger basis is kept, since its bands allow for more shapes.
        if gain > -_LEAST_GAIN:
            best = candidate
        if gain < _LEAST_GAIN:
            break
    return best


def _gain(before: Solved, after: Solved, criterion: Criterion) -> float:
    shared = before.solutions.keys() & after.solutions.keys()
    pairs = [(before.solutions[label], after.solutions[label]) for label in shared]
    if isinstance(criterion, GCV):
        return sum(new.n_obs * np.log(old.score / new.score) for old, new in pairs)
    return sum(2 * (old.score - new.score) for old, new in pairs)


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
        f"knots={most_knots(resources, n_groups)}, or resolution='auto' (a mesh) for a fine map."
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
