"""Passes that store their progress in a checkpoint, and take up what it already holds."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from dsspline.core.blocks import Blocks, Evidence, Reduction, Tally
from dsspline.core.rows import Array, Rows
from dsspline.engine.tasks import Partial
from dsspline.engine.tree import Node, TaskTree
from dsspline.errors import InputError
from dsspline.storage.checkpoint import Checkpoint
from dsspline.storage.codec import digest

# Every stored part travels to this process. With 33 to 128 of them to a pass, each worker loses
# at most 3% of it.
_MOST_PARTS = 128

PassResult = tuple[Any, Tally]
# Runs another reduction over a pass's blocks, with some nodes known, and gives its tally.
Rereading = Callable[[Reduction[Any], Mapping[Node, Partial]], Tally]


class StoredPass:
    """The pass after `previous` in a checkpoint. What is stored of other work is dropped.

    Attributes
    ----------
    tree : the one of `trees` on which progress is stored, or else the first.
    outcome : what it returned, once it has ended.
    known : the highest stored nodes.
    """

    def __init__(
        self,
        checkpoint: Checkpoint,
        previous: StoredPass | None,
        blocks: Blocks,
        trees: Sequence[TaskTree],
        work: Any,
    ) -> None:
        if blocks.identity is None:
            raise InputError(
                "These data cannot be recognised in another run, so they cannot have a "
                "checkpoint. Fit from files or a Zarr store, or leave checkpoint out."
            )
        self._number: int = 1 if previous is None else previous._number + 1
        self._checkpoint, self._blocks, self._name = checkpoint, blocks, f"pass-{self._number}"
        self._is_claimed = False
        self._parts: set[Node] = set()
        earlier = previous.outcome[0] if previous and previous.outcome else None
        begun = self._begun_on(trees, work, earlier)
        self.tree = tree = begun or trees[0]
        self._work = _on_tree(work, tree)
        if begun is None:
            # Another CPU may round a basis differently, and sums on two bases must not be mixed.
            checkpoint.forget(self._number)
        self.outcome: PassResult | None = checkpoint.load(f"{self._name}.result.npz")
        self.known = {tree.root: Partial(*self.outcome)} if self.outcome else self._stored_nodes()

    def claim(self, reread: Rereading) -> None:
        """Make sure that what is stored came from the data as they are now, and record that."""
        stamps = self._confirmed_stamps(reread) if self._number == 1 else None
        self._is_claimed = self._checkpoint.claim(self._number, self._blocks, self._work)
        if self._number == 1 and self._is_claimed:
            self._checkpoint.seal(stamps)

    def wanted(self) -> frozenset[Node]:
        """The nodes to store as they finish."""
        level = self.tree.lowest_level(_MOST_PARTS)
        nodes = self.tree.walk(self.tree.root, self.known)
        return frozenset(node for node in nodes if node[0] >= level and node not in self.known)

    def keep(self, node: Node, partial: Partial) -> None:
        """Store a node in place of those under it."""
        if self._save(self._part_name(node), (partial.summary, partial.tally)):
            self._remove(set(self.tree.walk(node)) - {node})
            self._parts.add(node)

    def conclude(self, outcome: PassResult) -> PassResult:
        """Store what the pass returned in place of its parts."""
        self.outcome, self.known = outcome, {}
        if self._save(f"{self._name}.result.npz", outcome):
            self._remove(self._parts)
        return outcome

    def _begun_on(self, trees: Sequence[TaskTree], work: Any, earlier: Any) -> TaskTree | None:
        has_progress = any(self._checkpoint.folder.glob(f"{self._name}.*.npz"))
        for tree in trees:
            if self._checkpoint.has_done(self._number, self._blocks, _on_tree(work, tree), earlier):
                return tree if has_progress or tree == trees[0] else None
        return None

    def _confirmed_stamps(self, reread: Rereading) -> str | None:
        checkpoint, blocks, evidence = self._checkpoint, self._blocks, self._blocks.evidence
        if evidence is None:
            return ""
        stamps = evidence.stamps()
        stamps = None if stamps is None else digest((stamps, evidence.decoding))
        if not checkpoint.trusts(stamps, blocks):
            if self.known and (changed := self._changed_blocks(evidence, reread)):
                raise checkpoint.stale(blocks.reader.describe(changed[0]), len(changed) - 1)
            if self.outcome is None:  # Then some of what later passes read has not been compared.
                checkpoint.forget(2)
        return stamps

    def _changed_blocks(self, evidence: Evidence, reread: Rereading) -> list[int]:
        """Read the blocks under the stored nodes, and give those that differ from their notes."""
        tree = self.tree
        nodes = [node for node in tree.walk(tree.root, self.known) if node in self.known]
        bundles = [bundle for node in nodes for level, bundle in tree.walk(node) if level == 0]
        unread = {
            (0, bundle): Partial(None, Tally()) for bundle in {*range(tree.width(0))} - {*bundles}
        }
        before = [note for node in nodes for note in self.known[node].tally.notes]
        now = reread(_Discarding(), unread).notes
        read = [block for bundle in bundles for block in tree.blocks(bundle)]
        notes = zip(read, before, now, strict=True)
        return [block for block, old, new in notes if not evidence.agree(old, new)]

    def _stored_nodes(self) -> dict[Node, Partial]:
        for path in self._checkpoint.folder.glob(f"{self._name}.part-*.npz"):
            if match := re.search(r"part-(\d+)-(\d+)\.npz$", path.name):
                self._parts.add((int(match[1]), int(match[2])))
        known, pending = {}, [self.tree.root]
        while pending:
            node = pending.pop()
            part = self._checkpoint.load(self._part_name(node)) if node in self._parts else None
            if part is None:
                self._parts.discard(node)
                pending.extend(self.tree.children(node))
            else:
                known[node] = Partial(*part)
        return known

    def _save(self, name: str, value: Any) -> bool:
        return self._is_claimed and self._checkpoint.save(name, value)

    def _remove(self, nodes: set[Node]) -> None:
        for node in self._parts & nodes:
            with suppress(OSError):
                (self._checkpoint.folder / self._part_name(node)).unlink()
        self._parts = self._parts - nodes

    def _part_name(self, node: Node) -> str:
        return f"{self._name}.part-{node[0]}-{node[1]}.npz"


def _on_tree(work: Any, tree: TaskTree) -> tuple[Any, Array]:
    return work, np.asarray(tree.edges)


@dataclass(frozen=True)
class _Discarding:
    """All that counts is what the reader notes."""

    def summarise(self, rows: Rows) -> None:
        return None

    def merge(self, first: None, second: None) -> None:
        return None
