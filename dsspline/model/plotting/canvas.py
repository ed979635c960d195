"""The points of a panel: from its two axes to a model's predictors, and back."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dsspline.core.rows import Array, Columns
from dsspline.io.points import Derived, with_derived
from dsspline.plot.panels import Cap

# A map that goes round the globe is polar if it keeps beyond the first latitude, and passes the
# second.
_POLAR_LATITUDES = 35.0, 65.0
# Values go a little beyond the disc, so that its rim cuts through colour.
_RIM = 1.03


def cap_over(lon: tuple[float, float], lat: tuple[float, float]) -> Cap | None:
    """The polar map of a box, if that suits it better than a flat one."""
    edge, inner = sorted(lat, key=abs)
    is_polar = abs(edge) >= _POLAR_LATITUDES[0] and abs(inner) >= _POLAR_LATITUDES[1]
    return Cap(edge) if lon[1] - lon[0] > 180 and is_polar and edge * inner > 0 else None


@dataclass(frozen=True)
class Canvas:
    """The steps `along` a panel's axes, which with a `cap` are those of its polar map."""

    along: dict[str, Array]
    held: dict[str, Array]
    derived: Derived
    cap: Cap | None

    @property
    def shape(self) -> tuple[int, ...]:
        """Rows and columns."""
        return tuple(map(len, reversed(self.along.values())))

    def points(self, corners: bool = False) -> Columns:
        """All predictors, row by row. A polar map's `corners` have no position unless asked."""
        grids = [grid.ravel() for grid in np.meshgrid(*self.along.values())]
        if self.cap is not None:
            beyond = (np.hypot(*grids) > _RIM * self.cap.radius) & (not corners)
            grids = [np.where(beyond, np.nan, own) for own in self.cap.place(*grids)]
        points = dict(zip(self.along, grids, strict=True))
        points |= {name: value.repeat(len(grids[0])) for name, value in self.held.items()}
        return with_derived(points, self.derived)

    def finer(self, n_points: int) -> tuple[Canvas, int]:
        """With about so many points, among them these; and into how many parts it cuts a step."""
        parts = max(round(math.sqrt(n_points / math.prod(self.shape))), 1)
        along = {
            name: np.linspace(own[0], own[-1], parts * (len(own) - 1) + 1)
            for name, own in self.along.items()
        }
        return replace(self, along=along), parts

    def positions(self, columns: Sequence[Array], periods: Sequence[float | None]) -> list[Array]:
        """Where points lie along the axes. One that has a period comes round into view."""
        if self.cap is not None:
            return list(self.cap.flat(*columns))
        return [
            values if period is None else steps[0] + (values - steps[0]) % period
            for values, period, steps in zip(columns, periods, self.along.values(), strict=True)
        ]
