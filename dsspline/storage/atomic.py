"""Replacing a file or a store in one step, so that a kill or a rival leaves a whole copy."""

from __future__ import annotations

import atexit
import os
import shutil
import stat
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path

from dsspline.errors import StorageError
from dsspline.io.locations import is_store

# Characters of a name that its siblings repeat. At four bytes each they stay within 255.
_MOST_KEPT = 56

_ACCESS_LIST = "system.posix_acl_access"

# A holder only reads a manifest and renames a file. One that takes this long has been killed.
_ABANDONED_SECONDS = 15.0
_POLL_SECONDS = 0.05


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


def inherit_permissions(new: Path, earlier: Path) -> None:
    """Folders take after the earlier root, and files after the earlier file or its metadata."""
    if new.is_dir() != earlier.is_dir():
        return
    if new.is_file():
        _copy(earlier, [new])
        return
    parts = list(new.rglob("*"))
    if model := min((path for path in earlier.iterdir() if path.is_file()), default=None):
        _copy(model, [path for path in parts if path.is_file()])
    _copy(earlier, [*(path for path in parts if path.is_dir()), new])


def _copy(model: Path, paths: list[Path]) -> None:
    """Each step may be beyond this user or this file system, and the output matters more."""
    status, access_list = model.stat(), None
    with suppress(OSError, AttributeError):
        access_list = os.getxattr(model, _ACCESS_LIST)
    for path in paths:
        with suppress(OSError, AttributeError):
            os.chown(path, -1, status.st_gid)
            os.chown(path, status.st_uid, -1)
        with suppress(OSError):
            os.chmod(path, stat.S_IMODE(status.st_mode))
            if access_list:
                os.setxattr(path, _ACCESS_LIST, access_list)


@contextmanager
def holding(lock: Path) -> Iterator[None]:
    """Wait until the file `lock` can be created, and remove it afterwards.

    Exclusive creation works across the nodes of NFS and Lustre, where flock may be absent or
    hold for one node only.
    """
    while not _create(lock):
        _wait_out(lock)
    try:
        yield
    finally:
        lock.unlink(missing_ok=True)


def _create(lock: Path) -> bool:
    try:
        os.close(os.open(lock, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o666))
    except FileExistsError:
        return False
    return True


def _wait_out(lock: Path) -> None:
    # The wait is timed here and not from the file's date, since the nodes' clocks may differ.
    holder, deadline = _holder(lock), time.monotonic() + _ABANDONED_SECONDS
    while holder is not None and _holder(lock) == holder:
        if time.monotonic() > deadline:
            lock.unlink(missing_ok=True)
        # Also after breaking it, so that another who breaks it now does not remove our new one.
        time.sleep(_POLL_SECONDS)


def _holder(lock: Path) -> tuple[int, int] | None:
    try:
        status = lock.lstat()
    except FileNotFoundError:
        return None
    return status.st_ino, status.st_mtime_ns
