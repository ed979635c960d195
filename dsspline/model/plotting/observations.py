"""The pass that reads a bounded sample of the rows for each panel."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dsspline.core.rows import Rows
from dsspline.core.survey import Sample, hash_rows
from dsspline.engine.passes import Engine
from dsspline.engine.reading import audit
from dsspline.io.sources import open_source
from dsspline.model.blanking import Blanking, Ranges
from dsspline.pipeline.compatibility import check_compatible
from dsspline.storage.state import State

# About as many as a printed map has pixels.
MOST_ROWS = 150_000


@dataclass(frozen=True)
class Slice:
    """The rows of one group within some ranges and masks, and with some labels."""

    ranges: Ranges
    labels: dict[str, Any]
    longitude: str | None
    group: Any
    blanking: Blanking

    def of(self, rows: Rows) -> Rows:
        """Those of a batch."""
        kept = np.ones(len(rows), bool) if rows.group is None else rows.group == self.group
        for name, (low, high) in self.ranges.items():
            beyond = (rows.x[name] - low) % 360.0 if name == self.longitude else rows.x[name] - low
            kept &= (beyond >= 0) & (beyond <= high - low)
        for name, label in self.labels.items():
            kept &= rows.x[name] == label
        return Rows(rows.x, rows.y)[self.blanking.kept(rows.x, kept)]


@dataclass(frozen=True)
class _Sampling:
    """The reduction that gives a `Sample` of each slice."""

    slices: tuple[Slice, ...]

    def summarise(self, rows: Rows) -> list[Sample]:
        parts = (own.of(rows) for own in self.slices)
        return [
            Sample.of(own, hash_rows([*own.x.values(), own.y], len(own), 0), MOST_ROWS)
            for own in parts
        ]

    def merge(self, first: list[Sample], second: list[Sample]) -> list[Sample]:
        return list(map(Sample.merge, first, second))


def read_observations(state: State, data: Any, slices: list[Slice]) -> list[Rows]:
    """The rows that the model would use, in the data's units and in random order."""
    with Engine() as engine:
        source = check_compatible(state, open_source(data, state.specification.request.y))
        request = replace(state.specification.request, transform=None)
        samples, _ = audit(engine, source, request, _Sampling(tuple(slices)), "sampling")
    return [sample.rows for sample in samples]
