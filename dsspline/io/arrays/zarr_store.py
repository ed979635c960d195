"""Zarr stores of format 2 or 3, read chunk by chunk inside the tasks.

Zarr reads an absent chunk as the fill value without a word. Only chunks that hold one value
throughout can be absent, so only those are looked up.
"""

from __future__ import annotations

import base64
import copy
import struct
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import product
from math import prod
from typing import Any, TypeAlias

import numpy as np

from dsspline.core.rows import Array
from dsspline.errors import InputError
from dsspline.io.arrays.recognition import ZIPPED
from dsspline.io.arrays.scopes import merged, seen_from
from dsspline.io.arrays.zarr_roots import ZarrRoot, is_zarr_array
from dsspline.io.audit import stamps
from dsspline.io.audit.findings import ABSENT_ATTRIBUTE, ABSENT_REMEDY, Findings
from dsspline.io.catalog import UNNAMED, Catalog, Field
from dsspline.io.decode.columns import Excerpt, StoredColumn
from dsspline.io.decode.extractor import Extractor
from dsspline.io.decode.metadata.packing import Packing
from dsspline.io.locations import Location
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

Place: TypeAlias = tuple[int, ...]
Picks: TypeAlias = Sequence[range | Array]  # The indices that were read, along each axis.

UNNAMED_ARRAY = "value"

_NO_CHUNK = 2**64 - 1  # In the index of a shard, in either byte order.
_ENTRY_BYTES, _CHECKSUM_BYTES = 16, 4


def _open_top(root: ZarrRoot) -> Any:
    """The group or array at the top of a store; or the user's own, if none leads to that."""
    import zarr

    store = root.open()
    for path in ("", root.inside):
        for opener in (zarr.open_group, zarr.open_array):
            with suppress(zarr.errors.NodeNotFoundError, zarr.errors.ContainsArrayError):
                return opener(store=store, path=path, mode="r")
    raise FileNotFoundError


def _nodes(top: Any) -> dict[str, Any]:
    """The groups and arrays by path, from the top down. An array at the very top is "value"."""
    if is_zarr_array(top):
        return {top.path or UNNAMED_ARRAY: top}
    members = sorted(top.members(max_depth=None), key=lambda pair: pair[0])
    return {top.path: top} | {f"{top.path}/{path}".lstrip("/"): item for path, item in members}


class ZarrStore(Store):
    """A Zarr group and all the groups below it. With `fill`, absent chunks hold the fill value."""

    def __init__(self, given: Location | ZarrRoot, fill: bool = False) -> None:
        root = given if isinstance(given, ZarrRoot) else ZarrRoot.at(given)
        self._root, self._fill, self._source = root, fill, root.source
        place = self._source or root.location
        with root.location.reading(), warnings.catch_warnings(action="ignore"):  # Of stray files.
            nodes = _nodes(top := _open_top(root))
            self._arrays = {path: item for path, item in nodes.items() if is_zarr_array(item)}
            groups = {p: dict(item.attrs) for p, item in nodes.items() if p not in self._arrays}
            fields = [zarr_field(path, array) for path, array in self._arrays.items()]
            self._stamp, self._in_memory = root.written(), root.is_in_memory(top.store)
        if (place.on_web and list(nodes) == [""]) or (root.inside and root.inside not in nodes):
            raise InputError(
                f"No array can be found in {place.path}: it has no consolidated metadata, and its "
                "server lists no folders. Run zarr.consolidate_metadata on the store, or copy it."
                if place.on_web
                else f"The consolidated metadata of {place.path} lack {root.inside!r}. Run "
                "zarr.consolidate_metadata on the store."
            )
        is_array = root.inside in self._arrays
        group = root.inside.rpartition("/")[0] if is_array else root.inside
        self.path = "" if self._source is None else f"{place.path}/{group}" if group else place.path
        self.files = (place.path,) if group and self._source is not None else ()
        self._shard_block_rows = FILE_BLOCK_ROWS
        layers = list(groups.values())
        catalog = Catalog.of(place.name, fields, merged([*layers[:1], *layers[:0:-1]]))
        self.catalog = seen_from(replace(catalog, group_attrs=groups), group, not is_array)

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
            self._root,
            self.catalog.name,
            extractor.dims,
            tiling,
            needs,
            frozenset(lenient),
            frozenset(filled),
        )
        written = [mark.listing for mark in self._stamp]
        identity = {"store": self.path, "written": written, "filled": filled} if self.path else None
        dates = partial(stamps.of_arrays, arrays)
        if self._root.kind == ZIPPED and self._stamp:
            dates = partial(stamps.of_files, self._stamp)
        return Cut(fetcher, tiling.sizes(), {}, self._in_memory, identity, dates, extractor.columns)

    def former(self) -> ZarrStore | None:
        if not any(map(_has_giant_shards, self._arrays.values())):
            return None
        store = copy.copy(self)
        store._shard_block_rows = 1
        return store


def _has_giant_shards(array: Any) -> bool:
    return bool(array.shards) and prod(array.shards) > MAX_BLOCK_ROWS


def zarr_field(path: str, array: Any) -> Field:
    """Describe an array."""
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

    root: ZarrRoot
    name: str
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
        place = self.root.location
        for path, column in self.needs.items():
            with place.reading(f"{path!r} at {region_text(self.dims, region)} of "):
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
            top = _open_top(self.root)
            for name in self.needs:
                below = name.removeprefix(top.path).lstrip("/")
                self._opened[name] = top if is_zarr_array(top) else top[below]
        return self._opened[path]

    def chunk_index(self, block: int, name: str) -> tuple[int, ...]:
        return self.tiling.index(block)

    def describe(self, block: int) -> str:
        return f"{region_text(self.dims, self.tiling.region(block))} of {self.name}"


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


def means_fill(*attributes: Mapping[str, Any]) -> bool:
    """Whether the first of some attributes to say so takes absent chunks for the fill value."""
    meaning = next(
        (attrs[ABSENT_ATTRIBUTE] for attrs in attributes if ABSENT_ATTRIBUTE in attrs), "missing"
    )
    if meaning not in ("missing", "fill"):
        raise InputError(
            f"The attribute {ABSENT_ATTRIBUTE} is {meaning!r}. Use 'missing' or 'fill'."
        )
    return meaning == "fill"


def is_lenient(
    extractor: Extractor, path: str, dtype: np.dtype[Any], attrs: Mapping[str, Any]
) -> bool:
    """Flags, labels and whole days are often all zero in a chunk, which Zarr then leaves out."""
    vital = [extractor.request.y, *(name for pair in extractor.request.positions for name in pair)]
    is_vital = any(
        stored.path == path for name in vital for stored in extractor.columns[name].needs
    )
    return not is_vital and dtype.kind != "f" and Packing.of(attrs) is None


def absent_mask(
    array: Any, picks: Picks, values: Array, may_be_fill: Callable[[Array], bool]
) -> Array | None:
    """True where values come from absent chunks; None if none does.

    `may_be_fill` takes an array of one value.
    """
    mask, shards = None, cache(partial(_written_in_shard, array))
    for place, part in _chunks_within(picks, array.chunks):
        inside = np.asarray(values[part])
        if not (inside.size and may_be_fill(inside.flat[:1]) and all_equal(inside, inside.flat[0])):
            continue
        if not _is_written(array, place, shards):
            mask = np.zeros(values.shape, bool) if mask is None else mask
            mask[part] = True
    return mask


def all_equal(values: Array, value: Any) -> bool:
    """Whether all values are this one, which may be NaN."""
    return bool(np.all(values != values if value != value else values == value))


def _chunks_within(picks: Picks, chunk: Place) -> Iterator[tuple[Place, Any]]:
    """Each chunk that was read from: its place in the array, and its part of the values."""
    if not all(isinstance(pick, range) and pick.step == 1 for pick in picks):
        picks = [np.asarray(pick) for pick in picks]
    for pairs in product(*map(_chunks_along, picks, chunk)):
        part = tuple(part for _, part in pairs)
        is_sliced = all(isinstance(side, slice) for side in part)
        yield tuple(place for place, _ in pairs), part if is_sliced else np.ix_(*part)


def _chunks_along(pick: range | Array, step: int) -> list[tuple[int, Any]]:
    if isinstance(pick, range):
        start, places = pick.start, range(pick.start // step, -(-pick.stop // step))
        return [(i, slice(max(i * step - start, 0), (i + 1) * step - start)) for i in places]
    order = np.argsort(pick // step, kind="stable")
    found, firsts = np.unique(pick[order] // step, return_index=True)
    return list(zip(found.tolist(), np.split(order, firsts[1:]), strict=False))


def _is_written(array: Any, place: Place, shards: Callable[[Place], Array]) -> bool:
    from zarr.core.sync import sync

    if array.shards is None:
        stored = _stored(array, place)
        # Over HTTP, the `exists` of a store that the user opened answers False to any failure.
        return sync(stored.exists()) or _fetch(stored, None) is not None
    shard, within = np.divmod(place, _chunks_a_shard(array))
    return bool(shards(tuple(shard.tolist()))[tuple(within)])


def _written_in_shard(array: Any, place: Place) -> Array:
    """Read a shard's index, which holds an offset and a length for each of its chunks."""
    from zarr.abc.store import RangeByteRequest, SuffixByteRequest

    counts, layout = _chunks_a_shard(array), array.metadata.codecs[0].to_dict()["configuration"]
    n_checksums = sum(codec["name"] == "crc32c" for codec in layout["index_codecs"])
    size = _ENTRY_BYTES * prod(counts) + _CHECKSUM_BYTES * n_checksums
    at_start = layout["index_location"] == "start"
    wanted = RangeByteRequest(0, size) if at_start else SuffixByteRequest(size)
    if (found := _fetch(_stored(array, place), wanted)) is None:
        return np.zeros(counts, bool)
    # A server may ignore the range, and send the whole shard.
    index = found.to_bytes()[:size] if at_start else found.to_bytes()[-size:]
    return np.frombuffer(index, np.uint64, 2 * prod(counts))[::2].reshape(counts) != _NO_CHUNK


def _chunks_a_shard(array: Any) -> Place:
    return tuple(shard // chunk for shard, chunk in zip(array.shards, array.chunks, strict=True))


def _stored(array: Any, place: Place) -> Any:
    return array.store_path / array.metadata.encode_chunk_key(place)


def _fetch(stored: Any, byte_range: Any) -> Any:
    from zarr.core.sync import sync

    return sync(stored.get(byte_range=byte_range))
