"""Moved, copied and reprocessed granules, and those that may be: each observation counts once.

`used` holds the records of the files in the model, and `records` those of the new files by name.
"""

from __future__ import annotations

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from dsspline.errors import InputError
from dsspline.io.audit.ledger import COPY, SUPERSEDED, UNREADABLE, USED, GranuleRecord
from dsspline.io.locations import date_of
from dsspline.wording import listed

_SAME_TRACK_DEGREES = 0.1
_LEAST_OVERLAP = 0.9
_NEAR_TRACK_DEGREES = 15.0
# Bounds the work where thousands of files, one for each buoy say, share a period.
_MOST_NEIGHBOURS = 50


def recognise(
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


def refuse_changed(
    used: list[GranuleRecord], records: Mapping[str, GranuleRecord], paths: frozenset[str]
) -> None:
    """Refuse new values under a name that the model has read."""
    if names := [os.path.basename(new.path) for _, new in changed(used, records, paths)]:
        raise _stale(f"{listed(names)} now holds other values than the model read")


def changed(
    held: list[GranuleRecord], records: Mapping[str, GranuleRecord], paths: frozenset[str]
) -> Iterator[tuple[GranuleRecord, GranuleRecord]]:
    """Each held file whose name now has other values, with the new record."""
    by_path = {old.path: old for old in held}
    by_name = {os.path.basename(old.path): old for old in held if old.path not in paths}
    for new in (record for record in records.values() if record.status != UNREADABLE):
        if new.path in by_path:
            yield by_path[new.path], new
        elif _replaces(new, by_name.get(name := os.path.basename(new.path))):
            yield by_name[name], new


def _replaces(new: GranuleRecord, namesake: GranuleRecord | None) -> bool:
    """Archives with a folder for each day may give all their files one name, so times decide."""
    if namesake is None or namesake.content == new.content:
        return False
    # One at the same times and positions is left for `prefer` to judge.
    return _coeval(namesake, new) and not (new.place and new.place == namesake.place)


def _coeval(first: GranuleRecord, second: GranuleRecord) -> bool:
    if first.start is None or first.end is None or second.start is None or second.end is None:
        return True
    return first.start <= second.end and second.start <= first.end


def _stale(cause: str) -> InputError:
    return InputError(
        f"{cause}: it seems to have been reprocessed. To replace the old rows, update with "
        "on_change='refit' (--on-change refit on the command line). Fit the whole archive again "
        "for new knots too, or leave the new version out of the update."
    )


def mark_copies(used: list[GranuleRecord], records: dict[str, GranuleRecord]) -> None:
    """Of files with equal content, keep the one in the model, else the oldest."""
    originals = {old.content: old.name for old in used}
    for new in sorted(records.values(), key=lambda record: date_of(record.modified) or 0):
        if (
            new.status == USED
            and (first := originals.setdefault(new.content, new.name)) != new.name
        ):
            records[new.name] = replace(new, status=COPY, n_used=0, detail=first)


def mark_superseded(
    used: list[GranuleRecord], records: dict[str, GranuleRecord], prefer: str | None
) -> None:
    """Of versions of one granule keep that which `prefer` picks, or raise an error."""
    found = contests(used, records, prefer)
    if undecided := [versions for versions in found if winner(versions, prefer) is None]:
        raise _undecided(undecided, prefer, in_model=records.get(undecided[0][0].name) is None)
    for versions in found:
        best = winner(versions, prefer)
        assert best is not None
        for loser in (version for version in versions if version is not best):
            if loser.name not in records:
                raise _stale(f"{best.name} supersedes {loser.name}, which the model holds")
            records[loser.name] = replace(loser, status=SUPERSEDED, n_used=0, detail=best.name)


def contests(
    used: list[GranuleRecord], records: Mapping[str, GranuleRecord], prefer: str | None
) -> list[list[GranuleRecord]]:
    """The versions of each granule that has several, of which some are new. Held ones are first."""
    rivals = defaultdict(list)
    for record in [*used, *records.values()]:
        if record.status == USED and record.place and prefer != "all":
            rivals[record.place].append(record)
    return [
        sorted(versions, key=lambda version: (version.name in records, version.name))
        for coeval in rivals.values()
        for versions in _by_track(coeval)
        if len(versions) > 1 and any(version.name in records for version in versions)
    ]


def _by_track(records: list[GranuleRecord]) -> list[list[GranuleRecord]]:
    """Group the files whose tracks begin and end at nearly the same positions."""
    tracks = [([float(a) for a in record.track.split()] or [0.0] * 4, record) for record in records]
    groups: list[tuple[list[float], list[GranuleRecord]]] = []
    for track, record in sorted(tracks, key=lambda pair: pair[0][1]):
        home = None
        for other, members in reversed(groups):
            if track[1] - other[1] > _SAME_TRACK_DEGREES:
                break
            gaps = ((a - b + 180) % 360 - 180 for a, b in zip(track, other, strict=True))
            home = members if max(map(abs, gaps)) <= _SAME_TRACK_DEGREES else home
        if home is None:
            groups.append((track, home := []))
        home.append(record)
    return [members for _, members in groups]


def winner(versions: list[GranuleRecord], prefer: str | None) -> GranuleRecord | None:
    """The version that `prefer` picks, if it picks one."""

    def merit(record: GranuleRecord) -> str:
        if prefer == "newest":
            return "" if (date := date_of(record.modified)) is None else str(date)
        return os.path.basename(record.path) if prefer == "name" else record.version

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


def lookalikes(
    earlier: Sequence[GranuleRecord], new: Sequence[GranuleRecord], paths: frozenset[str]
) -> list[str]:
    """A sentence on the used files that seem to repeat others, if any do.

    Two instruments in close formation look the same, so these get a warning rather than an error.
    """
    fresh = {record.name for record in new}
    pairs = [pair for pair in _same_pass([*earlier, *new]) if fresh & set(pair)]
    sharing = [pair for pair in _sharing_rows([*earlier, *new]) if fresh & set(pair)]
    pairs = [pair for pair in pairs if pair not in sharing and pair[::-1] not in sharing]
    findings = {
        "have observations in common": sharing,
        "may be versions of one granule": pairs + _undated_replacements(earlier, new, paths),
    }
    return [
        f"{listed(' and '.join(pair) for pair in found)} {finding}, and both are counted. Remove "
        "one and fit again, or give Granules(prefer='all') if they are separate observations."
        for finding, found in findings.items()
        if found
    ]


def _sharing_rows(records: list[GranuleRecord]) -> list[tuple[str, str]]:
    """Files of overlapping periods with two witnesses in common; one may be just a shared edge."""
    holders: dict[str, tuple[str, float, float]] = {}
    shared: Counter[tuple[str, str]] = Counter()
    for record in records:
        if record.start is None or record.end is None:
            continue
        for witness in record.witnesses.split():
            name, start, end = holders.setdefault(witness, (record.name, record.start, record.end))
            if name != record.name and start <= record.end and record.start <= end:
                shared[name, record.name] += 1
    return [pair for pair, count in shared.items() if count > 1]


def _same_pass(records: list[GranuleRecord]) -> Iterator[tuple[str, str]]:
    tracked = [
        (record.start, record.end, [float(angle) for angle in record.track.split()], record.name)
        for record in records
        if record.start is not None and record.end is not None and record.track
    ]
    moving = sorted(item for item in tracked if item[0] < item[1] and item[2][:2] != item[2][2:])
    for place, (start, end, track, name) in enumerate(moving):
        for begins, ends, other, rival in moving[place + 1 : place + 1 + _MOST_NEIGHBOURS]:
            overlap = (min(end, ends) - begins) / (max(end, ends) - start)
            gaps = [abs((a - b + 180) % 360 - 180) for a, b in zip(track, other, strict=True)]
            # Files that agree in all of this differ in a level, or are refused as reprocessed.
            identical = (start, end, track) == (begins, ends, other)
            # Trimming moves one end of a track; tiles and neighbouring swaths differ at both.
            one_end_stays = min(max(gaps[:2]), max(gaps[2:])) <= 0.1
            close = one_end_stays and max(gaps[1::2]) <= _NEAR_TRACK_DEGREES
            if overlap >= _LEAST_OVERLAP and close and not identical:
                yield name, rival


def _undated_replacements(
    earlier: Sequence[GranuleRecord], new: Sequence[GranuleRecord], paths: frozenset[str]
) -> list[tuple[str, str]]:
    """Without times, the sign is that a file has left the archive as one of its size arrived."""
    if not any(old.path in paths for old in earlier):
        return []
    gone = {old.n_read: old.name for old in earlier if old.start is None and old.path not in paths}
    return [(gone[r.n_read], r.name) for r in new if r.start is None and r.n_read in gone]
