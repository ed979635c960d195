"""The points around a place from whose values its slopes follow.

Every slope is that of a weighted line or plane through some nearby values. So it is linear in the
surface, and it becomes one-sided by itself where some of those values are missing.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from dsspline.core.geometry import EARTH_RADIUS_KM, KM_A_DEGREE
from dsspline.core.rows import Array, Columns, length, slabs, take
from dsspline.io.decode.times import Period
from dsspline.io.masks.mask import Mask

# In spacings of the mesh: the radius of a disc, and the distance between its points.
RADIUS, _PITCH = 2.0, 0.6
# A mask is probed so many times in a spacing, as it is for the barrier of the mesh itself.
_PROBES = 16
# Points that spread less than this share of their reach, in some direction, give no slope.
_LEAST_SPREAD = 0.04
_SLAB_PLACES = 16_384


@dataclass(frozen=True)
class Neighbours:
    """Pairs of a place and one of `points`, in order of place.

    Attributes
    ----------
    offsets : (directions, pairs), in the units that the slopes are to be per.
    reach : about the longest offset.
    """

    points: Columns
    place: Array
    point: Array
    offsets: Array
    weights: Array
    reach: float

    def matrices(self, n_places: int, is_known: Array) -> tuple[list[sparse.csr_array], Array]:
        """For each direction, what takes the points' values to slopes; and where there are any."""

        def summed(values: Array) -> Array:
            return np.bincount(self.place, values, n_places)

        weights = self.weights * is_known[self.point]
        weights = weights / np.maximum(summed(weights), 1e-300)[self.place]
        centred = [own - summed(weights * own)[self.place] for own in self.offsets / self.reach]
        moments = np.array([[summed(weights * a * b) for b in centred] for a in centred]).T
        is_defined = np.linalg.eigvalsh(moments)[:, 0] > _LEAST_SPREAD**2
        inverses = np.zeros_like(moments)
        inverses[is_defined] = np.linalg.inv(moments[is_defined]) / self.reach
        starts, matrices = np.searchsorted(self.place, np.arange(n_places + 1)), []
        for row in inverses.transpose(1, 2, 0):
            shares = weights * sum(a[self.place] * b for a, b in zip(row, centred, strict=True))
            shape = n_places, len(is_known)
            matrices.append(sparse.csr_array((shares, self.point, starts), shape, copy=True))
            matrices[-1].eliminate_zeros()
        return matrices, is_defined


class Stencil(Protocol):
    """A way to find the slopes in one direction, or in two."""

    def around(self, places: Columns) -> Neighbours:
        """The neighbours of some places."""


def _in_line(places: Columns, moved: Columns, offsets: Array, weights: Array) -> Neighbours:
    """Three points of its own for each place. The arrays broadcast to (places, 3)."""
    shape = length(places), 3
    place = np.arange(shape[0]).repeat(3)
    points = take(places, place) | {name: values.ravel() for name, values in moved.items()}
    offsets, weights = (np.broadcast_to(own, shape).ravel() for own in (offsets, weights))
    reach = float(np.abs(offsets).max())
    return Neighbours(points, place, np.arange(len(place)), offsets[None], weights, reach)


@dataclass(frozen=True)
class Nudge:
    """A short way up and down one predictor, along which the surface is smooth."""

    name: str
    distance: float

    def around(self, places: Columns) -> Neighbours:
        offsets = self.distance * np.array([-1.0, 0.0, 1.0])
        moved = {self.name: places[self.name][:, None] + offsets}
        return _in_line(places, moved, offsets, np.ones(3))


@dataclass(frozen=True)
class Heading:
    """The same on a great circle to the east or to the north, in km."""

    names: tuple[str, str]
    is_east: bool
    distance: float

    def around(self, places: Columns) -> Neighbours:
        offsets = self.distance * np.array([-1.0, 0.0, 1.0])
        lon, lat = (places[name][:, None] for name in self.names)
        east, north = (offsets, 0 * offsets) if self.is_east else (0 * offsets, offsets)
        moved = dict(zip(self.names, _travelled(lon, lat, east, north), strict=True))
        return _in_line(places, moved, offsets, np.ones(3))


@dataclass(frozen=True)
class AdjacentSteps:
    """The maps before and after. At an end of the `record`, the forecast is left out."""

    name: str
    period: Period
    record: tuple[int, int]

    def around(self, places: Columns) -> Neighbours:
        steps = self.period.number(places[self.name])[:, None] + [-1, 0, 1]
        starts = self.period.start_of(steps)
        middles = (starts + self.period.start_of(steps + 1)) / 2
        first, last = self.record
        is_inside = (first <= steps) & (steps <= last)
        weights = is_inside | ~is_inside[:, [1]] | (first == last)
        return _in_line(places, {self.name: starts}, middles - middles[:, [1]], 1.0 * weights)


@dataclass(frozen=True)
class Disc:
    """The points of a fixed lattice near each place, with weights that fall smoothly to 0.

    A mesh is flat within each triangle, and this averages over some thirty of them. Nearby places
    share their points, so a map needs few values, and the same ones however it is cut up.

    Attributes
    ----------
    spacing : the mesh's, in degrees on the globe.
    barrier : the surface may jump across its edge, so no point beyond that counts.
    """

    names: tuple[str, str]
    spacing: float
    spherical: bool
    barrier: Mask | None

    def around(self, places: Columns) -> Neighbours:
        u, v = (places[name] for name in self.names)
        site_of, sites = pd.factorize(u + 1j * v)
        site, node, nodes, offsets = self._pairs(sites.real, sites.imag)
        # Places at one site, as on the maps of several days, differ only in their other columns.
        counts = np.bincount(site, minlength=len(sites))
        place, within = _runs(counts[site_of])
        pair = (np.cumsum(counts) - counts)[site_of][place] + within
        point, keys = pd.factorize(self._settings(places)[place] * len(nodes) + node[pair])
        one_pair = np.empty(len(keys), int)
        one_pair[point] = np.arange(len(point))
        own = nodes[node[pair[one_pair]]]
        points = take(places, place[one_pair]) | {self.names[0]: own.real, self.names[1]: own.imag}
        weights = (1 - (offsets**2).sum(axis=0) / self._reach**2) ** 3
        return Neighbours(points, place, point, offsets[:, pair], weights[pair], self._reach)

    @property
    def _reach(self) -> float:
        return RADIUS * self.spacing * (KM_A_DEGREE if self.spherical else 1.0)

    @property
    def _pitch(self) -> float:
        pitch = _PITCH * self.spacing
        return 180 / math.ceil(180 / pitch) if self.spherical else pitch

    def _settings(self, places: Columns) -> Array:
        """A number for each combination of the other predictors."""
        codes = np.zeros(length(places), np.int64)
        for name in (name for name in places if name not in self.names):
            own, levels = pd.factorize(places[name])
            codes = pd.factorize(codes * len(levels) + own)[0]
        return codes

    def _pairs(self, u: Array, v: Array) -> tuple[Array, Array, Array, Array]:
        """Each pair's site and node, the nodes as u + iv, and each pair's offsets."""
        site, to_u, to_v = self._candidates(u, v)
        node, nodes = pd.factorize(to_u + 1j * to_v)
        if self.spherical:
            offsets = _bearings(u[site], v[site], to_u, to_v)
        else:
            offsets = np.array([to_u - u[site], to_v - v[site]])
        kept = np.hypot(*offsets) < self._reach
        if self.barrier is not None:
            is_near = np.bincount(site, self._is_at_edge(nodes)[node], len(u)) > 0
            doubtful = np.flatnonzero(kept & is_near[site])
            for some in (doubtful[slab] for slab in slabs(len(doubtful), _SLAB_PLACES)):
                kept[some] = self._is_reached(u[site[some]], v[site[some]], offsets[:, some])
        return site[kept], node[kept], nodes, offsets[:, kept]

    def _candidates(self, u: Array, v: Array) -> tuple[Array, Array, Array]:
        """The lattice has rows of one v. On the globe each holds as many nodes as fit round it."""
        pitch, radius, origin = self._pitch, RADIUS * self.spacing, -90.0 * self.spherical
        site, rows = _between((v - radius - origin) / pitch, (v + radius - origin) / pitch)
        level = origin + (rows + 0.5) * pitch
        if self.spherical:
            site, level = site[np.abs(level) < 90], level[np.abs(level) < 90]
            gap = 360 / np.ceil(360 * np.cos(np.radians(level)) / pitch)
            half = _half_width(v[site], level, radius)
        else:
            gap = np.full(len(site), pitch)
            half = np.sqrt(np.maximum(radius**2 - (level - v[site]) ** 2, 0))
        # Longitudes stay in the convention of their place, for the sake of any other term in them.
        row, columns = _between((u[site] - half) / gap, (u[site] + half) / gap)
        return site[row], (columns + 0.5) * gap[row], level[row]

    def _is_at_edge(self, nodes: Array) -> Array:
        """Whether the lattice's lines leave the barrier near a node. Any wall crosses some."""
        shares = np.linspace(-0.5, 0.5, 1 + 2 * math.ceil(_PROBES * _PITCH / 2))
        steps = shares * self._pitch * (KM_A_DEGREE if self.spherical else 1.0)
        is_inside = np.ones(len(nodes), bool)
        for offsets in [*((own, 0.0) for own in steps), *((0.0, own) for own in steps)]:
            is_inside &= self._holds(nodes.real, nodes.imag, np.array(offsets))
        return ~is_inside

    def _is_reached(self, u: Array, v: Array, offsets: Array) -> Array:
        """Whether the straight way along each offset stays inside the barrier."""
        shares = np.linspace(0, 1, 1 + round(_PROBES * RADIUS))[1:]
        is_inside = self._holds(u[:, None], v[:, None], offsets[..., None] * shares)
        return np.asarray(is_inside.all(axis=1))

    def _holds(self, u: Array, v: Array, offsets: Array) -> Array:
        assert self.barrier is not None
        u, v = _travelled(u, v, *offsets) if self.spherical else (u + offsets[0], v + offsets[1])
        columns = dict(zip(self.names, (u.ravel(), v.ravel()), strict=True))
        return self.barrier.contains(*(columns[n] for n in self.barrier.names)).reshape(u.shape)


def _runs(counts: Array) -> tuple[Array, Array]:
    """For runs of these lengths laid end to end, each item's run and its place in that."""
    run = np.arange(len(counts)).repeat(counts)
    return run, np.arange(len(run)) - (np.cumsum(counts) - counts)[run]


def _between(low: Array, high: Array) -> tuple[Array, Array]:
    """Each range with every whole k for which low ≤ k + ½ < high."""
    first, end = (np.ceil(own - 0.5).astype(np.int64) for own in (low, high))
    run, within = _runs(end - first)
    return run, first[run] + within


def _half_width(lat: Array, level: Array, radius: float) -> Array:
    """The degrees of longitude, each way, for which a parallel lies within a radius of a place."""
    lat, level = np.radians(lat), np.radians(level)
    room = math.sin(math.radians(min(radius, 180)) / 2) ** 2 - np.sin((level - lat) / 2) ** 2
    return 2 * np.degrees(np.arcsin(np.sqrt(np.clip(room / np.cos(lat) / np.cos(level), 0, 1))))


def _bearings(lon: Array, lat: Array, to_lon: Array, to_lat: Array) -> Array:
    """The km east and north along the great circles to some points. It inverts `_travelled`."""
    turn, lat, to_lat = np.radians(to_lon - lon), np.radians(lat), np.radians(to_lat)
    outward, upward = np.cos(to_lat) * np.cos(turn), np.sin(to_lat)
    east = np.cos(to_lat) * np.sin(turn)
    north = np.cos(lat) * upward - np.sin(lat) * outward
    angle = np.arctan2(np.hypot(east, north), np.sin(lat) * upward + np.cos(lat) * outward)
    return np.array([east, north]) * (EARTH_RADIUS_KM / np.sinc(angle / np.pi))


def _travelled(lon: Array, lat: Array, east: Array, north: Array) -> tuple[Array, Array]:
    """Where great circles of so many km lead. At a pole, north is as on the meridian given."""
    angle, lat = np.hypot(east, north) / EARTH_RADIUS_KM, np.radians(lat)
    scale = np.sinc(angle / np.pi) / EARTH_RADIUS_KM
    outward = np.cos(angle) * np.cos(lat) - north * scale * np.sin(lat)
    upward = np.cos(angle) * np.sin(lat) + north * scale * np.cos(lat)
    turn, level = np.arctan2(east * scale, outward), np.hypot(east * scale, outward)
    return lon + np.degrees(turn), np.degrees(np.arctan2(upward, level))
