"""Stored models: a Zarr group of labelled arrays in one zip file, with a version and a checksum.

One file can be replaced in one step, on a disk and in an object store.
"""

from __future__ import annotations

import hashlib
import json
import os
import warnings
import zipfile
from collections.abc import Mapping
from io import BytesIO
from typing import IO, Any

import fsspec
import numpy as np

from dsspline.core.rows import Array
from dsspline.errors import StorageError
from dsspline.io.failures import redact, retried
from dsspline.storage.codec import Codec, Labelled, UnknownPartError, flatten
from dsspline.storage.migrations import FORMAT_VERSION, migrated
from dsspline.storage.model_places import (
    FORMAT,
    ROOT,
    Saving,
    check_model_name,
    local_path,
    put_at_url,
    put_on_disk,
)
from dsspline.version import __version__

_CHUNK_VALUES = 2**22

PathOrUrl = str | os.PathLike[str]


def write_model(
    state: Any, path: PathOrUrl, storage_options: Mapping[str, Any] | None, saving: Saving
) -> None:
    """Store a tree of labelled classes."""

    def write(file: IO[bytes]) -> None:
        _write_zip(_zarr_entries(*flatten(state)), file)

    check_model_name(os.fspath(path))
    if (local := local_path(path)) is not None:
        put_on_disk(write, local, saving)
        return
    try:
        put_at_url(write, str(path), storage_options or {}, saving)
    except StorageError:
        raise
    except Exception as error:
        raise _unreachable("write", path, error) from None


def read_model(path: PathOrUrl, storage_options: Mapping[str, Any] | None, codec: Codec) -> Any:
    """Load a tree, if it is whole."""
    name = redact(str(path))
    with _open(path, storage_options) as file:
        try:
            attributes, arrays = _read_zarr(file)
        except Exception as error:  # Each codec fails in its own way.
            raise _damaged(name, "it cannot be unpacked") from error
    if attributes.get("format") != FORMAT:
        raise _damaged(name, "it has no format mark")
    if attributes.get("format_version") not in range(1, FORMAT_VERSION + 1):
        raise StorageError(
            f"{name} has format version {attributes.get('format_version')}, and this release "
            f"reads up to version {FORMAT_VERSION}. Upgrade dsspline."
        )
    if attributes.get("checksum") != _checksum(attributes.get("manifest"), arrays):
        raise _damaged(name, "its checksum does not match")
    try:
        return codec.rebuild(migrated(attributes["manifest"], attributes["format_version"]), arrays)
    except (KeyError, UnknownPartError) as error:
        raise StorageError(
            f"{name} was written by dsspline {attributes.get('written_by')} and has a part that "
            f"this release does not know ({error}). Upgrade dsspline."
        ) from error


def _open(path: PathOrUrl, storage_options: Mapping[str, Any] | None) -> IO[bytes]:
    try:
        if "://" not in str(path):
            return open(os.path.expanduser(path), "rb")
        system, key = fsspec.url_to_fs(str(path), **(storage_options or {}))
        return BytesIO(retried(system.cat_file, key))
    except IsADirectoryError:
        raise _damaged(str(path), "it is a folder, and a model is one file") from None
    except Exception as error:
        raise _unreachable("read", path, error) from None


def _unreachable(verb: str, path: PathOrUrl, error: Exception) -> StorageError:
    # A remote error's own text can quote the request, credentials included.
    cause = (
        "no such file or bucket" if isinstance(error, FileNotFoundError) else type(error).__name__
    )
    if isinstance(error, ImportError):
        cause = str(error)
    return StorageError(
        f"Cannot {verb} the model {redact(str(path))}: {cause}. Check the path and your access."
    )


def _damaged(name: str, why: str) -> StorageError:
    return StorageError(
        f"{name} is damaged or is not a dsspline model: {why}. Use another copy, or fit again."
    )


def _checksum(manifest: Any, arrays: Mapping[str, Array]) -> str:
    digest = hashlib.sha256(json.dumps(manifest, sort_keys=True).encode())
    for path, values in sorted(arrays.items()):
        digest.update(f"{path}{values.shape}".encode())
        if values.dtype.kind in "OU":
            digest.update(json.dumps(values.tolist()).encode())
        else:
            little = values.astype(values.dtype.newbyteorder("<"), copy=False)
            digest.update(little.ravel().view(np.uint8).data)
    return f"sha256:{digest.hexdigest()}"


def _zarr_entries(manifest: Any, arrays: dict[str, Labelled]) -> dict[str, bytes]:
    import zarr

    entries: dict[str, Any] = {}
    root = zarr.create_group(zarr.storage.MemoryStore(entries), zarr_format=3)
    for path, (values, dims) in arrays.items():
        dtype = str if values.dtype.kind in "OU" else values.dtype
        chunks = tuple(min(max(size, 1), _CHUNK_VALUES) for size in values.shape)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(specification|vlen-utf8)")
            array = root.create_array(
                path, shape=values.shape, dtype=dtype, chunks=chunks, dimension_names=dims
            )
        array[...] = values
    attributes = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "checksum": _checksum(manifest, {path: values for path, (values, _) in arrays.items()}),
        "arrays": list(arrays),
        "manifest": manifest,
    }
    packed = {name: entries.pop(name).to_bytes() for name in list(entries)}
    # Zarr would indent the manifest, which is several times slower.
    metadata = json.loads(packed[ROOT]) | {"attributes": attributes}
    return packed | {ROOT: json.dumps(metadata).encode()}


def _write_zip(entries: dict[str, bytes], file: IO[bytes]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in sorted(entries.items()):
            packing = zipfile.ZIP_DEFLATED if name.endswith(".json") else zipfile.ZIP_STORED
            archive.writestr(zipfile.ZipInfo(name), content, packing)


def _read_zarr(file: IO[bytes]) -> tuple[dict[str, Any], dict[str, Array]]:
    import zarr
    from zarr.buffer.cpu import Buffer

    with zipfile.ZipFile(file) as archive:
        entries: Any = {name: Buffer.from_bytes(archive.read(name)) for name in archive.namelist()}
    root: Any = zarr.open_group(zarr.storage.MemoryStore(entries), mode="r", zarr_format=3)
    attributes = dict(root.attrs)
    arrays = {path: np.asarray(root[path][...]) for path in attributes.get("arrays", [])}
    text = {
        path: values.astype(object) for path, values in arrays.items() if values.dtype.kind == "T"
    }
    return attributes, arrays | text
