"""What the pipeline asks of a basis, dense or sparse."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, Self

import numpy as np

from dsspline.core.criteria import Tuning
from dsspline.core.rows import Array, Columns, Rows
from dsspline.core.stored import stored
from dsspline.errors import InputError

# Half the width of a 95% band, in standard errors.
HALF_BAND = 1.959963984540054
# What can overrule a criterion. The last marks a fit that is left swinging.
FLOOR, TETHER, WILD = "floor", "tether", "wild"


class UnderdeterminedError(InputError):
    """The rows do not determine the unpenalised part of the model."""


@stored("random_effect", levels="level", effects="level")
@dataclass(frozen=True)
class RandomEffect:
    """The predicted offset of each level (sorted) of a `random` term, and their prior spread."""

    levels: Array
    effects: Array
    standard_deviation: float


@stored("solution", unreached="unreached_knot")
@dataclass(frozen=True)
class Solution:
    """A solved system. `posterior` is the smoother's own: its coefficients and their covariance.

    Attributes
    ----------
    restraint : what overruled the criterion, if anything did; see `bases.dense.solving`.
    unreached : the places in the list of knots of any that no row of this fit is near.
    error_smoothing : the λ of the standard errors, if a restraint made it differ from the fit's.
    bounded : what was searched for up to a bound, with the criterion still improving there:
        "smoothing", "theta", the variable of a `random` term, or the basis's own word for it.
    """

    n_obs: int
    smoothing: float
    theta: dict[str, float]
    effective_dof: float
    sigma2: float
    score: float
    posterior: Any
    random: dict[str, RandomEffect] = field(default_factory=dict)
    random_dof: float = 0.0
    restraint: str = ""
    unreached: Array | None = field(default=None, compare=False)
    error_smoothing: float | None = None
    bounded: tuple[str, ...] = ()


class Sums(Protocol):
    """All that a smoother keeps of some rows."""

    @property
    def n_obs(self) -> int: ...
    @property
    def weight(self) -> float:
        """Σw."""

    @property
    def squares(self) -> float:
        """Σw(y − mean)²."""

    def merge(self, other: Self) -> Self:
        """The sums of both sets of rows; neither input changes."""


class Smoother(Protocol):
    """A formula made concrete on knots or a mesh. Immutable, picklable and registered as stored.

    `terms` picks components by the names in `Formula.labels`, with "intercept" for the constant;
    None means the whole surface. Random effects are never part of it.
    """

    @property
    def knots(self) -> Columns:
        """The knots, or the mesh's nodes."""

    @property
    def n_knots(self) -> int:
        """How many there are, without making them."""

    def accumulate(self, rows: Rows) -> Any:
        """The `Sums` of a batch, in bounded memory and without the GIL."""

    def evaluate(
        self, solution: Solution, points: Columns, se: bool, terms: Sequence[str] | None = None
    ) -> tuple[Array, Array | None]:
        """The surface and its standard error at valid points; NaN where it is not defined."""

    def relative_noise(self, solution: Solution, points: Columns) -> Array | float:
        """The variance of a row of weight 1 at valid points, over `Solution.sigma2`."""

    def draw(
        self, solution: Solution, sums: Any, points: Columns, n: int, rng: np.random.Generator
    ) -> Array:
        """`n` joint posterior draws of the surface, with shape (n, points)."""


class Integrable(Smoother, Protocol):
    """A smoother whose means are found one by one, in one process."""

    def integrate(
        self, solution: Solution, sums: Any, batches: Iterable[tuple[Columns, Array]]
    ) -> tuple[float, float]:
        """Σ weight × surface over batches of (points, weights), and its standard error."""


class OneSystem(Integrable, Protocol):
    """A smoother whose sums are solved in one process."""

    def solve(self, sums: Any, tuning: Tuning) -> Solution:
        """Choose the hyperparameters and solve, without holding the GIL for long."""
