"""Which files of a folder of tables a model holds. One record stands for all that came together."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from dsspline.errors import InputError, warn
from dsspline.io.audit.ledger import DataRecord
from dsspline.io.tables.batches import is_table
from dsspline.wording import counted, listed


@dataclass(frozen=True)
class TableListing:
    """The tables that were given, with each one's size and date by path; and `Granules.gone`.

    The `stale` ones are files that the log of a Delta table has taken out.
    """

    stamps: Mapping[str, str]
    gone: str | None = None
    stale: frozenset[str] = frozenset()

    def replaces(self, record: DataRecord) -> bool:
        """Whether these tables are a later state of a record's."""
        held = tables_of(record).keys()
        return bool(held & {*self.stamps, *self.stale}) or (bool(held) and self.gone == "withdraw")

    def repeats(self, record: DataRecord) -> bool:
        """Whether any is certainly a file whose rows a record has, or was rewritten from one."""
        held = tables_of(record)
        is_kept = any(own and own == self.stamps.get(path) for path, own in held.items())
        return is_kept or bool(self.stale & held.keys())

    def unread(self, records: Sequence[DataRecord]) -> list[str] | None:
        """The files to add; None if all must take the place of the records that they follow."""
        held = {path: stamp for record in records for path, stamp in tables_of(record).items()}
        changed = [p for p, own in self.stamps.items() if p in held and (own or None) != held[p]]
        changed += [path for path in held if path in self.stale]
        gone = [path for path in held if path not in self.stamps]
        if gone and self.gone == "withdraw":
            return None
        if changed:
            self._refuse_loss(changed, records)
            return None
        folders = set(map(os.path.dirname, self.stamps))
        gone = [p for p in gone if os.path.dirname(p) in folders and not os.path.exists(p)]
        if gone and self.gone is None:
            warn(
                f"Kept the rows of {counted(len(gone), 'table')} that the data lack "
                f"({listed(gone, 3)}). Give Granules(gone='keep') if old files are dropped, or "
                "gone='withdraw' to take the rows out (--gone on the command line)."
            )
        return [path for path in self.stamps if path not in held]

    def _refuse_loss(self, changed: Sequence[str], records: Sequence[DataRecord]) -> None:
        held = (path for record in records if self.replaces(record) for path in tables_of(record))
        if lacking := [path for path in held if path not in self.stamps and path not in self.stale]:
            raise InputError(
                f"{listed(changed, 3)} changed, so the tables that the model read with those must "
                f"be read again, and the data lack {listed(lacking, 3)}. Give those too, or take "
                "their rows out with Granules(gone='withdraw') (--gone on the command line)."
            )


def tables_of(record: Any) -> dict[str, str]:
    """The stamp of each table in a record by path, which is empty if it is not known."""
    if not isinstance(record, DataRecord):
        return {}
    paths = (record.path,) if record.path else record.files
    if record.stamps:
        return dict(zip(paths, record.stamps, strict=True))
    return dict.fromkeys(filter(is_table, paths), "")


def as_one_read(records: Iterable[Any]) -> list[Any]:
    """Some records with each sensor's tables as one, as a read of all those would give them."""
    others, tables = [], dict[str, DataRecord]()
    for record in records:
        if not tables_of(record):
            others.append(record)
        elif (earlier := tables.get(record.sensor)) is None:
            tables[record.sensor] = record
        else:
            total = (int(earlier.content, 16) + int(record.content, 16)) % 2**64
            n_used = earlier.n_used + record.n_used
            tables[record.sensor] = replace(earlier, content=f"{total:016x}", n_used=n_used)
    return [*others, *tables.values()]
