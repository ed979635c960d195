"""What a fit may use: the resources at hand, and the settings in Dask's configuration."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import dask.config
from dask.utils import parse_bytes

from dsspline.core.memory import allowing
from dsspline.errors import InputError


@dataclass(frozen=True)
class Resources:
    """What the machine or the cluster offers a fit.

    Attributes
    ----------
    solver_memory : bytes available where the solve runs.
    task_memory : bytes for one task on the smallest worker.
    threads : tasks that run at once.
    """

    solver_memory: int
    task_memory: int
    threads: int


def configured_memory() -> int | None:
    """The setting ``dsspline.memory``, in bytes."""
    setting = dask.config.get("dsspline.memory", None)
    if setting is None:
        return None
    try:
        size = parse_bytes(setting)
    except (ValueError, TypeError, AttributeError, OverflowError):
        size = 0
    if size <= 0:
        raise InputError(f"The setting dsspline.memory is {setting!r}. Give a size such as '8GB'.")
    return size


def solver_threads() -> int:
    """The setting ``dsspline.solver-threads``: the BLAS threads of the solve."""
    setting = dask.config.get("dsspline.solver-threads", 1)
    if not isinstance(setting, int) or setting < 1:
        raise InputError(
            f"The setting dsspline.solver-threads is {setting!r}. Give a whole number, 1 or more."
        )
    return setting


@contextmanager
def within_configured_memory() -> Iterator[None]:
    """Hold the solves of this thread to the setting ``dsspline.memory``. Also a decorator."""
    with allowing(configured_memory()):
        yield
