"""Where a Zarr store lies and how it is opened, whether it was given by name or as an object."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import Any

from dsspline.io.arrays.recognition import REFERENCES, ZARR_MARKS, ZIPPED, is_of_references
from dsspline.io.locations import Location

_FOLDER, _HELD = "folder", "held"
# File systems that their protocol and options describe in full.
_PLAIN = {"file", "memory", "s3", "http", "https", "gs", "gcs", "abfs", "az", "reference"}


@dataclass(frozen=True, repr=False)
class ZarrRoot:
    """All that a worker needs to open a store.

    Attributes
    ----------
    kind : a folder, a zip, references, or an object that is `held`.
    home : the working folder of the user's process.
    inside : the path of the group or array that the user gave.
    """

    location: Location
    kind: str
    home: str = ""
    held: Any = None
    inside: str = ""

    @staticmethod
    def at(location: Location) -> ZarrRoot:
        """That of a path or URL."""
        if is_of_references(location.url):
            return ZarrRoot(location, REFERENCES, os.getcwd())
        is_named_as_zip = location.name.endswith(".zip") and not location.url.startswith("zip:")
        if is_named_as_zip and not os.path.isdir(location.url):
            return ZarrRoot(location, ZIPPED)
        kind = None if location.name.endswith(".zarr") and location.remote else location.packing()
        return ZarrRoot(location, kind or _FOLDER, os.getcwd())

    @staticmethod
    def of(data: Any) -> ZarrRoot | None:
        """That of a Group, an Array, a Store or an fsspec mapper; None for any other object."""
        if is_a(data, "zarr", "Group", "Array"):
            data = data.store_path
        if is_a(data, "zarr.storage", "StorePath"):
            return replace(_of_store(data.store), inside=data.path)
        is_store = is_a(data, "zarr.abc.store", "Store") or is_a(data, "fsspec", "FSMap")
        return _of_store(data) if is_store else None

    @property
    def source(self) -> Location | None:
        """The folder or file that stands for the store; None if it is only an object."""
        if self.kind == REFERENCES:
            from dsspline.io.arrays.zarr_packed import file_of_references

            return file_of_references(self.location, self.home)
        return None if self.kind == _HELD else self.location

    def written(self) -> list[Location]:
        """When the store was written, as far as its root shows."""
        source = self.source
        if source is None or (source.remote and source.url != source.path):
            return []
        if source.url.startswith("zip:"):  # Its end is the path of the zip, and not of the store.
            return []
        marks = [f"/{mark}" for mark in ZARR_MARKS] if self.kind == _FOLDER else [""]
        return [Location(source.url + mark, source.options).current() for mark in marks]

    def is_in_memory(self, store: Any) -> bool:
        """Whether other processes may be unable to read this, its opened store."""
        if self.kind == REFERENCES:
            return bool(store.is_in_memory)
        return self.kind == _HELD or "memory://" in self.location.url

    def open(self) -> Any:
        """Zarr's own object for the store."""
        from zarr.storage import LocalStore

        from dsspline.io.arrays.zarr_packed import ReferenceStore, ZippedStore
        from dsspline.io.arrays.zarr_remote import RetryingStore, WebStore

        location = self.location
        if self.kind == _HELD:
            return self.held
        if self.kind == ZIPPED:
            return ZippedStore(location)
        if self.kind == REFERENCES:
            return ReferenceStore(location, self.home)
        if not location.remote:
            return LocalStore(location.url, read_only=True)
        kind = WebStore if location.on_web else RetryingStore
        return kind.from_url(location.url.rstrip("/"), location.fsspec_options, read_only=True)


def is_zarr_array(data: Any) -> bool:
    """Whether it is an open Zarr array."""
    return is_a(data, "zarr", "Array")


def is_a(data: Any, module: str, *classes: str) -> bool:
    """`isinstance` by names, since h5py is optional and importing zarr is slow."""
    return any(
        kind.__name__ in classes and f"{kind.__module__}.".startswith(f"{module}.")
        for kind in type(data).__mro__
    )


def _of_store(store: Any) -> ZarrRoot:
    """By its address where it has one, so that it is read as it would be from there."""
    from zarr import storage

    if type(store) is storage.LocalStore:
        return ZarrRoot(Location.of(store.root), _FOLDER)
    if type(store) is storage.ZipStore and store.read_only:
        return ZarrRoot(Location.of(store.path), ZIPPED)
    is_mapper = is_a(store, "fsspec", "FSMap")
    if is_mapper or type(store) is storage.FsspecStore:
        if (location := _address(store.fs, store.root if is_mapper else store.path)) is not None:
            kind = REFERENCES if is_of_references(location.url) else _FOLDER
            return ZarrRoot(location, kind, os.getcwd())
        store = storage.FsspecStore.from_mapper(store, read_only=True) if is_mapper else store
    # The options are never used, but let errors hide them.
    options = getattr(getattr(store, "fs", None), "storage_options", {})
    return ZarrRoot(Location("the Zarr store", options), _HELD, held=store)


def _address(system: Any, path: str) -> Location | None:
    from dsspline.io.arrays.zarr_packed import for_blocking_calls

    system = getattr(system, "sync_fs", system)
    protocols = {system.protocol} if isinstance(system.protocol, str) else set(system.protocol)
    options = for_blocking_calls(system.storage_options)
    if "reference" in protocols:
        options |= dict(zip(("fo", "target"), system.storage_args, strict=False))
        return None if path.strip("/") else Location("reference://", options)
    if not protocols & _PLAIN or system.storage_args:
        return None
    return Location.of(system.unstrip_protocol(path), options)
