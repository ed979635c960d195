"""The bytes of a file behind a URL, fetched again after any passing failure."""

from __future__ import annotations

import io
import os
import tempfile
from typing import IO, Any

from dsspline.io.failures import retried

_BUFFER_BYTES = 2**20


def download(system: Any, path: str, copy: str, listed_size: int) -> None:
    """Copy a file to a local path."""

    def attempt() -> None:
        system.get_file(path, copy)
        # Without Content-Length, a body that breaks off looks whole. But the file may have shrunk.
        if (size := os.path.getsize(copy)) < listed_size and size < (_size(system, path) or 0):
            raise cut_short()

    retried(attempt)


def open_remote(system: Any, path: str) -> IO[bytes]:
    """A file in which one can seek, even if its server gives no size or ignores ranges."""
    if not system.async_impl:  # Archives, caches and the like, which are best read their own way.
        return retried(system.open, path, "rb")
    if (size := retried(_size, system, path)) is not None:
        return io.BufferedReader(_Ranges(system, path, size), _BUFFER_BYTES)
    copy = tempfile.TemporaryFile(prefix="dsspline-")  # noqa: SIM115  # The caller closes it.

    def attempt() -> None:
        copy.seek(0)
        copy.truncate()
        system.get_file(path, copy)

    try:
        retried(attempt)
    except BaseException:
        copy.close()
        raise
    copy.seek(0)
    return copy


def cut_short() -> ConnectionError:
    """The passing failure of a transfer that ended early."""
    return ConnectionError("the transfer broke off")


def _size(system: Any, path: str) -> int | None:
    system.invalidate_cache(path)
    return system.info(path).get("size")


class _Ranges(io.RawIOBase):
    def __init__(self, system: Any, path: str, size: int) -> None:
        self._system, self._path, self._size = system, path, size
        self._position = 0
        self._whole: bytes | None = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = max(offset + (0, self._position, self._size)[whence], 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        start, stop = self._position, min(self._position + len(buffer), self._size)
        if start >= stop:
            return 0
        buffer[: stop - start] = retried(self._fetch, start, stop)
        self._position = stop
        return stop - start

    def _fetch(self, start: int, stop: int) -> bytes:
        if self._whole is None:
            data = self._system.cat_file(self._path, start=start, end=stop)
            if len(data) == stop - start:
                return data
            if len(data) != self._size:
                raise cut_short()
            self._whole = data  # The server ignores ranges.
        return self._whole[start:stop]
