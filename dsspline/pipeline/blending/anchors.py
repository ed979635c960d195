"""Rows of almost no weight, which let a group of ``by=`` be solved though it lacks a sensor.

Such a group's estimate of that bias gets so wide an error that it counts for nothing in the pool.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dsspline.core.blocks import Blocks, Reader, Tally
from dsspline.core.rows import Rows
from dsspline.core.terms.parametric import Bias
from dsspline.io.sensors.calibration import LOT, SENSOR

# As a share of a group's weight: a thousand times what a mesh takes for collinear.
_WEIGHT = 1e-8


def anchors(sample: Rows, terms: Sequence[Bias], n_obs: int) -> Rows:
    """For each group a copy of one row for each term, and one without any."""
    assert sample.group is not None and sample.weights is not None
    codes = pd.factorize(sample.group)[0]
    first, n = np.unique(codes, return_index=True)[1], len(terms) + 1
    rows = sample[np.repeat(first, n)]
    weights = np.bincount(codes, sample.weights) * _WEIGHT * n_obs / len(sample)
    x = {name: values for name, values in rows.x.items() if name not in (LOT, SENSOR)}
    x |= {term.column: np.tile(np.eye(n)[k], len(first)) for k, term in enumerate(terms)}
    return replace(rows, x=x, weights=np.repeat(weights, n), granule=None)


def anchored(blocks: Blocks, rows: Rows) -> Blocks:
    """The blocks and one more, whose rows no tally counts."""
    reader = _AnchorReader(blocks.reader, len(blocks.sizes), rows)
    return replace(blocks, reader=reader, sizes=[*blocks.sizes, 1])


@dataclass(frozen=True, repr=False)
class _AnchorReader:
    reader: Reader
    last: int
    rows: Rows

    def read(self, block: int, chunks: Mapping[str, Any]) -> tuple[Rows | None, Tally]:
        return (self.rows, Tally()) if block == self.last else self.reader.read(block, chunks)

    def chunk_index(self, block: int, name: str) -> tuple[int, ...]:
        return self.reader.chunk_index(block, name)

    def describe(self, block: int) -> str:
        return "the sensors' biases" if block == self.last else self.reader.describe(block)
