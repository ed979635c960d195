"""The methods of selection, and their names."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from dsspline.core.rows import take
from dsspline.core.selection.cells import CellGrid
from dsspline.core.selection.farthest import FarthestSearch
from dsspline.core.selection.frame import Frame
from dsspline.core.selection.search import Found, KnotSearch, Selection, positions
from dsspline.core.space import Space
from dsspline.core.survey import Survey
from dsspline.errors import InputError


@dataclass(frozen=True)
class SpaceFilling(Selection):
    """Knots spread evenly over the data (Meng et al., 2020)."""

    name: ClassVar[str] = "sbs"

    def plan(self, space: Space, survey: Survey, n_knots: int, seed: int) -> KnotSearch:
        frame, sample = Frame(space), positions(space, survey.positions.rows)
        grid = None if survey.positions.complete else CellGrid.covering(frame, sample, n_knots)
        return FarthestSearch(frame, grid, sample, n_knots)

    def __str__(self) -> str:
        return "space-filling"


@dataclass(frozen=True)
class Uniform(Selection):
    """Knots drawn at random from the distinct positions (Gu and Kim, 2002)."""

    name: ClassVar[str] = "uniform"

    def plan(self, space: Space, survey: Survey, n_knots: int, seed: int) -> KnotSearch:
        return Found(take(positions(space, survey.positions.rows), slice(n_knots)))

    def __str__(self) -> str:
        return "uniform sampling"


def parse_selection(value: object) -> Selection:
    """The method that a name or an object of options stands for."""
    if isinstance(value, Selection):
        return value
    named = {method.name: method() for method in (SpaceFilling, Uniform)}
    if isinstance(value, str) and value in named:
        return named[value]
    raise InputError(f"selection={value!r} is not known. Give one of {', '.join(named)}.")
