"""In-place BLAS products that release the GIL, which SciPy's own wrappers hold.

BLAS is column-major, so it sees each C-ordered array transposed.
"""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address

from dsspline.core.rows import Array


def _routine(name: str, n_arguments: int) -> Callable[..., None]:
    address = get_cython_function_address("scipy.linalg.cython_blas", name)
    function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_arguments)(address)
    return lambda *arguments: function(*map(_by_reference, arguments))


def _by_reference(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        if value.dtype != np.float64 or not value.flags.c_contiguous:
            raise TypeError("BLAS needs C-ordered float64 arrays")
        return value.ctypes.data
    if isinstance(value, bytes):
        return value
    return ctypes.byref(ctypes.c_double(value) if isinstance(value, float) else ctypes.c_int(value))


_syrk, _gemm, _trmm = _routine("dsyrk", 10), _routine("dgemm", 13), _routine("dtrmm", 11)


def add_lower_gram(gram: Array, slab: Array) -> None:
    """Add slab slabᵀ to the lower triangle of `gram`."""
    width, n = slab.shape
    assert gram.shape == (width, width)
    _syrk(b"U", b"T", width, n, 1.0, slab, n, 1.0, gram, width)


def subtract_product(out: Array, left: Array, right: Array) -> None:
    """out −= left @ right."""
    (m, k), n = left.shape, right.shape[1]
    assert out.shape == (m, n) and len(right) == k
    _gemm(b"N", b"N", n, m, k, -1.0, right, n, left, k, 1.0, out, n)


def multiply_by_upper(upper: Array, out: Array) -> None:
    """out = upper @ out for an upper triangle, in half the arithmetic of a full product."""
    m, n = out.shape
    assert upper.shape == (m, m)
    _trmm(b"R", b"L", b"N", b"N", n, m, 1.0, upper, m, out, n)
