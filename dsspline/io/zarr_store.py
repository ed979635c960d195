"""Zarr stores of format 2 or 3, read chunk by chunk inside the tasks."""

from __future__ import annotations

import base64
import struct
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import product
from math import prod
from typing import Any

import numpy as np

from dsspline.core.rows import Array
from dsspline.errors import InputError
from dsspline.io.catalog import UNNAMED, Catalog, Field
from dsspline.io.columns import Piece, StoredColumn
from dsspline.io.decoding import Packing
from dsspline.io.findings import Findings
from dsspline.io.locations import Location
from dsspline.io.plan import Plan
from dsspline.io.single import Cut, Store
from dsspline.io.tiling import MAX_BLOCK_ROWS, Region, Tiling, common_chunk, region_text


def _open_group(location: Location) -> Any:
    import zarr

    store: Any = location.url
    if location.name.endswith(".zip") and not location.remote:
        store = zarr.storage.ZipStore(location.url, mode="r")
    elif location.remote:
        from dsspline.io.zarr_remote import RetryingStore, WebStore

        kind = WebStore if location.on_web else RetryingStore
        store = kind.from_url(location.url.rstrip("/"), location.fsspec_options, read_only=True)
    return zarr.open_group(store, mode="r")


class ZarrStore(Store):
    """A Zarr group and all the groups below it."""

    def __init__(self, location: Location) -> None:
        self._location = location
        self.path = location.path
        with location.reading(), warnings.catch_warnings(action="ignore"):  # Of stray files.
            root = _open_group(location)
            members = dict(sorted(root.members(max_depth=None)))
            arrays = {path: item for path, item in members.items() if hasattr(item, "shape")}
            groups = [item for path, item in members.items() if path not in arrays]
            attrs = {k: v for group in [*groups, root] for k, v in group.attrs.items()}
            fields = [_field(path, array) for path, array in arrays.items()]
            self._stamp = _stamp(location)
        if location.on_web and not members:
            raise InputError(
                f"No array can be found in {self.path}: it has no consolidated metadata, and its "
                "server lists no folders. Run zarr.consolidate_metadata on the store, or copy it."
            )
        self.catalog = Catalog.of(location.name, fields, attrs)

    def cut(self, plan: Plan) -> Cut:
        fields, needs = self.catalog.fields, plan.needs
        chunks = plan.chunks(fields) or [[1] * len(plan.shape)]
        tiling = Tiling.of_about(1, plan.shape, common_chunk(plan.shape, chunks))
        vital = [plan.request.y, *(name for pair in plan.request.positions for name in pair)]
        vital = [stored.path for name in vital for stored in plan.columns[name].needs]
        lenient = {path for path in needs if path not in vital and _is_exact(fields[path])}
        pieces = _Pieces(self._location, plan.dims, tiling, needs, frozenset(lenient))
        identity = (self.path, self._stamp, plan.columns, plan.shape, chunks)
        return Cut(pieces, tiling.sizes(), {}, False, identity)


def _stamp(location: Location) -> list[Location]:
    """When the store was written, as far as its root shows."""
    marks = [""] if location.name.endswith(".zip") else ["/zarr.json", "/.zmetadata", "/.zgroup"]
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
    whole = array.shards and prod(array.shards) <= MAX_BLOCK_ROWS
    chunks = array.shards if whole else array.chunks
    return Field(path, dims, array.shape, array.dtype, attrs, chunks=chunks)


def _xarray_fill(text: str) -> float:
    try:
        return struct.unpack("<d", base64.b64decode(text, validate=True))[0]
    except (ValueError, struct.error):
        return float(text)


def _is_exact(item: Field) -> bool:
    """Flags, labels and whole days are often all zero in a chunk, which Zarr then leaves out."""
    return item.dtype.kind != "f" and Packing.of(item.attrs) is None


@dataclass(frozen=True, repr=False)
class _Pieces:
    """An absent chunk of the `lenient` arrays is read as their fill value, and reported."""

    location: Location
    dims: tuple[str, ...]
    tiling: Tiling
    needs: Mapping[str, StoredColumn]
    lenient: frozenset[str]
    _opened: dict[str, Any] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_opened": {}}

    def fetch(self, block: int, chunks: Mapping[str, Any]) -> tuple[Piece, Findings]:
        region = self.tiling.region(block)
        arrays, absent, remarks = {}, {}, {}
        for path, column in self.needs.items():
            with self.location.reading(f"{path!r} at {region_text(self.dims, region)} of "):
                array, index = self._array(path), column.index(region)
                arrays[path] = np.asarray(array[index])
                mask = _absent(array, index, arrays[path])
            if mask is not None and path in self.lenient:
                remarks[_assumed(path, array)] = int(mask.sum())
            elif mask is not None:
                absent[path] = mask
        return Piece(region, arrays, absent), Findings(remarks=remarks)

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
        "since Zarr writes no chunk that holds only that value, unless write_empty_chunks=True."
    )


def _absent(array: Any, index: Region, values: Array) -> Array | None:
    """Where values come from chunks that are not there. Only all-fill chunks are looked up."""
    from zarr.core.sync import sync

    fill = 0 if array.fill_value is None else array.fill_value
    mask = None
    for place, part in _chunks_within(index, array.shape, array.shards or array.chunks):
        inside = np.asarray(values[part])
        if not (inside.size and _all_equal(inside.flat[:1], fill) and _all_equal(inside, fill)):
            continue
        if not sync((array.store_path / array.metadata.encode_chunk_key(place)).exists()):
            mask = np.zeros(values.shape, bool) if mask is None else mask
            mask[part] = True
    return mask


def _all_equal(values: Array, fill: Any) -> bool:
    return bool(np.all(values != values if fill != fill else values == fill))


def _chunks_within(
    index: Region, shape: tuple[int, ...], chunk: tuple[int, ...]
) -> Iterator[tuple[tuple[int, ...], Region]]:
    """Each chunk that slices touch: its place in the array, and its part of what they select."""
    along = []
    for side, size, step in zip(index, shape, chunk, strict=True):
        start, stop, _ = side.indices(size)
        places = range(start // step, -(-stop // step))
        along.append([(i, slice(max(i * step - start, 0), (i + 1) * step - start)) for i in places])
    for pairs in product(*along):
        yield tuple(place for place, _ in pairs), tuple(part for _, part in pairs)
