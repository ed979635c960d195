"""What Datasets, Zarr stores and tables share as sources: one catalog and one ledger record."""

from __future__ import annotations

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NamedTuple, Protocol

from dsspline.core.blocks import Blocks, Evidence, Tally
from dsspline.core.rows import Array, Rows
from dsspline.errors import InputError, warn
from dsspline.io.arrays.joining import chained
from dsspline.io.audit.findings import Findings, left_out, no_rows, stale_ranges
from dsspline.io.audit.fingerprints import Fingerprint, moments, within_rounding
from dsspline.io.audit.ledger import (
    PASSED_OVER,
    USED,
    DataRecord,
    GranuleRecord,
    check_units,
    units_of,
    unread_sentences,
)
from dsspline.io.catalog import Catalog
from dsspline.io.decode.columns import Excerpt
from dsspline.io.decode.extractor import Extractor
from dsspline.io.decode.names import GRANULE, Names, names_of, views_for
from dsspline.io.granules.declarations import amended, as_json, inherited
from dsspline.io.granules.options import Granules
from dsspline.io.locations import Location, changed_error
from dsspline.io.request import Request, Review, Variable
from dsspline.io.tables.revisions import TableListing, tables_of
from dsspline.wording import listed


class Fetcher(Protocol):
    """Fetches the stored arrays of each block; it travels to the workers."""

    def fetch(self, block: int, chunks: Mapping[str, Any]) -> tuple[Excerpt, Findings]:
        """The block's arrays, and any remarks on them."""

    def chunk_index(self, block: int, name: str) -> tuple[int, ...]:
        """See `Reader.chunk_index`."""

    def describe(self, block: int) -> str:
        """See `Reader.describe`."""


@dataclass(frozen=True)
class Cut:
    """Data cut into blocks; see `Blocks`.

    Attributes
    ----------
    stamps, decoding : see `Evidence`.
    steady : their values cannot change, so passes need not be compared.
    computed : they come from a computation, whose last bits may differ between CPUs.
    files : those behind them that the fetcher does not name.
    """

    fetcher: Fetcher
    sizes: Sequence[int]
    lazy: Mapping[str, Any]
    in_memory: bool
    identity: dict[str, Any] | None
    stamps: Callable[[], str | None] = lambda: None
    decoding: Any = None
    steady: bool = False
    computed: bool = False
    files: tuple[Location, ...] = ()


class Store(ABC):
    """Data with one catalog.

    Attributes
    ----------
    path : where they lie, free of credentials; empty for an object in memory.
    files : see `DataRecord`.
    tables : those files, if it is made of tables.
    label : what ``granule`` stands for, in a member of a list.
    numbered : its members are labelled only by their places.
    """

    catalog: Catalog
    path: str = ""
    files: tuple[str, ...] = ()
    tables: TableListing | None = None
    label: str | None = None
    numbered: bool = False

    @property
    def members(self) -> tuple[Store, ...]:
        """The stores that hold its rows, each with its own catalog."""
        return (self,)

    @abstractmethod
    def cut(self, extractor: Extractor) -> Cut:
        """Cut the arrays that an extractor needs into blocks, without reading them."""

    def former(self) -> Store | None:
        """See `Source.former`."""
        return None

    def only(self, paths: Collection[str]) -> Store:
        """The same with only some of its `tables`."""
        return self


class _Part(NamedTuple):
    """Rows that one extractor gives: those of a store, or of one of its groups or members."""

    name: str
    store: Store
    extractor: Extractor


def _parts(store: Store, request: Request, declared: str) -> list[_Part]:
    """A store's parts, once their metadata are known to agree."""
    parts = []
    for member in store.members:
        for view in views_for(amended(member.catalog, declared), request.y):
            name = view.name if view.chosen is None else f"{view.chosen[1]} of {view.name}"
            extractor = Extractor.of(replace(view, name=name), request, member.label)
            parts.append(_Part(name, member, extractor))
    if len(filled := [part for part in parts if all(part.extractor.shape)]) > 1:
        _check_kinds(filled)
        blank = DataRecord("", USED, 1, 1, "", "", "", False, "")
        check_units(replace(blank, name=p.name, units=units_of(p.extractor)) for p in filled)
    return filled or parts[:1]


def _check_kinds(parts: Sequence[_Part]) -> None:
    words = {"number": "numbers", "time": "times", "text": "text"}
    first = parts[0]
    for part in parts[1:]:
        for name in first.extractor.columns.keys() & part.extractor.columns.keys():
            mine, theirs = (own.extractor.columns[name].variable.kind for own in (first, part))
            if mine != theirs:
                raise InputError(
                    f"{name!r} holds {words[mine]} in {first.name} and {words[theirs]} in "
                    f"{part.name}. Give it one type in all."
                )


def _units(parts: Sequence[_Part]) -> str:
    """As `units_of`. The parts agree, but some may not say."""
    return json.dumps({k: v for p in parts for k, v in json.loads(units_of(p.extractor)).items()})


def _copies(parts: Sequence[_Part], notes: Sequence[Any]) -> list[str]:
    """A sentence on parts whose usable rows are those of an earlier one."""
    blocks, first, pairs = iter(notes), dict[int, str](), []
    for part in parts if len(parts) > 1 else ():
        own = islice(blocks, len(part.store.cut(part.extractor).sizes))
        if marks := [mark for _, mark, *_ in own if mark is not None]:
            name = first.setdefault(sum(marks, Fingerprint.empty()).total, part.name)
            pairs += [f"{part.name} equals {name}"] * (name != part.name)
    return [f"Some rows count twice: {listed(pairs, 3)}. Leave out any copies."] * bool(pairs)


class _Checksum(NamedTuple):
    """Of a block's usable rows. Only computed ones have `moments`."""

    total: int
    moments: Array | None

    @staticmethod
    def of(note: tuple[Any, ...]) -> _Checksum:
        _, mark, *more = note
        return _Checksum(0 if mark is None else mark.total, more[0] if more else None)

    def matches(self, other: _Checksum) -> bool:
        if self.total == other.total or self.moments is None or other.moments is None:
            return self.total == other.total
        return within_rounding(self.moments, other.moments)


def _agree(first: tuple[Any, ...], second: tuple[Any, ...]) -> bool:
    return _Checksum.of(first).matches(_Checksum.of(second))


@dataclass(frozen=True, repr=False)
class _StoreReader:
    """Its note on a block holds the findings, the fingerprint, and the moments if `computed`."""

    extractor: Extractor
    fetcher: Fetcher
    audit: bool
    sought: tuple[int, ...]
    expected: tuple[_Checksum, ...]
    computed: bool
    files: tuple[Location, ...]

    def read(self, block: int, chunks: Mapping[str, Any]) -> tuple[Rows | None, Tally]:
        excerpt, remarks = self.fetcher.fetch(block, chunks)
        rows, as_read, tally, findings = self.extractor.extract(excerpt)
        if not self.audit and not self.expected:
            return rows, tally
        mark = None if as_read is None else Fingerprint.of_rows(as_read, self.sought)
        note: tuple[Any, ...] = (findings + remarks, mark)
        is_other = self.expected and self.expected[block].total != _Checksum.of(note).total
        if self.computed and rows is not None and (self.audit or is_other):
            note += (moments(rows),)
        if is_other and not self.expected[block].matches(_Checksum.of(note)):
            raise self._changed(block)
        return rows, replace(tally, notes=(note,)) if self.audit else tally

    def _changed(self, block: int) -> InputError:
        touched = tuple(file for file in self.files if file.has_changed())
        error = changed_error(f"The part {self._named(block, touched or self.files)}")
        if self.computed:
            return InputError(f"{error} If each computation gives other values, persist it first.")
        return error

    def _named(self, block: int, files: tuple[Location, ...]) -> str:
        names = listed((file.path for file in files), 3)
        return self.fetcher.describe(block) + (f" from {names}" if names else "")

    def chunk_index(self, block: int, name: str) -> tuple[int, ...]:
        return self.fetcher.chunk_index(block, name)

    def describe(self, block: int) -> str:
        return self._named(block, self.files)


@dataclass(frozen=True, repr=False)
class SingleSource:
    """A `Source` over one store; `known` once a review has found it in the ledger.

    `checksums` are those of the blocks, once they have been audited. One that is `revising` takes
    the place of what the ledger has from the same files. An object has no `options`. `passed` has
    the files of its folder that are not read.
    """

    store: Store
    ledger: tuple[Any, ...] = ()
    known: bool = False
    checksums: tuple[_Checksum, ...] = ()
    revising: bool = False
    options: Granules | None = None
    passed: tuple[GranuleRecord, ...] = ()

    @property
    def description(self) -> str:
        return self.store.catalog.name

    @property
    def declared(self) -> str:
        """What the user has declared about the variables; see `amended`."""
        return as_json(self.options.declare if self.options else None)

    def _catalog(self, store: Store) -> Catalog:
        return amended(store.catalog, self.declared)

    def variable(self, name: str) -> Variable:
        return Names(self._catalog(self.store), None, self.store.label).column(name).variable

    def group_variable(self, by: str) -> Variable:
        return Names(self._catalog(self.store), None, self.store.label).group_variable(by)

    def default_predictors(self, y: str) -> list[str]:
        members = [names_of(self._catalog(own), y, own.label) for own in self.store.members]
        filled = [n for n in members if n.response is not None and n.response.size] or members
        found = [names.default_predictors() for names in filled]
        # These two names find the positions whatever each member calls them.
        is_mixed = found.count(found[0]) < len(found) and any(n.position() for n in filled)
        return ["lon", "lat"] if is_mixed else found[0]

    def blocks(self, request: Request, audit: bool = False) -> Blocks:
        found, n_before = [], 0
        for part in _parts(self.store, request, self.declared):
            found.append(self._blocks(part, n_before, audit))
            n_before += len(found[-1].sizes)
        if self.known:
            return Blocks(found[0].reader, [], in_memory=True, identity={"request": request})
        return chained(found, _agree)

    def _blocks(self, part: _Part, n_before: int, audit: bool) -> Blocks:
        extractor, cut = part.extractor, part.store.cut(part.extractor)
        sought = tuple({hash_ for record in self._earlier() for hash_ in _witnesses(record)})
        expected = () if cut.steady else self.checksums[n_before : n_before + len(cut.sizes)]
        reader = _StoreReader(
            extractor, cut.fetcher, audit, sought, expected, cut.computed, cut.files
        )
        identity = cut.identity and cut.identity | {"request": extractor.request, "audit": audit}
        if identity and self.declared:
            identity |= {"declared": self.declared}
        evidence = Evidence(cut.stamps, _agree, cut.decoding)
        return Blocks(reader, cut.sizes, cut.lazy, cut.in_memory, identity, evidence)

    def review(self, request: Request, tally: Tally) -> Review:
        review = self._review(request, tally)
        noted = {record.path for record in review.ledger}
        if not (passed := [record for record in self.passed if record.path not in noted]):
            return review
        warning = " ".join(filter(None, [review.warning, *unread_sentences(passed)]))
        return replace(review, ledger=(*review.ledger, *passed), warning=warning)

    def _review(self, request: Request, tally: Tally) -> Review:
        if self.known:
            return Review(self, False, {}, self.ledger, None)
        findings = sum((found for found, *_ in tally.notes), Findings())
        findings.check_positions(request, tally.n_used)
        dropped = dict(tally.dropped)
        sentences = left_out(dropped) + stale_ranges(dropped, tally.n_used) + findings.sentences()
        parts = _parts(self.store, request, self.declared)
        sentences += _copies(parts, tally.notes) + self._renumbered(parts)
        if not tally.n_used and not self.ledger:
            raise no_rows(self.description, dropped)
        if not tally.n_used:
            nothing = f"{self.description} has no usable rows, so nothing was added."
            return Review(self, False, {}, self.ledger, " ".join([nothing, *sentences]))
        mark = sum((mark for _, mark, *_ in tally.notes if mark is not None), Fingerprint.empty())
        record = self._record(parts, tally, mark)
        retired = tuple(old for old in self._earlier() if self.revising and self._follows(old))
        # Tables that equal one of several records which they replace have lost the others' rows.
        standing = (old for old in self._earlier() if old not in retired or len(retired) == 1)
        if any(record.content == old.content for old in standing):
            return Review(replace(self, known=True), True, {}, self.ledger, None)
        kept = tuple(old for old in self.ledger if old not in retired)
        check_units(ledger := (*kept, record))
        sentences += replace(self, ledger=kept)._overlaps(record, mark) + _shrunk(record, retired)
        warning = " ".join(sentences) or None
        audited = replace(self, checksums=tuple(map(_Checksum.of, tally.notes)))
        return Review(audited, False, dropped, ledger, warning, findings.groups, retired)

    def declaring(self, ledger: tuple[Any, ...]) -> SingleSource:
        if self.options is not None:
            declare = inherited(self.options.declare, ledger)
            return replace(self, options=replace(self.options, declare=declare))
        if declared := as_json(inherited(None, ledger)):
            warn(
                f"The model's files were read with declare={declared}, which is not applied to "
                f"{self.description}. Its values must be decoded already, or have the attributes."
            )
        return self

    def former(self) -> SingleSource | None:
        store = self.store.former()
        return None if store is None else replace(self, store=store)

    def since(self, ledger: tuple[Any, ...]) -> SingleSource:
        return self._anew(self.store, ledger)

    def revised(self, ledger: tuple[Any, ...]) -> SingleSource | None:
        whole, tables = replace(self.since(ledger), revising=True), self.store.tables
        if tables is None or (unread := tables.unread(whole._earlier())) is None:
            return whole
        return self._anew(self.store.only(unread), ledger) if unread else None

    def again(self, records: tuple[Any, ...]) -> SingleSource | None:
        if (tables := self.store.tables) is not None:
            held = tables.stamps.keys() & {path for own in records for path in tables_of(own)}
            return self._again(self.store.only(held), records) if held else None
        paths = {record.path for record in records if isinstance(record, DataRecord)}
        return self._again(self.store, records) if self.store.path in paths else None

    def _anew(self, store: Store, ledger: tuple[Any, ...]) -> SingleSource:
        return SingleSource(store, tuple(ledger), options=self.options, passed=self.passed)

    def _again(self, store: Store, records: tuple[Any, ...]) -> SingleSource:
        return SingleSource(store, options=self.options).declaring(records)

    def _earlier(self) -> list[DataRecord]:
        return [record for record in self.ledger if isinstance(record, DataRecord)]

    def _follows(self, old: DataRecord) -> bool:
        """Whether it is a later state of a record's data. An object has no such identity."""
        path, tables = self.store.path, self.store.tables
        return (bool(path) and path == old.path) or (tables is not None and tables.replaces(old))

    def _renumbered(self, parts: Sequence[_Part]) -> list[str]:
        if not (self.ledger and self.store.numbered and GRANULE in parts[0].extractor.columns):
            return []
        return [
            "In each list, 'granule' counts from 0, so these items share their labels with those "
            "of any earlier list. To keep them apart, give each an attribute named granule."
        ]

    def _record(self, parts: Sequence[_Part], tally: Tally, mark: Fingerprint) -> DataRecord:
        return DataRecord(
            name=self.description,
            status=USED,
            n_read=tally.n_used + sum(tally.dropped.values()),
            n_used=tally.n_used,
            path=self.store.path,
            content=f"{mark.total:016x}",
            witnesses=" ".join(f"{witness:x}" for witness in mark.witnesses),
            repeats=mark.repeats,
            units=_units(parts),
            files=self.store.files,
            stamps=tuple(self.store.tables.stamps.values()) if self.store.tables else (),
            declared=self.declared,
        )

    def _overlaps(self, record: DataRecord, mark: Fingerprint) -> list[str]:
        """Refuse data that grew out of what the model holds; warn of a partial overlap."""
        shared = False
        for earlier in self._earlier():
            found = [witness in mark.seen for witness in _witnesses(earlier)]
            is_held = bool(record.path) and record.path == earlier.path
            is_held |= self.store.tables is not None and self.store.tables.repeats(earlier)
            if is_held or (all(found) and not earlier.repeats):
                refit = "on_change='refit' (--on-change refit on the command line)"
                raise InputError(
                    f"{record.name} has grown or changed since the model read it. Update with the "
                    "new rows alone, as a Dataset or under another name, or "
                    + (f"with {refit}." if self._follows(earlier) else "fit all the data again.")
                )
            shared |= any(found) and not earlier.repeats
        if shared:
            return [
                f"Some rows of {record.name} equal rows that the model already holds. If they "
                "are the same observations they now count twice: update with the new rows alone."
            ]
        if any(isinstance(old, GranuleRecord) and old.status != PASSED_OVER for old in self.ledger):
            return [f"{record.name} cannot be checked for rows of the model's granules."]
        return []


def _shrunk(new: DataRecord, retired: tuple[DataRecord, ...]) -> list[str]:
    if (n_held := sum(old.n_used for old in retired)) <= new.n_used:
        return []
    return [f"{new.name} now gives {new.n_used:,} rows, which replace the model's {n_held:,}."]


def _witnesses(record: DataRecord) -> list[int]:
    return [int(text, 16) for text in record.witnesses.split()]
