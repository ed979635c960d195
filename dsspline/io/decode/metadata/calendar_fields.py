"""Which variables hold the parts of a time, by their names and units."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache

from dsspline.io.catalog import Field
from dsspline.io.decode.metadata.attributes import key
from dsspline.io.decode.times import split_units, units_a_day

_NAMES = {
    "year": "year yyyy yy yr years",
    "month": "month mon mo mth mnth months monthname monthnumber",
    "day": "dayofmonth day da dd dy dom days",
    "day of year": "dayofyear doy yday jday julianday julday ddd yearday dayofyr",
    "date": "date yyyymmdd ymd yymmdd yyyyddd yyyymmddhh",
    "hour": "hour hh hr hours hourofday",
    "minute": "minute min mn mi minutes",
    "second": "second sec ss seconds secs",
    "millisecond": "millisecond msec ms millisec milliseconds",
    "microsecond": "microsecond usec microsec microseconds",
    "second of day": "secondofday secondsofday secofday sod datesec secondsinday",
    "millisecond of day": "millisecondofday millisecondsofday msecofday msofday msod",
    "time": "time timeofday hhmm hhmmss hrmn tod",
    "mm": "mm",
}
_PARTS = {name: part for part, names in _NAMES.items() for name in names.split()}
_AFFIXED = re.compile(
    r"(obs|observation|acq|acquisition|scan|scantime|sample|meas|measurement|utc|gmt|time|)"
    rf"({'|'.join(_PARTS)})(utc|gmt|)"
)
_LAYOUT = re.compile(r"\b(?:yyyy|yy)(?:mmdd(?:hh(?:mm(?:ss)?)?)?|ddd|mm)\b")
# Beside a whole date, these are more likely amounts, such as hours of sunshine or a heart rate.
_AMOUNTS = ("hours", "hr", "minutes", "min", "seconds", "secs", "sod")
_SMALLER = ("minute", "second", "millisecond", "microsecond")
_OF_DAY = {24: "hour", 1440: "minute", 86_400: "second", 86_400_000: "millisecond"}

Parts = dict[str, Field]


@lru_cache(maxsize=8192)
def part_named(name: str) -> tuple[str, str] | None:
    """The prefix of a name such as "scan_year", and the part of a time that it stands for."""
    if key(name) in _PARTS:
        return "", _PARTS[key(name)]
    match = _AFFIXED.fullmatch(key(name))
    return match and (match[1].replace("utc", "").replace("gmt", ""), _PARTS[match[2]])


def layout_of(item: Field) -> str:
    """The layout of digits, such as "yyyymmdd", that a field's name or attributes give."""
    texts = [item.name.replace("_", " "), item.units, item.text("format", "long_name")]
    text = " ".join(texts).replace("%Y%m%d", "yyyymmdd").replace("%H%M%S", "hhmmss").lower()
    match = _LAYOUT.search(text)
    return match[0] if match else ""


def sets_of_parts(fields: Iterable[Field], fits: Callable[[Field], bool]) -> Iterator[Parts]:
    """Each set of fields in one group that gives at least a month, by what they are."""
    families: dict[tuple[str, str], dict[str, list[Field]]] = defaultdict(lambda: defaultdict(list))
    for item in fields:
        if (named := part_named(item.name)) is not None:
            families[item.group, named[0]][named[1]].append(item)
    for family in families.values():
        if "year" in family or "date" in family:
            usable = {p: [i for i in own if fits(i)] for p, own in family.items()}
            found = _told_apart({part: own for part, own in usable.items() if own})
            if (day := _day(found)).keys() == {"date"}:
                found = {part: f for part, f in found.items() if key(f.name) not in _AMOUNTS}
            if day:
                yield day | (_time_of_day(found) if day.keys() != {"year", "month"} else {})


def _told_apart(family: dict[str, list[Field]]) -> Parts:
    """NDBC's MM is the month and its mm the minute. One alone is whichever is lacking."""
    found = {part: own[0] for part, own in family.items() if part != "mm"}
    for item in sorted(family.get("mm", []), key=lambda item: item.name):
        is_month = "month" not in found and "year" in found and "day of year" not in found
        found.setdefault("month" if is_month else "minute", item)
    return {part: item for part, item in found.items() if _may_be(part, item)}


def _may_be(part: str, item: Field) -> bool:
    """A "min" in kelvin is no minute, and a "day" since 1970 is no part of a time."""
    units = item.units
    if part in ("date", "time"):
        return item.dtype.kind not in "cV"
    if item.dtype.kind in "McV" or re.search(r"since \d", units):
        return False
    is_vague = key(item.name) in ("min", "mm", "ms", "ss", "mi", "sod")
    return not (is_vague and units) or bool(units_a_day(units)) or key(units) in ("mo", "mn", "1")


def _day(found: Parts) -> Parts:
    if "date" in found and found["date"].dtype.kind == "M":
        return {"date": found["date"]}
    for parts in (("year", "month", "day"), ("year", "day of year"), ("date",), ("year", "month")):
        if all(part in found for part in parts):
            return {part: found[part] for part in parts}
    # With no month, as in SeaDAS's files, the day is that of the year.
    is_ordinal = "year" in found and "day" in found
    return {"year": found["year"], "day of year": found["day"]} if is_ordinal else {}


def _time_of_day(found: Parts) -> Parts:
    if "time" in found and (part := _kind_of_time(found["time"])):
        return {part: found["time"]}
    in_one = [part for part in ("second of day", "millisecond of day") if part in found]
    if "hour" in found and ("second" in found or not in_one):
        parts = {"hour": found["hour"]}
        for part in _SMALLER:
            if part not in found:
                break
            parts[part] = found[part]
        return parts
    if in_one:
        return {in_one[0]: found[in_one[0]]}
    # With no hour, the largest part that there is counts from midnight.
    largest = next((part for part in _SMALLER[:3] if part in found), None)
    if largest is None or key(found[largest].name) in ("min", "mm", "mi", "ms", "ss"):
        return {}
    parts = {f"{largest} of day": found[largest]}
    has_fraction = largest == "second" and "millisecond" in found
    return parts | ({"millisecond": found["millisecond"]} if has_fraction else {})


def _kind_of_time(item: Field) -> str:
    """What a variable called "time" is beside a date; nothing if it is not a time of day."""
    if item.dtype.kind in "mOSU":
        return "time of day"
    said = f"{item.name} {item.units} {item.text('long_name', 'format')}".lower()
    if item.dtype.kind == "M" or re.search(r"since \d{4}", said):
        return ""
    if "hhmm" in said or key(item.name) in ("acqtime", "hrmn"):
        return "hhmmss" if "hhmmss" in said else "hhmm"
    part = part_of_day(item)
    is_of_day = part == "hour of day" or re.search(r"midnight|of.?(the )?day|utc|gmt|00:00", said)
    return part if is_of_day else ""


def part_of_day(item: Field) -> str:
    """What a field is if it counts from midnight, as "second of day"; nothing without a unit."""
    counted = split_units(item.units)
    unit = _OF_DAY.get(int(units_a_day(counted.unit if counted else item.units) or 0))
    return f"{unit} of day" if unit else ""
