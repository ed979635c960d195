"""What lies behind URLs: the bytes of files, and folders over HTTP, where a listing is a page."""

from __future__ import annotations

import html
import io
import os
import re
import tempfile
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from fnmatch import fnmatchcase
from typing import IO, Any
from urllib.parse import unquote, urljoin, urlsplit

from dsspline.io.failures import is_passing, retried

_BUFFER_BYTES = 2**20

_LINK = re.compile(r"""<a\s[^>]*?href\s*=\s*["']([^"']+)|(https?://[\w@:%+.~#?&/=-]+)""", re.I)
_REQUESTS_AT_ONCE = 8
# A link on the server's disk can make a folder contain itself.
_MAX_DEPTH = 24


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


def with_timeouts(options: Mapping[str, Any]) -> dict[str, Any]:
    """Give up on a silent server. By default aiohttp gives up on any transfer of five minutes."""
    import aiohttp

    timeout = aiohttp.ClientTimeout(total=None, sock_connect=30, sock_read=120)
    return {**options, "client_kwargs": {"timeout": timeout, **options.get("client_kwargs", {})}}


def is_page(details: Mapping[str, Any]) -> bool:
    """Whether a URL that was asked about answers as a folder does."""
    if urlsplit(details.get("url", "")).path.endswith("/"):
        return True
    has_suffix = re.search(r"\.[A-Za-z]\w*$", urlsplit(details["name"]).path)
    return details.get("mimetype") == "text/html" and not has_suffix


def find(system: Any, url: str, is_folder: bool) -> dict[str, dict[str, Any]]:
    """The details of each file in a folder or a pattern, by URL. Any query goes to all."""
    address, mark, query = url.partition("?")
    parts = (address.rstrip("/") + "/**" * is_folder).split("/")
    # The first three parts are the scheme, nothing and the host, which may be in brackets.
    fixed = next((i for i in range(3, len(parts)) if re.search(r"[*[]", parts[i])), len(parts) - 1)
    files = _files_under(system, "/".join(parts[:fixed]) + "/", mark + query, parts[fixed:])
    urls = [file + mark + query for file in sorted(set(files))]
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        found = dict(zip(urls, pool.map(lambda file: _details(system, file), urls), strict=True))
    return {file: details for file, details in found.items() if not is_page(details)}


def links(page: bytes, folder: str) -> set[str]:
    """What a folder's page links to below it, as relative paths; those of folders end in "/"."""
    home, found = urlsplit(folder), set()
    for groups in _LINK.findall(page.decode(errors="replace")):
        try:
            link = urlsplit(urljoin(folder, html.unescape("".join(groups))))
        except ValueError:  # A page may hold anything.
            continue
        if link.hostname == home.hostname and link.path.startswith(home.path) and not link.query:
            # Folders such as "year=2020" name a column.
            found.add(link.path.removeprefix(home.path).replace("%3D", "="))
    return found - {""}


def _files_under(system: Any, root: str, query: str, pattern: list[str]) -> Iterator[str]:
    pending, seen = [""], set()
    while pending:
        folder = pending.pop()
        if folder.count("/") > _MAX_DEPTH:
            raise OSError(f"its folders are over {_MAX_DEPTH} deep, or one contains itself")
        for link in links(retried(system.cat_file, root + folder + query), root + folder):
            path = folder + link
            names = path.rstrip("/").split("/")
            if path in seen or not _matches(names, pattern, partly=path.endswith("/")):
                continue
            seen.add(path)
            if path.endswith("/"):
                pending.append(path)
            else:
                yield root + path


def _matches(names: list[str], pattern: list[str], partly: bool) -> bool:
    """Whether a path matches a pattern or, `partly`, whether one below it could."""
    if not names or not pattern:
        return not names and bool(pattern) == partly
    if pattern[0] == "**":
        return partly or any(
            _matches(names[start:], pattern[1:], partly) for start in range(len(names) + 1)
        )
    is_match = fnmatchcase(unquote(names[0]), unquote(pattern[0]))
    return is_match and _matches(names[1:], pattern[1:], partly)


def _details(system: Any, url: str) -> dict[str, Any]:
    try:
        return retried(system.info, url)
    except FileNotFoundError as error:
        if is_passing(error):
            raise
        return {"name": url}  # Reading it will fail too, and it is then named among the bad files.
