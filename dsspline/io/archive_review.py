"""Deciding which granules count: each observation once, and no stale version of any."""

from __future__ import annotations

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from dsspline.errors import InputError
from dsspline.io import reasons
from dsspline.io.catalog import counted, listed
from dsspline.io.findings import Findings, left_out, no_rows, unexpected
from dsspline.io.granule_reader import Granule, Note
from dsspline.io.granules import Granules
from dsspline.io.ledger import (
    COPY,
    EMPTY,
    SUPERSEDED,
    UNREADABLE,
    USED,
    GranuleRecord,
    check_units,
)
from dsspline.io.request import Request

_FAILURES_SHOWN = 200
_REASONS = {COPY: reasons.COPIED, SUPERSEDED: reasons.SUPERSEDED}


@dataclass(frozen=True)
class Account:
    """The state of an archive's review.

    Attributes
    ----------
    earlier : the ledger of the model that is being updated.
    listed : the paths of all files given, those in `earlier` included.
    records, notes : of the new files, by name.
    """

    earlier: tuple[Any, ...] = ()
    listed: frozenset[str] = frozenset()
    records: Mapping[str, GranuleRecord] = field(default_factory=dict)
    notes: Mapping[str, Note] = field(default_factory=dict)

    def settle(
        self, granules: Sequence[Granule], parts: Iterable[Note], options: Granules
    ) -> tuple[Account, tuple[Granule, ...]]:
        """Judge the granules of an audited pass; give those that later passes should read."""
        notes: dict[str, Note] = {}
        for part in parts:
            notes[part.name] = notes[part.name] + part if part.name in notes else part
        records = {granule.name: _record(granule, notes[granule.name]) for granule in granules}
        failures = {name: note.failure for name, note in notes.items() if note.failure}
        if failures and options.bad_files == "error":
            raise unreadable_error(failures, can_skip=True)
        earlier = _recognise(self.earlier, records, self.listed)
        used = [r for r in earlier if isinstance(r, GranuleRecord) and r.status == USED]
        _refuse_changed(used, records, self.listed)
        _mark_copies(used, records)
        _mark_superseded(used, records, options.prefer)
        check_units([*earlier, *records.values()])
        kept = tuple(g for g in granules if g.name in records and records[g.name].status == USED)
        account = Account(
            earlier, self.listed, {**self.records, **records}, {**self.notes, **notes}
        )
        return account, kept

    @property
    def n_used(self) -> int:
        """The rows of the new files that count."""
        return sum(record.n_used for record in self.records.values())

    @property
    def ledger(self) -> tuple[Any, ...]:
        """Every record; a file that was read again has only its latest."""
        paths = {record.path for record in self.records.values()}
        earlier = [record for record in self.earlier if record.path not in paths or record.n_used]
        return (*earlier, *self.records.values())

    @property
    def dropped(self) -> dict[str, int]:
        """The rows of the new files that do not count, by reason."""
        dropped = self._screened()
        for record in self._with_status(*_REASONS):
            dropped[_REASONS[record.status]] += record.n_read
        return dict(dropped)

    def check(self, description: str, request: Request) -> None:
        """Raise an error where no fit can follow."""
        self._findings().check_positions(request, self.n_used)
        if not self.n_used and not self.earlier:
            more = "".join(f" {sentence}" for sentence in self._about_files())
            raise no_rows(description, self.dropped, more)

    def warning(self) -> str | None:
        """One message about all that the user did not ask for."""
        read = self._with_status(USED, EMPTY)
        odd = [record.name for record in read if unexpected(self.notes[record.name].tally.dropped)]
        sentences = left_out(self._screened(), odd) + self._about_files()
        sentences += self._findings().sentences()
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

    def _findings(self) -> Findings:
        notes = (self.notes[record.name] for record in self._with_status(USED, EMPTY))
        return sum((note.findings for note in notes), Findings())

    def _about_files(self) -> list[str]:
        sentences = []
        # A file that the user's filter empties is no surprise.
        empty = [record.name for record in self._with_status(EMPTY)]
        if empty := [n for n in empty if reasons.FILTERED not in self.notes[n].tally.dropped]:
            sentences.append(f"{counted(len(empty), 'file')} gave no rows: {listed(empty)}.")
        if bad := self._with_status(UNREADABLE):
            names = listed(f"{record.name} ({record.detail.partition('. ')[0]})" for record in bad)
            sentences.append(f"Skipped {counted(len(bad), 'unreadable file')}: {names}.")
        if copies := self._with_status(COPY):
            names = listed(f"{record.name} (a copy of {record.detail})" for record in copies)
            sentences.append(f"Left out {counted(len(copies), 'copied file')}: {names}.")
        return sentences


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


def _record(granule: Granule, note: Note) -> GranuleRecord:
    file, tally = granule.location, note.tally
    record = GranuleRecord(
        granule.name, UNREADABLE, path=file.path, size=file.size, modified=file.modified
    )
    if note.failure:
        return replace(record, detail=note.failure)
    start, end = note.span or (None, None)
    return replace(
        record,
        status=USED if tally.n_used else EMPTY,
        n_read=tally.n_used + sum(tally.dropped.values()),
        n_used=tally.n_used,
        content=f"{note.content:016x}",
        place="" if note.place is None else f"{note.place:016x}",
        start=start,
        end=end,
        units=note.units,
        version=note.version,
    )


def _recognise(
    ledger: tuple[Any, ...], records: dict[str, GranuleRecord], paths: frozenset[str]
) -> tuple[Any, ...]:
    """Take files that were only touched or moved out of `records`, and note where they are now."""
    unclaimed = defaultdict(list)
    for place, old in enumerate(ledger):
        if isinstance(old, GranuleRecord) and old.content:
            unclaimed[old.content, old.path if old.path in paths else None].append(place)
    updated = list(ledger)
    for new in list(records.values()):
        if places := unclaimed.get((new.content, new.path)) or unclaimed.get((new.content, None)):
            place = places.pop(0)
            updated[place] = replace(
                updated[place], path=new.path, size=new.size, modified=new.modified
            )
            del records[new.name]
    return tuple(updated)


def _refuse_changed(
    used: list[GranuleRecord], records: Mapping[str, GranuleRecord], paths: frozenset[str]
) -> None:
    """Refuse new values under a name that the model has read."""
    by_path = {old.path: old for old in used}
    by_name = {os.path.basename(old.path): old for old in used if old.path not in paths}
    changed = []
    for new in records.values():
        namesake = by_name.get(os.path.basename(new.path))
        # Archives with a folder for each day may give all their files one name.
        moved = namesake is not None and namesake.content != new.content and _coeval(namesake, new)
        # A namesake at the same times and positions is judged by `prefer`.
        moved = moved and namesake is not None and not (new.place and new.place == namesake.place)
        if new.status != UNREADABLE and (new.path in by_path or moved):
            changed.append(os.path.basename(new.path))
    if changed:
        raise _stale(f"{listed(changed)} now holds other values than the model read")


def _coeval(first: GranuleRecord, second: GranuleRecord) -> bool:
    if first.start is None or first.end is None or second.start is None or second.end is None:
        return True
    return first.start <= second.end and second.start <= first.end


def _stale(cause: str) -> InputError:
    return InputError(
        f"{cause}: it seems to have been reprocessed, and the old rows cannot be taken out of a "
        "model. Fit the whole archive again, or leave the new version out of the update."
    )


def _mark_copies(used: list[GranuleRecord], records: dict[str, GranuleRecord]) -> None:
    originals = {old.content: old.name for old in used}
    for new in sorted(records.values(), key=lambda record: _natural(record.modified)):
        if (
            new.status == USED
            and (first := originals.setdefault(new.content, new.name)) != new.name
        ):
            records[new.name] = replace(new, status=COPY, n_used=0, detail=first)


def _mark_superseded(
    used: list[GranuleRecord], records: dict[str, GranuleRecord], prefer: str | None
) -> None:
    rivals = defaultdict(list)
    for record in [*used, *records.values()]:
        if record.status == USED and record.place and prefer != "all":
            rivals[record.place].append(record)
    contests = [r for r in rivals.values() if len(r) > 1 and records.get(r[-1].name) is r[-1]]
    if undecided := [versions for versions in contests if _winner(versions, prefer) is None]:
        raise _undecided(undecided, prefer, in_model=records.get(undecided[0][0].name) is None)
    for versions in contests:
        winner = _winner(versions, prefer)
        assert winner is not None
        for loser in (version for version in versions if version is not winner):
            if loser.name not in records:
                raise _stale(f"{winner.name} supersedes {loser.name}, which the model holds")
            records[loser.name] = replace(loser, status=SUPERSEDED, n_used=0, detail=winner.name)


def _winner(versions: list[GranuleRecord], prefer: str | None) -> GranuleRecord | None:
    def merit(record: GranuleRecord) -> str:
        builtin = {"newest": record.modified, "name": os.path.basename(record.path)}
        return builtin.get(prefer or "", record.version)

    *_, second, best = sorted(versions, key=lambda record: _natural(merit(record)))
    decided = prefer and all(map(merit, versions)) and merit(best) != merit(second)
    return best if decided else None


def _natural(text: str) -> list[Any]:
    """A key by which 1.10 comes after 1.9."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", text))]


def _undecided(
    contests: list[list[GranuleRecord]], prefer: str | None, in_model: bool
) -> InputError:
    names = listed(" and ".join(version.name for version in versions) for versions in contests)
    cause = f"{names} have the same times and positions but other values"
    if in_model:
        return _stale(f"{cause}, and the model holds the first")
    cause += f", and prefer={prefer!r} does not tell them apart" if prefer else ""
    return InputError(
        f"{cause}: one seems to be a reprocessed version. Remove one, or say which to use with "
        "dsspline.Granules(paths, prefer=...): a file attribute such as 'processor_version', "
        "'newest', 'name' (the last), or 'all' if they are separate observations."
    )
