"""Writing a file or a store so that an interruption leaves the earlier copy whole."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dsspline.errors import StorageError

_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")


def check_writable(path: str | os.PathLike[str]) -> Path:
    """The path with links resolved, or the error that writing to it would give after the work."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise StorageError(f"Cannot write {path}: there is no folder {target.parent}. Create it.")
    if not os.access(target.parent, os.W_OK):
        raise StorageError(f"Cannot write {path}: its folder is read-only. Choose another.")
    is_store = any((target / marker).exists() for marker in _ZARR_MARKERS)
    if target.is_dir() and any(target.iterdir()) and not is_store:
        raise StorageError(
            f"{path} is a folder and not a Zarr store, so it is not replaced. Choose a new name."
        )
    if target.exists() and not (target.is_file() or target.is_dir()):
        raise StorageError(
            f"{path} is not an ordinary file, so it is not replaced. Choose another."
        )
    return target


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a hidden sibling to write, which takes the place of `path` only once it is complete."""
    target = check_writable(path)
    # The suffix stays last, since writers choose a format by it.
    partial = target.with_name(f".partial-{uuid.uuid4().hex[:8]}-{target.name}")
    try:
        yield partial
        _move_into_place(partial, target)
    except OSError as error:
        raise StorageError(
            f"Cannot write {path}: {error.strerror or error}. Any earlier copy is unchanged. "
            "Free some space, or choose another place."
        ) from error
    finally:
        _remove(partial)


def _move_into_place(partial: Path, target: Path) -> None:
    if partial.is_file():
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
    if not target.exists() or (partial.is_file() and target.is_file()):
        os.replace(partial, target)
        return
    # A folder cannot be replaced in one step. A kill between these two leaves no `target`, and
    # the earlier copy beside it under a name that says what it is.
    earlier = target.with_name(f"{target.name}.earlier-{uuid.uuid4().hex[:8]}")
    os.replace(target, earlier)
    try:
        os.replace(partial, target)
    except BaseException:
        os.replace(earlier, target)
        raise
    _remove(earlier)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
