"""The nearest row to each point of a design (Meng et al., 2020, section 3.3)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from dsspline.core.hashing import hash_rows
from dsspline.core.rows import Array, Columns, join, length, slabs, take
from dsspline.core.selection.farthest import spread
from dsspline.core.selection.frame import Frame
from dsspline.core.selection.search import Thinning, distinct, first_of_each
from dsspline.core.stored import stored

_SLAB_ROWS = 65_536


@stored("nearest_search")
@dataclass(frozen=True)
class NearestSearch(Thinning):
    """Keeps the nearest row to each of the `targets`, which have shape (axes, points).

    A row becomes a knot when its target is also the nearest one to it. That settles two targets
    with one row, and keeps the targets inside a gap from crowding its edge. Farthest points of
    the sample replace the targets that lose.
    """

    frame: Frame
    targets: Array

    def thin(self, points: Columns) -> dict[str, Array]:
        kept = take(points, slice(0))
        for slab in slabs(length(points), _SLAB_ROWS):
            rivals = join([kept, take(points, slab)])
            nearest = nearest_points(self.frame.coordinates(rivals), self.targets, self.frame)
            kept = take(rivals, np.unique(nearest))
        return kept

    def choose(self, kept: Columns) -> dict[str, Array]:
        coordinates = self.frame.coordinates(kept)
        rows = nearest_points(coordinates, self.targets, self.frame)
        mutual = nearest_points(self.targets, coordinates[:, rows], self.frame)
        matched = distinct(self.space, take(kept, rows[mutual == np.arange(len(rows))]))
        if length(matched) == self.n_knots:
            return matched
        candidates = distinct(self.space, join([matched, kept, self.sample]))
        return spread(self.frame, candidates, self.n_knots, length(matched))


def nearest_points(points: Array, targets: Array, frame: Frame) -> Array:
    """For each target, the number of the nearest point; ties go to the least coordinates."""
    # Without repeats, few points tie.
    first = first_of_each(hash_rows(points, points.shape[1], 0))
    wraps = frame.periods > 0
    points, targets = points.T[first], targets.T.copy()
    for cloud in (points, targets):
        cloud[:, wraps] %= frame.periods[wraps]
    box = frame.periods if wraps.any() else None
    tree = KDTree(points, leafsize=64, compact_nodes=False, balanced_tree=False, boxsize=box)
    distances, numbers = tree.query(targets, k=2)
    nearest = numbers[:, 0]
    for tied in np.flatnonzero(distances[:, 0] == distances[:, 1]):
        close = np.array(tree.query_ball_point(targets[tied], distances[tied, 0] * (1 + 1e-9)))
        rivals = KDTree(points[close], boxsize=box).query(targets[tied], k=len(close))
        equal = close[rivals[1][rivals[0] == rivals[0][0]]]
        nearest[tied] = equal[np.lexsort(points[equal].T[::-1])[0]]
    return first[nearest]
