"""Storing the passes of a fit as they advance, so that the same call can resume.

A checkpoint is a folder:

``checkpoint.json``
    the format's version, the release that wrote it, digests of the options, and one of the sizes
    and dates of the data's files (format 1 lacks that, and some of the options);
``pass-N.json``
    digests of the data that pass N reads and of the work that it does on them;
``pass-N.part-LEVEL-INDEX.npz``
    a node of its merge tree, kept until one above it is stored;
``pass-N.result.npz``
    what the pass returned.

Each file appears whole or not at all, and none is removed before its successor is on disk.
"""

from __future__ import annotations

import json
import os
import re
import uuid
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from dsspline.core.blocks import Blocks, Tally
from dsspline.engine import encoding
from dsspline.engine.encoding import fingerprint
from dsspline.engine.plan import Node, Plan
from dsspline.engine.tasks import Partial
from dsspline.errors import InputError, StorageError, warn
from dsspline.version import __version__

FORMAT = "dsspline checkpoint"
FORMAT_VERSION = 2

# Every stored part travels to this process. With 33 to 128 of them to a pass, each worker loses
# at most 3% of it.
_MOST_PARTS = 128
_HEADER = "checkpoint.json"
_UNFINISHED = ".unfinished-"
_REMEDY = "Delete it, or give another path as checkpoint."


class Checkpoint:
    """The folder of one fit's checkpoint, created or checked on opening."""

    def __init__(
        self, path: str | os.PathLike[str], options: str, settings: Mapping[str, Any]
    ) -> None:
        if not isinstance(path, str | os.PathLike) or "://" in str(path):
            raise InputError("checkpoint must be the path of a folder on a mounted file system.")
        self.folder = Path(path).expanduser()
        self._n_passes = 0
        self._has_warned = False
        self._settings = {name: fingerprint(value) for name, value in settings.items()}
        self._new_header = {"format": FORMAT, "version": FORMAT_VERSION, "dsspline": __version__}
        self._new_header |= {"options": fingerprint(options), "settings": self._settings}
        try:
            self._header = self._open()
        except OSError as error:
            raise StorageError(
                f"Cannot use {self.folder} as a checkpoint: {error.strerror}. Give the path of a "
                "new folder on a disk with room."
            ) from error

    def next_pass(self, blocks: Blocks, plan: Plan, work: Any) -> StoredPass:
        """The record of the next pass, in which `work` is done on the blocks."""
        if blocks.token is None:
            raise InputError(
                "These data cannot be recognised in another run, so they cannot have a "
                "checkpoint. Fit from files or a Zarr store, or leave checkpoint out."
            )
        self._n_passes += 1
        stored = StoredPass(self, self._n_passes, plan)
        stored.claim(_data_digest(blocks), fingerprint((work, np.asarray(plan.edges))))
        return stored

    def began_with(self, blocks: Callable[[], Blocks]) -> bool:
        """Whether a first pass is stored, and was over the blocks that this gives."""
        data = _read_json(self.folder / "pass-1.json").get("data")
        return data is not None and data == _data_digest(blocks())

    def require_settings(self) -> None:
        """Refuse format 1, in which only the first pass's work tells the seed and the formula."""
        if "settings" not in self._header:
            raise self._other_options(["the formula or the seed"])

    def trusts(self, stamps: str | None, dated: bool) -> bool:
        """Whether the files' stamps show that they have not changed; see `Evidence`."""
        is_unstamped = self._header["version"] == 1 and dated
        return stamps is not None and (is_unstamped or stamps == self._header.get("stamps"))

    def seal(self, stamps: str | None) -> None:
        """Record the stamps of data that agree with all that is stored, in the latest format."""
        header = self._new_header | {"stamps": stamps}
        if header != self._header and self.store(_HEADER, _json_writer(header)):
            self._header = header | {"dsspline": self._header.get("dsspline")}

    def stale(self, block: str, n_others: int) -> StorageError:
        """The error for data whose values have changed."""
        others = f" and {n_others:,} more" if n_others else ""
        return StorageError(
            f"The checkpoint {self.folder} belongs to other data: the values in {block}{others} "
            f"have changed since it was written. {_REMEDY}"
        )

    def drop_later_passes(self) -> None:
        """Forget the passes after the present one, which built on what it had found."""
        for path in self.folder.glob("pass-*"):
            number = re.match(r"pass-(\d+)\.", path.name)
            if number and int(number[1]) > self._n_passes:
                path.unlink()

    def store(self, name: str, write: Callable[[IO[bytes]], object]) -> bool:
        """Write a file. If the disk refuses, the fit goes on without it."""
        try:
            _write_whole(self.folder / name, write)
        except OSError as error:
            if not self._has_warned:
                self._has_warned = True
                warn(
                    f"Cannot write to the checkpoint {self.folder}: {error.strerror}. What it "
                    "holds is kept and the fit goes on; make room to store its further progress."
                )
            return False
        return True

    def load(self, name: str) -> Any:
        """Read a file of arrays; None if it is missing or damaged."""
        try:
            with open(self.folder / name, "rb") as file:
                return encoding.read(file)
        except FileNotFoundError:
            return None
        except encoding.UnknownClassError as error:
            release = self._header.get("dsspline")
            raise StorageError(
                f"The checkpoint {self.folder} was written by dsspline {release}, whose "
                f"passes this release ({__version__}) cannot resume. {_REMEDY}"
            ) from error
        except (OSError, EOFError, ValueError, KeyError, RuntimeError, zipfile.BadZipFile):
            warn(f"{self.folder / name} is damaged. That part of the fit is done again.")
            return None

    def _open(self) -> dict[str, Any]:
        self.folder.mkdir(parents=True, exist_ok=True)
        if all(path.name.startswith(_UNFINISHED) for path in self.folder.iterdir()):
            _write_whole(self.folder / _HEADER, _json_writer(self._new_header))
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
        recorded = header.get("settings", {})
        others = [name for name, new in self._settings.items() if recorded.get(name, new) != new]
        if others or header.get("options") != self._new_header["options"]:
            raise self._other_options(others)
        for path in self.folder.glob(f"{_UNFINISHED}*"):  # Left by a run that was killed.
            with suppress(OSError):
                path.unlink()
        return header

    def _other_options(self, names: list[str]) -> StorageError:
        which = f" It differs in {', '.join(names)}." if names else ""
        return StorageError(
            f"The checkpoint {self.folder} belongs to a fit with other options.{which} {_REMEDY}"
        )


class StoredPass:
    """One pass in a checkpoint."""

    def __init__(self, checkpoint: Checkpoint, number: int, plan: Plan) -> None:
        self._checkpoint, self._name, self._plan = checkpoint, f"pass-{number}", plan
        self.is_first = number == 1
        self._is_claimed = False
        self._parts: set[Node] = set()

    def claim(self, data: str, work: str) -> None:
        """Refuse a record of other data, and drop one of other work on the same data."""
        folder, name = self._checkpoint.folder, f"{self._name}.json"
        record = _read_json(folder / name)
        if record.get("data", data) != data:
            raise StorageError(
                f"The checkpoint {folder} belongs to other data, or to files that have changed "
                f"since it was written. {_REMEDY}"
            )
        if self.is_first and record.get("work", work) != work:
            self._checkpoint.require_settings()
        self._is_claimed = record.get("work") == work
        if not self._is_claimed:
            # Another CPU may round a basis differently, and sums on two bases must not be mixed.
            for path in folder.glob(f"{self._name}.*.npz"):
                path.unlink()
            self._checkpoint.drop_later_passes()
            claim = _json_writer({"data": data, "work": work})
            self._is_claimed = self._checkpoint.store(name, claim)

    def result(self) -> tuple[Any, Tally] | None:
        """What the pass returned, if it ended."""
        return self._checkpoint.load(f"{self._name}.result.npz")

    def known(self) -> dict[Node, Partial]:
        """The highest stored nodes."""
        for path in self._checkpoint.folder.glob(f"{self._name}.part-*.npz"):
            if match := re.search(r"part-(\d+)-(\d+)\.npz$", path.name):
                self._parts.add((int(match[1]), int(match[2])))
        known, pending = {}, [self._plan.root]
        while pending:
            node = pending.pop()
            part = self._checkpoint.load(self._part_name(node)) if node in self._parts else None
            if part is None:
                self._parts.discard(node)
                pending.extend(self._plan.children(node))
            else:
                known[node] = Partial(*part)
        return known

    def wanted(self, known: dict[Node, Partial]) -> frozenset[Node]:
        """The nodes to store as they finish."""
        level = self._plan.lowest_level(_MOST_PARTS)
        nodes = self._plan.walk(self._plan.root, known)
        return frozenset(node for node in nodes if node[0] >= level and node not in known)

    def keep(self, node: Node, partial: Partial) -> None:
        """Store a node in place of those under it."""
        if self._store(self._part_name(node), (partial.summary, partial.tally)):
            self._remove(set(self._plan.walk(node)) - {node})
            self._parts.add(node)

    def conclude(self, outcome: tuple[Any, Tally]) -> None:
        """Store what the pass returned in place of its parts."""
        if self._store(f"{self._name}.result.npz", outcome):
            self._remove(self._parts)

    def _store(self, name: str, value: Any) -> bool:
        store = self._checkpoint.store
        return self._is_claimed and store(name, lambda file: encoding.write(file, value))

    def _remove(self, nodes: set[Node]) -> None:
        for node in self._parts & nodes:
            with suppress(OSError):
                (self._checkpoint.folder / self._part_name(node)).unlink()
        self._parts = self._parts - nodes

    def _part_name(self, node: Node) -> str:
        return f"{self._name}.part-{node[0]}-{node[1]}.npz"


def _data_digest(blocks: Blocks) -> str:
    names = {name: collection.__dask_keys__()[0] for name, collection in blocks.lazy.items()}
    return fingerprint((blocks.token, sorted(names.items()), np.asarray(blocks.sizes)))


def _write_whole(path: Path, write: Callable[[IO[bytes]], object]) -> None:
    temporary = path.with_name(f"{_UNFINISHED}{uuid.uuid4().hex}")
    try:
        with open(temporary, "wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        with suppress(OSError):
            temporary.unlink()


def _json_writer(record: dict[str, Any]) -> Callable[[IO[bytes]], object]:
    return lambda file: file.write(json.dumps(record).encode() + b"\n")


def _read_json(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return {}
    return record if isinstance(record, dict) else {}
