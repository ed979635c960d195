"""Where a fit in tiles keeps its packets: in memory, or in a folder that all its processes see."""

from __future__ import annotations

import hashlib
import os
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate
from pathlib import Path
from typing import Any, Self

from dsspline.errors import ResourceError
from dsspline.storage.packets import Arrays, Packet

SCRATCH_REMEDY = (
    "Name a folder with room, which the client, the scheduler and all workers see, in the setting "
    "dsspline.scratch (the environment variable DASK_DSSPLINE__SCRATCH)."
)

_temporary: weakref.WeakValueDictionary[str, Shelf] = weakref.WeakValueDictionary()


class Shelf:
    """A folder of packets; with no `path`, they stay in memory.

    A `durable` shelf belongs to a checkpoint, so its files must outlast a crash of their machine.
    """

    def __init__(self, path: str | None = None, durable: bool = False) -> None:
        self.path, self.durable = path, durable

    @staticmethod
    def temporary(parent: str | None) -> Shelf:
        """A new folder, which is removed once this process has no packet in it, or ends."""
        shelf = Shelf(path := os.path.abspath(tempfile.mkdtemp(prefix=".dsspline-", dir=parent)))
        weakref.finalize(shelf, _remove, path, os.getpid())
        _temporary[path] = shelf
        return shelf

    def __reduce__(self) -> tuple[Any, ...]:
        return _found, (self.path, self.durable)

    def put(self, contents: Sequence[Arrays]) -> list[Packet]:
        """Keep some sets of arrays, in one file."""
        packets = [Packet.of(arrays) for arrays in contents]
        if self.path is None or not packets:
            return packets
        name = hashlib.sha256("".join(packet.key for packet in packets).encode()).hexdigest()[:32]
        try:
            self._write(Path(self.path, name), packets)
        except OSError as error:
            raise ResourceError(
                f"Cannot write tiles to {self.path}: {error.strerror}. {SCRATCH_REMEDY}"
            ) from error
        starts = accumulate((packet.size for packet in packets), initial=0)
        pairs = zip(packets, starts, strict=False)
        return [replace(packet, holder=Shelved(self, name, start)) for packet, start in pairs]

    def keep_only(self, packets: Iterable[Packet]) -> None:
        """Remove the files of a temporary shelf that hold none of these."""
        if self.path is not None and not self.durable:
            kept = {p.holder.name for p in packets if isinstance(p.holder, Shelved)}
            for name in set(os.listdir(self.path)) - kept:
                Path(self.path, name).unlink(missing_ok=True)

    def _write(self, path: Path, packets: list[Packet]) -> None:
        # A task that is run again may write the same file while another reads it.
        partial = path.with_name(f".partial-{uuid.uuid4().hex}")
        with partial.open("wb") as file:
            file.writelines(packet.content() for packet in packets)
            if self.durable:
                file.flush()
                os.fsync(file.fileno())
        os.replace(partial, path)


@dataclass(frozen=True)
class Shelving:
    """A base for what puts its sums on a shelf. The shelf is not stored, and copies leave it."""

    shelf: Shelf = field(default_factory=Shelf, init=False, compare=False)

    def using(self, shelf: Shelf) -> Self:
        """The same, putting its sums on another shelf."""
        copy = replace(self)
        object.__setattr__(copy, "shelf", shelf)
        return copy


@dataclass(frozen=True)
class Shelved:
    """A packet's place in a file of a shelf."""

    shelf: Shelf
    name: str
    start: int

    @property
    def path(self) -> Path:
        return Path(self.shelf.path or "", self.name)

    def read(self, key: str, size: int) -> bytes:
        with self.path.open("rb") as file:
            file.seek(self.start)
            return file.read(size)

    def lost(self) -> str:
        return (
            f"The tiles in {self.shelf.path} are gone, damaged or out of this process's sight. "
            "A large model keeps them there, so save it before that folder is removed or its "
            "program ends, and load the saved one. If it is a checkpoint's, delete that."
        )


def _found(path: str | None, durable: bool) -> Shelf:
    """Packets that come back from a worker must keep their temporary folder alive."""
    return _temporary.get(path or "") or Shelf(path, durable)


def _remove(path: str, owner: int) -> None:
    if os.getpid() == owner:  # A forked child inherits the finaliser.
        shutil.rmtree(path, ignore_errors=True)
