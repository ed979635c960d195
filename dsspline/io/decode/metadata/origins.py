"""The origin in units of time such as "hours since 1992-10-8 15:15:42.5 -6:00"."""

from __future__ import annotations

import re
from typing import NamedTuple

MONTH_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")

_MONTH = rf"(?P<m>{'|'.join(MONTH_NAMES)})[a-z]*\.?"
_DATES = [
    re.compile(pattern + r"(?!\d)")
    for pattern in (
        r"(?P<a>\d\d?)[-/.](?P<b>\d\d?)[-/.](?P<y>\d{4})",
        r"(?P<y>[-+]?\d{1,4})-(?P<m>\d\d?)-(?P<d>\d\d?)",
        r"(?P<y>\d{4})[/. ](?P<m>\d\d?)[/. ](?P<d>\d\d?)(?!:)",
        r"(?P<y>\d{4})(?P<m>\d\d)(?P<d>\d\d)?",
        rf"(?P<y>\d{{4}})[-/ ]{_MONTH}[-/ ](?P<d>\d\d?)",
        rf"(?P<d>\d\d?)(?:st|nd|rd|th)?[-/ ]?{_MONTH}[-/, ]*(?P<y>\d{{4}})",
        rf"{_MONTH}[- ](?P<d>\d\d?)(?:st|nd|rd|th)?[-, ]+(?P<y>\d{{4}})",
        r"(?P<y>\d{4})(?:-(?P<m>\d\d?))?(?![-/.])",
    )
]
_TIME_OF_DAY = re.compile(
    r"(?:(?:,? (?:at )?|t ?|_)(?P<h>\d\d?)(?::?(?P<m>\d\d?)(?::?(?P<s>\d\d?(?:\.\d*)?))?)?)?"
    r"(?: ?\(?(?:z|utc?|gmt|tai|gps)\)?)?"
    r"(?:(?: ?(?P<sign>[-+])| )(?P<zone_h>\d\d??)(?::?(?P<zone_m>\d\d))?)?(?: ?utc)?"
)


class Epoch(NamedTuple):
    """A date, which its calendar may yet refuse, and the seconds from its midnight in UTC."""

    year: int
    month: int
    day: int
    seconds: float


def has_date(text: str) -> bool:
    """Whether an origin tries to be a date, as "midnight" and "launch" do not."""
    return re.search(r"\d{4}|\d[-/.]\w+[-/.]\d", text) is not None


def read_origin(text: str) -> Epoch | None:
    """An origin as UDUNITS or xarray reads it; None unless every part of it is understood."""
    text = " ".join(text.lower().split())
    # Some producers put the time of day first: "00:00:00 UTC on 1 January 1970".
    text = re.sub(r"^(\d\d?:[\d:.]+(?: ?(?:utc|z))?),? (?:on )?(.+)", r"\2 \1", text)
    match = next(filter(None, (pattern.match(text) for pattern in _DATES)), None)
    if match is None:
        return None
    date, seconds = _date(match.groupdict()), _seconds(text[match.end() :])
    return None if date is None or seconds is None else Epoch(*date, seconds)


def _date(parts: dict[str, str]) -> tuple[int, int, int] | None:
    if "a" in parts:
        month, day = sorted((int(parts["a"]), int(parts["b"])))
        # 2-3-1970 may be in February or in March.
        return (int(parts["y"]), month, day) if day == month or day > 12 else None
    named = parts["m"] or "1"
    month = MONTH_NAMES.index(named) + 1 if named in MONTH_NAMES else int(named)
    return int(parts["y"]), month, int(parts.get("d") or 1)


def _seconds(text: str) -> float | None:
    if (match := _TIME_OF_DAY.fullmatch(text)) is None:
        return None
    hour, minute, second, zone_hour, zone_minute = (
        float(match[part] or 0) for part in ("h", "m", "s", "zone_h", "zone_m")
    )
    if hour > 23 or minute > 59 or second >= 61 or zone_hour > 14 or zone_minute > 59:
        return None
    zone = (3600 * zone_hour + 60 * zone_minute) * (-1 if match["sign"] == "-" else 1)
    return 3600 * hour + 60 * minute + second - zone
