"""Splines of one variable whose penalty is the integral of the squared second derivative."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from dsspline.core.compiled import compiled, inlined
from dsspline.core.rows import Array, Columns, to_days
from dsspline.core.stored import stored
from dsspline.core.terms.base import Extent, Term
from dsspline.errors import InputError

_DOMAIN_MARGIN = 0.05


def parse_domain(term: Term, domain: object) -> tuple[float, float]:
    """Two increasing numbers, or two dates as days since 1970."""
    try:
        low, high = (
            float(end if isinstance(end, Real) else to_days(pd.Timestamp(end).to_numpy()))
            for end in domain  # type: ignore[attr-defined]
        )
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise InputError(
            f"The domain of {term.label} is {domain!r}. Give two increasing numbers or dates, "
            "as in domain=(0, 1)."
        )
    return low, high


def default_domain(term: Term, extent: Extent) -> tuple[float, float]:
    """The data's range and a margin."""
    low, high = float(extent.low[0]), float(extent.high[0])
    if low == high:
        raise InputError(
            f"Every usable row has one position in {term.variables[0]!r}, so {term.label} "
            "cannot be fitted. Leave that predictor out, or add data at other values."
        )
    return low - _DOMAIN_MARGIN * (high - low), high + _DOMAIN_MARGIN * (high - low)


@stored("cubic")
@dataclass(frozen=True)
class Cubic(Term):
    """A cubic spline, continued as a straight line outside `domain`.

    Parameters
    ----------
    x : str
        The predictor: numbers or times.
    domain : pair of numbers or dates, optional
        By default the data's range plus 5% on each side.
    """

    name: ClassVar[str] = "cubic"
    x: str
    _: KW_ONLY
    domain: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if self.domain is not None:
            object.__setattr__(self, "domain", parse_domain(self, self.domain))

    @property
    def variables(self) -> tuple[str, ...]:
        return (self.x,)

    def resolve(self, extent: Extent) -> Self:
        return replace(self, domain=self.domain or default_domain(self, extent))

    def bind(self, knots: Columns) -> CubicMargin:
        assert self.domain is not None
        return CubicMargin(self.x, *self.domain, np.asarray(knots[self.x], dtype=float))


@dataclass(frozen=True)
class CubicMargin:
    """k2(u) k2(v) − k4(|u − v|) in scaled Bernoulli polynomials, on the domain scaled to [0, 1]."""

    x: str
    low: float
    high: float
    knots: Array
    conditional: ClassVar[bool] = False

    def _unit(self, values: Array) -> Array:
        return (values - self.low) / (self.high - self.low)

    def null(self, points: Columns) -> Array:
        return self._unit(points[self.x])[None] - 0.5

    def kernel(self, points: Columns, scale: Array, out: Array) -> None:
        # The cube of the length puts the penalty in the predictor's own units.
        scale = scale * (self.high - self.low) ** 3
        units, knots = self._unit(points[self.x]), self._unit(self.knots)
        inside = min(units.min(), knots.min()) >= 0 and max(units.max(), knots.max()) <= 1
        (_fill_cubic if inside else _fill_extended_cubic)(units, knots, scale, out)

    def between(self, first: Columns, second: Columns) -> Array:
        return _matrix(replace(self, knots=first[self.x]), len(first[self.x]), second)

    def diagonal(self, points: Columns) -> Array:
        units = self._unit(points[self.x])
        inside = np.clip(units, 0.0, 1.0)
        beyond, middle = units - inside, inside - 0.5
        # That of `_fill_extended_cubic` at a gap of 0, where k2 is 1/12 and k4 is −1/720.
        values = ((middle**2 - 1 / 12) / 2 + beyond * middle) ** 2 + beyond**2 / 12 + 1 / 720
        return values * (self.high - self.low) ** 3


@stored("periodic")
@dataclass(frozen=True)
class Periodic(Term):
    """A cubic spline that repeats.

    Parameters
    ----------
    x : str
        The predictor: numbers or times.
    period : number or str
        In the predictor's units, or a duration such as ``"365.25D"`` or ``"24h"`` for times.
    """

    name: ClassVar[str] = "periodic"
    x: str
    _: KW_ONLY
    period: float | str

    def __post_init__(self) -> None:
        if not isinstance(self.period, Real):
            object.__setattr__(self, "period", str(self.period))
        if not 0 < self.length < math.inf:
            raise InputError(
                f"The period of {self.label} is {self.period!r}. Give a positive number, or a "
                "duration in days or shorter units, such as '365.25D'."
            )

    @property
    def length(self) -> float:
        """The period as a number; days for a duration."""
        if not isinstance(self.period, str):
            return float(self.period)
        try:
            has_unit = any(character.isalpha() for character in self.period)
            return pd.Timedelta(self.period) / pd.Timedelta(days=1) if has_unit else math.nan
        except ValueError:
            return math.nan

    @property
    def variables(self) -> tuple[str, ...]:
        return (self.x,)

    def embed(self, points: Columns) -> Array:
        # Rounding gives x and x + period one phase although the division is not exact.
        turns = np.rint(points[self.x] % self.length / self.length * 2.0**32) / 2.0**32
        return (turns % 1.0)[None]

    def bind(self, knots: Columns) -> PeriodicMargin:
        return PeriodicMargin(self.x, self.length, knots[self.x] % self.length / self.length)


@dataclass(frozen=True)
class PeriodicMargin:
    """−k4(|u − v|) of the phases; only the constant is free."""

    x: str
    length: float
    phases: Array
    conditional: ClassVar[bool] = False

    def null(self, points: Columns) -> Array:
        return np.empty((0, len(points[self.x])))

    def kernel(self, points: Columns, scale: Array, out: Array) -> None:
        phases = points[self.x] % self.length / self.length
        _fill_periodic(phases, self.phases, scale * self.length**3, out)

    def between(self, first: Columns, second: Columns) -> Array:
        phases = first[self.x] % self.length / self.length
        return _matrix(replace(self, phases=phases), len(phases), second)

    def diagonal(self, points: Columns) -> Array:
        return np.full(len(points[self.x]), self.length**3 / 720)


def _matrix(margin: CubicMargin | PeriodicMargin, n_knots: int, points: Columns) -> Array:
    out = np.empty((n_knots, len(points[margin.x])))
    margin.kernel(points, np.ones(out.shape[1]), out)
    return out


@inlined
def _k2(u: float) -> float:
    return ((u - 0.5) ** 2 - 1 / 12) * 0.5


@inlined
def _k3(u: float) -> float:
    return (u - 0.5) * ((u - 0.5) ** 2 - 0.25) * (1 / 6)


@inlined
def _k4(u: float) -> float:
    square = (u - 0.5) ** 2
    return (square * (square - 0.5) + 7 / 240) * (1 / 24)


@compiled
def _fill_cubic(units: Array, knots: Array, scale: Array, out: Array) -> None:
    for j in range(len(knots)):
        v, row = knots[j], out[j]
        for i in range(len(units)):
            row[i] = (_k2(units[i]) * _k2(v) - _k4(abs(units[i] - v))) * scale[i]


@compiled
def _fill_extended_cubic(units: Array, knots: Array, scale: Array, out: Array) -> None:
    # The kernel at the nearest point of the domain, plus its slopes times the distances beyond.
    for j in range(len(knots)):
        v = min(max(knots[j], 0.0), 1.0)
        dv = knots[j] - v
        for i in range(len(units)):
            u = min(max(units[i], 0.0), 1.0)
            du, gap = units[i] - u, abs(u - v)
            value = (_k2(u) + du * (u - 0.5)) * (_k2(v) + dv * (v - 0.5)) - _k4(gap)
            value += du * dv * _k2(gap) - (du - dv) * np.sign(u - v) * _k3(gap)
            out[j, i] = value * scale[i]


@compiled
def _fill_periodic(phases: Array, knots: Array, scale: Array, out: Array) -> None:
    for j in range(len(knots)):
        v, row = knots[j], out[j]
        for i in range(len(phases)):
            row[i] = -_k4(abs(phases[i] - v)) * scale[i]
