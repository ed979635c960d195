"""What a running pass reports, wherever it runs."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from dsspline.engine.plan import Node
from dsspline.engine.tasks import Partial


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
