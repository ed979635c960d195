"""Everything that a model holds. These classes and their fields are the stored format."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dsspline.core.criteria import Tuning
from dsspline.core.groups import Solved
from dsspline.core.rows import Array, Columns, from_days
from dsspline.core.smoother import Smoother, Solution
from dsspline.core.stored import stored
from dsspline.core.terms.base import Formula, Term
from dsspline.io.background.field import Background
from dsspline.io.decode.transforms import ResponseTransform, transform_named
from dsspline.io.request import Request, Variable
from dsspline.io.sensors.calibration import Calibration


@stored("specification")
@dataclass(frozen=True)
class Specification:
    """What is fitted to what. `predictors` describes all but the random effects' labels.

    `decoding` is 1 for models that knew only CF's packing, ignored the units of positions, and
    moved Julian dates. Rows that are read otherwise now cannot join theirs.
    """

    formula: Formula
    request: Request
    response: Variable
    predictors: dict[str, Variable]
    group: Variable | None
    background: Background | None = None
    sensors: tuple[Calibration, ...] = ()
    decoding: int = field(default=1, compare=False)

    @property
    def corrected(self) -> tuple[str, ...]:
        """The names of the variables that the first decoding read otherwise."""
        tops = filter(None, (self.response, *self.predictors.values(), self.group))
        return tuple(own.name for top in tops for own in (top, *top.inputs) if own.corrected)

    @property
    def transform(self) -> ResponseTransform | None:
        """That of the response, if it has one."""
        return transform_named(self.request.transform)

    @property
    def fitted(self) -> Variable:
        """The response on the scale of the fit, which has no units if it is transformed."""
        response, transform = self.response, self.request.transform
        if transform is None:
            return response
        attrs = {
            "long_name": f"{transform} of {response.attrs.get('long_name', response.short_name)}"
        }
        name = f"{transform}({response.name})"
        return replace(response, name=name, attrs=attrs, alias=response.short_name)

    def guess(self, points: Columns, label: Any) -> Any:
        """What the background adds to the smoother's values in a group: 0 if there is none."""
        return 0.0 if self.background is None else self.background.at(points, label)

    def distance_text(self, term: Term, distance: float) -> str:
        """A distance in one term, with its units."""
        variable = self.predictors[term.variables[0]]
        units = "days" if variable.kind == "time" else variable.attrs.get("units", "")
        number = f"{distance:,.0f}" if 100 <= distance < 1e7 else f"{distance:.3g}"
        return f"{number} {'km' if term.spherical else units}".strip()

    def label_text(self, label: Any) -> str:
        """A group's label as a user knows it."""
        if self.group is not None and self.group.kind == "time":
            return str(np.datetime_as_string(from_days(np.array(label)), unit="auto"))
        return str(label)


@stored("coverage", probe="point")
@dataclass(frozen=True)
class Coverage:
    """Where the data lie.

    Attributes
    ----------
    bounds : each continuous predictor's range; a longitude's runs east, and may pass 180.
    probe : the predictors of a few random rows, over which the terms' shares are taken.
    usual_weight : the median weight of a row.
    projected : the rows' least and greatest x and then y, in the projection from which their
        longitudes and latitudes come.
    """

    bounds: dict[str, tuple[float, float]]
    probe: dict[str, Array]
    usual_weight: float = 1.0
    projected: tuple[float, ...] = ()


@stored("provenance")
@dataclass(frozen=True)
class Provenance:
    """Which rows went in, and how the knots were picked."""

    sources: tuple[str, ...]
    n_obs: int
    dropped: dict[str, int]
    ledger: tuple[Any, ...]
    selection: str
    seed: int
    version: str


@stored("robustness")
@dataclass(frozen=True)
class Robustness:
    """How a robust fit went: its passes of sums, and the rows that got no weight in the last."""

    passes: int
    n_outliers: int


@stored("group")
@dataclass(frozen=True)
class Group:
    """One fit of ``by=``; without that, the one fit, whose label is None."""

    label: Any
    sums: Any
    solution: Solution | None


@stored("model")
@dataclass(frozen=True)
class State:
    """A fitted model. `report` is whatever else its basis wants to keep."""

    specification: Specification
    coverage: Coverage
    provenance: Provenance
    smoother: Smoother
    tuning: Tuning
    groups: tuple[Group, ...]
    robustness: Robustness | None = None
    report: Any = None

    @property
    def solved(self) -> Solved:
        """The groups by label."""
        return Solved(
            {group.label: group.sums for group in self.groups if group.sums is not None},
            {group.label: group.solution for group in self.groups if group.solution is not None},
        )

    @property
    def labels(self) -> Array:
        """The groups' labels, in order."""
        labels = [group.label for group in self.groups]
        return np.array(labels, dtype=object if isinstance(labels[0], str) else None)

    @property
    def usual_variance(self) -> float:
        """That of a usual row's noise over `Solution.sigma2`: in a blend, of the reference's."""
        sensors = self.specification.sensors
        return sensors[0].variance if sensors else 1 / self.coverage.usual_weight

    def with_groups(self, solved: Solved, labels: list[Any]) -> State:
        """The same model with other sums and solutions."""
        groups = [Group(key, solved.sums.get(key), solved.solutions.get(key)) for key in labels]
        return replace(self, groups=tuple(groups))
