"""Times of any unit and calendar as days since 1970, and the periods that group them."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from dsspline.core.rows import Array, from_days, to_days

_MICROSECONDS_A_DAY = 86_400e6
_UNITS_A_DAY = {
    spelling: count
    for count, spellings in [
        (1.0, "d day days"),
        (24.0, "h hr hrs hour hours"),
        (1_440.0, "min mins minute minutes"),
        (86_400.0, "s sec secs second seconds"),
        (86_400e3, "ms msec msecs millisec millisecond milliseconds"),
        (86_400e6, "us microsecond microseconds"),
        (86_400e9, "ns nanosecond nanoseconds"),
    ]
    for spelling in spellings.split()
}
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian", "julian")
_DAYS_A_MONTH = 365.2425 / 12
_FIRST_MONDAY = 4  # 5 January 1970


def units_a_day(units: str) -> float | None:
    """How many of a unit of duration make a day; None for any other unit."""
    return _UNITS_A_DAY.get(units.strip().lower())


@dataclass(frozen=True)
class Clock:
    """Counts of a unit from an origin, which lies `origin` such units after 1970."""

    per_day: float
    origin: float
    calendar: str

    def days(self, counts: Array) -> Array:
        """Days since 1970 in the real calendar."""
        days = np.add(counts, self.origin, dtype=float) / self.per_day
        return days if self.calendar in _REAL_CALENDARS else _real_days(days, self.calendar)


@lru_cache(maxsize=256)
def clock(units: str, calendar: str = "") -> Clock | None:
    """The clock of CF units such as "seconds since 2010-01-01"; None if they are not that."""
    match = re.fullmatch(r"\s*(\w+)\s+since\s+(.+)", units, re.IGNORECASE)
    per_day = units_a_day(match[1]) if match else None
    if match is None or per_day is None:
        return None
    import cftime

    calendar = calendar.lower() or "standard"
    calendar = "standard" if calendar in ("utc", "tai") else calendar
    try:
        origin = cftime.num2date(0, f"days since {_spelt_out(match[2])}", calendar)
    except (ValueError, TypeError):
        return None
    # 1 January 1970 is 19 December 1969 in the Julian calendar.
    date = (1969, 12, 19) if calendar == "julian" else (1970, 1, 1)
    epoch = cftime.datetime(*date, calendar=calendar, has_year_zero=origin.has_year_zero)
    return Clock(per_day, (origin - epoch).total_seconds() * per_day / 86_400, calendar)


def _spelt_out(origin: str) -> str:
    # cftime silently drops a time of day that follows two spaces or has no minutes.
    return re.sub(r"^(\d+-\d+-\d+[ T]\d\d?)(?![\d:.])", r"\1:00", " ".join(origin.split()))


def _real_days(days: Array, calendar: str) -> Array:
    """Put the dates of a model's calendar on the real dates, squeezing months that are too long."""
    import cftime

    usable = np.abs(days) < 1e7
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
