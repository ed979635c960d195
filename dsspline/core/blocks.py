"""What readers hand to the engine, and what the engine does with it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

from dsspline.core.rows import Rows
from dsspline.core.stored import stored

Summary = TypeVar("Summary")


@stored("tally")
@dataclass(frozen=True)
class Tally:
    """The account of a read: rows read = rows used + rows left out.

    Attributes
    ----------
    n_used : rows handed on.
    dropped : reason -> rows left out; a row is counted under its first reason.
    notes : what the reader wants to tell the source about single blocks, in block order.
    """

    n_used: int = 0
    dropped: Mapping[str, int] = field(default_factory=dict)
    notes: tuple[Any, ...] = ()

    def __add__(self, other: Tally) -> Tally:
        dropped = Counter(self.dropped) + Counter(other.dropped)
        return Tally(self.n_used + other.n_used, dict(dropped), self.notes + other.notes)


class Reader(Protocol):
    """Turns a block's number into rows. It is pickled once and shared by all tasks."""

    def read(self, block: int, chunks: Mapping[str, Any]) -> tuple[Rows | None, Tally]:
        """Read one block; `chunks` holds its computed chunk of each of `Blocks.lazy`."""

    def chunk_index(self, block: int, name: str) -> tuple[int, ...]:
        """Which chunk (or partition) of ``Blocks.lazy[name]`` the block needs."""

    def describe(self, block: int) -> str:
        """The block as an error message names it: its file, or its slice of the array."""


@dataclass(frozen=True)
class Evidence:
    """How a checkpoint tells that blocks with an equal identity also hold equal values.

    Attributes
    ----------
    stamps : gives a digest of the files' sizes and dates, or None where they cannot be trusted.
    agree : whether two notes of one block saw the same values. Each block must give one note.
    decoding : how stored values become rows. If it or the stamps differ, the rows are compared.
    """

    stamps: Callable[[], str | None]
    agree: Callable[[Any, Any], bool]
    decoding: Any = None


@dataclass(frozen=True)
class Blocks:
    """Data cut into blocks that can be read one at a time.

    Attributes
    ----------
    reader : reads them.
    sizes : an estimate of the rows in each block, made without reading it.
    lazy : the Dask arrays or DataFrames that the blocks come from, by name. Empty when the
        reader opens files itself or holds the data.
    in_memory : the reader holds the data, so the work stays in this process.
    identity : plain values, by name, that are equal for the same data and request, also in another
        process; None when that cannot be known. A checkpoint adds the names of `lazy`.
    evidence : for the first pass of a fit, unless the identity settles the values.
    """

    reader: Reader
    sizes: Sequence[int]
    lazy: Mapping[str, Any] = field(default_factory=dict)
    in_memory: bool = False
    identity: Mapping[str, Any] | None = None
    evidence: Evidence | None = None


class Reduction(Protocol[Summary]):
    """A pass over the data: a function of some rows, and an associative merge."""

    def summarise(self, rows: Rows) -> Summary:
        """Summarise one batch, which is never empty."""

    def merge(self, first: Summary, second: Summary) -> Summary:
        """Combine two summaries without changing either."""
