"""The terms of a formula, as Python objects.

``a + b`` is the sum of two terms, and ``a * b`` is both of them and their interaction. Brackets
group terms. A formula can also be text that calls the same functions, as in
``"sphere(lon, lat) + cubic(height)"``. There, only names that are not identifiers need quotes. Text
is parsed, and never run as code.

>>> from dsspline.terms import cubic, sphere
>>> print(sphere("lon", "lat") + cubic("height", domain=(0, 9000)))
sphere(lon, lat) + cubic(height, domain=(0.0, 9000.0))
"""

from collections.abc import Sequence
from typing import Any

from dsspline.bases.mesh.term import Mesh
from dsspline.bases.stepped.term import SteppedMesh
from dsspline.core.terms.base import Term
from dsspline.core.terms.cubic import Cubic, Periodic
from dsspline.core.terms.parametric import Factor, Linear, Random
from dsspline.core.terms.radial import Sphere, ThinPlate
from dsspline.errors import InputError
from dsspline.supersaturated.term import Supersaturated

# Formulas in text may call exactly these.
__all__ = [
    "cubic",
    "factor",
    "linear",
    "mesh",
    "periodic",
    "random",
    "sphere",
    "supersaturated",
    "thinplate",
]


def cubic(x: str, *, domain: tuple[Any, Any] | None = None) -> Term:
    """A cubic spline of numbers or times, continued as a straight line outside `domain`.

    The default domain is the data's range plus 5% on each side.
    """
    return Cubic(x, domain=domain)


def periodic(x: str, *, period: float | str) -> Term:
    """A cubic spline that repeats.

    `period` is a number in the units of `x`. For times it may be a duration such as ``"365.25D"``.
    """
    return Periodic(x, period=period)


def thinplate(*names: str, order: int | None = None) -> Term:
    """An isotropic spline of d predictors that share their units.

    It penalises derivatives of order m, where 2m > d; by default the least such m from 2.
    """
    return ThinPlate(names, order=order)


def sphere(lon: str, lat: str) -> Term:
    """A thin-plate spline on the globe, of degrees east (any convention) and degrees north."""
    return Sphere(lon, lat)


def mesh(
    u: str,
    v: str,
    time: str | None = None,
    *,
    spacing: float | str = "auto",
    step: str | None = None,
) -> Term:
    """A sparse spline for fine maps, on triangles whose sides are about `spacing`.

    With a unit, as in ``"50km"``, ``"500m"`` or ``"0.5deg"``, `u` and `v` are longitude and
    latitude, and the mesh lies on the globe. With a number it lies on a plane, in their units.
    With ``"auto"`` the fit chooses the spacing, on the globe for a longitude and a latitude.

    With a `time`, there is a map for each period of `step`, such as ``"1D"``, ``"6h"`` or
    ``"1MS"``, and each borrows from those around it.
    """
    if time is None and step is None:
        return Mesh(u, v, spacing=spacing)
    if time is None or step is None:
        raise InputError(
            "A mesh through time needs both a time and a step in its term, as in "
            "mesh(lon, lat, time, spacing='50km', step='1D')."
        )
    return SteppedMesh(u, v, time, spacing=spacing, step=step)


def linear(x: str, *, domain: tuple[Any, Any] | None = None) -> Term:
    """A straight line through zero at the middle of `domain`. Times a spline, a varying slope."""
    return Linear(x, domain=domain)


def factor(x: str, *, levels: Sequence[Any] | None = None) -> Term:
    """An offset for each label, not shrunk, summing to zero over the levels."""
    return Factor(x, levels=None if levels is None else tuple(levels))


def random(x: str) -> Term:
    """A normal offset for each label, which widens the error bars and is left out of predictions.

    `x` is a variable, a file attribute, a dimension, or ``"granule"`` for the file. The term can be
    added to others, but not multiplied.
    """
    return Random(x)


def supersaturated(*names: str, degree: int | None = None, domain: Any = None) -> Term:
    """The smoothest polynomials of total `degree` through the knots, on the box `domain`."""
    return Supersaturated(names, degree=degree, domain=domain)
