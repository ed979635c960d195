"""Hashes of sets of rows that do not depend on their order or on how they are cut."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dsspline.core.compiled import compiled, inlined
from dsspline.core.hashing import hash_rows
from dsspline.core.rows import Array, Rows

_N_WITNESSES = 16
_NONE = 2**64 - 1


@inlined
def _mix(state: np.uint64, value: float) -> np.uint64:
    # Adding zero turns -0.0 into 0.0.
    z = (state ^ np.float64(value + 0.0).view(np.uint64)) * np.uint64(0xBF58476D1CE4E5B9)
    return z ^ (z >> np.uint64(32))


@compiled
def _scan(a: Array, b: Array, c: Array, sought: Array, seen: Array, least: Array) -> np.uint64:
    """Sum the rows' hashes. Keep the least of each bucket with its count, and mark `sought`."""
    total, cut = np.uint64(0), np.uint64(_NONE)
    reach = sought[-1] if len(sought) else np.uint64(0)
    for i in range(len(a)):
        z = _mix(_mix(_mix(np.uint64(0x9E3779B97F4A7C15), a[i]), b[i]), c[i])
        z *= np.uint64(0x94D049BB133111EB)
        z ^= z >> np.uint64(31)
        total += z
        if z > cut:
            continue
        bucket = z % np.uint64(_N_WITNESSES)
        if z <= least[0, bucket]:
            repeats = least[1, bucket] if z == least[0, bucket] else np.uint64(0)
            least[0, bucket], least[1, bucket] = z, repeats + np.uint64(1)
            cut = reach
            for witness in least[0]:
                cut = max(cut, witness)
        for j in range(len(sought) if z <= reach else 0):
            seen[j] |= sought[j] == z
    return total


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
        columns = list(columns)
        if len(columns) > 3:
            rest = hash_rows(columns[2:], len(columns[0]), seed=0)
            columns[2:] = [rest >> np.uint64(11)]
        columns += columns[-1:] * (3 - len(columns))
        targets = np.array(sorted(sought), np.uint64)
        seen, least = np.zeros(len(targets), bool), Fingerprint.empty().least
        total = _scan(*map(_floats, columns), targets, seen, least)
        return Fingerprint(int(total), least, frozenset(targets[seen].tolist()))

    @staticmethod
    def of_rows(rows: Rows, sought: Sequence[int] = ()) -> Fingerprint:
        """Of all that a fit uses."""
        optional = [column for column in (rows.weights, rows.group) if column is not None]
        return Fingerprint.of([rows.y, *rows.x.values(), *optional], sought)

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


def _floats(column: Array) -> Array:
    if column.dtype.kind == "O":
        column = pd.util.hash_array(column) >> np.uint64(11)
    # Read-only and writable arrays are different types to Numba, each compiled for anew.
    floats = np.ascontiguousarray(column, dtype=float).view()
    floats.flags.writeable = False
    return floats


def token(*parts: object) -> str:
    """A short digest of things whose repr is the same in every process."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]
