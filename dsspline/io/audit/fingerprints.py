"""Hashes of sets of rows that do not depend on their order or on how they are cut."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dsspline.core.compiled import compiled
from dsspline.core.rows import Array, Rows
from dsspline.core.stored import stored

_N_WITNESSES = 16
_NONE = 2**64 - 1
_SLAB_ROWS = 1024
# A few roundings of float32.
_ROUNDING = 5e-7


@compiled
def _stir(state: Array, values: Array) -> None:
    for i in range(len(state)):
        # Adding zero turns -0.0 into 0.0.
        z = state[i] ^ np.float64(values[i] + 0.0).view(np.uint64)
        z = (z ^ (z >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
        state[i] = z ^ (z >> np.uint64(32))


@compiled
def _witness(hashes: Array, cut: np.uint64, sought: Array, seen: Array, least: Array) -> None:
    for z in hashes:
        if z <= cut:
            bucket = z % np.uint64(_N_WITNESSES)
            if z < least[0, bucket]:
                least[0, bucket], least[1, bucket] = z, 0
            least[1, bucket] += np.uint64(z == least[0, bucket])
            for j in range(len(sought)):
                seen[j] |= sought[j] == z


@compiled
def _scan(columns: tuple[Array, ...], sought: Array, seen: Array, least: Array) -> np.uint64:
    """Sum the rows' hashes. Keep the least of each bucket with its count, and mark `sought`."""
    total, cut = np.uint64(0), np.uint64(_NONE)
    buffer = np.empty(_SLAB_ROWS, np.uint64)
    for start in range(0, len(columns[0]), _SLAB_ROWS):
        hashes = buffer[: min(_SLAB_ROWS, len(columns[0]) - start)]
        hashes[:] = np.uint64(0x9E3779B97F4A7C15)
        for column in columns:
            _stir(hashes, column[start:])
        lowest = np.uint64(_NONE)
        for i in range(len(hashes)):
            total += hashes[i]
            lowest = min(lowest, hashes[i])
        # Witnesses are the least hashes, so after the first slabs few can hold one.
        if lowest <= cut:
            _witness(hashes, cut, sought, seen, least)
            cut = sought[-1] if len(sought) else np.uint64(0)
            for bucket in range(_N_WITNESSES):
                cut = max(cut, least[0, bucket])
    return total


@stored("fingerprint")
@dataclass(frozen=True, slots=True)
class Fingerprint:
    """The sum of the rows' hashes, and a few of the least, which witness that a row was there.

    Attributes
    ----------
    least : the least hash of each bucket, and below it the number of rows that have it.
    seen : those of the hashes sought that some row has.
    """

    total: int
    least: Array
    seen: frozenset[int] = frozenset()

    @staticmethod
    def empty() -> Fingerprint:
        """Of no rows."""
        return Fingerprint(0, np.array([[_NONE] * _N_WITNESSES, [0] * _N_WITNESSES], np.uint64))

    @staticmethod
    def of(columns: Sequence[Array], sought: Sequence[int] = ()) -> Fingerprint:
        """Of the rows of some 1-D columns."""
        targets = np.array(sorted(sought), np.uint64)
        seen, least = np.zeros(len(targets), bool), Fingerprint.empty().least
        total = _scan(tuple(map(_floats, columns)), targets, seen, least)
        return Fingerprint(int(total), least, frozenset(targets[seen].tolist()))

    @staticmethod
    def of_rows(rows: Rows, sought: Sequence[int] = ()) -> Fingerprint:
        """Of all that a fit uses."""
        return Fingerprint.of(_columns(rows), sought)

    def __add__(self, other: Fingerprint) -> Fingerprint:
        hashes = np.minimum(self.least[0], other.least[0])
        counts = sum(part.least[1] * (part.least[0] == hashes) for part in (self, other))
        total = (self.total + other.total) % 2**64
        return Fingerprint(total, np.array([hashes, counts]), self.seen | other.seen)

    @property
    def witnesses(self) -> list[int]:
        """The hashes of a few rows."""
        return self.least[0][self.least[1] > 0].tolist()

    @property
    def repeats(self) -> bool:
        """Whether the data hold equal rows, so that a row met again may be a new observation."""
        return bool((self.least[1] > 1).any())


def moments(rows: Rows) -> Array:
    """Each column's mean, its mean product with the response, and its mean square.

    Unlike a hash, they stay close when another kind of CPU rounds the rows differently.
    """
    columns = list(map(_floats, _columns(rows)))
    with np.errstate(all="ignore"):
        return np.array([[c.sum(), c @ columns[0], c @ c] for c in columns]).T / len(rows)


def within_rounding(first: Array, second: Array) -> bool:
    """Whether two results of `moments` may be of the same rows."""
    sizes = np.sqrt(first[2])
    with np.errstate(all="ignore"):
        scales = np.array([sizes, sizes * sizes[0], sizes**2])
        return bool((abs(first - second) <= _ROUNDING * scales).all())


def _columns(rows: Rows) -> list[Array]:
    optional = [column for column in (rows.weights, rows.group) if column is not None]
    return [rows.y, *rows.x.values(), *optional]


def _floats(column: Array) -> Array:
    if column.dtype.kind == "O":
        column = pd.util.hash_array(column) >> np.uint64(11)
    # Read-only and writable arrays are different types to Numba, each compiled for anew.
    floats = np.ascontiguousarray(column, dtype=float).view()
    floats.flags.writeable = False
    return floats
