"""The normal equations, with the random effects eliminated."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse

from dsspline.core.dense.sums import DenseSums
from dsspline.core.rows import Array, slabs
from dsspline.errors import InputError

# The random term with the most levels has a diagonal block; the others fill in.
MAX_SECONDARY_LEVELS = 3_000
# The sums by level are the largest array of a solve, so they are never copied whole.
_SLAB_LEVELS = 1_000


@dataclass(frozen=True)
class System:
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

    def transformed(self, features: Array) -> System:
        """The system whose features are these combinations of the present ones."""
        residual = self.residual_gram
        return System(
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

    def __init__(self, sums: DenseSums, base: System, features: Array | None) -> None:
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

    def eliminate(self, precisions: Array) -> Elimination:
        """Eliminate the effects; `precisions` is error variance over effect variance, by term."""
        return Elimination(self, precisions)


class Elimination:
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
    def system(self) -> System:
        """What remains for the surface."""
        spill = self._spill @ self._inverse_root.T
        variances = np.concatenate(
            [1 / self._diagonal + (spill**2).sum(axis=1), (self._inverse_root**2).sum(axis=0)]
        )
        dof = float((1 - variances * self._precision).sum())
        base = self._block._base
        return System(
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
