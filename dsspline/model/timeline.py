"""The steps of a model through time, and the spans of them that a user names."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dsspline.core.rows import Array, Columns, from_days, to_days
from dsspline.errors import InputError
from dsspline.io.decode.times import Period
from dsspline.io.map_cells import BOUNDS_DIMENSION, PERIOD
from dsspline.io.points import encode, names_for
from dsspline.io.request import Variable
from dsspline.storage.state import State

_MOST_STEPS = 1_000_000
# In days. A range ends so much before the next step starts.
_INSTANT = 1e-10


@dataclass(frozen=True)
class Timeline:
    """A model's time, its step, and the numbers of its first and last steps with rows."""

    variable: Variable
    step: str
    period: Period
    record: tuple[int, int]

    @staticmethod
    def of(state: State) -> Timeline | None:
        """That of a model, if it has maps through time."""
        for term in state.specification.formula.terms:
            if term.time_step is not None and (period := Period.parse(term.time_step)):
                name = term.variables[-1]
                first, last = period.number(np.array(state.coverage.bounds[name])).tolist()
                variable = state.specification.predictors[name]
                return Timeline(variable, term.time_step, period, (first, last))
        return None

    def span(self, given: Any) -> tuple[int, int]:
        """The first and last steps of a date, or of a pair or slice of them. Both ends count.

        Text stands for all that it names, as in xarray, so ``"2020-01"`` is the whole month.
        """
        ends = (given.start, given.stop) if isinstance(given, slice) else given
        ends = list(ends) if np.ndim(ends) else [ends, ends]
        if len(ends) == 2:
            first, last = (self._step_of(end, place) for place, end in enumerate(ends))
            if 0 <= last - first < _MOST_STEPS:
                return first, last
        raise InputError(
            f"The span of time {given!r} is not understood. Give its first and last dates in "
            f"order, such as ('2020-01-01', '2020-01-31'), at most {_MOST_STEPS:,} steps apart."
        )

    def days(self, span: tuple[int, int]) -> tuple[float, float]:
        """The first and last instants of a span."""
        start, end = self.period.start_of(np.array([span[0], span[1] + 1])).tolist()
        return start, end - _INSTANT

    def starts(self, span: tuple[int, int]) -> Array:
        """Those of all steps of a span."""
        return self.period.start_of(np.arange(span[0], span[1] + 1))

    def stairs(self, days: tuple[float, float], most: int) -> Array:
        """The first and last instants of the steps in a range, or of `most` of them."""
        first, last = self.period.number(np.array(days))
        steps = np.unique(np.linspace(first, last, min(last - first + 1, most)).round().astype(int))
        return (self.period.start_of(steps[:, None] + [0, 1]) - [0, _INSTANT]).ravel()

    def text(self, span: tuple[int, int]) -> str:
        """The starts of a span's first and last steps."""
        return self.period.text(np.array(span))

    def taken_from(self, given: Any) -> tuple[Any, Any]:
        """A mapping of predictors without its entry for the time, and that entry."""
        keys = given.keys() & set(names_for(self.variable)) if isinstance(given, Mapping) else ()
        if not keys:
            return given, None
        return {key: given[key] for key in given if key not in keys} or None, given[min(keys)]

    def with_bounds(self, dataset: xr.Dataset) -> xr.Dataset:
        """A result along the time, with the start and end of each step as CF bounds."""
        name = self.variable.short_name
        time = dataset[name].variable.copy()
        days = encode(self.variable, time.values)
        numbers = self.period.number(np.nan_to_num(days))[..., None] + [0, 1]
        edges = from_days(
            np.where(np.isnan(days)[..., None], np.nan, self.period.start_of(numbers))
        )
        time.attrs["bounds"] = f"{name}_bnds"
        encoding = {key: own for key, own in time.encoding.items() if key != PERIOD}
        bounds = xr.Variable((*time.dims, BOUNDS_DIMENSION), edges, encoding=encoding)
        return dataset.assign_coords({name: time, f"{name}_bnds": bounds})

    def _step_of(self, end: Any, place: int) -> int:
        if end is None:
            return self.record[place]
        if isinstance(end, pd.Period):
            end = (end.start_time, end.end_time.floor("ms"))[place]
        elif type(end) is date or (
            isinstance(end, np.datetime64) and len(str(end)) <= len("2020-01-31")
        ):
            end = str(end)
        days = encode(self.variable, end)
        if isinstance(end, str) and place == 1:
            with suppress(ValueError):
                named = pd.Period(end)
                days = days + to_days((named + 1).start_time.to_numpy()) - _INSTANT
                days -= to_days(named.start_time.to_numpy())
        if days.ndim or not np.isfinite(days):
            raise InputError(f"{end!r} is not a date. Give one such as '2020-01-31'.")
        return int(self.period.number(days))


def at_each_step(
    state: State, places: Columns, n: int, span: Any
) -> Iterator[tuple[Columns, float]]:
    """`n` places at each step of a span, with its share of the time. Without steps, just those."""
    if (timeline := Timeline.of(state)) is None:
        yield places, 1.0
        return
    edges = timeline.starts((span[0], span[1] + 1))
    for start, share in zip(edges[:-1], np.diff(edges) / (edges[-1] - edges[0]), strict=True):
        yield {**places, timeline.variable.name: np.broadcast_to(start, n)}, share


def span_asked(state: State, region: Any, time: Any) -> tuple[Any, tuple[int, int] | None]:
    """The region without any time, and the span that it or `time` gives."""
    if (timeline := Timeline.of(state)) is None:
        if time is not None:
            raise InputError(
                "time= picks maps of a model with time_step=, and this one has none. Use at= or "
                "region= for a predictor, or select from the result of by=."
            )
        return region, None
    region, inside = timeline.taken_from(region)
    if inside is not None and time is not None:
        raise InputError("Both region= and time= give a span of time. Give one.")
    time = inside if time is None else time
    return region, None if time is None else timeline.span(time)
