"""Compiled arithmetic on the moments of cells.

A cell's moments are the upper triangle, row by row, of Σ w v vᵀ for v = (1, u, y − centre), where u
is the offset from the cell's middle in units of its side.
"""

import numpy as np

from dsspline.core.compiled import compiled, inlined
from dsspline.core.rows import Array

# In units of a cell's area. A spread below it is rounding noise: the rows share that coordinate.
_NO_VARIANCE = 1e-9
_TWO_TO_52 = np.float64(2.0**52).view(np.int64)


def n_moments(n_axes: int) -> int:
    """The numbers that a cell keeps."""
    return (n_axes + 2) * (n_axes + 3) // 2


@inlined
def _place(value: float, low: float, inverse_step: float, period: float, inverse: float) -> float:
    shifted = value - low
    return (shifted - period * np.floor(shifted * inverse)) * inverse_step


@inlined
def _cell(place: float, count: float) -> float:
    return max(min(np.floor(place), count - 1.0), 0.0)


@compiled
def add_axis(values: Array, axis: Array, keys: Array) -> None:
    """Append the cell along one more axis, a row of `axis_table`, to each key."""
    low, inverse_step, count, period, inverse = axis
    for i in range(len(values)):
        cell = _cell(_place(values[i], low, inverse_step, period, inverse), count)
        # AVX2 cannot convert float64 to int64; adding into a mantissa does the same.
        keys[i] = keys[i] * np.int64(count) + np.float64(cell + 2.0**52).view(np.int64) - _TWO_TO_52


@compiled
def fill_offsets(values: Array, axis: Array, out: Array) -> None:
    """Each value's offset from the middle of its cell."""
    low, inverse_step, count, period, inverse = axis
    for i in range(len(values)):
        place = _place(values[i], low, inverse_step, period, inverse)
        out[i] = place - _cell(place, count) - 0.5


@compiled
def add_rows(shape: tuple[int, ...], slots: Array, weights: Array, v: Array, out: Array) -> None:
    """Add rows to the moments of their cells. `v` has a row for each axis, then the response.

    The grid's `shape` has it compiled for that number of axes, so that the short loops unroll.
    """
    d = len(shape)
    for i in range(len(slots)):
        slot, weight, k = np.uint64(slots[i]), weights[i], d + 2
        # In a tuple they stay in registers; from `v` they would be loaded again after each store.
        row = v[0, i], v[1, i], v[min(2, d), i], v[d, i]
        out[slot, 0] += weight
        for a in range(d + 1):
            out[slot, a + 1] += weight * row[a]
        for a in range(d + 1):
            for b in range(d + 1):
                if b >= a:
                    out[slot, k] += weight * row[a] * row[b]
                    k += 1


@compiled
def rank_keys(keys: Array, ranks: Array) -> Array:
    """Replace each key by its place among the distinct ones, and return those, sorted.

    `ranks` is zeroed scratch space, longer than any key is large.
    """
    for i in range(len(keys)):
        ranks[np.uint64(keys[i])] = 1
    distinct, count = np.empty(min(len(keys), len(ranks)) + 1, np.int64), 0
    for key in range(len(ranks)):
        seen, ranks[key], distinct[count] = ranks[key], count, key
        count += seen
    for i in range(len(keys)):
        keys[i] = ranks[np.uint64(keys[i])]
    return distinct[:count].copy()


@compiled
def merge_sorted(
    keys: Array,
    moments: Array,
    other_keys: Array,
    other_moments: Array,
    out_keys: Array,
    out: Array,
) -> int:
    """Write the sum of two tables with sorted keys, and return its length."""
    i = j = n = 0
    while i < len(keys) or j < len(other_keys):
        first = j == len(other_keys) or (i < len(keys) and keys[i] <= other_keys[j])
        second = i == len(keys) or (j < len(other_keys) and other_keys[j] <= keys[i])
        out_keys[n] = keys[i] if first else other_keys[j]
        for k in range(out.shape[1]):
            out[n, k] = (moments[i, k] if first else 0.0) + (other_moments[j, k] if second else 0.0)
        i, j, n = i + first, j + second, n + 1
    return n


@inlined
def _unpack(packed: Array, matrix: Array) -> None:
    k = 0
    for a in range(len(matrix)):
        for b in range(a, len(matrix)):
            matrix[a, b] = matrix[b, a] = packed[k]
            k += 1


@compiled
def add_to_parents(moments: Array, shifts: Array, parents: Array, out: Array) -> None:
    """Add cells to others twice as wide, in which their offsets are u / 2 + shifts[axis, cell]."""
    size = len(shifts) + 2
    matrix = np.empty((size, size))
    for cell in range(len(moments)):
        _unpack(moments[cell], matrix)
        for a in range(1, size - 1):
            for b in range(size):
                matrix[a, b] = 0.5 * matrix[a, b] + shifts[a - 1, cell] * matrix[0, b]
            for b in range(size):
                matrix[b, a] = 0.5 * matrix[b, a] + shifts[a - 1, cell] * matrix[b, 0]
        k = 0
        for a in range(size):
            for b in range(a, size):
                out[parents[cell], k] += matrix[a, b]
                k += 1


@inlined
def _factorise(matrix: Array, directions: Array) -> int:
    """Cholesky's method on a cell's covariance, skipping axes along which its rows agree.

    The rows of `directions` get the factor's columns, and the last entry of `matrix` is left as the
    variance of y about its plane. Unlike eigenvectors, these columns move little with rounding.
    """
    size, rank = len(matrix), 0
    for a in range(1, size):
        for b in range(1, size):
            matrix[a, b] = (matrix[a, b] - matrix[0, a] * matrix[0, b] / matrix[0, 0]) / matrix[
                0, 0
            ]
    for a in range(1, size - 1):
        if matrix[a, a] > _NO_VARIANCE:
            for b in range(1, size):
                directions[rank, b] = matrix[a, b] / np.sqrt(matrix[a, a]) if b >= a else 0.0
            for b in range(a, size):
                for c in range(a, size):
                    matrix[b, c] -= directions[rank, b] * directions[rank, c]
            rank += 1
    return rank


@compiled
def fill_simplices(moments: Array, signs: Array, owners: Array, out: Array, squares: Array) -> int:
    """Write points that have each cell's moments, but for the Σwy² that goes to `squares`.

    They are the corners of a simplex, one more than the directions in which the rows spread, with
    y on the cell's plane. `out` gets a column (w, u, y − centre) for each, and `owners` its cell.
    Returns their number.
    """
    size, n = len(out), 0
    matrix, directions = np.empty((size, size)), np.empty((size, size))
    for cell in range(len(moments)):
        _unpack(moments[cell], matrix)
        rank, weight = _factorise(matrix, directions), matrix[0, 0]
        squares[cell] = weight * matrix[-1, -1]
        for corner in range(rank + 1):
            owners[n], out[0, n] = cell, weight / (rank + 1)
            for a in range(1, size):
                out[a, n] = matrix[0, a] / weight
            for k in range(max(corner, 1), rank + 1):
                # Helmert's contrasts have mean 0, variance 1 and no correlation.
                contrast = (1.0 if corner < k else -k) * np.sqrt((rank + 1) / (k * (k + 1)))
                for a in range(1, size):
                    out[a, n] += signs[cell] * contrast * directions[k - 1, a]
            n += 1
    return n
