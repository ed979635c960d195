"""The grid mapping and the axes of a variable, and the positions that they give."""

from __future__ import annotations

import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dsspline.io.catalog import Field, as_text
from dsspline.io.decode.alignment import Alignment
from dsspline.io.decode.columns import Column, Excerpt, StoredColumn
from dsspline.io.decode.values import Decoded
from dsspline.io.positions.angles import ANGLES
from dsspline.io.positions.places import on_globe
from dsspline.io.positions.projection import (
    ROTATED_POLE,
    TEXT_ATTRIBUTES,
    WKT_ATTRIBUTES,
    MapProjection,
)
from dsspline.io.positions.whole import with_gaps
from dsspline.io.request import Variable

DECLARED_CRS = "dsspline_crs"
OFF_THE_EARTH = "is off the Earth in its projection"

_STANDARD_NAMES = (
    ("projection_x_coordinate", "projection_x_angular_coordinate", "grid_longitude"),
    ("projection_y_coordinate", "projection_y_angular_coordinate", "grid_latitude"),
)
_NAMES = (
    ("x", "xc", "xdim", "xgrid", "rlon", "easting", "eastings"),
    ("y", "yc", "ydim", "ygrid", "rlat", "northing", "northings"),
)
MAPPING_MARKS = frozenset({"grid_mapping_name", *WKT_ATTRIBUTES, *TEXT_ATTRIBUTES})
# These put no place twice on their plane, which spares the way back that would find that out.
_SEAMLESS = ("stere", "tmerc", "geos", "laea", "ob_tran")


@dataclass(frozen=True)
class ProjectedGrid:
    """A projection, and the fields of its x and y."""

    projection: MapProjection
    axes: tuple[Field, Field]


def may_be_axis(item: Field) -> bool:
    """A quick test that spares most fields the search for a grid mapping."""
    return item.dims == (item.name,) or any(_is_axis(item, place) for place in (0, 1))


def grids_of(alignment: Alignment) -> Iterator[ProjectedGrid]:
    """That of the response; or with no response, those of all fields."""
    catalog, response = alignment.catalog, alignment.response
    owners = [response] if response else sorted(catalog.fields.values(), key=lambda f: -f.size)
    seen = set()
    for owner in owners:
        kind = (owner.group, owner.dims, owner.text("grid_mapping"), owner.text(DECLARED_CRS))
        if owner.dims and kind not in seen and (response or not may_be_axis(owner)):
            seen.add(kind)
            yield from filter(None, [_grid(alignment if response else Alignment(catalog, owner))])


def _grid(alignment: Alignment) -> ProjectedGrid | None:
    for name, attrs, named in _mappings(alignment):
        is_rotated = attrs.get("grid_mapping_name") == ROTATED_POLE
        x, y = (_axis(alignment, place, named, is_rotated) for place in (0, 1))
        if x is not None and y is not None and x is not y:
            units = x.units or "rad" * ("angular" in x.text("standard_name"))
            return ProjectedGrid(MapProjection.of(name, attrs, x.name, y.name, units), (x, y))
    return None


def _mappings(alignment: Alignment) -> Iterator[tuple[str, dict[str, object], list[str]]]:
    """The name, the attributes and any named axes of each mapping that may be the response's."""
    catalog, response = alignment.catalog, alignment.response
    assert response is not None
    if declared := response.text(DECLARED_CRS):
        yield "crs", MapProjection.attributes_of(declared), []
        return
    text = response.text("grid_mapping")
    # CF's longer form is "crs_a: x y crs_b: lat lon".
    for name, axes in re.findall(r"(\S+):((?:\s+[^\s:]+(?!\S))*)", text) or [(text, "")] * bool(
        text
    ):
        for item in alignment.referred_to(name):
            yield item.name, dict(item.attrs), axes.split()
    if text:
        return
    # xarray's arithmetic forgets the attribute, and leaves the variable among the coordinates.
    lone = [f for f in catalog.fields.values() if f.size <= 1 and MAPPING_MARKS & set(f.attrs)]
    if len(lone) == 1:
        yield lone[0].name, dict(lone[0].attrs), []
    elif written := response.text("crs") or as_text(catalog.attrs.get("crs", "")):
        yield "crs", MapProjection.attributes_of(written), []


def _axis(alignment: Alignment, place: int, named: list[str], is_rotated: bool) -> Field | None:
    response = alignment.response
    assert response is not None
    own = {*response.dims, *response.text("coordinates").split(), *_NAMES[place]}
    fields = [item for item in alignment.catalog.fields.values() if item is not response]
    if named:
        fields = [item for item in fields if item.name in named]
    for candidates in ([f for f in fields if f.name in own or f.name.lower() in own], fields):
        found = [
            item
            for item in candidates
            if _is_axis(item, place) or (is_rotated and _is_rotated_angle(item, place))
            if item.dims and alignment.fits(item)
        ]
        if found:
            return max(found, key=lambda item: (item.kinship(response), item.name in response.dims))
    return None


def _is_axis(item: Field, place: int) -> bool:
    if item.role is not None or item.dtype.kind not in "iuf":
        return False
    if item.name.lower() in _NAMES[place] or item.text("standard_name") in _STANDARD_NAMES[place]:
        return True
    return item.text("axis").upper() == "XY"[place]


def _is_rotated_angle(item: Field, place: int) -> bool:
    """Named as a position, but with none of the marks by which CF knows a true one."""
    return item.dims == (item.name,) and item.role == ANGLES[place] and not item.is_declared_angle


@dataclass(frozen=True)
class ProjectedColumn:
    """The longitude or latitude of the x and y in `axes`."""

    variable: Variable
    axes: tuple[Column, Column]
    projection: MapProjection

    @property
    def needs(self) -> tuple[StoredColumn, ...]:
        return *self.axes[0].needs, *self.axes[1].needs

    def decode(self, excerpt: Excerpt) -> Decoded:
        if self.projection not in excerpt.computed:
            excerpt.computed[self.projection] = self._both(excerpt)
        return excerpt.computed[self.projection][ANGLES.index(str(self.variable.role))]

    def _both(self, excerpt: Excerpt) -> list[Decoded]:
        x, y = (axis.decode(excerpt) for axis in self.axes)
        faults = dict(x.faults)
        for fault, mask in y.faults.items():
            faults[fault] = mask | faults.get(fault, False)
        is_seamless = self.projection.identity.partition(" ")[0].removeprefix("+proj=") in _SEAMLESS
        convert = MapProjection.to_globe if is_seamless else on_globe
        lon, lat = convert(self.projection, with_gaps(x), with_gaps(y))
        if (lost := ~(np.isfinite(lon) & np.isfinite(lat))).any():
            faults[OFF_THE_EARTH] = lost
            lon, lat = np.where(lost, np.nan, lon), np.where(lost, np.nan, lat)
        # One x and y are other places in another projection, and so no copy of them.
        salt = float(zlib.crc32(self.projection.identity.encode()))
        return [
            Decoded(lon, faults, exact=with_gaps(x)),
            Decoded(lat, faults, exact=with_gaps(y) + salt),
        ]
