"""The `mesh` term of a formula."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import ClassVar, Self

from dsspline.core.geometry import kilometres, unit_vectors
from dsspline.core.rows import Array, Columns
from dsspline.core.stored import stored
from dsspline.core.terms.base import Formula, Margin, Term
from dsspline.errors import InputError


@stored("mesh")
@dataclass(frozen=True)
class Mesh(Term):
    """A thin plate in tension on a triangle mesh, for maps finer than knots allow.

    Parameters
    ----------
    u, v : str
        Longitude and latitude in degrees, or two coordinates of a plane in the same units.
    spacing : str or float
        The distance between nodes. With a unit (``"50km"``, ``"500m"``, ``"0.5deg"``) the mesh
        lies on the sphere; a number puts it on a plane, in the units of the coordinates.
        ``"auto"`` has the fit choose it from the rows.
    plane : bool
        Not for users: the fit sets it where ``"auto"`` finds no longitude and latitude.

    Examples
    --------
    >>> Mesh("lon", "lat", spacing="50km").spherical
    True
    """

    name: ClassVar[str] = "mesh"
    u: str
    v: str
    _: KW_ONLY
    spacing: str | float
    plane: bool = False

    def __post_init__(self) -> None:
        if self.u == self.v:
            raise InputError(f"{self.label} needs two different predictors.")
        if self.is_auto:
            return
        if not 0 < self.step < math.inf:
            raise InputError(
                f"{self.label} cannot have spacing={self.spacing!r}. On the sphere give a distance "
                "in km, m or deg, as in '50km'; on a plane, a positive number. Or give 'auto'."
            )
        if not self.spherical:
            object.__setattr__(self, "spacing", self.step)

    @property
    def is_auto(self) -> bool:
        """Whether the spacing is still to be chosen."""
        return isinstance(self.spacing, str) and self.spacing == "auto"

    def with_step(self, step: float) -> Mesh:
        """The term with this `step`."""
        return Mesh(self.u, self.v, spacing=f"{step:g}km" if self.spherical else step)

    def suited_to(self, roles: Sequence[str | None]) -> Self:
        is_placed = {"longitude", "latitude"} <= set(roles)
        return replace(self, plane=not is_placed) if self.is_auto else self

    @property
    def step(self) -> float:
        """The spacing as a number, in km on the sphere."""
        if isinstance(self.spacing, str):
            return kilometres(self.spacing)
        is_number = isinstance(self.spacing, Real) and not isinstance(self.spacing, bool)
        return float(self.spacing) if is_number else math.nan

    @property
    def variables(self) -> tuple[str, ...]:
        return (self.u, self.v)

    @property
    def spherical(self) -> bool:
        return isinstance(self.spacing, str) and not self.plane

    def embed(self, points: Columns) -> Array:
        if self.spherical:
            return unit_vectors(points[self.u], points[self.v])
        return super().embed(points)

    def bind(self, knots: Columns) -> Margin:
        raise InputError(f"{self.label} has nodes rather than knots. Leave out knots=.")


def mesh_of(formula: Formula) -> Mesh:
    """The mesh term of a formula that has one."""
    return next(term for term in formula.terms if isinstance(term, Mesh))
