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
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import product
from math import prod
from typing import Any, TypeAlias

import numpy as np

from dsspline.core.rows import Array
from dsspline.errors import InputError
from dsspline.io.audit import stamps
from dsspline.io.audit.findings import ABSENT_ATTRIBUTE, ABSENT_REMEDY, Findings
from dsspline.io.catalog import UNNAMED, Catalog, Field
from dsspline.io.decode.columns import Excerpt, StoredColumn
from dsspline.io.decode.extractor import Extractor
from dsspline.io.decode.values import Packing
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

Place: TypeAlias = tuple[int, ...]
Picks: TypeAlias = Sequence[range | Array]  # The indices that were read, along each axis.

_NO_CHUNK = 2**64 - 1  # In the index of a shard, in either byte order.
_ENTRY_BYTES, _CHECKSUM_BYTES = 16, 4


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
