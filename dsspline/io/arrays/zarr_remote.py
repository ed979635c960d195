"""A Zarr store behind a URL. Importing this module imports zarr, which is slow."""

from __future__ import annotations

from collections.abc import AsyncIterator
from typing import Any
from urllib.parse import unquote

from zarr.abc.store import OffsetByteRequest, RangeByteRequest, SuffixByteRequest
from zarr.core.buffer import default_buffer_prototype
from zarr.storage import FsspecStore

from dsspline.io import remote
from dsspline.io.failures import http_status, retried_async
from dsspline.io.remote import cut_short


class RetryingStore(FsspecStore):
    """Tries again after a passing failure, and never takes one for an absent key."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        return await retried_async(super().get, key, prototype, byte_range)

    async def exists(self, key: str) -> bool:
        return await retried_async(super().exists, key)

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await retried_async(self._names, prefix):
            yield name

    async def _names(self, prefix: str) -> list[str]:
        return [name async for name in FsspecStore.list_dir(self, prefix)]


class WebStore(RetryingStore):
    """Over HTTP, where a server may ignore ranges, and a listing is a page of links."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        return await retried_async(self._get, key, prototype, byte_range)

    async def exists(self, key: str) -> bool:
        # fsspec answers False to any failure.
        return await self.get(key, default_buffer_prototype()) is not None

    async def _get(self, key: str, prototype: Any, byte_range: Any) -> Any:
        if isinstance(byte_range, OffsetByteRequest):
            whole = await FsspecStore.get(self, key, prototype)
            return None if whole is None else whole[byte_range.offset :]
        data = await FsspecStore.get(self, key, prototype, byte_range)
        if data is not None and isinstance(byte_range, SuffixByteRequest):
            return _part(data, len(data) - byte_range.suffix, len(data))
        if data is not None and isinstance(byte_range, RangeByteRequest):
            return _part(data, byte_range.start, byte_range.end)
        return data

    async def _names(self, prefix: str) -> list[str]:
        folder = f"{self.path}/{prefix}".rstrip("/") + "/"
        try:
            page = await self.fs._cat_file(folder)
        except Exception as error:
            if isinstance(error, FileNotFoundError) or http_status(error) == 403:
                return []  # The server lists no folders.
            raise
        return sorted({unquote(link.partition("/")[0]) for link in remote.links(page, folder)})


def _part(data: Any, start: int, stop: int) -> Any:
    """The bytes asked for, whether the server sent those or the whole file."""
    if len(data) == stop - start:
        return data
    if start < 0 or len(data) < stop:
        raise cut_short()
    return data[start:stop]
