"""How the chunks of Dask collections reach the task that reads their block.

A collection in which each chunk stands alone (an opened store, and elementwise operations on it)
is *inlined*: its few layers travel once, and a task computes its own chunks one by one. The graph
then has a task per bundle rather than several per chunk. Any other collection is *linked*: its
tasks join the graph, and bundles depend on its chunks. Inlining leans on Dask's internals, so
whatever fails there is linked instead.

Either way, a chunk is tried again after passing failures, and named if it is lost.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import dask.core
from dask.blockwise import Blockwise
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull
from dask.task_spec import Task, TaskRef
from dask.typing import Key

from dsspline.core.blocks import Blocks, Reader
from dsspline.errors import DssplineError, InputError
from dsspline.io.arrays.joining import JoinedBlocks
from dsspline.io.failures import quotable, retried, why_not_computed

_READERS = {
    *("aiohttp", "botocore", "dask", "fsspec", "h5netcdf", "h5py", "netCDF4", "numcodecs"),
    *("numpy", "pandas", "pyarrow", "rasterio", "requests", "xarray", "zarr"),
}


class InliningError(Exception):
    """A worker could not make the tasks behind its chunks."""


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


@dataclass(frozen=True)
class Inlined:
    """Arrays whose chunks a task computes for itself.

    Attributes
    ----------
    names : the name in `Blocks.lazy` -> the name of the array's last layer.
    layers : the layers of all the arrays, each before those that it depends on.
    sources : the opened stores from which the first layers read, by key.
    spans : the blocks that have chunks in each array, where not all do.
    """

    names: dict[str, str]
    layers: tuple[Blockwise, ...]
    sources: dict[Key, Any]
    spans: Mapping[str, range] = field(default_factory=dict)

    def compute(self, reader: Reader, blocks: Sequence[int]) -> Iterator[dict[str, Any]]:
        """The chunks of each block in turn."""
        if not self.names:
            yield from ({} for _ in blocks)
            return
        keys = [self.keys(reader, block) for block in blocks]
        try:
            graph = self.graph({key for wanted in keys for key in wanted})
            graphs = [cull(graph, wanted)[0] for wanted in keys]
        except Exception as error:
            raise InliningError(type(error).__name__) from None
        for block, wanted, tasks in zip(blocks, keys, graphs, strict=True):
            chunks = computed(wanted[0], dask.core.get, tasks, wanted) if wanted else ()
            yield dict(zip(self._names_in(block), chunks, strict=True))
            del chunks

    def keys(self, reader: Reader, block: int) -> list[Key]:
        """The keys of a block's chunks."""
        return [(self.names[n], *reader.chunk_index(block, n)) for n in self._names_in(block)]

    def _names_in(self, block: int) -> list[str]:
        return [name for name in self.names if block in self.spans.get(name, (block,))]

    def graph(self, keys: set[Key]) -> dict[Key, Any]:
        """The tasks behind some chunks, at a cost that does not depend on the others."""
        graph, needed = dict(self.sources), set(keys)
        for layer in self.layers:
            own = {key for key in needed if isinstance(key, tuple) and key[0] == layer.output}
            tasks = dict(layer.cull(own, ())[0])
            graph.update(tasks)
            needed.update(key for task in tasks.values() for key in task.dependencies)
        return graph


@dataclass(frozen=True)
class Linked:
    """Collections whose tasks join the graph of the pass.

    Attributes
    ----------
    names : the name in `Blocks.lazy` -> the name in the keys of its chunks.
    graph : their tasks.
    bulky : most blocks have chunks of their own, which a bundle holds all at once.
    spans : as for `Inlined`.
    """

    names: dict[str, str]
    graph: Mapping[Key, Any]
    bulky: bool
    spans: Mapping[str, range]

    def keys(self, reader: Reader, blocks: Sequence[int]) -> dict[tuple[int, str], Key]:
        """The key of each chunk of some blocks, by block and name."""
        return {
            (block, name): (prefix, *reader.chunk_index(block, name))
            for name, prefix in self.names.items()
            for block in blocks
            if block in self.spans[name]
        }


def split(blocks: Blocks, may_inline: bool) -> tuple[Inlined, Linked]:
    """Inline what can be inlined without computing any chunk twice, and link the rest."""
    inlined, spans = _inline({}), dict.fromkeys(blocks.lazy, range(len(blocks.sizes)))
    spans |= blocks.spans if isinstance(blocks, JoinedBlocks) else {}
    if may_inline and blocks.lazy:
        with suppress(Exception):
            alone: dict[str, Any] = {}
            for span in dict.fromkeys(spans.values()):
                lazy = {name: c for name, c in blocks.lazy.items() if spans[name] == span}
                alone |= _elementwise(lazy, blocks.reader, span)
            inlined = replace(_inline(alone), spans=spans)
    others = {name: c for name, c in blocks.lazy.items() if name not in inlined.names}
    return inlined, _link(others, spans)


def _elementwise(lazy: Mapping[str, Any], reader: Reader, blocks: range) -> dict[str, Any]:
    """Those of the collections behind some blocks that can be inlined."""
    alone = {name: c for name, c in lazy.items() if _is_elementwise(c, len(blocks))}
    inlined = _inline(alone)
    others = {name: c for name, c in lazy.items() if name not in alone}
    if alone and (_overlap(inlined, others) or not _stands_alone(inlined, reader, blocks)):
        return {}
    return alone


def _is_array(collection: Any) -> bool:
    return hasattr(type(collection), "numblocks")


def _is_elementwise(collection: Any, n_blocks: int) -> bool:
    if not _is_array(collection) or not isinstance(collection.dask, HighLevelGraph):
        return False
    return all(
        _n_chunks(layer) == n_blocks if isinstance(layer, Blockwise) else _is_source(name, layer)
        for name, layer in collection.dask.layers.items()
    )


def _is_source(name: str, layer: Mapping[Key, Any]) -> bool:
    # dask.array.from_array keeps the store that it wraps under such a name.
    return isinstance(name, str) and name.startswith("original-") and list(layer) == [name]


def _inline(arrays: Mapping[str, Any]) -> Inlined:
    if not arrays:
        return Inlined({}, (), {})
    graph = HighLevelGraph.merge(*(array.dask for array in arrays.values()))
    order = dask.core.toposort(graph.layers, dependencies=graph.dependencies)
    layers = [graph.layers[name] for name in reversed(order)]
    return Inlined(
        names={name: array.name for name, array in arrays.items()},
        layers=tuple(layer for layer in layers if isinstance(layer, Blockwise)),
        sources={
            key: value
            for layer in layers
            if not isinstance(layer, Blockwise)
            for key, value in layer.items()
        },
    )


def _overlap(inlined: Inlined, others: Mapping[str, Any]) -> bool:
    names = {layer.output for layer in inlined.layers}
    return any(
        not _is_array(other) or names & set(getattr(other.dask, "layers", names))
        for other in others.values()
    )


def _stands_alone(inlined: Inlined, reader: Reader, blocks: range) -> bool:
    # Each layer has as many chunks as there are blocks, so if a block needs just one chunk of
    # each, blocks share none. The layers repeat one pattern, which a few blocks reveal.
    last = len(blocks) - 1
    for place in {0, min(1, last), last // 3, last}:
        graph = inlined.graph(set(inlined.keys(reader, blocks[place])))
        tasks = [task for key, task in graph.items() if key not in inlined.sources]
        if len(tasks) != len(inlined.layers) or any(t.dependencies - graph.keys() for t in tasks):
            return False
    return True


def _link(collections: Mapping[str, Any], spans: Mapping[str, range]) -> Linked:
    arrays = {name: c for name, c in collections.items() if _is_array(c)}
    names = {name: array.name for name, array in arrays.items()}
    graph = _optimised_together(list(arrays.values()))
    for name, frame in collections.items():
        if name not in arrays:
            lowered = _optimised_frame(frame)
            names[name] = lowered.__dask_keys__()[0][0]
            graph.update(lowered.__dask_graph__())
    bulky = any(4 * c.npartitions > len(spans[name]) for name, c in collections.items())
    return Linked(names, guarded(graph), bulky, spans)


def _optimised_together(arrays: list[Any]) -> dict[Key, Any]:
    # One at a time, each array would absorb, and so repeat, the reads that it shares with others.
    if not arrays:
        return {}
    graph = HighLevelGraph.merge(*(array.__dask_graph__() for array in arrays))
    keys = [array.__dask_keys__() for array in arrays]
    with suppress(Exception):
        if any(map(_broadcasts, graph.layers.values())):
            # Dask's optimiser would read a broadcast chunk again for each chunk that it meets.
            return dict(graph.cull(set(dask.core.flatten(keys))))
        return dict(arrays[0].__dask_optimize__(graph, keys))
    return dict(graph)


def _broadcasts(layer: Mapping[Key, Any]) -> bool:
    if not isinstance(layer, Blockwise):
        return False
    return any(math.prod(counts) < _n_chunks(layer) for counts in layer.numblocks.values())


def _n_chunks(layer: Blockwise) -> int:
    return math.prod(layer.dims[index] for index in layer.output_indices)


def _optimised_frame(frame: Any) -> Any:
    # The full optimiser may join partitions, and blocks are numbered by the original ones.
    for candidate in (frame.optimize(), frame.simplify().lower_completely()):
        if candidate.npartitions == frame.npartitions:
            return candidate
    return frame.lower_completely()
