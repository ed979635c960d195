"""Paths and URLs: finding the files, and naming them without their credentials."""

from __future__ import annotations

import errno
import glob
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from email.utils import parsedate_to_datetime
from typing import IO, Any
from urllib.parse import unquote

from dsspline.errors import DssplineError, InputError
from dsspline.io import remote
from dsspline.io.arrays import recognition
from dsspline.io.failures import causes, credentials_in, http_status, is_passing, redact, retried
from dsspline.io.remote import download, open_remote

_MIN_SECRET_LENGTH = 4
_LOCAL_SHORTAGES = (errno.ENOSPC, errno.EDQUOT, errno.EMFILE, errno.ENFILE)
_NANOSECONDS = 10**9


@dataclass(frozen=True, repr=False)
class Location:
    """A file or folder; `size` and `modified` are as they were when it was listed.

    `tag` tells it from URLs that differ only in the parts that are never shown. It is `linked` if
    it was found on the page of a folder over HTTP. A granule's `companions` are files that may hold
    what it lacks. One with an `excuse` need not hold the response, and the ledger then says that.
    """

    url: str
    options: Mapping[str, Any] = field(default_factory=dict)
    size: int = 0
    modified: str = ""
    tag: str = ""
    linked: bool = False
    companions: tuple[Location, ...] = ()
    excuse: str = ""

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

    @property
    def listing(self) -> tuple[str, int, str]:
        """Its path, size and date, by which a checkpoint knows it."""
        return self.path, self.size, self.modified

    @property
    def on_web(self) -> bool:
        """Whether it is read over HTTP."""
        return self.url.startswith(("http://", "https://"))

    @property
    def fsspec_options(self) -> dict[str, Any]:
        """The user's options, and our defaults."""
        return remote.with_timeouts(self.options) if self.on_web else dict(self.options)

    def filesystem(self) -> tuple[Any, str]:
        """Its fsspec file system, and its path there."""
        import fsspec

        return fsspec.core.url_to_fs(self.url, **self.fsspec_options)

    def open(self) -> IO[bytes]:
        """The file's bytes."""
        return open_remote(*self.filesystem()) if self.remote else open(self.url, "rb")

    def download(self, copy: str) -> None:
        """Copy a remote file to a local path."""
        download(*self.filesystem(), copy, self.size)

    def explain(self, error: BaseException) -> str:
        """An error of another library in words that hold no credential."""
        if is_passing(error):
            error = next(e for e in causes(error) if not isinstance(e, FileNotFoundError))
        if (status := http_status(error)) not in (None, 404) and (self.on_web or is_passing(error)):
            return f"the server answered {status}"
        text = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
        hidden = credentials_in(self.url) if self.remote else []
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
            raise self.failure(error, what) from None

    def failure(self, error: BaseException, what: str = "") -> InputError:
        """The error to raise in place of another library's."""
        remedy = "Check the address and the credentials" if self.remote else "Check the path"
        if isinstance(error, ImportError) and "pip install 'dsspline[" in str(error):
            return InputError(f"Cannot read {what}{self.path}. {str(error).rstrip('.')}.")
        if isinstance(error, ImportError) and self.on_web:
            remedy = "HTTP needs aiohttp: pip install 'dsspline[http]'"
        elif isinstance(error, ImportError):
            remedy = "Install what it needs; for S3, pip install 'dsspline[s3]'"
        elif is_passing(error):
            remedy = "Trying again did not help. Check the address and the server, then run again"
        elif is_circumstantial(error):
            remedy = "Make room in the temporary folder (TMPDIR), or allow more open files"
        elif what:
            remedy = "If it is damaged, write or fetch it again"
        return InputError(f"Cannot read {what}{self.path}: {self.explain(error)}. {remedy}.")

    def is_zarr(self) -> bool:
        """Whether it is a Zarr store: a folder, a zip, or kerchunk references."""
        if recognition.is_of_references(self.url):
            return True
        if not self.remote and is_store(self.url):
            return True
        if self._is_pattern():
            return False
        if self.name.endswith((".zarr.zip", ".zarr") if self.remote else ".zarr.zip"):
            return True
        if recognition.is_named_otherwise(self.name) and (self.on_web or not self.remote):
            return False
        try:
            return self.packing() is not None or (self.remote and self._is_marked())
        except InputError:
            if self.remote and not re.search(r"\.[A-Za-z]\w*$", self.name) and "?" not in self.url:
                raise
            return False  # It is named as a file, and reading it will tell what is wrong.

    def packing(self) -> str | None:
        """How it holds a Zarr store, if it is a file that does; see `kind_of_store`."""
        if recognition.is_named_otherwise(self.name):
            return None
        with self.reading():
            if not (self._is_remote_file() if self.remote else os.path.isfile(self.url)):
                return None
            with self.open() as file:
                return recognition.kind_of_store(file)

    def _is_remote_file(self) -> bool:
        try:
            details = _details(*self.filesystem())
        except Exception as error:
            if is_passing(error) or http_status(error) != 403:
                raise
            return False  # Some servers refuse to show a folder.
        if details is None:
            return False
        return not remote.is_page(details) if self.on_web else details["type"] == "file"

    def _is_marked(self) -> bool:
        with self.reading():
            system, path = self.filesystem()
            marks = (f"{path.rstrip('/')}/{mark}" for mark in recognition.ZARR_MARKS)
            return "?" not in self.url and any(self._holds(system, mark) for mark in marks)

    def _holds(self, system: Any, path: str) -> bool:
        # Over HTTP, `exists` answers False to any failure.
        return _details(system, path) is not None if self.on_web else retried(system.exists, path)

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
        folder = not self._is_pattern()
        if folder and not (self.on_web and self.url.partition("?")[0].endswith("/")):
            if (details := _details(system, path)) is None:
                return [self], False
            if not (remote.is_page(details) if self.on_web else details["type"] == "directory"):
                return [self._described(self.url, details)], False
        if self.on_web:
            linked = (self._described(*item) for item in remote.find(system, path, folder).items())
            return [replace(file, linked=True) for file in linked], folder
        found = retried(system.find if folder else system.glob, path, detail=True)
        start = self.url.rfind(path.rstrip("/"))
        files = {name: details for name, details in found.items() if details["type"] == "file"}

        def address(name: str) -> str:
            return self.url[:start] + name if start >= 0 else system.unstrip_protocol(name)

        return [self._described(address(name), details) for name, details in files.items()], folder

    def current(self) -> Location:
        """The file with the size and date that it has now; with none if it is gone."""
        if not self.remote:
            return _local_file(self.url)
        with self.reading():
            system, path = self.filesystem()
            system.invalidate_cache(path)
            return self._described(self.url, _details(system, path) or {})

    def has_changed(self) -> bool:
        """Whether it has another size or date than it was listed with, if it had any."""
        now = self.current() if self.size or self.modified else self
        return (now.size, now.modified) != (self.size, self.modified)

    def _described(self, url: str, details: Mapping[str, Any]) -> Location:
        return Location(url, self.options, int(details.get("size") or 0), stamp_of(details))


def folder_of(url: str) -> str:
    """The folder of a path, or of a URL without its query."""
    return os.path.dirname(url.partition("?")[0] if "://" in url else url)


def changed_error(what: str) -> InputError:
    """The error for data that differ between two passes."""
    return InputError(
        f"{what} changed while it was read. Wait until it is completely written, then run again."
    )


def is_circumstantial(error: BaseException) -> bool:
    """Whether a failure says nothing about the file, which so must not be skipped as bad."""
    is_shortage = isinstance(error, OSError) and error.errno in _LOCAL_SHORTAGES
    return is_shortage or isinstance(error, ImportError) or is_passing(error)


def stamp_of(details: Mapping[str, Any]) -> str:
    """A remote file's date and ETag, from what fsspec tells of it. Ledgers store this text."""
    keys = ("LastModified", "mtime", "updated", "last_modified", "created", "Last-Modified")
    when = next((details[key] for key in keys if details.get(key)), "")
    # A listing and a single request give one time to different precisions.
    when = int(when.timestamp()) if hasattr(when, "timestamp") else when
    return f"{when} {details.get('ETag', '')}".strip()


def date_of(modified: str) -> int | None:
    """The nanoseconds since 1970 in a `Location.modified` of any file system, if it has a date."""
    first = modified.partition(" ")[0]
    if re.fullmatch(r"\d{13,19}", first):  # Of a local file.
        return int(first)
    with suppress(ValueError):
        if re.fullmatch(r"\d{1,12}(\.\d*)?", first):
            return round(float(first) * _NANOSECONDS)
        http = re.match(r".*? GMT", modified)
        when = parsedate_to_datetime(http[0]) if http else datetime.fromisoformat(first)
        return round(when.timestamp() * _NANOSECONDS)
    return None


def _details(system: Any, path: str) -> Mapping[str, Any] | None:
    try:
        return retried(system.info, path)
    except FileNotFoundError as error:
        if is_passing(error):
            raise
        return None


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


def is_store(folder: str | os.PathLike[str]) -> bool:
    """Whether a folder on a disk is a Zarr group or array."""
    return any(os.path.exists(os.path.join(folder, mark)) for mark in recognition.ZARR_MARKS)
