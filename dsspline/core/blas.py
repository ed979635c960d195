"""SciPy's BLAS and LAPACK, callable from compiled code, and so without the GIL.

Each routine takes one tuple of its Fortran arguments. An array stands for its first element,
and a scalar is passed by reference. The routines are linked by name rather than by address, so
their callers can be cached on disk. BLAS is column-major, so it sees each C-ordered array
transposed.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from dsspline.core.compiled import compiled
from dsspline.core.rows import Array

LOWER, UPPER, LEFT, RIGHT, PLAIN, TRANSPOSED, NON_UNIT = (np.uint8(ord(f)) for f in "LULRNTN")


def _address(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.Array):
        assert kind.dtype in (types.float64, types.int32), "BLAS needs float64 arrays"
        pointer = context.make_array(kind)(context, builder, value).data
    else:
        if kind == types.int64 or isinstance(kind, types.IntegerLiteral):
            value = builder.trunc(value, ir.IntType(32))
        pointer = cgutils.alloca_once_value(builder, value)
    return builder.bitcast(pointer, cgutils.voidptr_t)


def _routine(library: str, name: str) -> Any:
    symbol = f"dsspline_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pairs = zip(signature.args[0], cgutils.unpack_tuple(builder, arguments[0]), strict=True)
        pointers = [_address(context, builder, kind, value) for kind, value in pairs]
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), pointers)

    def routine(typing_context: Any, arguments: Any) -> Any:
        return types.void(arguments), generate

    return intrinsic(routine)


gemm = _routine("blas", "dgemm")
symm = _routine("blas", "dsymm")
syrk = _routine("blas", "dsyrk")
trmm = _routine("blas", "dtrmm")
trsm = _routine("blas", "dtrsm")
potrf = _routine("lapack", "dpotrf")
potri = _routine("lapack", "dpotri")


@compiled
def add_lower_gram(gram: Array, slab: Array) -> None:
    """Add slab slabᵀ to the lower triangle of `gram`."""
    width, n = slab.shape
    assert gram.shape == (width, width) and gram.flags.c_contiguous and slab.flags.c_contiguous
    syrk((UPPER, TRANSPOSED, width, n, 1.0, slab, n, 1.0, gram, width))


@compiled
def subtract_product(out: Array, left: Array, right: Array) -> None:
    """out −= left @ right."""
    (m, k), n = left.shape, right.shape[1]
    assert out.shape == (m, n) and len(right) == k
    assert out.flags.c_contiguous and left.flags.c_contiguous and right.flags.c_contiguous
    gemm((PLAIN, PLAIN, n, m, k, -1.0, right, n, left, k, 1.0, out, n))


@compiled
def multiply_by_upper(upper: Array, out: Array) -> None:
    """out = upper @ out for an upper triangle, in half the arithmetic of a full product."""
    m, n = out.shape
    assert upper.shape == (m, m) and upper.flags.c_contiguous and out.flags.c_contiguous
    trmm((RIGHT, LOWER, PLAIN, NON_UNIT, n, m, 1.0, upper, m, out, n))
