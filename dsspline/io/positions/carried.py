"""The positions that xarray's objects carry, and their grid mapping as a variable."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from dsspline.errors import InputError
from dsspline.io.catalog import Catalog, Field
from dsspline.io.decode.alignment import Alignment
from dsspline.io.positions.grids import MAPPING_MARKS, may_be_axis
from dsspline.io.positions.locator import Locator
from dsspline.io.positions.projection import MapProjection


@dataclass(frozen=True)
class Carried:
    """Some variables by name, of which the largest says which grid is meant."""

    variables: Mapping[str, xr.Variable]
    attrs: Mapping[str, Any]

    @staticmethod
    def of(table: Mapping[Any, Any], attrs: Mapping[str, Any] | None = None) -> Carried:
        """The DataArrays of a mapping, with their coordinates."""
        arrays = {key: own for key, own in table.items() if isinstance(own, xr.DataArray)}
        arrays = {k: c for own in arrays.values() for k, c in own.coords.items()} | arrays
        # A variable in a group may be listed under both its name and its path.
        kept = (k for k in arrays if "/" not in str(k) or str(k).rpartition("/")[2] not in arrays)
        return Carried({str(key): arrays[key].variable for key in kept}, attrs or {})

    @cached_property
    def fields(self) -> dict[str, Field]:
        """Their metadata."""
        return {
            name: Field(name, tuple(map(str, v.dims)), v.shape, _dtype(v), v.attrs, v.encoding)
            for name, v in self.variables.items()
        }

    @cached_property
    def owner(self) -> Field:
        """The largest variable that is no coordinate; else a stand-in on all the dimensions."""
        bounds = {own.text("bounds") for own in self.fields.values()}
        plain = [own for own in self.fields.values() if own.dims and own.path not in bounds]
        values = [own for own in plain if own.role is None and not may_be_axis(own)]
        sizes = {dim: n for own in plain for dim, n in zip(own.dims, own.shape, strict=True)}
        whole = Field("", tuple(sizes), tuple(sizes.values()), np.dtype(float))
        for own in sorted(values, key=lambda own: -own.size):
            with suppress(InputError):  # It has several positions, of which a model names its own.
                if (locator := self._locator(own)).grid or locator.names():
                    return own
        return whole

    @cached_property
    def projection(self) -> MapProjection | None:
        """Their grid mapping, with the keys of its axes."""
        marks = MAPPING_MARKS | {"crs"}
        if all(
            marks.isdisjoint(own)
            for own in (self.attrs, *(v.attrs for v in self.variables.values()))
        ):
            return None
        if (grid := self._locator(self.owner).grid) is None:
            return None
        return replace(grid.projection, x=grid.axes[0].path, y=grid.axes[1].path)

    @cached_property
    def angles(self) -> tuple[str, str] | None:
        """The keys of their longitude and latitude, if they hold those."""
        names, own = self._locator(self.owner).names(), self.projection
        catalog = Catalog.of("", self.fields.values())
        found = [item.path for name in names or () for item in catalog.matches(name)[:1]]
        if len(found) < 2 or (own and not own.is_geographic and own.x in found):
            return None
        if own and all(self.fields[key].size == 1 for key in found) and self.owner.size > 1:
            return None
        return found[0], found[1]

    def mapping(self) -> dict[str, xr.Variable]:
        """The variable of their grid mapping by its name, or nothing."""
        if (own := self.projection) is not None:
            held = self.variables.get(own.name)
            return {own.name: mapping_variable(own) if held is None else _scalar(held)}
        marked = [key for key, own in self.variables.items() if MAPPING_MARKS & own.attrs.keys()]
        named = [key for key in marked if key == self.owner.text("grid_mapping")]
        keys = named or [key for key in marked if self.variables[key].size <= 1]
        return {keys[0]: _scalar(self.variables[keys[0]])} if len(keys) == 1 else {}

    def _locator(self, owner: Field) -> Locator:
        return Locator(Alignment(Catalog.of("the grid", self.fields.values(), self.attrs), owner))


def mapping_variable(projection: MapProjection) -> xr.Variable:
    """The scalar that holds a grid mapping."""
    # netCDF has no attributes of truth values.
    attrs = {k: int(v) if isinstance(v, bool) else v for k, v in projection.attrs.items()}
    return xr.Variable((), np.int32(0), attrs)


def cf_attributes(crs: Any) -> dict[str, Any]:
    """Those of the grid mapping for a `pyproj.CRS`. One that CF has no name for has only WKT."""
    with warnings.catch_warnings(action="ignore"):  # Of what only the WKT can say.
        attrs = crs.to_cf()
    if attrs.get("grid_mapping_name") == "polar_stereographic" and "standard_parallel" in attrs:
        attrs["latitude_of_projection_origin"] = float(np.copysign(90, attrs["standard_parallel"]))
    return attrs


def _scalar(held: xr.Variable) -> xr.Variable:
    """Joining files can give a grid mapping a dimension, and its value means nothing."""
    is_plain = not held.ndim and held.chunks is None and held.dtype.kind in "iuf"
    return held.compute() if is_plain else xr.Variable((), np.int32(0), held.attrs)


def _dtype(variable: xr.Variable) -> np.dtype[Any]:
    return variable.dtype if isinstance(variable.dtype, np.dtype) else np.dtype(object)
