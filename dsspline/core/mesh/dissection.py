"""Nested dissection: an order of elimination that keeps a mesh's Cholesky factor sparse."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import sparse

from dsspline.core.rows import Array

# Smaller leaves save fill, but cost more in calls to BLAS than they save.
_LEAF_SIZE = 32


@dataclass(frozen=True)
class Dissection:
    """A tree of fronts in postorder. Coupled unknowns lie on one path from a leaf to the root.

    Attributes
    ----------
    front : the front that eliminates each unknown.
    children : two fronts for each front, or -1.
    """

    front: Array
    children: Array

    @property
    def parent(self) -> Array:
        """Each front's parent; the root is its own."""
        parent = np.arange(len(self.children))
        fronts, sides = np.nonzero(self.children >= 0)
        parent[self.children[fronts, sides]] = fronts
        return parent

    def extended(self, links: sparse.csr_array) -> Dissection:
        """Add an unknown for each row of `links`, which marks the present unknowns that it meets.

        It joins the lowest front above all of those, so a station's offset is eliminated beside
        the station and an orbit's near the root. Two new unknowns may be coupled to each other
        if they meet a common one.
        """
        met, starts = self.front[links.indices], links.indptr[:-1]
        lowest, highest = np.minimum.reduceat(met, starts), np.maximum.reduceat(met, starts)
        parent = self.parent
        # In postorder, the first ancestor of the lowest that is not before the highest spans both.
        while (climbing := lowest < highest).any():
            lowest[climbing] = parent[lowest[climbing]]
        return replace(self, front=np.concatenate([self.front, lowest]))


def dissect(coordinates: Array, graph: sparse.csr_array) -> Dissection:
    """Halve the nodes (axes, nodes) of a symmetric graph again and again by straight cuts.

    Each cut takes the best of the axes and their diagonals, since one that follows the lines of
    the mesh holds the fewest nodes.
    """
    signs = product((-1, 0, 1), repeat=len(coordinates))
    heights = np.array([way for way in signs if way > (0,) * len(way)]) @ coordinates
    reach = np.array([np.maximum.reduceat(h[graph.indices], graph.indptr[:-1]) for h in heights])
    front = np.empty(coordinates.shape[1], np.int64)
    children: list[tuple[int, int]] = []

    def split(nodes: Array) -> int:
        if not len(nodes):
            return -1
        halves = (-1, -1)
        if len(nodes) > _LEAF_SIZE:
            before, after = _best_cut(heights[:, nodes], reach[:, nodes])
            if before.any() and after.any():
                halves = split(nodes[before]), split(nodes[after])
                nodes = nodes[~(before | after)]
        front[nodes] = len(children)
        children.append(halves)
        return len(children) - 1

    split(np.arange(len(front)))
    return Dissection(front, np.array(children))


def _best_cut(heights: Array, reach: Array) -> tuple[Array, Array]:
    """Two sets with no link between them; `reach` is the height of a node's highest neighbour."""
    level = (heights.mean(axis=1) + reach.mean(axis=1))[:, None] / 2
    before, after = reach <= level, heights > level
    n_before, n_after = before.sum(axis=1), after.sum(axis=1)
    best = np.argmax(n_before * n_after / (heights.shape[1] + 1 - n_before - n_after))
    return before[best], after[best]
