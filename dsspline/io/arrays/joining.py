"""The blocks of several parts laid end to end: groups, the members of a list, or sensors."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

from dsspline.core.blocks import Blocks, Evidence, Reader, Tally
from dsspline.core.rows import Rows
from dsspline.io.audit import stamps


@dataclass(frozen=True)
class JoinedBlocks(Blocks):
    """Blocks of which only some, its `spans`, have chunks in each of the `lazy` collections."""

    spans: Mapping[str, range] = field(default_factory=dict)


@dataclass(frozen=True, repr=False)
class ChainedReader:
    """Hands each block to its part's reader. `starts` are the numbers of their first blocks."""

    readers: tuple[Reader, ...]
    starts: tuple[int, ...]

    @staticmethod
    def of(parts: Sequence[Blocks]) -> ChainedReader:
        """The reader of all the parts' blocks."""
        return ChainedReader(tuple(part.reader for part in parts), _edges(parts)[:-1])

    def read(self, block: int, chunks: Mapping[str, Any]) -> tuple[Rows | None, Tally]:
        place, own = self.locate(block)
        chunks = {name.partition("/")[2]: chunk for name, chunk in chunks.items()}
        return self.readers[place].read(own, chunks)

    def chunk_index(self, block: int, name: str) -> tuple[int, ...]:
        place, own = self.locate(block)
        return self.readers[place].chunk_index(own, name.partition("/")[2])

    def describe(self, block: int) -> str:
        place, own = self.locate(block)
        return self.readers[place].describe(own)

    def locate(self, block: int) -> tuple[int, int]:
        """The place of a block's part, and the block's number there."""
        place = bisect_right(self.starts, block) - 1
        return place, block - self.starts[place]


def end_to_end(
    parts: Sequence[Blocks], reader: Reader, identity: Mapping[str, Any] | None, evidence: Evidence
) -> JoinedBlocks:
    """The parts' blocks, for a reader that is or wraps their `ChainedReader`."""
    lazy, spans = {}, {}
    for place, (part, start) in enumerate(zip(parts, _edges(parts), strict=False)):
        inner = part.spans if isinstance(part, JoinedBlocks) else {}
        for name, collection in part.lazy.items():
            if span := inner.get(name, range(len(part.sizes))):
                lazy[f"{place}/{name}"] = collection
                spans[f"{place}/{name}"] = range(start + span.start, start + span.stop)
    sizes = [size for part in parts for size in part.sizes]
    in_memory = all(part.in_memory for part in parts)
    return JoinedBlocks(reader, sizes, lazy, in_memory, identity, evidence, spans)


def chained(parts: Sequence[Blocks], agree: Callable[[Any, Any], bool]) -> Blocks:
    """Parts whose rows and notes are of one kind. A single part stays as it is."""
    if len(parts) == 1:
        return parts[0]
    identities = [part.identity for part in parts]
    proofs = [part.evidence for part in parts if part.evidence is not None]
    evidence = Evidence(
        lambda: stamps.joined(proof.stamps() for proof in proofs),
        agree,
        [proof.decoding for proof in proofs],
    )
    identity = None if None in identities else {"parts": identities}
    return end_to_end(parts, ChainedReader.of(parts), identity, evidence)


def _edges(parts: Sequence[Blocks]) -> tuple[int, ...]:
    return (0, *accumulate(len(part.sizes) for part in parts))
