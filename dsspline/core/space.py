"""The unit cube in which knots are spread."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dsspline.core.rows import Array, Columns
from dsspline.core.stored import stored
from dsspline.core.survey import Survey
from dsspline.core.terms.base import Extent, Formula, Term

# Coordinates are rounded to this many steps, so that rounding noise (another longitude
# convention, other units) cannot break a tie between two rows.
STEPS = 2.0**32


@stored("space")
@dataclass(frozen=True)
class Space:
    """The box around the data of the resolved `terms`, scaled to the unit cube.

    Each term gets its own scale, but the axes within a term share one, since its kernel is
    isotropic: the longest spans 0 to 1. A sphere has three axes and two dimensions; a factor has
    one axis, with its levels evenly along it, and no dimension.
    """

    terms: tuple[Term, ...]
    extents: tuple[Extent, ...]

    @property
    def variables(self) -> tuple[str, ...]:
        """The predictors that a knot has."""
        return tuple(dict.fromkeys(name for term in self.terms for name in term.variables))

    @property
    def dimension(self) -> int:
        """The number of continuous directions."""
        return sum(term.dimension for term in self.terms)

    @property
    def scales(self) -> list[float]:
        """For each term, the length in `Term.embed` that becomes 1."""
        return [float(np.max(high - low)) or 1.0 for low, high in self._boxes()]

    @property
    def sides(self) -> Array:
        """For each axis, how far from 0 the data reach."""
        boxes = zip(self._boxes(), self.scales, strict=True)
        return np.concatenate([(high - low) / scale for (low, high), scale in boxes])

    def unit(self, points: Columns) -> Array:
        """Coordinates in the cube, with shape (axes, points)."""
        parts = zip(self.terms, self._boxes(), self.scales, strict=True)
        steps = [
            (term.embed(points) - low[:, None]) * (STEPS / scale) for term, (low, _), scale in parts
        ]
        cube = steps[0] if len(steps) == 1 else np.concatenate(steps)
        np.rint(cube, out=cube)
        cube *= 1 / STEPS
        return cube

    def _boxes(self) -> list[tuple[Array, Array]]:
        return [
            (extent.low, extent.high)
            if extent.levels is None
            else (np.zeros(1), np.array([len(extent.levels) - 1.0]))
            for extent in self.extents
        ]


def knot_space(formula: Formula, survey: Survey) -> Space:
    """The space in which the knots of a resolved formula are spread."""
    terms = formula.knot_terms
    return Space(terms, tuple(survey.extents[term.label] for term in terms))
