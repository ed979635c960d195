"""What a picture shows, as plain arrays and text."""

from __future__ import annotations

from dataclasses import dataclass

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

    @property
    def is_map(self) -> bool:
        """Whether both axes are continuous."""
        return self.y is not None and self.y.kind != "levels"
