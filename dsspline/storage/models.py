"""Stored models: a Zarr group of labelled arrays in one zip file, with a version and a checksum.

One file can be replaced in one step, on a disk and in an object store. The packets of a mesh in
tiles are further members of that file, and those of a large model are read only when wanted.

An update is not locked while it runs, which may take hours. Instead, a model that was made from
the one in a file does not replace that file once it holds rows that the new model lacks.
"""

from __future__ import annotations

import hashlib
import json
import os
import re
import shutil
import tempfile
import warnings
import weakref
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import fsspec
import numpy as np

from dsspline.core.rows import Array
from dsspline.errors import StorageError
from dsspline.io.failures import redact
from dsspline.storage.atomic import holding, replacing, sibling
from dsspline.storage.codec import Codec, Labelled, UnknownPartError, flatten
from dsspline.storage.members import FOLDER, ZipMembers, open_file
from dsspline.storage.packets import MOST_BYTES_IN_MEMORY, Packet, in_memory
from dsspline.storage.protection import (
    Kind,
    Sources,
    check_replaceable,
    fitted_on,
    refusal,
    something_else,
)
from dsspline.storage.versions.migrations import FORMAT_VERSION, migrated
from dsspline.version import __version__

_CHUNK_VALUES = 2**22

PathOrUrl = str | os.PathLike[str]

FORMAT = "dsspline model"
ROOT = "zarr.json"

Writer = Callable[[IO[bytes]], None]

_FIRST_NAME = slice(30, 36)  # Of the first member of a zip file.
_OTHER_FORMAT = re.compile(r"\.(tiff?|gri?b2?|png|pdf|svg|jpe?g)")
# A larger model goes to a URL through a temporary file, in parts.
_MOST_BYTES_A_PUT = 2**29


def write_model(
    state: Any, path: PathOrUrl, storage_options: Mapping[str, Any] | None, saving: Saving
) -> None:
    """Store a tree of labelled classes."""

    def write(file: IO[bytes]) -> None:
        packets: dict[str, Packet] = {}
        parts = flatten(state, lambda packet: FOLDER + packets.setdefault(packet.key, packet).key)
        _write_zip(_zarr_entries(*parts), packets.values(), file)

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
    place, options = local_path(path), storage_options or {}
    place = str(path) if place is None else os.path.abspath(os.path.expanduser(place))
    with ExitStack() as stack:
        file = stack.enter_context(_open(path, place, options))
        try:
            archive = zipfile.ZipFile(file)
            attributes, arrays = _read_zarr(archive)
        except Exception as error:  # Each codec fails in its own way.
            raise _damaged(name, "it cannot be unpacked") from error
        members = ZipMembers(place, options, archive)
        state = _rebuilt(name, attributes, arrays, codec, members)
        sizes = [item.file_size for item in archive.infolist() if item.filename.startswith(FOLDER)]
        if sum(sizes) <= MOST_BYTES_IN_MEMORY:
            return in_memory(state) if sizes else state
        weakref.finalize(members, stack.pop_all().close)
        return state


def _rebuilt(
    name: str,
    attributes: dict[str, Any],
    arrays: dict[str, Array],
    codec: Codec,
    members: ZipMembers,
) -> Any:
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
        manifest = migrated(attributes["manifest"], attributes["format_version"])
        return codec.rebuild(manifest, arrays, lambda _: members)
    except (KeyError, UnknownPartError) as error:
        raise StorageError(
            f"{name} was written by dsspline {attributes.get('written_by')} and has a part that "
            f"this release does not know ({error}). Upgrade dsspline."
        ) from error


def _open(path: PathOrUrl, place: str, options: Mapping[str, Any]) -> IO[bytes]:
    try:
        return open_file(place, options)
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


def _write_zip(entries: dict[str, bytes], packets: Iterable[Packet], file: IO[bytes]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in sorted(entries.items()):
            packing = zipfile.ZIP_DEFLATED if name.endswith(".json") else zipfile.ZIP_STORED
            archive.writestr(zipfile.ZipInfo(name), content, packing)
        for packet in packets:
            archive.writestr(zipfile.ZipInfo(FOLDER + packet.key), packet.content())


def _read_zarr(archive: zipfile.ZipFile) -> tuple[dict[str, Any], dict[str, Array]]:
    import zarr
    from zarr.buffer.cpu import Buffer

    names = [name for name in archive.namelist() if not name.startswith(FOLDER)]
    entries: Any = {name: Buffer.from_bytes(archive.read(name)) for name in names}
    root: Any = zarr.open_group(zarr.storage.MemoryStore(entries), mode="r", zarr_format=3)
    attributes = dict(root.attrs)
    arrays = {path: np.asarray(root[path][...]) for path in attributes.get("arrays", [])}
    text = {
        path: values.astype(object) for path, values in arrays.items() if values.dtype.kind == "T"
    }
    return attributes, arrays | text


@dataclass(frozen=True)
class Saving:
    """What decides whether a model may take a place.

    Attributes
    ----------
    contents : the hashes of the data that it holds, if it descends from the model in that place.
    """

    overwrite: bool
    sources: Sources
    contents: frozenset[str] | None


def place_of(path: str | os.PathLike[str]) -> str:
    """One name for all the ways to spell a file or a URL."""
    text = local_path(path)
    return redact(os.fspath(path)) if text is None else os.path.realpath(os.path.expanduser(text))


def local_path(path: str | os.PathLike[str]) -> str | None:
    """The path, unless it is the URL of another file system."""
    text = os.fspath(path).removeprefix("file://")
    return None if "://" in text else text


def _attributes(file: IO[bytes]) -> dict[str, Any] | None:
    """Those of a model's root group; none for a damaged model; None for any other file."""
    start = file.read(_FIRST_NAME.stop)
    if not start.startswith(b"PK"):
        return None
    try:
        with zipfile.ZipFile(file) as archive:
            attributes = json.loads(archive.read(ROOT))["attributes"]
        return attributes if attributes.get("format") == FORMAT else None
    except KeyError:
        return None
    except OSError:
        raise
    except Exception:  # Each codec fails in its own way.
        return {} if start[_FIRST_NAME] == b"model/" else None


def _is_model(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return _attributes(file) is not None
    return False


MODELS = Kind("a model", _is_model)


def check_model_path(path: str, overwrite: bool, *sources: Sources) -> None:
    """Raise the error that saving to a local path would."""
    folder = os.path.expanduser(path)
    if not overwrite and os.path.isdir(folder) and os.listdir(folder):
        raise StorageError(f"{path} is a folder, and a model is one file. Choose another name.")
    check_replaceable(path, MODELS, overwrite, *sources)


def check_model_name(path: str) -> None:
    """Refuse a name that promises another format."""
    if _OTHER_FORMAT.fullmatch(suffix := Path(path.partition("?")[0]).suffix.lower()):
        raise StorageError(
            f"Cannot write {redact(path)}: a model is not written as {suffix}. Name it such as "
            "model.ss."
        )


def put_on_disk(write: Writer, path: str, saving: Saving) -> None:
    """Write beside the path, and rename."""

    @contextmanager
    def alone(target: Path) -> Iterator[None]:
        with holding(sibling(target, "lock")):
            if saving.contents is not None and target.is_file():
                with target.open("rb") as file:
                    _check_nothing_is_lost(path, _attributes(file), saving)
            yield

    check_model_path(path, saving.overwrite, saving.sources)
    with replacing(path, alone) as partial, partial.open("wb") as file:
        write(file)


def put_at_url(write: Writer, url: str, options: Mapping[str, Any], saving: Saving) -> None:
    """Write one object. On S3 a small one is replaced only if it is still the one checked."""
    system, key = fsspec.url_to_fs(url, **options)
    with tempfile.SpooledTemporaryFile(_MOST_BYTES_A_PUT) as content:
        write(content)
        is_one_put = content.tell() <= _MOST_BYTES_A_PUT
        version = _check_object(system, key, redact(url), saving)
        if version and saving.contents is not None and "s3" in system.protocol and is_one_put:
            try:
                content.seek(0)
                system.pipe_file(key, content.read(), _MOST_BYTES_A_PUT, IfMatch=version)
                return
            except OSError:  # Either it has just changed, or this server takes no conditions.
                _check_object(system, key, redact(url), saving)
        content.seek(0)
        with system.transaction, system.open(key, "wb") as file:
            shutil.copyfileobj(content, file, 2**24)


def _check_object(system: Any, key: str, name: str, saving: Saving) -> str | None:
    """Refuse what must not be replaced, and give the ETag of what may be."""
    if saving.overwrite:
        return None
    if saving.sources.has_url(name):
        raise fitted_on(name, "data")
    if ".zarr/" in key:
        raise refusal(f"{name} lies inside a Zarr store")
    system.invalidate_cache()
    try:
        details = system.info(key)
    except (FileNotFoundError, PermissionError):  # S3 says either of a key that is not there.
        return None
    if details["type"] == "directory":
        raise refusal(f"{name} is a folder, and a model is one file")
    if details["size"] != 0:
        with system.open(key, "rb") as file:
            if (attributes := _attributes(file)) is None:
                raise something_else(name, MODELS.noun)
        _check_nothing_is_lost(name, attributes, saving)
    return details.get("ETag")


def _check_nothing_is_lost(name: str, attributes: dict[str, Any] | None, saving: Saving) -> None:
    if saving.contents is None or not attributes:
        return
    ledger = attributes["manifest"]["fields"]["provenance"]["fields"]["ledger"]
    records = (record["fields"] for record in ledger)
    if n_lost := sum(r["n_used"] for r in records if r["content"] not in saving.contents):
        raise StorageError(
            f"{name} has changed since this model was made from it, as by another update: it "
            f"holds {n_lost:,} rows that this one lacks, so it is not replaced. Load it and "
            "update again (on the command line, repeat the command), or choose another name. "
            "save(overwrite=True) gives those rows up."
        )
