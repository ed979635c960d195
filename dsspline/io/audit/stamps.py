"""Digests of sizes and dates that change whenever files do, made without reading them.

Each function gives None where a change could go unseen. A checkpoint then compares the content.
"""

from __future__ import annotations

import hashlib
import os
import time
from collections.abc import Iterable, Iterator
from typing import Any

from dsspline.io.failures import retried
from dsspline.io.locations import Location, date_of, stamp_of

# A file that is dated in whole seconds, or pairs of them, can change again under the same date.
_SETTLING_SECONDS = 2


def of_files(files: Iterable[Location]) -> str | None:
    """Of granules or tables; the remote ones are taken as they were listed."""
    return joined(_of_listed(file) if file.remote else _of_local(file.url) for file in files)


def of_arrays(arrays: Iterable[Any]) -> str | None:
    """Of every chunk of some Zarr arrays, since writing a region changes no other file."""
    try:
        return joined(stamp for array in arrays for stamp in _of_chunks(array))
    except Exception:  # A store may allow reading but not listing.
        return None


def joined(stamps: Iterable[str | None]) -> str | None:
    """Of several stamps, in any order."""
    total = 0
    for stamp in stamps:
        if stamp is None:
            return None
        total += int(hashlib.sha256(stamp.encode(errors="replace")).hexdigest(), 16)
    return f"{total:x}"


def _of_chunks(array: Any) -> Iterator[str | None]:
    from zarr.core.sync import sync
    from zarr.storage import FsspecStore, LocalStore, ZipStore

    store = array.store
    if isinstance(store, LocalStore):
        for folder, _, names in os.walk(store.root / array.path, onerror=_fail, followlinks=True):
            yield from (_of_local(os.path.join(folder, name)) for name in names)
    elif isinstance(store, ZipStore):
        yield _of_local(str(store.path))
    elif isinstance(store, FsspecStore) and "http" not in store.fs.protocol:
        store.fs.invalidate_cache()
        found = retried(lambda: sync(store.fs._find(f"{store.path}/{array.path}", detail=True)))
        yield from (_of_remote(name, d.get("size"), stamp_of(d)) for name, d in found.items())
        yield "" if found else None
    else:  # Over HTTP, asking for each chunk's date takes about as long as reading it.
        yield None


def _fail(error: OSError) -> None:
    raise error


def _of_local(path: str) -> str | None:
    try:
        status = os.stat(path)
    except OSError:
        return f"{path} is absent"
    # Unlike the time of modification, that of the last change of status cannot be set back.
    changed = status.st_ctime_ns
    if changed % 10**9 == 0 and not _has_settled(changed):
        return None
    return f"{path} {status.st_size} {status.st_mtime_ns} {changed}"


def _of_listed(file: Location) -> str | None:
    # A query may select other data under the same path.
    return _of_remote(f"{file.path}?{file.url.partition('?')[2]}", file.size, file.modified)


def _of_remote(name: str, size: int | None, modified: str) -> str | None:
    date = date_of(modified)
    return f"{name} {size} {modified}" if date is not None and _has_settled(date) else None


def _has_settled(nanoseconds: int) -> bool:
    return time.time() - nanoseconds / 1e9 > _SETTLING_SECONDS
