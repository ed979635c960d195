"""The wrapper in which readers, reductions and summaries travel between processes."""

from __future__ import annotations

import pickle
import sys
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import cloudpickle
import numpy as np

from dsspline.core.rows import Array
from dsspline.engine.pythons import PYTHON, python_mismatch

Content = TypeVar("Content")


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
        buffers: list[pickle.PickleBuffer] = []
        head = cloudpickle.dumps(self.content, protocol=5, buffer_callback=buffers.append)
        return _unpack, (
            PYTHON,
            head,
            *(np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers),
        )


class _Foreign:
    """A parcel from another Python, which stays shut because it may hold bytecode.

    It refuses only when a task asks for its content: an error in unpickling would close the
    worker instead of reaching the client.
    """

    def __init__(self, python: str, *packed: Any) -> None:
        self._python, self._packed = python, packed

    @property
    def content(self) -> Any:
        raise python_mismatch("A worker", PYTHON, self._python)

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return _unpack, (self._python, *self._packed)


def _unpack(python: str, head: bytes, *buffers: Array) -> Parcel[Any] | _Foreign:
    if python != PYTHON:
        return _Foreign(python, head, *buffers)
    aligned = [buffer.copy() if buffer.ctypes.data % 16 else buffer for buffer in buffers]
    return Parcel(pickle.loads(head, buffers=aligned))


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
