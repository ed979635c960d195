"""Whether the data are still those that a stored pass read, told by reading them again."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from dsspline.core.blocks import Blocks, Evidence, Tally
from dsspline.core.rows import Rows
from dsspline.engine.graph import Pass
from dsspline.engine.plan import Node
from dsspline.engine.tasks import Partial

LABEL = "checking"


@dataclass(frozen=True)
class _Discarding:
    """All that counts is what the reader notes."""

    def summarise(self, rows: Rows) -> None:
        return None

    def merge(self, first: None, second: None) -> None:
        return None


def changed_blocks(
    blocks: Blocks,
    evidence: Evidence,
    stored: Mapping[Node, Tally],
    run: Callable[[Pass, Mapping[Node, Partial]], Tally],
) -> list[int]:
    """Read the blocks under some stored nodes, and give those that differ from what was noted.

    `run` makes a pass in which some nodes are known.
    """
    work = Pass(blocks, _Discarding(), LABEL)
    plan = work.plan
    nodes = [node for node in plan.walk(plan.root, stored) if node in stored]
    groups = [group for node in nodes for level, group in plan.walk(node) if level == 0]
    unread = {(0, group): Partial(None, Tally()) for group in {*range(plan.width(0))} - {*groups}}
    before = [note for node in nodes for note in stored[node].notes]
    read = [block for group in groups for block in plan.blocks(group)]
    notes = zip(read, before, run(work, unread).notes, strict=True)
    return [block for block, old, new in notes if not evidence.agree(old, new)]
