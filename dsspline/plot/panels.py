"""What a picture shows, as plain arrays and text."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dsspline.core.rows import Array


@dataclass(frozen=True)
class Scale:
    """The values along one axis.

    Attributes
    ----------
    kind : "number", "longitude", "latitude", "levels" (text), "time" (datetime64), or "cycle"
        for times that stand for any period.
    values : evenly spaced from edge to edge, but for levels.
    knots : where the knots lie along it, if they are to be drawn.
    """

    label: str
    kind: str
    values: Array
    knots: Array | None = None


@dataclass(frozen=True)
class Cap:
    """The stereographic map from the latitude `edge` to its pole, in degrees that are true there.

    Greenwich is at the bottom of the Arctic and at the top of the Antarctic, as is usual.
    """

    edge: float

    @property
    def radius(self) -> float:
        """From the pole to the edge."""
        return float(np.hypot(*self.flat(np.array(0.0), np.array(self.edge))))

    def flat(self, lon: Array, lat: Array) -> tuple[Array, Array]:
        """Places on the map."""
        sign, angle = np.sign(self.edge), np.radians(lon)
        radius = np.degrees(2 * np.tan(np.radians(90 - sign * lat) / 2))
        return radius * np.sin(angle), -sign * radius * np.cos(angle)

    def place(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Invert `flat`."""
        sign, from_pole = np.sign(self.edge), 2 * np.arctan(np.radians(np.hypot(x, y)) / 2)
        return np.degrees(np.arctan2(x, -sign * y)), sign * (90 - np.degrees(from_pole))


@dataclass(frozen=True)
class Marks:
    """Observations: where they lie along a panel's axes, and their values if those are shown."""

    label: str
    x: Array
    y: Array | None
    values: Array | None = None


@dataclass(frozen=True)
class Scenery:
    """What a map shows besides its values. Each raster is boolean, and spans the map's axes.

    Attributes
    ----------
    land : on the globe; `blur` is the size of the coast's own cells, in those of this raster.
    outside : what masks leave out.
    far : where the map is extrapolation, in the shape of its values; `far_text` says how far.
    close : where it lies right among the rows, in that shape too.
    places : where the rows lie.
    cap : the polar map that the axes are of, if they are not longitude and latitude themselves.
    """

    land: Array | None = None
    blur: float = 0.0
    outside: Array | None = None
    far: Array | None = None
    far_text: str = ""
    close: Array | None = None
    places: Marks | None = None
    cap: Cap | None = None


@dataclass(frozen=True)
class Panel:
    """An estimate and its standard error, as curves with bands or as a pair of maps.

    Attributes
    ----------
    quantity, units : the response's.
    y : the maps' second axis, or the levels that each get a curve, or None for one curve.
    values, errors : with shape (y, x), where a `y` of None has length 1.
    centred : whether it is a departure from zero, as an effect is.
    aspect : a map's height over its width, if its axes have a natural one.
    band : the ends of the 95% band, if it is not the same on both sides.
    scenery : that of a map.
    observed : the rows with their values, if they were read.
    """

    title: str
    quantity: str
    units: str
    x: Scale
    y: Scale | None
    values: Array
    errors: Array
    centred: bool = False
    aspect: float | None = None
    band: tuple[Array, Array] | None = None
    scenery: Scenery | None = None
    observed: Marks | None = None

    @property
    def is_map(self) -> bool:
        """Whether both axes are continuous."""
        return self.y is not None and self.y.kind != "levels"
