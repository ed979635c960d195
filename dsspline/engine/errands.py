"""A list of calls dressed as a pass, so that it has a pass's tasks, progress and checkpoints."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from threading import Semaphore
from typing import Any

import numpy as np

from dsspline.core.blocks import Blocks, Tally
from dsspline.core.rows import Rows

# What a call counts for in rows. A task then makes one call of 30, and 25 of 60,000.
_ROWS_A_CALL = 1_000_000

_turnstiles: dict[int, Semaphore] = {}


def _turnstile(count: int) -> Semaphore:
    return _turnstiles.setdefault(count, Semaphore(count))


@dataclass(frozen=True)
class Errands:
    """The reduction whose summary is the tuple of ``function(item)``, in the order of the items.

    A process makes no more than `at_once` calls at a time, however many threads it has.
    """

    function: Callable[[Any], Any]
    items: tuple[Any, ...]
    at_once: int | None = field(default=None, compare=False)

    def blocks(self, label: str) -> Blocks:
        """One block for each item."""
        sizes = [_ROWS_A_CALL] * len(self.items)
        return Blocks(_Numbers(label), sizes, identity={"errands": label})

    def summarise(self, rows: Rows) -> tuple[Any, ...]:
        with _turnstile(self.at_once) if self.at_once else nullcontext():
            return tuple(self.function(self.items[place]) for place in rows.y.astype(int))

    def merge(self, first: Sequence[Any], second: Sequence[Any]) -> tuple[Any, ...]:
        return *first, *second


@dataclass(frozen=True)
class _Numbers:
    """The reader whose one row is the block's number."""

    label: str

    def read(self, block: int, chunks: Mapping[str, Any]) -> tuple[Rows, Tally]:
        return Rows({}, np.array([float(block)])), Tally()

    def chunk_index(self, block: int, name: str) -> tuple[int, ...]:
        return (block,)

    def describe(self, block: int) -> str:
        return f"step {block + 1:,} of {self.label}"
