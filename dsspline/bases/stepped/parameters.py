"""The parameters of the parts in the user's units, as `Model.theta` has them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

from dsspline.bases.stepped.prior import LONGEST_MEMORY, Parts
from dsspline.core.criteria import GCV, Tuning
from dsspline.errors import InputError

SIZES = ("lasting", "decaying", "new")
# The powers of the response, of a length and of a time in each parameter's unit.
_DIMENSIONS = {
    **dict.fromkeys(SIZES, (1, 0, 0)),
    "days": (0, 0, 1),
    **dict.fromkeys(("range", "rounding"), (0, 1, 0)),
    **dict.fromkeys(("tension", "lasting_tension"), (0, -1, 0)),
    "detail": (1, 0, 0),
    **dict.fromkeys(("broad_slowness", "fine_slowness"), (0, 0, 0)),
    **dict.fromkeys(("broad_newness", "fine_newness"), (0, 0, 0)),
    "unevenness": (0, 0, 0),
}


@dataclass(frozen=True)
class Measures:
    """The units of the solve: a size of the response, the finest spacing, and a step in days."""

    size: float
    spacing: float
    step: float

    def theta(self, parts: Parts) -> dict[str, float]:
        """The parameters in the user's units."""
        values = parts.values | {"unevenness": parts.liveliness.unevenness}
        return {name: values[name] * self._unit(name) for name in _DIMENSIONS}

    def given(self, theta: Mapping[str, float] | None) -> dict[str, float]:
        """Some of them in the solve's."""
        return {name: value / self._unit(name) for name, value in (theta or {}).items()}

    def _unit(self, name: str) -> float:
        pairs = zip(vars(self).values(), _DIMENSIONS[name], strict=True)
        return math.prod(unit**power for unit, power in pairs)


def check_tuning(tuning: Tuning, step_days: float) -> None:
    """Refuse what maps through time cannot honour."""
    if isinstance(tuning.criterion, GCV):
        raise InputError(
            "Maps through time are tuned by likelihood, not by GCV. Leave out smoothing=, or give "
            "the parts' sizes with theta=."
        )
    for name, value in (tuning.theta or {}).items():
        if name not in _DIMENSIONS:
            raise InputError(
                f"Maps through time have no parameter {name!r}. In theta, give any of "
                f"{', '.join(_DIMENSIONS)}."
            )
        may_be_zero = name in (*SIZES, "detail", "rounding", "unevenness")
        if not (0 < value < math.inf or (may_be_zero and value == 0)):
            least = "0 or more" if may_be_zero else "above 0"
            raise InputError(f"theta[{name!r}] is {value!r}. Give a finite number that is {least}.")
    if (tuning.theta or {}).get("days", 0) > 1.001 * LONGEST_MEMORY * step_days:
        raise InputError(
            f"theta['days'] is at most {LONGEST_MEMORY:g} steps, or "
            f"{LONGEST_MEMORY * step_days:g} days here. Use a longer time step, or give "
            "decaying=0 and let the lasting part take what is so slow."
        )
