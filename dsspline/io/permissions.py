"""Giving a new file or store the permissions of the one that it replaces."""

from __future__ import annotations

import os
import stat
from contextlib import suppress
from pathlib import Path

_ACCESS_LIST = "system.posix_acl_access"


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
