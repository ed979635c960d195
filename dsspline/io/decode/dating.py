"""The time of each row, however a file spreads it over its variables."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np

from dsspline.errors import InputError
from dsspline.io.catalog import SPELLINGS, Field
from dsspline.io.decode.alignment import Alignment
from dsspline.io.decode.columns import Column, Excerpt, StoredColumn
from dsspline.io.decode.metadata.attributes import how_to_declare
from dsspline.io.decode.metadata.calendar_fields import (
    Parts,
    layout_of,
    part_named,
    part_of_day,
    sets_of_parts,
)
from dsspline.io.decode.time_parts import AssembledTimeColumn
from dsspline.io.decode.times import clock, units_a_day
from dsspline.io.decode.values import Decoded
from dsspline.io.request import Variable

# TROPOMI and GHRSST files hold one reference time, and each pixel's offset from it.
_TIME_OFFSETS = ("delta_time", "sst_dtime", "dtime")
_OBSERVED = re.compile(r"\bobs|observ|measure|acqui|\bscan|\bsampl|\bvalid", re.IGNORECASE)
_LIDAR_EPOCH = "seconds since 2018-01-01"


@dataclass(frozen=True)
class OffsetTimeColumn:
    """A reference time plus each pixel's offset, of which `per_day` make a day."""

    reference: Column
    offset: Column
    per_day: float

    @property
    def variable(self) -> Variable:
        return self.reference.variable

    @property
    def needs(self) -> tuple[StoredColumn, ...]:
        return *self.reference.needs, *self.offset.needs

    def decode(self, excerpt: Excerpt) -> Decoded:
        reference, offset = self.reference.decode(excerpt), self.offset.decode(excerpt)
        faults = dict(reference.faults)
        for fault, mask in offset.faults.items():
            faults[fault] = mask | faults.get(fault, False)
        days = reference.values + np.divide(offset.values, self.per_day, dtype=float)
        return Decoded(days, faults, remarks=reference.remarks + offset.remarks)


def time_field(alignment: Alignment) -> Field | None:
    """The one variable that holds the response's time, if there is one."""
    fields = [item for item in alignment.catalog.fields.values() if item is not alignment.response]
    # Asking a role reads attributes, which is slow in a file: try the likely names first.
    usual = [item for item in fields if item.name.lower() in SPELLINGS["time"]]
    for candidates in (alignment.coordinates, usual, fields):
        if found := [item for item in candidates if _is_time(item) and alignment.fits(item)]:
            return _observed(alignment, found)
    lidar = [item for item in fields if _counts_from_2018(alignment, item) and alignment.fits(item)]
    return alignment.nearest("time", lidar) if lidar else None


def _is_time(item: Field) -> bool:
    is_wrf = item.name == "Times" and item.dtype.kind in "OSU"
    return is_wrf or item.role == "time" or clock(item.units) is not None


def _observed(alignment: Alignment, found: list[Field]) -> Field:
    """Of several times, that of the observation; an error if the metadata do not show which."""
    tests = (
        lambda item: item.name.lower() in SPELLINGS["time"],
        lambda item: item.text("standard_name") == "time",
        lambda item: item.name.lower() != "date",
    )
    for test in tests:
        found = found if len(found) == 1 else list(filter(test, found)) or found
    try:
        return alignment.nearest("time", found)
    except InputError:
        for attribute in ("axis", "name", "long_name"):
            if likely := [item for item in found if _says_observed(item, attribute)]:
                return alignment.nearest("time", likely)
        raise


def _says_observed(item: Field, attribute: str) -> bool:
    if attribute == "axis":
        return item.text("axis") == "T"
    text = item.name.replace("_", " ") if attribute == "name" else item.text(attribute)
    # As in "time at which the observation was received".
    is_later = re.search("receiv|process|creat|updat|report|insert", text, re.IGNORECASE)
    return bool(_OBSERVED.search(text)) and not is_later


def _counts_from_2018(alignment: Alignment, item: Field) -> bool:
    """GEDI and ICESat-2 count seconds from 2018, and subsets of their files no longer say so."""
    if item.name != "delta_time" or item.units not in ("", "s", "seconds"):
        return False
    catalog = alignment.catalog
    return item.dtype.kind == "f" and bool(
        re.match(r"GEDI|ATL\d", str(catalog.attrs.get("short_name", "")).removeprefix("b'"))
        or re.match(r"(BEAM[01]{4}|gt[123][lr])/", item.path)
        or "2018" in item.text("description", "long_name")
        or catalog.matches("shot_number")
    )


def time_column(alignment: Alignment, name: str, as_time: bool = False) -> Column | None:
    """The response's time under some name, or None if the catalog shows none."""
    try:
        item = time_field(alignment)
    except InputError:
        if (parts := _parts(alignment)) is None:
            raise
        return _assembled(alignment, name, parts)
    if (assembled := _in_place_of(alignment, name, item, as_time)) is not None or item is None:
        return assembled
    as_time = as_time or item.dtype.kind in "OSU" or _counts_from_2018(alignment, item)
    return _whole(alignment, name, item, as_time)


def dated(alignment: Alignment, name: str, item: Field, as_time: bool = False) -> Column:
    """Any field as a column. One that holds only a part of the time gains the rest."""
    is_time = item.name.lower() == "time" and item is not alignment.response
    assembled = _in_place_of(alignment, name, item, as_time) if is_time else None
    return assembled or _whole(alignment, name, item, as_time)


def _in_place_of(
    alignment: Alignment, name: str, item: Field | None, as_time: bool
) -> Column | None:
    """The time from its parts, if they say more than a field does."""
    if (parts := _parts(alignment)) is None:
        return None
    if item is None or _says_less(item, parts):
        column = _assembled(alignment, name, parts)
        is_corrected = item is not None and alignment.response is None
        return replace(column, variable=replace(column.variable, corrected=is_corrected))
    is_day = parts.keys() <= {"date", "year", "month", "day", "day of year"}
    is_bare = _holds_digits(item) and not layout_of(item) and item not in parts.values()
    if not (as_time and is_day and is_bare):
        return None
    if part := part_of_day(item):
        return _assembled(alignment, name, parts | {part: item})
    raise InputError(
        f"{name!r} needs dates, and {item.path!r} in {alignment.catalog.name} holds numbers with "
        "no unit of time. If they are the time of day, declare their units as 'hhmm', 'hhmmss', "
        f"'hours' or 'seconds', for example with {how_to_declare(item.name, units='hhmm')}."
    )


def _says_less(item: Field, parts: Parts) -> bool:
    is_dates = item.dtype.kind == "M" or clock(item.units) is not None
    if item in parts.values():
        return len(parts) > 1 or not (is_dates or item.text("why_text"))
    is_finer = item.size == 1 < max(part.size for part in parts.values()) and "date" not in parts
    is_daily = item.name.lower() == "date" and (not is_dates or len(parts) > 3)
    return is_finer or is_daily


def _parts(alignment: Alignment) -> Parts | None:
    """The parts of a time that lie nearest to the response."""
    response = alignment.response
    fields = (item for item in alignment.catalog.fields.values() if item is not response)
    found = {next(iter(own.values())): own for own in sets_of_parts(fields, alignment.fits)}
    return found[alignment.nearest("time", list(found))] if found else None


def _assembled(alignment: Alignment, name: str, parts: Parts) -> AssembledTimeColumn:
    columns, layout = {}, ""
    for part, item in parts.items():
        if part == "date" and _holds_digits(item):
            part, layout = "digits", layout_of(item)
        elif part == "date" and item.text("why_text"):
            raise InputError(
                f"{name!r} needs dates, and {item.path!r} in {alignment.catalog.name} holds text. "
                f"{item.text('why_text')} Convert it, or name another variable."
            )
        columns[part] = alignment.stored(name, _as_part(part, item), part == "date")
    durations = tuple(part for part, item in parts.items() if item.dtype.kind == "m")
    variable = Variable(name, "time", "time", {})
    return AssembledTimeColumn(variable, columns, layout, durations, _about_day(parts))


def _about_day(parts: Parts) -> tuple[str, ...]:
    """A plain "day" with no month beside it may be that of a month with an unusual name."""
    day = parts.get("day of year")
    if day is None or (part_named(day.name) or ("", ""))[1] != "day":
        return ()
    if "year" in day.text("long_name").lower() or "millisecond of day" in parts:
        return ()
    return (
        f"No month was found beside {day.name}, so it was taken as the day of the year in {{}}. If "
        "there is one, call it 'month'.",
    )


def _as_part(part: str, item: Field) -> Field:
    """A field whose numbers and text are decoded as they stand, and not as dates."""
    if part == "date":
        return item
    return replace(item, attrs={**item.attrs, "units": "", "why_text": "It is part of a time."})


def _holds_digits(item: Field) -> bool:
    return (
        item.dtype.kind in "iuf" and " since " not in item.units.lower() and not clock(item.units)
    )


def _whole(alignment: Alignment, name: str, item: Field, as_time: bool) -> Column:
    """A field that needs no other, except that a reference time gains each pixel's offset."""
    if as_time and _counts_from_2018(alignment, item):
        item = replace(item, attrs={**item.attrs, "units": _LIDAR_EPOCH})
    if _is_date_in_digits(item, as_time):
        return _assembled(alignment, name, {"date": item})
    column = alignment.stored(name, item, as_time)
    if column.variable.kind != "time":
        return column
    siblings = (f"{item.group}/{offset}".lstrip("/") for offset in _TIME_OFFSETS)
    for sibling in filter(None, map(alignment.catalog.fields.get, siblings)):
        if _is_reference(item, sibling) and alignment.fits(sibling):
            offset = alignment.stored(name, sibling)
            if offset.variable.kind == "time":
                return offset
            usual = "seconds" if sibling.name == "sst_dtime" else ""
            if per_day := units_a_day(offset.variable.attrs.get("units", usual)):
                return OffsetTimeColumn(column, offset, per_day)
    return column


def _is_reference(item: Field, offset: Field) -> bool:
    """Whether a time is one for each image of a stack, which the offsets refine."""
    is_stacked = item.name == "time" and set(item.dims) < set(offset.dims)
    return item.size == 1 or (is_stacked and item.size < offset.size)


def _is_date_in_digits(item: Field, as_time: bool) -> bool:
    """Numbers such as 20200131 are dates if they say so, or if dates are wanted of them."""
    named = part_named(item.name)
    if not (as_time or item.role == "time") or not _holds_digits(item):
        return False
    if item.name.lower() == "time" and layout_of(item):
        return True
    is_wide = item.dtype.itemsize >= 4 and not item.units
    is_named = item.role == "time" or (named is not None and named[1] == "date")
    return as_time and (bool(layout_of(item)) or (is_named and is_wide))
