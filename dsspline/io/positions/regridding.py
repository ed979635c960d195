"""A mask or a background on a projected grid, restated on longitudes and latitudes."""

from __future__ import annotations

import math

import numpy as np
import xarray as xr
from scipy import ndimage

from dsspline.core.geometry import KM_A_DEGREE
from dsspline.core.rows import Array, slabs
from dsspline.errors import InputError
from dsspline.io.positions.carried import Carried
from dsspline.io.positions.places import converted, km_a_unit, period_of, shortest_arc_of, spread
from dsspline.io.positions.projection import MapProjection

# With so many new cells along a side of an old one, each old centre stays in its own cell, even
# where the grid is turned and the projection magnifies.
_PARTS, _LEAST_PARTS = 4.0, 1.5
_CHEAP_CELLS, _MOST_CELLS = 250_000, 100_000_000
_CELLS_AT_A_TIME = 1_000_000


def axes_of(
    array: xr.DataArray, whole: object, origin: MapProjection | None
) -> MapProjection | None:
    """The projection that an array lies on: its own, its Dataset's, or else that of the data."""
    table = {"values": array}
    if isinstance(whole, xr.Dataset):
        table |= {str(name): whole[name] for name in whole.variables if whole[name].size <= 1}
    own = Carried.of(table).projection or origin
    is_on_axes = own is not None and array.indexes.keys() >= {own.x, own.y}
    return own if own and is_on_axes and not (own.is_geographic or own.why_unusable()) else None


def in_degrees_of(array: xr.DataArray, projection: MapProjection, is_mask: bool) -> xr.DataArray:
    """On finer cells. A mask takes the nearest value, and is 0 beyond its grid."""
    array = array.sortby([projection.y, projection.x]).transpose(..., projection.y, projection.x)
    x, y = (array[name].values.astype(float) for name in (projection.x, projection.y))
    lon, lat = _degrees(x, y, projection, math.prod(array.shape[:-2]))
    fields = array.values.reshape(-1, len(y), len(x))
    values = np.zeros((len(fields), len(lat), len(lon)), np.result_type(fields, np.float16))
    for rows in slabs(len(lat), max(_CELLS_AT_A_TIME // len(lon), 1)):
        to_x, to_y = converted(None, projection, lon, lat[rows, None])
        if (period := period_of(projection)) is not None:
            to_x = (to_x - _edges(x)[0]) % period + _edges(x)[0]
        values[:, rows] = (_nearest if is_mask else _blended)(fields, x, y, to_x, to_y)
    coords = {dim: array[dim].variable for dim in array.dims[:-2] if dim in array.coords}
    dims, shape = (*array.dims[:-2], "lat", "lon"), (*array.shape[:-2], len(lat), len(lon))
    attrs = {"units": array.attrs["units"]} if "units" in array.attrs else {}
    return xr.DataArray(values.reshape(shape), coords | {"lat": lat, "lon": lon}, dims, attrs=attrs)


def _edges(centres: Array) -> Array:
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return np.asarray((padded[1:] + padded[:-1]) / 2)


def _degrees(x: Array, y: Array, projection: MapProjection, n_fields: int) -> tuple[Array, Array]:
    lon, lat = spread([_edges(own)[[0, -1]].tolist() for own in (x, y)], projection)
    if min(len(x), len(y)) < 2 or not len(lon):
        raise InputError("The projected array has no cells on the Earth. Check its x and y.")
    (west, east), south, north = shortest_arc_of(lon), lat.min(), lat.max()
    west, east = (-180.0, 180.0) if east - west > 300 else (west, east)
    side = min(np.median(np.diff(own)) for own in (x, y)) * km_a_unit(projection) / KM_A_DEGREE
    counts = np.array([(east - west) * np.cos(np.radians(lat)).max(), north - south]) / side
    parts = max(_PARTS, math.sqrt(_CHEAP_CELLS / n_fields / counts.prod()))
    parts = min(parts, math.sqrt(_MOST_CELLS / n_fields / counts.prod()))
    if parts < _LEAST_PARTS:
        raise InputError(
            "The projected array is too large to restate in degrees. Coarsen it, or fit in its own "
            f"axes, with x=[{projection.x!r}, {projection.y!r}]."
        )
    n_lon, n_lat = np.ceil(parts * counts).astype(int) + 1
    edges = np.linspace(west, east, n_lon + 1), np.linspace(south, north, n_lat + 1)
    return (edges[0][1:] + edges[0][:-1]) / 2, (edges[1][1:] + edges[1][:-1]) / 2


def _nearest(fields: Array, x: Array, y: Array, to_x: Array, to_y: Array) -> Array:
    padded = np.pad(fields, [(0, 0), (1, 1), (1, 1)])
    return np.asarray(padded[:, np.searchsorted(_edges(y), to_y), np.searchsorted(_edges(x), to_x)])


def _blended(fields: Array, x: Array, y: Array, to_x: Array, to_y: Array) -> Array:
    """Bilinear among the known corners, and missing beyond the grid."""
    pairs = (to_y, y), (to_x, x)
    places = [np.nan_to_num(np.interp(to, own, np.arange(len(own)))) for to, own in pairs]
    is_inside = _nearest(np.ones((1, len(y), len(x)), bool), x, y, to_x, to_y)[0]
    found = []
    for field in fields:
        pair = np.nan_to_num(field).astype(float), np.isfinite(field).astype(float)
        total, weight = (
            ndimage.map_coordinates(own, places, order=1, mode="nearest") for own in pair
        )
        found.append(total / np.where(is_inside & (weight > 0), weight, np.nan))
    return np.array(found)
