"""A list of Datasets, DataFrames or other objects, each of which keeps its own metadata."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace

from dsspline.io.catalog import as_text
from dsspline.io.decode.extractor import Extractor
from dsspline.io.decode.names import GRANULE
from dsspline.io.single import Cut, Store


class ListStore(Store):
    """Its own catalog, which only describes names, is that of the first member with any rows."""

    def __init__(self, members: Sequence[Store]) -> None:
        self._members = tuple(members)
        labels = _own_labels(members)
        self.numbered = labels is None
        width = len(str(len(members) - 1))  # Labels are sorted as text.
        for place, member in enumerate(members):
            member.label = f"{place:0{width}}" if labels is None else labels[place]
            name = f"item {place} of the list" + ("" if labels is None else f" ({member.label})")
            member.catalog = replace(member.catalog, name=name)
        first = next(filter(_has_rows, members), members[0])
        self.catalog, self.label = replace(first.catalog, name="the list"), first.label
        paths = {path for member in members for path in (member.path, *member.files)}
        self.files = tuple(sorted(paths - {""}))

    @property
    def members(self) -> tuple[Store, ...]:
        return self._members

    def cut(self, extractor: Extractor) -> Cut:
        raise NotImplementedError("Each member is cut by its own extractor.")


def _has_rows(member: Store) -> bool:
    sizes = [item.size for item in member.catalog.fields.values()]
    return bool(sizes) and all(sizes)


def _own_labels(members: Sequence[Store]) -> list[str] | None:
    """Their attributes named granule, else their files' names or paths, if those all differ."""
    given = [as_text(member.catalog.attrs.get(GRANULE, "")) for member in members]
    paths = [m.path or (m.files[0] if len(m.files) == 1 else "") for m in members]
    for labels in (given, list(map(os.path.basename, paths)), paths):
        if all(labels) and len(set(labels)) == len(labels):
            return labels
    return None
