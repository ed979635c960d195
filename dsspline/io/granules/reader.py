"""Reading granules inside tasks: each is resolved and decoded by its own metadata."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from dsspline.core.blocks import Tally
from dsspline.core.rows import Array, Rows
from dsspline.core.stored import stored
from dsspline.core.survey import hash_rows
from dsspline.errors import InputError
from dsspline.io.audit.findings import Findings
from dsspline.io.audit.fingerprints import Fingerprint
from dsspline.io.audit.ledger import units_of
from dsspline.io.bystanders import NOT_OBSERVATIONS, refuse_results
from dsspline.io.catalog import Catalog, as_text
from dsspline.io.decode.columns import Column, Excerpt
from dsspline.io.decode.dating import time_column
from dsspline.io.decode.extractor import Extractor, needed
from dsspline.io.decode.names import GRANULE, names_of, response_field, views_for
from dsspline.io.decode.times import microseconds
from dsspline.io.decode.values import Decoded
from dsspline.io.formats.opened import OpenFile
from dsspline.io.formats.opening import is_netcdf_or_hdf
from dsspline.io.granules.companions import open_granule
from dsspline.io.granules.declarations import amended
from dsspline.io.locations import Location, changed_error, is_circumstantial
from dsspline.io.positions.whole import with_gaps
from dsspline.io.request import Request
from dsspline.io.tiling import (
    FILE_BLOCK_ROWS,
    GiantChunks,
    Region,
    Tiling,
    common_chunk,
    region_shape,
)

_ROLES = ("longitude", "latitude", "time")
_KINDS = {"number": "plain numbers", "time": "dates", "text": "text"}


@dataclass(frozen=True)
class Granule:
    """A file, and the name by which rows and messages know it."""

    name: str
    location: Location


@stored("note")
@dataclass(frozen=True, slots=True)
class Note:
    """What an audited read found in a granule, or in part of one; see `GranuleRecord`.

    `checksums` has one of the usable rows of each part, which later passes must find again.
    """

    name: str
    tally: Tally = field(default_factory=Tally)
    findings: Findings = field(default_factory=Findings)
    failure: str = ""
    content: int = 0
    place: int | None = None
    track: tuple[float, ...] = ()
    span: tuple[float, ...] = ()
    units: str = "{}"
    version: str = ""
    observations: Fingerprint | None = None
    checksums: tuple[int, ...] = ()

    def __add__(self, other: Note) -> Note:
        places = [note.place for note in (self, other) if note.place is not None]
        marks = [note.observations for note in (self, other) if note.observations is not None]
        span, track = self.span + other.span, self.track + other.track
        return Note(
            name=self.name,
            tally=self.tally + other.tally,
            findings=self.findings + other.findings,
            failure=self.failure or other.failure,
            content=(self.content + other.content) % 2**64,
            place=sum(places) % 2**64 if places else None,
            track=track[:2] + track[-2:],
            span=(min(span), max(span)) if span else (),
            units=max(self.units, other.units, key=len),
            version=self.version or other.version,
            observations=sum(marks[1:], marks[0]) if marks else None,
            checksums=self.checksums + other.checksums,
        )

    def agrees_with(self, other: Note) -> bool:
        """Whether two reads of one part found the same."""
        mine, theirs = (
            (note.content, note.tally.n_used, note.units, note.version, bool(note.failure))
            for note in (self, other)
        )
        return mine == theirs


def why_unread(file: Location, error: Exception) -> str:
    """What is wrong with a file; an error where the fault is not the file's."""
    is_excused = file.excuse and not is_netcdf_or_hdf(file.name)
    if is_circumstantial(error) and not (is_excused and isinstance(error, ImportError)):
        raise file.failure(error) from None
    cause = file.explain(error)
    is_aside = is_excused and cause not in (file.excuse, NOT_OBSERVATIONS)
    return f"{file.excuse}: {cause}" if is_aside else cause


def file_tiling(extractor: Extractor, catalog: Catalog) -> Tiling:
    """Bounded regions of a file, along its chunks."""
    chunks = extractor.chunks(catalog.fields)
    chunk = common_chunk(extractor.shape, chunks) if chunks else None
    return Tiling.of_about(FILE_BLOCK_ROWS, extractor.shape, chunk)


@dataclass(frozen=True)
class _Loaded:
    """All that is needed of a file, or of one group, once it is closed and the lock released."""

    extractor: Extractor
    coordinates: dict[str, Column]
    excerpts: list[Excerpt]
    version: str


@dataclass(frozen=True, repr=False)
class GranuleReader:
    """A `Reader` whose blocks are granules, or equal shares of large ones.

    Attributes
    ----------
    ends : the number of blocks up to and including each granule's.
    kinds : what each column holds in the files that the source described.
    declared : see `amended`.
    takes_maps : our own maps count as data.
    checksums : by name, those of the granules that an audit has read; see `Note`.
    """

    granules: tuple[Granule, ...]
    ends: Array
    request: Request
    kinds: Mapping[str, str]
    audit: bool
    prefer: str | None
    declared: str = ""
    takes_maps: bool = False
    checksums: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    _giants: GiantChunks = field(default_factory=GiantChunks)

    def read(self, block: int, chunks: Mapping[str, Any]) -> tuple[Rows | None, Tally]:
        granule, part, n_parts = self._locate(block)
        try:
            with open_granule(granule.location, "it") as file:
                loaded = self._load(file, granule, part, n_parts)
        except MemoryError:
            raise
        except Exception as error:  # The libraries raise all sorts for a damaged file.
            failure = why_unread(granule.location, error)
        else:
            rows, as_read, note = self._extract(granule.name, loaded)
            checksum = _checksum(as_read, self.request)
            if self._has_changed(granule, part, n_parts, checksum):
                raise changed_error(granule.location.path)
            notes = (replace(note, checksums=(checksum,)),) if self.audit else ()
            return rows, replace(note.tally, notes=notes)
        if self.audit:
            return None, Tally(notes=(Note(granule.name, failure=failure),))
        raise InputError(
            f"Cannot read {granule.location.path}: {failure}. Files must stay as they are while "
            "they are being read; mend it and try again."
        )

    def chunk_index(self, block: int, name: str) -> tuple[int, ...]:
        return (block,)

    def describe(self, block: int) -> str:
        granule, part, n_parts = self._locate(block)
        return granule.name + (f" (part {part + 1} of {n_parts})" if n_parts > 1 else "")

    def _locate(self, block: int) -> tuple[Granule, int, int]:
        index = int(np.searchsorted(self.ends, block, side="right"))
        first = int(self.ends[index - 1]) if index else 0
        return self.granules[index], block - first, int(self.ends[index]) - first

    def _has_changed(self, granule: Granule, part: int, n_parts: int, checksum: int) -> bool:
        if (noted := self.checksums.get(granule.name)) is None:
            return False
        # An audit that comes from a checkpoint of format 1 has no checksums.
        return noted[part] != checksum if len(noted) == n_parts else granule.location.has_changed()

    def _load(self, file: OpenFile, granule: Granule, part: int, n_parts: int) -> list[_Loaded]:
        if self.audit and not self.takes_maps:
            refuse_results(file.catalog, self.request.y)
        if granule.location.excuse:
            try:
                response_field(file.catalog, self.request.y)
            except InputError:
                raise OSError(granule.location.excuse) from None
        views = views_for(amended(file.catalog, self.declared), self.request.y)
        # A small group falls whole to one share, so the groups take turns.
        return [
            self._load_view(replace(file, catalog=view), granule, (part + turn) % n_parts, n_parts)
            for turn, view in enumerate(views)
        ]

    def _load_view(self, file: OpenFile, granule: Granule, part: int, n_parts: int) -> _Loaded:
        try:
            extractor = Extractor.of(file.catalog, self.request, granule.name)
            self._check_kinds(extractor)
            return self._read(file, granule, extractor, part, n_parts)
        except InputError:
            # A granule with nothing in it often lacks the units and shapes of its neighbours.
            bare = Extractor.of(file.catalog, Request(self.request.y, ()))
            loaded = self._read(file, granule, bare, 0, 1)
            if any(
                loaded.extractor.extract(excerpt).rows is not None for excerpt in loaded.excerpts
            ):
                raise
            return loaded if part == 0 else replace(loaded, excerpts=[])

    def _check_kinds(self, extractor: Extractor) -> None:
        for name, kind in self.kinds.items():
            variable = extractor.columns[name].variable
            if variable.kind != kind:
                units = f" in {variable.attrs['units']!r}" if "units" in variable.attrs else ""
                raise InputError(
                    f"its {name!r} holds {_KINDS[variable.kind]}{units} where other files hold "
                    f"{_KINDS[kind]}"
                    + "; a time needs units such as 'seconds since 2020-01-01'"
                    * ("time" in (kind, variable.kind))
                )

    def _read(
        self, file: OpenFile, granule: Granule, extractor: Extractor, part: int, n_parts: int
    ) -> _Loaded:
        def read(path: str, index: Region) -> Array:
            item, name = file.catalog.fields[path], (granule.name, path)
            return self._giants.read(name, item.shape, item.chunks, index, partial(file.read, path))

        coordinates = _coordinates(file.catalog, extractor.request) if self.audit else {}
        needs = needed([*extractor.columns.values(), *coordinates.values()])
        tiling = file_tiling(extractor, file.catalog)
        share = range(len(tiling) * part // n_parts, len(tiling) * (part + 1) // n_parts)
        excerpts = [
            Excerpt(region, {path: read(path, c.index(region)) for path, c in needs.items()})
            for region in map(tiling.region, share)
        ]
        version = as_text(file.catalog.attrs.get(self.prefer, "")) if self.prefer else ""
        return _Loaded(extractor, coordinates, excerpts, version)

    def _extract(self, name: str, views: list[_Loaded]) -> tuple[Rows | None, Rows | None, Note]:
        """The rows, the same as read (see `Extracted`), and the note."""
        units = max((units_of(loaded.extractor) for loaded in views), key=len)
        parts, note = [], Note(name, units=units, version=views[0].version)
        for loaded, excerpt in ((own, excerpt) for own in views for excerpt in own.excerpts):
            decoded = loaded.extractor.decode(excerpt)
            rows, as_read, tally, findings = loaded.extractor.extract(excerpt, decoded)
            parts += [] if rows is None or as_read is None else [(rows, as_read)]
            note = replace(note, tally=note.tally + tally, findings=note.findings + findings)
            if self.audit:
                note += _identify(name, loaded, excerpt, decoded)
        if not parts:
            return None, None, note
        rows = as_read = Rows.concatenate([own for own, _ in parts])
        if any(own is not stand_in for own, stand_in in parts):
            as_read = Rows.concatenate([own for _, own in parts])
        if self.audit:
            rows = replace(rows, granule=np.broadcast_to(np.array(name, object), len(rows)))
            keys = [key for pair in self.request.positions for key in pair]
            if angles := [as_read.x[key] for key in keys if key in as_read.x]:
                note = replace(note, observations=Fingerprint.of([as_read.y, *angles]))
        return rows, as_read, note


def _checksum(rows: Rows | None, request: Request) -> int:
    if rows is None:
        return 0
    # Text is slow to hash, and the file's name cannot change.
    columns = [rows.y, rows.weights, None if request.by == GRANULE else rows.group]
    columns += [values for name, values in rows.x.items() if name != GRANULE]
    return int(hash_rows((c for c in columns if c is not None), len(rows), 0).sum())


def _coordinates(catalog: Catalog, request: Request) -> dict[str, Column]:
    """The longitude, latitude and time that tell one granule from another, used or not."""
    names, found = names_of(catalog, request.y), {}
    for role in _ROLES:
        with suppress(InputError):  # Ambiguous or unusable, which matters only if the fit names it.
            if role == "time":
                column = time_column(names.alignment, role)
            else:
                column = names.locator.of_role(role, role)
            # A fit in a projection's own axes should not pay for converting them.
            if column is not None and (request.positions or not column.variable.projection):
                found[role] = column
    return {role: column for role, column in found.items() if column.variable.kind != "text"}


def _identify(name: str, loaded: _Loaded, excerpt: Excerpt, decoded: Mapping[str, Decoded]) -> Note:
    """Hash all rows, used or not, since reprocessing also changes which pass the filter."""
    extractor, request = loaded.extractor, loaded.extractor.request
    shape = region_shape(excerpt.region) or (1,)
    known = {_recipe(extractor.columns[key]): decoded[key] for key in extractor.plain}
    placed = {
        role: known.get(_recipe(column)) or column.decode(excerpt)
        for role, column in loaded.coordinates.items()
    }
    where = {role: _settled(own) for role, own in placed.items()}
    is_dated = "time" in where and loaded.coordinates["time"].variable.kind == "time"
    days = where["time"][np.isfinite(where["time"])] if is_dated else np.empty(0)
    if is_dated:
        where["time"] = np.rint(microseconds(where["time"]) / 1000)
    values = {key: _settled(decoded[key]) for key in extractor.plain if key != GRANULE}

    def total(columns: list[Array]) -> int:
        return Fingerprint.of([np.broadcast_to(c, shape).reshape(-1) for c in columns]).total

    # Files that differ in a level or a label of the fit hold different observations.
    keys = [key for key in (*request.x, request.by) if key in values]
    levels = [values[key] for key in keys if _is_level(extractor, key)]
    note = Note(name, content=total([*values.values(), *where.values()]))
    if len(days):
        note = replace(note, span=(float(days.min()), float(days.max())))
    if not len(days) or len(where) < len(_ROLES):
        return note
    # Reprocessing may also correct the geolocation, so a track is known by its times and its ends.
    moving = _axes(loaded.coordinates["time"]) & _axes(loaded.coordinates["longitude"])
    place = total([*([where["time"]] if moving else where.values()), *levels])
    lon, lat = (
        with_gaps(placed[role]) if placed[role].exact is not None else where[role]
        for role in _ROLES[:2]
    )
    return replace(note, place=place, track=_ends(lon, lat))


def _recipe(column: Column) -> tuple[Any, ...]:
    """Equal for two columns that decode the same arrays in the same way, whatever their names."""
    variable = column.variable
    return type(column), variable.role, variable.kind, *(need.path for need in column.needs)


def _axes(column: Column) -> set[int]:
    return {axis for need in column.needs for axis in need.axes if axis is not None}


def _ends(lon: Array, lat: Array) -> tuple[float, ...]:
    lon, lat = np.broadcast_arrays(lon, lat)
    located = ((np.abs(lat) <= 90) & np.isfinite(lon)).reshape(-1)
    ends = (located.argmax(), len(located) - 1 - located[::-1].argmax()) if located.any() else ()
    return tuple(float(angle.flat[end]) for end in ends for angle in (lon, lat))


def _is_level(extractor: Extractor, name: str) -> bool:
    """Whether a column is a coordinate or attribute, rather than measured with the response."""
    column, n_long = extractor.columns[name], sum(size > 1 for size in extractor.shape)
    return column.variable.role is None and len(_axes(column)) < n_long


def _settled(decoded: Decoded) -> Array:
    """Values with one mark for every gap, whatever fill value a file uses."""
    faulty = decoded.faulty()
    if faulty is None or decoded.values.dtype.kind == "O":
        return decoded.as_read
    return np.where(faulty, np.nan, decoded.as_read)
