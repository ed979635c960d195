"""From a user's word, array, polygons or file to a `Mask`."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dsspline.core.rows import Array, slabs
from dsspline.errors import InputError
from dsspline.io.catalog import Field
from dsspline.io.locations import Location
from dsspline.io.masks.geojson import is_geometry, rings_of
from dsspline.io.masks.mask import CoastMask, GridMask, Mask, PolygonMask
from dsspline.io.masks.runs import Runs
from dsspline.io.points import encode, names_for, unpacked
from dsspline.io.positions.regridding import axes_of, in_degrees_of
from dsspline.io.request import Variable
from dsspline.wording import listed

SIDES = ("sea", "land")
_CELLS_AT_A_TIME = 4_000_000
_HELP = (
    "Give 'sea', 'land', a boolean DataArray, polygons (GeoJSON or __geo_interface__), or the "
    "path of a GeoJSON, netCDF or Zarr file."
)
# The outer edges along a predictor that an array does not vary along.
_EVERYWHERE = {"longitude": (-180.0, 180.0), "latitude": (-90.0, 90.0)}


@dataclass(frozen=True)
class Position:
    """The two predictors that a mask is over. On the globe their roles say which is which."""

    u: Variable
    v: Variable

    @property
    def names(self) -> tuple[str, str]:
        """As in `Rows.x`."""
        return self.u.name, self.v.name

    @property
    def on_globe(self) -> bool:
        """Whether they are longitude and latitude."""
        return (self.u.role, self.v.role) == ("longitude", "latitude")


def is_mask(given: Any) -> bool:
    """Whether a region is meant as a mask, and not as a box."""
    if isinstance(given, str):
        is_file = Path(given).suffix[1:].isalpha() or (given != "global" and os.path.exists(given))
        return given in SIDES or given.lstrip().startswith("{") or is_file
    is_grid = isinstance(given, xr.DataArray) and given.ndim > 1
    return is_grid or is_geometry(given) or isinstance(given, xr.Dataset | os.PathLike | Mask)


def open_mask(given: Any, position: Position, option: str = "mask") -> Mask:
    """Check and read what a user gave for an option."""
    if isinstance(given, xr.DataArray | xr.Dataset):
        return _of_array(given, f"{option}=", "an array", position)
    if is_geometry(given):
        return _of_polygons(given, f"{option}=", "polygons", position)
    if isinstance(given, str) and given in SIDES:
        if not position.on_globe:
            raise InputError(
                f"{option}={given!r} needs longitude and latitude, and the position is "
                f"{' and '.join(position.names)}. Give an array or polygons in those."
            )
        return CoastMask.of(position.names, given)
    if isinstance(given, str) and given.lstrip().startswith("{"):
        return _of_polygons(_parsed(given, f"{option}="), f"{option}=", "polygons", position)
    if isinstance(given, str | os.PathLike):
        return _of_file(given, position, option)
    raise InputError(f"{option}= cannot take a {type(given).__name__}. {_HELP}")


def _of_file(given: str | os.PathLike[str], position: Position, option: str) -> Mask:
    location = Location.of(given)
    if location.remote:
        raise InputError(f"Download the {option} {location.path}, or open it and give its content.")
    path, what = Path(location.path), f"{option}={location.name!r}"
    if not os.path.exists(path):
        raise InputError(
            f"{option}={os.fspath(given)!r} is no word for a mask, nor a file. {_HELP}"
        )
    if path.suffix.lower() in (".shp", ".gpkg", ".kml", ".zip"):
        raise InputError(f"{what} is not GeoJSON. Give geopandas.read_file(path), or convert it.")
    with location.reading(f"the {option} "):
        if path.suffix.lower() in (".json", ".geojson"):
            return _of_polygons(_parsed(path.read_bytes(), what), what, location.name, position)
        options: dict[str, Any] = {"engine": "netcdf4", "decode_times": False}
        options |= {"engine": "zarr", "consolidated": False} if location.is_zarr() else {}
        dataset = xr.open_dataset(location.url, decode_timedelta=False, **options)
    with dataset:
        return _of_array(dataset, what, location.name, position)


def _parsed(text: str | bytes, what: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{what} is not valid JSON: {error}. Correct it.") from None


def _of_polygons(given: Any, what: str, description: str, position: Position) -> Mask:
    rings = rings_of(given, position.on_globe, what)
    return PolygonMask.of(position.names, description, position.on_globe, rings)


def _variable(given: xr.DataArray | xr.Dataset, what: str) -> xr.DataArray:
    """A Dataset's only grid, or else the only one that is boolean or is called a mask."""
    if isinstance(given, xr.DataArray):
        return given
    bounds = {own.attrs.get("bounds") for own in given.variables.values()}
    grids = [str(name) for name in given.data_vars if given[name].ndim > 1 and name not in bounds]
    named = [name for name in grids if name.lower() in ("mask", *SIDES)]
    for names in (grids, named, [name for name in grids if given[name].dtype == bool]):
        if len(names) == 1:
            return given[names[0]]
    raise InputError(
        f"{what} must hold one mask, and has the grids {listed(grids) or 'none'}. Give one of them "
        "as a DataArray, or call it 'mask'."
    )


def _of_array(
    given: xr.DataArray | xr.Dataset, what: str, description: str, position: Position
) -> Mask:
    array = unpacked(_variable(given, what))
    if position.on_globe and (own := axes_of(array, given, position.u.projection)):
        array = in_degrees_of(array, own, is_mask=True)
    dims = [_dimension(array, variable) for variable in (position.u, position.v)]
    array = array.squeeze([d for d in array.dims if array.sizes[d] == 1 and d not in dims])
    if others := [str(dim) for dim in array.dims if dim not in dims]:
        raise InputError(
            f"{what} varies along {listed(others)}, and a mask is a grid with coordinates along "
            f"{position.u.short_name} and {position.v.short_name}. Select one slice, rename the "
            "dimensions, or interpolate it to such a grid."
        )
    if not array.ndim or (None in dims and not position.on_globe):
        raise InputError(f"{what} must vary along {' and '.join(position.names)}. {_HELP}")
    u_edges, columns = _axis(array, dims[0], position.u, what)
    v_edges, rows = _axis(array, dims[1], position.v, what)
    ordered = array.variable.set_dims([dims[1] or "_row", dims[0] or "_column"])
    runs = Runs.of(u_edges, v_edges, _bands(ordered, rows, columns, what))
    if not len(runs.flips):
        raise InputError(f"{what} is true nowhere. It must be true where the field exists.")
    return GridMask.of(position.names, description, position.on_globe, runs)


def _dimension(array: xr.DataArray, variable: Variable) -> str | None:
    for dim in (str(dim) for dim in array.dims if dim in array.coords):
        own = array[dim]
        role = Field(dim, (dim,), own.shape, own.dtype, own.attrs, own.encoding).role
        if dim in names_for(variable) or (role and role == variable.role):
            return dim
    return None


def _axis(array: xr.DataArray, dim: str | None, own: Variable, what: str) -> tuple[Array, Array]:
    """Ascending edges, half way between the centres, and the place in the array of each cell."""
    if dim is None:
        return np.array(_EVERYWHERE[str(own.role)]), np.zeros(1, int)
    values = encode(own, array[dim].values)
    centres, places = np.unique(values, return_index=True)
    if len(centres) < max(len(values), 2) or not np.isfinite(centres).all():
        raise InputError(
            f"The {dim!r} of {what} has repeated or missing values, or only one. Give two or more "
            "distinct ones."
        )
    is_whole = False
    if own.role == "longitude":
        centres, places, is_whole = _eastward(centres, places)
    middles = (centres[1:] + centres[:-1]) / 2
    first, last = 2 * centres[0] - middles[0], 2 * centres[-1] - middles[-1]
    if is_whole:
        first = (centres[0] + centres[-1] - 360.0) / 2
        last = first + 360.0
    if own.role == "latitude":  # Single precision can leave a global grid just short of a pole.
        first, last = (np.copysign(90.0, e) if 0 < 90 - abs(e) < 1e-4 else e for e in (first, last))
    return np.concatenate([[first], middles, [last]]), places


def _eastward(centres: Array, places: Array) -> tuple[Array, Array, bool]:
    """Longitudes that run east from the widest gap, and whether they close the circle."""
    once = centres < centres[0] + 360.0 - 1e-4
    centres, places = centres[once], places[once]
    if len(centres) < 2:
        return np.append(centres, centres + 180.0), places.repeat(2), True
    gaps = np.diff(centres, prepend=centres[-1] - 360.0)
    if gaps.max() < 1.5 * np.sort(gaps)[-2]:
        return centres, places, True
    turns, order = np.divmod(gaps.argmax() + np.arange(len(centres)), len(centres))
    return centres[order] + 360.0 * turns, places[order], False


def _bands(array: xr.Variable, rows: Array, columns: Array, what: str) -> Iterator[Array]:
    """A few rows at a time, so that a fine lazy mask is never in memory as a whole."""
    for own in slabs(len(rows), max(_CELLS_AT_A_TIME // len(columns), 1)):
        values = array[rows[own]].values[:, columns]
        if values.dtype.kind not in "biuf":
            raise InputError(f"{what} holds {values.dtype}. Give True and False, or 1 and 0.")
        if (
            values.dtype != bool
            and (odd := (values != 0) & (values != 1) & ~np.isnan(values)).any()
        ):
            raise InputError(
                f"{what} holds values such as {values[odd][0]:g}, and a mask is true or false. "
                "Compare it, as in array > 0.5, array == 1 or array.notnull()."
            )
        yield values == 1
