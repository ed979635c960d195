"""Any kind of data as a `Source`."""

from __future__ import annotations

import os
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from dsspline.errors import InputError, warn
from dsspline.io.arrays.handles import files_behind
from dsspline.io.arrays.objects import list_store, object_store
from dsspline.io.arrays.zarr_store import ZarrStore
from dsspline.io.audit.ledger import passed_record
from dsspline.io.bystanders import (
    holds_results,
    is_named_alone,
    passed_over,
    without_maps,
)
from dsspline.io.finding import Holdings, find_files, is_unmarked_table
from dsspline.io.granules.archive import Archive
from dsspline.io.granules.options import Granules, given_paths
from dsspline.io.locations import Location
from dsspline.io.request import Source
from dsspline.io.sensors.blend import Blend, refuse_plain_update
from dsspline.io.sensors.sensor import sensors_in
from dsspline.io.single import SingleSource
from dsspline.io.tables.batches import is_table
from dsspline.io.tables.delta import current_tables
from dsspline.io.tables.store import TableStore
from dsspline.wording import counted, listed


def open_source(data: Any, y: str | None = None) -> Source:
    """Open data of any kind that `dsspline.fit` takes, reading only metadata.

    The response `y` decides between the tables and the rasters of a folder that has both.
    """
    if isinstance(data, Archive | SingleSource | Blend):
        return data
    if sensors := sensors_in(data):
        return Blend.of(sensors, open_source)
    data = files_behind(data) or data
    if (store := object_store(data)) is not None:
        return SingleSource(store)
    several = isinstance(data, Iterable) and not isinstance(data, np.ndarray | pd.Series | bytes)
    if several and not isinstance(data, str):
        data = list(data)
        if (store := list_store(data)) is not None:
            return SingleSource(store)
    named = isinstance(data, np.ndarray | pd.Series) and data.dtype.kind in "OU"
    if several or named or isinstance(data, os.PathLike):
        data = Granules(data)
    if not isinstance(data, Granules):
        raise InputError(
            f"Cannot fit a {type(data).__name__}. Pass a Dataset, a DataFrame, a dict of arrays, "
            "a list of these, or the path of a Zarr store, a table or granules."
        )
    return _open_paths(data, y)


def open_update(data: Any, y: str, ledger: tuple[Any, ...]) -> Source | None:
    """The data that a ledger lacks, if any. A shell may leave only our map of a pattern."""
    sensors = sensors_in(data)
    source = Blend.of(sensors, open_source, may_be_idle=True) if sensors else open_source(data, y)
    if not isinstance(source, Blend):
        refuse_plain_update(ledger)
    store = source.store if isinstance(source, SingleSource) else None
    if isinstance(store, ZarrStore) and holds_results(store.catalog):
        warn(passed_over([source.description]))
        return None
    return source.since(ledger)


def _open_paths(options: Granules, y: str | None) -> Source:
    given = [Location.of(path, options.storage_options) for path in given_paths(options)]
    if len(given) > 1:
        given = without_maps(given)
    if len(given) == 1 and given[0].is_zarr():
        return SingleSource(ZarrStore(given[0], options.absent_chunks == "fill"), options=options)
    found = find_files(given)
    if isinstance(y, str) and (other := found.other_kind()) is not None:
        # Tables come first, since our own maps of them have the response too.
        for holdings in sorted((found, other), key=lambda own: not is_table(own.files[0].name)):
            with suppress(InputError):
                (source := _open_files(options, given, holdings)).variable(y)
                return source
    return _open_files(options, given, found)


def _open_files(options: Granules, given: list[Location], holdings: Holdings) -> Source:
    files, passed = holdings
    description = given[0].name if len(given) == 1 else counted(len(files), "file")
    tables = [file for file in files if is_table(file.name)]
    if tables and len(tables) < len(files):
        raise InputError(
            f"{description} mixes tables ({listed((file.name for file in tables), 3)}) with other "
            "files. Narrow the pattern to one kind, as in '*.nc' or '*.csv'."
        )
    stale: frozenset[str] = frozenset()
    if tables and not is_named_alone(options, tables[0]):
        files, stale = current_tables(tables)
    if tables or (len(files) == 1 and is_unmarked_table(files[0])):
        path = files[0].path if len(files) == 1 else ""
        store = TableStore(description, path, files, options.gone, stale)
        return SingleSource(store, options=options, passed=tuple(map(passed_record, passed)))
    return Archive.of(description, options, files, passed)
