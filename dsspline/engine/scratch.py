"""Finding a folder for the tiles of a fit that all of its processes see."""

from __future__ import annotations

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import dask.config

from dsspline.errors import ResourceError, warn
from dsspline.storage.checkpoint import Checkpoint
from dsspline.storage.packets import MOST_BYTES_IN_MEMORY
from dsspline.storage.shelf import SCRATCH_REMEDY, Shelf
from dsspline.wording import size_text


def find_shelf(
    n_bytes: float, client: Any, checkpoint: Checkpoint | None, announce: Callable[[str], None]
) -> Shelf:
    """A shelf for up to so many bytes, for work on a cluster's `client` or, with None, here."""
    is_small = n_bytes <= MOST_BYTES_IN_MEMORY
    if is_small and client is None and checkpoint is None:
        return Shelf()
    for shelf in _candidates(client, checkpoint):
        assert shelf.path is not None
        if client is None or _is_shared(shelf.path, client):
            if (free := shutil.disk_usage(shelf.path).free) < n_bytes:
                announce(
                    f"The tiles may need up to {size_text(n_bytes)} in {Path(shelf.path).parent}, "
                    f"which has {size_text(free)} free. The setting dsspline.scratch names another."
                )
            return shelf
        if shelf.durable:
            break
    if not is_small:
        warn(
            "The workers share no folder with this process, so the tiles, up to "
            f"{size_text(n_bytes)}, pass through its memory and theirs. {SCRATCH_REMEDY}"
        )
    return Shelf()


def _candidates(client: Any, checkpoint: Checkpoint | None) -> Iterator[Shelf]:
    if checkpoint is not None:
        with suppress(OSError):
            os.makedirs(checkpoint.shelf.path or "", exist_ok=True)
            yield checkpoint.shelf
        return
    if (setting := dask.config.get("dsspline.scratch", None)) is not None:
        try:
            yield Shelf.temporary(os.path.expanduser(setting))
        except (OSError, TypeError) as error:
            cause = getattr(error, "strerror", "it is not a path")
            raise ResourceError(
                f"Cannot put tiles in {setting}: {cause}. {SCRATCH_REMEDY}"
            ) from None
        return
    # A worker on this node sees its temporary folder, but one that joins later may not.
    is_one_machine = client is None or type(client.cluster).__name__ == "LocalCluster"
    temporary = [dask.config.get("temporary-directory", None)]
    for parent in temporary if is_one_machine else [".", os.path.expanduser("~"), *temporary]:
        with suppress(OSError):
            yield Shelf.temporary(parent)


def _is_shared(path: str, client: Any) -> bool:
    may_write = partial(os.access, path, os.R_OK | os.W_OK)
    return client.run_on_scheduler(may_write) and all(
        client.run(may_write, on_error="ignore").values()
    )
