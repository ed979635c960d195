"""The dense arithmetic of a multifrontal Cholesky factor. All of it runs without the GIL.

A front eliminates k unknowns, which are coupled to m later ones: its boundary. It owns a
(k + m) × k panel [L11; L21] of the factor, and passes an m × m block to its parent. Both are
column-major, and only their lower triangles mean anything.
"""

from typing import NamedTuple

import numpy as np

from dsspline.core import blas
from dsspline.core.blas import LEFT, LOWER, NON_UNIT, PLAIN, RIGHT, TRANSPOSED
from dsspline.core.compiled import compiled
from dsspline.core.rows import Array


class Fronts(NamedTuple):
    """Where everything lies. Fronts are in postorder, and unknowns in order of elimination.

    Attributes
    ----------
    first : each front's first unknown, and then the number of unknowns.
    edge : where each front's part of `boundary` and `in_parent` starts, and then their length.
    boundary : the later unknowns that a front is coupled to, ascending.
    in_parent : the place of each of those among the rows of the parent's panel.
    children : two fronts for each front, or -1.
    panel : where each panel starts in the factor, and then the factor's length.
    block : where each block starts in the workspace, and then the workspace's length.
    """

    first: Array
    edge: Array
    boundary: Array
    in_parent: Array
    children: Array
    panel: Array
    block: Array


@compiled
def _shape(fronts: Fronts, front: int) -> tuple[int, int]:
    return (
        fronts.first[front + 1] - fronts.first[front],
        fronts.edge[front + 1] - fronts.edge[front],
    )


@compiled
def _exchange(fronts: Fronts, front: int, factor: Array, work: Array, upwards: bool) -> None:
    """Add the children's blocks into a front, or fill them from it."""
    k, m = _shape(fronts, front)
    for child in fronts.children[front]:
        if child < 0:
            continue
        places = fronts.in_parent[fronts.edge[child] : fronts.edge[child + 1]]
        size = len(places)
        for j in range(size):
            column = work[fronts.block[child] + j * size + j :]
            rows = places[j:]
            if places[j] < k:
                target, skipped = factor[fronts.panel[front] + places[j] * (k + m) :], 0
            else:
                target, skipped = work[fronts.block[front] + (places[j] - k) * m :], k
            # Unsigned indices spare the test for negative ones, in the hottest loops.
            if upwards:
                for i in range(size - j):
                    target[np.uint64(rows[i] - skipped)] += column[i]
            else:
                for i in range(size - j):
                    column[i] = target[np.uint64(rows[i] - skipped)]


@compiled
def factorise(fronts: Fronts, factor: Array, work: Array) -> bool:
    """Overwrite a matrix with its factor; False if it is not positive definite."""
    info = np.zeros(1, np.int32)
    for front in range(len(fronts.children)):
        k, m = _shape(fronts, front)
        panel, block = factor[fronts.panel[front] :], work[fronts.block[front] :]
        for i in range(m * m):
            block[i] = 0.0
        _exchange(fronts, front, factor, work, np.bool_(True))
        if k:
            blas.potrf((LOWER, k, panel, k + m, info))
        if info[0]:
            return False
        if k and m:
            below = panel[k:]
            blas.trsm((RIGHT, LOWER, TRANSPOSED, NON_UNIT, m, k, 1.0, panel, k + m, below, k + m))
            blas.syrk((LOWER, PLAIN, m, k, -1.0, below, k + m, 1.0, block, m))
    return True


@compiled
def invert(fronts: Fronts, factor: Array, work: Array) -> None:
    """Overwrite a factor with the inverse Σ on the same pattern, by Takahashi's recurrence.

    With Y = L21 L11⁻¹: Σ21 = −Σ22 Y and Σ11 = (L11 L11ᵀ)⁻¹ − Yᵀ Σ21. The blocks carry Σ22 down
    the tree; this is `factorise` run backwards, so they fit the same places in the workspace.
    """
    info = np.zeros(1, np.int32)
    for front in range(len(fronts.children) - 1, -1, -1):
        k, m = _shape(fronts, front)
        panel, block = factor[fronts.panel[front] :], work[fronts.block[front] :]
        below, y = panel[k:], np.empty(m * k)
        for j in range(k):
            source, target = below[j * (k + m) :], y[j * m :]
            for i in range(m):
                target[i] = source[i]
        if k and m:
            blas.trsm((RIGHT, LOWER, PLAIN, NON_UNIT, m, k, 1.0, panel, k + m, y, m))
            blas.symm((LEFT, LOWER, m, k, -1.0, block, m, y, m, 0.0, below, k + m))
        if k:
            blas.potri((LOWER, k, panel, k + m, info))
        if k and m:
            blas.gemm((TRANSPOSED, PLAIN, k, k, m, -1.0, y, m, below, k + m, 1.0, panel, k + m))
        _exchange(fronts, front, factor, work, np.bool_(False))


@compiled
def substitute_forwards(fronts: Fronts, factor: Array, x: Array) -> None:
    """Overwrite x (unknowns, r), which BLAS sees as its transpose, with L⁻¹ x."""
    r = x.shape[1]
    for front in range(len(fronts.children)):
        k, m = _shape(fronts, front)
        if not k:
            continue
        panel, own = factor[fronts.panel[front] :], x[fronts.first[front] :]
        blas.trsm((RIGHT, LOWER, TRANSPOSED, NON_UNIT, r, k, 1.0, panel, k + m, own, r))
        later = np.empty((m, r))
        blas.gemm((PLAIN, TRANSPOSED, r, m, k, 1.0, own, r, panel[k:], k + m, 0.0, later, r))
        for i in range(m):
            for j in range(r):
                x[fronts.boundary[fronts.edge[front] + i], j] -= later[i, j]


@compiled
def substitute_backwards(fronts: Fronts, factor: Array, x: Array) -> None:
    """Overwrite x (unknowns, r) with L⁻ᵀ x."""
    r = x.shape[1]
    for front in range(len(fronts.children) - 1, -1, -1):
        k, m = _shape(fronts, front)
        if not k:
            continue
        panel, own = factor[fronts.panel[front] :], x[fronts.first[front] :]
        later = np.empty((m, r))
        for i in range(m):
            for j in range(r):
                later[i, j] = x[fronts.boundary[fronts.edge[front] + i], j]
        blas.gemm((PLAIN, PLAIN, r, k, m, -1.0, later, r, panel[k:], k + m, 1.0, own, r))
        blas.trsm((RIGHT, LOWER, PLAIN, NON_UNIT, r, k, 1.0, panel, k + m, own, r))
