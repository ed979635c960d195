"""The one way in which this package compiles a function."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba

from dsspline.core.compile_cache import TolerantCache

# Fused multiply-adds only: reordered sums would undo the compensated arithmetic of the kernels.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first call, without the GIL, and keep the result on disk where possible."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    # A read-only install with no writable home has nowhere to cache.
    with suppress(RuntimeError, OSError):
        dispatcher._cache = TolerantCache(function)  # Where cache=True puts Numba's own.
    return dispatcher


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile into each calling loop, so that the loop still vectorises."""
    return numba.njit(inline="always", **_OPTIONS)(function)
