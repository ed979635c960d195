"""What one step's rows add to the equations of a sheet."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from dsspline.bases.stepped.solver.sheet import Sheet
from dsspline.bases.tiles.cells import TriangleSums
from dsspline.bases.tiles.solver.equations import DataTerms
from dsspline.core.rows import Array
from dsspline.errors import InputError

# Each takes a column as long as the sheet, and a solve.
MOST_LEVELS_A_STEP = 500


def check_step_levels(n_levels: int) -> None:
    """Refuse more random levels in one step than a task can hold."""
    if n_levels > MOST_LEVELS_A_STEP:
        raise InputError(
            f"Maps through time take up to {MOST_LEVELS_A_STEP} random levels in one step, and "
            f"one has {n_levels:,} or more. Use a label with fewer, such as the orbit, or a "
            "shorter step."
        )


class Observed:
    """Lines on a sheet, each times its scale. Y holds the response and the fixed effects' columns.

    Attributes
    ----------
    triangles, corners : each line's number in the mesh, and its local nodes.
    products : its sums of products of shares, scaled.
    random : its places (lines, random terms) among the `levels`, which are ascending columns.
    gram, moments, raw : XᵀWX, XᵀWY and YᵀWY.
    links, level_moments, level_gram : XᵀWZ, ZᵀWY and ZᵀWZ, for the random levels' columns Z.
    """

    def __init__(
        self,
        sheet: Sheet,
        lines: TriangleSums,
        local: Array,
        scales: Array,
        columns: Array,
        n_factors: int,
    ) -> None:
        self.triangles, self.corners = lines.triangles, sheet.window.corners[local]
        scales = scales * sheet.window.is_whole(self.corners)
        self.products = lines.sums[:, 1:7] * scales[:, None]
        self.levels, self.random = np.unique(lines.labels[:, n_factors:], return_inverse=True)
        check_step_levels(len(self.levels))
        every, m = np.concatenate([columns, self.levels]), len(columns)
        data = DataTerms.of(sheet.window.shape, self.corners, lines, scales, every)
        self.gram, self.moments = data.gram, np.ascontiguousarray(data.moments[:, :m])
        self.raw, self.links = data.products[:m, :m].copy(), sparse.csr_array(data.moments[:, m:])
        self.level_moments = data.products[m:, :m].copy()
        self.level_gram = sparse.csr_array(data.products[m:, m:])

    def explained(self, field: Array, offsets: Array) -> Array:
        """XᵀW times the fitted values of a field (nodes, columns) and its levels' offsets."""
        return self.gram @ field + self.links @ offsets

    def energy(self, field: Array, offsets: Array) -> float:
        """Σ w (fitted value)², over all columns."""
        beside = 2 * self.links.T @ field + self.level_gram @ offsets
        return float(np.vdot(field, self.gram @ field) + np.vdot(offsets, beside))

    def unexplained(self, field: Array, offsets: Array) -> Array:
        """YᵀW (Y − fitted values)."""
        return self.raw - self.moments.T @ field - self.level_moments.T @ offsets
