"""The cells of a map: what its coordinates remember of them, and what a file says about them.

In memory a map in degrees has only its own dimensions and coordinates, which programs rely on.
Bounds and the grid mapping come with the file. For them each coordinate keeps its `CellEdges` in
its encoding, which selection and arithmetic preserve. A projected map always has its mapping.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dsspline.core.rows import Array, from_days, to_days
from dsspline.io.bystanders import RESULT_MARK
from dsspline.io.catalog import Field
from dsspline.io.decode.times import Period
from dsspline.io.positions.carried import MAPPING_MARKS, Carried, cf_attributes
from dsspline.io.positions.projection import MapProjection

# The keys in a coordinate's encoding: of its `CellEdges`, the text of its period, and "X" or "Y"
# on a plane. No file gets them.
CELLS, PERIOD, PLANE_AXIS = "dsspline_cells", "dsspline_period", "dsspline_axis"
BOUNDS_DIMENSION = "bnds"
CONVENTIONS = "CF-1.8, ACDD-1.3"

_DEGREES = {"lon": "degrees_east", "lat": "degrees_north"}
# The fit takes the Earth for a sphere, but the map's degrees are those of the data, and
# satellite products give theirs on WGS 84.
_WGS_84 = {
    "long_name": "coordinate reference system",
    "grid_mapping_name": "latitude_longitude",
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
    "longitude_of_prime_meridian": 0.0,
    "crs_wkt": (
        'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563,'
        'AUTHORITY["EPSG","7030"]],AUTHORITY["EPSG","6326"]],PRIMEM["Greenwich",0,'
        'AUTHORITY["EPSG","8901"]],UNIT["degree",0.0174532925199433,AUTHORITY["EPSG","9122"]],'
        'AXIS["Latitude",NORTH],AXIS["Longitude",EAST],AUTHORITY["EPSG","4326"]]'
    ),
}
_EXTENTS = ("geospatial_lon_", "geospatial_lat_", "geospatial_bounds", "time_coverage_")


@dataclass(frozen=True)
class CellEdges:
    """Cells of one width from `low`, of which the last may be cut short at `high`."""

    low: float
    high: float
    width: float

    def around(self, centres: Array) -> Array | None:
        """The edges (..., 2) of the cells with these centres; None if they are not its centres."""
        places = np.floor((centres - self.low) / self.width)[..., None] + [0, 1]
        edges = np.minimum(self.low + self.width * places, self.high)
        # As the centres are rounded, so that an edge is 0.3 and not 0.30000000000000004.
        edges = edges.round(12 - int(np.floor(np.log10(self.width))))
        is_centred = np.abs(edges.mean(axis=-1) - centres) <= 1e-4 * self.width
        return edges if is_centred.all() and not _may_be_coarsened(places[..., 0]) else None


def edges_of(dataset: xr.Dataset, name: Hashable) -> Array | None:
    """Those (..., 2) of a coordinate's cells, if they are known."""
    variable = dataset.variables[name]
    if (bounds := bounds_name(variable)) in dataset.variables:
        return dataset.variables[bounds].values
    cells, period = variable.encoding.get(CELLS), Period.parse(variable.encoding.get(PERIOD, ""))
    if (cells is None and period is None) or variable.isnull().any():
        return None
    is_time = variable.dtype.kind == "M"
    values = np.asarray(to_days(variable.values) if is_time else variable.values)
    edges = variable.encoding[CELLS].around(values) if period is None else _periods(period, values)
    if edges is None:
        return None
    return from_days(edges) if is_time else edges


def _periods(period: Period, days: Array) -> Array | None:
    numbers = period.number(days)
    edges = period.start_of(numbers[..., None] + [0, 1])
    are_starts = (np.abs(edges[..., 0] - days) < 1e-9).all()
    return edges if are_starts and not _may_be_coarsened(numbers) else None


def _may_be_coarsened(places: Array) -> bool:
    """The mean of an odd number of cells has the centre of one, but not its bounds."""
    strides = np.unique(np.abs(np.diff(places.ravel())))
    return len(strides) == 1 and strides[0] > 1 and strides[0] % 2 == 1


def bounds_name(variable: xr.Variable) -> str | None:
    """That of the variable which it names as its bounds."""
    return variable.attrs.get("bounds", variable.encoding.get("bounds"))


def coordinate_for(dataset: xr.Dataset, role: str) -> Hashable | None:
    """The coordinate that is a "longitude", a "latitude" or a "time". Dimensions come first."""
    for name in sorted(dataset.coords, key=lambda name: name not in dataset.dims):
        own = dataset.variables[name]
        field = Field(str(name), tuple(map(str, own.dims)), own.shape, own.dtype, own.attrs)
        if own.ndim < 2 and BOUNDS_DIMENSION not in own.dims and field.role == role:
            return name
    return None


def grid_mapping_of(dataset: xr.Dataset) -> Hashable | None:
    """The variable that holds the coordinate reference system."""
    marks, variables = MAPPING_MARKS, dataset.variables
    found = [n for n, own in variables.items() if own.size <= 1 and marks & own.attrs.keys()]
    # One that a user has since attached comes after ours.
    return found[-1] if found else None


def linked(dataset: xr.Dataset) -> xr.Dataset:
    """A result whose grids point to the grid mapping among its coordinates, if there is one."""
    if (mapping := grid_mapping_of(dataset)) in dataset.coords:
        for name in (name for name in dataset.data_vars if dataset[name].ndim):
            dataset.variables[name].attrs["grid_mapping"] = mapping
    return dataset


def projection_of(dataset: xr.Dataset) -> MapProjection | None:
    """Its grid mapping with its axes, unless those are plain longitude and latitude."""
    if (name := grid_mapping_of(dataset)) is None:
        return None
    # Only the coordinates are asked, since the variables may point to an earlier mapping.
    table = {key: dataset[key].variable for key in (*dataset.indexes, name)}
    found = Carried({str(key): own for key, own in table.items()}, {}).projection
    return None if found is None or found.is_geographic else found


def completed_for_file(dataset: xr.Dataset) -> xr.Dataset:
    """A copy with its bounds, grid mapping and present extent, and no dangling attribute."""
    dataset = _with_grid_mapping(_with_bounds(dataset.copy()))
    _complete_projection(dataset)
    _link_grid_mapping(dataset)
    _drop_dangling(dataset)
    surfaces = [own for own in dataset.data_vars.values() if RESULT_MARK in own.attrs]
    if surfaces and not dataset.attrs and grid_mapping_of(dataset) is not None:
        dataset.attrs = _least_attributes(surfaces[0])
    elif RESULT_MARK not in dataset.attrs or dataset.attrs.get("Conventions") != CONVENTIONS:
        return dataset
    dataset = _with_lone_step_stacked(dataset)
    # Xarray would give a fill value to the coordinates of a map that was read from a file.
    for name, own in dataset.variables.items():
        if own.dtype.kind in "fM" and (own.dims == (name,) or BOUNDS_DIMENSION in own.dims):
            own.encoding.setdefault("_FillValue", None)
    kept = {key: value for key, value in dataset.attrs.items() if not str(key).startswith(_EXTENTS)}
    now = pd.Timestamp.now("UTC").strftime("%Y-%m-%dT%H:%M:%SZ")
    dataset.attrs = {"date_created": now} | kept | extent_attributes(dataset)
    return dataset


def _least_attributes(surface: xr.DataArray) -> dict[str, str]:
    """What CF asks of a file, for a variable that has left its Dataset's attributes behind."""
    return {
        "Conventions": CONVENTIONS,
        "title": f"Map of {surface.attrs.get('long_name', surface.name)}",
        "history": f"dsspline: from a fit to {surface.attrs[RESULT_MARK]}",
    }


def _with_lone_step_stacked(dataset: xr.Dataset) -> xr.Dataset:
    """The CF checker takes bounds only along a dimension, so a time that has them becomes one."""
    time = coordinate_for(dataset, "time")
    if time is None or dataset[time].ndim:
        return dataset
    if (bounds := bounds_name(dataset.variables[time])) not in dataset.coords:
        return dataset
    return dataset.reset_coords(bounds).expand_dims([time]).set_coords(bounds)


def _with_bounds(dataset: xr.Dataset) -> xr.Dataset:
    if dataset.sizes.get(BOUNDS_DIMENSION, 2) != 2:
        return dataset
    for name in [dim for dim in dataset.dims if dim in dataset.coords]:
        variable, bounds = dataset.variables[name], f"{name}_bnds"
        if bounds in dataset.variables or bounds_name(variable) in dataset.variables:
            continue
        if (edges := edges_of(dataset, name)) is not None:
            # CF has the bounds of a descending coordinate descend too.
            is_descending = variable.size > 1 and variable.values.flat[1] < variable.values.flat[0]
            clock = {k: v for k, v in variable.encoding.items() if k in ("units", "calendar")}
            encoding = clock | {"dtype": "float64", "_FillValue": None}
            variable.attrs["bounds"] = bounds
            dims = (*variable.dims, BOUNDS_DIMENSION)
            edges = edges[..., ::-1] if is_descending else edges
            dataset = dataset.assign_coords({bounds: xr.Variable(dims, edges, None, encoding)})
    return dataset


def _with_grid_mapping(dataset: xr.Dataset) -> xr.Dataset:
    """With that of WGS 84, if it is a grid in degrees that has none."""
    axes = [coordinate_for(dataset, role) for role in ("longitude", "latitude")]
    units = [dataset[own].attrs.get("units") for own in axes if own in dataset.dims]
    if grid_mapping_of(dataset) is not None or units != list(_DEGREES.values()):
        return dataset
    name = "crs" if "crs" not in dataset.variables else "dsspline_crs"
    return dataset.assign_coords({name: xr.Variable((), np.int32(0), _WGS_84)})


def _complete_projection(dataset: xr.Dataset) -> None:
    """Say it both as WKT and in CF's words, since some programs read only one of them."""
    if (projection := projection_of(dataset)) is not None and not projection.why_unusable():
        attrs = dataset.variables[projection.name].attrs
        whole = cf_attributes(projection.crs())
        attrs |= ({"crs_wkt": whole["crs_wkt"]} if "grid_mapping_name" in attrs else whole) | attrs
        attrs.setdefault("long_name", _WGS_84["long_name"])


def _link_grid_mapping(dataset: xr.Dataset) -> None:
    """Have each variable on the grid point to it."""
    position = {coordinate_for(dataset, role) for role in ("longitude", "latitude")}
    if (mapping := grid_mapping_of(dataset)) is None:
        return
    if (projection := projection_of(dataset)) is not None:
        position = {projection.x, projection.y}
    elif dataset[mapping].attrs.get("grid_mapping_name") != "latitude_longitude":
        return
    for name in dataset.data_vars:
        own = dataset.variables[name]
        if position <= set(own.dims) and "grid_mapping" not in own.encoding:
            own.attrs.setdefault("grid_mapping", mapping)


def _drop_dangling(dataset: xr.Dataset) -> None:
    for variable in dataset.variables.values():
        for key in ("bounds", "grid_mapping", "ancillary_variables"):
            if isinstance(text := variable.attrs.get(key), str) and ":" not in text:
                variable.attrs[key] = " ".join(n for n in text.split() if n in dataset.variables)
                if not variable.attrs[key]:
                    del variable.attrs[key]


def extent_attributes(dataset: xr.Dataset) -> dict[str, Any]:
    """The ACDD attributes that say where and when a map's values lie."""
    lon, lat, time = (coordinate_for(dataset, role) for role in ("longitude", "latitude", "time"))
    found: dict[str, Any] = {}
    if lon is not None and lat is not None and dataset[lon].size and dataset[lat].size:
        found |= _range(dataset, lon, "lon") | _range(dataset, lat, "lat")
        found |= _outline(edges_of(dataset, lon), edges_of(dataset, lat))
    if time is not None and dataset[time].dtype.kind == "M" and dataset[time].notnull().any():
        found |= _time_coverage(dataset, time)
    return found


def _range(dataset: xr.Dataset, name: Hashable, axis: str) -> dict[str, Any]:
    values, edges = dataset[name].values, edges_of(dataset, name)
    found = {"min": float(values.min()), "max": float(values.max()), "units": _DEGREES[axis]}
    if edges is not None:
        gaps = np.diff(values) if values.size > 1 else np.diff(edges)
        found["resolution"] = f"{np.abs(gaps).max():.10g} degree"
    return {f"geospatial_{axis}_{key}": value for key, value in found.items()}


def _outline(longitudes: Array | None, latitudes: Array | None) -> dict[str, str]:
    """The outer edges as WKT in EPSG:4326, which has the latitude first and ends at 180°."""
    if longitudes is None or latitudes is None:
        return {}
    south, north, width = latitudes.min(), latitudes.max(), np.ptp(longitudes)
    west = -180.0 if width >= 360 else (longitudes.min() + 180) % 360 - 180
    east = west + width
    sides = [(west, east)] if east <= 180 + 1e-9 else [(west, 180), (-180, east - 360)]
    corners = [[(south, w), (north, w), (north, e), (south, e), (south, w)] for w, e in sides]
    rings = [", ".join(f"{a:.10g} {b:.10g}" for a, b in ring) for ring in corners]
    shapes = ", ".join(f"(({ring}))" for ring in rings)
    text = f"MULTIPOLYGON ({shapes})" if rings[1:] else f"POLYGON {shapes}"
    return {"geospatial_bounds": text, "geospatial_bounds_crs": "EPSG:4326"}


def _time_coverage(dataset: xr.Dataset, name: Hashable) -> dict[str, str]:
    times = pd.DatetimeIndex(dataset[name].values.ravel())
    found = {
        "start": f"{times.min():%Y-%m-%dT%H:%M:%S}Z",
        "end": f"{times.max():%Y-%m-%dT%H:%M:%S}Z",
        "duration": _duration(times.min(), times.max()),
    }
    if (edges := edges_of(dataset, name)) is not None and pd.notna(edges).all():
        found["resolution"] = _duration(*pd.DatetimeIndex(edges.reshape(-1, 2)[0]).sort_values())
    return {f"time_coverage_{key}": value for key, value in found.items()}


def _duration(start: pd.Timestamp, end: pd.Timestamp) -> str:
    """In ISO 8601, and in months from the start of one to that of another."""
    months = 12 * (end.year - start.year) + end.month - start.month
    if months and all(own.is_month_start and own == own.normalize() for own in (start, end)):
        return f"P{months}M"
    days, seconds = divmod(round((end - start).total_seconds()), 86_400)
    parts = zip((seconds // 3600, seconds // 60 % 60, seconds % 60), "HMS", strict=True)
    clock = "".join(f"{count}{unit}" for count, unit in parts if count)
    return f"P{f'{days}D' if days or not clock else ''}{f'T{clock}' if clock else ''}"
