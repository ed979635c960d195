"""Which of a target's cells each row lies in."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from dsspline.core.binning import Raster
from dsspline.core.geometry import unit_vectors
from dsspline.core.rows import Array, Columns
from dsspline.io.map_cells import CELLS
from dsspline.io.positions.places import Frame, Places, converted, period_of
from dsspline.model.targets.target import Target


@dataclass(frozen=True)
class Intervals:
    """The cells along one axis, sorted, with the place of each in the map."""

    lows: Array
    highs: Array
    places: Array
    period: float | None

    @staticmethod
    def of(centres: Array, bounds: Array | None, period: float | None) -> Intervals:
        """Without bounds, cells end half way between the centres."""
        if bounds is not None and period is not None:
            bounds = (
                centres[:, None] + (bounds - centres[:, None] + period / 2) % period - period / 2
            )
        turned = centres if period is None else np.unwrap(centres, period=period)
        places = np.argsort(turned, kind="stable")
        if bounds is not None:
            ends = np.sort(bounds + (turned - centres)[:, None], axis=1)[places]
            return Intervals(ends[:, 0], ends[:, 1], places, period)
        padded = np.pad(turned[places], 1, "reflect", reflect_type="odd")
        edges = (padded[1:] + padded[:-1]) / 2
        # Single precision must leave no gap in a whole circle.
        if period is not None and abs(edges[-1] - edges[0] - period) < 1e-6 * period:
            edges[-1] = edges[0] + period
        return Intervals(edges[:-1], edges[1:], places, period)

    def locate(self, values: Array) -> tuple[Array, Array]:
        """Each value's cell, or the nearest, and whether it lies inside."""
        if self.period is not None:
            values = (values - self.lows[0]) % self.period + self.lows[0]
        found = np.maximum(np.searchsorted(self.lows, values, side="right") - 1, 0)
        return self.places[found], (self.lows[found] <= values) & (values <= self.highs[found])


@dataclass(frozen=True)
class Rectangles:
    """Cells along two axes of a frame. `strides` number them."""

    frame: Frame
    axes: tuple[Intervals, Intervals]
    strides: tuple[int, int]

    def locate(self, source: Frame, u: Array, v: Array) -> tuple[Array, Array]:
        """As `Raster.locate`."""
        x, y = converted(source, self.frame, u, v)
        (i, along_x), (j, along_y) = self.axes[0].locate(x), self.axes[1].locate(y)
        return i * self.strides[0] + j * self.strides[1], along_x & along_y


@dataclass(frozen=True)
class Catchments:
    """Cells that are known only by their centres, each of which takes the rows nearest to it.

    `vectors` has the shape (*cells, 3), and is NaN for a cell without a position.
    """

    vectors: Array

    def __getstate__(self) -> dict[str, Any]:
        return {"vectors": self.vectors}

    @cached_property
    def _search(self) -> tuple[cKDTree, Array, Array]:
        """A tree of the centres and of a ring beyond the grid, their cells, and their reach."""
        flat = self.vectors.reshape(-1, 3)
        cells = np.flatnonzero(np.isfinite(flat[:, 0]))
        tree = cKDTree(flat[cells])
        if self.vectors.ndim < 3:
            reach = tree.query(tree.data, [min(5, len(cells))])[0][:, 0]
            return tree, cells, reach
        padded = np.pad(self.vectors, [(1, 1), (1, 1), (0, 0)], "reflect", reflect_type="odd")
        sides = [np.linalg.norm(np.diff(padded, axis=axis), axis=2) for axis in (0, 1)]
        down = np.fmin(sides[0][1:, 1:-1], sides[0][:-1, 1:-1])
        across = np.fmin(sides[1][1:-1, 1:], sides[1][1:-1, :-1])
        reach = np.nan_to_num(down).ravel() + np.nan_to_num(across).ravel()
        ring = np.concatenate([padded[0], padded[-1], padded[:, 0], padded[:, -1]])
        inner = np.concatenate([padded[1], padded[-2], padded[:, 1], padded[:, -2]])
        ring, inner = (own[np.isfinite(ring[:, 0] + inner[:, 0])] for own in (ring, inner))
        # Where a grid closes on itself, the ring falls on its own cells.
        ring = ring[tree.query(ring)[0] > 0.4 * np.linalg.norm(ring - inner, axis=1)]
        nowhere = np.full(len(ring), -1)
        tree = cKDTree(np.concatenate([flat[cells], ring]))
        return tree, np.append(cells, nowhere), np.append(0.75 * reach[cells], nowhere)

    def locate(self, source: Frame, u: Array, v: Array) -> tuple[Array, Array]:
        """As `Raster.locate`."""
        (tree, cells, reach), (lon, lat) = self._search, converted(source, None, u, v)
        distances, nearest = tree.query(unit_vectors(np.nan_to_num(lon), np.nan_to_num(lat)).T)
        return np.maximum(cells[nearest], 0), (distances <= reach[nearest]) & np.isfinite(lon)


@dataclass(frozen=True)
class TargetRaster(Raster):
    """A target's cells, for each of those of the other predictors' `edges`.

    Attributes
    ----------
    names, frame : those of the model's footing.
    middles : the values of those two predictors in each of the target's cells, which may be NaN.
    """

    names: tuple[str, str]
    frame: Frame
    finder: Rectangles | Catchments
    middles: tuple[Array, Array]

    @staticmethod
    def of(target: Target, edges: dict[str, Array]) -> TargetRaster:
        """It holds the position of every cell."""
        footing = target.footing
        middles = _flat(target, target.centres.seen_in(footing.frame))
        position = footing.names if footing.frame is None else None
        return TargetRaster(edges, position, footing.names, footing.frame, _finder(target), middles)

    @property
    def size(self) -> int:
        return super().size * len(self.middles[0])

    @property
    def is_placed(self) -> Array:
        """Which cells lie on the Earth."""
        return np.tile(np.isfinite(self.middles[0] + self.middles[1]), super().size)

    def embed(self, points: Columns) -> Array:
        u, v = (points[name] for name in self.names)
        return np.column_stack([u, v]) if self.position is None else unit_vectors(u, v).T

    def centres(self) -> Array:
        # A search refuses NaN. What it finds for those cells is not used.
        own = self.embed(dict(zip(self.names, map(np.nan_to_num, self.middles), strict=True)))
        return np.tile(own, (super().size, 1))

    def locate(self, points: Columns) -> tuple[Array, Array]:
        layers, within = Raster(self.edges, None).locate(points)
        cells, inside = self.finder.locate(self.frame, *(points[name] for name in self.names))
        return layers * len(self.middles[0]) + cells, within & inside


def _flat(target: Target, places: Places) -> tuple[Array, Array]:
    sizes = dict(zip(target.dims, target.shape, strict=True))
    u, v = (own.to_base_variable().set_dims(sizes).values for own in (places.u, places.v))
    u, v = u.astype(float).ravel(), v.astype(float).ravel()
    is_real = places.frame is not None or (np.abs(v) <= 90) & (np.abs(u) <= 720)
    return np.where(is_real, u, np.nan), np.where(is_real, v, np.nan)


def _finder(target: Target) -> Rectangles | Catchments:
    u, v, frame = target.lattice.u, target.lattice.v, target.lattice.frame
    if u.ndim != 1 or v.ndim != 1 or u.dims == v.dims:
        lon, lat = _flat(target, target.lattice.seen_in(None))
        vectors = unit_vectors(np.nan_to_num(lon), np.nan_to_num(lat)).T
        vectors[~np.isfinite(lon + lat)] = math.nan
        return Catchments(vectors.reshape(*(n for n in target.shape if n > 1), 3))
    period = None if frame is not None and frame.why_unusable() else period_of(frame)
    axes = _intervals(target, u, period), _intervals(target, v, None)
    return Rectangles(frame, axes, (1, u.size) if target.dims[1] == u.dims[0] else (v.size, 1))


def _intervals(target: Target, axis: Any, period: float | None) -> Intervals:
    centres, dim = axis.values.astype(float), str(axis.dims[0])
    bounds = target.edges.get(dim)
    if bounds is None and dim in target.coords and CELLS in target.coords[dim].encoding:
        bounds = target.coords[dim].encoding[CELLS].around(centres)
    return Intervals.of(centres, bounds, period)
