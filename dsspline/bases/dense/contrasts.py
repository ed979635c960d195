"""The exact covariances of differences between nearby values of a surface on knots."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from dsspline.bases.dense.remainder import Remainder
from dsspline.bases.dense.smoother import DenseSmoother, _prior_sd
from dsspline.core.rows import Array, Columns, slabs, take
from dsspline.core.smoother import Solution

# Places at a time. The remainder's covariance is made between all their points, so it takes few.
_SLAB_PLACES, _JOINT_PLACES = 512, 48


def exact_covariances(
    smoother: DenseSmoother,
    solution: Solution,
    points: Columns,
    matrices: Sequence[sparse.csr_array],
) -> Array:
    """See `bases.contrasts.contrast_covariances`."""
    posterior, n, k = solution.posterior, matrices[0].shape[0], len(matrices)
    covariances = np.empty((k, k, n))
    for slab, some, weights in _slabs(points, matrices, _SLAB_PLACES):
        functions = np.zeros((weights.shape[0], len(posterior.coefficients)))
        for part, values in smoother._functions(posterior, some) if weights.nnz else ():
            functions += weights[:, part] @ values.T
        deviations = (functions @ posterior.root.T).reshape(k, slab.stop - slab.start, -1)
        covariances[..., slab] = np.einsum("aij,bij->abi", deviations, deviations)
    if remainder := smoother._remainder_of(solution):
        covariances += _prior_sd(solution) ** 2 * _in_gaps(remainder, points, matrices)
    return covariances


def _in_gaps(remainder: Remainder, points: Columns, matrices: Sequence[sparse.csr_array]) -> Array:
    """What the knots cannot represent, as far as the errors of the values count it."""
    n, k = matrices[0].shape[0], len(matrices)
    # One share holds for all points of a place, or its own slope would count as the surface's.
    sizes = sum(map(abs, matrices[1:]), abs(matrices[0]))
    used = np.flatnonzero(np.diff(sizes.indptr))
    firsts = sizes.indices[sizes.indptr[used]]
    beyond, factors = remainder._beyond(take(points, firsts))
    places, covariances = used[beyond], np.zeros((k, k, n))
    for slab, some, weights in _slabs(points, [own[places] for own in matrices], _JOINT_PLACES):
        joint = weights @ (weights @ remainder._covariance(some, some)).T
        blocks = joint.reshape(k, slab.stop - slab.start, k, -1)
        covariances[..., places[slab]] = np.einsum("aibi->abi", blocks) * factors[slab] ** 2
    return covariances


def _slabs(
    points: Columns, matrices: Sequence[sparse.csr_array], size: int
) -> Iterator[tuple[slice, Columns, sparse.csr_array]]:
    """Some places, the points that they use, and the matrices' weights on those, stacked."""
    for slab in slabs(matrices[0].shape[0], size):
        rows = sparse.vstack([own[slab] for own in matrices], format="csr")
        used, columns = np.unique(rows.indices, return_inverse=True)
        shape = rows.shape[0], len(used)
        yield slab, take(points, used), sparse.csr_array((rows.data, columns, rows.indptr), shape)
