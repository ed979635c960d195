"""What Datasets, Zarr stores and tables share as sources: one catalog and one ledger record."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

from dsspline.core.blocks import Blocks, Tally
from dsspline.core.rows import Rows
from dsspline.errors import InputError
from dsspline.io.catalog import Catalog
from dsspline.io.columns import Piece
from dsspline.io.findings import Findings, left_out, no_rows, stale_ranges
from dsspline.io.fingerprints import Fingerprint, token
from dsspline.io.ledger import USED, DataRecord, check_units, units_of
from dsspline.io.naming import Names
from dsspline.io.plan import Plan
from dsspline.io.request import Request, Review, Variable


class Pieces(Protocol):
    """Fetches the stored arrays of each block; it travels to the workers."""

    def fetch(self, block: int, chunks: Mapping[str, Any]) -> tuple[Piece, Findings]:
        """The block's arrays, and any remarks on them."""

    def chunk_index(self, block: int, name: str) -> tuple[int, ...]:
        """See `Reader.chunk_index`."""

    def describe(self, block: int) -> str:
        """See `Reader.describe`."""


@dataclass(frozen=True)
class Cut:
    """Data cut into pieces; see `Blocks`. `identity` tells them from other data, if it can."""

    pieces: Pieces
    sizes: Sequence[int]
    lazy: Mapping[str, Any]
    in_memory: bool
    identity: object | None


class Store(ABC):
    """Data with one catalog.

    Attributes
    ----------
    path : where they lie, free of credentials; empty for an object in memory.
    files : see `DataRecord`.
    """

    catalog: Catalog
    path: str = ""
    files: tuple[str, ...] = ()

    @abstractmethod
    def cut(self, plan: Plan) -> Cut:
        """Cut the arrays that a plan needs into blocks, without reading them."""


@dataclass(frozen=True, repr=False)
class _Reader:
    plan: Plan
    pieces: Pieces
    audit: bool
    sought: tuple[int, ...]

    def read(self, block: int, chunks: Mapping[str, Any]) -> tuple[Rows | None, Tally]:
        piece, remarks = self.pieces.fetch(block, chunks)
        rows, tally, findings = self.plan.extract(piece)
        if not self.audit:
            return rows, tally
        mark = None if rows is None else Fingerprint.of_rows(rows, self.sought)
        return rows, replace(tally, notes=((findings + remarks, mark),))

    def chunk_index(self, block: int, name: str) -> tuple[int, ...]:
        return self.pieces.chunk_index(block, name)

    def describe(self, block: int) -> str:
        return self.pieces.describe(block)


@dataclass(frozen=True, repr=False)
class SingleSource:
    """A `Source` over one store; `known` once a review has found it in the ledger."""

    store: Store
    ledger: tuple[Any, ...] = ()
    known: bool = False

    @property
    def description(self) -> str:
        return self.store.catalog.name

    def variable(self, name: str) -> Variable:
        return Names(self.store.catalog).column(name).variable

    def group_variable(self, by: str) -> Variable:
        return Names(self.store.catalog).group_variable(by)

    def default_predictors(self, y: str) -> list[str]:
        return Names(self.store.catalog, self.store.catalog.find(y)).default_predictors()

    def blocks(self, request: Request, audit: bool = False) -> Blocks:
        plan = Plan.of(self.store.catalog, request)
        cut = self.store.cut(plan)
        sought = tuple({hash_ for record in self._earlier() for hash_ in _witnesses(record)})
        reader = _Reader(plan, cut.pieces, audit, sought)
        if self.known:
            return Blocks(reader, [], in_memory=True, token=token(request))
        identity = None if cut.identity is None else token(cut.identity, request, audit, sought)
        return Blocks(reader, cut.sizes, cut.lazy, cut.in_memory, identity)

    def review(self, request: Request, tally: Tally) -> Review:
        if self.known:
            return Review(self, False, {}, self.ledger, None)
        findings = sum((found for found, _ in tally.notes), Findings())
        findings.check_positions(request, tally.n_used)
        dropped = dict(tally.dropped)
        sentences = left_out(dropped) + stale_ranges(dropped, tally.n_used) + findings.sentences()
        if not tally.n_used and not self.ledger:
            raise no_rows(self.description, dropped)
        if not tally.n_used:
            nothing = f"{self.description} has no usable rows, so nothing was added."
            return Review(self, False, {}, self.ledger, " ".join([nothing, *sentences]))
        mark = sum((mark for _, mark in tally.notes if mark is not None), Fingerprint.empty())
        record = self._record(request, tally, mark)
        if any(record.content == earlier.content for earlier in self._earlier()):
            return Review(replace(self, known=True), True, {}, self.ledger, None)
        check_units([*self.ledger, record])
        sentences += self._overlaps(record, mark)
        warning = " ".join(sentences) or None
        return Review(self, False, dropped, (*self.ledger, record), warning, findings.groups)

    def since(self, ledger: tuple[Any, ...]) -> SingleSource:
        return SingleSource(self.store, tuple(ledger))

    def _earlier(self) -> list[DataRecord]:
        return [record for record in self.ledger if isinstance(record, DataRecord)]

    def _record(self, request: Request, tally: Tally, mark: Fingerprint) -> DataRecord:
        return DataRecord(
            name=self.description,
            status=USED,
            n_read=tally.n_used + sum(tally.dropped.values()),
            n_used=tally.n_used,
            path=self.store.path,
            content=f"{mark.total:016x}",
            witnesses=" ".join(f"{witness:x}" for witness in mark.witnesses),
            repeats=mark.repeats,
            units=units_of(Plan.of(self.store.catalog, request)),
            files=self.store.files,
        )

    def _overlaps(self, record: DataRecord, mark: Fingerprint) -> list[str]:
        """Refuse data that grew out of what the model holds; warn of a partial overlap."""
        shared = False
        for earlier in self._earlier():
            found = [witness in mark.seen for witness in _witnesses(earlier)]
            if (all(found) and not earlier.repeats) or (
                record.path and record.path == earlier.path
            ):
                raise InputError(
                    f"{record.name} has grown or changed since the model read it, and rows cannot "
                    "be taken out of a model. Update with the new rows alone, as a Dataset or "
                    "under another name, or fit all the data again."
                )
            shared |= any(found) and not earlier.repeats
        if shared:
            return [
                f"Some rows of {record.name} equal rows that the model already holds. If they "
                "are the same observations they now count twice: update with the new rows alone."
            ]
        if len(self._earlier()) < len(self.ledger):
            return [f"{record.name} cannot be checked for rows of the model's granules."]
        return []


def _witnesses(record: DataRecord) -> list[int]:
    return [int(text, 16) for text in record.witnesses.split()]
