"""Which values of a Zarr array come from chunks that its store lacks.

Zarr reads them as the fill value without a word. Only chunks that hold one value throughout can be
absent, so only those are looked up.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial
from itertools import product
from math import prod
from typing import Any, TypeAlias

import numpy as np

from dsspline.core.rows import Array
from dsspline.errors import InputError
from dsspline.io.audit.findings import ABSENT_ATTRIBUTE
from dsspline.io.decode.extractor import Extractor
from dsspline.io.decode.values import Packing

Place: TypeAlias = tuple[int, ...]
Picks: TypeAlias = Sequence[range | Array]  # The indices that were read, along each axis.

_NO_CHUNK = 2**64 - 1  # In the index of a shard, in either byte order.
_ENTRY_BYTES, _CHECKSUM_BYTES = 16, 4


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
