"""One sensor's data, with the options for reading it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, Literal

from dsspline.errors import InputError

BIASES = ("constant", "smooth")


@dataclass(frozen=True, repr=False, eq=False)
class Sensor:
    """One instrument's data, to blend with others or to validate against. Making one opens nothing.

    In a list given to `dsspline.fit`, the first is the reference: the map is on its scale, and
    the predictors have its names. Each other's bias and every sensor's noise are estimated, and
    shown in `Model.sensors`.

    Parameters
    ----------
    name : str
        What the model calls it.
    data
        Anything that `dsspline.fit` takes. Sensors may be of different kinds.
    y : str, optional
        Its response, as a name or an expression, in the reference's units. By default the fit's.
    x : mapping, optional
        Its own names for the model's variables, as in ``{"depth": "pressure"}``. Longitude,
        latitude and time are found without it.
    where : str, optional
        Its own filter. The fit's applies as well.
    sigma : str or number, optional
        Its rows' standard deviations on the fitted scale, in place of the fit's `sigma` or
        `weights`. In a blend, one factor on them is estimated.
    bias : {"constant", "smooth"}
        A smooth bias varies broadly with the position.
    thin : bool
        Whether only a share of its rows may be used, where that predicts much sparser sensors
        better. This keeps errors that neighbouring pixels share out of the map.

    Examples
    --------
    >>> Sensor("modis", "L2P/*.nc", "sea_surface_temperature", where="quality_level >= 4")
    Sensor('modis', y='sea_surface_temperature', where='quality_level >= 4')
    """

    name: str
    data: Any
    y: str | None = None
    _: KW_ONLY
    x: Mapping[str, str] | None = None
    where: str | None = None
    sigma: str | float | None = None
    bias: Literal["constant", "smooth"] = "constant"
    thin: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(
                "A Sensor's name comes first, and is text, as in Sensor('modis', 'L2P/*.nc')."
            )
        is_one_number = isinstance(self.sigma, Real) and not isinstance(self.sigma, bool)
        for option in ("y", "where") if is_one_number else ("y", "where", "sigma"):
            if not isinstance(value := getattr(self, option), str | None):
                raise self._refusal(
                    f"{option} must be text that names its variables, not of type "
                    f"{type(value).__name__}. Add the values to the data and give their name."
                )
        if self.x is not None and not _maps_names(self.x):
            raise self._refusal(
                "x must map the model's names to its own, as in {'lon': 'longitude'}. The formula "
                "goes to fit()."
            )
        if not isinstance(self.bias, str) or self.bias not in BIASES:
            raise self._refusal(f"bias={self.bias!r} is not known. Give 'constant' or 'smooth'.")
        if self.thin not in (True, False):
            raise self._refusal(f"thin={self.thin!r} is not understood. Give True or False.")

    def _refusal(self, text: str) -> InputError:
        return InputError(f"Sensor {self.name!r}: {text}")

    def __repr__(self) -> str:
        # The data may be large, or a URL with credentials.
        usual = {"y": None, "x": None, "where": None, "sigma": None, "bias": "constant"}
        given = {k: v for k, d in (usual | {"thin": True}).items() if (v := getattr(self, k)) != d}
        return f"Sensor({self.name!r}{''.join(f', {k}={v!r}' for k, v in given.items())})"


def _maps_names(x: object) -> bool:
    return isinstance(x, Mapping) and all(isinstance(n, str) for pair in x.items() for n in pair)


def sensors_in(data: Any) -> list[Sensor]:
    """The sensors that a user's data are: none, or else all of them."""
    items = list(data) if isinstance(data, list | tuple) else [data]
    sensors = [item for item in items if isinstance(item, Sensor)]
    if sensors and len(sensors) < len(items):
        raise InputError(
            "The list of data holds sensors and other things. Make each a dsspline.Sensor."
        )
    names = [sensor.name for sensor in sensors]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(
            f"Two sensors are named {twice[0]!r}. Give each its own name, or one Sensor all files."
        )
    return sensors
