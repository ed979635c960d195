"""What the `knots` argument and the formula ask for: a mesh, or knots given, counted or grown."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Number
from typing import Protocol

from dsspline.core.mesh.planning import check_formula
from dsspline.core.rows import Columns, length
from dsspline.core.selection.methods import parse_selection
from dsspline.errors import InputError
from dsspline.pipeline.bases import Fit, Job
from dsspline.pipeline.knots import check_count, given_knots
from dsspline.pipeline.options import Options
from dsspline.pipeline.specification import uses_mesh
from dsspline.pipeline.state import Specification


class BasisChoice(Protocol):
    """One way to get a basis."""

    @property
    def description(self) -> str:
        """For the model's summary."""

    @property
    def n_knots(self) -> int:
        """The knots that memory must hold for certain; 0 where only the survey can tell."""

    def fit(self, job: Job) -> Fit:
        """Make the basis, accumulate and solve."""


@dataclass(frozen=True)
class _Meshed:
    description: str = "mesh"
    n_knots: int = 0

    def fit(self, job: Job) -> Fit:
        return job.on_mesh()


@dataclass(frozen=True)
class _Given:
    knots: Columns
    n_knots: int
    description: str = "given"

    def fit(self, job: Job) -> Fit:
        return job.on_knots(self.knots)


@dataclass(frozen=True)
class _Counted:
    description: str
    n_knots: int

    def fit(self, job: Job) -> Fit:
        return job.on_selected_knots(self.n_knots or None)


@dataclass(frozen=True)
class _Grown:
    description: str
    n_knots: int = 0

    def fit(self, job: Job) -> Fit:
        return job.on_growing_knots()


def choose_basis(specification: Specification, options: Options) -> BasisChoice:
    """Check the options that concern the basis, before any data are read."""
    knots, selection = options.knots, str(parse_selection(options.selection))
    if uses_mesh(specification.formula):
        check_formula(specification.formula)
        if knots is not None:
            raise InputError("A mesh has nodes in place of knots. Leave out knots=, or the mesh.")
        return _Meshed()
    if knots is None:
        return _Counted(selection, 0)
    if isinstance(knots, str) and knots == "auto":
        budget = check_count("max_knots", options.max_knots)
        return _Grown(f"{selection}; grown to at most {budget:,}")
    if isinstance(knots, Number | str):
        return _Counted(selection, check_count("knots", knots))
    columns = given_knots(knots, specification)
    return _Given(columns, length(columns))
