"""The store for each kind of object that may be given as data."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
import pyarrow as pa
import xarray as xr

from dsspline.errors import InputError
from dsspline.io.arrays.handles import HandleStore, is_open_array, is_open_group
from dsspline.io.arrays.labelled import LabelledStore
from dsspline.io.arrays.mappings import variables_of
from dsspline.io.arrays.members import ListStore
from dsspline.io.arrays.recall import with_packings
from dsspline.io.arrays.zarr_roots import ZarrRoot
from dsspline.io.arrays.zarr_store import UNNAMED_ARRAY, ZarrStore
from dsspline.io.locations import Location
from dsspline.io.single import Store
from dsspline.io.tables.batches import arrow_frame
from dsspline.io.tables.frames import FrameStore


def object_store(data: Any) -> Store | None:
    """None for paths, and for anything that cannot be fitted."""
    # Groups and mappers are Mappings too, so they come first.
    if (root := ZarrRoot.of(data)) is not None:
        return ZarrStore(root)
    if is_open_group(data) or is_open_array(data):
        return HandleStore(data)
    if isinstance(data, xr.DataArray | xr.Dataset | xr.DataTree | Mapping):
        store = _labelled_store(data)
        store.files = _opened_from(data)
        store.catalog = with_packings(store.catalog, store.files)
        return store
    frame = _as_frame(data)
    return None if frame is None else FrameStore(frame)


def list_store(items: Sequence[Any]) -> Store | None:
    """None unless some of the items are objects that hold data."""
    members = [None if _is_path(item) else object_store(item) for item in items]
    stores = [member for member in members if member is not None]
    if stores and len(stores) < len(items):
        place = members.index(None)
        remedy = "Open it, or pass only paths" if _is_path(items[place]) else "Leave it out"
        raise InputError(
            f"Item {place} of the list is a {type(items[place]).__name__}, among Datasets or other "
            f"objects that hold data. {remedy}."
        )
    return ListStore(stores) if stores else None


def _is_path(item: Any) -> bool:
    return isinstance(item, str | os.PathLike)


def _labelled_store(data: Any) -> Store:
    if isinstance(data, xr.DataArray):
        name = UNNAMED_ARRAY if data.name is None else data.name
        dataset = data.coords.to_dataset() if name in data.coords else data.to_dataset(name=name)
        return LabelledStore.of(dataset, "the DataArray")
    if isinstance(data, xr.Dataset | xr.DataTree):
        return LabelledStore.of(data, f"the {type(data).__name__}")
    store = LabelledStore("the mapping", variables_of(data), {})
    store.catalog = replace(store.catalog, flat=True)
    return store


def _as_frame(data: Any) -> Any:
    """A DataFrame of pandas or Dask, or None. A Series of paths names files."""
    if isinstance(data, pa.Table | pa.RecordBatch):
        return arrow_frame(pa.table(data))
    head = data if isinstance(data, pd.DataFrame | pd.Series) else getattr(data, "_meta", None)
    if not isinstance(head, pd.Series):
        return data if isinstance(head, pd.DataFrame) else None
    if head is data and head.dtype.kind in "OU" and (head.empty or _is_path(head.iloc[0])):
        return None
    frame = data.to_frame(UNNAMED_ARRAY if head.name is None else head.name)
    if head is data and "units" in head.attrs:
        frame.attrs = {"units": {frame.columns[0]: head.attrs["units"]}}
    return frame.rename_axis("index") if head.index.names == [None] else frame


def _opened_from(data: Any) -> tuple[str, ...]:
    """The files and stores from which xarray says that it read an object's arrays."""
    parts: Iterable[Any]
    if isinstance(data, xr.DataArray):
        parts = [data, *data.coords.values()]
    elif isinstance(data, xr.Dataset | xr.DataTree):
        parts = [data, *data.variables.values()]
    else:
        parts = [array for array in data.values() if isinstance(array, xr.DataArray)]
    sources = (part.encoding.get("source") for part in parts)
    return tuple(sorted({Location.of(path).path for path in sources if isinstance(path, str)}))
