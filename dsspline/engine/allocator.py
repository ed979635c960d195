"""Keeping freed memory for reuse while a batch is worked on.

Dask starts its workers with MALLOC_TRIM_THRESHOLD_, under which glibc maps every array of 128 kB
or more afresh. For a pass that makes a few such arrays a slab, the page faults cost about as much
as the arithmetic.
"""

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
# The most that glibc's own adaptive thresholds reach, which that variable switches off.
_TRIM_BYTES, _MMAP_BYTES = 64 * 2**20, 32 * 2**20
_DEFAULT_MMAP_BYTES = 128 * 2**10

_lock = threading.Lock()
_users: list[None] = []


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
    """Raise the process's thresholds; the last thread to leave puts them back."""
    if (settings := _glibc_settings()) is None:
        yield
        return
    library, trim, mmap = settings
    with _lock:
        _users.append(None)
        library.mallopt(_M_TRIM_THRESHOLD, _TRIM_BYTES)
        library.mallopt(_M_MMAP_THRESHOLD, _MMAP_BYTES)
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            if not _users:
                library.mallopt(_M_TRIM_THRESHOLD, trim)
                library.mallopt(_M_MMAP_THRESHOLD, mmap)
