"""How a pass is cut into tasks and merged. It depends on the data alone, never on the workers."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

# Wider merges hold more summaries at once; narrower ones move more between workers.
FAN_IN = 4

# Opening a file or a chunk costs about as much as this many rows.
_BLOCK_COST = 5_000
_LEAST_BUNDLE_COST = 50_000

# A bundle of sqrt(n × this) rows gives 32 tasks for 1e7 rows and 3,200 for 1e11: enough to keep
# a fitting number of cores busy, and few enough that moving their summaries costs little.
_BUNDLE_SCALE = 10_000

Node: TypeAlias = tuple[int, int]  # (level, index); level 0 holds the bundles.


@dataclass(frozen=True)
class TaskTree:
    """Bundles of consecutive blocks, and the tree that merges their summaries.

    Attributes
    ----------
    edges : bundle `i` holds the blocks from ``edges[i]`` up to ``edges[i + 1]``.
    shares : each bundle's share of the work.
    """

    edges: tuple[int, ...]
    shares: tuple[float, ...]

    @staticmethod
    def of(sizes: Sequence[int], most_rows: float = math.inf) -> TaskTree:
        """Bundles of even cost; one of several blocks holds about `most_rows` at most."""
        costs = np.asarray(sizes, dtype=np.int64) + _BLOCK_COST
        ends = np.cumsum(costs)
        total = int(ends[-1])
        target = min(max(math.isqrt(total * _BUNDLE_SCALE), _LEAST_BUNDLE_COST), most_rows)
        bundles = (ends - costs // 2) // math.ceil(total / math.ceil(total / target))
        starts = np.flatnonzero(np.diff(bundles, prepend=-1))
        shares = np.add.reduceat(costs, starts) / total
        return TaskTree((*starts.tolist(), len(costs)), tuple(shares.tolist()))

    def blocks(self, bundle: int) -> range:
        """The blocks of a bundle."""
        return range(self.edges[bundle], self.edges[bundle + 1])

    def width(self, level: int) -> int:
        """The number of nodes at a level."""
        return -(-len(self.shares) // FAN_IN**level)

    def lowest_level(self, width: int) -> int:
        """The first level that has at most `width` nodes."""
        level = 0
        while self.width(level) > width:
            level += 1
        return level

    @property
    def root(self) -> Node:
        """The node that covers every block."""
        return self.lowest_level(1), 0

    def children(self, node: Node) -> list[Node]:
        """What a node merges, in order; nothing for a bundle."""
        level, index = node
        if level == 0:
            return []
        stop = min((index + 1) * FAN_IN, self.width(level - 1))
        return [(level - 1, child) for child in range(index * FAN_IN, stop)]

    def walk(self, node: Node, known: Collection[Node] = ()) -> Iterator[Node]:
        """The nodes under `node`, then itself, leaving out whatever lies under `known` ones."""
        if node not in known:
            for child in self.children(node):
                yield from self.walk(child, known)
        yield node
