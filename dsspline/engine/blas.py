"""Limits on BLAS threads that are safe where several threads of a process set them."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_lock = threading.Lock()
_requests: list[int] = []
_limiters: list[Any] = []


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Hold BLAS to `count` threads, on which its bits depend.

    The limit is the whole process's. While requests overlap the least of them holds, and the
    last to end restores what the first found.
    """
    with _lock:
        if not _requests or count < min(_requests):
            _limiters.append(_controller().limit(limits=count))
        _requests.append(count)
    try:
        yield
    finally:
        with _lock:
            _requests.remove(count)
            if not _requests:
                _limiters[0].restore_original_limits()
                _limiters.clear()
            elif count < min(_requests):
                _controller().limit(limits=min(_requests))


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401 (loads SciPy's own BLAS, so that the controller finds it)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
