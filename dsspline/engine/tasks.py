"""One pass as Dask tasks: their graph, and the reading, summarising and merging that they do."""

from __future__ import annotations

import math
import re
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from dask.core import get_deps
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key

from dsspline.core.blocks import Blocks, Reader, Reduction, Tally
from dsspline.core.rows import Rows, slabs
from dsspline.engine import chunks
from dsspline.engine.chunks import Inlined
from dsspline.engine.parcel import Parcel, SealedParcel
from dsspline.engine.resources import blas_threads, reusing_memory
from dsspline.engine.tree import Node, TaskTree
from dsspline.errors import ResourceError
from dsspline.version import __version__

# Each call of `summarise` has a fixed cost, and needs memory in proportion to its rows.
BATCH_ROWS = 250_000
MOST_BATCH_ROWS = 1_048_576

MEMORY_REMEDY = (
    "Use smaller chunks or fewer knots, or give each task more memory: raise the workers' "
    "memory_limit (memory= in dask-jobqueue, --memory-limit for dask worker) or lower their "
    "number of threads."
)

_cancelled: deque[str] = deque(maxlen=1_000)

_MOST_BLOCKS_NAMED = 4


class CancelledPassError(Exception):
    """Ends a task whose result nobody waits for."""


@dataclass(frozen=True)
class Job:
    """What all tasks of a pass share."""

    name: str
    reader: Reader
    reduction: Reduction[Any]
    inlined: Inlined


@dataclass(frozen=True)
class Partial:
    """The summary of some consecutive blocks (None if they had no rows), and their tally."""

    summary: Any
    tally: Tally


def cancel(name: str) -> None:
    """Make this process's running tasks of a job stop at their next block or batch."""
    _cancelled.append(name)


def summarise_bundle(
    version: str,
    parcel: Parcel[Job],
    blocks: range,
    slots: tuple[tuple[int, str], ...],
    *linked: Any,
) -> Parcel[Partial]:
    """Read blocks one by one, so that memory holds a block, a batch and two summaries.

    `slots` gives the block and the name of each of the `linked` chunks.
    """
    if version != __version__:  # A worker may join after the cluster has been checked.
        raise ResourceError(version_mismatch("A worker", __version__, version))
    batcher = _Batcher(parcel.content, blocks, dict(zip(slots, linked, strict=True)))
    reduction, summary = parcel.content.reduction, None
    try:
        with blas_threads(1):
            for batch in batcher.batches():
                batcher.stop_if_cancelled()
                with reusing_memory():
                    summary = _merge(reduction, summary, reduction.summarise(batch))
                del batch
    except MemoryError as error:
        block = parcel.content.reader.describe(batcher.block)
        raise ResourceError(f"Memory ran out in {block}. {MEMORY_REMEDY}") from error
    return Parcel(Partial(summary, batcher.tally))


def merge_partials(parcel: Parcel[Job], *parts: Parcel[Partial]) -> Parcel[Partial]:
    """Merge from left to right."""
    summary, tally = None, Tally()
    try:
        with blas_threads(1):
            for part in parts:
                summary = _merge(parcel.content.reduction, summary, part.content.summary)
                tally += part.content.tally
    except MemoryError as error:
        raise ResourceError(f"Memory ran out in merging summaries. {MEMORY_REMEDY}") from error
    return Parcel(Partial(summary, tally))


def solve(threads: int, function: Callable[..., Any], *args: Any) -> Any:
    """Call a function as the solve is called."""
    try:
        with blas_threads(threads):
            return function(*args)
    except MemoryError as error:
        raise ResourceError(
            "Memory ran out in the solve. Use fewer knots or a coarser mesh, or give more memory "
            "to the process that solves: the scheduler, or this one if there is no cluster."
        ) from error


def version_mismatch(who: str, found: str | None, wanted: str) -> str:
    """The message for a process of the cluster that lacks this release."""
    problem = "cannot import dsspline" if found is None else f"has dsspline {found}"
    return (
        f"{who} {problem}, and this process has dsspline {wanted}. Install dsspline=={wanted} "
        "for the scheduler and every worker, then restart them."
    )


def _merge(reduction: Reduction[Any], first: Any, second: Any) -> Any:
    if first is None or second is None:
        return second if first is None else first
    return reduction.merge(first, second)


class _Batcher:
    """The rows of a bundle as batches, with the tally so far and the block last touched."""

    def __init__(self, job: Job, blocks: range, linked: Mapping[tuple[int, str], Any]) -> None:
        self.job, self.blocks = job, blocks
        self.block, self.tally = blocks[0], Tally()
        self.linked: dict[int, dict[str, Any]] = {block: {} for block in blocks}
        for (block, name), chunk in linked.items():
            self.linked[block][name] = chunk

    def stop_if_cancelled(self) -> None:
        if self.job.name in _cancelled:
            raise CancelledPassError

    def batches(self) -> Iterator[Rows]:
        inlined = self.job.inlined.compute(self.job.reader, self.blocks)
        waiting: list[Rows] = []
        n_waiting = 0
        for block in self.blocks:
            rows = self._read(block, inlined)
            if rows is None or not len(rows):
                continue
            if waiting and n_waiting + len(rows) > BATCH_ROWS:
                yield from _drain(waiting)
                n_waiting = 0
            waiting.append(rows)
            n_waiting += len(rows)
            del rows  # Or it would live on while the next block is read.
            if n_waiting >= BATCH_ROWS:
                yield from _drain(waiting)
                n_waiting = 0
        if waiting:
            yield from _drain(waiting)

    def _read(self, block: int, inlined: Iterator[dict[str, Any]]) -> Rows | None:
        self.stop_if_cancelled()
        self.block = block
        rows, tally = self.job.reader.read(block, next(inlined) | self.linked[block])
        self.tally += tally
        return rows


def _drain(waiting: list[Rows]) -> Iterator[Rows]:
    rows = Rows.concatenate(waiting)
    waiting.clear()
    n_pieces = -(-len(rows) // MOST_BATCH_ROWS)
    for piece in slabs(len(rows), -(-len(rows) // n_pieces)):
        yield rows[piece]


class Pass:
    """A reduction over some blocks, laid out as tasks.

    Its keys are new each time: files may change between passes, and cancelling one fit must
    not touch another.

    Attributes
    ----------
    trees : the tree that suits how its chunks arrive, then the one that suits the other route.
    """

    def __init__(
        self, blocks: Blocks, reduction: Reduction[Any], label: str, may_inline: bool = True
    ) -> None:
        self._inlined, self._linked = chunks.split(blocks, may_inline)
        self.blocks, self.label = blocks, label
        limits = (BATCH_ROWS, math.inf) if self._linked.bulky else (math.inf, BATCH_ROWS)
        self.trees = [TaskTree.of(blocks.sizes, most_rows) for most_rows in limits]
        self.name = uuid.uuid4().hex
        self._job = Job(self.name, blocks.reader, reduction, self._inlined)
        self._words = "-".join(re.findall("[a-z]+", label.lower())[:3])
        self.follow(self.trees[0])

    def follow(self, tree: TaskTree) -> None:
        """Cut the pass into the tasks of this tree."""
        self.tree = tree
        self._nodes = {self.key(node): node for node in tree.walk(tree.root)}

    def key(self, node: Node) -> Key:
        """The key of a node's `Partial`."""
        level, index = node
        if level == 0:
            return f"dsspline-{self._words}-{self.name}", index
        return f"dsspline-merge-{self.name}", level, index

    def node(self, key: Key) -> Node | None:
        """The node of a key; None for the tasks of linked collections."""
        return self._nodes.get(key)

    def bundles_left(self, known: Mapping[Node, Partial]) -> list[int]:
        """The bundles that must be read when some nodes are known."""
        nodes = self.tree.walk(self.tree.root, known)
        return [node[1] for node in nodes if node[0] == 0 and node not in known]

    def graph(self, known: Mapping[Node, Partial]) -> dict[Key, Any]:
        """The tasks that remain when some nodes are known."""
        job = TaskRef(f"dsspline-job-{self.name}")
        graph = {**self._linked.graph, job.key: DataNode(job.key, SealedParcel(self._job))}
        for node in self.tree.walk(self.tree.root, known):
            key = self.key(node)
            if node in known:
                graph[key] = DataNode(key, Parcel(known[node]))
            elif children := self.tree.children(node):
                parts = (TaskRef(self.key(child)) for child in children)
                graph[key] = Task(key, merge_partials, job, *parts)
            else:
                blocks = self.tree.blocks(node[1])
                linked = self._linked.keys(self.blocks.reader, blocks)
                arguments = (
                    __version__,
                    job,
                    blocks,
                    tuple(linked),
                    *map(TaskRef, linked.values()),
                )
                graph[key] = Task(key, summarise_bundle, *arguments)
        return graph

    def describe(self, key: Key) -> str:
        """What a task works on, for an error message."""
        node = self.node(key)
        if node is not None and node[0] > 0:
            return "a merge of summaries"
        if node is not None:
            return self._describe_blocks(list(self.tree.blocks(node[1])))
        users = self._users(key)
        return self._describe_blocks(users) if users else f"the task {key!r}"

    def _users(self, key: Key) -> list[int]:
        """The blocks that need a chunk of a collection, or a task behind one."""
        reader, blocks = self.blocks.reader, range(len(self.blocks.sizes))
        if inlined := [block for block in blocks if key in self._inlined.keys(reader, block)]:
            return inlined
        dependents, pending, reached = get_deps(self._linked.graph)[1], [key], {key}
        while pending:
            later = dependents.get(pending.pop(), set()) - reached
            reached |= later
            pending += later
        keys = self._linked.keys(reader, blocks)
        return sorted({block for (block, _), chunk in keys.items() if chunk in reached})

    def _describe_blocks(self, blocks: list[int]) -> str:
        def named(block: int) -> str:
            return f"{self.blocks.reader.describe(block)} (about {sizes[block]:,} rows)"

        sizes, describe = self.blocks.sizes, self.blocks.reader.describe
        if len(blocks) <= _MOST_BLOCKS_NAMED:
            return " or ".join(map(named, blocks))
        return (
            f"one of the {len(blocks)} blocks from {describe(blocks[0])} to "
            f"{describe(blocks[-1])}, of which the largest is "
            f"{named(max(blocks, key=sizes.__getitem__))}"
        )


@dataclass(frozen=True)
class Watch:
    """The wishes of the progress bar and the checkpoint.

    Attributes
    ----------
    advance : takes the share of the pass that is done; None if nobody looks.
    known : nodes that need not be computed again.
    wanted : nodes to hand to `keep` as they finish.
    """

    advance: Callable[[float], None] | None = None
    known: Mapping[Node, Partial] = field(default_factory=dict)
    wanted: frozenset[Node] = frozenset()
    keep: Callable[[Node, Partial], None] = lambda node, partial: None
