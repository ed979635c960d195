"""The verdict on which granules of an archive count, and what the user is told of the rest."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from dsspline.errors import InputError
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
    PASSED_OVER,
    POSITIONS,
    SUPERSEDED,
    UNREADABLE,
    USED,
    GranuleRecord,
    check_units,
    unread_sentences,
)
from dsspline.io.bystanders import NOT_OBSERVATIONS, passed_over
from dsspline.io.granules.companions import HOLDS_POSITIONS
from dsspline.io.granules.declarations import as_json
from dsspline.io.granules.duplicates import (
    lookalikes,
    mark_copies,
    mark_superseded,
    recognise,
    refuse_changed,
)
from dsspline.io.granules.options import Granules
from dsspline.io.granules.reader import Granule, Note
from dsspline.io.granules.revisions import Listing, Revision
from dsspline.io.request import Request
from dsspline.wording import counted, listed

_FAILURES_SHOWN = 200
_REASONS = {COPY: IN_A_COPY, SUPERSEDED: IN_A_SUPERSEDED_FILE}


@dataclass(frozen=True)
class Account:
    """The state of an archive's review.

    Attributes
    ----------
    earlier : the ledger of the model that is being updated.
    listed : the paths of all files given, those in `earlier` included.
    records, notes : of the new files, by name.
    passed : the files of its folders that are not read at all.
    revision : what has been taken out of `earlier`.
    """

    earlier: tuple[Any, ...] = ()
    listed: frozenset[str] = frozenset()
    records: Mapping[str, GranuleRecord] = field(default_factory=dict)
    notes: Mapping[str, Note] = field(default_factory=dict)
    revision: Revision = field(default_factory=Revision)
    passed: tuple[GranuleRecord, ...] = ()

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
        declared = as_json(options.declare)
        records = {name: replace(record, declared=declared) for name, record in records.items()}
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
        new = {record.path: record for record in (*self.records.values(), *self.passed)}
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
        return sentences + unread_sentences([*self._with_status(PASSED_OVER), *self.passed])


def _by_name(parts: Iterable[Note]) -> dict[str, Note]:
    notes: dict[str, Note] = {}
    for part in parts:
        notes[part.name] = notes[part.name] + part if part.name in notes else part
    return notes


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
    if file.excuse and note.failure.startswith(file.excuse):
        status = POSITIONS if note.failure == HOLDS_POSITIONS else PASSED_OVER
        return replace(record, status=status, detail=note.failure)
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
