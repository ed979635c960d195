"""Zarr stores of format 2 or 3, read chunk by chunk inside the tasks."""

from __future__ import annotations

import base64
import copy
import struct
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from math import prod
from typing import Any

import numpy as np

from dsspline.core.rows import Array
from dsspline.errors import InputError
from dsspline.io.arrays.absent_chunks import absent_mask, all_equal, is_lenient, means_fill
from dsspline.io.audit import stamps
from dsspline.io.audit.findings import ABSENT_REMEDY, Findings
from dsspline.io.catalog import UNNAMED, Catalog, Field
from dsspline.io.decode.columns import Excerpt, StoredColumn
from dsspline.io.decode.extractor import Extractor
from dsspline.io.locations import ZARR_MARKS, Location
from dsspline.io.single import Cut, Store
from dsspline.io.tiling import (
    FILE_BLOCK_ROWS,
    MAX_BLOCK_ROWS,
    GiantChunks,
    Region,
    Tiling,
    common_chunk,
    region_text,
)


def _open_group(location: Location) -> Any:
    import zarr

    store: Any = location.url
    if location.name.endswith(".zip") and not location.remote:
        store = zarr.storage.ZipStore(location.url, mode="r")
    elif location.remote:
        from dsspline.io.arrays.zarr_remote import RetryingStore, WebStore

        kind = WebStore if location.on_web else RetryingStore
        store = kind.from_url(location.url.rstrip("/"), location.fsspec_options, read_only=True)
    return zarr.open_group(store, mode="r")


class ZarrStore(Store):
    """A Zarr group and all the groups below it. With `fill`, absent chunks hold the fill value."""

    def __init__(self, location: Location, fill: bool = False) -> None:
        self._location, self._fill = location, fill
        self.path = location.path
        with location.reading(), warnings.catch_warnings(action="ignore"):  # Of stray files.
            root = _open_group(location)
            members = dict(sorted(root.members(max_depth=None)))
            arrays = {path: item for path, item in members.items() if hasattr(item, "shape")}
            groups = [item for path, item in members.items() if path not in arrays]
            attrs = {k: v for group in [*groups, root] for k, v in group.attrs.items()}
            fields = [_field(path, array) for path, array in arrays.items()]
            self._stamp = _stamp(location)
        self._arrays = arrays
        self._shard_block_rows = FILE_BLOCK_ROWS
        if location.on_web and not members:
            raise InputError(
                f"No array can be found in {self.path}: it has no consolidated metadata, and its "
                "server lists no folders. Run zarr.consolidate_metadata on the store, or copy it."
            )
        self.catalog = Catalog.of(location.name, fields, attrs)

    def cut(self, extractor: Extractor) -> Cut:
        fields, needs = self.catalog.fields, extractor.needs
        chunks = extractor.chunks(fields) or [[1] * len(extractor.shape)]
        arrays = [self._arrays[path] for path in needs]
        # Each read from a shard first reads its index, which in a giant one outweighs a chunk.
        rows = self._shard_block_rows if any(map(_has_giant_shards, arrays)) else 1
        tiling = Tiling.of_about(rows, extractor.shape, common_chunk(extractor.shape, chunks))
        lenient = [p for p in needs if is_lenient(extractor, p, fields[p].dtype, fields[p].attrs)]
        filled = [p for p in needs if self._fill or means_fill(fields[p].attrs, self.catalog.attrs)]
        fetcher = _ZarrFetcher(
            self._location, extractor.dims, tiling, needs, frozenset(lenient), frozenset(filled)
        )
        written = [mark.listing for mark in self._stamp]
        identity = {"store": self.path, "written": written, "filled": filled}
        dates = partial(stamps.of_arrays, arrays)
        return Cut(fetcher, tiling.sizes(), {}, False, identity, dates, extractor.columns)

    def former(self) -> ZarrStore | None:
        if not any(map(_has_giant_shards, self._arrays.values())):
            return None
        store = copy.copy(self)
        store._shard_block_rows = 1
        return store


def _has_giant_shards(array: Any) -> bool:
    return bool(array.shards) and prod(array.shards) > MAX_BLOCK_ROWS


def _stamp(location: Location) -> list[Location]:
    """When the store was written, as far as its root shows."""
    marks = [""] if location.name.endswith(".zip") else [f"/{mark}" for mark in ZARR_MARKS]
    if location.url != location.path and location.remote:
        return []
    return [Location(location.url + mark, location.options).current() for mark in marks]


def _field(path: str, array: Any) -> Field:
    attrs = dict(array.attrs)
    named = attrs.pop("_ARRAY_DIMENSIONS", None)
    if array.metadata.zarr_format == 3:
        named = array.metadata.dimension_names
        if isinstance(attrs.get("_FillValue"), str) and array.dtype.kind == "f":
            attrs["_FillValue"] = _xarray_fill(attrs["_FillValue"])
    elif named is not None and array.fill_value is not None and array.dtype.kind in "iuf":
        attrs.setdefault("_FillValue", array.fill_value)  # Where xarray keeps it in format 2.
    dims = tuple(name or f"{UNNAMED}{i}" for i, name in enumerate(named or [""] * array.ndim))
    # A shard is one file, and is best read whole.
    chunks = array.chunks if _has_giant_shards(array) else array.shards or array.chunks
    return Field(path, dims, array.shape, array.dtype, attrs, chunks=chunks)


def _xarray_fill(text: str) -> float:
    try:
        return struct.unpack("<d", base64.b64decode(text, validate=True))[0]
    except (ValueError, struct.error):
        return float(text)


@dataclass(frozen=True, repr=False)
class _ZarrFetcher:
    """An absent chunk of the `lenient` arrays is read as their fill value, and reported.

    One of the `filled` arrays is read so without a word.
    """

    location: Location
    dims: tuple[str, ...]
    tiling: Tiling
    needs: Mapping[str, StoredColumn]
    lenient: frozenset[str]
    filled: frozenset[str]
    _giants: GiantChunks = field(default_factory=GiantChunks)
    _opened: dict[str, Any] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_opened": {}}

    def fetch(self, block: int, chunks: Mapping[str, Any]) -> tuple[Excerpt, Findings]:
        region = self.tiling.region(block)
        arrays, absent, remarks = {}, {}, {}
        for path, column in self.needs.items():
            with self.location.reading(f"{path!r} at {region_text(self.dims, region)} of "):
                array, index = self._array(path), column.index(region)
                read = partial(_values, array)
                arrays[path] = self._giants.read(path, array.shape, array.chunks, index, read)
                mask = None if path in self.filled else _absent(array, index, arrays[path])
            if mask is not None and path in self.lenient:
                remarks[_assumed(path, array)] = int(mask.sum())
            elif mask is not None:
                absent[path] = mask
        return Excerpt(region, arrays, absent), Findings(remarks=remarks)

    def _array(self, path: str) -> Any:
        if path not in self._opened:
            root = _open_group(self.location)
            self._opened.update({name: root[name] for name in self.needs})
        return self._opened[path]

    def chunk_index(self, block: int, name: str) -> tuple[int, ...]:
        return self.tiling.index(block)

    def describe(self, block: int) -> str:
        return f"{region_text(self.dims, self.tiling.region(block))} of {self.location.name}"


def _assumed(path: str, array: Any) -> str:
    return (
        f"The store lacks chunks of {path} for {{}}. They were read as {array.fill_value or 0}, "
        "since Zarr writes no chunk that holds only that value, unless write_empty_chunks=True. "
        + ABSENT_REMEDY
    )


def _values(array: Any, index: Region) -> Array:
    return np.asarray(array[index])


def _absent(array: Any, index: Region, values: Array) -> Array | None:
    fill = 0 if array.fill_value is None else array.fill_value
    picks = [range(size)[side] for side, size in zip(index, array.shape, strict=True)]
    return absent_mask(array, picks, values, lambda value: all_equal(value, fill))
