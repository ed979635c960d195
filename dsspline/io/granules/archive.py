"""A set of netCDF or HDF5 granules as a source, and the verdict on which of them count.

Only a few are opened outside the tasks.
"""

from __future__ import annotations

import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from math import ceil, prod
from typing import Any, TypeVar

import numpy as np

from dsspline.core.blocks import Blocks, Evidence, Tally
from dsspline.errors import InputError
from dsspline.io.audit import stamps
from dsspline.io.audit.findings import (
    FILTERED,
    IN_A_COPY,
    IN_A_SUPERSEDED_FILE,
    MASKED,
    Findings,
    left_out,
    no_rows,
    unexpected,
)
from dsspline.io.audit.ledger import (
    COPY,
    EMPTY,
    MAP,
    SUPERSEDED,
    UNREADABLE,
    USED,
    GranuleRecord,
    check_units,
)
from dsspline.io.bystanders import NOT_OBSERVATIONS, holds_results, is_named_alone, passed_over
from dsspline.io.catalog import Catalog
from dsspline.io.decode.extractor import Extractor
from dsspline.io.decode.names import Names, response_field
from dsspline.io.formats.opening import read_catalog
from dsspline.io.granules.duplicates import (
    lookalikes,
    mark_copies,
    mark_superseded,
    recognise,
    refuse_changed,
)
from dsspline.io.granules.options import Granules
from dsspline.io.granules.reader import Granule, GranuleReader, Note, file_tiling
from dsspline.io.granules.revisions import Listing, Revision
from dsspline.io.locations import Location, is_circumstantial
from dsspline.io.request import Request, Review, Variable
from dsspline.io.tiling import FILE_BLOCK_ROWS
from dsspline.wording import counted, listed

Answer = TypeVar("Answer")

_N_SAMPLES = 3
# Every share of a remote file fetches all of it, so shares are larger.
_REMOTE_SHARE = 4

_FAILURES_SHOWN = 200
_REASONS = {COPY: IN_A_COPY, SUPERSEDED: IN_A_SUPERSEDED_FILE}


class _Samples:
    """The catalogs of the largest readable files, which are the least likely to be empty."""

    def __init__(self, granules: Iterable[Granule], spare: Iterable[Granule] = ()) -> None:
        first = sorted(granules, key=_bulk)
        paths = {granule.location.path for granule in first}
        self._waiting = (
            sorted((g for g in spare if g.location.path not in paths), key=_bulk) + first
        )
        self._opened: list[tuple[Granule, Catalog]] = []
        self._failures: dict[str, str] = {}

    def __iter__(self) -> Iterator[tuple[Granule, Catalog]]:
        for place in range(_N_SAMPLES):
            while place >= len(self._opened) and self._waiting:
                self._open(self._waiting.pop())
            if not self._opened:
                raise unreadable_error(self._failures, can_skip=False)
            yield from self._opened[place : place + 1]

    def _open(self, granule: Granule) -> None:
        try:
            catalog = read_catalog(granule.location, granule.name)
            # A map of ours describes the data only where nothing else can.
            if not (holds_results(catalog) and (self._opened or self._waiting)):
                self._opened.append((granule, catalog))
        except Exception as error:  # The libraries raise all sorts for a damaged file.
            if is_circumstantial(error):
                raise granule.location.failure(error) from None
            self._failures[granule.name] = granule.location.explain(error)

    def ask(
        self,
        question: Callable[[Granule, Catalog], Answer],
        doubtful: Callable[[Answer], bool] = lambda answer: False,
    ) -> Answer:
        """The first sound answer of a sample, else the first answer, else the first error."""
        answers, errors = [], []
        for granule, catalog in self:
            try:
                answers.append(question(granule, catalog))
            except InputError as error:
                errors.append(error)
                continue
            if not doubtful(answers[-1]):
                return answers[-1]
        if not answers:
            raise errors[0]
        return answers[0]


def _bulk(granule: Granule) -> tuple[int, str]:
    return granule.location.size, granule.location.path


def _undated(variable: Variable) -> bool:
    return variable.role == "time" and variable.kind != "time"


@dataclass(frozen=True)
class Account:
    """The state of an archive's review.

    Attributes
    ----------
    earlier : the ledger of the model that is being updated.
    listed : the paths of all files given, those in `earlier` included.
    records, notes : of the new files, by name.
    revision : what has been taken out of `earlier`.
    """

    earlier: tuple[Any, ...] = ()
    listed: frozenset[str] = frozenset()
    records: Mapping[str, GranuleRecord] = field(default_factory=dict)
    notes: Mapping[str, Note] = field(default_factory=dict)
    revision: Revision = field(default_factory=Revision)

    def revised(
        self, granules: Sequence[Granule], parts: Iterable[Note], listing: Listing
    ) -> tuple[Account, tuple[GranuleRecord, ...]]:
        """Take out of `earlier` what an audited pass shows to be outdated, and give that too."""
        notes = _by_name(parts)
        records = {granule.name: _record(granule, notes[granule.name]) for granule in granules}
        earlier = recognise(self.earlier, records, self.listed)
        found = listing.revise([r for r in earlier if isinstance(r, GranuleRecord)], records)
        retired = set(found.retired)
        kept = tuple(record for record in earlier if record not in retired)
        return replace(self, earlier=kept, revision=self.revision.then(found)), found.retired

    def settle(
        self, granules: Sequence[Granule], parts: Iterable[Note], options: Granules
    ) -> tuple[Account, tuple[Granule, ...]]:
        """Judge the granules of an audited pass; give those that later passes should read."""
        notes = _by_name(parts)
        records = {granule.name: _record(granule, notes[granule.name]) for granule in granules}
        failures = {name: r.detail for name, r in records.items() if r.status == UNREADABLE}
        if failures and options.bad_files == "error":
            raise unreadable_error(failures, can_skip=True)
        earlier = recognise(self.earlier, records, self.listed)
        used = [r for r in earlier if isinstance(r, GranuleRecord) and r.status == USED]
        refuse_changed(used, records, self.listed)
        mark_copies(used, records)
        mark_superseded(used, records, options.prefer)
        check_units([*earlier, *records.values()])
        kept = tuple(g for g in granules if g.name in records and records[g.name].status == USED)
        records, notes = {**self.records, **records}, {**self.notes, **notes}
        return replace(self, earlier=earlier, records=records, notes=notes), kept

    @property
    def n_used(self) -> int:
        """The rows of the new files that count."""
        return sum(record.n_used for record in self.records.values())

    @property
    def ledger(self) -> tuple[Any, ...]:
        """Every record; a file that was read again has only its latest."""
        new = {record.path: record for record in self.records.values()}
        earlier = [old if old.n_used else new.pop(old.path, old) for old in self.earlier]
        ledger = (*earlier, *new.values())
        # A new version takes the old one's place, as in a fit of the whole archive.
        return tuple(sorted(ledger, key=lambda r: r.path)) if self.revision.retired else ledger

    @property
    def dropped(self) -> dict[str, int]:
        """The rows of the new files that do not count, by reason."""
        dropped = self._screened()
        for record in self._with_status(*_REASONS):
            dropped[_REASONS[record.status]] += record.n_read
        return dict(dropped)

    def check(self, description: str, request: Request) -> None:
        """Raise an error where no fit can follow."""
        self.findings().check_positions(request, self.n_used)
        if not (self.n_used or self.earlier or self.revision.retired):
            more = "".join(f" {sentence}" for sentence in self._about_files())
            raise no_rows(description, self.dropped, more)

    def warning(self, options: Granules) -> str | None:
        """One message about all that the user did not ask for."""
        read = self._with_status(USED, EMPTY)
        odd = [record.name for record in read if unexpected(self.notes[record.name].tally.dropped)]
        sentences = left_out(self._screened(), odd) + self._about_files()
        sentences += self.findings().sentences() + self.revision.sentences()
        if options.prefer != "all":
            held = [r for r in self.earlier if isinstance(r, GranuleRecord) and r.status == USED]
            sentences += lookalikes(held, self._with_status(USED), self.listed)
        if self.n_used and not all(isinstance(record, GranuleRecord) for record in self.earlier):
            sentences.append("The granules cannot be checked for rows of the model's other data.")
        return " ".join(sentences) or None

    def _with_status(self, *statuses: str) -> list[GranuleRecord]:
        return [record for record in self.records.values() if record.status in statuses]

    def _screened(self) -> Counter[str]:
        dropped: Counter[str] = Counter()
        for record in self._with_status(USED, EMPTY):
            dropped.update(self.notes[record.name].tally.dropped)
        return dropped

    def findings(self) -> Findings:
        """Those of the new files that were read."""
        notes = (self.notes[record.name] for record in self._with_status(USED, EMPTY))
        return sum((note.findings for note in notes), Findings())

    def _about_files(self) -> list[str]:
        sentences = []
        # A file that the user's filter or mask empties is no surprise.
        empty = [record.name for record in self._with_status(EMPTY)]
        if empty := [
            n for n in empty if {FILTERED, MASKED}.isdisjoint(self.notes[n].tally.dropped)
        ]:
            sentences.append(f"{counted(len(empty), 'file')} gave no rows: {listed(empty)}.")
        if bad := self._with_status(UNREADABLE):
            names = listed(f"{record.name} ({record.detail.partition('. ')[0]})" for record in bad)
            sentences.append(f"Skipped {counted(len(bad), 'unreadable file')}: {names}.")
        if copies := self._with_status(COPY):
            names = listed(f"{record.name} (a copy of {record.detail})" for record in copies)
            sentences.append(f"Left out {counted(len(copies), 'copied file')}: {names}.")
        if maps := self._with_status(MAP):
            sentences.append(passed_over([record.name for record in maps]))
        return sentences


@dataclass(frozen=True, repr=False)
class Archive:
    """A `Source` over granules.

    Attributes
    ----------
    granules : those still to be read.
    account : the ledger, and what reviews have settled so far.
    listing : all files that were given, if reprocessed and withdrawn ones are to be retired.
    """

    description: str
    options: Granules
    granules: tuple[Granule, ...]
    samples: _Samples
    account: Account = field(default_factory=Account)
    listing: Listing | None = None

    @staticmethod
    def of(description: str, options: Granules, files: Iterable[Location]) -> Archive:
        """Order the files by path, so that the order in which they were given does not matter."""
        granules = _named(sorted(files, key=lambda file: file.path), ())
        return Archive(description, options, granules, _Samples(granules))

    def variable(self, name: str) -> Variable:
        return self.samples.ask(
            lambda granule, catalog: Names(catalog, None, granule.name).column(name).variable,
            _undated,
        )

    def group_variable(self, by: str) -> Variable:
        return self.samples.ask(
            lambda granule, catalog: Names(catalog, None, granule.name).group_variable(by), _undated
        )

    def default_predictors(self, y: str) -> list[str]:
        return self.samples.ask(
            lambda _, catalog: Names(catalog, response_field(catalog, y)).default_predictors()
        )

    def blocks(self, request: Request, audit: bool = False) -> Blocks:
        kinds: dict[str, str] = {}
        parts, sizes = [], []
        if self.granules:
            sample, catalog, extractor = self._sample_extractor(request)
            kinds = {name: column.variable.kind for name, column in extractor.columns.items()}
            rows_a_byte = prod(extractor.shape) / max(sample.location.size, 1)
            # Where a file has few chunks, more shares than that would only be empty.
            share = max(FILE_BLOCK_ROWS, *file_tiling(extractor, catalog).sizes()[:1], 1)
            for granule in self.granules:
                rows = max(1, round(granule.location.size * rows_a_byte))
                parts.append(ceil(rows / share / (_REMOTE_SHARE if granule.location.remote else 1)))
                sizes += [ceil(rows / parts[-1])] * parts[-1]
        ends = np.cumsum(parts, dtype=np.int64)
        reader = GranuleReader(self.granules, ends, request, kinds, audit, self.options.prefer)
        is_only = len(self.granules) == 1 and not self.account.earlier
        if is_only and is_named_alone(self.options, self.granules[0].location):
            reader = replace(reader, takes_maps=True)
        noted = {name: note.checksums for name, note in self.account.notes.items()}
        files = [granule.location for granule in self.granules]
        listings = [(granule.name, *granule.location.listing) for granule in self.granules]
        return Blocks(
            replace(reader, checksums=noted),
            sizes,
            identity={
                "granules": listings,
                "request": request,
                "audit": audit,
                "prefer": reader.prefer,
            },
            evidence=Evidence(partial(stamps.of_files, files), Note.agrees_with),
        )

    def _sample_extractor(self, request: Request) -> tuple[Granule, Catalog, Extractor]:
        def extractor(granule: Granule, catalog: Catalog) -> tuple[Granule, Catalog, Extractor]:
            empty = not response_field(catalog, request.y).size
            wanted = Request(request.y, ()) if empty else request
            return granule, catalog, Extractor.of(catalog, wanted, granule.name)

        def doubtful(answer: tuple[Granule, Catalog, Extractor]) -> bool:
            columns = answer[2].columns.values()
            return not prod(answer[2].shape) or any(_undated(c.variable) for c in columns)

        return self.samples.ask(extractor, doubtful)

    def review(self, request: Request, tally: Tally) -> Review:
        account = self.account
        if self.listing is not None:
            account, retired = account.revised(self.granules, tally.notes, self.listing)
            if rivals := self._unread(retired):
                granules = tuple(sorted([*self.granules, *rivals], key=lambda g: g.location.path))
                return Review(replace(self, granules=granules, account=account), True, {}, (), None)
        account, kept = account.settle(self.granules, tally.notes, self.options)
        source = replace(self, granules=kept, account=account)
        if account.n_used != tally.n_used:
            return Review(source, True, account.dropped, account.ledger, None)
        account.check(self.description, request)
        warning, groups = account.warning(self.options), account.findings().groups
        retired = account.revision.retired
        return Review(source, False, account.dropped, account.ledger, warning, groups, retired)

    def _unread(self, retired: Iterable[GranuleRecord]) -> list[Granule]:
        """Those of some retired files that are still given, and so compete as new ones do."""
        files = self.listing.files if self.listing else {}
        unread = files.keys() - {granule.location.path for granule in self.granules}
        return [Granule(r.name, files[r.path]) for r in retired if r.path in unread]

    def former(self) -> Archive | None:
        def undated(granule: Granule) -> Granule:
            bare = replace(granule.location, size=0, modified="")
            return replace(granule, location=bare) if bare.linked else granule

        if not any(granule.location.linked for granule in self.granules):
            return None
        return replace(self, granules=tuple(map(undated, self.granules)))

    def since(self, ledger: tuple[Any, ...]) -> Archive | None:
        records = [record for record in ledger if isinstance(record, GranuleRecord)]
        # A file that could not be read is tried again: the fault may have been the network's.
        known = {(r.path, r.size, r.modified) for r in records if r.status != UNREADABLE}
        files = [granule.location for granule in self.granules]
        new = [f for f in files if not f.modified or (f.path, f.size, f.modified) not in known]
        if not new:
            return None
        granules = _named(new, records)
        account = Account(tuple(ledger), listed=frozenset(file.path for file in files))
        # Files that the ledger has are opened only if no new one describes the variables.
        samples = _Samples(granules, spare=self.granules)
        return Archive(self.description, self.options, granules, samples, account)

    def revised(self, ledger: tuple[Any, ...]) -> Archive | None:
        listing = Listing({g.location.path: g.location for g in self.granules}, self.options)
        if (new := self.since(ledger)) is not None:
            return replace(new, listing=listing)
        found = listing.revise([r for r in ledger if isinstance(r, GranuleRecord)], {})
        if not (found.retired or found.expired):
            return None
        account = Account(tuple(ledger), listed=frozenset(listing.files))
        return replace(self, granules=(), account=account, listing=listing)

    def again(self, records: tuple[Any, ...]) -> Archive | None:
        files = {granule.location.path: granule.location for granule in self.granules}
        granules = tuple(
            Granule(record.name, files.get(record.path) or Location(record.path).current())
            for record in records
            if isinstance(record, GranuleRecord)
            and (record.path in files or os.path.isfile(record.path))
        )
        # These have been judged already, and the caller names any that cannot be read.
        options = replace(self.options, prefer="all", bad_files="skip")
        source = Archive(self.description, options, granules, _Samples(granules, self.granules))
        return source if granules else None


def _by_name(parts: Iterable[Note]) -> dict[str, Note]:
    notes: dict[str, Note] = {}
    for part in parts:
        notes[part.name] = notes[part.name] + part if part.name in notes else part
    return notes


def _named(files: list[Location], records: Iterable[GranuleRecord]) -> tuple[Granule, ...]:
    """Call each file by its name, or by its path where that name is not its alone."""
    earlier = {record.path: record.name for record in records}
    uses = Counter([*(file.name for file in files), *earlier.values()])
    return tuple(
        Granule(earlier.get(file.path) or (file.name if uses[file.name] == 1 else file.path), file)
        for file in files
    )


def unreadable_error(failures: Mapping[str, str], can_skip: bool) -> InputError:
    """One error that names all the files that cannot be used."""
    by_cause = defaultdict(list)
    for name, cause in sorted(failures.items()):
        by_cause[cause].append(name)
    lines = [f"\n  {listed(names, _FAILURES_SHOWN)}: {cause}" for cause, names in by_cause.items()]
    remedy = "Check the paths, or fetch the files again."
    if can_skip:
        remedy = (
            "Mend or remove them, or skip them with dsspline.Granules(paths, bad_files='skip') "
            "(--bad-files skip on the command line)."
        )
    shown = "".join(lines[:_FAILURES_SHOWN])
    return InputError(f"Cannot read {counted(len(failures), 'file')}:{shown}\n{remedy}")


def left_out_of(record: Any) -> dict[str, int] | None:
    """A record's share of `Model.dropped`; None where its release did not keep the reasons."""
    if record.status in _REASONS:
        return {_REASONS[record.status]: record.n_read}
    if record.n_read == record.n_used:
        return {}
    pairs = re.findall(r"(.+?): (\d+)(?:; |$)", getattr(record, "detail", ""))
    return {reason: int(count) for reason, count in pairs} or None


def _record(granule: Granule, note: Note) -> GranuleRecord:
    file, tally = granule.location, note.tally
    record = GranuleRecord(
        granule.name, UNREADABLE, path=file.path, size=file.size, modified=file.modified
    )
    if note.failure == NOT_OBSERVATIONS:
        return replace(record, status=MAP, detail=note.failure)
    if note.failure:
        return replace(record, detail=note.failure)
    start, end = note.span or (None, None)
    witnesses = [] if note.observations is None else note.observations.witnesses
    return replace(
        record,
        status=USED if tally.n_used else EMPTY,
        n_read=tally.n_used + sum(tally.dropped.values()),
        n_used=tally.n_used,
        detail="; ".join(f"{reason}: {n}" for reason, n in sorted(tally.dropped.items())),
        content=f"{note.content:016x}",
        place="" if note.place is None else f"{note.place:016x}",
        track=" ".join(f"{angle:.4f}" for angle in note.track),
        start=start,
        end=end,
        units=note.units,
        version=note.version,
        witnesses=" ".join(f"{witness:x}" for witness in witnesses),
    )
