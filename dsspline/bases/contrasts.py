"""The covariances of many differences between nearby values of a surface, as slopes are."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from dsspline.bases.dense.contrasts import exact_covariances
from dsspline.bases.dense.smoother import DenseSmoother
from dsspline.core.rows import Array, Columns, length
from dsspline.core.smoother import Smoother, Solution

# Chance then leaves 1 / √(2 × 256), or 4.4%, in a standard error.
N_DRAWS = 256
# A batch of draws times its points.
_BATCH_ENTRIES, _LEAST_BATCH = 2**24, 4


def needs_sums(smoother: Smoother) -> bool:
    """Whether `contrast_covariances` reads a group's sums, which tasks must then carry."""
    return not isinstance(smoother, DenseSmoother)


def contrast_covariances(
    smoother: Smoother,
    solution: Solution,
    sums: Any,
    points: Columns,
    matrices: Sequence[sparse.csr_array],
) -> Array:
    """For k matrices (places, points) times the surface, the covariances (k, k, places).

    They are exact on knots. On a mesh that would take a solve for each place, so they come from
    seeded joint draws, which take `N_DRAWS` solves for all of them.
    """
    if isinstance(smoother, DenseSmoother):
        return exact_covariances(smoother, solution, points, matrices)
    used = np.unique(np.concatenate([own.indices for own in matrices]))
    points, matrices = {k: v[used] for k, v in points.items()}, [own[:, used] for own in matrices]
    total = np.zeros((len(matrices), len(matrices), matrices[0].shape[0]))
    if not length(points):
        return total
    room = 2 ** math.floor(math.log2(_BATCH_ENTRIES / length(points)))
    size, rng = int(np.clip(room, _LEAST_BATCH, N_DRAWS)), np.random.default_rng(0)
    means = smoother.evaluate(solution, points, False)[0]
    for _ in range(N_DRAWS // size):
        errors = np.subtract(smoother.draw(solution, sums, points, size, rng).T, means[:, None])
        errors = np.ascontiguousarray(errors)
        contrasts = [own @ errors for own in matrices]
        total += [[np.einsum("ij,ij->i", a, b) for b in contrasts] for a in contrasts]
    return total / N_DRAWS
