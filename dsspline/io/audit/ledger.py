"""A model's record of what it has read, and the comparison of units across its entries."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from dsspline.core.stored import stored
from dsspline.errors import InputError
from dsspline.io.decode.extractor import Extractor
from dsspline.io.decode.units import canonical
from dsspline.io.locations import Location
from dsspline.io.request import Variable
from dsspline.wording import counted, listed

USED, EMPTY, UNREADABLE, COPY, SUPERSEDED = "used", "empty", "unreadable", "copy", "superseded"
MAP, POSITIONS, PASSED_OVER = "map", "positions", "passed over"
_MAPPING = "<grid mapping>"


@stored("granule_record")
@dataclass(frozen=True)
class GranuleRecord:
    """One file.

    Attributes
    ----------
    name : its name, or its path where another file has that name; the label of ``granule``.
    status : "used", "empty", "unreadable", "copy", "superseded", "map" for a result of ours,
        "positions" for a file that only serves others, or "passed over".
    n_read, n_used : its rows, and those that are in the fit.
    detail : why it is unreadable, or the file that stands in for it.
    path, size, modified : by which an update knows it without opening it.
    content : a hash of the values read.
    place : a hash of its times and, unless they follow a track, its positions; empty if it lacks
        either.
    track : its first and last longitude and latitude.
    start, end : its first and last time in days since 1970, or None.
    units : the units of its variables, as JSON.
    version : its value of the attribute that ``prefer=`` names.
    witnesses : the hashes of a few of its rows, by which files that overlap are noticed.
    sensor : the name of its `Sensor`, if it has one.
    declared : what the user declared about its variables, as JSON.
    """

    name: str
    status: str
    n_read: int = 0
    n_used: int = 0
    detail: str = ""
    path: str = ""
    size: int = 0
    modified: str = ""
    content: str = ""
    place: str = ""
    track: str = ""
    start: float | None = None
    end: float | None = None
    units: str = "{}"
    version: str = ""
    witnesses: str = ""
    sensor: str = ""
    declared: str = ""


@stored("data_record")
@dataclass(frozen=True)
class DataRecord:
    """A Dataset, a Zarr store or a table; see `GranuleRecord`.

    Attributes
    ----------
    witnesses : the hashes of a few of its rows, by which other data are seen to include them.
    repeats : it holds equal rows, so that a row met again may be a new observation.
    files : what the rows were read from where `path` does not say, which no output may replace.
    stamps : the size and date of each table among those, or of the one at `path`.
    """

    name: str
    status: str
    n_read: int
    n_used: int
    path: str
    content: str
    witnesses: str
    repeats: bool
    units: str
    files: tuple[str, ...] = ()
    sensor: str = ""
    stamps: tuple[str, ...] = ()
    declared: str = ""


def passed_record(file: Location) -> GranuleRecord:
    """The ledger's line for a file that is not read."""
    return GranuleRecord(file.name, PASSED_OVER, 0, 0, file.excuse, *file.listing)


def unread_sentences(passed: Sequence[GranuleRecord]) -> list[str]:
    """What the user is told about files that were passed over."""
    by_cause = defaultdict(list)
    for record in passed:
        by_cause[record.detail].append(record.name)
    return [
        f"Passed over {counted(len(names), 'file')} ({listed(names)}): {cause}."
        for cause, names in by_cause.items()
    ]


def units_of(extractor: Extractor) -> str:
    """The units of all amounts but positions and times, which are decoded, as JSON."""
    variables = [column.variable for column in extractor.columns.values()]
    amounts = [v for v in variables if v.role not in ("longitude", "latitude")]
    units = {v.name: v.attrs["units"] for v in amounts if "units" in v.attrs}
    request = extractor.request
    on_globe = {v.name for v in variables if v.role and any(v.name in p for p in request.positions)}
    on_plane = set(request.x) - on_globe
    for variable in (
        own for top in variables if top.name in on_plane for own in (top, *top.inputs)
    ):
        if mapping := _plane_mapping(variable):
            units[_MAPPING] = mapping
    return json.dumps(units)


def _plane_mapping(variable: Variable) -> str:
    """For the axis of a grid mapping, text that tells that mapping from others."""
    if variable.projection is None:
        return ""
    if variable.role is None:
        return variable.projection.identity
    return "longitude and latitude" * variable.projection.is_geographic


def check_same_plane(model: Variable, other: Variable, place: str) -> None:
    """Refuse an axis of some other data, in `place`, whose projection is not the model's."""
    ours, theirs = _plane_mapping(model), _plane_mapping(other)
    if None in (model.role, other.role) and ours and theirs and ours != theirs:
        raise _mixed_mappings(f"{ours!r} in the model, {theirs!r} in {place}")


def _mixed_mappings(uses: str) -> InputError:
    return InputError(
        f"The grid mappings differ, so one x and y are not one place: {uses}. Fit on the globe, "
        "with x=['lon', 'lat'], or leave out the data in the other projection."
    )


def check_units(records: Iterable[GranuleRecord | DataRecord]) -> None:
    """Refuse a variable whose units differ between the records that gave rows."""
    by_units: dict[str, list[str]] = defaultdict(list)
    for record in records:
        if record.n_used:
            by_units[record.units].append(record.name)
    found: dict[str, dict[object, tuple[str, list[str]]]] = defaultdict(dict)
    for units, names in by_units.items():
        for variable, unit in json.loads(units).items():
            kind = unit if variable == _MAPPING else canonical(unit)
            found[variable].setdefault(kind, (unit, []))[1].extend(names)
    for variable, kinds in sorted(found.items(), key=lambda pair: pair[0] != _MAPPING):
        if len(kinds) > 1:
            rarest_first = sorted(kinds.values(), key=lambda kind: len(kind[1]))
            uses = "; ".join(f"{unit!r} in {listed(names, 5)}" for unit, names in rarest_first)
            if variable == _MAPPING:
                raise _mixed_mappings(uses)
            raise InputError(
                f"The units of {variable!r} differ: {uses}. Convert them to one unit, or leave "
                "out the data that differ."
            )
