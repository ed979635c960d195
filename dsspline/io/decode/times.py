"""Times of any unit and calendar as days since 1970, and the periods that group them."""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from dsspline.core.rows import Array, from_days, to_days
from dsspline.io.decode.metadata.origins import Epoch, read_origin

_MICROSECONDS_A_DAY = 86_400e6
_UNITS_A_DAY = {
    spelling: count
    for count, spellings in [
        (1.0, "d day days"),
        (24.0, "h hr hrs hour hours"),
        (1_440.0, "min mins minute minutes"),
        (86_400.0, "s sec secs second seconds"),
        (86_400e3, "ms msec msecs millisec millisecs millisecond milliseconds"),
        (86_400e6, "us usec usecs microsec microsecs microsecond microseconds"),
        (86_400e9, "ns nsec nsecs nanosecond nanoseconds"),
    ]
    for spelling in spellings.split()
}
_DAYS_A_UNIT = {"week": 7, "weeks": 7, "common_year": 365, "common_years": 365}
_MONTHS_A_UNIT = {"month": 1, "months": 1, "year": 12, "years": 12, "yr": 12, "yrs": 12}
_COUNTED = re.compile(
    r"(?:(\d+\.?\d*(?:e-?\d+)?)\s*|(?:utc|gps|tai|julian|decimal|fractional|elapsed|number of)\s+)?"
    r"(\S+?)(?:\s+(?:since|after|from|ref)\b|\s*@)\s*(.*)",
    re.IGNORECASE | re.DOTALL,
)
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_CALENDAR_NAMES = dict.fromkeys(("", "utc", "tai", "gps"), "standard")
_CALENDAR_NAMES |= {"360": "360_day", "365": "365_day", "366": "366_day", "no_leap": "noleap"}
# In days from 1 January 1970 of the Julian calendar: March 1900 to February 2100, and the reform.
_SAME_LEAP_YEARS = (-25_508, 47_541)
_REFORM = -141_440
_DAYS_A_MONTH = 365.2425 / 12
_FIRST_MONDAY = 4  # 5 January 1970


def units_a_day(units: str) -> float | None:
    """How many of a unit of duration make a day; None for any other unit."""
    return _UNITS_A_DAY.get(units.strip().lower())


@dataclass(frozen=True)
class Clock:
    """Counts of a unit from an origin, which lies `origin` such units after 1970.

    A unit of some `months` has no fixed length. Its origin lies `origin` days into the month that
    is `first_month` months after January 1970.
    """

    per_day: float
    origin: float
    calendar: str
    months: float = 0.0
    first_month: int = 0

    def days(self, counts: Array) -> Array:
        """Days since 1970 in the real calendar."""
        if self.months:
            return self._month_days(np.multiply(counts, self.months, dtype=float))
        days = np.add(counts, self.origin, dtype=float) / self.per_day
        if self.calendar == "julian":
            return _julian_days(days)
        return days if self.calendar in _REAL_CALENDARS else _real_days(days, self.calendar)

    def _month_days(self, months: Array) -> Array:
        usable = np.abs(months) < 1e6
        months = np.round(np.where(usable, months, 0.0), 6) + self.first_month
        start, end = (month_starts(np.floor(months) + step) for step in (0, 1))
        into = np.minimum(self.origin, end - start - 1 + self.origin % 1)
        return np.where(usable, start + into + months % 1 * (end - start), np.nan)


def month_starts(months: Array) -> Array:
    """Days since 1970 of the first days of months, which count from January 1970."""
    return np.asarray(months).astype(np.int64).astype("M8[M]").astype("M8[D]").astype(float)


class TimeUnits(NamedTuple):
    """The parts of units such as "3 hours since 2020-01-01"."""

    multiple: float
    unit: str
    origin: str

    @property
    def is_duration(self) -> bool:
        """Whether the unit is one of time."""
        return any(self.unit in known for known in (_UNITS_A_DAY, _DAYS_A_UNIT, _MONTHS_A_UNIT))


@lru_cache(maxsize=256)
def split_units(units: str) -> TimeUnits | None:
    """The parts of units that count from something; None for any other units."""
    if (match := _COUNTED.fullmatch(units.strip())) is None:
        return None
    return TimeUnits(float(match[1] or 1), match[2].lower(), match[3])


@lru_cache(maxsize=256)
def clock(units: str, calendar: str = "") -> Clock | None:
    """The clock of CF units such as "seconds since 2010-01-01"; None if they are not that."""
    parts = split_units(units)
    if parts is None or not parts.is_duration or not parts.multiple:
        return None
    if (origin := read_origin(parts.origin)) is None:
        return None
    calendar = _CALENDAR_NAMES.get(calendar.lower(), calendar.lower())
    if (days := _days_in_calendar(origin, calendar)) is None:
        return None
    if months := _MONTHS_A_UNIT.get(parts.unit, 0) * parts.multiple:
        if calendar != "360_day":
            into, first = origin.day - 1 + origin.seconds / 86_400, 12 * (origin.year - 1970)
            return Clock(1.0, into, calendar, months, first + origin.month - 1)
        per_day = 1 / (30 * months)
    else:
        per_day = (units_a_day(parts.unit) or 1 / _DAYS_A_UNIT[parts.unit]) / parts.multiple
    return Clock(per_day, (days * 86_400 + origin.seconds) * per_day / 86_400, calendar)


def _days_in_calendar(origin: Epoch, calendar: str) -> int | None:
    """The days from a calendar's own 1 January 1970 to a date; None if it has no such date."""
    import cftime

    if origin.year == 0 and calendar in ("standard", "gregorian", "julian"):
        return None
    try:
        with warnings.catch_warnings(action="ignore", category=cftime.CFWarning):
            date = cftime.datetime(*origin[:3], calendar=calendar)
            return int((date - cftime.datetime(1970, 1, 1, calendar=calendar)).days)
    except (ValueError, TypeError):
        return None


def _julian_days(days: Array) -> Array:
    """Producers who write "julian" on modern dates mean the days that those dates name."""
    is_other = (days < _SAME_LEAP_YEARS[0]) | (days >= _SAME_LEAP_YEARS[1])
    if not (is_other & (np.abs(days) < 1e7)).any():
        return days
    # Before the reform, Julian dates were the real ones. By 1970 they were 13 days behind.
    modern = _real_days(np.maximum(days, _REFORM), "julian")
    return np.where(days < _REFORM, days + 13, modern)


def _real_days(days: Array, calendar: str) -> Array:
    """Put the dates of a model's calendar on the real dates, squeezing months that are too long."""
    import cftime

    usable = np.abs(days) < 1e7
    if not usable.any():
        return np.full(days.shape, np.nan)
    whole, inverse = np.unique(np.floor(days[usable]), return_inverse=True)
    dates = cftime.num2date(whole, "days since 1970-01-01", calendar)
    months = np.array([(date.year - 1970) * 12 + date.month - 1 for date in dates], "M8[M]")
    start, length = (
        to_days(months.astype("M8[D]")),
        to_days((months + np.timedelta64(1, "M")).astype("M8[D]")),
    )
    squeeze = np.minimum(1.0, (length - start) / [date.daysinmonth for date in dates])
    into_month = np.array([date.day - 1.0 for date in dates])[inverse] + days[usable] % 1.0
    result = np.full(days.shape, np.nan)
    result[usable] = start[inverse] + into_month * squeeze[inverse]
    return result


def days_of_objects(dates: Array) -> Array:
    """Days since 1970 of distinct cftime dates, datetimes or year-first texts; else NaN."""
    if len(dates) and hasattr(dates[0], "calendar"):
        import cftime

        units, calendar = "microseconds since 1970-01-01", dates[0].calendar
        found = clock(units, calendar)
        assert found is not None
        return found.days(np.asarray(cftime.date2num(list(dates), units, calendar)))
    texts = pd.Series([str(date) for date in dates], dtype="string")
    texts = texts.str.replace(r"^(\d{4}-\d\d-\d\d)_", r"\1T", regex=True)  # As WRF writes them.
    # 01/02/2020 could be in either month, and 2359 is more likely a time of day than a year.
    return to_days(parse_dates(texts.where(texts.str.match(r"\d{4}."))).to_numpy())


def parse_dates(texts: pd.Series) -> pd.Series:
    """Dates that start with the year or name the month, in UTC; NaT for other texts."""
    # Left to itself, pandas reads 2020-13-01 as a day in January.
    texts = texts.mask(texts.str.match(r"\d{4}[-/. ](1[3-9]|[2-9]\d)\b").fillna(False))
    parsed = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce").dt.as_unit("us")
    if (rest := parsed.isna() & texts.notna()).any():
        other = pd.to_datetime(texts[rest], format="mixed", utc=True, errors="coerce")
        parsed = parsed.fillna(other.dt.as_unit("us"))
    return parsed.dt.tz_localize(None)


def microseconds(days: Array | float) -> Array:
    """Whole microseconds, so that equal instants are equal whatever units they came in."""
    return np.rint(np.multiply(days, _MICROSECONDS_A_DAY))


@dataclass(frozen=True)
class Period:
    """A whole number of months, or a length in microseconds; both count from 1970."""

    months: int = 0
    length: float = 0.0
    origin: float = 0.0

    @staticmethod
    def parse(text: str) -> Period | None:
        """Read "1D", "6h", "1W", "1MS", "month", "1Y" and the like."""
        match = re.fullmatch(r"([1-9]\d{0,5})?\s*([A-Za-z]+)", text)
        if match is None or match[2] in ("m", "ms"):  # Minutes or months? Neither is guessed.
            return None
        count, unit = int(match[1] or 1), match[2].lower()
        for months, spellings in [(1, "m ms me month months"), (12, "y ys ye year years")]:
            if unit in spellings.split():
                return Period(months=count * months)
        if unit in ("w", "week", "weeks"):
            return Period(0, count * 7 * _MICROSECONDS_A_DAY, _FIRST_MONDAY * _MICROSECONDS_A_DAY)
        per_day = units_a_day("day" if unit == "date" else unit)
        return None if per_day is None else Period(length=count * _MICROSECONDS_A_DAY / per_day)

    def start(self, days: Array) -> Array:
        """The start of each time's period, in days since 1970."""
        usable = np.abs(days) < 1e8
        days = np.where(usable, days, 0.0)
        starts = self._month_start(days) if self.months else self.start_of(self.number(days))
        return np.where(usable, starts, np.nan)

    @property
    def days(self) -> float:
        """The mean length."""
        return self.months * _DAYS_A_MONTH or self.length / _MICROSECONDS_A_DAY

    def number(self, days: Array | float) -> Array:
        """Which period each time falls in, as whole numbers that count from 1970."""
        instants = microseconds(np.clip(days, -1e8, 1e8))
        if not self.months:
            return np.floor((instants - self.origin) / self.length).astype(np.int64)
        dates = np.floor(instants / _MICROSECONDS_A_DAY).astype(np.int64).astype("M8[D]")
        return dates.astype("M8[M]").astype(np.int64) // self.months

    def start_of(self, numbers: Array | int) -> Array:
        """The starts of some numbered periods, in days since 1970."""
        if self.months:
            return to_days(np.multiply(numbers, self.months).astype("M8[M]").astype("M8[D]"))
        return (np.multiply(numbers, self.length) + self.origin) / _MICROSECONDS_A_DAY

    def text(self, numbers: Array) -> str:
        """The starts of a first and a last numbered period, as dates."""
        starts = from_days(self.start_of(numbers))
        return " to ".join(np.datetime_as_string(starts, unit="auto"))

    def starts_between(self, first: float, last: float, most: int) -> Array:
        """The starts of the periods from one start to another; none if there are over `most`."""
        shortest = 28.0 * self.months or self.length / _MICROSECONDS_A_DAY
        if (last - first) / shortest > most:
            return np.empty(0)
        return np.unique(self.start(np.arange(first + shortest / 2, last, shortest)))

    def _month_start(self, days: Array) -> Array:
        # Calendar arithmetic is slow, and a block holds few distinct days.
        codes, distinct = pd.factorize(np.floor(microseconds(days) / _MICROSECONDS_A_DAY).ravel())
        return self.start_of(self.number(distinct))[codes].reshape(days.shape)
