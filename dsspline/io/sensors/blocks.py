"""The blocks of several sensors, laid end to end."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dsspline.core.blocks import Blocks, Evidence, Tally
from dsspline.core.rows import Array, Rows
from dsspline.core.terms.parametric import Bias
from dsspline.io.arrays.joining import ChainedReader, JoinedBlocks, end_to_end
from dsspline.io.audit.fingerprints import Fingerprint
from dsspline.io.decode.transforms import ResponseTransform
from dsspline.io.sensors.calibration import LOT, SENSOR, THINNED, Calibration, counts_left, lots_of


@dataclass(frozen=True)
class Conversion:
    """Turns a sensor's rows into the blend's.

    Attributes
    ----------
    names : the sensor's name for each of the model's predictors.
    amounts : those predictors that tell rows apart for thinning.
    apart : the labels that no two sensors may share.
    terms : those of all sensors' biases.
    scale : the fit's transform, if these rows are read without it.
    """

    sensor: Calibration
    names: Mapping[str, str]
    amounts: tuple[str, ...]
    apart: tuple[str, ...]
    terms: tuple[Bias, ...]
    scale: ResponseTransform | None

    def __call__(self, rows: Rows, audit: bool) -> Rows:
        rows = replace(rows, x={name: rows.x[own] for name, own in self.names.items()})
        if self.scale is None:
            return self._converted(rows, audit)
        with np.errstate(all="ignore"):
            fitted = replace(rows, x={**rows.x, "<y>": rows.y}, y=self.scale.forward(rows.y))
            rows = self._converted(fitted, audit)
            natural = self.scale.inverse(rows.y)
        return replace(rows, y=np.where(np.isfinite(natural), natural, rows.x["<y>"]))

    def _converted(self, rows: Rows, audit: bool) -> Rows:
        if audit or self.sensor.halvings:
            lots = lots_of(rows, self.amounts)
            rows = replace(rows, x={**rows.x, LOT: lots}) if audit else rows
            rows = rows[self.sensor.keeps(lots)] if self.sensor.halvings else rows
        labels = {name: self._prefixed(rows.x[name]) for name in self.apart}
        return self.sensor.applied(replace(rows, x={**rows.x, **labels}), self.terms)

    def _prefixed(self, labels: Array) -> Array:
        codes, distinct = pd.factorize(labels)
        # A table with gaps holds whole numbers as floats, and the next one may not.
        plain = (
            int(v) if isinstance(v, float) and v.is_integer() else v for v in distinct.tolist()
        )
        return np.array([f"{self.sensor.name}: {label}" for label in plain], object)[codes]


class SensorNote(NamedTuple):
    """Of one block: the sensor's place, its reader's own tally, and its `counts_left`."""

    place: int
    tally: Tally
    counts: tuple[int, ...]

    def n_left(self, halvings: int) -> int:
        """The block's rows after so many halvings, and no fewer than it was read with."""
        return self.counts[halvings] if halvings < len(self.counts) else 0


@dataclass(frozen=True, repr=False)
class _JoinedReader:
    chain: ChainedReader
    conversions: tuple[Conversion, ...]
    audit: bool
    names_files: bool

    def read(self, block: int, chunks: Mapping[str, Any]) -> tuple[Rows | None, Tally]:
        place, _ = self.chain.locate(block)
        rows, tally = self.chain.read(block, chunks)
        counts: tuple[int, ...] = ()
        if rows is not None and len(rows):
            rows = self.conversions[place](rows, self.audit)
            rows = rows if self.names_files else replace(rows, granule=None)
            if self.audit:
                rows = replace(rows, x={**rows.x, SENSOR: np.full(len(rows), place)})
                counts = tuple(np.trim_zeros(counts_left(rows.x[LOT]), "b").tolist())
        n_kept = 0 if rows is None else len(rows)
        thinned = {THINNED: tally.n_used - n_kept} if n_kept < tally.n_used else {}
        # As a plain tuple, which a checkpoint can hold.
        notes = (tuple(SensorNote(place, tally, counts)),) if self.audit else ()
        return rows, Tally(n_kept, {**tally.dropped, **thinned}, notes)

    def chunk_index(self, block: int, name: str) -> tuple[int, ...]:
        return self.chain.chunk_index(block, name)

    def describe(self, block: int) -> str:
        name = self.conversions[self.chain.locate(block)[0]].sensor.name
        return f"{self.chain.describe(block)} of the sensor {name!r}"


def joined(
    parts: Sequence[Blocks], conversions: Sequence[Conversion], audit: bool, names_files: bool
) -> JoinedBlocks:
    """All the sensors' blocks. Their identity leaves out the calibration, which is a result."""
    # A table of buoys in memory is known by its values, which stand in for its stamps.
    identities = [
        {} if part.identity is None and part.in_memory else part.identity for part in parts
    ]
    decodings = [part.evidence and part.evidence.decoding for part in parts]
    return end_to_end(
        parts,
        _JoinedReader(ChainedReader.of(parts), tuple(conversions), audit, names_files),
        None if None in identities else {"sensors": identities},
        Evidence(partial(_stamps, parts), partial(_agree, parts), decodings),
    )


def _stamps(parts: Sequence[Blocks]) -> str | None:
    stamps = [_stamps_of(part) for part in parts]
    return None if None in stamps else str(stamps)


def _stamps_of(part: Blocks) -> str | None:
    if part.identity is not None:
        return "" if part.evidence is None else part.evidence.stamps()
    read = (part.reader.read(block, {})[0] for block in range(len(part.sizes)))
    return str([Fingerprint.of_rows(rows).total for rows in read if rows is not None])


def _agree(parts: Sequence[Blocks], first: tuple[Any, ...], second: tuple[Any, ...]) -> bool:
    old, new = SensorNote(*first), SensorNote(*second)
    evidence = parts[old.place].evidence
    return evidence is None or evidence.agree(old.tally.notes[0], new.tally.notes[0])
