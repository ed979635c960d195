"""Times that are spread over several variables, such as a year, a month and a day."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dsspline.core.rows import Array
from dsspline.errors import InputError
from dsspline.io.audit.findings import NOT_A_DATE
from dsspline.io.decode.columns import Column, Excerpt, StoredColumn
from dsspline.io.decode.metadata.origins import MONTH_NAMES
from dsspline.io.decode.times import days_of_objects, month_starts
from dsspline.io.decode.values import Decoded
from dsspline.io.request import Variable

# A part of the day -> its length in seconds, and the least value that it cannot have.
DAY_PARTS = {
    "hour": (3600.0, 25),
    "minute": (60.0, 60),
    "second": (1.0, 61),
    "millisecond": (1e-3, 1000),
    "microsecond": (1e-6, 1_000_000),
    "hour of day": (3600.0, 25),
    "minute of day": (60.0, 1441),
    "second of day": (1.0, 86_401),
    "millisecond of day": (1e-3, 86_401_000),
}
_LAYOUTS = ("yyyymmdd", "yyyymmddhhmmss", "yyyymmddhhmm", "yyyymmddhh", "yyyyddd")
_DATE_PARTS = ("date", "digits", "year", "month", "day", "day of year")
_TWO_TIMES = (
    "The dates have times of day of their own, which were used for {} although another variable "
    "gives different ones."
)
_YEARS = (1000, 3000)
_TIME_OF_DAY = re.compile(r"(\d\d?):(\d\d)(?::(\d\d(?:\.\d*)?))? ?([ap]m)? ?(?:z|utc|gmt)?")
_PACKED_TIME_OF_DAY = re.compile(r"(\d\d)(\d\d)(\d\d(?:\.\d*)?)?()z?")


@dataclass(frozen=True)
class AssembledTimeColumn:
    """A time from `parts`, which are columns by what they are.

    The day is a "date"; digits such as 20200131 in a `layout`; or a "year" with a "day of year",
    or with a "month" and perhaps a "day". The rest are of `DAY_PARTS`; or digits in "hhmm" or
    "hhmmss"; or a "time of day" as text or as a duration.

    Attributes
    ----------
    durations : the parts that xarray has turned into durations, which are decoded as days.
    """

    variable: Variable
    parts: dict[str, Column]
    layout: str = ""
    durations: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()

    @property
    def needs(self) -> tuple[StoredColumn, ...]:
        return tuple(need for column in self.parts.values() for need in column.needs)

    def decode(self, excerpt: Excerpt) -> Decoded:
        decoded = {part: column.decode(excerpt) for part, column in self.parts.items()}
        with np.errstate(invalid="ignore", over="ignore"):
            amounts = {part: self._amounts(part, own) for part, own in decoded.items()}
            dates, seconds = self._days(amounts), _seconds(amounts)
            days, remarks = _joined(dates, seconds), self.remarks + self._about_years(amounts)
            if days is dates and (np.abs(dates % 1 * 86_400 - seconds) >= 3600).any():
                remarks += (_TWO_TIMES,) * any(part not in _DATE_PARTS for part in amounts)
            if "time of day" in decoded and decoded["time of day"].values.dtype.kind == "O":
                whole = _of_texts(decoded["time of day"].values, days_of_objects)
                days = np.where(np.isnan(whole), days, whole)
        faults: dict[str, Array] = {}
        for own in decoded.values():
            for fault, mask in own.faults.items():
                faults[fault] = mask & np.isnan(days) | faults.get(fault, False)
        faults[NOT_A_DATE] = np.isnan(days)
        found = {fault: mask for fault, mask in faults.items() if mask.any()}
        return Decoded(days, found, remarks=remarks)

    def _amounts(self, part: str, decoded: Decoded) -> Array:
        """A part as floats, with NaN where it is faulty. A time of day is in seconds."""
        values, faulty = decoded.values, decoded.faulty()
        if values.dtype.kind == "O":
            read = _seconds_of_text if part == "time of day" else _number_of_text
            values = _of_texts(values, lambda texts: np.array([*map(read, texts)], float))
        elif part in self.durations:
            length = DAY_PARTS[part][0] if part in DAY_PARTS else 86_400.0
            values = np.round(values * 86_400 / (1.0 if part == "time of day" else length), 6)
        return np.asarray(values if faulty is None else np.where(faulty, np.nan, values), float)

    def _days(self, amounts: Mapping[str, Array]) -> Array:
        if "date" in amounts:
            return amounts["date"]
        if "digits" in amounts:
            return self._of_digits(amounts["digits"])
        year = _full_year(amounts["year"])
        if "day of year" in amounts:
            return _day_of_year(year, amounts["day of year"])
        return _date(year, amounts["month"], amounts.get("day", np.ones(1)))

    def _of_digits(self, digits: Array) -> Array:
        days = np.full(digits.shape, np.nan)
        for layout in [self.layout] if self.layout else _LAYOUTS:
            days = np.where(np.isnan(days), _unpacked(digits, layout), days)
        if not self.layout:  # Other numbers pass for dates too, but seldom for recent ones.
            days = _within(days, *month_starts(12 * (np.array([1700, 2200]) - 1970)))
        if np.isnan(days).all() and len(np.unique(digits[np.isfinite(digits)])) > 2:
            raise InputError(
                f"{self.variable.name!r} needs dates, and {self.parts['digits'].needs[0].path!r} "
                f"holds numbers such as {np.nanmax(digits):.15g}, which are not dates as 20200131 "
                "is. Give it units such as 'seconds since 2020-01-01', or name another variable."
            )
        return days

    def _about_years(self, amounts: Mapping[str, Array]) -> tuple[str, ...]:
        year = amounts.get("year", np.empty(0))
        is_short = ((year >= 0) & (year < 99)).any() or (year.size and (year == 99).all())
        if not is_short and not self.layout.startswith("yymm"):
            return ()
        return ("Years of two digits were taken to be from 1969 to 2068, among {}.",)


def _unpacked(digits: Array, layout: str) -> Array:
    """Dates that are written as the digits of one number."""
    date, _, time = layout.partition("hh")
    day, rest = np.divmod(digits, 10.0 ** (2 + len(time))) if "hh" in layout else (digits, None)
    seconds = 0.0 if rest is None else _of_hhmmss(rest * 10.0 ** (4 - len(time)))
    after_year = 10.0 ** len(date.lstrip("y"))
    year, within = np.divmod(day, after_year)
    year = year if date.startswith("yyyy") else _full_year(year)
    if len(layout) == 10:  # Seconds since 1970 have as many digits, and would be around 1600.
        year = _within(year, 1900, 2100)
    if date.endswith("ddd"):
        return _day_of_year(year, within) + seconds / 86_400
    month, day = np.divmod(within, 100.0) if date.endswith("dd") else (within, np.ones(1))
    return _date(year, month, day) + seconds / 86_400


def _full_year(year: Array) -> Array:
    return np.where((year >= 0) & (year < 100), year + np.where(year < 69, 2000, 1900), year)


def _within(values: Array, low: float, high: Any, is_whole: bool = False) -> Array:
    is_possible = (values >= low) & (values < high) & ((values % 1 == 0) | (not is_whole))
    return np.where(is_possible, values, np.nan)


def _into(months: Array, n_months: int, day: Array) -> Array:
    """A numbered day of the period that starts in some month since January 1970."""
    start, end = (month_starts(np.nan_to_num(months) + step) for step in (0, n_months))
    return np.where(np.isnan(months), np.nan, start + _within(day - 1, 0, end - start))


def _date(year: Array, month: Array, day: Array) -> Array:
    months = 12 * (_within(year, *_YEARS, True) - 1970) + _within(month, 1, 13, True) - 1
    return _into(months, 1, day)


def _day_of_year(year: Array, day: Array) -> Array:
    return _into(12 * (_within(year, *_YEARS, True) - 1970), 12, day)


def _seconds(amounts: Mapping[str, Array]) -> Array:
    total = amounts.get("time of day", np.zeros(1))
    for part, factor in (("hhmm", 100), ("hhmmss", 1)):
        total = total + _of_hhmmss(amounts[part] * factor) if part in amounts else total
    for part, (length, end) in DAY_PARTS.items():
        total = total + length * _within(amounts[part], 0, end) if part in amounts else total
    return _within(total, 0, 86_401)


def _joined(days: Array, seconds: Array) -> Array:
    """Days that are past their midnights have their times, which the other parts only repeat."""
    return days if (days % 1 > 0).any() else days + seconds / 86_400


def _of_hhmmss(digits: Array) -> Array:
    hour, minute, second = digits // 10_000, digits // 100 % 100, digits % 100
    return 3600 * _within(hour, 0, 25) + 60 * _within(minute, 0, 60) + _within(second, 0, 61)


def _of_texts(texts: Array, read: Callable[[Array], Array]) -> Array:
    codes, distinct = pd.factorize(texts.ravel())
    return np.asarray(read(distinct)[codes]).reshape(texts.shape)


def _number_of_text(text: str) -> float:
    if text[:3].lower() in MONTH_NAMES:
        return MONTH_NAMES.index(text[:3].lower()) + 1
    return float(text) if re.fullmatch(r"\d+\.?\d*", text) else np.nan


def _seconds_of_text(text: str) -> float:
    match = _TIME_OF_DAY.fullmatch(text.lower()) or _PACKED_TIME_OF_DAY.fullmatch(text.lower())
    if match is None:
        return np.nan
    hour, minute, second = (float(part or 0) for part in match.groups()[:3])
    if minute >= 60 or second >= 61 or (match[4] and hour > 12):
        return np.nan
    hour = hour % 12 + 12 * (match[4] == "pm") if match[4] else hour
    return 3600 * hour + 60 * minute + second
