"""Zarr stores in a zip, or made of kerchunk references. Importing this module imports zarr."""

from __future__ import annotations

import asyncio
import base64
import io
import json
import os
import weakref
import zipfile
from abc import abstractmethod
from collections.abc import AsyncIterator, Iterable, Mapping
from typing import Any
from urllib.parse import urlsplit

from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.abc.store import Store as KeyStore

from dsspline.errors import InputError
from dsspline.io.arrays.recognition import is_of_references, top_folders
from dsspline.io.failures import retried
from dsspline.io.locations import Location
from dsspline.io.remote import cut_short
from dsspline.wording import listed

# Enough for a member's header and a small chunk to come in one request.
_BUFFER_BYTES = 2**16
_PARSING = ("template_overrides", "simple_templates")


class PackedStore(KeyStore):
    """A store to read, whose keys are all known."""

    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, keys: Mapping[str, Any]) -> None:
        super().__init__(read_only=True)
        self._keys = keys

    @abstractmethod
    def _value(self, key: str, part: slice) -> bytes:
        """Some bytes of a key that is there."""

    def __eq__(self, other: object) -> bool:
        return self is other

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        if key not in self._keys:
            return None
        data = await asyncio.to_thread(self._value, key, _as_slice(byte_range))
        return prototype.buffer.from_bytes(data)

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[Any]) -> Any:
        return [await self.get(key, prototype, part) for key, part in key_ranges]

    async def exists(self, key: str) -> bool:
        return key in self._keys

    async def set(self, key: str, value: Any) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for key in self._keys:
            if key.startswith(prefix):
                yield key

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        folder = f"{prefix.rstrip('/')}/".lstrip("/")
        inside = (key.removeprefix(folder) for key in self._keys if key.startswith(folder))
        for name in sorted({key.partition("/")[0] for key in inside}):
            yield name

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")


def _as_slice(byte_range: Any) -> slice:
    if isinstance(byte_range, RangeByteRequest):
        return slice(byte_range.start, byte_range.end)
    if isinstance(byte_range, SuffixByteRequest):
        return slice(-byte_range.suffix, None)
    return slice(None if byte_range is None else byte_range.offset, None)


class ZippedStore(PackedStore):
    """The one store in a zip, at its top or in a folder. A remote zip is read in ranges."""

    def __init__(self, location: Location) -> None:
        file: Any = location.open()
        if location.remote and isinstance(file, io.BufferedReader):
            file = io.BufferedReader(file.detach(), _BUFFER_BYTES)
        weakref.finalize(self, file.close)
        self._archive = zipfile.ZipFile(file)
        tops = top_folders(self._archive.namelist())
        if len(tops) != 1:
            held = f"several Zarr stores ({listed(tops, 3)})" if tops else "no Zarr store"
            raise InputError(f"{location.path} holds {held}. Unzip it, and pass one store.")
        files = (item for item in self._archive.infolist() if not item.is_dir())
        (top,) = tops
        # A store that was written into a zip has some keys twice, and the last counts.
        super().__init__({f.filename[len(top) :]: f for f in files if f.filename.startswith(top)})

    def _value(self, key: str, part: slice) -> bytes:
        start, stop, _ = part.indices(self._keys[key].file_size)
        with self._archive.open(self._keys[key]) as member:
            member.seek(start)
            return member.read(stop - start)


class ReferenceStore(PackedStore):
    """Keys that hold their bytes, or name a range of another file.

    fsspec only parses them. Fetching is done here, so that passing failures are tried again, and a
    file that is lost or cut short is named and never taken for absent chunks.

    Parameters
    ----------
    location : a file of references, or "reference://" with the options of fsspec's file system.
    home : the folder that relative paths start from.
    """

    def __init__(self, location: Location, home: str) -> None:
        self._given, self._home = location, home
        self._file = file_of_references(location, home)
        self._whole: tuple[str, bytes] = ("", b"")
        super().__init__(self._parsed())

    def _parsed(self) -> Mapping[str, Any]:
        from fsspec.implementations.reference import ReferenceFileSystem

        file, options = self._file, self._given.options
        parsing = {key: options[key] for key in _PARSING if key in options}
        given: Any = options.get("fo")
        if file is not None and file.name.endswith(("parq", "parquet")):
            given, parsing["target_options"] = file.url, file.fsspec_options
        elif file is not None:
            with file.reading("the references "), file.open() as opened:
                given = json.load(opened)
        return ReferenceFileSystem(given, fs={}, **parsing).references

    @property
    def is_in_memory(self) -> bool:
        """Whether only this process can see the references, or the files behind them."""
        ranges = self._keys.values() if isinstance(self._keys, dict) else ()
        urls = [self._target(url).url for url in {r[0] for r in ranges if isinstance(r, list)}]
        return any(url.startswith("memory:") for url in [*urls, (self._file or self._given).url])

    def _value(self, key: str, part: slice) -> bytes:
        entry = self._keys[key]
        if isinstance(entry, str | bytes):
            data = entry.encode() if isinstance(entry, str) else entry
            return (base64.b64decode(data[7:]) if data.startswith(b"base64:") else data)[part]
        target = self._target(entry[0])
        with target.reading(f"the chunk {key} from "):
            if len(entry) == 1:
                system, path = target.filesystem()
                return retried(system.cat_file, path)[part]
            start, stop, _ = part.indices(int(entry[2]))
            return retried(self._range, target, int(entry[1]) + start, int(entry[1]) + stop)

    def _range(self, target: Location, start: int, stop: int) -> bytes:
        url, data = self._whole
        if url != target.url:
            system, path = target.filesystem()
            data = system.cat_file(path, start=start, end=stop)
            if len(data) == stop - start:
                return data
            if not target.on_web:
                raise OSError("it is shorter than its references say")
            if len(data) < stop:
                raise cut_short()
            self._whole = target.url, data  # The server ignores ranges.
        if len(data) < stop:
            raise OSError("it is shorter than its references say")
        return data[start:stop]

    def _target(self, url: str | None) -> Location:
        options = self._given.options
        url = _in_full(url or options["target"], options.get("remote_protocol"))
        if "://" not in url:
            return Location.of(self._on_disk(url))
        if is_of_references(self._given.url) or "remote_options" in options:
            system = options.get("fs")
            shared = getattr(system, "storage_options", None) or options.get("remote_options")
            return Location.of(url, for_blocking_calls(shared or {}))
        # The credentials for one server must not go to whichever other its file names.
        is_meant = not self._given.remote or _service(url) == _service(self._given.url)
        return Location.of(url, options if is_meant else {})

    def _on_disk(self, path: str) -> str:
        """A relative path starts at the working folder, as for fsspec, or else beside them."""
        first = os.path.join(self._home, path)
        if self._file is None or self._file.remote or os.path.exists(first):
            return first
        return os.path.join(os.path.dirname(self._file.url), path)


def file_of_references(location: Location, home: str) -> Location | None:
    """Where references are stored; None if they were given as a dict."""
    if not is_of_references(location.url):
        return location
    options = location.options
    given = options.get("fo", location.url.partition("::")[2])
    if isinstance(given, Mapping):
        return None
    if not given:
        raise InputError(
            "reference:// needs its references. Pass the path of their JSON file, or "
            "Granules('reference://', storage_options={'fo': path})."
        )
    url = _in_full(os.fspath(given), options.get("target_protocol"))
    url = url if "://" in url else os.path.join(home, os.path.expanduser(url))
    shared = options.get("ref_storage_args") or options.get("target_options") or {}
    return Location.of(url, for_blocking_calls(shared))


def for_blocking_calls(options: Mapping[str, Any]) -> dict[str, Any]:
    """A file system's options, less those that tie it to Zarr's event loop."""
    return {key: value for key, value in options.items() if key not in ("asynchronous", "loop")}


def _in_full(url: str, protocol: str | None) -> str:
    is_bare = "://" not in url and protocol not in (None, "file", "local")
    return f"{protocol}://{url}" if is_bare else url


def _service(url: str) -> tuple[str, str]:
    parts = urlsplit(url)
    return parts.scheme, parts.netloc.rpartition("@")[2] * parts.scheme.startswith("http")
