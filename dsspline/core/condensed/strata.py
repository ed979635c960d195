"""The combinations of labels that must not share a cell: groups, and levels of any kind."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dsspline.core.rows import Array, Rows
from dsspline.core.stored import stored


@stored("strata")
@dataclass(frozen=True)
class Strata:
    """Distinct combinations of labels, in lexical order, and the rows that have each."""

    labels: tuple[Array, ...]
    counts: Array

    def __len__(self) -> int:
        return len(self.counts)

    @staticmethod
    def of(columns: Sequence[Array], n_rows: int) -> tuple[Strata, Array]:
        """The strata of some rows, and each row's number among them in a new array."""
        codes = np.zeros(n_rows, np.int64)
        if not columns:
            return Strata((), np.array([n_rows])), codes
        for place, column in enumerate(columns):
            within, levels = pd.factorize(column, sort=True)
            codes = pd.factorize(codes * len(levels) + within, sort=True)[0] if place else within
        counts = np.bincount(codes)
        examples = np.empty(len(counts), np.intp)
        examples[codes] = np.arange(n_rows)
        return Strata(tuple(column[examples] for column in columns), counts), codes

    @staticmethod
    def of_rows(rows: Rows, labels: Sequence[str]) -> tuple[Strata, Array]:
        """`of` for the label of ``by=``, if any, and then these predictors."""
        group = [] if rows.group is None else [rows.group]
        return Strata.of(group + [rows.x[name] for name in labels], len(rows))

    def merge(self, other: Strata) -> tuple[Strata, Array, Array]:
        """The strata of both, and the new numbers of each one's, which keep their order."""
        columns = [np.concatenate(pair) for pair in zip(self.labels, other.labels, strict=True)]
        both, codes = Strata.of(columns, len(self) + len(other))
        counts = np.zeros(len(both), np.int64)
        np.add.at(counts, codes, np.concatenate([self.counts, other.counts]))
        return Strata(both.labels, counts), codes[: len(self)], codes[len(self) :]
