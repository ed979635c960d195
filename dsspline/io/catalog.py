"""What a file, store or table holds, as far as its metadata tell."""

from __future__ import annotations

import glob
from collections import ChainMap
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import takewhile
from math import prod
from typing import Any, TypeVar

import numpy as np

from dsspline.errors import InputError
from dsspline.io.positions.angles import (
    ANGLES,
    ROTATED_ANGLES,
    is_reversed,
    read_units,
    role_in_name,
)
from dsspline.wording import listed

SPELLINGS = {
    "longitude": ("lon", "longitude", "long", "lons", "lng", "nav_lon"),
    "latitude": ("lat", "latitude", "lats", "nav_lat"),
    "time": ("time", "datetime", "date", "timestamp", "date_time"),
}
UNNAMED = "phony_dim_"  # What netCDF calls the dimensions of plain HDF5.

_NAMES_SHOWN = 40

Answer = TypeVar("Answer")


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
        return int(prod(self.shape))

    def text(self, *names: str) -> str:
        """The first of these attributes that it has, as text; empty if it has none."""
        for place in (self.attrs, self.encoding):
            for name in names:
                if name in place:
                    return as_text(place[name])
        return ""

    @cached_property
    def units(self) -> str:
        """Its units, or an empty string."""
        units = self.text("units", "Units", "unit", "UNITS", "Unit", "UNIT")
        # HDF-EOS counts atomic seconds from 1993 and says only "s"; UTC is at most 10 s behind.
        if units == "s" and self.name == "Time" and self.path.startswith("HDFEOS/"):
            return "seconds since 1993-01-01"
        return units

    @cached_property
    def role(self) -> str | None:
        """Longitude, latitude or time, by CF units, standard name or usual spelling."""
        units, standard = self.units.lower(), self.text("standard_name")
        if standard in ROTATED_ANGLES:
            return None
        angle = read_units(units)
        if angle is not None and angle[0] is not None:
            return angle[0]
        if angle or not units or units.startswith(("deg", "°", "decimal", "arc_deg")):
            for role in ANGLES:
                if standard == role or self.name.lower() in SPELLINGS[role]:
                    return role
            hinted = role_in_name(self.name, bool(units))
            if hinted and self.dims and self.dtype.kind in "iuf":
                return hinted
        timed = self.dtype.kind == "M" or " since " in units or standard == "time"
        return "time" if timed or self.name.lower() in SPELLINGS["time"] else None

    @property
    def is_declared_angle(self) -> bool:
        """Whether its units or its standard name, and not only its name, make it a position."""
        by_units = (read_units(self.units) or [None])[0]
        return self.role in ANGLES and self.role in (by_units, self.text("standard_name"))

    @property
    def degrees(self) -> float:
        """For a position, one of its units in degrees east or north."""
        size = (read_units(self.units) or (None, 1.0))[1]
        return -abs(size) if is_reversed(self.text("positive")) else size

    @cached_property
    def dimension_names(self) -> tuple[str, ...]:
        """Its dimensions, with the names that an attribute has for those of plain HDF5."""
        if not any(dim.startswith(UNNAMED) for dim in self.dims):
            return self.dims
        names = tuple(filter(None, map(str.strip, self.text("DimensionNames").split(","))))
        return names if len(names) == len(self.dims) else self.dims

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

    Attributes
    ----------
    dimension_maps : (dimension of tie points, dimension of pixels) -> the pixel of the first tie
        point, and the pixels from one to the next.
    group_attrs : the attributes of each group by its path, which is empty for the root.
    chosen : in one of its `views`, the pattern of groups and the one group that it stands for.
    """

    name: str
    fields: Mapping[str, Field]
    attrs: Mapping[str, Any] = field(default_factory=dict)
    any_case: bool = False
    flat: bool = False
    dimension_maps: Mapping[tuple[str, str], tuple[float, float]] = field(default_factory=dict)
    group_attrs: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    chosen: tuple[str, str] | None = None
    _answers: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    @staticmethod
    def of(name: str, fields: Iterable[Field], attrs: Mapping[str, Any] | None = None) -> Catalog:
        """Index fields by their paths."""
        return Catalog(name, {item.path: item for item in fields}, {} if attrs is None else attrs)

    def once(self, question: Hashable, answer: Callable[[], Answer]) -> Answer:
        """Remember an answer. Reading a small granule takes less time than looking at it twice."""
        if question not in self._answers:
            self._answers[question] = answer()
        return self._answers[question]

    def loaded(self) -> Catalog:
        """With all attributes in memory, so that it outlives an open file."""
        fields = {path: replace(item, attrs=dict(item.attrs)) for path, item in self.fields.items()}
        groups = {path: dict(attrs) for path, attrs in self.group_attrs.items()}
        return replace(self, fields=fields, attrs=dict(self.attrs), group_attrs=groups)

    def views(self, names: Iterable[str]) -> list[Catalog]:
        """Itself; or if a name is a pattern such as "BEAM*/cover", itself as each group sees it."""
        name = next((name for name in names if self._is_pattern(name)), None)
        if name is None or self.chosen is not None or not (found := self.matches(name)):
            return [self]
        parts = name.strip("/").split("/")
        n_below = next(n for n, part in enumerate(reversed(parts)) if glob.has_magic(part))
        if not n_below:  # The variable's own name is the pattern, and so may mean only one.
            return [self]
        pattern = "/".join(parts[:-n_below])
        groups = list(dict.fromkeys(item.path.rsplit("/", n_below)[0] for item in found))
        # "*/height" ends in the same subgroup of each beam, and it is the beams that differ.
        while len(groups) > 1 and len({group.rpartition("/")[2] for group in groups}) == 1:
            if not all("/" in group for group in groups):
                break
            pattern, groups = "*", [group.rpartition("/")[0] for group in groups]
        return [self._view(pattern, group, groups) for group in groups]

    def _view(self, pattern: str, group: str, groups: list[str]) -> Catalog:
        """Without the group's neighbours, so that none lends it what it lacks."""
        others = tuple(f"{own}/" for own in groups if not f"{group}/".startswith(f"{own}/"))
        fields = {path: item for path, item in self.fields.items() if not path.startswith(others)}
        seen = [path for path in self.group_attrs if not f"{path}/".startswith(others)]
        seen.sort(key=lambda path: not f"{path}/".startswith(f"{group}/"))
        layers: list[Any] = [self.group_attrs[path] for path in seen] or [self.attrs]
        return replace(self, fields=fields, attrs=ChainMap(*layers), chosen=(pattern, group))

    def group_pattern(self, found: Iterable[Field]) -> str | None:
        """A pattern such as "BEAM*/cover" that stands for these fields and no others."""
        found = list(found)
        paths = [item.path.split("/") for item in found]
        if len(found) < 2 or self.flat or len({(len(path), path[-1]) for path in paths}) > 1:
            return None
        parts = (
            own[0] if len(set(own)) == 1 else f"{_stem(own)}*" for own in zip(*paths, strict=True)
        )
        pattern = "/".join(parts)
        return pattern if set(self.matches(pattern)) == set(found) else None

    def _is_pattern(self, name: str) -> bool:
        return not self.flat and "/" in name and glob.has_magic(name) and name not in self.fields

    def matches(self, name: str) -> list[Field]:
        """The field with this path, else all whose paths end with it or match it as a pattern."""
        for path in (name, name.lstrip("/")):
            if path in self.fields:
                return [self.fields[path]]
        found = [item for path, item in self.fields.items() if path.endswith("/" + name)]
        if not found and self._is_pattern(name):
            return [item for path, item in self.fields.items() if _ends_as(path.split("/"), name)]
        if found or not self.any_case:
            return found
        # A header that is marked as a comment keeps the mark on its first name.
        return [
            f for p, f in self.fields.items() if name.lower() in (p.lower(), p.lower().lstrip("#"))
        ]

    def find(self, name: str) -> Field:
        """The one field that a name can mean."""
        found = self.matches(name)
        if len(found) == 1:
            return found[0]
        raise self.ambiguous(name, found) if found else self.unknown(name)

    def shortest_name(self, item: Field) -> str:
        """Its bare name where that is unambiguous, else its path."""
        if self.matches(item.name) == [item]:
            return item.name
        pattern, group = self.chosen or ("", "")
        is_inside = group and item.path.startswith(f"{group}/")
        return pattern + item.path.removeprefix(group) if is_inside else item.path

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
        found = list(found)
        paths = listed((item.path for item in found), _NAMES_SHOWN)
        pattern = None if self.chosen else self.group_pattern(found)
        every = f", or the pattern {pattern!r} for all of them" if pattern else ""
        return InputError(
            f"In {self.name}, {name!r} can mean {paths}. Give one of these in full{every}."
            + " Positions go in x=, as in x=[longitude, latitude]." * (name in ANGLES)
        )


def _stem(names: Iterable[str]) -> str:
    shared = takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False))
    return "".join(letters[0] for letters in shared).rstrip("0123456789")


def _ends_as(parts: list[str], pattern: str) -> bool:
    wanted = pattern.strip("/").split("/")
    return len(parts) >= len(wanted) and all(map(fnmatchcase, parts[-len(wanted) :], wanted))


def as_text(value: Any) -> str:
    """An attribute or a label as text, without padding."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return text.strip("\0 \t\r\n")
