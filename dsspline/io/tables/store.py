"""Parquet and CSV files as a source, a row group at a time."""

from __future__ import annotations

import copy
import os
import shutil
import tempfile
import weakref
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from dsspline.core.rows import Array
from dsspline.errors import InputError
from dsspline.io.audit import stamps
from dsspline.io.audit.findings import Findings
from dsspline.io.catalog import Catalog, Field
from dsspline.io.decode.columns import Excerpt
from dsspline.io.decode.extractor import Extractor
from dsspline.io.decode.names import GRANULE
from dsspline.io.locations import Location, changed_error
from dsspline.io.single import Cut, Store
from dsspline.io.tables.batches import arrow_frame, holds_parquet, read_table, write_table
from dsspline.io.tables.frames import frame_catalog, frame_excerpt
from dsspline.io.tables.revisions import TableListing

_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class _File:
    """A table.

    Attributes
    ----------
    given, parquet : the user's file, and it or its Parquet copy.
    constants : the columns that its path gives: its name, and folders such as "year=2020".
    groups : the rows in each row group.
    """

    given: Location
    parquet: Location
    constants: Mapping[str, Any]
    groups: tuple[int, ...]


class TableStore(Store):
    """Tables with the same columns.

    Text cannot be cut into blocks without reading all that comes before, so it is parsed once,
    into a temporary Parquet file which only this process can be sure to see.
    """

    def __init__(
        self,
        name: str,
        path: str,
        locations: Sequence[Location],
        gone: str | None = None,
        stale: frozenset[str] = frozenset(),
    ) -> None:
        self.path, self._gone, self._stale = path, gone, stale
        self._scratch: str | None = None
        self._whole: TableStore | None = None
        self._files: list[_File] = []
        self._catalogs: list[Catalog] = []
        locations = sorted(locations, key=lambda location: location.path)
        for location, constants in zip(locations, _constants(locations), strict=True):
            self._add(location, constants)
        fullest = max(range(len(locations)), key=lambda i: sum(self._files[i].groups))
        self.catalog = replace(self._catalogs[fullest], name=name)
        self._list_files()

    def _list_files(self) -> None:
        given = [file.given for file in self._files]
        self.files = () if self.path else tuple(own.path for own in given)
        dated = {own.path: own.modified and f"{own.size} {own.modified}" for own in given}
        self.tables = TableListing(dated, self._gone, self._stale)

    def only(self, paths: Collection[str]) -> TableStore:
        places = [k for k, file in enumerate(self._files) if file.given.path in paths]
        part = copy.copy(self)
        part._files = [self._files[k] for k in places]
        part._catalogs = [self._catalogs[k] for k in places]
        part._whole = self  # The temporary files go with that.
        part._list_files()
        return part

    def _add(self, given: Location, constants: dict[str, Any]) -> None:
        import pyarrow.parquet as pq

        parquet, attrs = (given, {}) if holds_parquet(given) else self._convert(given)
        with parquet.reading("the table "), parquet.open() as file:
            table = pq.ParquetFile(file)
            head = arrow_frame(table.schema_arrow.empty_table())
            groups = [table.metadata.row_group(i).num_rows for i in range(table.num_row_groups)]
        constants = {key: value for key, value in constants.items() if key not in head}
        head = head.assign(**{key: np.array([value])[:0] for key, value in constants.items()})
        head.attrs = attrs
        self._files.append(_File(given, parquet, constants, tuple(groups)))
        self._catalogs.append(replace(frame_catalog(given.name, head), any_case=True))

    def _convert(self, given: Location) -> tuple[Location, dict[Any, Any]]:
        if self._scratch is None:
            self._scratch = tempfile.mkdtemp(prefix="dsspline-")
            weakref.finalize(self, shutil.rmtree, self._scratch, ignore_errors=True)
        parsed = os.path.join(self._scratch, f"{len(self._files)}.parquet")
        frames = read_table(given)
        first = next(frames)
        # Packing the copy would take longer than parsing the text did.
        plain = {"compression": "none", "use_dictionary": False, "write_statistics": False}
        write_table(chain([first], frames), parsed, **plain)
        return Location(parsed), first.attrs

    def cut(self, extractor: Extractor) -> Cut:
        for file, catalog in zip(self._files, self._catalogs, strict=True):
            if sum(file.groups):
                self._check_columns(extractor, catalog)
        places = [(i, j) for i, file in enumerate(self._files) for j in range(len(file.groups))]
        sizes = [size for file in self._files for size in file.groups]
        local = self._scratch is not None
        files, paths = tuple(self._files), tuple(extractor.needs)
        numbers = frozenset(path for path in paths if _kind(self.catalog.fields[path]) == "numbers")
        # The reader keeps this store alive, and with it the temporary files.
        fetcher = _RowGroups(paths, numbers, files, np.array(places, int), self if local else None)
        given = [file.given for file in files]
        identity = {"tables": [file.listing for file in given]}
        return Cut(fetcher, sizes, {}, local, identity, partial(stamps.of_files, given))

    def _check_columns(self, extractor: Extractor, catalog: Catalog) -> None:
        for path in extractor.needs:
            mine, theirs = catalog.find(path), self.catalog.fields[path]
            if _kind(mine) != _kind(theirs):
                why = mine.text("why_text") or theirs.text("why_text")
                raise InputError(
                    f"{path!r} holds {_kind(mine)} in {catalog.name} and {_kind(theirs)} in other "
                    f"files. {why} Give it one type in all.".replace("  ", " ")
                )


def _kind(item: Field) -> str:
    return {"M": "times", "m": "durations", "O": "text"}.get(item.dtype.kind, "numbers")


def _is_text(values: Array) -> bool:
    return values.dtype.kind == "O" and isinstance(next(iter(values[pd.notna(values)]), 0), str)


def _is_laid_out_as(metadata: Any, groups: tuple[int, ...], group: int) -> bool:
    is_same = (metadata.num_row_groups, metadata.num_rows) == (len(groups), sum(groups))
    return is_same and metadata.row_group(group).num_rows == groups[group]


def _constants(locations: Sequence[Location]) -> list[dict[str, Any]]:
    folders = [location.path.replace(os.sep, "/").split("/")[:-1] for location in locations]
    keys = pd.DataFrame([dict(f.split("=", 1) for f in path if "=" in f) for path in folders])
    keys = keys.dropna(axis=1).map(unquote)
    for key in keys:
        keys[key] = _partition_values(keys[key])
    names = [location.name for location in locations]
    if len(set(names)) < len(names):
        names = [location.path for location in locations]
    return (keys.assign(**{GRANULE: names}) if len(names) > 1 else keys).to_dict("records") or [{}]


def _partition_values(texts: pd.Series) -> pd.Series:
    """Numbers if they all are, else text. The null partition's is missing."""
    is_null = texts == _NULL_PARTITION
    numbers = pd.to_numeric(texts[~is_null], errors="coerce")
    return (
        texts.mask(is_null, "") if numbers.hasnans else numbers.astype(object).reindex(texts.index)
    )


@dataclass(frozen=True, repr=False)
class _RowGroups:
    paths: tuple[str, ...]
    numbers: frozenset[str]
    files: tuple[_File, ...]
    places: np.ndarray
    owner: TableStore | None

    def fetch(self, block: int, chunks: Mapping[str, Any]) -> tuple[Excerpt, Findings]:
        import pyarrow.parquet as pq

        file, group = self.files[self.places[block, 0]], int(self.places[block, 1])
        stored = [path for path in self.paths if path not in file.constants]
        arrays = {}
        # The copy of a text table cannot change, so there the original's size and date must tell.
        if file.parquet != file.given and group == 0 and file.given.has_changed():
            raise changed_error(file.given.path)
        if file.groups[group]:
            with file.given.reading(f"row group {group} of "), file.parquet.open() as opened:
                parquet = pq.ParquetFile(opened)
                if not _is_laid_out_as(parquet.metadata, file.groups, group):
                    raise changed_error(file.given.path)
                table = parquet.read_row_group(group, stored, use_threads=False)
            if set(stored) - set(table.column_names):
                raise changed_error(file.given.path)
            arrays = dict(frame_excerpt(arrow_frame(table), stored).arrays)
            if any(_is_text(arrays[path]) for path in stored if path in self.numbers):
                raise changed_error(file.given.path)
        arrays |= {key: np.array([value]) for key, value in file.constants.items()}
        return Excerpt((slice(0, file.groups[group]),), arrays), Findings()

    def chunk_index(self, block: int, name: str) -> tuple[int, ...]:
        return (block,)

    def describe(self, block: int) -> str:
        return (
            f"row group {self.places[block, 1]} of {self.files[self.places[block, 0]].given.name}"
        )
