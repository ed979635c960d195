"""The one way in which this package compiles a function."""

from collections.abc import Callable
from typing import Any

import numba

# Fused multiply-adds only: reordered sums would undo the compensated arithmetic of the kernels.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first call, without the GIL, and keep the result on disk where possible."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # A read-only install with no writable home has nowhere to cache.
        return numba.njit(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile into each calling loop, so that the loop still vectorises."""
    return numba.njit(inline="always", **_OPTIONS)(function)
