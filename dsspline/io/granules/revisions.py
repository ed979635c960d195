"""Which of a model's granules have been withdrawn or reprocessed since it read them."""

from __future__ import annotations

import glob
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property

from dsspline.io.audit.ledger import COPY, PASSED_OVER, SUPERSEDED, UNREADABLE, USED, GranuleRecord
from dsspline.io.granules.duplicates import changed, contests, winner
from dsspline.io.granules.options import Granules, given_paths
from dsspline.io.locations import Location, date_of
from dsspline.wording import counted, listed


@dataclass(frozen=True)
class Revision:
    """The records whose rows must leave a model, and those that have gone but whose rows stay."""

    retired: tuple[GranuleRecord, ...] = ()
    withdrawn: tuple[GranuleRecord, ...] = ()
    expired: tuple[GranuleRecord, ...] = ()

    def then(self, later: Revision) -> Revision:
        """Both, where the later one has judged the ledger that this one left."""
        return Revision(
            self.retired + later.retired, self.withdrawn + later.withdrawn, later.expired
        )

    def sentences(self) -> list[str]:
        """What the user is told about the files that have gone."""
        sentences = []
        if withdrawn := [record for record in self.withdrawn if record.n_used]:
            sentences.append(f"Taking out the {_rows_of(withdrawn)}, withdrawn from the archive.")
        if expired := [record for record in self.expired if record.n_used]:
            sentences.append(
                f"Kept the {_rows_of(expired)}, gone from the old end of the archive. Give "
                "Granules(gone='keep') if it drops its old files, or gone='withdraw' to take the "
                "rows out (--gone on the command line)."
            )
        return sentences


def _rows_of(records: Sequence[GranuleRecord]) -> str:
    n_rows, names = sum(record.n_used for record in records), [record.name for record in records]
    return f"{counted(n_rows, 'row')} of {counted(len(names), 'file')} ({listed(names)})"


@dataclass(frozen=True, repr=False)
class Listing:
    """All files that an update was given, by path, and how they were named."""

    files: Mapping[str, Location]
    options: Granules

    def revise(self, held: Sequence[GranuleRecord], new: Mapping[str, GranuleRecord]) -> Revision:
        """Judge a ledger whose moved files have been recognised, given the new files by name."""
        held = [record for record in held if record.status != PASSED_OVER]
        readable = [record for record in held if record.status != UNREADABLE]
        used = [record for record in held if record.status == USED]
        replaced = {old.name for old, _ in changed(readable, new, frozenset(self.files))}
        replaced |= self._outdone(used, new)
        gone = [r for r in held if r.name not in replaced and self._has_gone(r)]
        withdrawn, expired = self._parted(gone, [r for r in readable if r.path in self.files])
        leaving = replaced | {record.name for record in withdrawn}
        # A copy or another version may now be the one that counts, so it is judged again.
        leaving |= {r.name for r in held if r.status in (COPY, SUPERSEDED) and r.detail in leaving}
        return Revision(tuple(r for r in held if r.name in leaving), withdrawn, expired)

    def _outdone(self, used: list[GranuleRecord], new: Mapping[str, GranuleRecord]) -> set[str]:
        """The held versions that `prefer` does not pick over the new ones."""
        prefer, contents = self.options.prefer, {record.content for record in used}
        others = {name: record for name, record in new.items() if record.content not in contents}
        names = set()
        for versions in contests(used, others, prefer):
            best = winner(versions, prefer)
            names |= {own.name for own in versions if own is not best and own.name not in new}
        return names

    def _has_gone(self, record: GranuleRecord) -> bool:
        if record.path in self.files or self.options.gone is not None:
            return record.path not in self.files and self.options.gone == "withdraw"
        is_elsewhere = "://" not in record.path and os.path.exists(record.path)
        return not is_elsewhere and self._would_list(record.path)

    def _would_list(self, path: str) -> bool:
        folders, trees, patterns = self._scope
        return (
            os.path.dirname(path) in folders
            or path.startswith(trees)
            or any(is_matched(path, pattern) for pattern in patterns)
        )

    @cached_property
    def _scope(self) -> tuple[set[str], tuple[str, ...], list[str]]:
        """The folders of local files named one by one, as a shell does; whole folders; patterns."""
        given = [Location.of(path).path for path in given_paths(self.options)]
        others = [path for path in given if path not in self.files]
        return (
            {os.path.dirname(path) for path in given if path in self.files and "://" not in path},
            tuple(path + ("/" if "://" in path else os.sep) for path in others),
            [path for path in others if glob.has_magic(path)],
        )

    def _parted(
        self, gone: list[GranuleRecord], staying: list[GranuleRecord]
    ) -> tuple[tuple[GranuleRecord, ...], tuple[GranuleRecord, ...]]:
        """The withdrawn and the expired. A rolling archive drops its oldest files first.

        It may go by the times of the observations or by the files' dates, so a file counts as
        withdrawn only if it has been outlasted by an older one in both senses.
        """
        if self.options.gone == "withdraw":
            return tuple(gone), ()
        first_start = _least(record.start for record in staying)
        first_date = _least(date_of(record.modified) for record in staying)
        first_path = min((record.path for record in staying), default="")

        def is_outlasted(record: GranuleRecord) -> bool:
            if not staying or (date_of(record.modified) or first_date) < first_date:
                return False
            return first_path < record.path if record.start is None else first_start < record.start

        return tuple(filter(is_outlasted, gone)), tuple(r for r in gone if not is_outlasted(r))


def is_matched(path: str, pattern: str) -> bool:
    """Whether a pattern would list a path. Only ``**`` stands for any depth of folders."""
    if "**" in pattern:
        return fnmatchcase(path, pattern.replace(f"**{os.sep}", "*"))
    return path.count(os.sep) == pattern.count(os.sep) and fnmatchcase(path, pattern)


def _least(values: Iterable[float | None]) -> float:
    return min((value for value in values if value is not None), default=float("inf"))
