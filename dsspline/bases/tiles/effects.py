"""Linear, factor and random terms beside a mesh in tiles.

Each is a column Z of the rows, which the tiles smooth just as they smooth the response y. With A
the mesh's hat matrix, the effects β then solve (ZᵀW(I − A)Z + R) β = ZᵀW(I − A) y, where R holds
the ridges of the random terms. The surface is the smooth of y − Zβ, so no tile depends on β.

Columns have numbers that need no register: 0 for the response, then 1, 2, ... for the linear
terms, and a hash for each level of a factor or a random term.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dsspline.bases.mesh.solving import check_distinct
from dsspline.core.rows import Array, Columns
from dsspline.core.stored import stored
from dsspline.core.survey import hash_rows
from dsspline.core.terms.base import Formula, Term
from dsspline.core.terms.parametric import Factor, Linear
from dsspline.storage.packets import Packet

# Their equations are dense: about 1 GB, and a minute.
MOST_LEVELS = 5_000
_HASH_BITS = 52
_MOST_STEPS = 50
# Below this share of the rows, their spare degrees of freedom are lost in the error of the trace.
_LEAST_SPARE_SHARE = 0.02


def linear_terms(formula: Formula) -> list[Linear]:
    """Those with the columns 1, 2, and so on."""
    return [term for term in formula.terms if isinstance(term, Linear)]


def labelled_terms(formula: Formula) -> list[Term]:
    """The factors and the random terms."""
    return [term for term in formula.terms if term.categorical]


def level_columns(place: int, labels: Array) -> Array:
    """The columns of some labels of the term at this place among `labelled_terms`."""
    codes, distinct = pd.factorize(labels)
    if distinct.dtype.kind == "i":  # As floats, long numbers would fall together.
        is_long = np.abs(distinct) > 2**53
        hashes = hash_rows([distinct, np.where(is_long, distinct % 2**20, 0)], len(distinct), 0)
    else:
        hashes = hash_rows([distinct, np.zeros(len(distinct))], len(distinct), 0)
    return ((hashes >> np.uint64(64 - _HASH_BITS)).astype(np.int64) + (place + 1 << _HASH_BITS))[
        codes
    ]


def term_places(columns: Array) -> Array:
    """For each column its place among `labelled_terms`, or -1."""
    return (columns >> _HASH_BITS) - 1


def row_labels(formula: Formula, points: Columns, n_rows: int) -> Array:
    """The columns (rows, terms) of each row's levels."""
    labels = np.empty((n_rows, len(labelled_terms(formula))), np.int64)
    for place, term in enumerate(labelled_terms(formula)):
        own = points[term.variables[0]]
        labels[:, place] = level_columns(
            place, term.codes(own) if isinstance(term, Factor) else own
        )
    return labels


@stored("tile_effects", columns="column", contrast="column", means="column")
@dataclass(frozen=True)
class Effects:
    """The effects, and what the fit leaves of the rows. Sums are weighted by the local precision.

    Attributes
    ----------
    columns : all of them, ascending.
    contrast : 1 for the response and −β for the others, so that Y × contrast is y − Zβ.
    covariance : that of `contrast`.
    weight, means : Σw, and the mean of each column.
    ridges : the inverse variance of each random term.
    squares, effective_dof, random_dof : of the whole fit.
    scale : the factor that the residuals put on every variance.
    """

    columns: Array
    contrast: Array
    covariance: Array
    weight: float
    means: Array
    ridges: tuple[float, ...]
    squares: float
    effective_dof: float
    random_dof: float
    scale: float

    @property
    def sizes(self) -> Array:
        """How much each column may weigh in the surface."""
        return np.sqrt(self.contrast**2 + self.covariance.diagonal())

    def draws(self, n: int, spread: float, rng: np.random.Generator) -> Array:
        """`n` draws of `contrast`, with its errors times `spread`."""
        return self.contrast + spread * rng.multivariate_normal(
            np.zeros(len(self.columns)), self.covariance, n, "ignore", method="eigh"
        )


class _Totals:
    """The tiles' summaries, added up over all columns."""

    def __init__(self, columns: Array, summaries: Iterable[Packet]) -> None:
        self.weight = self.trace = 0.0
        self.sums = np.zeros(len(columns))
        self.raw, self.unexplained, self.residual = np.zeros((3, len(columns), len(columns)))
        for summary in (packet.open() for packet in summaries):
            places = np.searchsorted(columns, summary["columns"])
            self.weight += float(summary["weight"])
            self.trace += float(summary["trace"])
            self.sums[places] += summary["sums"]
            for name in ("raw", "unexplained", "residual"):
                getattr(self, name)[np.ix_(places, places)] += summary[name]


def estimate_effects(
    formula: Formula,
    levels: Sequence[Array],
    n_obs: int,
    is_scale_known: bool,
    summaries: Iterable[Packet],
) -> Effects:
    """Solve for the effects, and choose their ridges by REML.

    `levels` are the labels of each random term. Unless `is_scale_known`, the tiles' variances are
    right only up to one factor, which the residuals tell.
    """
    system = _EffectsSystem(formula, levels, summaries)
    counts = np.bincount(system.terms[system.terms >= 0])
    weight = system.totals.weight
    # The intercept can stand in for a single level, so nothing tells its size.
    ridges = np.where(
        counts > 1,
        np.maximum(system.by_term(system.matrix.diagonal()) / counts / 10, 1e-12 * weight),
        1e6 * weight,
    )
    for _ in range(_MOST_STEPS):
        effects, dof, squares = system.solved(ridges, None if is_scale_known else n_obs)
        # Fellner and Schall's step, whose fixed point is REML's optimum.
        better = np.clip(
            effects.scale * dof / np.maximum(squares, 1e-290), 1e-15 * weight, 1e6 * weight
        )
        before, ridges = ridges, np.where((counts > 1) & (dof > 1e-3), better, ridges)
        if np.abs(np.log(ridges / before)).max(initial=0) < 1e-3:
            break
    return effects


class _EffectsSystem:
    """ZᵀW(I − A)Z and its right side. The unknowns are the fixed effects, then the random levels.

    Attributes
    ----------
    terms : the random term of each unknown, or -1.
    """

    def __init__(
        self, formula: Formula, levels: Sequence[Array], summaries: Iterable[Packet]
    ) -> None:
        self._columns, self._fixed, random = _unknowns(formula, levels)
        self.totals = totals = _Totals(self._columns, summaries)
        self._means = totals.sums / totals.weight
        centred = totals.raw / totals.weight - np.outer(self._means, self._means)
        check_distinct(formula, self._fixed.T @ centred @ self._fixed)
        unexplained = _symmetric(totals.unexplained, term_places(self._columns), self._means)
        self._random = np.concatenate([np.empty(0, int), *random])
        beside = np.hstack([unexplained @ self._fixed, unexplained[:, self._random]])
        self.matrix = np.vstack([self._fixed.T @ beside, beside[self._random]])
        self._right = beside[0]
        self.terms = np.repeat(
            np.arange(-1, len(random)), [self._fixed.shape[1], *map(len, random)]
        )

    def by_term(self, values: Array) -> Array:
        """The sums over each random term's unknowns."""
        return np.bincount(self.terms + 1, values, 1)[1:]

    def solved(self, ridges: Array, n_obs: int | None) -> tuple[Effects, Array, Array]:
        """The effects, and each random term's dof and Σβ². With `n_obs`, the scale is estimated."""
        penalty, totals = np.append(ridges, 0.0)[self.terms], self.totals
        inverse = np.linalg.inv(self.matrix + np.diag(penalty))
        unknowns, dof = inverse @ self._right, self.by_term(1 - penalty * inverse.diagonal())
        contrast = (self._columns == 0) - self._by_column(unknowns)
        covariance = self._by_column(self._by_column(inverse).T)
        squares = max(float(contrast @ totals.residual @ contrast), 0.0)
        effective_dof, scale = totals.trace + float(np.vdot(covariance, totals.residual)), 1.0
        if n_obs is not None and n_obs - effective_dof > _LEAST_SPARE_SHARE * n_obs:
            scale = squares / (n_obs - effective_dof)
        about = (
            self._columns,
            contrast,
            covariance,
            totals.weight,
            self._means,
            tuple(ridges.tolist()),
        )
        return (
            Effects(*about, squares, effective_dof, float(dof.sum()), scale),
            dof,
            self.by_term(unknowns**2),
        )

    def _by_column(self, unknowns: Array) -> Array:
        result = self._fixed @ unknowns[self.terms < 0]
        result[self._random] += unknowns[self.terms >= 0]
        return result


def fixed_effect_columns(formula: Formula) -> Array:
    """Those of the response, the linear terms and the factors' levels, ascending."""
    return _unknowns(formula.fixed, ())[0]


def _unknowns(formula: Formula, levels: Sequence[Array]) -> tuple[Array, Array, list[Array]]:
    """All columns, their weights (columns, m) in each fixed effect, and those of random terms."""
    n_linear, labels = len(linear_terms(formula)), iter(levels)
    blocks = [(np.arange(1, n_linear + 1), np.eye(n_linear))]
    random = []
    for place, term in enumerate(labelled_terms(formula)):
        if isinstance(term, Factor):
            known = np.array(term.levels, object if isinstance(term.levels[0], str) else None)  # type: ignore[index]
            blocks.append(
                (level_columns(place, np.arange(len(known))), term.null({term.x: known}).T)
            )
        else:
            random.append(level_columns(place, next(labels)))
    columns = np.sort(np.concatenate([[0], *(own for own, _ in blocks), *random]))
    fixed = [np.zeros((len(columns), weights.shape[1])) for _, weights in blocks]
    for matrix, (own, weights) in zip(fixed, blocks, strict=True):
        matrix[np.searchsorted(columns, own)] = weights
    return columns, np.hstack(fixed), [np.searchsorted(columns, own) for own in random]


def _symmetric(unexplained: Array, terms: Array, means: Array) -> Array:
    """YᵀW(I − A)Y, with the properties that the tiles' small errors and `FAINT` spoil."""
    # Entry (i, j) needs the smooth of j only in the rows of i, and the response's is never cut.
    matrix = (unexplained + unexplained.T) / 2
    matrix[:, terms < 0] = unexplained[:, terms < 0]
    matrix[terms < 0] = matrix[:, terms < 0].T
    # A term's levels add up to a constant, which the mesh explains entirely.
    for term in np.unique(terms[terms >= 0]):
        own = terms == term
        matrix[:, own] -= np.outer(matrix[:, own].sum(axis=1), means[own])
        matrix[own] -= np.outer(means[own], matrix[own].sum(axis=0))
    values, vectors = np.linalg.eigh(matrix[1:, 1:])
    negative = vectors[:, values < 0]
    matrix[1:, 1:] -= negative * values[values < 0] @ negative.T
    return matrix
