"""A window with its rows' sums and its local strengths: all that its equations are made from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dsspline.bases.tiles.cells import TriangleSums
from dsspline.bases.tiles.roughness.field import Roughness, detail_variance, missing_variance
from dsspline.bases.tiles.solver.equations import DataTerms, Equations
from dsspline.bases.tiles.windows import Twins, Window
from dsspline.core.rows import Array
from dsspline.storage.packets import Packet


@dataclass(frozen=True)
class Ingredients:
    """What the windows of all levels are made from.

    Attributes
    ----------
    sums : the `TriangleSums` of each level's tiles.
    """

    sums: tuple[Mapping[int, Packet], ...]
    roughness: Roughness

    def alone(self, window: Window) -> WindowProblem:
        """The problem of the top, or of any window above the finest level."""
        return WindowProblem(window, self, self.roughness.at(window.vertices))

    def twins(self, twins: Twins) -> tuple[WindowProblem, WindowProblem]:
        """The problems of a tile on its own level, and on the next."""
        coarse = self.alone(twins.coarse)
        if twins.fine.atlas.level:  # Its equations must be those that finer tiles take them for.
            return self.alone(twins.fine), coarse
        return WindowProblem(twins.fine, self, twins.interpolation @ coarse.logs), coarse


class WindowProblem:
    """`logs` are those of `Roughness.at` the window's nodes.

    Attributes
    ----------
    lines : the sums within the window.
    unresolved : what the variance at each node lacks, beside that of the finest level.
    """

    def __init__(self, window: Window, ingredients: Ingredients, logs: Array) -> None:
        self.window, self.logs, self._order = window, logs, ingredients.roughness.order
        self._tying = ingredients.roughness.tying
        self.lines, self._triangles = _lines_within(window, ingredients.sums[window.atlas.level])
        self._corners, self.strengths = window.corners[self._triangles], np.exp(logs[:, 1:])
        self.unresolved = missing_variance(self.strengths, window.atlas.spacing)
        self._scales = np.exp(logs[:, 0][self._corners] @ np.full(3, 1 / 3))
        if window.atlas.level:
            # The detail that it cannot show is noise that a triangle's rows share.
            weights = np.bincount(self._triangles, self.lines.weights * self._scales)
            detail = detail_variance(self.strengths, window.atlas.spacing)[self._corners[:, 0]]
            self._scales /= 1 + detail * weights[self._triangles] / 2
            self._scales *= window.is_whole(self._corners)

    def data(self, columns: Array | None = None, own: bool = False) -> DataTerms:
        """The terms of all its rows, or of the tile's `own`; without `columns`, just the gram."""
        lines, chosen = self.lines, self._triangles < self.window.n_own if own else slice(None)
        if columns is None:
            lines = TriangleSums(lines.triangles, lines.labels[:, :0], lines.sums)
            columns = np.arange(lines.n_amounts)
        shape = self.window.shape
        return DataTerms.of(
            shape, self._corners[chosen], lines[chosen], self._scales[chosen], columns
        )

    def equations(self, data: DataTerms | None = None) -> Equations:
        """H, from the terms of all its rows."""
        gram = (data or self.data()).gram.data
        return Equations(self.window, self.strengths, self._order, gram, self._tying)


def _lines_within(window: Window, sums: Mapping[int, Packet]) -> tuple[TriangleSums, Array]:
    """The lines in a window, and their local triangles."""
    atlas = window.atlas
    tiles = np.sort(pd.unique(atlas.tiles_of(window.triangles)))
    # Any tile's table, cut to nothing, has the right widths.
    parts = [TriangleSums.unpack(sums[tile]) for tile in tiles.tolist() if tile in sums]
    parts = parts or [TriangleSums.unpack(next(iter(sums.values())))[:0]]
    places = [window.local_triangles(part.triangles) for part in parts]
    inside = [part[local >= 0] for part, local in zip(parts, places, strict=True)]
    return TriangleSums.joined(inside), np.concatenate([local[local >= 0] for local in places])
