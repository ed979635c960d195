"""What a fit may use: the memory of a process, and the settings in Dask's configuration."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import dask.config
import psutil
from dask.utils import parse_bytes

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


def available_memory() -> int:
    """The bytes that this process can still take, within its container's or its job's limit."""
    used = psutil.Process().memory_info().rss
    limits = [*cgroup_limits(Path("/")), *_slurm_limits()]
    return max(0, min([psutil.virtual_memory().available, *(limit - used for limit in limits)]))


def cgroup_limits(root: Path) -> Iterator[int]:
    """The memory limits of this process's control group and of those above it."""
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers == "":
            mount, name = "sys/fs/cgroup", "memory.max"
        elif "memory" in controllers.split(","):
            mount, name = "sys/fs/cgroup/memory", "memory.limit_in_bytes"
        else:
            continue
        group = PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            limit = _read(root / mount / folder / name).strip()
            if limit.isdigit():
                yield int(limit)


def _slurm_limits() -> Iterator[int]:
    # Not every site enforces a job's memory with control groups. Zero means the whole node.
    def number(name: str) -> int:
        text = os.environ.get(name, "")
        return int(text) if text.isdigit() else 0

    per_cpu = number("SLURM_MEM_PER_CPU") * number("SLURM_CPUS_ON_NODE")
    if mebibytes := number("SLURM_MEM_PER_NODE") or per_cpu:
        yield mebibytes * 2**20


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
