"""What a recipe's runs have made, kept in a file beside its model; and the lock on both."""

from __future__ import annotations

import glob
import hashlib
import json
import os
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

from dsspline.errors import StorageError, warn
from dsspline.storage.atomic import replacing, sibling

_MARK = "dsspline run"
# Writing the journal after each of a thousand daily maps would take longer than they do.
_SECONDS_UNSAVED = 5.0


@dataclass
class Journal:
    """It is written after what it tells of, so a kill can only make a run repeat some work.

    Attributes
    ----------
    settings : those of the model's fit, by key; None if they are not known.
    fit : a digest of what that model fits to what, by which another in its place is noticed.
    background : the stamp of the background when the model last took it up.
    outputs : by name, the digest of all that a file was made from, and its stamp then.
    """

    path: Path
    settings: dict[str, Any] | None = None
    fit: str = ""
    background: str = ""
    outputs: dict[str, list[str]] = field(default_factory=dict)
    _saved: str = ""
    _when: float = field(default_factory=time.monotonic)

    @staticmethod
    def beside(model: Path) -> Journal:
        """That of a model. One that is absent or damaged is empty."""
        path = model.with_name(f"{model.name}.json")
        text = path.read_text("utf-8", "replace") if path.exists() else ""
        if text.strip() and _MARK not in text[:100]:
            raise StorageError(
                f"{path} is not the journal of a recipe. Move it, or rename the model."
            )
        try:
            content = json.loads(text)
            known = (content[key] for key in ("settings", "fit", "background", "outputs"))
            return Journal(path, *known, _saved=text)  # type: ignore[misc]
        except (ValueError, KeyError):
            return Journal(path)

    def save(self, only_if_due: bool = False) -> None:
        """Write it, if it has changed."""
        if only_if_due and time.monotonic() < self._when + _SECONDS_UNSAVED:
            return
        content = {key: value for key, value in vars(self).items() if key[0] != "_"}
        del content["path"]
        if (text := json.dumps({"format": _MARK, **content}, indent=1)) != self._saved:
            with replacing(self.path) as partial:
                partial.write_text(text, "utf-8")
        self._saved, self._when = text, time.monotonic()


def _files_of(path: str | Path) -> list[Path]:
    found = (
        [Path(path)] if os.path.exists(path) else map(Path, glob.glob(str(path), recursive=True))
    )
    return sorted(file for own in found for file in (own, *own.rglob("*")) if file.is_file())


def stamp_of(path: str | Path) -> str:
    """A digest of the sizes and dates of a file, a store or a pattern; empty if there is none."""
    marks = [(status.st_size, status.st_mtime_ns) for status in map(os.stat, _files_of(path))]
    return hashlib.sha256(str(marks).encode()).hexdigest()[:20] if marks else ""


def content_of(value: Any) -> str:
    """A digest of the bytes of the small file or store that a key names, if it names one."""
    if not (isinstance(value, str) and os.path.isabs(value)):
        return ""
    total = hashlib.sha256()
    for path in _files_of(value):
        with path.open("rb") as file:
            total.update(hashlib.file_digest(file, "sha256").digest())
    return total.hexdigest()[:20]


def remove_leftovers(target: Path) -> None:
    """Remove what a killed run had written of a file. Only the holder of the lock may."""
    target = target.resolve()
    name = glob.escape(sibling(target, "partial-@").name).replace("@", "?" * 8, 1)
    for path in target.parent.glob(name):
        shutil.rmtree(path) if path.is_dir() else path.unlink()


@contextmanager
def only_run(model: Path) -> Iterator[None]:
    """Keep other runs off a model. The system frees the lock however a process ends."""
    with sibling(model.resolve(), "run").open("ab") as file:
        try:
            _lock(file)
        except (BlockingIOError, PermissionError):
            raise StorageError(
                f"Another run is at work on {model}, so this one has changed nothing. Run again "
                "when it has ended."
            ) from None
        except OSError as error:
            warn(f"{model.parent} allows no locks ({error.strerror}). Do not let runs overlap.")
        yield


def _lock(file: IO[bytes]) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
