"""What a file, store or table holds, as far as its metadata tell."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import cached_property
from typing import Any

import numpy as np

from dsspline.errors import InputError
from dsspline.wording import listed

SPELLINGS = {
    "longitude": ("lon", "longitude", "long", "lons", "lng", "nav_lon"),
    "latitude": ("lat", "latitude", "lats", "nav_lat"),
    "time": ("time", "datetime", "date", "timestamp", "date_time"),
}
UNNAMED = "phony_dim_"  # What netCDF calls the dimensions of plain HDF5.

_DIRECTIONS = {"longitude": "e|east", "latitude": "n|north"}
_NAMES_SHOWN = 40


@dataclass(frozen=True, eq=False)
class Field:
    """A stored array.

    Attributes
    ----------
    path : its groups and name, with no leading slash.
    dtype : of the values as they arrive; object for text.
    encoding : the packing that xarray has already undone.
    chunks : the shape of its stored chunks, or None.
    netcdf : it comes straight from a netCDF file, where gaps are meant to be declared.
    """

    path: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    attrs: Mapping[str, Any] = field(default_factory=dict)
    encoding: Mapping[str, Any] = field(default_factory=dict)
    chunks: tuple[int, ...] | None = None
    netcdf: bool = False

    @property
    def name(self) -> str:
        """The last part of its path."""
        return self.path.rpartition("/")[2]

    @property
    def group(self) -> str:
        """Its path without its name."""
        return self.path.rpartition("/")[0]

    @property
    def size(self) -> int:
        """The number of values."""
        return int(np.prod(self.shape, dtype=np.int64))

    def text(self, *names: str) -> str:
        """The first of these attributes that it has, as text; empty if it has none."""
        found = (place[n] for place in (self.attrs, self.encoding) for n in names if n in place)
        return as_text(next(found, ""))

    @property
    def units(self) -> str:
        """Its units, or an empty string."""
        units = self.text("units", "Units", "unit")
        # HDF-EOS counts atomic seconds from 1993 and says only "s"; UTC is at most 10 s behind.
        if units == "s" and self.name == "Time" and self.path.startswith("HDFEOS/"):
            return "seconds since 1993-01-01"
        return units

    @cached_property
    def role(self) -> str | None:
        """Longitude, latitude or time, by CF units, standard name or usual spelling."""
        units, standard = self.units.lower(), self.text("standard_name")
        for role, direction in _DIRECTIONS.items():
            if re.fullmatch(rf"degrees?[_ ]?({direction})", units):
                return role
        angular = not units or units.startswith(("deg", "°", "decimal", "arc_deg"))
        for role in _DIRECTIONS:
            if angular and (standard == role or self.name.lower() in SPELLINGS[role]):
                return role
        timed = self.dtype.kind == "M" or " since " in units or standard == "time"
        return "time" if timed or self.name.lower() in SPELLINGS["time"] else None

    def kinship(self, other: Field) -> tuple[int, bool]:
        """How near two fields are in the tree of groups; greater is nearer."""
        mine, theirs = self.path.split("/")[:-1], other.path.split("/")[:-1]
        shared = 0
        while shared < min(len(mine), len(theirs)) and mine[shared] == theirs[shared]:
            shared += 1
        return shared, shared == len(mine)


@dataclass(frozen=True, eq=False)
class Catalog:
    """The fields of one dataset by path, and its attributes.

    With `any_case`, as for the headers of a table, a name also finds its other spellings. A `flat`
    catalog has no groups, so a slash is part of a name, as in "speed (m/s)".
    """

    name: str
    fields: Mapping[str, Field]
    attrs: Mapping[str, Any] = field(default_factory=dict)
    any_case: bool = False
    flat: bool = False

    @staticmethod
    def of(name: str, fields: Iterable[Field], attrs: Mapping[str, Any] | None = None) -> Catalog:
        """Index fields by their paths."""
        return Catalog(name, {item.path: item for item in fields}, {} if attrs is None else attrs)

    def matches(self, name: str) -> list[Field]:
        """The field with this path, else all whose paths end with it."""
        for path in (name, name.lstrip("/")):
            if path in self.fields:
                return [self.fields[path]]
        found = [item for path, item in self.fields.items() if path.endswith("/" + name)]
        if found or not self.any_case:
            return found
        return [item for path, item in self.fields.items() if path.lower() == name.lower()]

    def find(self, name: str) -> Field:
        """The one field that a name can mean."""
        found = self.matches(name)
        if len(found) == 1:
            return found[0]
        raise self.ambiguous(name, found) if found else self.unknown(name)

    def shortest_name(self, item: Field) -> str:
        """Its bare name where that is unambiguous, else its path."""
        return item.name if self.matches(item.name) == [item] else item.path

    def why_text(self, name: str) -> str:
        """A sentence on the cell that kept a table's column from being numbers or dates."""
        causes = [item.text("why_text") for item in self.matches(name)]
        return f" {causes[0]}" if causes and causes[0] else ""

    def unknown(self, name: str) -> InputError:
        """The error for a name that means nothing here."""
        names = {item.name.lower(): path for path, item in self.fields.items()}
        close = get_close_matches(name.rpartition("/")[2].lower(), names, n=1)
        hint = f" Did you mean {names[close[0]]!r}?" if close else ""
        return InputError(
            f"{self.name} has no variable {name!r}.{hint} "
            f"Name one of its variables: {listed(self.fields, _NAMES_SHOWN) or 'it has none'}."
        )

    def ambiguous(self, name: str, found: Iterable[Field]) -> InputError:
        """The error for a name that means several fields."""
        paths = listed((item.path for item in found), _NAMES_SHOWN)
        return InputError(f"In {self.name}, {name!r} can mean {paths}. Give one of these in full.")


def as_text(value: Any) -> str:
    """An attribute or a label as text, without padding."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return text.strip("\0 \t\r\n")
