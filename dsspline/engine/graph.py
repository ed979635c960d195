"""The Dask graph of one pass, and what it reports as it runs."""

from __future__ import annotations

import math
import re
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from dask.core import get_deps
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key

from dsspline.core.blocks import Blocks, Reduction
from dsspline.engine import chunks, tasks
from dsspline.engine.parcel import Parcel
from dsspline.engine.tasks import Partial
from dsspline.engine.tree import Node, TaskTree
from dsspline.version import __version__

_MOST_BLOCKS_NAMED = 4


class Pass:
    """A reduction over some blocks, laid out as tasks.

    Its keys are new each time: files may change between passes, and cancelling one fit must
    not touch another.
    """

    def __init__(
        self, blocks: Blocks, reduction: Reduction[Any], label: str, may_inline: bool = True
    ) -> None:
        self._inlined, self._linked = chunks.split(blocks, may_inline)
        self.blocks, self.label = blocks, label
        self.tree = TaskTree.of(blocks.sizes, tasks.BATCH_ROWS if self._linked.bulky else math.inf)
        self.name = uuid.uuid4().hex
        self._job = tasks.Job(self.name, blocks.reader, reduction, self._inlined)
        self._words = "-".join(re.findall("[a-z]+", label.lower())[:3])
        self._nodes = {self.key(node): node for node in self.tree.walk(self.tree.root)}

    def key(self, node: Node) -> Key:
        """The key of a node's `Partial`."""
        level, index = node
        if level == 0:
            return f"dsspline-{self._words}-{self.name}", index
        return f"dsspline-merge-{self.name}", level, index

    def node(self, key: Key) -> Node | None:
        """The node of a key; None for the tasks of linked collections."""
        return self._nodes.get(key)

    def bundles_left(self, known: Mapping[Node, tasks.Partial]) -> list[int]:
        """The bundles that must be read when some nodes are known."""
        nodes = self.tree.walk(self.tree.root, known)
        return [node[1] for node in nodes if node[0] == 0 and node not in known]

    def graph(self, known: Mapping[Node, tasks.Partial]) -> dict[Key, Any]:
        """The tasks that remain when some nodes are known."""
        job = TaskRef(f"dsspline-job-{self.name}")
        graph = {**self._linked.graph, job.key: DataNode(job.key, Parcel(self._job))}
        for node in self.tree.walk(self.tree.root, known):
            key = self.key(node)
            if node in known:
                graph[key] = DataNode(key, Parcel(known[node]))
            elif children := self.tree.children(node):
                parts = (TaskRef(self.key(child)) for child in children)
                graph[key] = Task(key, tasks.merge_partials, job, *parts)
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
                graph[key] = Task(key, tasks.summarise_bundle, *arguments)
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
