"""Writing lazy results whose workers may not see the disk that the client writes to."""

from __future__ import annotations

import math
import os
import sys
import uuid
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise, product
from operator import getitem
from typing import Any

import xarray as xr

from dsspline.core.rows import Array
from dsspline.storage.maps import write_map

# The client holds about three times this: the chunks, their concatenation, and its encoding.
_SLAB_BYTES = 64_000_000

Chunks = tuple[tuple[int, ...], ...]


class Workers:
    """The workers of the cluster on which Dask would now compute."""

    def __init__(self, client: Any) -> None:
        self._client = client

    @staticmethod
    def current() -> Workers | None:
        """None where the work would be done on this machine, without a cluster."""
        if "distributed" not in sys.modules:
            return None
        import dask.base

        client: Any = getattr(dask.base.get_scheduler(), "__self__", None)
        return Workers(client) if hasattr(client, "run_on_scheduler") else None

    def see(self, path: str | os.PathLike[str]) -> bool | None:
        """Whether each of the present workers finds a path; None if there are none yet."""
        answers = self._client.run(os.path.exists, os.fspath(path), on_error="ignore")
        return all(answers.values()) if answers else None

    def relayed(self, arrays: Sequence[Any]) -> list[Any]:
        """The same values as Dask arrays for `run_here`, each of whose chunks fetches one slab.

        Arrays with equal chunks share their slabs, since a map's values and errors are one task.
        """
        alike = defaultdict(list)
        for place, array in enumerate(arrays):
            alike[array.chunks].append(place)
        found: dict[int, Any] = {}
        for places in alike.values():
            found |= dict(zip(places, self._in_slabs([arrays[p] for p in places]), strict=True))
        return [found[place] for place in range(len(arrays))]

    def run_here(self, writing: Any) -> None:
        """Compute a delayed write of `relayed` arrays in this process, one slab at a time."""
        writing.compute(scheduler="synchronous")

    def _in_slabs(self, arrays: list[Any]) -> list[Any]:
        import dask.array as da

        chunks, token = arrays[0].chunks, uuid.uuid4().hex
        spans = _slab_spans(chunks, _SLAB_BYTES // sum(array.itemsize for array in arrays))
        slabs = tuple(
            tuple(sum(along[span]) for span in axis)
            for along, axis in zip(chunks, spans, strict=True)
        )
        graph: dict[Any, Any] = {}
        for index in product(*(range(len(axis)) for axis in spans)):
            blocks = tuple(axis[i] for axis, i in zip(spans, index, strict=True))
            slab = (f"slab-{token}", *index)
            graph[slab] = (partial(_fetch, self._client.get, arrays, blocks),)
            for place in range(len(arrays)):
                graph[f"relayed-{place}-{token}", *index] = (getitem, slab, place)
        return [
            da.Array(graph, f"relayed-{place}-{token}", slabs, meta=array._meta)
            for place, array in enumerate(arrays)
        ]


def _fetch(get: Callable[..., Any], arrays: list[Any], blocks: tuple[slice, ...]) -> list[Array]:
    import dask

    parts = (array.blocks[blocks] if blocks else array for array in arrays)
    return list(dask.compute(*parts, scheduler=get))


def _slab_spans(chunks: Chunks, room: int) -> list[list[slice]]:
    """Along each axis, the runs of chunks that make slabs of about `room` values."""
    counts = [1] * len(chunks)
    size = math.prod(max(max(along), 1) for along in chunks)
    for axis in reversed(range(len(chunks))):
        counts[axis] = min(max(room // size, 1), len(chunks[axis]))
        size *= counts[axis]
    edges = (
        [*range(0, len(along), n), len(along)] for along, n in zip(chunks, counts, strict=True)
    )
    return [[slice(*ends) for ends in pairwise(along)] for along in edges]


def write_result(dataset: xr.Dataset, path: str | os.PathLike[str], overwrite: bool) -> None:
    """See ``Dataset.ss.write``."""
    with warnings.catch_warnings():
        # The graph holds the model, once. Scattered, it would be lost with the worker that has it.
        warnings.filterwarnings("ignore", "Sending large graph")
        write_map(dataset, path, overwrite, Workers.current())
