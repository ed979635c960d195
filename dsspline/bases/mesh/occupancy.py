"""Where the rows of a mesh lie, read from its sums."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dsspline.bases.mesh.smoother import MeshSmoother
from dsspline.bases.mesh.sums import MeshSums
from dsspline.bases.protocol import Wanted
from dsspline.core.geometry import longitude_latitude
from dsspline.core.rows import Array, take


@dataclass(frozen=True)
class MeshOccupancy:
    """An `Occupancy` with one place for each node that has rows: the mean of those rows."""

    spacing: float
    u: Array
    v: Array

    @staticmethod
    def of(smoother: MeshSmoother, sums: MeshSums) -> MeshOccupancy:
        """A row is the mean of its corners by their shares, so XᵀWX × nodes is XᵀW × rows."""
        n = len(sums.nodes)
        upper = sums.gram[:n, :n]
        nodes = np.vstack([smoother.term.embed(take(smoother.knots, sums.nodes)), np.ones(n)]).T
        totals = upper @ nodes + upper.T @ nodes - upper.diagonal()[:, None] * nodes
        totals = totals[totals[:, -1] > 0].T
        means = totals[:-1] / totals[-1]
        u, v = longitude_latitude(means) if smoother.term.spherical else means
        return MeshOccupancy(smoother.spacing, u, v)

    def places(self, step: int | None, wanted: Wanted) -> Iterator[tuple[Array, Array]]:
        """See `Occupancy.places`."""
        yield self.u, self.v
