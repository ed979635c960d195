"""The `mesh` term with a time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar, Self

import numpy as np

from dsspline.bases.mesh.term import Mesh
from dsspline.core.rows import Array, Columns
from dsspline.core.stored import stored
from dsspline.core.terms.base import Formula, Margin, Term
from dsspline.errors import InputError
from dsspline.io.decode.times import Period


@stored("stepped_mesh")
@dataclass(frozen=True)
class SteppedMesh(Term):
    """A `Mesh` with a map for each period of `step`, such as ``"1D"``.

    Examples
    --------
    >>> print(SteppedMesh("lon", "lat", "time", spacing="50km", step="1D"))
    mesh(lon, lat, time, spacing='50km', step='1D')
    """

    name: ClassVar[str] = "mesh"
    u: str
    v: str
    time: str
    _: KW_ONLY
    spacing: str | float
    step: str
    plane: bool = False

    def __post_init__(self) -> None:
        if self.time in (self.u, self.v):
            raise InputError(f"{self.label} needs three different predictors.")
        if not isinstance(self.step, str) or Period.parse(self.step) is None:
            raise InputError(
                f"The time step {self.step!r} is not a period. Give one such as '6h', '1D', '1W', "
                "'1MS' or '1YS'."
            )
        object.__setattr__(self, "spacing", self.space.spacing)

    @property
    def space(self) -> Mesh:
        """The mesh of one step."""
        return Mesh(self.u, self.v, spacing=self.spacing, plane=self.plane)

    @property
    def period(self) -> Period:
        """The step, parsed."""
        period = Period.parse(self.step)
        assert period is not None
        return period

    def with_space(self, space: Mesh) -> Self:
        """The same steps of another mesh."""
        return replace(self, spacing=space.spacing, plane=space.plane)

    def suited_to(self, roles: Sequence[str | None]) -> Self:
        return self.with_space(self.space.suited_to(roles[:2]))

    @property
    def variables(self) -> tuple[str, ...]:
        return (self.u, self.v, self.time)

    @property
    def spherical(self) -> bool:
        return self.space.spherical

    @property
    def time_step(self) -> str:
        return self.step

    def embed(self, points: Columns) -> Array:
        return np.vstack([self.space.embed(points), points[self.time]])

    def steps(self, points: Columns) -> Array:
        """The number of each point's step."""
        return self.period.number(points[self.time])

    def at_middles(self, points: Columns) -> Columns:
        """The points with their times in the middles of their steps, for a linear term's sake."""
        edges = self.period.start_of(self.steps(points) + np.array([[0], [1]]))
        return {**points, self.time: edges.mean(axis=0)}

    def bind(self, knots: Columns) -> Margin:
        return self.space.bind(knots)


def stepped_mesh_of(formula: Formula) -> SteppedMesh:
    """The mesh term of a formula that has one with a time."""
    return next(term for term in formula.terms if isinstance(term, SteppedMesh))
