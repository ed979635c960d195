"""What a map shows besides its values: coasts, masks, where the rows lie, and what is far."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from dsspline.bases.register import basis_of
from dsspline.core.geometry import KM_A_DEGREE
from dsspline.core.rows import Array, Columns, Rows, take
from dsspline.core.survey import hash_rows
from dsspline.core.terms.base import Term
from dsspline.io.masks.mask import CoastMask
from dsspline.model.blanking import Blanking, Ruler
from dsspline.model.plotting.canvas import Canvas
from dsspline.model.plotting.views import View
from dsspline.model.timeline import Timeline
from dsspline.plot.panels import Marks, Scenery
from dsspline.storage.state import Group, State

# Coasts and masks are drawn from so many points, which resolve a printed line.
_FINE_POINTS = 1_000_000
_COAST_CELL_KM = 1.0
# The rows' places are kept to one in each of about so many cells across the picture.
_CELLS_ACROSS = 400
# Extrapolation starts between these shares of the data's extent from the nearest row.
_LEAST_GAP, _MOST_GAP = 0.025, 0.15
# Within this share of that distance, values rest on rows and may set the colour scale.
_CLOSE = 0.15
_ROUND_DISTANCES = np.array([1, 1.5, 2, 3, 5, 7.5, 10])


@dataclass(frozen=True)
class Scene:
    """One map of a picture."""

    state: State
    group: Group
    view: View
    canvas: Canvas
    blanking: Blanking

    def scenery(self, rows: Rows | None) -> Scenery:
        """All of it. `rows` are those of the view that were read, if any."""
        (fine, _), term = self._fine, self._term
        outside = self._outside if self.blanking.masks else None
        if term is None:
            return Scenery(outside=outside)
        land, blur = None, 0.0
        if term.spherical:
            land = CoastMask.of(self._names, "land").holds(self._fine_points).reshape(fine.shape)
            blur = _COAST_CELL_KM / (self._height / fine.shape[0])
        places, spacing = self._places(rows)
        distance = self._far_distance(places, spacing)
        whence = "the data" if spacing or rows or self._keeps_all_rows else "any knot or known row"
        whence = whence if self._step is None else "this step's data"
        return Scenery(
            land=land,
            blur=blur,
            outside=outside,
            far=self._far(places, distance),
            far_text=f"over {self.state.specification.distance_text(term, distance)} from {whence}",
            close=~self._far(places, max(_CLOSE * distance, spacing or distance / 2)),
            places=self._marks(places, spacing, rows),
            cap=self.canvas.cap,
        )

    def points_to_evaluate(self) -> Columns:
        """The canvas's points, where those just outside a mask move to the nearest place inside.

        The colours then reach the mask's edge, which is drawn finer than they are.
        """
        points, parts = self.canvas.points(), self._fine[1]
        if not self.blanking.masks or self._outside.all() or not self._outside.any():
            return points
        gaps, nearest = ndimage.distance_transform_edt(self._outside, return_indices=True)
        gaps = gaps[::parts, ::parts].ravel()
        nearest = np.ravel_multi_index(nearest[:, ::parts, ::parts], self._outside.shape).ravel()
        moves = (gaps > 0) & (gaps <= 2 * parts) & np.isfinite(points[self._names[0]])
        inside = take(self._fine_points, nearest)
        return {name: np.where(moves, inside[name], own) for name, own in points.items()}

    @cached_property
    def _fine(self) -> tuple[Canvas, int]:
        return self.canvas.finer(_FINE_POINTS)

    @cached_property
    def _fine_points(self) -> Columns:
        return self._fine[0].points(corners=True)

    @cached_property
    def _outside(self) -> Array:
        return ~self.blanking.kept(self._fine_points).reshape(self._fine[0].shape)

    @property
    def _names(self) -> tuple[str, str]:
        return self.view.names[0], self.view.names[1]

    @cached_property
    def _term(self) -> Term | None:
        """The one whose position the map shows, so that distances on it have a meaning."""
        for term in self.view.terms:
            if term.variables[: 2 if term.time_step else None] == self.view.names:
                return term
        return None

    @cached_property
    def _ruler(self) -> Ruler:
        return Ruler(self._names, self._term is not None and self._term.spherical)

    @cached_property
    def _embedded(self) -> Array:
        points = self.canvas.points()
        return self._ruler.embed(*(points[name] for name in self._names))

    @property
    def _height(self) -> float:
        steps = self.canvas.along[self._names[1]]
        return float(steps[-1] - steps[0]) * (KM_A_DEGREE if self._ruler.on_globe else 1.0)

    @cached_property
    def _cell(self) -> float:
        rows, columns = self.canvas.shape
        return self._height * max(columns / rows, 1.0) / _CELLS_ACROSS

    @cached_property
    def _extent(self) -> float:
        """The diagonal of the box around the data, and at most half the way round the globe."""
        (west, east), (south, north) = (self.state.coverage.bounds[name] for name in self._names)
        if not self._ruler.on_globe:
            return math.hypot(east - west, north - south)
        width = (east - west) * math.cos(math.radians(np.clip(0.0, south, north)))
        widest = 2 * (90 - abs(float(np.clip(0.0, south, north))))
        return KM_A_DEGREE * min(math.hypot(width, north - south), widest)

    def _places(self, rows: Rows | None) -> tuple[Array, float | None]:
        """Positions (2, n) that stand for the rows, and a mesh's spacing if they are from one."""
        occupancy = basis_of(self.state).occupancy(self.state, self.group, 2 * self._cell)
        if occupancy is None:
            tables = [*self._among_rows(), *([] if rows is None else [rows.x])]
            parts = [np.array([table[name] for name in self._names]) for table in tables]
            return self._thinned(np.hstack(parts)), None
        wanted = self._ruler.reaching(self._embedded, _MOST_GAP * self._extent)
        batches = occupancy.places(self._step, wanted)
        parts = [np.empty((2, 0)), *(self._thinned(np.array(own)) for own in batches)]
        return np.hstack(parts), occupancy.spacing

    @property
    def _keeps_all_rows(self) -> bool:
        n_kept = len(self.state.coverage.probe[self._names[0]])
        return self.state.specification.group is None and self.state.provenance.n_obs <= n_kept

    @property
    def _step(self) -> int | None:
        if (timeline := Timeline.of(self.state)) is None:
            return None
        return int(timeline.period.number(self.view.held[timeline.variable.name])[0])

    def _among_rows(self) -> list[Columns]:
        """What a fit on knots keeps of its rows' places. Its sample is of all groups together."""
        knots, solution = self.state.smoother.knots, self.group.solution
        assert solution is not None
        if self.state.specification.group is None:
            among = basis_of(self.state).knots_among_rows(self.state.smoother)
            return [self.state.coverage.probe, *[among] * (among.keys() >= set(self._names))]
        if solution.unreached is not None and len(solution.unreached) < len(knots[self._names[0]]):
            knots = {name: np.delete(own, solution.unreached) for name, own in knots.items()}
        return [knots]

    def _thinned(self, places: Array, side: float | None = None) -> Array:
        """One place in each cell."""
        cells = np.floor(self._ruler.embed(*places) / (side or self._cell))
        return places[:, np.unique(hash_rows(cells.T, len(cells), 0), return_index=True)[1]]

    def _far_distance(self, places: Array, spacing: float | None) -> float:
        """A round distance that the usual gaps between the places stay within."""
        distance = _LEAST_GAP * self._extent
        if len(embedded := self._ruler.embed(*self._thinned(places, distance / 2))) > 1:
            gaps = cKDTree(embedded).query(embedded, k=2)[0][:, 1]
            distance = np.clip(2 * np.quantile(gaps, 0.95), distance, _MOST_GAP * self._extent)
        distance = max(distance, 2 * (spacing or 0.0)) or self._cell
        choices = _ROUND_DISTANCES * 10.0 ** math.floor(math.log10(distance))
        return float(choices[np.abs(np.log(choices / distance)).argmin()])

    def _far(self, places: Array, distance: float) -> Array:
        on_map = np.isfinite(self._embedded).all(axis=1)
        far = np.zeros(len(self._embedded), bool)
        others = self._ruler.embed(*self._thinned(places, distance / 20))
        far[on_map] = ~self._ruler.within(distance, self._embedded[on_map], others)
        return far.reshape(self.canvas.shape)

    def _marks(self, places: Array, spacing: float | None, rows: Rows | None) -> Marks | None:
        """Where the rows lie, unless a panel of their own shows that."""
        label = "observations"
        if rows is not None and not self.view.effect:
            return None
        if rows is not None:
            places = self._thinned(np.array([rows.x[name] for name in self._names]))
        elif spacing is not None:
            label = "mesh cells with observations"
        elif self.state.specification.group is not None:
            return None
        else:
            label = label if self._keeps_all_rows else f"a sample of the {label}"
            places = np.array([self.state.coverage.probe[name] for name in self._names])
        x, y = self.canvas.positions(list(places), [360.0 if self._ruler.on_globe else None, None])
        return Marks(label, x, y)
