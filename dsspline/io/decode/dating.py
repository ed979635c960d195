"""The time of each row, however a file spreads it over its variables."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dsspline.io.catalog import SPELLINGS, Field
from dsspline.io.decode.alignment import Alignment
from dsspline.io.decode.columns import (
    Column,
    Excerpt,
    StoredColumn,
)
from dsspline.io.decode.times import units_a_day
from dsspline.io.decode.values import Decoded
from dsspline.io.request import Variable

# TROPOMI and GHRSST files hold one reference time, and each pixel's offset from it.
_TIME_OFFSETS = ("delta_time", "sst_dtime", "dtime")


@dataclass(frozen=True)
class OffsetTimeColumn:
    """A file's one reference time plus each pixel's offset, of which `per_day` make a day."""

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
        return Decoded(days, faults)


def time_field(alignment: Alignment) -> Field | None:
    """The one variable that holds the response's time, if there is one."""
    response = alignment.response
    named = [] if response is None else response.text("coordinates").split()
    named = [name.rpartition("/")[2] for name in named]
    fields = [item for item in alignment.catalog.fields.values() if item is not response]
    # Asking a role reads attributes, which is slow in a file: try the likely names first.
    usual = [item for item in fields if item.name.lower() in SPELLINGS["time"]]
    for candidates in ([item for item in fields if item.name in named], usual, fields):
        found = [item for item in candidates if item.role == "time" and alignment.fits(item)]
        marked = [item for item in found if item.text("standard_name") == "time"]
        if found:
            return alignment.nearest("time", [i for i in found if i in usual] or marked or found)
    return None


def time_column(alignment: Alignment, name: str, as_time: bool = False) -> Column | None:
    """The response's time under some name, or None if the catalog shows none."""
    item = time_field(alignment)
    return None if item is None else dated(alignment, name, item, as_time)


def dated(alignment: Alignment, name: str, item: Field, as_time: bool = False) -> Column:
    """Any field as a column; a lone reference time gains each pixel's offset."""
    column = alignment.stored(name, item, as_time)
    if column.variable.kind != "time" or item.size != 1:
        return column
    siblings = (f"{item.group}/{offset}".lstrip("/") for offset in _TIME_OFFSETS)
    for sibling in filter(None, map(alignment.catalog.fields.get, siblings)):
        if alignment.fits(sibling):
            offset = alignment.stored(name, sibling)
            if offset.variable.kind == "time":
                return offset
            if per_day := units_a_day(offset.variable.attrs.get("units", "")):
                return OffsetTimeColumn(column, offset, per_day)
    return column
