"""Small arrays that every block reads whole, since they do not lie along the response."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dsspline.core.rows import Array
from dsspline.io.decode.columns import Excerpt, StoredColumn
from dsspline.io.decode.values import Decoded


@dataclass(frozen=True)
class Whole:
    """A `column` that was laid out as its own response, and so keeps its own shape."""

    column: StoredColumn

    @property
    def needs(self) -> tuple[StoredColumn, ...]:
        """What to read."""
        return (replace(self.column, axes=(None,) * len(self.column.axes)),)

    def decode(self, excerpt: Excerpt) -> Decoded:
        """All its values."""
        shape = np.shape(excerpt.arrays[self.column.path])
        return self.column.decode(replace(excerpt, region=tuple(slice(0, n) for n in shape)))


def with_gaps(decoded: Decoded) -> Array:
    """Numbers as float64, with NaN for every fault."""
    values, faulty = decoded.values.astype(float, copy=False), decoded.faulty()
    return values if faulty is None else np.where(faulty, np.nan, values)
