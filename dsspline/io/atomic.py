"""Writing a file or a store so that an interruption leaves the earlier copy whole."""

from __future__ import annotations

import atexit
import os
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path

from dsspline.errors import StorageError
from dsspline.io.permissions import inherit_permissions

_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")
# Characters of a name that its siblings repeat. At four bytes each they stay within 255.
_MOST_KEPT = 56


def is_store(folder: Path) -> bool:
    """Whether a folder is a Zarr group or array."""
    return any((folder / marker).exists() for marker in _ZARR_MARKERS)


def sibling(target: Path, purpose: str) -> Path:
    """A hidden name beside a path, which ends as it does, since writers choose a format by that."""
    return target.with_name(f".{purpose}-{target.name[-_MOST_KEPT:]}")


def check_writable(path: str | os.PathLike[str]) -> Path:
    """The path with links resolved, or the error that writing to it would give after the work."""
    try:
        return _writable(path)
    except (OSError, RuntimeError, ValueError) as error:  # A name too long, or a loop of links.
        cause = getattr(error, "strerror", None) or error
        raise StorageError(f"Cannot write {path}: {cause}. Choose another name.") from error


def _writable(path: str | os.PathLike[str]) -> Path:
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise StorageError(f"Cannot write {path}: there is no folder {target.parent}. Create it.")
    if not os.access(target.parent, os.W_OK):
        raise StorageError(f"Cannot write {path}: its folder is read-only. Choose another.")
    if target.is_dir() and any(target.iterdir()) and not is_store(target):
        raise StorageError(
            f"{path} is a folder and not a Zarr store, so it is not replaced. Choose a new name."
        )
    if target.exists() and not (target.is_file() or target.is_dir()):
        raise StorageError(
            f"{path} is not an ordinary file, so it is not replaced. Choose another."
        )
    return target


@contextmanager
def replacing(
    path: str | os.PathLike[str],
    guard: Callable[[Path], AbstractContextManager[object]] = nullcontext,
) -> Iterator[Path]:
    """Give a hidden sibling to write, which takes the place of `path` only once it is complete.

    It gets the permissions of an earlier copy. The move happens inside ``guard(target)``.
    """
    try:
        with staged(check_writable(path), guard) as partial:
            yield partial
    except OSError as error:
        raise StorageError(
            f"Cannot write {path}: {error.strerror or error}. Any earlier copy is unchanged. "
            "Free some space, or choose another place."
        ) from error


@contextmanager
def staged(
    target: Path, guard: Callable[[Path], AbstractContextManager[object]] = nullcontext
) -> Iterator[Path]:
    """`replacing`, for a caller that has checked the path and explains an OSError itself."""
    partial = sibling(target, f"partial-{uuid.uuid4().hex[:8]}")
    try:
        yield partial
        _finish(partial, target)
        with guard(target):
            _move_into_place(partial, target)
    except KeyboardInterrupt:
        # Threads that are still writing chunks can make the folder again. By then they have ended.
        atexit.register(_remove, partial)
        raise
    finally:
        _remove(partial)


def _finish(partial: Path, target: Path) -> None:
    if partial.is_file():
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
    if target.exists():
        inherit_permissions(partial, target)


def _move_into_place(partial: Path, target: Path) -> None:
    if not target.exists() or (partial.is_file() and target.is_file()):
        os.replace(partial, target)
        return
    # A folder cannot be replaced in one step. A kill between these two leaves no `target`, and
    # the earlier copy beside it under a name that says what it is.
    earlier = target.with_name(f"{target.name[:_MOST_KEPT]}.earlier-{uuid.uuid4().hex[:8]}")
    os.replace(target, earlier)
    try:
        os.replace(partial, target)
    except BaseException:
        os.replace(earlier, target)
        raise
    _remove(earlier)


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        for folder, _, _ in os.walk(path):  # Nothing can be taken out of a read-only folder.
            with suppress(OSError):
                os.chmod(folder, 0o700)
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
