"""Compiled radial functions between knots and points."""

import numpy as np

from dsspline.core.compiled import compiled, inlined
from dsspline.core.rows import Array

_BITS_OF_ROOT_HALF = np.float64(np.sqrt(0.5)).view(np.int64)
_BITS_OF_ROUNDER = np.float64(1.5 * 2.0**52).view(np.int64)
_LOG_2 = np.log(2.0)


@inlined
def _log(x: float) -> float:
    """A logarithm that vectorises, unlike libm's. Finite at 0; relative error under 1e-15."""
    # Write x = 2^e m with m between 1/√2 and √2; then log m = 2 atanh(t), t = (m − 1)/(m + 1).
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _BITS_OF_ROOT_HALF) >> 52
    m = np.int64(bits - (exponent << 52)).view(np.float64)
    # AVX2 cannot convert int64 to float64; adding into a mantissa does the same.
    e = np.int64(exponent + _BITS_OF_ROUNDER).view(np.float64) - 1.5 * 2.0**52
    t = (m - 1.0) / (m + 1.0)
    s = t * t
    s2 = s * s
    even = 2 + s2 * (2 / 5 + s2 * (2 / 9 + s2 * (2 / 13 + s2 * (2 / 17))))
    odd = 2 / 3 + s2 * (2 / 7 + s2 * (2 / 11 + s2 * (2 / 15 + s2 * (2 / 19))))
    return e * _LOG_2 + t * (even + s * odd)


@compiled
def fill_thin_plate(points: Array, knots: Array, scale: Array, out: Array) -> None:
    """r² log r² × scale, for points (3, n) and knots (3, q): the common case, in one loop."""
    x, y, z = points[0], points[1], points[2]
    for j in range(knots.shape[1]):
        a, b, c, row = knots[0, j], knots[1, j], knots[2, j], out[j]
        for i in range(len(x)):
            square = (x[i] - a) ** 2 + (y[i] - b) ** 2 + (z[i] - c) ** 2
            row[i] = square * _log(square) * scale[i]


@compiled
def fill_polyharmonic(points: Array, knots: Array, power: int, scale: Array, out: Array) -> None:
    """r^power × scale for an odd power, and r^power log r² × scale for an even one."""
    n = points.shape[1]
    squares = np.empty(n)
    for j in range(knots.shape[1]):
        row = out[j]
        squares[:] = 0.0
        for axis in range(len(points)):
            x, a = points[axis], knots[axis, j]
            for i in range(n):
                squares[i] += (x[i] - a) ** 2
        if power % 2:
            for i in range(n):
                row[i] = np.sqrt(squares[i]) * scale[i]
        else:
            for i in range(n):
                row[i] = _log(squares[i]) * scale[i]
        for _ in range(power // 2):
            for i in range(n):
                row[i] *= squares[i]
