"""What a kind of basis provides. Nothing outside `dsspline.bases` asks which kind it has."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, Self, cast

import numpy as np

from dsspline.core.criteria import Criterion, Tuning
from dsspline.core.groups import Accumulating, Solved, Solving
from dsspline.core.rows import Array, Columns, Rows
from dsspline.core.smoother import Integrable, Smoother
from dsspline.core.survey import Survey
from dsspline.core.terms.base import Formula
from dsspline.engine.passes import Engine
from dsspline.engine.reading import Reading
from dsspline.engine.resources import Resources
from dsspline.engine.tree import TaskTree
from dsspline.options import Options
from dsspline.storage.state import Group, Specification, State
from dsspline.wording import counted

Line = tuple[str, str]
# Given the two coordinates of some circles' middles and their radius, which of them matter.
Wanted = Callable[[Array, Array, float], Array]

LONG_SECONDS = 30.0
# Seconds on a worker with one core of a 2.2 GHz AMD EPYC, from profiles and benchmarks/speed.
# docs/performance.md checks the estimates.
_READ_A_VALUE, SURVEY_A_ROW = 15e-9, 28e-9
_PROCESS_BYTES = 300e6
_BYTES_A_VALUE = 24


class Basis(Protocol):
    """All that differs between kinds of fit.

    A basis holds only its own options and is never stored. A model stores its `Smoother`, which is
    the arithmetic on a plain batch of rows.

    Attributes
    ----------
    picture_points : how many points of a map a picture can afford, and has use for.
    reads_by_place : whether a prediction reads only the part of the model that is near its points.
    """

    picture_points: ClassVar[int]
    reads_by_place: ClassVar[bool] = False

    # Before any row is read.

    @classmethod
    @abstractmethod
    def asked_for(cls, specification: Specification, options: Options) -> Self | None:
        """The basis if the call asks for this kind, once its formula and options are checked."""

    @property
    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """Those of its options that change the fit, which a checkpoint must share."""

    @property
    @abstractmethod
    def origin(self) -> str:
        """How its knots or nodes are placed, in a few words."""

    @property
    def least_sample(self) -> int:
        """How many distinct positions the survey must keep."""
        return 0

    @abstractmethod
    def default_criterion(self, formula: Formula) -> Criterion:
        """What chooses λ unless the user says otherwise."""

    @abstractmethod
    def estimate(self, workload: Workload) -> Estimate:
        """The time and memory of the fit. One that cannot fit in memory is refused."""

    # A fit after its survey. What passes between these steps is the basis's own affair.

    def settled(self, surveyed: Surveyed) -> tuple[Basis, Surveyed]:
        """The kind that goes on with the fit, and the fit with what the basis has left open."""
        return self, surveyed

    @abstractmethod
    def plan(self, surveyed: Surveyed) -> Any:
        """Place the knots or nodes."""

    @abstractmethod
    def plan_update(self, surveyed: Surveyed, earlier: State) -> Any:
        """In place of `plan`, prepare a model's own knots or nodes for more rows."""

    @abstractmethod
    def accumulate(self, surveyed: Surveyed, plan: Any) -> Any:
        """The sums of every group, or `PendingSums` that make them once the solve is ready."""

    @abstractmethod
    def solve(self, surveyed: Surveyed, sums: Any) -> Fit:
        """Solve for all groups, on the scheduler or in tasks of its own."""

    def solving(
        self, smoother: Smoother, tuning: Tuning, earlier: Solved | None, reading: Reading
    ) -> Solving:
        """The solve for a robust pass or for folds. Its smoother is to make the sums."""
        return Solving(smoother, tuning, earlier)

    # A fitted model.

    @classmethod
    @abstractmethod
    def behind(cls, state: State) -> Self | None:
        """The basis if the model is of this kind."""

    @abstractmethod
    def refit(self, state: State, tuning: Tuning, engine: Engine) -> Fit:
        """Solve the stored sums again."""

    def check_memory(self, state: State, engine: Engine, n_systems: int) -> None:
        """Refuse to solve so many systems again, where they would not fit."""
        return

    def means(
        self,
        state: State,
        group: Group,
        batches: Iterable[tuple[Columns, Array]],
        spans: Array | None,
    ) -> Array:
        """Rows of (Σ weight × surface, its standard error), over batches of (points, weights).

        There is one row, unless the formula has a `Term.time_step`. Then the points have no time,
        and there is a mean over time for each (first step, last step) of `spans`.
        """
        assert group.solution is not None
        smoother = cast(Integrable, state.smoother)
        return np.array([smoother.integrate(group.solution, group.sums, batches)])

    @abstractmethod
    def describe(self, state: State) -> Description:
        """Its lines in the model's summary."""

    @abstractmethod
    def knots_among_rows(self, smoother: Smoother) -> Columns:
        """Those of the knots that mark where rows lie."""

    def occupancy(self, state: State, group: Group, width: float) -> Occupancy | None:
        """Where a group's rows lie, if its sums tell. An error of `width` is acceptable."""
        return None

    def own_step(self, state: State) -> float | None:
        """The width of the cells that show all its detail, if it has one: degrees on the globe."""
        return None

    def approximation_error(self, state: State) -> float:
        """The RMS distance from the exact fit, in standard errors."""
        return 0.0

    def warn_if_coarse(self, state: State, survey: Survey, rows: Rows, residuals: Array) -> bool:
        """Warn if the basis, not the data, limits the fit, and say whether it does."""
        return False

    def extrapolation(self, state: State) -> Extrapolation:
        """What warns of places far from the rows."""
        return Extrapolation()

    def warn_of_missing(self) -> None:
        """Say why the surface has no value at some valid points."""
        return


@dataclass(frozen=True)
class Surveyed:
    """A fit or an update after its survey. Its formula is resolved."""

    reading: Reading
    survey: Survey
    specification: Specification
    tuning: Tuning
    earlier: State | None = None

    @property
    def formula(self) -> Formula:
        """What is fitted."""
        return self.specification.formula

    @property
    def resources(self) -> Resources:
        """The memory and threads at hand."""
        return self.reading.engine.resources(self.reading.blocks)

    @property
    def earlier_solved(self) -> Solved | None:
        """In an update, the groups so far."""
        return self.earlier.solved if self.earlier else None

    def solving(self, smoother: Smoother) -> Solving:
        """The solve of one system for each group, with any earlier sums."""
        return Solving(smoother, self.tuning, self.earlier_solved)


class Fit(NamedTuple):
    """A solved basis. The model stores any `report` for its basis alone to read."""

    smoother: Smoother
    solved: Solved
    report: Any = None


@dataclass(frozen=True)
class PendingSums:
    """The long pass. It runs with its solve, so that the sums never travel to the client."""

    surveyed: Surveyed
    smoother: Smoother

    def solved(self, solving: Solving | None = None) -> Fit:
        """Accumulate on the workers and solve: by default, one system on the scheduler."""
        finish = solving or self.surveyed.solving(self.smoother)
        work = Accumulating(finish.smoother)
        return Fit(self.smoother, self.surveyed.reading.run(work, "accumulating", finish))


class Description(NamedTuple):
    """A basis in the summary: its size, what was tuned besides λ, and any closing remarks."""

    size: Line
    tuned: dict[str, list[float]] | None = None
    closing: tuple[Line, ...] = ()


class Extrapolation:
    """Warns of places far from the rows; this one never does. Tasks carry it, so it is small."""

    def warn_of_points(self, points: Columns) -> None:
        """Warn if any is far. The words hold no count, so that all batches give one warning."""

    def warn_of_region(
        self, points: Columns, weights: Array, least: float, what: str, remedy: str
    ) -> None:
        """Warn if more than the share `least` of the weight is far."""


class Occupancy(Protocol):
    """Places that stand for a group's rows. Tasks carry it. Lengths are in km on the globe."""

    @property
    def spacing(self) -> float:
        """Every row is within about this distance of a place, and every place of a row."""

    def places(self, step: int | None, wanted: Wanted) -> Iterator[tuple[Array, Array]]:
        """Batches of both coordinates, for one step if there are steps. Some may be unwanted."""


class Estimate(NamedTuple):
    """A fit's cost in words, and whether to tell a user who did not ask."""

    text: str
    is_worth_telling: bool


@dataclass(frozen=True)
class Workload:
    """A fit as the metadata show it. Rows that will be left out count: only a read finds them."""

    specification: Specification
    options: Options
    sizes: tuple[int, ...]
    resources: Resources

    @property
    def n_rows(self) -> int:
        """All rows of the source."""
        return sum(self.sizes)

    @property
    def read_a_row(self) -> float:
        """The seconds that reading a row takes."""
        return _READ_A_VALUE * self._n_variables

    @property
    def block_bytes(self) -> float:
        """The memory of a worker that holds the largest block."""
        return _PROCESS_BYTES + _BYTES_A_VALUE * self._n_variables * max(self.sizes, default=0)

    @property
    def threads(self) -> int:
        """The tasks of a pass that run at once."""
        return min(self.resources.threads, len(TaskTree.of(self.sizes or [0]).shares))

    @property
    def threads_text(self) -> str:
        """`threads` in words."""
        return counted(self.threads, "thread")

    @property
    def _n_variables(self) -> int:
        request = self.specification.request
        others = request.weights, request.sigma, request.where, request.by
        return 1 + len(request.x) + sum(name is not None for name in others)
