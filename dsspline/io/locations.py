"""Paths and URLs: finding the files, and naming them without their credentials."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import IO, Any
from urllib.parse import unquote

from dsspline.errors import DssplineError, InputError

_USER = re.compile(r"(?<=://)(?:[^/\s@:]*:[^\s]*|[^/\s]*)@")
_QUERY = re.compile(r"(https?://[^\s?]*)\?[^\s'\"]*|\?[^\s'\"/?]*=[^\s'\"]*")
_ZARR_MARKS = ("zarr.json", ".zgroup", ".zmetadata")
_MIN_SECRET_LENGTH = 4


def redact(text: str) -> str:
    """Text without the user names, passwords and query strings of any URL in it."""
    return _USER.sub("", _QUERY.sub(lambda match: match[1] or "", text))


@dataclass(frozen=True, repr=False)
class Location:
    """A file or folder; `size` and `modified` are as they were when it was listed.

    `tag` tells it from URLs that differ only in the parts that are never shown.
    """

    url: str
    options: Mapping[str, Any] = field(default_factory=dict)
    size: int = 0
    modified: str = ""
    tag: str = ""

    def __repr__(self) -> str:
        return f"Location({self.path!r}, size={self.size}, modified={self.modified!r})"

    @staticmethod
    def of(path: str | os.PathLike[str], options: Mapping[str, Any] | None = None) -> Location:
        """Make a local path absolute, since workers may run in another folder."""
        url = os.fspath(path).removeprefix("file://")
        url = url if "://" in url else os.path.abspath(os.path.expanduser(url))
        return Location(url, options or {})

    @property
    def remote(self) -> bool:
        """Whether it is read through fsspec."""
        return "://" in self.url

    @property
    def path(self) -> str:
        """Its full name, safe to show and to store."""
        return redact(self.url).rstrip("/") + self.tag if self.remote else self.url

    @property
    def name(self) -> str:
        """The last part of its path."""
        return self.path.rpartition("/")[2] if self.remote else os.path.basename(self.url)

    def filesystem(self) -> tuple[Any, str]:
        """Its fsspec file system, and its path there."""
        import fsspec

        return fsspec.core.url_to_fs(self.url, **self.options)

    def open(self) -> IO[bytes]:
        """The file's bytes."""
        if not self.remote:
            return open(self.url, "rb")
        system, path = self.filesystem()
        return system.open(path, "rb")

    def explain(self, error: BaseException) -> str:
        """An error of another library in words that hold no credential."""
        text = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
        hidden = [*_USER.findall(self.url), self.url.partition("?")[2]] if self.remote else []
        pieces = [piece for part in hidden for piece in re.split(r"[:@]|&?\w+=", part)]
        secrets = {*pieces, *map(unquote, pieces), *_texts(self.options)}
        text = redact(text)
        for secret in sorted(secrets, key=len, reverse=True):
            text = text.replace(secret, "***") if len(secret) >= _MIN_SECRET_LENGTH else text
        if isinstance(error, FileNotFoundError):
            return "it does not exist"
        return text.strip().rstrip(".") or type(error).__name__

    @contextmanager
    def reading(self, what: str = "") -> Iterator[None]:
        """Turn any failure of a library into an error that names this location."""
        try:
            yield
        except (DssplineError, MemoryError):
            raise
        except Exception as error:
            remedy = "Check the address and the credentials" if self.remote else "Check the path"
            if isinstance(error, ImportError):
                remedy = "Install what it needs; for S3, pip install 'dsspline[s3]'"
            elif what:
                remedy = "If it is damaged, write or fetch it again"
            message = f"Cannot read {what}{self.path}: {self.explain(error)}. {remedy}."
            raise InputError(message) from None

    def is_zarr(self) -> bool:
        """Whether it is a Zarr store."""
        if self.name.endswith(".zarr.zip"):
            return not self._is_pattern()
        if not self.remote:
            return any(os.path.exists(os.path.join(self.url, mark)) for mark in _ZARR_MARKS)
        if self._is_pattern() or re.search(r"\.[A-Za-z]\w*$", self.name) or "?" in self.url:
            return self.name.endswith(".zarr") and not self._is_pattern()
        with self.reading():
            system, path = self.filesystem()
            return any(system.exists(f"{path.rstrip('/')}/{mark}") for mark in _ZARR_MARKS)

    def _is_pattern(self) -> bool:
        return glob.has_magic(self.path) and (self.remote or not os.path.exists(self.url))

    def expand(self) -> tuple[list[Location], bool]:
        """The files that it stands for, and whether they were found by listing a folder."""
        with self.reading():
            return self._expand_remote() if self.remote else self._expand_local()

    def _expand_local(self) -> tuple[list[Location], bool]:
        folder = os.path.isdir(self.url)
        paths = [self.url]
        if folder or self._is_pattern():
            pattern = os.path.join(glob.escape(self.url), "**") if folder else self.url
            paths = [path for path in glob.glob(pattern, recursive=True) if not os.path.isdir(path)]
        return [_local_file(path) for path in paths], folder

    def _expand_remote(self) -> tuple[list[Location], bool]:
        system, path = self.filesystem()
        system.invalidate_cache()  # An update must see the files that have arrived since.
        if not self._is_pattern():
            try:
                details = system.info(path)
            except FileNotFoundError:
                return [self], False
            if details["type"] != "directory":
                return [self._described(self.url, details)], False
        folder = not self._is_pattern()
        found = system.find(path, detail=True) if folder else system.glob(path, detail=True)
        start = self.url.rfind(path.rstrip("/"))
        files = {name: details for name, details in found.items() if details["type"] == "file"}

        def address(name: str) -> str:
            return self.url[:start] + name if start >= 0 else system.unstrip_protocol(name)

        return [self._described(address(name), details) for name, details in files.items()], folder

    def _described(self, url: str, details: Mapping[str, Any]) -> Location:
        keys = ("LastModified", "mtime", "updated", "last_modified", "created", "Last-Modified")
        when = next((details[key] for key in keys if details.get(key)), "")
        # A listing and a single request give one time to different precisions.
        when = int(when.timestamp()) if hasattr(when, "timestamp") else when
        stamp = f"{when} {details.get('ETag', '')}".strip()
        return Location(url, self.options, int(details.get("size") or 0), stamp)


def _local_file(path: str) -> Location:
    try:
        status = os.stat(path)
    except OSError:  # Reading it will fail too, and it is then named among the bad files.
        return Location(path)
    return Location(path, {}, status.st_size, str(status.st_mtime_ns))


def _texts(options: Any) -> Iterator[str]:
    if isinstance(options, str):
        yield options
    elif isinstance(options, Mapping | list | tuple):
        for value in options.values() if isinstance(options, Mapping) else options:
            yield from _texts(value)
