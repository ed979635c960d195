"""Weighted points that stand in for the rows of cells, and the error that this makes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dsspline.bases.dense.condensed.cells import Cells, fill_simplices
from dsspline.core.blocks import Tally
from dsspline.core.groups import Solved, Solving, indices_by_label, split_groups
from dsspline.core.rows import Array, Rows, slabs
from dsspline.core.smoother import Smoother
from dsspline.core.stored import stored

BLOCK_ROWS = 16_384


@dataclass(frozen=True)
class StandIns:
    """A few points for each cell, with its weight, means and covariances.

    Attributes
    ----------
    rows : the points.
    corrections : for each group, its true number of rows, and the Σwy² that its points lack.
    spread : the weighted RMS of the cells' variances of position, which sets the error.
    """

    rows: Rows
    corrections: dict[Any, tuple[int, float]]
    spread: float

    @staticmethod
    def of(cells: Cells, labels: tuple[str, ...]) -> StandIns:
        """`labels` is as for `Condensing`."""
        grid, (strata, *along) = cells.grid, cells.indices
        # A simplex is lopsided. Turning every other one round cancels that between neighbours.
        signs = 1.0 - 2 * (sum(along) % 2)
        most = len(cells) * (len(along) + 1)
        owners, points = np.empty(most, np.intp), np.empty((len(along) + 2, most))
        squares = np.empty(len(cells))
        n = fill_simplices(cells.moments, signs, owners, points, squares)
        owners, (weights, *offsets, y) = owners[:n], points[:, :n]
        x = {
            axis.name: axis.low + (index[owners] + 0.5 + offset) * axis.step
            for axis, index, offset in zip(grid.axes, along, offsets, strict=True)
        }
        columns = [column[strata[owners]] for column in cells.strata.labels]
        group = columns.pop(0) if len(columns) > len(labels) else None
        x.update(zip(labels, columns, strict=True))
        lacking = np.bincount(strata, squares, len(cells.strata))
        rows = Rows(x, y + grid.centre, weights.copy(), group)
        return StandIns(rows, _by_group(cells, lacking, group is not None), _spread(cells))

    @property
    def sizes(self) -> list[int]:
        """The points in each block."""
        return [slab.stop - slab.start for slab in slabs(len(self.rows), BLOCK_ROWS)]

    def read(self, block: int, chunks: Mapping[str, Any]) -> tuple[Rows, Tally]:
        """See `Reader.read`."""
        rows = self.rows[block * BLOCK_ROWS : (block + 1) * BLOCK_ROWS]
        return rows, Tally(len(rows))

    def chunk_index(self, block: int, name: str) -> tuple[int, ...]:
        """See `Reader.chunk_index`."""
        return (block,)

    def describe(self, block: int) -> str:
        """See `Reader.describe`."""
        return f"block {block} of the condensed data"


def _by_group(cells: Cells, squares: Array, grouped: bool) -> dict[Any, tuple[int, float]]:
    groups = indices_by_label(cells.strata.labels[0]) if grouped else [(None, slice(None))]
    return {
        label: (int(cells.strata.counts[index].sum()), max(float(squares[index].sum()), 0.0))
        for label, index in groups
    }


def _spread(cells: Cells) -> float:
    size, sums = len(cells.grid.axes) + 2, cells.moments
    diagonal = np.flatnonzero(np.equal(*np.triu_indices(size)))
    variances = np.zeros(len(cells))
    for place, axis in enumerate(cells.grid.axes, start=1):
        if axis.count > 1:
            variances += sums[:, diagonal[place]] / sums[:, 0] - (sums[:, place] / sums[:, 0]) ** 2
    return cells.grid.spacing**2 * math.sqrt(np.average(variances**2, weights=sums[:, 0]))


@stored("solving_corrected")
@dataclass(frozen=True)
class SolvingCorrected:
    """Solves the sums of stand-in points as those of the rows."""

    solving: Solving
    corrections: dict[Any, tuple[int, float]]

    def __call__(self, sums: dict[Any, Any]) -> Solved:
        return self.solving({key: sums[key].corrected(*self.corrections[key]) for key in sums})


def distance(smoother: Smoother, first: Solved, second: Solved, rows: Rows) -> float:
    """The RMS difference of two fits at some rows, in standard errors of the first."""
    ratios = [np.zeros(0)]
    for label, part in split_groups(rows):
        if label in first.solutions and label in second.solutions:
            values, errors = smoother.evaluate(first.solutions[label], part.x, True)
            others = smoother.evaluate(second.solutions[label], part.x, False)[0]
            # Where the data have no noise, the two differ by rounding, and so do the errors.
            floor = 1e-10 * np.abs(values).max() + np.finfo(float).tiny
            ratios.append((values - others) / np.maximum(errors, floor))  # type: ignore[arg-type]
    squares = np.concatenate(ratios) ** 2
    return math.sqrt(squares.sum() / max(len(squares), 1))


def remaining_error(difference: float, fine: StandIns, coarse: StandIns) -> float:
    """A fit's error, from its `distance` to the fit on cells twice as wide.

    Halving a full cell quarters its spread, and the error falls at least as fast: what remains is
    at most a third of the difference. It is less where the finer cells hold single positions.
    Fits more than a standard error apart give no ground for trusting that rate.
    """
    if difference > 1 and fine.spread > 1e-6 * coarse.spread:
        return difference
    ratio = min(fine.spread / coarse.spread, 0.5) if coarse.spread else 0.0
    return difference * ratio / (1 - ratio)
