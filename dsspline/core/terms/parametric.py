"""Terms without a kernel: straight lines, factors and random effects."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from dsspline.core.rows import Array, Columns, length
from dsspline.core.stored import stored
from dsspline.core.terms.base import Extent, Formula, Margin, Term
from dsspline.core.terms.cubic import default_domain, parse_domain
from dsspline.errors import InputError
from dsspline.wording import shortlist


def level_codes(levels: Array, labels: Array) -> Array:
    """Each label's place among the distinct `levels`, or -1."""
    return pd.Index(levels).get_indexer(pd.Index(labels, dtype=labels.dtype, copy=False))


class Unpenalised(Term):
    """A term that is its own margin, since it needs no knots."""

    penalised: ClassVar[bool] = False
    conditional: ClassVar[bool] = False
    x: str

    @property
    def variables(self) -> tuple[str, ...]:
        return (self.x,)

    def bind(self, knots: Columns) -> Margin:
        return self

    def null(self, points: Columns) -> Array:
        """The unpenalised functions other than the constant, with shape (m, points)."""
        return np.empty((0, len(points[self.x])))

    def kernel(self, points: Columns, scale: Array, out: Array) -> None:
        """Zero: nothing is penalised."""
        out[...] = 0.0

    def between(self, first: Columns, second: Columns) -> Array:
        """Zero."""
        return np.zeros((len(first[self.x]), len(second[self.x])))

    def diagonal(self, points: Columns) -> Array:
        """Zero."""
        return np.zeros(len(points[self.x]))


@stored("linear")
@dataclass(frozen=True)
class Linear(Unpenalised):
    """A straight line. Times a smooth term, it gives a slope that varies.

    Parameters
    ----------
    x : str
        The predictor: numbers or times.
    domain : pair of numbers or dates, optional
        The line is zero at its middle. By default the data's range plus 5% on each side.
    """

    name: ClassVar[str] = "linear"
    x: str
    _: KW_ONLY
    domain: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if self.domain is not None:
            object.__setattr__(self, "domain", parse_domain(self, self.domain))

    def resolve(self, extent: Extent) -> Self:
        return replace(self, domain=self.domain or default_domain(self, extent))

    def null(self, points: Columns) -> Array:
        assert self.domain is not None
        low, high = self.domain
        return ((points[self.x] - low) / (high - low) - 0.5)[None]


@stored("bias")
@dataclass(frozen=True)
class Bias(Linear):
    """One function of a sensor's bias, which only a smoother's formula has.

    It has no predictor. The reader adds its column to the rows, and it is zero at points that lack
    the column, which puts every prediction on the reference's scale.
    """

    name: ClassVar[str] = "bias"

    @property
    def variables(self) -> tuple[str, ...]:
        return ()

    @property
    def label(self) -> str:
        return f"bias({self.x})"

    @property
    def column(self) -> str:
        """Its key in `Rows.x`."""
        return f"<{self.label}>"

    def embed(self, points: Columns) -> Array:
        return np.empty((0, length(points)))

    def resolve(self, extent: Extent) -> Self:
        return self

    def null(self, points: Columns) -> Array:
        return points[self.column][None] if self.column in points else np.zeros((1, length(points)))


def without_biases(formula: Formula) -> Formula:
    """The formula as its user knows it."""
    return Formula(tuple(effect for effect in formula.effects if not isinstance(effect[0], Bias)))


@stored("factor")
@dataclass(frozen=True)
class Factor(Unpenalised):
    """An offset for each label; the offsets sum to zero and are not shrunk.

    Parameters
    ----------
    x : str
        The labels: text or numbers.
    levels : sequence, optional
        All labels. By default those in the data.
    """

    name: ClassVar[str] = "factor"
    categorical: ClassVar[bool] = True
    x: str
    _: KW_ONLY
    levels: tuple[Any, ...] | None = None

    def __post_init__(self) -> None:
        if self.levels is not None:
            object.__setattr__(self, "levels", tuple(np.unique(self.levels).tolist()))

    def resolve(self, extent: Extent) -> Self:
        assert extent.levels is not None
        resolved = replace(self, levels=self.levels or tuple(extent.levels.tolist()))
        resolved.codes(extent.levels)
        return resolved

    def codes(self, labels: Array) -> Array:
        """Each label's place among the levels."""
        assert self.levels is not None
        codes = level_codes(np.array(self.levels), labels)
        if (codes < 0).any():
            known = shortlist(map(repr, self.levels), limit=10)
            raise InputError(
                f"{self.label} has no level {labels[codes < 0][:1].tolist()[0]!r}; its levels are "
                f"{known}. Leave those rows out, or fit again with data that include the level."
            )
        return codes

    def embed(self, points: Columns) -> Array:
        return self.codes(points[self.x]).astype(float)[None]

    def null(self, points: Columns) -> Array:
        # Orthonormal Helmert contrasts: their kernel is [same level] − 1/K, whatever the order.
        assert self.levels is not None
        codes = self.codes(points[self.x])
        k = np.arange(1, len(self.levels))[:, None]
        return ((codes < k) - k * (codes == k)) / np.sqrt(k * (k + 1.0))


@stored("random")
@dataclass(frozen=True)
class Random(Unpenalised):
    """An offset for each label, drawn from one normal distribution. Predictions leave it out.

    Parameters
    ----------
    x : str
        A variable, a file attribute, a dimension, or ``granule`` for the file.
    """

    name: ClassVar[str] = "random"
    categorical: ClassVar[bool] = True
    random: ClassVar[bool] = True
    x: str
