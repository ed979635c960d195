"""How the chunks of Dask collections reach the task that reads their block.

A collection in which each chunk stands alone (an opened store, and elementwise operations on it)
is *inlined*: its few layers travel once, and a task computes its own chunks one by one. The graph
then has a task per group rather than several per chunk. Any other collection is *linked*: its
tasks join the graph, and groups depend on its chunks.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask.core
from dask.blockwise import Blockwise
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull
from dask.typing import Key

from dsspline.core.blocks import Blocks, Reader
from dsspline.engine.guards import computed, guarded


@dataclass(frozen=True)
class Inlined:
    """Arrays whose chunks a task computes for itself.

    Attributes
    ----------
    names : the name in `Blocks.lazy` -> the name of the array's last layer.
    layers : the layers of all the arrays, each before those that it depends on.
    sources : the opened stores from which the first layers read, by key.
    """

    names: dict[str, str]
    layers: tuple[Blockwise, ...]
    sources: dict[Key, Any]

    def compute(self, reader: Reader, blocks: Sequence[int]) -> Iterator[dict[str, Any]]:
        """The chunks of each block in turn."""
        keys = [self.keys(reader, block) for block in blocks]
        graph = self.graph({key for wanted in keys for key in wanted})
        for wanted in keys:
            tasks = cull(graph, wanted)[0]
            chunks = computed(wanted[0], dask.core.get, tasks, wanted) if wanted else ()
            yield dict(zip(self.names, chunks, strict=True))
            del chunks

    def keys(self, reader: Reader, block: int) -> list[Key]:
        """The keys of a block's chunks."""
        return [(layer, *reader.chunk_index(block, name)) for name, layer in self.names.items()]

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
    bulky : most blocks have chunks of their own, which a group holds all at once.
    """

    names: dict[str, str]
    graph: Mapping[Key, Any]
    bulky: bool

    def keys(self, reader: Reader, blocks: Sequence[int]) -> dict[tuple[int, str], Key]:
        """The key of each chunk of some blocks, by block and name."""
        return {
            (block, name): (prefix, *reader.chunk_index(block, name))
            for name, prefix in self.names.items()
            for block in blocks
        }


def split(blocks: Blocks) -> tuple[Inlined, Linked]:
    """Inline what can be inlined without computing any chunk twice, and link the rest."""
    n_blocks = len(blocks.sizes)
    alone = {name: c for name, c in blocks.lazy.items() if _is_elementwise(c, n_blocks)}
    inlined = _inline(alone)
    others = {name: c for name, c in blocks.lazy.items() if name not in alone}
    if alone and (_overlap(inlined, others) or not _stands_alone(inlined, blocks)):
        inlined, others = _inline({}), dict(blocks.lazy)
    return inlined, _link(others, n_blocks)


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


def _stands_alone(inlined: Inlined, blocks: Blocks) -> bool:
    # Each layer has as many chunks as there are blocks, so if a block needs just one chunk of
    # each, blocks share none. The layers repeat one pattern, which a few blocks reveal.
    last = len(blocks.sizes) - 1
    for block in {0, min(1, last), last // 3, last}:
        graph = inlined.graph(set(inlined.keys(blocks.reader, block)))
        tasks = [task for key, task in graph.items() if key not in inlined.sources]
        if len(tasks) != len(inlined.layers) or any(t.dependencies - graph.keys() for t in tasks):
            return False
    return True


def _link(collections: Mapping[str, Any], n_blocks: int) -> Linked:
    arrays = {name: c for name, c in collections.items() if _is_array(c)}
    names = {name: array.name for name, array in arrays.items()}
    graph = _optimised_together(list(arrays.values()))
    for name, frame in collections.items():
        if name not in arrays:
            lowered = _optimised_frame(frame)
            names[name] = lowered.__dask_keys__()[0][0]
            graph.update(lowered.__dask_graph__())
    bulky = any(4 * c.npartitions > n_blocks for c in collections.values())
    return Linked(names, guarded(graph), bulky)


def _optimised_together(arrays: list[Any]) -> dict[Key, Any]:
    # One at a time, each array would absorb, and so repeat, the reads that it shares with others.
    if not arrays:
        return {}
    graph = HighLevelGraph.merge(*(array.__dask_graph__() for array in arrays))
    keys = [array.__dask_keys__() for array in arrays]
    if any(map(_broadcasts, graph.layers.values())):
        # Dask's optimiser would read a broadcast chunk again for each chunk that it meets.
        return dict(graph.cull(set(dask.core.flatten(keys))))
    return dict(arrays[0].__dask_optimize__(graph, keys))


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
