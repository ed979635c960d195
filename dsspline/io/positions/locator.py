"""Which longitude and latitude are those of a response."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dsspline.errors import InputError
from dsspline.io.catalog import SPELLINGS, Field
from dsspline.io.decode.alignment import Alignment
from dsspline.io.decode.columns import Column, Excerpt, StoredColumn
from dsspline.io.decode.values import Decoded
from dsspline.io.positions.angles import ANGLES, DEGREES, is_platform, role_in_name
from dsspline.io.positions.grids import (
    DECLARED_CRS,
    ProjectedColumn,
    ProjectedGrid,
    grids_of,
    may_be_axis,
)
from dsspline.io.positions.tie_points import TiedColumn, spacings_of
from dsspline.io.request import Variable

_GROUND = "_lowestmode"  # Of the several positions of a GEDI shot, that on the ground.


@dataclass(frozen=True)
class Locator:
    """Finds positions: stored for each row, else from a grid mapping, else between tie points."""

    alignment: Alignment

    @cached_property
    def grid(self) -> ProjectedGrid | None:
        """The response's projection and axes."""
        return next(grids_of(self.alignment), None)

    def names(self, by_role: bool = False) -> tuple[str, str] | None:
        """What to call the longitude and latitude; `by_role` for "lon" in place of a plain "x"."""
        lon, lat = (self._field(role) for role in ANGLES)
        if (lon is None or lat is None) and self._usable_grid is not None:
            if by_role or not self._usable_grid.projection.is_geographic:
                return "lon", "lat"
            lon, lat = self._usable_grid.axes
        if lon is None or lat is None:
            return None
        return self.alignment.catalog.shortest_name(lon), self.alignment.catalog.shortest_name(lat)

    def of_role(self, name: str, role: str) -> Column | None:
        """The longitude or the latitude, under some name."""
        if (item := self._field(role)) is not None:
            return self._angle(name, item)
        if self._usable_grid is not None:
            return self._projected(name, role, self._usable_grid)
        if self.grid is not None:
            why = self.grid.projection.why_unusable()
            raise InputError(f"{self.alignment.catalog.name} has no {role}. {why}")
        return None

    def is_overruled(self, item: Field, role: str) -> bool:
        """Whether a field that is named for a position is not the response's, and another is."""
        if self._is_a_neighbours(item):
            return True
        if item.role == role and item.size > 1 and item.is_declared_angle:
            return not self.alignment.fits(item) and self._has(role)
        if self._usable_grid is not None and (item.size == 1 or item in self._usable_grid.axes):
            return True
        return item.role == role and not self.alignment.fits(item) and self._has(role)

    def of_field(self, name: str, item: Field) -> Column | None:
        """The column of a position, or of a projection's axis; None for any other field."""
        is_plain = item.is_declared_angle or not may_be_axis(item) or item.role == "time"
        for grid in () if is_plain else grids_of(self.alignment):
            if item in grid.axes:
                role = ANGLES[grid.axes.index(item)] if grid.projection.is_geographic else None
                column = self.alignment.stored(name, item)
                return _described(column, role=role, projection=grid.projection)
        return self._angle(name, item) if item.role in ANGLES else None

    @cached_property
    def _usable_grid(self) -> ProjectedGrid | None:
        if self.grid is None or self.grid.projection.is_geographic:
            return self.grid
        return None if self.grid.projection.why_unusable() else self.grid

    def _has(self, role: str) -> bool:
        return self._field(role) is not None or self._usable_grid is not None

    def _field(self, role: str) -> Field | None:
        """The field that holds a position; None if there is none, or a projection knows better."""
        question = (Locator, self.alignment.response, role)
        return self.alignment.catalog.once(question, lambda: self._search(role))

    def _search(self, role: str) -> Field | None:
        response = self.alignment.response
        if response is not None and DECLARED_CRS in response.attrs and self.grid is not None:
            return None
        item = self._stored(role)
        if item is not None and self._is_a_neighbours(item):
            return None
        if item is not None and item.size > 1 and item.is_declared_angle:
            return item
        if self.grid is not None and (item is None or item.size == 1 or item in self.grid.axes):
            return None
        if item is None and response is not None:
            return self._ties.get(role) or self._platform(role)
        return item or self._platform(role)

    def _is_a_neighbours(self, item: Field) -> bool:
        """Whether it belongs to another grid of the file, which has the same size by chance."""
        response = self.alignment.response
        if response is None or item.kinship(response)[1] or item in self.alignment.coordinates:
            return False
        return self.grid is not None and self.grid.axes[0].kinship(response) > item.kinship(
            response
        )

    def _stored(self, role: str) -> Field | None:
        alignment = self.alignment
        fields = [f for f in alignment.catalog.fields.values() if f is not alignment.response]
        # Asking a role reads attributes, which is slow in a file: try the likely names first.
        usual = [item for item in fields if item.name.lower() in SPELLINGS[role]]
        for candidates in (alignment.coordinates, self._nearer(role, usual), usual, fields):
            found = [item for item in candidates if item.role == role and alignment.fits(item)]
            if found := [item for item in found if not _is_platform(item)]:
                return self._best(role, [item for item in found if item in usual] or found)
        return None

    def _nearer(self, role: str, usual: list[Field]) -> list[Field]:
        """Fields such as "latitude_pm" in the response's group, where "latitude" is another's."""
        response = self.alignment.response
        if response is None or not usual or any(item.kinship(response)[1] for item in usual):
            return []
        depth = max(item.kinship(response)[0] for item in usual)
        fields = (f for f in self.alignment.catalog.fields.values() if f is not response)
        return [
            f for f in fields if role_in_name(f.name) == role and f.kinship(response)[0] > depth
        ]

    def _platform(self, role: str) -> Field | None:
        """The platform's position is a value's only where it looks at one place at a time."""
        alignment, response = self.alignment, self.alignment.response
        found = [
            f for f in alignment.catalog.fields.values() if f.role == role and f is not response
        ]
        found = [
            item
            for item in filter(alignment.fits, found)
            if response is None
            or item.size == response.size
            or item.name.lower() in SPELLINGS[role]
        ]
        return self._best(role, found) if found else None

    def _best(self, role: str, found: list[Field]) -> Field:
        response = self.alignment.response
        if len(found) == 1:
            return found[0]
        # One position for a scan line, beside one for each of its pixels, is not the pixels'.
        spans = {
            item: {a for a in self.alignment.axes(item) or () if a is not None} for item in found
        }
        if response is not None:
            found = [item for item in found if not any(spans[item] < own for own in spans.values())]
        for is_preferred in (
            lambda item: item.text("standard_name") == role,
            lambda item: item.name.endswith(_GROUND),
            lambda item: response is not None and _ending(item) == _ending(response),
            lambda item: item.is_declared_angle,
            lambda item: "centroid" not in item.name,  # SMAP's, of the samples within a cell.
        ):
            found = list(filter(is_preferred, found)) or found
        return self.alignment.nearest(role, found)

    @cached_property
    def _ties(self) -> dict[str, Field]:
        """By role, the finest pair of fields that can be the response's tie points."""
        response = self.alignment.response
        assert response is not None
        fields = [f for f in self.alignment.catalog.fields.values() if f.role in ANGLES]
        usable = [f for f in fields if not _is_platform(f) and not self.alignment.fits(f)]
        usable.sort(key=lambda item: (item.kinship(response), item.size), reverse=True)
        for lon in (item for item in usable if item.role == "longitude"):
            mates = (f for f in usable if f.role == "latitude" and f.shape == lon.shape)
            lat = max(mates, key=lon.kinship, default=None)
            if lat is not None and spacings_of(self.alignment, lon):
                return {"longitude": lon, "latitude": lat}
        return {}

    def _angle(self, name: str, item: Field) -> Column:
        if not self.alignment.fits(item) and item in self._ties.values():
            lon, lat = self._ties.values()
            return TiedColumn(
                _in_degrees(Alignment(self.alignment.catalog).stored(name, item).variable),
                (self.alignment.whole(lon), self.alignment.whole(lat)),
                (lon.degrees, lat.degrees),
                spacings_of(self.alignment, lon),
            )
        column = self.alignment.stored(name, item)
        if item.degrees == 1 or column.variable.kind != "number":
            return column
        return RestatedColumn(_in_degrees(column.variable), column, item.degrees)

    def _projected(self, name: str, role: str, grid: ProjectedGrid) -> Column:
        attrs = {"units": DEGREES[role], "standard_name": role}
        variable = Variable(name, "number", role, attrs, projection=grid.projection)
        x, y = (self.alignment.stored(name, item) for item in grid.axes)
        if grid.projection.is_geographic:
            return RestatedColumn(variable, (x, y)[ANGLES.index(role)])
        return ProjectedColumn(variable, (x, y), grid.projection)


@dataclass(frozen=True)
class RestatedColumn:
    """Another column, with a description of its own and its values times a factor."""

    variable: Variable
    column: Column
    factor: float = 1.0

    @property
    def needs(self) -> tuple[StoredColumn, ...]:
        return self.column.needs

    def decode(self, excerpt: Excerpt) -> Decoded:
        decoded = self.column.decode(excerpt)
        if self.factor == 1:
            return decoded
        values = np.multiply(decoded.values, self.factor, dtype=float)
        if self.variable.role == "latitude":  # In single precision, a pole lies just beyond π/2.
            values = np.where(np.abs(values) < 90.00001, values.clip(-90, 90), values)
        return replace(decoded, values=values, extremes=None)


def _described(column: Column, **changes: object) -> Column:
    variable = replace(column.variable, **changes)  # type: ignore[arg-type]
    if isinstance(column, StoredColumn):
        return replace(column, variable=variable)
    return RestatedColumn(variable, column)


def _in_degrees(variable: Variable) -> Variable:
    return replace(variable, attrs=variable.attrs | {"units": DEGREES[str(variable.role)]})


def _ending(item: Field) -> str:
    """SLSTR marks each of its grids so, as in "latitude_in"."""
    return item.name.rpartition("_")[2]


def _is_platform(item: Field) -> bool:
    return is_platform(item.path, item.text("long_name"))
