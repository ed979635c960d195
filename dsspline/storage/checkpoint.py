"""The files that let a fit resume, and the checks that they belong to it.

A checkpoint is a folder:

``checkpoint.json``
    the format's version, the release that wrote it, a digest of each option, and one of the sizes
    and dates of the data's files;
``pass-N.json``
    digests of the data that pass N reads and of the work that it does on them;
``pass-N.part-LEVEL-INDEX.npz``
    a node of its merge tree, kept until one above it is stored;
``pass-N.result.npz``
    what the pass returned;
``tiles/``
    the shelf of a mesh in tiles, to whose files the passes' results point.

Each file appears whole or not at all, and none is removed before its successor is on disk. Those of
format 1 are read through `dsspline.storage.versions`, and its records rewritten as they are met.
"""

from __future__ import annotations

import json
import os
import re
import shutil
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from dsspline.core.blocks import Blocks
from dsspline.core.rows import Array
from dsspline.errors import InputError, StaleCheckpointError, StorageError, warn
from dsspline.storage.atomic import staged
from dsspline.storage.codec import Codec, Labelled, UnknownPartError, digest, flatten
from dsspline.storage.packets import Packet
from dsspline.storage.shelf import Shelf, Shelved
from dsspline.storage.versions import format_1
from dsspline.storage.versions.migrations import FORMAT_VERSION, migrated
from dsspline.version import __version__

FORMAT = "dsspline checkpoint"
_HEADER, _SHELF = "checkpoint.json", "tiles"
# How the names of files begin that a killed run was writing, in this format and in the first.
_UNFINISHED = (".partial-", ".unfinished-")
_REMEDY = "Delete it, or give another path as checkpoint."


class Checkpoint:
    """The folder of one fit's checkpoint, created or checked on opening.

    `settings` are the options that change the fit, by name. One that is None counts as absent, so
    a new option that is None by default leaves earlier checkpoints valid.
    """

    def __init__(
        self, path: str | os.PathLike[str], settings: Mapping[str, Any], codec: Codec
    ) -> None:
        if not isinstance(path, str | os.PathLike) or "://" in str(path):
            raise InputError("checkpoint must be the path of a folder on a mounted file system.")
        self.folder, self._codec = Path(path).expanduser(), codec
        self.shelf = Shelf(os.path.abspath(self.folder / _SHELF), durable=True)
        self._has_warned = False
        self._settings = {name: value for name, value in settings.items() if value is not None}
        self._new_header: dict[str, Any] = {
            "format": FORMAT,
            "version": FORMAT_VERSION,
            "dsspline": __version__,
            "settings": {name: digest(value) for name, value in self._settings.items()},
        }
        try:
            self._header = self._open()
        except OSError as error:
            raise StorageError(
                f"Cannot use {self.folder} as a checkpoint: {error.strerror}. Give the path of a "
                "new folder on a disk with room."
            ) from error

    @property
    def first_version(self) -> int:
        """The format in which it was begun."""
        return int(self._header.get("first_version", self._header["version"]))

    def began_with(self, blocks: Callable[[], Blocks]) -> bool:
        """Whether a first pass is stored that may have been over the blocks that this gives."""
        record = self._record(1)
        return bool(record) and _may_have_read(record, blocks())

    def has_done(self, number: int, blocks: Blocks, work: Any, earlier: Any) -> bool:
        """Whether a stored pass did this work. Other data are refused.

        `earlier` is what the pass before it returned.
        """
        record = self._record(number)
        if not record:
            return False
        is_old = "version" not in record
        if (number == 1 or not is_old) and not _may_have_read(record, blocks):
            raise StaleCheckpointError(
                f"The checkpoint {self.folder} belongs to other data, or to files that have "
                f"changed since it was written. {_REMEDY}"
            )
        if not is_old:
            return record["work"] == digest(work)
        is_same = record["work"] == format_1.work_digest(work, earlier)
        if number == 1 and not is_same:  # Nothing else in format 1 tells of these.
            raise StaleCheckpointError(
                f"The checkpoint {self.folder} belongs to other data, or to a fit with other "
                f"options: it differs in the formula, the seed or the number of rows. {_REMEDY}"
            )
        return is_same

    def claim(self, number: int, blocks: Blocks, work: Any) -> bool:
        """Record what the files of a pass stand for; False if the disk refuses."""
        record = {"version": FORMAT_VERSION, "data": _data_digest(blocks), "work": digest(work)}
        name = f"pass-{number}.json"
        return record == self._record(number) or self._store(name, _json_writer(record))

    def trusts(self, stamps: str | None, blocks: Blocks) -> bool:
        """Whether the files' stamps show that they have not changed; see `Evidence`."""
        is_dated = self._header["version"] == 1 and format_1.data_digest(blocks) is not None
        return stamps is not None and (is_dated or stamps == self._header.get("stamps"))

    def seal(self, stamps: str | None) -> None:
        """Record the stamps of data that agree with all that is stored, in the latest format."""
        header = self._new_header | {"stamps": stamps, "first_version": self.first_version}
        if header != self._header and self._store(_HEADER, _json_writer(header)):
            self._header = header | {"dsspline": self._header.get("dsspline")}

    def stale(self, block: str, n_others: int) -> StorageError:
        """The error for data whose values have changed."""
        others = f" and {n_others:,} more" if n_others else ""
        return StaleCheckpointError(
            f"The checkpoint {self.folder} belongs to other data: the values in {block}{others} "
            f"have changed since it was written. {_REMEDY}"
        )

    def forget(self, first: int) -> None:
        """Remove a pass, and the later ones, which built on what it had found."""
        _remove_passes(self.folder, first)

    def save(self, name: str, value: Any) -> bool:
        """Write a tree of labelled classes; False if the disk refuses."""
        return self._store(name, lambda file: _write_tree(file, *flatten(value, self._place)))

    def load(self, name: str) -> Any:
        """Read what `save` wrote; None if it is missing or damaged."""
        try:
            with open(self.folder / name, "rb") as file:
                return self._codec.rebuild(*_read_tree(file), self._holder)
        except FileNotFoundError:
            return None
        except UnknownPartError as error:
            release = self._header.get("dsspline")
            raise StorageError(
                f"The checkpoint {self.folder} was written by dsspline {release}, whose "
                f"passes this release ({__version__}) cannot resume. {_REMEDY}"
            ) from error
        except (OSError, EOFError, ValueError, KeyError, RuntimeError, zipfile.BadZipFile):
            warn(f"{self.folder / name} is damaged. That part of the fit is done again.")
            return None

    def _place(self, packet: Packet) -> tuple[str, int, int] | None:
        held = packet.holder
        return (held.name, held.start, packet.size) if isinstance(held, Shelved) else None

    def _holder(self, place: list[Any]) -> Shelved:
        name, start, size = place
        held = Shelved(self.shelf, os.path.basename(name), start)
        if not held.path.is_file() or held.path.stat().st_size < start + size:
            raise EOFError(name)
        return held

    def _record(self, number: int) -> dict[str, Any]:
        record = _read_json(self.folder / f"pass-{number}.json")
        return record if record.keys() >= {"data", "work"} else {}

    def _store(self, name: str, write: Callable[[IO[bytes]], object]) -> bool:
        """Write a file. If the disk refuses, the fit goes on without it."""
        try:
            self._write(name, write)
        except OSError as error:
            if not self._has_warned:
                self._has_warned = True
                warn(
                    f"Cannot write to the checkpoint {self.folder}: {error.strerror}. What it "
                    "holds is kept and the fit goes on; make room to store its further progress."
                )
            return False
        return True

    def _write(self, name: str, write: Callable[[IO[bytes]], object]) -> None:
        with staged(self.folder / name) as partial, open(partial, "wb") as file:
            write(file)

    def _open(self) -> dict[str, Any]:
        self.folder.mkdir(parents=True, exist_ok=True)
        paths = list(self.folder.iterdir())
        unfinished = [path for path in paths if path.name.startswith(_UNFINISHED)]
        if paths == unfinished:
            self._write(_HEADER, _json_writer(self._new_header))
        header = _read_json(self.folder / _HEADER)
        if header.get("format") != FORMAT:
            raise StorageError(
                f"{self.folder} holds files, but no readable dsspline checkpoint. Give a new or "
                "empty folder as checkpoint."
            )
        if header.get("version") not in range(1, FORMAT_VERSION + 1):
            raise StorageError(
                f"The checkpoint {self.folder} has format {header.get('version')}, and this "
                f"release reads up to {FORMAT_VERSION}. Use dsspline {header.get('dsspline')} "
                "to resume it, or give another path as checkpoint."
            )
        self._check_settings(header)
        for path in unfinished:
            with suppress(OSError):
                path.unlink()
        return header

    def _check_settings(self, header: Mapping[str, Any]) -> None:
        if header["version"] == 1:
            is_same, which = header.get("options") == format_1.options_digest(self._settings), ""
            if misread := self._settings.get("decoding"):
                is_same, which = False, f" Its version of dsspline misread {', '.join(misread)}."
        else:
            old, new = header.get("settings", {}), self._new_header["settings"]
            others = [name for name in new | old if old.get(name) != new.get(name)]
            is_same, which = not others, f" It differs in {', '.join(others)}."
        if not is_same:
            raise StaleCheckpointError(
                f"The checkpoint {self.folder} belongs to a fit with other options.{which} "
                + _REMEDY
            )


def clear_checkpoint(path: str | os.PathLike[str]) -> None:
    """Remove what a checkpoint holds, and nothing else in its folder."""
    folder = Path(path).expanduser()
    _remove_passes(folder, 0)
    shutil.rmtree(folder / _SHELF, ignore_errors=True)
    # The header goes last, so that a removal which is cut short can be repeated.
    (folder / _HEADER).unlink()


def _remove_passes(folder: Path, first: int) -> None:
    # Records go last, so that no part outlives what says whose it is.
    for path in sorted(folder.glob("pass-*"), key=lambda path: path.suffix == ".json"):
        number = re.match(r"pass-(\d+)\.", path.name)
        if number and int(number[1]) >= first:
            path.unlink()


def _may_have_read(record: Mapping[str, Any], blocks: Blocks) -> bool:
    if "version" in record:
        return record["data"] == _data_digest(blocks)
    return format_1.data_digest(blocks) in (None, record["data"])


def _data_digest(blocks: Blocks) -> str:
    names = {name: collection.__dask_keys__()[0] for name, collection in blocks.lazy.items()}
    return digest((blocks.identity, sorted(names.items()), np.asarray(blocks.sizes)))


def _write_tree(file: IO[bytes], manifest: Any, labelled: dict[str, Labelled]) -> None:
    # NumPy would pickle the arrays of text.
    texts = {
        k: (v.shape, v.ravel().tolist()) for k, (v, _) in labelled.items() if v.dtype == object
    }
    arrays: Any = {k: v for k, (v, _) in labelled.items() if k not in texts}
    contents = json.dumps({"version": FORMAT_VERSION, "manifest": manifest, "texts": texts})
    np.savez(file, contents=np.frombuffer(contents.encode(), np.uint8), **arrays)


def _read_tree(file: IO[bytes]) -> tuple[Any, dict[str, Array]]:
    """The manifest and the arrays. The archive's checksums reveal damage."""
    with np.load(file, allow_pickle=False) as archive:
        arrays = dict(archive)
    if "tree" in arrays:
        tree = json.loads(arrays["tree"].tobytes())
        return migrated(format_1.manifest_of(tree, arrays), 1), arrays
    contents = json.loads(arrays["contents"].tobytes())
    for path, (shape, items) in contents["texts"].items():
        arrays[path] = np.array(items, object).reshape(shape)
    return migrated(contents["manifest"], contents["version"]), arrays


def _json_writer(record: dict[str, Any]) -> Callable[[IO[bytes]], object]:
    return lambda file: file.write(json.dumps(record).encode() + b"\n")


def _read_json(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return {}
    return record if isinstance(record, dict) else {}
