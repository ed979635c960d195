"""A compiled hash table that numbers the occupied cells of a grid as they are met."""

import numpy as np

from dsspline.core.compiled import compiled
from dsspline.core.rows import Array

_FREE = -1
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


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
