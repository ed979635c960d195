"""Random numbers that belong to a row's values, not to its place in the data."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from dsspline.core.compiled import compiled, inlined
from dsspline.core.rows import Array


@inlined
def _mixed(state: np.uint64, bits: np.uint64) -> np.uint64:
    # The finaliser of SplitMix64.
    z = (state ^ bits) + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@compiled
def _stir_bits(state: Array, bits: Array) -> None:
    for i in range(len(state)):
        state[i] = _mixed(state[i], bits[i])


@compiled
def _stir_numbers(state: Array, values: Array, steps: float) -> None:
    for i in range(len(state)):
        value = np.rint(values[i] * steps) if steps else values[i]
        # Adding zero turns -0.0 into 0.0.
        state[i] = _mixed(state[i], np.float64(value + 0.0).view(np.uint64))


def stir(state: Array, values: Array, steps: float = 0.0) -> None:
    """Mix a column into hashes, in place; given `steps`, mix ``rint(values × steps)`` instead."""
    if values.dtype.kind in "OUS":
        _stir_bits(state, pd.util.hash_array(values.astype(object, copy=False)))
    else:  # Whole numbers hash as the floats that equal them.
        _stir_numbers(state, np.ascontiguousarray(values, float), steps)


def extend_hash(hashes: Array, columns: Iterable[Array]) -> Array:
    """Mix more columns into existing hashes."""
    state = hashes.copy()
    for values in columns:
        stir(state, values)
    return state


def hash_rows(columns: Iterable[Array], n_rows: int, seed: int) -> Array:
    """A uniform uint64 for each row, equal for rows with equal values."""
    state = np.full(n_rows, np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])
    for values in columns:
        stir(state, values)
    return state
