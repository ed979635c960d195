"""Granules that overlap, or may be versions of each other although their times or tracks differ.

Two instruments in close formation look the same, so these get a warning rather than an error.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence

from dsspline.io.ledger import GranuleRecord
from dsspline.wording import listed

_LEAST_OVERLAP = 0.9
_TRACK_DEGREES = 15.0
# Bounds the work where thousands of files, one for each buoy say, share a period.
_MOST_NEIGHBOURS = 50


def lookalikes(
    earlier: Sequence[GranuleRecord], new: Sequence[GranuleRecord], paths: frozenset[str]
) -> list[str]:
    """A sentence on the used files that seem to repeat others, if any do."""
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
            close = one_end_stays and max(gaps[1::2]) <= _TRACK_DEGREES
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
