"""The edge of a mask as a barrier on a mesh.

Call the mask's inside water, and the rest land. Every node has an *anchor*: itself if it lies in
open water, and else the nearest open water. A side of a triangle is *cut* if no short path by water
joins the anchors of its ends. So the surface runs on under an ordinary coast, and keeps its slope
there, but it breaks along the middle of any land that has water on both sides.

The mesh keeps all its nodes and triangles, so that tiles keep their shapes. A cut side has no
stiffness, and a point takes no share of a corner from which it is cut off. The nodes that uncut
sides join are a *basin*. Each solver has a vague prior for the level of a basin without rows.

A model stores its mask and not its cuts, so the rules and numbers here are part of the format.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from dsspline.bases.mesh.lattice import from_stereographic
from dsspline.core.geometry import EARTH_RADIUS_KM, KM_A_DEGREE, longitude_latitude, unit_vectors
from dsspline.core.rows import Array, slabs
from dsspline.core.stored import stored
from dsspline.core.survey import hash_rows
from dsspline.io.masks.mask import Mask

# That prior draws each end of a cut side to the centre, with this precision where the response has
# a variance of 1. It fades over so many spacings inland, since a cut can run on around the globe.
_TIE, _TIE_DEPTH = 2e-4, 16
# Rounding in the penalty would swamp a precision below this share of its strengths.
ABOVE_ROUNDING = 1e-14
# Water is open if no land lies within so many spacings. A narrower inlet joins the nearest sea.
_OPEN = 0.3
# A path is checked at least so many times in a spacing, unless it is long.
_CHECKS_A_SPACING, _MOST_HALVINGS = 24, 9
# The middle of a path may bend aside by these shares of its length, or of a triangle's side.
_DETOURS = (0.0, 0.35, -0.35, 0.7, -0.7, 1.2, -1.2)
# The world's coast has fewer points than this at this step, and they take under 100 MB.
_MOST_SHORE_POINTS, _FIRST_SHORE_KM = 300_000, 8.0
_NEAR_ANCHORS = 4
_CHECKS_A_SLAB = 2**17
# The cells across the lattice on which `Barrier.basins` follows the water.
_BASIN_CELLS = 32
_SIDES = np.array([[0, 1, 2], [1, 2, 0]])


class _Shore(NamedTuple):
    """Points along the mask's edge, about `step` apart, and the open water beside them."""

    edge: cKDTree
    water: cKDTree
    step: float


@stored("barrier")
@dataclass(frozen=True)
class Barrier:
    """A mask on a mesh. Places have the shape (n, 3), and are in km on the sphere.

    Attributes
    ----------
    spacing : that of the finest mesh. A method's `side` is that of the triangles at hand.
    centre : that of the stereographic map, if the mesh gives its coordinates on one.
    """

    mask: Mask
    spacing: float
    spherical: bool
    centre: tuple[float, ...] | None = None

    def places(self, u: Array, v: Array) -> Array:
        """Those of points in the mesh's coordinates."""
        return self._placed(
            *((u, v) if self.centre is None else from_stereographic(u, v, self.centre))
        )

    def contains(self, places: Array) -> Array:
        """Which places lie in water."""
        return self.mask.contains(
            *(longitude_latitude(places.T) if self.spherical else places.T[:2])
        )

    def cuts(self, places: Array, ends: Array, side: float) -> Array:
        """Which of some pairs (2, pairs) of places are cut."""
        anchors, clearances = self._anchors(places, side)
        lengths = np.linalg.norm(np.subtract(*anchors[ends]), axis=1)
        is_cut = lengths > clearances[ends].sum(axis=0)
        # Inland, many nodes share an anchor.
        names = hash_rows(anchors.T, len(anchors), 0)[ends[:, is_cut]]
        _, firsts, same = np.unique(3 * names[0] + names[1], return_index=True, return_inverse=True)
        starts, stops = anchors[ends[:, is_cut][:, firsts]]
        is_cut[is_cut] = ~self._joins(starts, stops, side)[same]
        return is_cut

    def ties(self, ends: Array, side: float) -> Array:
        """The precision of the vague prior at some places, each the end of a cut side."""
        depths = np.linalg.norm(self._anchors(ends, side)[0] - ends, axis=1) / self.spacing
        return _TIE * side / self.spacing * np.maximum(1 / (1 + (depths / _TIE_DEPTH) ** 2), 1e-2)

    def breaks(self, places: Array, corners: Array, side: float) -> Array:
        """Which of some triangles (triangles, 3) have a side that is cut."""
        ends = corners[:, _SIDES].transpose(1, 0, 2).reshape(2, -1)
        return np.asarray(self.cuts(places, ends, side).reshape(-1, 3).any(axis=1))

    def shares(
        self, corners: Array, shares: Array, places_of: Callable[[Array], Array], side: float
    ) -> Array:
        """The shares (points, 3) of some nodes, without those from which a point is cut off."""
        codes, nodes = pd.factorize(corners.ravel())
        local, places = codes.reshape(-1, 3), places_of(nodes)
        triangles, distinct = _distinct(local, len(nodes))
        broken = self.breaks(places, distinct, side)[triangles] & ~np.isnan(shares[:, 0])
        if not broken.any():
            return shares
        local, own, n = local[broken], shares[broken], int(broken.sum())
        points = np.einsum("ij,ijk->ik", own, places[local])
        ends = np.array([np.arange(n).repeat(3) + len(places), local.ravel()])
        is_kept = ~self.cuts(np.vstack([places, points]), ends, side).reshape(-1, 3)
        stranded = np.flatnonzero(~is_kept.any(axis=1))
        is_kept[stranded, self._nearest(points[stranded], places[local[stranded]])] = True
        # A point may lie at the very corner that it loses.
        own, shares = (own + 1e-9) * is_kept, shares.copy()
        shares[broken] = own / own.sum(axis=1, keepdims=True)
        return shares

    def basins(self, places: Array) -> Array:
        """A number for each place, the same where water joins them within the box around all."""
        centre = places.mean(axis=0)
        if self.spherical and (places @ centre).min() <= 0.5 * centre @ centre:
            return np.zeros(len(places), int)  # No flat box holds them.
        centre, up = self._on_surface(centre[None])[0], self._up(centre[None])
        frame = np.vstack(_tangents(up))
        lifted = (
            places * (centre @ centre / (places @ centre))[:, None] if self.spherical else places
        )
        flat = (lifted - centre) @ frame.T
        side = max(float(np.ptp(flat, axis=0).max()) / _BASIN_CELLS, self.spacing)
        low = flat.min(axis=0) - side / 2
        cells = ((flat - low) // side).astype(int)
        nodes = np.arange((shape := cells.max(axis=0) + 2).prod()).reshape(shape)
        grid = self._on_surface(centre + (low + side * np.argwhere(nodes >= 0)) @ frame)
        ends = np.hstack(
            [np.array([own[:-1].ravel(), own[1:].ravel()]) for own in (nodes, nodes.T)]
        )
        joined = ends[:, ~self.cuts(grid, ends, side)]
        graph = sparse.coo_array((np.ones(joined.shape[1]), tuple(joined)), (nodes.size,) * 2)
        around = nodes[cells[:, :1] + [0, 0, 1, 1], cells[:, 1:] + [0, 1, 0, 1]]
        ends = np.array([np.arange(len(places)).repeat(4) + nodes.size, around.ravel()])
        is_cut = self.cuts(np.vstack([grid, places]), ends, side).reshape(-1, 4)
        labels = connected_components(graph, directed=False)[1]
        own = labels[around[np.arange(len(places)), is_cut.argmin(axis=1)]]
        return np.where(is_cut.all(axis=1), -1, own)

    def shore(self) -> _Shore:
        """Find the open water along the mask's edge."""
        step, points = self._edge_points()
        edge, water = self._placed(*points), [np.empty((0, 3))]
        # Thin land may have edge points on one shore only, so the second ring reaches across it.
        for some, radius in product(slabs(len(edge), _CHECKS_A_SLAB // 6), (1.5, 2.5)):
            ring = self._ring(edge[some], radius * _OPEN * self.spacing).reshape(-1, 3)
            ring = self._on_surface(ring[self.contains(ring)])
            water.append(ring[self._is_open(ring)])
        return _Shore(cKDTree(edge), cKDTree(np.vstack(water)), step)

    def _edge_points(self) -> tuple[float, tuple[Array, Array]]:
        """Points half a spacing apart, or so much further that they are not too many."""
        unit, least = KM_A_DEGREE if self.spherical else 1.0, self.spacing / 2
        step = max(least, _FIRST_SHORE_KM * self.spherical)
        points = self.mask.edge_points(step / unit)
        while step > least and 3 * len(points[0]) < _MOST_SHORE_POINTS:
            points = self.mask.edge_points((step := max(step / 2, least)) / unit)
        while len(points[0]) > _MOST_SHORE_POINTS:
            points = self.mask.edge_points((step := 2 * step) / unit)
        return step, points

    def _anchors(self, places: Array, side: float) -> tuple[Array, Array]:
        """The anchors, and how far at least each is from land, up to about `side`."""
        shore, anchors = _shore_of(self), self._on_surface(places)
        if not shore.water.n:
            return anchors, np.full(len(places), np.inf)
        is_wet, reach = self.contains(anchors), side + shore.step
        clearances = np.zeros(len(places))
        distances = shore.edge.query(anchors[is_wet], distance_upper_bound=reach)[0]
        clearances[is_wet] = np.maximum(np.minimum(distances, reach) - shore.step, 0)
        shallow = np.flatnonzero(is_wet & (clearances < _OPEN * self.spacing))
        shallow = shallow[~self._is_open(anchors[shallow])]
        anchors[shallow], clearances[shallow] = self._open_water_seen_from(anchors[shallow]), 0.0
        anchors[~is_wet] = shore.water.data[shore.water.query(anchors[~is_wet])[1]]
        return anchors, clearances

    def _open_water_seen_from(self, places: Array) -> Array:
        """The nearest in sight, or else the nearest. Just beyond thin land some may be nearer."""
        water = _shore_of(self).water
        count = min(_NEAR_ANCHORS, water.n)
        near = water.data[water.query(places, range(1, count + 1))[1]]
        is_seen = self._sees(places.repeat(count, axis=0), near.reshape(-1, 3)).reshape(-1, count)
        return near[np.arange(len(places)), is_seen.argmax(axis=1)]

    def _nearest(self, points: Array, corners: Array) -> Array:
        """For each point, which of its corners (points, 3, 3) has the anchor nearest to its own."""
        own, others = (self._anchors(a.reshape(-1, 3), self.spacing)[0] for a in (points, corners))
        return np.linalg.norm(others.reshape(-1, 3, 3) - own[:, None], axis=2).argmin(axis=1)

    def _joins(self, starts: Array, stops: Array, side: float) -> Array:
        """Whether water joins pairs of distinct places, by a path with at most one bend."""
        aside = np.cross(self._up(starts + stops), stops - starts)
        aside *= np.maximum(side / np.linalg.norm(stops - starts, axis=1, keepdims=True), 1)
        is_joined = np.zeros(len(starts), bool)
        for bend in _DETOURS:
            left = np.flatnonzero(~is_joined)
            middles = (starts[left] + stops[left]) / 2 + bend * aside[left]
            is_open = self.contains(middles)
            for ends in (starts, stops):
                is_open[is_open] = self._sees(middles[is_open], ends[left[is_open]])
            is_joined[left] = is_open
        return is_joined

    def _sees(self, starts: Array, stops: Array) -> Array:
        """Whether there is only water between pairs of places."""
        ways, is_clear = stops - starts, np.ones(len(starts), bool)
        wanted = np.linalg.norm(ways, axis=1) * (_CHECKS_A_SPACING / self.spacing)
        # Each round halves the gaps between the checks, so wide land is found at little cost.
        for count in (2**halvings for halvings in range(_MOST_HALVINGS)):
            left, along = np.flatnonzero(is_clear & (wanted > count)), np.arange(0.5, count) / count
            for some in (left[own] for own in slabs(len(left), _CHECKS_A_SLAB // count)):
                checks = starts[some, None] + along[:, None] * ways[some, None]
                is_clear[some] = self.contains(checks.reshape(-1, 3)).reshape(-1, count).all(axis=1)
        return is_clear

    def _is_open(self, places: Array) -> Array:
        ring = self._ring(places, _OPEN * self.spacing)
        return np.asarray(self.contains(ring.reshape(-1, 3)).reshape(-1, 6).all(axis=1))

    def _ring(self, places: Array, radius: float) -> Array:
        """Six places (places, 6, 3) around each."""
        angles = math.tau / 6 * np.arange(6)[:, None]
        first, second = (own[:, None] for own in _tangents(self._up(places)))
        return places[:, None] + radius * (np.cos(angles) * first + np.sin(angles) * second)

    def _placed(self, u: Array, v: Array) -> Array:
        if self.spherical:
            return EARTH_RADIUS_KM * unit_vectors(u, v).T
        return np.column_stack([u, v, np.zeros(len(u))])

    def _up(self, places: Array) -> Array:
        if self.spherical:
            return places / np.maximum(np.linalg.norm(places, axis=1, keepdims=True), 1e-300)
        return np.broadcast_to([0.0, 0.0, 1.0], places.shape)

    def _on_surface(self, places: Array) -> Array:
        return EARTH_RADIUS_KM * self._up(places) if self.spherical else places.copy()


# Every task brings its own copy of a barrier.
_shore_of = lru_cache(maxsize=2)(Barrier.shore)


def severed(stiffness: Array, pairs: Sequence[Array], is_cut: Array) -> Array:
    """The entries of a stiffness matrix after some of those off its diagonal are cut."""
    (rows, columns), lost = pairs, np.where(is_cut, stiffness, 0.0)
    return stiffness - lost + (rows == columns) * np.bincount(rows, lost)[rows]


def _tangents(up: Array) -> tuple[Array, Array]:
    """Two unit vectors at right angles to each other and to each of some others."""
    first = np.cross(np.where(np.abs(up[:, 2:]) < 0.9, [0.0, 0.0, 1.0], [0.0, 1.0, 0.0]), up)
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    return first, np.cross(up, first)


def _distinct(corners: Array, n_nodes: int) -> tuple[Array, Array]:
    """Each row's number among the distinct ones, and those."""
    pairs = pd.factorize(corners[:, 0] * n_nodes + corners[:, 1])[0]
    codes, keys = pd.factorize(pairs * n_nodes + corners[:, 2])
    distinct = np.empty((len(keys), 3), np.int64)
    distinct[codes] = corners
    return codes, distinct
