"""A first guess on a grid, as a model stores it, and its values at any place and time."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from dsspline.core.groups import indices_by_label
from dsspline.core.rows import Array, Columns, from_days, length, to_days
from dsspline.core.stored import stored
from dsspline.errors import InputError
from dsspline.io.decode.times import Period

BACKGROUND = "background"
CYCLES = {"month": 12, "dayofyear": 366}

# Some points, a field, and that field's shares in their values.
Share = tuple[Any, int, Any]


@stored("background_axis", centres="centre")
@dataclass(frozen=True)
class BackgroundAxis:
    """The ascending centres of the cells along one predictor. The outer ones reach half a cell."""

    name: str
    centres: Array
    is_longitude: bool

    def places(self, values: Array) -> Array:
        """Fractional places among the centres; NaN beyond the cells."""
        centres = self.centres
        low, high = 1.501 * centres[[0, -1]] - 0.501 * centres[[1, -2]]
        if self.is_longitude:
            start = centres[0] if centres[-1] - centres[0] > 360 - 1e-6 else low
            values = (values - start) % 360.0 + start
        places = np.interp(values, centres, np.arange(len(centres)))
        return np.where((low <= values) & (values <= high), places, np.nan)


@stored("background_times", stamps="stamp")
@dataclass(frozen=True)
class BackgroundTimes:
    """When each field holds, and how a model tells the time.

    Attributes
    ----------
    stamps : ascending days since 1970, or the numbers of the months or days of a `cycle`.
    name : the predictor that holds the time, or None where the label of ``by=`` does.
    step : the period for which one map stands, if there is one.
    """

    stamps: Array
    cycle: str
    name: str | None
    step: str | None

    @property
    def period(self) -> Period | None:
        """The step, parsed."""
        return None if self.step is None else Period.parse(self.step)

    def shares(self, days: Array) -> Iterator[Share]:
        """The fields behind some times. A time that none covers is in no share."""
        if (period := self.period) is None:
            yield from self._between(days, np.arange(len(days)))
            return
        for number, points in indices_by_label(period.number(days)):
            start, end = period.start_of(np.array([number, number + 1]))
            stamps, fields = self._dated(start, end)
            inside = fields[(start <= stamps) & (stamps < end)]
            yield from ((points, int(field), 1 / len(inside)) for field in inside)
            if not len(inside):
                yield from self._between(np.full(len(points), (start + end) / 2), points)

    def _between(self, days: Array, points: Array) -> Iterator[Share]:
        stamps, fields = self._dated(days.min(), days.max())
        if len(stamps) < 2:
            return
        before = np.searchsorted(stamps[1:-1], days, side="right")
        later = (days - stamps[before]) / (stamps[before + 1] - stamps[before])
        if self.cycle:
            later = self._within_season(later, np.diff(stamps)[before], np.diff(stamps).min())
        for place, some in indices_by_label(np.where((later >= 0) & (later <= 1), before, -1)):
            if place >= 0:
                yield points[some], int(fields[place]), 1 - later[some]
                yield points[some], int(fields[place + 1]), later[some]

    @staticmethod
    def _within_season(later: Array, gaps: Array, least: float) -> Array:
        """A climatology of some months reaches only to their ends, and not round the year."""
        is_near = np.minimum(later, 1 - later) * gaps <= 0.53 * least
        return np.where(gaps < 1.6 * least + 1, later, np.where(is_near, later.round(), np.nan))

    def _dated(self, first: float, last: float) -> tuple[Array, Array]:
        """Stamps in days, with their fields. A cycle is repeated over the years around a range."""
        fields = np.arange(len(self.stamps))
        if not self.cycle:
            return self.stamps, fields
        low, high = from_days(np.array([first, last])).astype("M8[Y]")
        years, unit = np.arange(low - 1, high + 2)[:, None], "M" if self.cycle == "month" else "D"
        starts = years.astype(f"M8[{unit}]") + (self.stamps.astype(int) - 1)
        middles = (to_days(starts.astype("M8[D]")) + to_days((starts + 1).astype("M8[D]"))) / 2
        exists = starts.astype("M8[Y]") == years
        return middles[exists], np.broadcast_to(fields, exists.shape)[exists]


@stored("background")
@dataclass(frozen=True)
class Background:
    """Fields (times, *axes) without gaps, on the fitted scale. Without `times` there is one."""

    description: str
    axes: tuple[BackgroundAxis, ...]
    times: BackgroundTimes | None
    fields: Array

    def at(self, points: Columns, group: Any) -> Array:
        """The values at points whose label of ``by=`` is `group`; NaN beyond its reach."""
        places = np.array([axis.places(points[axis.name]) for axis in self.axes])
        is_beyond, places = np.isnan(places).any(axis=0), np.nan_to_num(places)
        values, totals = np.zeros((2, length(points)))
        for some, field, share in self._shares(points, group):
            found = ndimage.map_coordinates(
                self.fields[field], places[:, some], float, 1, "nearest"
            )
            values[some] += share * found
            totals[some] += share
        return np.where(is_beyond | (totals == 0), np.nan, values)

    def added_to(self, found: tuple[Array, Any], points: Columns, group: Any) -> tuple[Array, Any]:
        """A smoother's values and any errors at some points, as those of the whole surface."""
        (values, errors), guesses = found, self.at(points, group)
        if errors is not None:
            errors = np.where(np.isnan(guesses), np.nan, errors)
        return values + guesses, errors

    @property
    def n_cells(self) -> int:
        """Those of one field."""
        return math.prod(self.fields.shape[1:])

    def extended(self, later: Background, last_day: float) -> Background:
        """With the fields of another, in place of those that no row up to a day has used."""
        mine, theirs = self.times, later.times
        is_alike = [own.name for own in self.axes] == [own.name for own in later.axes] and all(
            np.array_equal(a.centres, b.centres) for a, b in zip(self.axes, later.axes, strict=True)
        )
        if mine is None or theirs is None or mine.cycle or theirs.cycle or not is_alike:
            if is_alike and np.array_equal(self.fields, later.fields):
                return self
            raise InputError(
                f"{later.description} cannot extend the model's background, since only later dates "
                "on the same grid can. Leave out background=, or fit all the data again (--refit "
                "for a recipe)."
            )
        used = max(field for _, field, share in mine.shares(np.array([last_day])) if np.any(share))
        is_new = theirs.stamps > max(mine.stamps[used], last_day)
        if (period := mine.period) is not None:
            is_new &= period.number(theirs.stamps) > period.number(last_day)
        stamps, first = np.unique(np.append(theirs.stamps[is_new], mine.stamps), return_index=True)
        fields = np.concatenate([later.fields[is_new], self.fields])[first]
        return replace(self, times=replace(mine, stamps=stamps), fields=fields)

    def _shares(self, points: Columns, group: Any) -> Iterator[Share]:
        if self.times is None:
            return iter([(slice(None), 0, 1.0)])
        days = group if self.times.name is None else points[self.times.name]
        return self.times.shares(np.broadcast_to(days, length(points)))
