"""Where a result has values: inside masks, and near enough to the data."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, Protocol

import numpy as np
from scipy.spatial import cKDTree

from dsspline.bases.protocol import Occupancy, Wanted
from dsspline.bases.register import basis_of
from dsspline.core.binning import Raster
from dsspline.core.geometry import EARTH_RADIUS_KM, kilometres, unit_vectors
from dsspline.core.groups import indices_by_label
from dsspline.core.rows import Array, Columns, length, take
from dsspline.errors import InputError
from dsspline.io.masks.mask import CoastMask, Index, Mask
from dsspline.io.masks.opening import SIDES, is_mask
from dsspline.io.positions.places import converted
from dsspline.io.positions.projection import MapProjection
from dsspline.model.targets.target import Footing
from dsspline.model.timeline import Timeline
from dsspline.pipeline.masking import mask_for
from dsspline.storage.state import State

Ranges = dict[str, tuple[float, float]]

# Coarser sums are quicker to search. Their triangles may be this share of a distance wide.
_COARSEST_SHARE = 0.05


class Nearness(Protocol):
    """Tells which points are near enough to the rows. Tasks carry it."""

    def __call__(self, group: int, points: Columns) -> Array:
        """For the group at this place among the model's."""


@dataclass(frozen=True)
class Blanking:
    """A point has a value if it lies in all the masks, and is near the rows if that is asked."""

    masks: tuple[Mask, ...] = ()
    nearness: Nearness | None = None

    @staticmethod
    def of(state: State, *more: Mask) -> Blanking:
        """By the model's own mask, if it has one, and by any others."""
        masks = dict.fromkeys([state.specification.request.mask, *more])
        return Blanking(tuple(mask for mask in masks if mask is not None))

    @property
    def description(self) -> str:
        """The masks in words."""
        return " and ".join(mask.description for mask in self.masks)

    def kept(self, points: Columns, valid: Array | None = None, group: int | None = None) -> Array:
        """Which valid points have a value. Nearness counts only for a group's place.

        Points without a position, as those of one term can be, are in every mask.
        """
        kept = np.ones(length(points), bool) if valid is None else valid
        for mask in self.masks:
            if points.keys() >= set(mask.names):
                kept = kept & mask.holds(points)
        if self.nearness is not None and group is not None and kept.any():
            kept = kept.copy()
            kept[kept] = self.nearness(group, take(points, kept))
        return kept


def area_asked(state: State, region: Any, mask: Any) -> tuple[Any, Ranges, Blanking]:
    """A region that is no mask, or else the box around it if it has one; and all the masks."""
    masks = [] if mask is None else [_mask(state, mask, "mask")]
    if not is_mask(region):
        return region, {}, Blanking.of(state, *masks)
    area = _mask(state, region, "region")
    return None, ranges_of(area), Blanking.of(state, area, *masks)


def _mask(state: State, given: Any, option: str) -> Mask:
    is_side = isinstance(given, str) and given in SIDES
    if is_side and (footing := Footing.of(state)) is not None and footing.frame is not None:
        coast = CoastMask.of(footing.names, given)
        return ProjectedCoast(footing.names, coast.description, coast, footing.frame)
    return mask_for(state.specification, given, option)


@dataclass(frozen=True)
class ProjectedCoast(Mask):
    """The sea or the land in a projection's x and y. It blanks results, and is never stored."""

    names: tuple[str, str]
    description: str
    coast: Mask
    projection: MapProjection
    on_globe: bool = False

    def index(self) -> Index:
        raise InputError(f"{self.description} has no outline in x and y. Fit on the sphere.")

    def contains(self, u: Array, v: Array) -> Array:
        return self.coast.contains(*converted(self.projection, None, u, v))

    def box(self) -> None:
        return None


def ranges_of(mask: Mask) -> Ranges:
    """The box around a mask, by predictor. The sea and the land have none."""
    box = mask.box()
    return {} if box is None else dict(zip(mask.names, (box[:2], box[2:]), strict=True))


def parse_distance(given: Any, on_globe: bool) -> float:
    """``max_distance=`` in km on the globe, and else in the predictors' units."""
    distance = float(given) if isinstance(given, Real) and not isinstance(given, bool) else math.nan
    if isinstance(given, str) and on_globe:
        distance = kilometres(given)
    if not 0 < distance < math.inf:
        wanted = "of km, or text such as '200km'" if on_globe else "in the predictors' own units"
        raise InputError(
            f"max_distance={given!r} is not understood. Give a positive number {wanted}."
        )
    return distance


@dataclass(frozen=True)
class Ruler:
    """Measures straight lines between positions: on the globe, chords in km."""

    names: tuple[str, ...]
    on_globe: bool

    def embed(self, u: Array, v: Array) -> Array:
        """Coordinates for a tree, with shape (points, axes)."""
        return EARTH_RADIUS_KM * unit_vectors(u, v).T if self.on_globe else np.column_stack([u, v])

    def chord(self, distance: float) -> float:
        """The straight line that spans a distance along the surface."""
        half = min(distance / (2 * EARTH_RADIUS_KM), math.pi / 2)
        return 2 * EARTH_RADIUS_KM * math.sin(half) if self.on_globe else distance

    def within(self, distance: float, points: Array, others: Array) -> Array:
        """Which embedded points are within a distance of any of some others."""
        tree = cKDTree(others, balanced_tree=False, compact_nodes=False)
        return np.isfinite(tree.query(points, distance_upper_bound=self.chord(distance))[0])

    def reaching(self, points: Array, distance: float) -> Wanted:
        """Picks the circles that come within a distance of the box around embedded points."""
        low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)

        def wanted(u: Array, v: Array, radius: float) -> Array:
            middles = self.embed(u, v)
            return np.linalg.norm(middles - middles.clip(low, high), axis=1) <= radius + distance

        return wanted

    def near_rows(self, distance: float, points: Array, rows: Occupancy, step: int | None) -> Array:
        """Which embedded points are within a distance of a mesh's rows."""
        near, wanted = np.zeros(len(points), bool), self.reaching(points, distance)
        for places in (self.embed(u, v) for u, v in rows.places(step, wanted) if len(u)):
            ends = places.min(axis=0) - distance, places.max(axis=0) + distance
            some = np.flatnonzero(~near & ((ends[0] <= points) & (points <= ends[1])).all(axis=1))
            near[some] = self.within(distance, points[some], places)
        return near


@dataclass(frozen=True)
class NearSums:
    """A `Nearness` from a mesh's sums, which place the rows to within a triangle."""

    distance: float
    ruler: Ruler
    timeline: Timeline | None
    groups: tuple[Occupancy | None, ...]

    @staticmethod
    def of(state: State, given: Any) -> NearSums:
        """For ``max_distance=`` without ``data=``."""
        term = max(state.specification.formula.knot_terms, key=lambda term: term.dimension)
        distance, basis = parse_distance(given, term.spherical), basis_of(state)
        groups = tuple(
            None
            if own.solution is None
            else basis.occupancy(state, own, _COARSEST_SHARE * distance)
            for own in state.groups
        )
        if (first := next(filter(None, groups), None)) is None:
            raise InputError(
                "max_distance= needs to know where the rows lie, and a fit on knots does not keep "
                "that. Give data= too (--data on the command line)."
            )
        if distance < first.spacing:
            spacing = state.specification.distance_text(term, first.spacing)
            raise InputError(
                f"max_distance={given!r} is less than the mesh's spacing of {spacing}, and the "
                "model knows its rows' places only to that. Give data= too, or a longer distance."
            )
        ruler = Ruler(term.variables[:2], term.spherical)
        return NearSums(distance, ruler, Timeline.of(state), groups)

    def __call__(self, group: int, points: Columns) -> Array:
        near = np.zeros(length(points), bool)
        if (rows := self.groups[group]) is not None:
            embedded = self.ruler.embed(*(points[name] for name in self.ruler.names))
            for step, some in _by_step(self.timeline, points):
                near[some] = self.ruler.near_rows(self.distance, embedded[some], rows, step)
        return near


@dataclass(frozen=True)
class NearCells:
    """A `Nearness` of a grid's cells that is known: by step (or None) and then by group's place."""

    cells: Raster
    timeline: Timeline | None
    near: dict[int | None, Array]

    def __call__(self, group: int, points: Columns) -> Array:
        cells, near = self.cells.locate(points)[0], np.zeros(length(points), bool)
        for step, some in _by_step(self.timeline, points):
            near[some] = self.near[step][group, cells[some]]
        return near


def _by_step(timeline: Timeline | None, points: Columns) -> list[tuple[Any, Any]]:
    if timeline is None:
        return [(None, slice(None))]
    return list(indices_by_label(timeline.period.number(points[timeline.variable.name])))
