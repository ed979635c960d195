"""An array cut into boxes, each found from its number alone, however large its stored chunks.

A compressed chunk can only be decoded whole. One too large for a block is decoded once, and then
waits in a temporary file, so that between two blocks it takes no memory.
"""

from __future__ import annotations

import mmap
import shutil
import tempfile
import threading
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from itertools import product
from math import lcm, prod
from typing import Any, TypeAlias

import numpy as np

from dsspline.core.rows import Array

Region: TypeAlias = tuple[slice, ...]

MEMORY_BLOCK_ROWS = 250_000
FILE_BLOCK_ROWS = 1_000_000
MAX_BLOCK_ROWS = 8_000_000

# A worker never learns that others have read the rest of a chunk, so old ones must make way.
_MOST_CHUNKS = 16
_SPARE_DISK = 4


@dataclass(frozen=True)
class Tiling:
    """Boxes that start at `starts` along each axis, numbered in C order."""

    shape: tuple[int, ...]
    starts: tuple[Sequence[int], ...]

    @staticmethod
    def regular(shape: Sequence[int], box: Sequence[int]) -> Tiling:
        """Equal boxes, but for those at the far edges."""
        steps = zip(shape, box, strict=True)
        return Tiling(tuple(shape), tuple(range(0, size, max(step, 1)) for size, step in steps))

    @staticmethod
    def of_about(rows: int, shape: Sequence[int], chunk: Sequence[int] | None = None) -> Tiling:
        """Boxes of whole chunks that hold about `rows` values; an outsize chunk is cut."""
        box = [max(1, min(pair)) for pair in zip(chunk or [1] * len(shape), shape, strict=True)]
        for axis in range(len(box)):
            if prod(box) > MAX_BLOCK_ROWS:
                box[axis] = -(-box[axis] // -(-prod(box) // MAX_BLOCK_ROWS))
        for axis in reversed(range(len(box))):
            box[axis] = max(1, min(shape[axis], box[axis] * max(1, rows // prod(box))))
        return Tiling.regular(shape, box)

    def __len__(self) -> int:
        return prod(map(len, self.starts))

    def index(self, block: int) -> tuple[int, ...]:
        """The box's place along each axis."""
        return tuple(map(int, np.unravel_index(block, tuple(map(len, self.starts)))))

    def region(self, block: int) -> Region:
        """The box as slices."""
        return tuple(
            slice(starts[i], starts[i + 1] if i + 1 < len(starts) else size)
            for i, starts, size in zip(self.index(block), self.starts, self.shape, strict=True)
        )

    def sizes(self) -> list[int]:
        """The number of values in each box."""
        edges = zip(self.starts, self.shape, strict=True)
        lengths = [np.diff(np.array([*starts, size])) for starts, size in edges]
        return reduce(np.multiply.outer, lengths, np.ones(1, np.int64)).ravel().tolist()


def region_shape(region: Region) -> tuple[int, ...]:
    """The lengths of a region's sides."""
    return tuple(side.stop - side.start for side in region)


def region_text(dims: Sequence[str], region: Region) -> str:
    """As in "obs 0:1000"."""
    return ", ".join(f"{d} {side.start}:{side.stop}" for d, side in zip(dims, region, strict=True))


def common_chunk(shape: Sequence[int], chunks: Iterable[Sequence[int]]) -> list[int]:
    """The least box made of whole chunks of every array; failing that, the first's chunk."""
    chunks = list(chunks)
    for join in (lcm, max):
        box = [min(join(*sides), size) for size, *sides in zip(shape, *chunks, strict=True)]
        if prod(box) <= max(MAX_BLOCK_ROWS // 2, *map(prod, chunks)):
            return box
    return list(chunks[0])


def is_giant(shape: Sequence[int], chunk: Sequence[int]) -> bool:
    """Whether an array's chunks are read in parts."""
    return prod(map(min, shape, chunk)) > MAX_BLOCK_ROWS


class GiantChunks:
    """Those that one reader is in the middle of. Each process has its own."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._chunks: dict[Hashable, _Chunk] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return GiantChunks, ()

    def read(
        self,
        name: Hashable,
        shape: Sequence[int],
        chunk: Sequence[int] | None,
        index: Region,
        read: Callable[[Region], Array],
    ) -> Array:
        """``read(index)`` of the array with this name, shape and stored chunk."""
        if chunk is None or not is_giant(shape, chunk):
            return read(index)
        index = tuple(slice(*side.indices(n)[:2]) for side, n in zip(index, shape, strict=True))
        values = None
        for sides in product(*map(_chunks_along, index, shape, chunk)):
            part = tuple(map(_overlap, sides, index))
            found = self._part(name, sides, _relative(part, sides), read)
            if part == index:
                return found
            values = np.empty(region_shape(index), found.dtype) if values is None else values
            values[_relative(part, index)] = found
        return read(index) if values is None else values

    def _part(
        self, name: Hashable, whole: Region, part: Region, read: Callable[[Region], Array]
    ) -> Array:
        key, corner = (name, *(side.start for side in whole)), tuple(side.start for side in part)
        with self._lock:
            chunk = self._chunks.pop(key, None)
            # A part that is wanted again belongs to the next pass, which must see any change.
            if chunk is None or corner in chunk.served:
                chunk = _Chunk(whole)
            chunk.served[corner] = prod(region_shape(part))
            is_last = sum(chunk.served.values()) >= prod(region_shape(whole))
            if not is_last:
                self._chunks[key] = chunk
            if len(self._chunks) > _MOST_CHUNKS:
                del self._chunks[next(iter(self._chunks))]
        return chunk.take(part, read)


class _Chunk:
    def __init__(self, region: Region) -> None:
        self.served: dict[tuple[int, ...], int] = {}
        self._region, self._lock = region, threading.Lock()
        self._kept: tuple[mmap.mmap, np.dtype[Any]] | None = None

    def take(self, part: Region, read: Callable[[Region], Array]) -> Array:
        shape = region_shape(self._region)
        with self._lock:
            if self._kept is None:
                values = read(self._region)
                if region_shape(part) == shape:
                    return values
                with suppress(OSError):  # Without room it is decoded again, which is only slower.
                    self._keep(values)
                return values[part].copy()
            pages, dtype = self._kept
            values = np.frombuffer(pages, dtype).reshape(shape)[part].copy()
            if hasattr(mmap, "MADV_DONTNEED"):  # Or the pages count towards a worker's limit.
                pages.madvise(mmap.MADV_DONTNEED)
            return values

    def _keep(self, values: Array) -> None:
        has_room = shutil.disk_usage(tempfile.gettempdir()).free > _SPARE_DISK * values.nbytes
        if has_room and not values.dtype.hasobject:
            with tempfile.TemporaryFile(prefix="dsspline-") as file:
                np.ascontiguousarray(values).tofile(file)
                file.flush()
                self._kept = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), values.dtype


def _chunks_along(side: slice, size: int, step: int) -> list[slice]:
    starts = range(side.start // step * step, side.stop, step)
    return [slice(start, min(start + step, size)) for start in starts]


def _overlap(first: slice, second: slice) -> slice:
    return slice(max(first.start, second.start), min(first.stop, second.stop))


def _relative(part: Region, whole: Region) -> Region:
    pairs = zip(part, whole, strict=True)
    return tuple(slice(side.start - outer.start, side.stop - outer.start) for side, outer in pairs)
