"""The normal equations of a dense fit: their sums, and their solution for every λ at once."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import brentq

from dsspline.core.compiled import compiled
from dsspline.core.criteria import LEVEL_SLOPE, Criterion
from dsspline.core.rows import Array, slabs
from dsspline.core.smoother import UnderdeterminedError
from dsspline.core.stored import stored
from dsspline.core.survey import sorted_labels
from dsspline.core.terms.parametric import level_codes
from dsspline.errors import InputError

# The random term with the most levels has a diagonal block; the others fill in.
MAX_SECONDARY_LEVELS = 3_000
# The sums by level are the largest array of a solve, so they are never copied whole.
_SLAB_LEVELS = 1_000

_EPSILON = np.finfo(float).eps
# Below the lower end the eigenvalues are rounding noise; above the upper the fit is S d alone.
_RELATIVE_RIDGES = np.logspace(-14.5, 8, 181)


@stored("level_sums", levels="level", sums="column level")
@dataclass(frozen=True)
class LevelSums:
    """For each (sorted) level of one random term, the weighted sum of every column."""

    levels: Array
    sums: Array


@stored("dense_sums", gram="column other_column")
@dataclass(frozen=True)
class DenseSums:
    """AᵀWA for A = [S, kernel columns, y − centre], whose first column is the constant.

    Attributes
    ----------
    centre : the weighted mean of y. Centring keeps the digits that squaring would lose.
    random : the sums by level, for each random term in the formula's order.
    crossings : for each pair of those terms, the weight of the rows at each pair of levels.
    """

    n_obs: int
    centre: float
    gram: Array
    random: tuple[LevelSums, ...] = ()
    crossings: tuple[sparse.csr_array, ...] = ()

    @property
    def weight(self) -> float:
        """Σw."""
        return float(self.gram[0, 0])

    @property
    def squares(self) -> float:
        """Σw(y − centre)²."""
        return float(self.gram[-1, -1])

    def merge(self, other: DenseSums) -> DenseSums:
        """The sums of both sets of rows."""
        share = other.gram[0, 0] / (self.gram[0, 0] + other.gram[0, 0])
        centre = self.centre + share * (other.centre - self.centre)
        gram = self.gram + other.gram
        for part in (self, other):
            # The constant column turns y − part.centre into y − centre exactly.
            shift, constant = part.centre - centre, part.gram[0]
            gram[-1] += shift * constant
            gram[:, -1] += shift * constant
            gram[-1, -1] += shift**2 * constant[0]
        random, crossings = _merge_levels((self, other), centre)
        return DenseSums(self.n_obs + other.n_obs, float(centre), gram, random, crossings)

    def corrected(self, n_obs: int, extra_squares: float) -> DenseSums:
        """The sums of stand-in points, given the true count and the Σwy² that they lack."""
        gram = self.gram.copy()
        gram[-1, -1] += extra_squares
        return replace(self, n_obs=n_obs, gram=gram)


def _merge_levels(
    parts: tuple[DenseSums, DenseSums], centre: float
) -> tuple[tuple[LevelSums, ...], tuple[sparse.csr_array, ...]]:
    merged, places = [], []
    for tables in zip(*(part.random for part in parts), strict=True):
        levels = sorted_labels([table.levels for table in tables])
        codes = [level_codes(levels, table.levels) for table in tables]
        sums = np.zeros((len(parts[0].gram), len(levels)))
        for part, table, code in zip(parts, tables, codes, strict=True):
            _add_columns(sums, code, table.sums)
            sums[-1, code] += (part.centre - centre) * table.sums[0]
        merged.append(LevelSums(levels, sums))
        places.append(codes)
    crossings = []
    for pair, (a, b) in enumerate(combinations(range(len(merged)), 2)):
        shape = len(merged[a].levels), len(merged[b].levels)
        first, second = (
            crossing(places[a][side][old.row], places[b][side][old.col], old.data, shape)
            for side, old in enumerate(part.crossings[pair].tocoo() for part in parts)
        )
        crossings.append(first + second)
    return tuple(merged), tuple(crossings)


def crossing(
    first: Array, second: Array, weights: Array, shape: tuple[int, int]
) -> sparse.csr_array:
    """The total weight at each pair of codes."""
    return sparse.csr_array((weights, (first, second)), shape=shape)


@compiled
def _add_columns(sums: Array, places: Array, part: Array) -> None:
    for j in range(len(part)):
        for i in range(len(places)):
            sums[j, places[i]] += part[j, i]


@compiled
def add_by_level(sums: Array, codes: Array, roots: Array, slab: Array) -> None:
    """Add a slab that is already scaled by the root weights to the sums of its rows' levels."""
    for j in range(len(slab)):
        totals, column = sums[j], slab[j]
        for i in range(len(codes)):
            totals[codes[i]] += column[i] * roots[i]


@dataclass(frozen=True)
class DenseSystem:
    """The Gram matrix of [S, features, y], where the features' penalty is the identity.

    Attributes
    ----------
    gram : what the coefficients are solved from.
    residual_gram : gives the Gram matrix of those columns less their predicted random effects,
        from which RSS and effective_dof follow. None without random effects: it is `gram`.
    random_dof, random_log_ratio : the random effects' parts of the diagnostics.
    """

    n_obs: int
    n_free: int
    gram: Array
    residual_gram: Callable[[], Array] | None = None
    random_dof: float = 0.0
    random_log_ratio: float = 0.0

    def transformed(self, features: Array) -> DenseSystem:
        """The system whose features are these combinations of the present ones."""
        residual = self.residual_gram
        return DenseSystem(
            self.n_obs,
            self.n_free,
            congruence(self.gram, self.n_free, features),
            residual and (lambda: congruence(residual(), self.n_free, features)),
            self.random_dof,
            self.random_log_ratio,
        )


def combine_rows(matrix: Array, n_free: int, features: Array) -> Array:
    """Replace the rows between the null space's and the last by `features`ᵀ times them."""
    combined = np.empty((n_free + features.shape[1] + 1, matrix.shape[1]))
    combined[:n_free], combined[-1] = matrix[:n_free], matrix[-1]
    np.matmul(features.T, matrix[n_free:-1], out=combined[n_free:-1])
    return combined


def congruence(gram: Array, n_free: int, features: Array) -> Array:
    """`combine_rows` on both sides."""
    return combine_rows(combine_rows(gram, n_free, features).T, n_free, features)


class RandomBlock:
    """The part ZᵀWZ + K of the normal equations, K holding a precision for each random term."""

    def __init__(self, sums: DenseSums, base: DenseSystem, features: Array | None) -> None:
        self._base = base
        sizes = [len(table.levels) for table in sums.random]
        self._order = sorted(range(len(sizes)), key=lambda term: -sizes[term])
        self._sizes = [sizes[term] for term in self._order]
        if sum(self._sizes[1:]) > MAX_SECONDARY_LEVELS:
            raise InputError(
                f"The random terms have {', '.join(map(str, sizes))} levels. Apart from the "
                f"largest they may have {MAX_SECONDARY_LEVELS:,} in all: leave one out."
            )
        tables = [sums.random[term].sums for term in self._order]
        if features is not None:
            tables = [combine_rows(table, base.n_free, features) for table in tables]
        self._first = tables[0]
        self._rest = np.hstack([tables[0][:, :0], *tables[1:]])
        counts = _level_gram(sums, self._order)
        self._cross = counts[: self._sizes[0], self._sizes[0] :]
        self._rest_counts = counts[self._sizes[0] :, self._sizes[0] :].toarray()
        self.typical_weights = np.array([np.median(table.sums[0]) for table in sums.random])

    def eliminate(self, precisions: Array) -> RandomElimination:
        """Eliminate the effects; `precisions` is error variance over effect variance, by term."""
        return RandomElimination(self, precisions)


class RandomElimination:
    """A `RandomBlock` factorised at given precisions: diagonally, then by a Schur complement."""

    def __init__(self, block: RandomBlock, precisions: Array) -> None:
        self._block = block
        self._precision = np.repeat(precisions[block._order], block._sizes)
        n_first = block._sizes[0]
        self._diagonal = block._first[0] + self._precision[:n_first]
        self._spill = sparse.diags_array(1 / self._diagonal) @ block._cross
        schur = block._rest_counts + np.diag(self._precision[n_first:])
        factor = np.linalg.cholesky(schur - (block._cross.T @ self._spill).toarray())
        self._inverse_root = np.linalg.inv(factor)
        self._rest = (block._rest - block._first @ self._spill) @ self._inverse_root.T
        self._gram = block._base.gram - self._rest @ self._rest.T
        for part in slabs(n_first, _SLAB_LEVELS):
            first = block._first[:, part] / np.sqrt(self._diagonal[part])
            self._gram -= first @ first.T
        log_determinant = np.log(self._diagonal).sum() + 2 * np.log(np.diag(factor)).sum()
        self._log_ratio = float(log_determinant - np.log(self._precision).sum())

    @property
    def system(self) -> DenseSystem:
        """What remains for the surface."""
        spill = self._spill @ self._inverse_root.T
        variances = np.concatenate(
            [1 / self._diagonal + (spill**2).sum(axis=1), (self._inverse_root**2).sum(axis=0)]
        )
        dof = float((1 - variances * self._precision).sum())
        base = self._block._base
        return DenseSystem(
            base.n_obs, base.n_free, self._gram, self._residual_gram, dof, self._log_ratio
        )

    def _effects_of(self, first: Array, rest: Array) -> Iterator[tuple[slice, Array]]:
        """The effects that some columns would be given, a slab of levels at a time."""
        rest, n_first = rest @ self._inverse_root, len(self._diagonal)
        for part in slabs(n_first, _SLAB_LEVELS):
            yield part, first[:, part] / self._diagonal[part] - rest @ self._spill[part].T
        yield slice(n_first, None), rest

    def _residual_gram(self) -> Array:
        gram = self._gram.copy()
        for part, effects in self._effects_of(self._block._first, self._rest):
            scaled = effects * np.sqrt(self._precision[part])
            gram -= scaled @ scaled.T
        return gram

    def effects(self, coefficients: Array) -> list[Array]:
        """Each term's predicted effects, given the coefficients of the surface."""
        residual = np.append(-coefficients, 1.0)[None]
        found = self._effects_of(residual @ self._block._first, residual @ self._rest)
        effects = np.concatenate([values[0] for _, values in found])
        parts = np.split(effects, np.cumsum(self._block._sizes)[:-1])
        return [parts[self._block._order.index(term)] for term in range(len(parts))]


def _level_gram(sums: DenseSums, order: list[int]) -> sparse.csr_array:
    blocks = {(a, a): sparse.diags_array(table.sums[0]) for a, table in enumerate(sums.random)}
    for (a, b), table in zip(combinations(range(len(order)), 2), sums.crossings, strict=True):
        blocks[a, b], blocks[b, a] = table, table.T
    return sparse.block_array([[blocks[a, b] for b in order] for a in order], format="csr")


class Ridge:
    """A `DenseSystem` diagonalised. The ridge μ that its methods take is n λ."""

    def __init__(self, system: DenseSystem) -> None:
        self.system = system
        m, gram = system.n_free, system.gram
        self._null_root = _inverse_root(gram[:m, :m], system.n_obs)
        self._explained = self._null_root.T @ gram[:m, m:]
        rest = gram[m:, m:] - self._explained.T @ self._explained
        eigenvalues, self._vectors = np.linalg.eigh(rest[:-1, :-1])
        # In a direction that the rows do not see, a small ridge would magnify rounding noise.
        seen = eigenvalues > 64 * _EPSILON * np.trace(gram[m:-1, m:-1])
        self.eigenvalues = eigenvalues * seen
        self.projections = self._vectors.T @ rest[:-1, -1] * seen
        self.squares = max(float(rest[-1, -1]), 0.0)
        self.least_squares = max(16 * _EPSILON * float(gram[-1, -1]), 1e-290)
        self.null_log_determinant = -2 * float(np.linalg.slogdet(self._null_root)[1])
        self.scale = max(self.eigenvalues[-1], _EPSILON * float(np.trace(gram[m:-1, m:-1])), 1e-290)

    @cached_property
    def _change_of_basis(self) -> Array:
        """Its columns are the combinations of [S, features, y] that diagonalise the system."""
        m, change = self.system.n_free, np.zeros_like(self.system.gram)
        change[m:-1, m:-1], change[-1, -1] = self._vectors, 1.0
        change[:m, :m] = self._null_root
        change[:m, m:] = -self._null_root @ self._explained @ change[m:, m:]
        return change

    @cached_property
    def residual_gram(self) -> Array | None:
        """`DenseSystem.residual_gram` in that basis."""
        if self.system.residual_gram is None:
            return None
        return self._change_of_basis.T @ self.system.residual_gram() @ self._change_of_basis

    def at(self, ridge: Any, cautious: bool = False) -> RidgeFit:
        """The diagnostics at one ridge or an array of them, real or complex."""
        return RidgeFit(self, np.asarray(ridge)[..., None], cautious)

    def best(self, criterion: Criterion) -> float:
        """The ridge that minimises the criterion."""
        grid = np.log(self.scale * _RELATIVE_RIDGES)
        values = criterion.objective(self.at(np.exp(grid), cautious=True))
        least = len(grid) - 1 - int(np.argmin(values[::-1]))

        # A minimum is flat, so its value locates it to half the digits; the slope's root gives
        # them all. A complex step differentiates without cancellation.
        def slope(log_ridge: float) -> float:
            fit = self.at(np.exp(log_ridge + 1e-20j), cautious=True)
            return float(np.imag(criterion.objective(fit)) * 1e20)

        low, high = grid[max(least - 1, 0)], grid[min(least + 1, len(grid) - 1)]
        if slope(low) < 0 < slope(high):
            return float(np.exp(brentq(slope, low, high, xtol=1e-11)))
        return float(np.exp(grid[least]))

    def is_bound(self, ridge: float, criterion: Criterion) -> bool:
        """Whether the criterion wants a smaller ridge than rounding allows, and this is it."""
        if ridge > self.scale * _RELATIVE_RIDGES[1]:
            return False
        here, above = criterion.objective(self.at(ridge * np.exp([0.0, 1.0]))).tolist()
        return above - here > LEVEL_SLOPE

    def coefficients(self, ridge: float) -> Array:
        """Those of [S, features]."""
        m = self.system.n_free
        shrunk = np.append(self.projections / (self.eigenvalues + ridge), -1.0)
        return self._change_of_basis[:-1, m:] @ shrunk

    def covariance_root(self, ridge: float) -> Array:
        """V such that σ² V Vᵀ is the posterior covariance of the coefficients."""
        spread = np.append(np.ones(self.system.n_free), (self.eigenvalues + ridge) ** -0.5)
        return self._change_of_basis[:-1, :-1] * spread


@dataclass(frozen=True)
class RidgeFit:
    """The `Diagnostics` of a `Ridge`, each computed only when a criterion asks for it.

    A cautious fit adds its own rounding error to its sums of squares, so that a search cannot
    mistake noise for a perfect fit.
    """

    path: Ridge
    ridge: Array
    cautious: bool

    @property
    def n_obs(self) -> int:
        return self.path.system.n_obs

    @property
    def n_free(self) -> int:
        return self.path.system.n_free

    @cached_property
    def _shrunk(self) -> Array:
        return self.path.projections / (self.path.eigenvalues + self.ridge)

    def _bounded(self, squares: Array) -> Array:
        noise = 4 * _EPSILON * self.path.scale * (self._shrunk**2).sum(axis=-1) * self.cautious
        return np.where(squares.real > 0, squares, 0.0) + noise + self.path.least_squares

    @property
    def deviance(self) -> Array:
        return self._bounded(self.path.squares - self._shrunk @ self.path.projections)

    @property
    def rss(self) -> Array:
        shrunk, gram, m = self._shrunk, self.path.residual_gram, self.n_free
        if gram is None:
            explained = shrunk * (self.path.projections + self.ridge * shrunk)
            return self._bounded(self.path.squares - explained.sum(axis=-1))
        explained = shrunk * (2 * gram[-1, m:-1] - shrunk @ gram[m:-1, m:-1])
        return self._bounded(gram[-1, -1] - explained.sum(axis=-1))

    @property
    def surface_dof(self) -> Array:
        """The degrees of freedom of the surface alone."""
        eigenvalues = self.path.eigenvalues
        return self.n_free + (eigenvalues / (eigenvalues + self.ridge)).sum(axis=-1)

    @property
    def effective_dof(self) -> Array:
        if self.path.residual_gram is None:
            return self.surface_dof
        diagonal, m = np.diag(self.path.residual_gram), self.n_free
        smooth = (diagonal[m:-1] / (self.path.eigenvalues + self.ridge)).sum(axis=-1)
        return self.path.system.random_dof + diagonal[:m].sum() + smooth

    @property
    def log_ratio(self) -> Array:
        fixed = self.path.null_log_determinant + self.path.system.random_log_ratio
        return fixed + np.log(1 + self.path.eigenvalues / self.ridge).sum(axis=-1)


def _inverse_root(gram: Array, n_obs: int) -> Array:
    """V with Vᵀ gram V = I, for the unpenalised functions."""
    if n_obs <= len(gram):
        raise UnderdeterminedError(
            f"{n_obs} usable rows are too few: the formula has {len(gram)} unpenalised functions, "
            "and needs more rows than that. Add data, or use a simpler formula."
        )
    sizes = np.sqrt(np.maximum(np.diag(gram), 1e-24 * gram[0, 0]))
    eigenvalues, vectors = np.linalg.eigh(gram / sizes / sizes[:, None])
    if eigenvalues[0] < 1e-13 * eigenvalues[-1]:
        raise UnderdeterminedError(
            "The unpenalised parts of the formula are collinear in these rows: a predictor is "
            "constant or a linear function of others, a level of a factor has no rows, or a few "
            "extreme weights drown the other rows. Leave out the term that adds nothing, add data "
            "that tell the terms apart, or bound the weights."
        )
    return vectors / np.sqrt(eigenvalues) / sizes[:, None]
