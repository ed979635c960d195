"""Why rows are left out, what else a read found, and the errors and warnings made of that."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from dsspline.core.stored import stored
from dsspline.errors import InputError
from dsspline.io.request import Request
from dsspline.wording import counted, listed

# A reason for leaving a row out is a variable's name followed by one of these phrases.
MISSING = "is missing"
INVALID = "is outside its valid range"
FLAGGED = "is one of its flag_values"
NAN = "is NaN, which is not its declared fill value"
UNWRITTEN = "is an undeclared fill value"
INFINITE = "is infinite"
UNDEFINED = "is not a finite number"
NOT_A_DATE = "is not a date"
NOT_POSITIVE = "is not positive"
NO_WEIGHT = "is too small or too large to give a weight"
NOT_A_LONGITUDE = "is not a longitude"
NOT_A_LATITUDE = "is not a latitude"
ABSENT_CHUNK = "is in a chunk that the store lacks"

# Reasons that concern no one variable.
FILTERED = "rejected by the filter"
MASKED = "outside the mask"
IN_A_COPY = "in a copy of another file"
IN_A_SUPERSEDED_FILE = "in a superseded file"

ABSENT_ATTRIBUTE = "dsspline_absent_chunks"
ABSENT_REMEDY = (
    "If absent chunks mean the store's fill value, as in dry spells of rain, say so with "
    "dsspline.Granules(path, absent_chunks='fill'), with --absent-chunks fill, or for a Dataset "
    f"with assign_attrs({ABSENT_ATTRIBUTE}='fill')."
)
_STALE_RANGE = (
    "If the values were converted since the range was declared, delete the attributes "
    "valid_range, valid_min and valid_max."
)


def about(name: str, phrase: str) -> str:
    """A reason that concerns one variable, without its group path."""
    return f"{name.rpartition('/')[2]} {phrase}"


def is_expected(reason: str) -> bool:
    """Whether the data declare it or the user asked for it, so that it needs no warning."""
    return reason.endswith((MISSING, INVALID, FLAGGED, FILTERED, MASKED))


@stored("findings")
@dataclass(frozen=True, slots=True)
class Findings:
    """Oddities of rows, beyond the reasons for leaving them out.

    Attributes
    ----------
    n_swapped : rows whose latitude is impossible, but possible as a longitude.
    wide : some longitude is impossible as a latitude.
    remarks : a sentence, with {} for a count of rows -> that count.
    groups : the labels of ``by=`` in blocks that lost rows, among which are the empty groups.
    """

    n_swapped: int = 0
    wide: bool = False
    remarks: Mapping[str, int] = field(default_factory=dict)
    groups: frozenset[Any] = frozenset()

    def __add__(self, other: Findings) -> Findings:
        remarks = self.remarks
        if other.remarks:
            remarks = dict(Counter(self.remarks) + Counter(other.remarks))
        n_swapped, wide = self.n_swapped + other.n_swapped, self.wide or other.wide
        return Findings(n_swapped, wide, remarks, self.groups | other.groups)

    def check_positions(self, request: Request, n_used: int) -> None:
        """Refuse longitudes and latitudes that are the wrong way round."""
        if not self.wide and self.n_swapped > 0.01 * n_used:
            lon, lat = request.positions[0]
            raise InputError(
                f"Longitude and latitude seem to be swapped: the latitude {lat!r} is beyond ±90 "
                f"in {counted(self.n_swapped, 'row')}, and the longitude {lon!r} never is. Give "
                f"the longitude first, as in sphere({lat}, {lon})."
            )

    def sentences(self) -> list[str]:
        """The remarks, with their counts."""
        return [text.replace("{}", counted(n, "row")) for text, n in self.remarks.items()]


def no_rows(description: str, dropped: Mapping[str, int], more: str = "") -> InputError:
    """The error for data that leave nothing to fit."""
    if not dropped:
        return InputError(f"{description} has no usable rows: it is empty.{more} Pass other data.")
    remedy = "Loosen the filter" if FILTERED in dropped else "Check the variables named"
    if MASKED in dropped:
        remedy = "Check that the mask is true where the field exists and that it covers the rows"
    if any(reason.endswith(INVALID) for reason in dropped):
        more += f" {_STALE_RANGE}"
    return InputError(
        f"{description} has no usable rows. Left out: {_by_reason(dropped)}.{more} "
        f"{remedy}, or pass other data."
    )


def unexpected(dropped: Mapping[str, int]) -> dict[str, int]:
    """The rows left out that neither the data declare nor the user asked for."""
    return {reason: n for reason, n in dropped.items() if not is_expected(reason)}


def left_out(dropped: Mapping[str, int], files: Iterable[str] = ()) -> list[str]:
    """A sentence about the unexpected rows, if there are any."""
    if not (odd := unexpected(dropped)):
        return []
    place = f" of {names}" if (names := listed(files)) else ""
    sentences = [f"Left out {counted(sum(odd.values()), 'row')}{place}: {_by_reason(odd)}."]
    if any(reason.endswith(ABSENT_CHUNK) for reason in odd):
        sentences.append(
            "A missing chunk was lost, or held only fill values and was never written; a store "
            "written with write_empty_chunks=True lacks only lost ones. " + ABSENT_REMEDY
        )
    return sentences


def stale_ranges(dropped: Mapping[str, int], n_used: int) -> list[str]:
    """A sentence when a valid range removes so many rows that it may be from before an edit."""
    invalid = {reason: n for reason, n in dropped.items() if reason.endswith(INVALID)}
    if sum(invalid.values()) <= max(0.1 * n_used, 10):
        return []
    return [f"Left out: {_by_reason(invalid)}. {_STALE_RANGE}"]


def _by_reason(dropped: Mapping[str, int]) -> str:
    ordered = sorted(dropped.items(), key=lambda item: (-item[1], item[0]))
    return "; ".join(f"{reason} ({counted(count, 'row')})" for reason, count in ordered)
