"""Reading the rows as departures from a background."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dsspline.core.blocks import Blocks, Reader, Tally
from dsspline.core.rows import Rows, from_days
from dsspline.errors import InputError
from dsspline.io.background.field import Background


def departing(blocks: Blocks, background: Background | None) -> Blocks:
    """The blocks whose responses are less the background, if there is one."""
    if background is None:
        return blocks
    return replace(blocks, reader=_DepartureReader(blocks.reader, background))


@dataclass(frozen=True, repr=False)
class _DepartureReader:
    reader: Reader
    background: Background

    def read(self, block: int, chunks: Mapping[str, Any]) -> tuple[Rows | None, Tally]:
        rows, tally = self.reader.read(block, chunks)
        if rows is None or not len(rows):
            return rows, tally
        guesses = self.background.at(rows.x, rows.group)
        if np.isnan(guesses).any():
            raise self._beyond(block, rows[np.isnan(guesses)])
        return replace(rows, y=rows.y - guesses), tally

    def chunk_index(self, block: int, name: str) -> tuple[int, ...]:
        return self.reader.chunk_index(block, name)

    def describe(self, block: int) -> str:
        return self.reader.describe(block)

    def _beyond(self, block: int, rows: Rows) -> InputError:
        place = [f"{axis.name} = {rows.x[axis.name][0]:g}" for axis in self.background.axes]
        remedy = "Give one that covers the rows, or leave them out with where="
        if (times := self.background.times) is not None and not times.cycle:
            days: Any = rows.group if times.name is None else rows.x[times.name]
            place.append(str(from_days(days[0]).astype("M8[m]")))
            remedy += (
                ". An update takes later dates as background=. In place of dates, a climatology "
                "has the dimension 'month' or 'dayofyear', and one field for all times has none"
            )
        return InputError(
            f"The background, {self.background.description}, does not reach {len(rows):,} of the "
            f"rows in {self.describe(block)}, such as one at {', '.join(place)}. {remedy}."
        )
