"""The options of a fit."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

from dsspline.errors import InputError

METHODS = ("exact", "condensed")
NETCDF_NAME = re.compile(r"\w([^/\x00-\x1f]*[^/\s])?")


@dataclass(frozen=True)
class Options:
    """Each keyword of `dsspline.fit`, which describes them, with its default."""

    knots: Any = None
    max_knots: int = 2_000
    selection: Any = "sbs"
    smoothing: Any = None
    theta: Mapping[str, float] | None = None
    weights: str | None = None
    sigma: str | None = None
    where: str | None = None
    by: str | None = None
    method: str = "exact"
    robust: bool = False
    resolution: str | float | None = None
    checkpoint: str | os.PathLike[str] | None = None
    seed: int = 0
    progress: bool | None = None
    local: bool | None = None
    max_nodes: int | None = None
    time_step: str | None = None
    name: str | None = None
    transform: str | None = None
    background: Any = None
    mask: Any = None

    @staticmethod
    def of(given: Mapping[str, Any]) -> Options:
        """Check the keywords' names."""
        known = [item.name for item in fields(Options)]
        for name in given.keys() - set(known):
            near = get_close_matches(name, known, 1)
            hint = f"Did you mean {near[0]}?" if near else f"The options are {', '.join(known)}."
            raise InputError(f"fit() has no option {name!r}. {hint}")
        return Options(**given)

    def __post_init__(self) -> None:
        check_seed(self.seed)
        if self.method not in METHODS:
            known = " or ".join(map(repr, METHODS))
            raise InputError(f"method={self.method!r} is not known. Give {known}.")
        if self.name is not None and not (
            isinstance(self.name, str) and NETCDF_NAME.fullmatch(self.name)
        ):
            raise InputError(
                f"name={self.name!r} cannot name a variable in a file. Give text that starts with "
                "a letter and has no slash, such as 'sst'."
            )
        if self.theta is not None and not (
            isinstance(self.theta, Mapping)
            and all(isinstance(v, Real) for v in self.theta.values())
        ):
            raise InputError("theta must map the names of pieces to numbers, as model.theta does.")


def check_seed(seed: object) -> int:
    """A seed that NumPy takes."""
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise InputError(f"seed={seed!r} is not understood. Give a whole number from 0.")
    return int(seed)
