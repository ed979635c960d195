"""The packets of a saved model: members of its zip file, each of which is read on its own."""

from __future__ import annotations

import os
import threading
import zipfile
from collections.abc import Mapping
from functools import lru_cache
from io import BytesIO
from typing import IO, Any

import fsspec

from dsspline.io.failures import redact, retried
from dsspline.storage.packets import MOST_BYTES_IN_MEMORY

FOLDER = "tiles/"


def open_file(place: str, options: Mapping[str, Any]) -> IO[bytes]:
    """A file or an object. Of a large one, only the parts that are read are fetched."""
    if "://" not in place:
        return open(place, "rb")
    system, key = fsspec.url_to_fs(place, **options)
    system.invalidate_cache()
    if (retried(system.size, key) or 0) <= MOST_BYTES_IN_MEMORY:  # A server may not tell it.
        return BytesIO(retried(system.cat_file, key))
    return retried(lambda: system.open(key, "rb", block_size=2**18, cache_type="readahead"))


class ZipMembers:
    """The `Holder` of a saved model's packets.

    The process that loaded the model keeps its file open, and so outlasts a later save to the same
    path. A worker opens what is there when it first reads, and finds the packets by their hashes.
    """

    def __init__(
        self, place: str, options: Mapping[str, Any], archive: zipfile.ZipFile | None
    ) -> None:
        self._place, self._options, self._archive = place, options, archive
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return ZipMembers, (self._place, self._options, None)

    def __repr__(self) -> str:
        return f"ZipMembers({redact(self._place)})"  # The options may hold credentials.

    def read(self, key: str, size: int) -> bytes:
        try:
            with self._lock:
                self._archive = self._archive or self._opened()
                return retried(self._archive.read, FOLDER + key)
        except Exception as error:  # A remote error's own text can quote credentials.
            raise LookupError(type(error).__name__) from None

    def lost(self) -> str:
        return (
            f"A tile of the model {redact(self._place)} cannot be read. A large model is read as "
            "it is used, so its file must stay whole and unchanged, at a path that the workers see "
            "too. Put it there and load it again, or use another copy."
        )

    def _opened(self) -> zipfile.ZipFile:
        if "://" in self._place:
            return zipfile.ZipFile(open_file(self._place, self._options))
        status = os.stat(self._place)
        return _local_archive(self._place, status.st_ino, status.st_mtime_ns)


@lru_cache(maxsize=2)
def _local_archive(path: str, *_stamps: int) -> zipfile.ZipFile:
    """Reading the list of members can take longer than a task's own work."""
    return zipfile.ZipFile(path)
