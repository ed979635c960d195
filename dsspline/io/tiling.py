"""An array cut into boxes, each found from its number alone."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from math import lcm, prod
from typing import TypeAlias

import numpy as np

Region: TypeAlias = tuple[slice, ...]

MEMORY_BLOCK_ROWS = 250_000
FILE_BLOCK_ROWS = 1_000_000
MAX_BLOCK_ROWS = 8_000_000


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
