"""Local strengths: each patch's own optimum, shared out among its blocks, and then smoothed.

A *block* is a few cells of a patch. It carries *evidence* on each of the three shifts of
`roughness.field`: a weight, and that weight times its estimate. For the two variances the estimate
is the factor itself and not its log. Averages then allow for a rough block beside calm ones, and so
for a front that a gap may hide.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dsspline.bases.tiles.atlas import Pyramid
from dsspline.bases.tiles.cells import TriangleSums
from dsspline.bases.tiles.roughness.field import Roughness, ShiftGrid, cube_corners
from dsspline.bases.tiles.roughness.patches import PENALTY, Patch, PatchFit, patch_parts, slopes
from dsspline.bases.tiles.roughness.pooling import level_for
from dsspline.core.rows import Array
from dsspline.storage.packets import Packet

# Cells along a block, unless there would be more blocks than one process should hold.
_BLOCK_SIDE, _MOST_BLOCKS = 4, 400_000
# The curvature of each shift's prior in a patch. It is weak: the smoothing does the shrinking.
_PRIOR = np.diag([0.5, 0.5, 2.0])
_MOST_FITS, _LONGEST_MOVE, _LARGEST_SHIFT = 6, 2.5, 9.0
# A step that promises less, in −2 log L, is taken without another fit.
_SMALL_GAIN = 10.0
_LEAST_ROWS = 8
# Each grid is half as wide as the one before, and shrinks towards it with this weight of evidence.
_N_GRIDS, _SHRINKING = 6, 4.0
# A small rough spot, such as a few spoilt pixels at a swath's edge, is no sign of long waves. So on
# the grids narrower than a patch, a rise of the variance also raises the tension, by this factor.
_NARROW, _TAUTENING = 8, 1.0
_MOST_ALLOWANCE = 1.4
# In an update only so many of the finest grids change, so that other tiles stay as they are.
_N_UPDATED_GRIDS = 4


@dataclass(frozen=True)
class Gauging:
    """The task that gives the places (blocks, 3) and the evidence (blocks, 2, 3) of a tile.

    `ridges` are the logs of those of the `random_terms`; see `Patch.fit`.
    """

    pyramid: Pyramid
    roughness: Roughness
    stride: int
    block_side: int
    random_terms: Array
    ridges: Array

    def __call__(self, order: tuple[int, Packet]) -> tuple[Array, Array]:
        (atlas, stride), (tile, table) = level_for(self.pyramid, self.stride), order
        blocks, shifts = [(np.empty((0, 3)), np.empty((0, 2, 3)))], np.zeros(3)
        for parts in patch_parts(
            atlas, tile, TriangleSums.unpack(table), stride, self.roughness.order
        ):
            if (patch := Patch(*parts)).n_obs >= _LEAST_ROWS:
                fit, logs, shifts, information = self._optimised(patch, 0.7 * shifts)
                blocks.append(self._blocks(patch, fit, logs, shifts, information))
        places, evidence = map(np.concatenate, zip(*blocks, strict=True))
        return places, evidence

    def _optimised(self, patch: Patch, shifts: Array) -> tuple[PatchFit, Array, Array, Array]:
        """The last fit and its parameters, and the best shifts with their information."""
        for _ in range(_MOST_FITS):
            logs, *nudged = self.roughness.shifted(shifts + 1e-5 * np.eye(4, 3, -1))
            jacobian = (nudged - logs).T / 1e-5
            fit = patch.fit(np.append(logs, self.ridges), self.random_terms)
            information = jacobian.T @ fit.information[:4, :4] @ jacobian
            gradient = slopes(fit.energies, fit.dof)[:4] @ jacobian + _PRIOR @ shifts
            step = -np.linalg.solve(information + _PRIOR, gradient)
            moved = shifts + np.clip(step, -_LONGEST_MOVE, _LONGEST_MOVE)
            shifts = np.clip(moved, -_LARGEST_SHIFT, _LARGEST_SHIFT)
            if -gradient @ step < _SMALL_GAIN:
                break
        return fit, logs, shifts, information

    def _blocks(
        self, patch: Patch, fit: PatchFit, logs: Array, shifts: Array, information: Array
    ) -> tuple[Array, Array]:
        lattice = patch.lattice
        count = max(round(lattice.side / self.block_side), 1)
        i, j = np.clip(lattice.layout * count // lattice.side, 0, count - 1).astype(int)
        blocks = j * count + i

        def of_nodes(values: Array) -> Array:
            return np.bincount(blocks, values, count**2)

        def of_lines(values: Array) -> Array:
            return np.bincount(blocks[patch.corners].ravel(), values.repeat(3) / 3, count**2)

        def shares(values: Array) -> Array:
            kept = np.maximum(values[weights > 0], 1e-300)
            return kept / kept.sum()

        weights, dof = of_nodes(patch.node_weights), of_nodes(fit.leverages)
        spare = of_lines(patch.lines.sums[:, 0]) - dof
        energy = of_nodes(_energies(patch, patch.strengths(logs), fit.heights))
        # Where rows are sparse the information can be indefinite, and then tells nothing of a tilt.
        tilt = max(1 / np.linalg.inv(information + np.diag([1, 1, 1e-3]))[2, 2], 0.0)
        totals = np.minimum(
            [*information.diagonal()[:2], tilt], [fit.dof[0], *[fit.dof[PENALTY].sum()] * 2]
        )
        counts = np.array([shares(spare), shares(dof), shares(dof)]).T * totals
        sums = np.array([shares(of_lines(patch.squares(fit))), shares(energy), shares(dof)]).T
        sums *= totals * [*np.exp(shifts[:2]), shifts[2]]
        centres = np.array([of_nodes(patch.node_weights * along) for along in lattice.layout])
        places = patch.frame.vertices(centres[:, weights > 0] / weights[weights > 0])
        return places, np.stack([counts, sums], axis=1)


def _energies(patch: Patch, strengths: Array, heights: Array) -> Array:
    """Each node's part of the penalty."""
    stiffness, mass = patch.lattice.stiffness, patch.lattice.mass

    def along_edges(values: Array) -> Array:
        return values * (stiffness @ values) - stiffness @ values**2 / 2

    laplacian = stiffness @ heights / mass
    terms = along_edges(heights), mass * laplacian**2, along_edges(laplacian)
    return strengths @ terms[: len(strengths)]


def block_side(n_cells: float) -> int:
    """The cells along a block, where patches cover so many in all."""
    return max(_BLOCK_SIDE, round((n_cells / _MOST_BLOCKS) ** 0.5))


def with_shifts(roughness: Roughness, places: Array, evidence: Array, width: float) -> Roughness:
    """Fit grids to the blocks' evidence, from wide to `width`. Any earlier grids are amended."""
    if not len(places):
        return roughness
    counts, sums = evidence[:, 0], evidence[:, 1]
    grids, shifts = {grid.width: grid for grid in roughness.grids}, roughness.shifts(places)
    widths = sorted(grids)[:_N_UPDATED_GRIDS] or [width * 2**k for k in range(_N_GRIDS)]
    if not grids:
        # Far from the rows the variances are their means over all of them.
        shifts += _shrunk(counts.sum(axis=0)[None], sums.sum(axis=0)[None]) * [1, 1, 0]
        roughness = replace(roughness, logs=roughness.shifted(shifts[:1])[0])
        sums, shifts = _beyond(counts, sums, shifts), np.zeros_like(shifts)
    for width in reversed(widths):
        corners, shares = cube_corners(places / width)
        keys, local = np.unique(corners, return_inverse=True)
        entries = shares.ravel(), local.ravel(), np.arange(0, corners.size + 1, 8)
        spread = sparse.csr_array(entries, (len(places), len(keys)))
        found = _shrunk(spread.T @ counts, spread.T @ _beyond(counts, sums, shifts))
        shifts += spread @ found
        if width < _NARROW * min(widths):
            found[:, 2] -= _TAUTENING * np.maximum(found[:, 1], 0)
        grid = ShiftGrid(width, keys, found)
        grids[width] = grids[width] + grid if width in grids else grid
    # The more the variance differs between spots that have rows, the less is known of it in a gap.
    narrow = sum(grids[width].at(places)[:, 1] for width in widths if width < _NARROW * min(widths))
    allowance = roughness.allowance if roughness.grids else 1 + float(np.var(narrow))
    return replace(
        roughness, grids=tuple(grids.values()), allowance=min(allowance, _MOST_ALLOWANCE)
    )


def _beyond(counts: Array, sums: Array, shifts: Array) -> Array:
    """The evidence's sums for what some shifts leave."""
    return np.hstack([sums[:, :2] * np.exp(-shifts[:, :2]), (sums - counts * shifts)[:, 2:]])


def _shrunk(counts: Array, sums: Array) -> Array:
    means = (sums + _SHRINKING * np.array([1, 1, 0])) / (counts + _SHRINKING)
    return np.hstack([np.log(means[:, :2]), means[:, 2:]])
