"""Thinning the rows to one for each occupied cell of a grid, at a constant cost a row."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dsspline.bases.dense.selection.frame import Frame
from dsspline.core.compiled import compiled, inlined
from dsspline.core.rows import Array, Columns, length, slabs, take
from dsspline.core.stored import stored
from dsspline.core.survey import hash_rows

_FREE = -1
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)

CELLS_PER_KNOT = 32

# The grid is refined until the data occupy this many cells for each knot.
_FEWEST_PER_KNOT = 12

# However the data lie, a summary holds no more rows than this, or 4 × CELLS_PER_KNOT a knot.
_MAX_CELLS = 2**20

_SLAB_ROWS = 16_384


class CellTable:
    """Gives each distinct int64 key the next free slot: 0, 1, 2 and so on.

    The caller keeps what it knows of each cell in arrays indexed by slot. Slots depend on the
    order of the rows, so sort by `keys` before anything else depends on them.
    """

    def __init__(self, capacity: int = 1024) -> None:
        self._count = 0
        self._allocate(capacity)

    def __len__(self) -> int:
        return self._count

    @property
    def capacity(self) -> int:
        """More than any slot given so far."""
        return len(self._keys)

    @property
    def keys(self) -> Array:
        """The key of each slot."""
        return self._keys[: self._count]

    def slots(self, keys: Array) -> Array:
        """The slot of each key; new keys get new slots."""
        slots, done = np.empty(len(keys), np.int32), 0
        while True:
            done, self._count = _insert(keys, done, self._buckets, self._keys, self._count, slots)
            if done == len(keys):
                return slots
            self._grow()

    def _allocate(self, capacity: int) -> None:
        capacity = 1 << (max(capacity, 2) - 1).bit_length()
        self._keys = np.empty(capacity, np.int64)
        # At most a quarter full: a second probe is a mispredicted branch.
        self._buckets = np.full(4 * capacity, _FREE, np.int32)

    def _grow(self) -> None:
        known, self._count = self.keys, 0
        self._allocate(2 * self.capacity)
        self.slots(known)


@compiled
def _insert(
    keys: Array, start: int, buckets: Array, known: Array, count: int, slots: Array
) -> tuple[int, int]:
    """Fill `slots` from `start` until `known` is full; return the rows done and the cells."""
    mask = np.uint64(len(buckets) - 1)
    shift = np.uint64(64 - round(np.log2(len(buckets))))
    for i in range(start, len(keys)):
        key = keys[i]
        # Fibonacci hashing: neighbouring keys fall far apart, and so seldom collide.
        bucket = (np.uint64(key) * _GOLDEN) >> shift
        slot = buckets[bucket]
        while slot != _FREE and known[slot] != key:
            bucket = (bucket + np.uint64(1)) & mask
            slot = buckets[bucket]
        if slot == _FREE:
            if count == len(known):
                return i, count
            slot = buckets[bucket] = count
            known[count] = key
            count += 1
        slots[i] = slot
    return len(keys), count


@stored("thinning_grid")
@dataclass(frozen=True)
class ThinningGrid:
    """Cells whose centres are 1 / `steps` apart along each axis, the first at 0."""

    frame: Frame
    steps: int

    @staticmethod
    def covering(frame: Frame, sample: Columns, n_knots: int) -> ThinningGrid | None:
        """A grid with some tens of occupied cells a knot; None where there are too many axes.

        The sample decides only how often the cells are halved, so that another sample of the
        same data nearly always gives the same grid.
        """
        wanted = CELLS_PER_KNOT * n_knots
        limit = max(_MAX_CELLS, 4 * wanted)
        grid = ThinningGrid(frame, 1)
        while grid.n_cells < wanted and grid.steps < wanted:
            grid = ThinningGrid(frame, grid.steps + 1 + grid.steps // 16)
        if grid.n_cells > limit:
            return None
        coordinates = frame.coordinates(sample)
        enough = min(_FEWEST_PER_KNOT * n_knots, length(sample) // 2)
        while len(np.unique(grid._locate(coordinates)[0])) < enough:
            finer = ThinningGrid(frame, 2 * grid.steps)
            if max(finer.n_cells, finer.steps) > limit:
                break
            grid = finer
        return grid

    @property
    def n_cells(self) -> float:
        """About how many cells the data would occupy if they filled their box."""
        return self.frame.count_cells(self.steps)

    def thin(self, points: Columns) -> dict[str, Array]:
        """A point of each occupied cell: the nearest to its centre, or with several terms any.

        Thinning the thinned parts of some rows gives the same points as thinning them whole.
        """
        table = CellTable()
        least, best = np.empty(0), np.empty((0, 1 + len(self.frame.sides)))
        for slab in slabs(length(points), _SLAB_ROWS):
            coordinates = self.frame.coordinates(take(points, slab))
            keys, distances = self._locate(coordinates)
            slots = table.slots(keys)
            if more := table.capacity - len(least):
                least = np.append(least, np.full(more, np.inf))
                best = np.vstack([best, np.empty((more, best.shape[1]))])
            _keep_nearest(slots, distances, coordinates, slab.start, least, best)
        return take(points, best[: len(table), 0].astype(np.intp))

    def _locate(self, coordinates: Array) -> tuple[Array, Array]:
        """Each point's cell, and the distance of which the least wins there."""
        keys, distances = np.zeros(coordinates.shape[1], np.int64), np.zeros(coordinates.shape[1])
        for values, side in zip(coordinates, self.frame.sides, strict=True):
            _add_axis(values, float(self.steps), int(side * self.steps) + 3, keys, distances)
        if len(self.frame.space.terms) > 1:
            # Centres line up along the axes, which would leave each main effect few distinct
            # knots. A hash picks a row anywhere in the cell.
            return keys, hash_rows(coordinates, len(keys), 0).astype(float)
        return keys, distances


@compiled
def _add_axis(values: Array, steps: float, radix: int, keys: Array, distances: Array) -> None:
    for i in range(len(values)):
        place = values[i] * steps
        centre = np.floor(place + 0.5)
        keys[i] = keys[i] * radix + np.int64(centre)
        distances[i] += (place - centre) ** 2


@inlined
def _precedes(coordinates: Array, i: int, best: Array, slot: int) -> bool:
    axis = 0
    while axis < len(coordinates) - 1 and coordinates[axis, i] == best[slot, 1 + axis]:
        axis += 1
    return coordinates[axis, i] < best[slot, 1 + axis]


@compiled
def _keep_nearest(
    slots: Array, distances: Array, coordinates: Array, first_row: int, least: Array, best: Array
) -> None:
    """Update each cell's `least` distance, and in `best` that row's number and coordinates."""
    for i in range(len(slots)):
        slot = slots[i]
        if distances[i] > least[slot]:
            continue
        if distances[i] < least[slot] or _precedes(coordinates, i, best, slot):
            least[slot], best[slot, 0] = distances[i], first_row + i
            for axis in range(len(coordinates)):
                best[slot, 1 + axis] = coordinates[axis, i]
