"""What a fit may use: memory, threads, and the process-wide settings that running tasks change."""

from __future__ import annotations

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import dask.config
from dask.utils import parse_bytes

from dsspline.core.memory import allowing
from dsspline.errors import InputError

_blas_lock = threading.Lock()
_requests: list[int] = []
_original: list[int] = []

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
# The most that glibc's own adaptive thresholds reach, which that variable switches off.
_TRIM_BYTES, _MMAP_BYTES = 64 * 2**20, 32 * 2**20
_DEFAULT_MMAP_BYTES = 128 * 2**10

_malloc_lock = threading.Lock()
_users: list[None] = []


@dataclass(frozen=True)
class Resources:
    """What the machine or the cluster offers a fit.

    Attributes
    ----------
    solver_memory : bytes available where the solve runs.
    task_memory : bytes for one task on the smallest worker.
    threads : tasks that run at once.
    worker_memory : bytes for all tasks of the smallest worker.
    """

    solver_memory: int
    task_memory: int
    threads: int
    worker_memory: int


def configured_memory() -> int | None:
    """The setting ``dsspline.memory``, in bytes."""
    setting = dask.config.get("dsspline.memory", None)
    if setting is None:
        return None
    try:
        size = parse_bytes(setting)
    except (ValueError, TypeError, AttributeError, OverflowError):
        size = 0
    if size <= 0:
        raise InputError(f"The setting dsspline.memory is {setting!r}. Give a size such as '8GB'.")
    return size


def solver_threads() -> int:
    """The setting ``dsspline.solver-threads``: the BLAS threads of the solve."""
    setting = dask.config.get("dsspline.solver-threads", 1)
    if not isinstance(setting, int) or setting < 1:
        raise InputError(
            f"The setting dsspline.solver-threads is {setting!r}. Give a whole number, 1 or more."
        )
    return setting


@contextmanager
def within_configured_memory() -> Iterator[None]:
    """Hold the solves of this thread to the setting ``dsspline.memory``. Also a decorator."""
    with allowing(configured_memory()):
        yield


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Hold BLAS to `count` threads, on which its bits depend.

    Most libraries have one limit for the whole process. While requests overlap the least of them
    holds, and the last to end restores what the first found.
    """
    libraries = _controller().lib_controllers
    with _blas_lock:
        if not _requests:
            _original[:] = [library.num_threads for library in libraries]
        _requests.append(count)
        _set_for_process([min(_requests)] * len(libraries))
    try:
        with _per_thread_controller().limit(limits=count):
            yield
    finally:
        with _blas_lock:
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


@cache
def _glibc_settings() -> tuple[Any, int, int] | None:
    """The library and the thresholds that it started with; None where nothing needs doing."""
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    mmap = os.environ.get("MALLOC_MMAP_THRESHOLD_", str(_DEFAULT_MMAP_BYTES))
    if not (trim.isdigit() and mmap.isdigit() and int(trim) < _TRIM_BYTES and os.name == "posix"):
        return None
    library = ctypes.CDLL(None)
    return (library, int(trim), int(mmap)) if hasattr(library, "gnu_get_libc_version") else None


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Raise malloc's thresholds, to keep freed memory. The last thread to leave puts them back.

    Dask starts its workers with MALLOC_TRIM_THRESHOLD_, under which glibc maps every array of
    128 kB or more afresh. For a pass that makes a few such arrays a slab, the page faults cost
    about as much as the arithmetic.
    """
    if (settings := _glibc_settings()) is None:
        yield
        return
    library, trim, mmap = settings
    with _malloc_lock:
        _users.append(None)
        library.mallopt(_M_TRIM_THRESHOLD, _TRIM_BYTES)
        library.mallopt(_M_MMAP_THRESHOLD, _MMAP_BYTES)
    try:
        yield
    finally:
        with _malloc_lock:
            _users.pop()
            if not _users:
                library.mallopt(_M_TRIM_THRESHOLD, trim)
                library.mallopt(_M_MMAP_THRESHOLD, mmap)
