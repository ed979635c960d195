"""The methods of selection, and their names."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, ClassVar

from dsspline.core.rows import take
from dsspline.core.selection.adaptive import MAX_SLICES, SliceSearch, scott_slices
from dsspline.core.selection.designs import DESIGNS, Design, GivenDesign
from dsspline.core.selection.frame import PlainFrame
from dsspline.core.selection.search import Found, KnotSearch, Selection, positions
from dsspline.core.selection.transforms import TRANSFORMS
from dsspline.core.space import Space
from dsspline.core.stored import stored
from dsspline.core.survey import Survey
from dsspline.errors import InputError


@stored("space_filling")
@dataclass(frozen=True)
class SpaceFilling(Selection):
    """Knots spread evenly over the data: ``selection="sbs"`` (Meng et al., 2020).

    Parameters
    ----------
    design : str or array, optional
        ``"farthest"``, ``"projection"`` (greedy maximum projection), ``"sobol"``, ``"halton"``,
        ``"lhs"`` (Latin hypercube), ``"centred"`` (a uniform design, of low centred discrepancy),
        ``"maxpro"`` (maximum projection), or points of the unit cube with shape (points, axes).
        By default ``"farthest"`` for up to three predictors, and ``"projection"`` for more.
    transform : str
        The map τ to the unit cube: ``"none"`` spreads the knots over the region of the data;
        ``"ranks"``, ``"sliced"`` and ``"pursuit"`` put more where the data are dense.

    Examples
    --------
    >>> print(SpaceFilling("sobol", transform="ranks"))
    space-filling (Sobol sequence, marginal ranks)
    """

    name: ClassVar[str] = "sbs"
    design: Any = None
    transform: str = "none"

    def __post_init__(self) -> None:
        _require_name("transform", self.transform, TRANSFORMS)
        if isinstance(self.design, str):
            _require_name("design", self.design, DESIGNS)
        elif self.design is not None:
            object.__setattr__(self, "design", GivenDesign.of(self.design).rows)

    def plan(self, space: Space, survey: Survey, n_knots: int, seed: int) -> KnotSearch:
        sample = positions(space, survey.positions.rows)
        frame = TRANSFORMS[self.transform].frame(PlainFrame.around(space, sample), sample, seed)
        design = default_design(space) if self.design is None else self._design
        return design.search(frame, survey, n_knots, seed)

    @property
    def _design(self) -> Design:
        return DESIGNS[self.design] if isinstance(self.design, str) else GivenDesign(self.design)

    def __str__(self) -> str:
        options = [] if self.design is None else [self._design.description]
        if self.transform != SpaceFilling.transform:
            options.append(TRANSFORMS[self.transform].description)
        return f"space-filling ({', '.join(options)})" if options else "space-filling"


def default_design(space: Space) -> Design:
    """The design that measures best for such terms; see docs/selection.md."""
    amounts = {name for term in space.terms if not term.categorical for name in term.variables}
    # In more dimensions farthest points gain nothing, and the projection design needs no pass.
    return DESIGNS["farthest" if len(amounts) <= 3 else "projection"]


@stored("adaptive_sampling")
@dataclass(frozen=True)
class Adaptive(Selection):
    """Equally many random knots from each slice of the response: ``selection="abs"``.

    It puts knots on sharp peaks (Ma, Huang and Zhang, 2015), and on outliers.

    Parameters
    ----------
    slices : int, optional
        Into how many equal parts the range of the response is cut. By default Scott's rule.
    """

    name: ClassVar[str] = "abs"
    slices: int | None = None

    def __post_init__(self) -> None:
        if self.slices is None:
            return
        if not isinstance(self.slices, Integral) or not 1 <= self.slices <= MAX_SLICES:
            raise InputError(
                f"slices={self.slices!r} cannot be used. Give a whole number from 1 to "
                f"{MAX_SLICES:,}, or None for Scott's rule."
            )
        object.__setattr__(self, "slices", int(self.slices))

    def plan(self, space: Space, survey: Survey, n_knots: int, seed: int) -> KnotSearch:
        sample = positions(space, survey.positions.rows)
        n_slices = self.slices or scott_slices(survey)
        search = SliceSearch(space, sample, n_knots, survey.y_range, n_slices, seed)
        if survey.sample.complete:
            return Found(search.knots(search.summarise(survey.sample.rows)))
        return search

    def __str__(self) -> str:
        return "adaptive sampling" + (f" ({self.slices} slices)" if self.slices else "")


@stored("uniform_sampling")
@dataclass(frozen=True)
class Uniform(Selection):
    """Knots drawn at random from the distinct positions: ``selection="uniform"``.

    This is the method of Gu and Kim (2002). It needs no pass of its own over the data.
    """

    name: ClassVar[str] = "uniform"

    def plan(self, space: Space, survey: Survey, n_knots: int, seed: int) -> KnotSearch:
        return Found(take(positions(space, survey.positions.rows), slice(n_knots)))

    def __str__(self) -> str:
        return "uniform sampling"


def _require_name(option: str, value: object, known: Mapping[str, Any], more: str = "") -> None:
    if not isinstance(value, str) or value not in known:
        names = ", ".join(map(repr, known))
        raise InputError(f"{option}={value!r} is not known. Give one of {names}{more}.")


# A design's name stands for space-filling selection with that design.
SELECTIONS: dict[str, Selection] = {
    **{method.name: method() for method in (SpaceFilling, Adaptive, Uniform)},
    **{name: SpaceFilling(name) for name in DESIGNS},
}


def parse_selection(value: object) -> Selection:
    """The method that a name or an object of options stands for."""
    if isinstance(value, Selection):
        return value
    _require_name("selection", value, SELECTIONS, ", or an object from dsspline.selection")
    return SELECTIONS[str(value)]
