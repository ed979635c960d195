"""How code and data travel between processes, which must all run the same minor version of Python.

A function that travels by value is bytecode, and another version's bytecode crashes the process
that gets it. So nothing of the kind goes to a process until its version is known.
"""

from __future__ import annotations

import pickle
import platform
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any, Generic, TypeVar

import cloudpickle
import dask.base
import numpy as np

from dsspline.core.rows import Array
from dsspline.errors import ResourceError

Content = TypeVar("Content")


def minor(version: str) -> str:
    """The part of a version that decides the bytecode: "3.12" of "3.12.1"."""
    return ".".join(version.split(".")[:2])


PYTHON = minor(platform.python_version())


def python_mismatch(who: str, found: str, wanted: str) -> ResourceError:
    """The error for a process of the cluster that does not run the client's Python."""
    return ResourceError(
        f"{who} runs Python {found}, and the client runs Python {wanted}. Dask cannot send code "
        "between them. Start the client, the scheduler and every worker with the same minor "
        "version of Python."
    )


def check_scheduler(client: Any) -> None:
    """Refuse a scheduler on another Python."""
    # A function of the standard library travels by its name.
    _require("The scheduler", client.run_on_scheduler(platform.python_version))


def check_workers(client: Any) -> list[str]:
    """Refuse a worker on another Python, and give the addresses. Check the scheduler first."""
    versions = client.run_on_scheduler(_workers_probe())
    for address, version in versions.items():
        _require(f"The worker {address}", version)
    return list(versions)


def check_cluster(client: Any) -> None:
    """Refuse a scheduler or a worker on another Python."""
    check_scheduler(client)
    check_workers(client)


def check_default_cluster() -> None:
    """Check the cluster, if there is one, on which Dask would now compute a lazy result."""
    if "distributed" not in sys.modules:
        return
    # Making a lazy result needs no cluster, so one that is gone or asynchronous is no error.
    with suppress(RuntimeError, OSError):
        client: Any = getattr(dask.base.get_scheduler(), "__self__", None)
        if hasattr(client, "run_on_scheduler") and client.status == "running":
            check_cluster(client)


def _workers_probe() -> Callable[..., dict[str, str]]:
    # Pickled by value, so it needs no dsspline. Workers give their versions when they join, so
    # a busy or dying one delays nothing.
    def pythons_of_workers(dask_scheduler):  # type: ignore[no-untyped-def]  # They would travel.
        workers = dask_scheduler.workers.items()
        return {address: worker.versions["host"]["python"] for address, worker in workers}

    return pythons_of_workers


def _require(who: str, version: str) -> None:
    if minor(version) != PYTHON:
        raise python_mismatch(who, minor(version), PYTHON)


class Parcel(Generic[Content]):
    """Holds any value, hides it from Dask's logs, and tells Dask its size.

    Dask receives arrays at any offset in a buffer, and NumPy adds up a misaligned array in
    another order. A parcel realigns its arrays, so that where a task runs changes no bit.
    """

    def __init__(self, content: Content) -> None:
        self.content = content

    def __repr__(self) -> str:
        return "<dsspline parcel>"  # A reader may hold credentials.

    def __sizeof__(self) -> int:
        return _size(self.content, set())

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return _unpack, _pack(self.content)


class SealedParcel(Parcel[Content]):
    """One that travels shut, and is opened only in a process that asks for its content.

    A scheduler can remember a task for ever, as it does that of a killed worker. In the client's
    process, an opened copy would then keep a model's scratch folder on the disk.
    """

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return _Shut, _pack(self.content)


class _Shut:
    """A parcel as it arrived. One from another Python stays shut, because it may hold bytecode.

    It refuses only when a task asks for its content: an error in unpickling would close the
    worker instead of reaching the client.
    """

    def __init__(self, python: str, head: bytes, *buffers: Array) -> None:
        self._python, self._head, self._buffers = python, head, buffers

    @cached_property
    def content(self) -> Any:
        if self._python != PYTHON:
            raise python_mismatch("A worker", PYTHON, self._python)
        aligned = [own.copy() if own.ctypes.data % 16 else own for own in self._buffers]
        return pickle.loads(self._head, buffers=aligned)

    def __repr__(self) -> str:
        return "<dsspline parcel>"

    def __sizeof__(self) -> int:
        return len(self._head) + sum(own.nbytes for own in self._buffers)

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return _Shut, (self._python, self._head, *self._buffers)


def _pack(content: Any) -> tuple[Any, ...]:
    buffers: list[pickle.PickleBuffer] = []
    head = cloudpickle.dumps(content, protocol=5, buffer_callback=buffers.append)
    return PYTHON, head, *(np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers)


def _unpack(python: str, head: bytes, *buffers: Array) -> Parcel[Any] | _Shut:
    shut = _Shut(python, head, *buffers)
    return Parcel(shut.content) if python == PYTHON else shut


def _size(value: Any, seen: set[int]) -> int:
    if id(value) in seen:
        return 0
    seen.add(id(value))
    if isinstance(value, np.ndarray):
        return value.nbytes
    if isinstance(value, dict):
        return sum(_size(item, seen) for item in value.values())
    if isinstance(value, tuple | list):
        return sum(_size(item, seen) for item in value)
    if type(value).__module__.startswith(("dsspline.", "scipy.sparse")):
        return _size(getattr(value, "__dict__", None), seen)
    return sys.getsizeof(value)
