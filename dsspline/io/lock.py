"""A brief lock between processes, on any file system."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# A holder only reads a manifest and renames a file. One that takes this long has been killed.
_ABANDONED_SECONDS = 15.0
_POLL_SECONDS = 0.05


@contextmanager
def holding(lock: Path) -> Iterator[None]:
    """Wait until the file `lock` can be created, and remove it afterwards.

    Exclusive creation works across the nodes of NFS and Lustre, where flock may be absent or
    hold for one node only.
    """
    while not _create(lock):
        _wait_out(lock)
    try:
        yield
    finally:
        lock.unlink(missing_ok=True)


def _create(lock: Path) -> bool:
    try:
        os.close(os.open(lock, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o666))
    except FileExistsError:
        return False
    return True


def _wait_out(lock: Path) -> None:
    # The wait is timed here and not from the file's date, since the nodes' clocks may differ.
    holder, deadline = _holder(lock), time.monotonic() + _ABANDONED_SECONDS
    while holder is not None and _holder(lock) == holder:
        if time.monotonic() > deadline:
            lock.unlink(missing_ok=True)
        # Also after breaking it, so that another who breaks it now does not remove our new one.
        time.sleep(_POLL_SECONDS)


def _holder(lock: Path) -> tuple[int, int] | None:
    try:
        status = lock.lstat()
    except FileNotFoundError:
        return None
    return status.st_ino, status.st_mtime_ns
