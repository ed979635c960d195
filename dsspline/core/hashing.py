"""Random numbers that belong to a row's values, not to its place in the data."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from dsspline.core.compiled import compiled
from dsspline.core.rows import Array


@compiled
def _stir(state: Array, bits: Array) -> None:
    # The finaliser of SplitMix64.
    for i in range(len(state)):
        z = (state[i] ^ bits[i]) + np.uint64(0x9E3779B97F4A7C15)
        z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        state[i] = z ^ (z >> np.uint64(31))


def _bits(values: Array) -> Array:
    if values.dtype.kind in "OUS":
        return pd.util.hash_array(values.astype(object, copy=False))
    # Adding zero turns -0.0 into 0.0, and whole numbers into the floats that equal them.
    return np.add(values, 0.0, dtype=float).view(np.uint64)


def extend_hash(hashes: Array, columns: Iterable[Array]) -> Array:
    """Mix more columns into existing hashes."""
    state = hashes.copy()
    for values in columns:
        _stir(state, _bits(values))
    return state


def hash_rows(columns: Iterable[Array], n_rows: int, seed: int) -> Array:
    """A uniform uint64 for each row, equal for rows with equal values."""
    start = np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]
    return extend_hash(np.full(n_rows, start), columns)
