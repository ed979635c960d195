"""Limits on BLAS threads that are safe where several threads of a process set them."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_lock = threading.Lock()
_requests: list[int] = []
_original: list[int] = []


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Hold BLAS to `count` threads, on which its bits depend.

    Most libraries have one limit for the whole process. While requests overlap the least of them
    holds, and the last to end restores what the first found.
    """
    libraries = _controller().lib_controllers
    with _lock:
        if not _requests:
            _original[:] = [library.num_threads for library in libraries]
        _requests.append(count)
        _set_for_process([min(_requests)] * len(libraries))
    try:
        with _per_thread_controller().limit(limits=count):
            yield
    finally:
        with _lock:
            _requests.remove(count)
            _set_for_process([min(_requests)] * len(libraries) if _requests else _original)


def _set_for_process(counts: list[int]) -> None:
    pairs = list(zip(_controller().lib_controllers, counts, strict=True))

    def apply() -> None:
        for library, count in pairs:
            library.set_num_threads(count)

    if any(library.num_threads != count for library, count in pairs):
        # Once a thread has set OpenBLAS's limit, threadpoolctl ignores all others while it lives.
        setter = threading.Thread(target=apply)
        setter.start()
        setter.join()


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401 (loads SciPy's own BLAS, so that the controller finds it)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@cache
def _per_thread_controller() -> Any:
    # MKL, and libraries built on OpenMP, keep a limit for each calling thread.
    return _controller().select(internal_api="mkl", threading_layer="openmp")
