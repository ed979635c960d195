"""Compiled radial functions between knots and points.

They use a logarithm that vectorises, unlike libm's, and is finite at 0. With x = 2^e m for m
between 1/√2 and √2, log m = 2 atanh(t) for t = (m − 1)/(m + 1). The division and the series are
in separate loops: together their chain of dependent steps is too long for a processor to overlap.
"""

import numpy as np

from dsspline.core.compiled import compiled, inlined
from dsspline.core.rows import Array

_ROOT_HALF = np.float64(np.sqrt(0.5)).view(np.uint64)
_TO_ONE = np.float64(1.0).view(np.uint64) - _ROOT_HALF
_TWO_TO_52 = np.float64(2.0**52).view(np.uint64)
_MANTISSA_BITS, _MANTISSA = np.uint64(52), np.uint64(2**52 - 1)
_LOG_2 = np.log(2.0)

# (2 atanh(t)/t − 2)/t² in powers of t², interpolated at Chebyshev's nodes. Relative error 5e-18.
_SERIES = (
    0.666666666666667,
    0.39999999999899505,
    0.28571428625975487,
    0.2222221113479508,
    0.18182889125261723,
    0.15331721600556042,
    0.14616449685043406,
)


@inlined
def _reduced(x: float) -> float:
    """t."""
    bits = np.float64(x).view(np.uint64) + _TO_ONE
    m = np.uint64((bits & _MANTISSA) + _ROOT_HALF).view(np.float64)
    return (m - 1.0) / (m + 1.0)


@inlined
def _log(x: float, t: float) -> float:
    # AVX2 cannot convert int64 to float64; writing into a mantissa does the same.
    bits = np.float64(x).view(np.uint64) + _TO_ONE
    e = np.uint64((bits >> _MANTISSA_BITS) | _TWO_TO_52).view(np.float64) - (2.0**52 + 1023)
    c, s = _SERIES, t * t
    s2 = s * s
    even = 2.0 + s2 * (c[1] + s2 * (c[3] + s2 * c[5]))
    odd = c[0] + s2 * (c[2] + s2 * (c[4] + s2 * c[6]))
    return e * _LOG_2 + t * (even + s * odd)


@compiled
def fill_thin_plate(points: Array, knots: Array, scale: Array, out: Array) -> None:
    """r² log r² × scale, for points (3, n) and knots (3, q): the common case."""
    x, y, z = points[0], points[1], points[2]
    squares, reduced = np.empty(len(x)), np.empty(len(x))
    for j in range(knots.shape[1]):
        a, b, c, row = knots[0, j], knots[1, j], knots[2, j], out[j]
        for i in range(len(x)):
            square = (x[i] - a) ** 2 + (y[i] - b) ** 2 + (z[i] - c) ** 2
            squares[i], reduced[i] = square, _reduced(square)
        for i in range(len(x)):
            row[i] = squares[i] * scale[i] * _log(squares[i], reduced[i])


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
                row[i] = _reduced(squares[i])
            for i in range(n):
                row[i] = _log(squares[i], row[i]) * scale[i]
        for _ in range(power // 2):
            for i in range(n):
                row[i] *= squares[i]
