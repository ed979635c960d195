"""The memory that this process may still take: on its machine, in its container, in its job."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path, PurePosixPath

import psutil

MORE_MEMORY = (
    "give the solve more memory: the setting dsspline.memory, if there is one, or the limit of "
    "its container or job"
)

_allowance: ContextVar[int | None] = ContextVar("allowance", default=None)


def available_memory() -> int:
    """The bytes that this process can still take, within its container's or its job's limit."""
    own = psutil.Process().memory_info().rss
    rooms = [*cgroup_rooms(Path("/"), own), *(limit - own for limit in _slurm_limits())]
    return max(0, min([psutil.virtual_memory().available, *rooms]))


def solver_memory() -> int:
    """The bytes that a solve in this thread may take now."""
    allowance = _allowance.get()
    if allowance is None:
        return available_memory()
    # The user may know a job's limit better than we do, but cannot add to the machine.
    return min(allowance, psutil.virtual_memory().available)


@contextmanager
def allowing(n_bytes: int | None) -> Iterator[None]:
    """Give this thread's solves so much memory; with None, whatever is available."""
    token = _allowance.set(n_bytes)
    try:
        yield
    finally:
        _allowance.reset(token)


def cgroup_rooms(root: Path, own: int) -> Iterator[int]:
    """What is left of the limits of this process's control group and of those above it.

    Other processes of a group, such as a local cluster's workers, count against its limit. Its
    cache of files does not, since the kernel drops that first. `own` is this process's memory.
    """
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers == "":
            mount, name, held = "sys/fs/cgroup", "memory.max", ("anon", "shmem")
        elif "memory" in controllers.split(","):
            mount, name = "sys/fs/cgroup/memory", "memory.limit_in_bytes"
            held = ("total_rss", "total_shmem")
        else:
            continue
        group = PurePosixPath(path.lstrip("/"))
        for folder in (root / mount / part for part in (group, *group.parents)):
            limit = _read(folder / name).strip()
            if limit.isdigit():
                yield int(limit) - max(own, _total(folder / "memory.stat", held))


def _total(statistics: Path, names: tuple[str, ...]) -> int:
    entries = (line.partition(" ") for line in _read(statistics).splitlines())
    return sum(int(value) for name, _, value in entries if name in names and value.isdigit())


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
