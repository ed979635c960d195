"""SciPy's BLAS and LAPACK, callable from compiled code.

Each routine takes one tuple of its Fortran arguments. An array stands for its first element,
and a scalar is passed by reference. The routines are linked by name rather than by address, so
their callers can be cached on disk.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

LOWER, LEFT, RIGHT, PLAIN, TRANSPOSED, NON_UNIT = (np.uint8(ord(flag)) for flag in "LLRNTN")


def _address(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.Array):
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
trsm = _routine("blas", "dtrsm")
potrf = _routine("lapack", "dpotrf")
potri = _routine("lapack", "dpotri")
