"""The tasks of a user's Dask collections, tried again after passing failures and named if lost."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from dask.task_spec import Task, TaskRef
from dask.typing import Key

from dsspline.errors import DssplineError, InputError
from dsspline.io.failures import quotable, retried, why_not_computed

_READERS = {
    *("aiohttp", "botocore", "dask", "fsspec", "h5netcdf", "h5py", "netCDF4", "numcodecs"),
    *("numpy", "pandas", "pyarrow", "rasterio", "requests", "xarray", "zarr"),
}


class ChunkError(InputError):
    """A chunk could not be computed. The arguments are why not, and its key."""


def computed(key: Key, function: Callable[..., Any], *args: Any) -> Any:
    """Call a function that computes the chunk with this key."""
    try:
        return retried(function, *args)
    except (DssplineError, MemoryError):
        raise
    except Exception as error:
        if not _is_a_failure_to_read(error):
            raise
        raise ChunkError(why_not_computed(error), key) from quotable(error)


def _is_a_failure_to_read(error: Exception) -> bool:
    """A user's program may catch errors of its own classes, and a shuffle steers itself by some."""
    package = type(error).__module__.partition(".")[0]
    return isinstance(error, OSError) or package in sys.stdlib_module_names or package in _READERS


def guarded(graph: Mapping[Key, Any]) -> dict[Key, Any]:
    """The same graph, whose tasks fail as `computed` does."""
    return {key: _guard(task) if type(task) is Task else task for key, task in graph.items()}


def _guard(task: Task) -> Task:
    keys = tuple(sorted(task.dependencies, key=str))
    inputs = map(TaskRef, keys)
    return Task(task.key, _Guarded(task, keys), *inputs, _data_producer=task.data_producer)


@dataclass(frozen=True, repr=False)
class _Guarded:
    task: Task
    keys: tuple[Key, ...]

    def __call__(self, *inputs: Any) -> Any:
        return computed(self.task.key, self.task, dict(zip(self.keys, inputs, strict=True)))
