"""The cells of another Dataset, DataArray or file, for `like=`."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dsspline.engine.results.lazy import square_chunks
from dsspline.errors import InputError, warn
from dsspline.io.formats.opened import OpenFile
from dsspline.io.formats.opening import open_file
from dsspline.io.locations import Location
from dsspline.io.map_cells import bounds_name
from dsspline.io.points import as_coordinates, in_degrees, unpacked
from dsspline.io.positions.carried import Carried, mapping_variable
from dsspline.io.positions.places import Frame, Places, is_same
from dsspline.model.targets.target import Footing, Target
from dsspline.storage.geotiff import GEOTIFF_SUFFIXES, read_grid
from dsspline.wording import listed

_VALUES = "the values"


def target_like(footing: Footing, given: Any) -> Target:
    """With the very coordinates of the other grid. None of its values are read."""
    if isinstance(given, str | os.PathLike):
        given = _read(Location.of(given))
    if not isinstance(given, xr.Dataset | xr.DataArray):
        raise InputError(
            f"like= takes a Dataset, a DataArray or the path of a netCDF, Zarr or GeoTIFF file, "
            f"not a {type(given).__name__}. For a list of points, use predict()."
        )
    if isinstance(given, xr.DataArray):
        given = given.to_dataset(name=_VALUES)
    carried = _carried(given)
    own = footing.frame or footing.origin
    if own and not (carried.projection or carried.angles) and {own.x, own.y} <= {*given.indexes}:
        warn(
            f"like= has no grid mapping, so its {own.x} and {own.y} are taken for those of the "
            "model's data. If they are not, give the whole Dataset, with its grid mapping."
        )
        given = given.assign_coords({own.name: mapping_variable(own)})
        carried = _carried(given)
    lattice, centres = _places(footing.frame, carried)
    spanned = {*centres.u.dims, *centres.v.dims}
    order = (*carried.owner.dims, *centres.v.dims, *centres.u.dims)
    dims = tuple(str(dim) for dim in dict.fromkeys(order) if dim in spanned)
    if not dims or not centres.u.size * centres.v.size:
        raise InputError("like= has a single position, or none. Give a grid, or use predict().")
    coords = _coordinates(given, carried, dims)
    target = Target(footing, dims, centres, lattice, coords, _edges(given, dims))
    if centres.frame is not None and carried.angles is None and not centres.frame.why_unusable():
        chunks = dict(zip(dims, square_chunks(target.shape), strict=True))
        angles = as_coordinates(target.chunked(chunks).seen_in(None), {*coords, *given.variables})
        coords |= {name: own.transpose(*dims) for name, own in angles.items()}
    return target


def check_grid(path: str) -> None:
    """Refuse a file that cannot be read."""
    _read(Location.of(path))


def _carried(dataset: xr.Dataset) -> Carried:
    return Carried.of({name: dataset[name] for name in dataset.variables}, dataset.attrs)


def _read(location: Location) -> xr.Dataset:
    """A store, or the grid of a file's largest variable."""
    with location.reading("the grid "), warnings.catch_warnings(action="ignore"):
        if location.is_zarr():
            options: dict[str, Any] = {"consolidated": None, "chunks": None}
            return xr.open_zarr(location.url, decode_times=False, **options)
        if location.name.lower().endswith(GEOTIFF_SUFFIXES) and not location.remote:
            return read_grid(location.url)
        with open_file(location, location.name) as file:
            return _grid_of(file)


def _grid_of(file: OpenFile) -> xr.Dataset:
    """Its positions, axes, bounds and mapping as xarray would give them, without their groups."""
    fields = file.catalog.loaded().fields
    # Zeros stand for the values, which are not read.
    blanks = {
        path: xr.Variable(
            own.dimension_names, np.broadcast_to(np.zeros((), own.dtype), own.shape), own.attrs
        )
        for path, own in fields.items()
        if len({*own.dimension_names}) == len(own.dims)
    }
    carried = Carried(blanks, file.catalog.attrs)
    own, owner = carried.projection, carried.owner
    paths = [*(carried.angles or ()), *((own.x, own.y) if own else ())]
    dims = [dim for dim in owner.dims if any(dim in blanks[path].dims for path in paths)]
    group = f"{owner.group}/" * bool(owner.group)
    paths += [group + dim for dim in dims if group + dim in blanks]
    paths += [b for path in paths if (b := group + fields[path].text("bounds")) in blanks]
    found = {name.rpartition("/")[2]: own for name, own in carried.mapping().items()}
    for path in paths:
        values = file.read(path, tuple(slice(0, size) for size in fields[path].shape))
        found[fields[path].name] = blanks[path].copy(data=values)
    decoded = xr.decode_cf(xr.Dataset(found), decode_times=False, decode_timedelta=False)
    zeros = np.broadcast_to(0.0, [decoded.sizes[dim] for dim in dims])
    return decoded.assign({_VALUES: (dims, zeros)})


def _places(wanted: Frame, carried: Carried) -> tuple[Places, Places]:
    """The cells along their own axes if they have those, and as the model is to see them."""

    def held(key: str) -> xr.DataArray:
        return unpacked(xr.DataArray(carried.variables[key].to_base_variable()).compute())

    own, on_axes = carried.projection, None
    if own is not None and (own.is_geographic or is_same(own, wanted) or not own.why_unusable()):
        frame = None if own.is_geographic else own
        on_axes = Places(held(own.x).variable, held(own.y).variable, frame)
    if carried.angles is None:
        if on_axes is None:
            why = f"It has {listed(n for n in carried.variables if n != _VALUES) or 'nothing'}."
            raise InputError(
                "like= has no longitude and latitude, and no x and y with a grid mapping that "
                f"gives those. {why if own is None else own.why_unusable()} Of a Dataset, give the "
                "whole, since a variable alone may lack its grid mapping."
            )
        return on_axes, on_axes
    is_lazy = any(carried.variables[key].chunks for key in carried.angles)
    if on_axes is not None and (is_lazy or wanted is not None):
        return on_axes, on_axes
    lon, lat = (_one_grid(in_degrees(held(key)).variable) for key in carried.angles)
    return on_axes or Places(lon, lat, None), Places(lon, lat, None)


def _one_grid(angle: xr.Variable) -> xr.Variable:
    """Some files repeat their positions for each time."""
    while angle.ndim > 2:
        first = angle.isel({angle.dims[0]: 0})
        if not angle.broadcast_equals(first):
            raise InputError(
                f"The positions of like= change along {angle.dims[0]!r}. Select one grid of it, or "
                "use predict()."
            )
        angle = first
    return angle


def _coordinates(given: xr.Dataset, carried: Carried, dims: tuple[str, ...]) -> dict[str, Any]:
    """Those along the grid, with its positions and mapping even if they are data variables."""
    own, found = carried.projection, {}
    for name in (*given.coords, *(carried.angles or ()), *((own.x, own.y) if own else ())):
        variable = given.variables[name]
        if name in (carried.angles or ()):
            variable = _one_grid(variable)
        if variable.dims and {*variable.dims} <= {*dims} and variable.dtype.kind != "M":
            # The file may be closed, and its chunks and bounds are not the map's.
            copy = variable.copy(deep=False) if variable.chunks else variable.compute()
            copy.encoding = {k: v for k, v in copy.encoding.items() if k.startswith("dsspline_")}
            copy.encoding |= {"_FillValue": None} if name in dims else {}
            copy.attrs = {key: text for key, text in copy.attrs.items() if key != "bounds"}
            found[str(name)] = copy
    return found | carried.mapping()


def _edges(given: xr.Dataset, dims: tuple[str, ...]) -> Mapping[str, Any]:
    names = {dim: bounds_name(given.variables[dim]) for dim in dims if dim in given.variables}
    bounds = {dim: given.variables[name] for dim, name in names.items() if name in given.variables}
    return {
        dim: np.asarray(own) for dim, own in bounds.items() if own.shape == (given.sizes[dim], 2)
    }
