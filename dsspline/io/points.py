"""Points at which to predict, or to put knots, from whatever holds them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dsspline.core.geometry import LONGITUDE_RANGE
from dsspline.core.rows import Array, Columns, from_days, to_days
from dsspline.errors import InputError
from dsspline.io.catalog import SPELLINGS
from dsspline.io.decode.filters import Operand, parse_expression
from dsspline.io.decode.times import days_of_objects
from dsspline.io.request import Request, Variable

Derived = tuple[tuple[Variable, tuple[str, ...]], ...]

_RAW_ATTRIBUTES = {"scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"}


@dataclass(frozen=True)
class PointDecoder:
    """Turns blocks of the variables' values into columns. Small, since tasks carry it.

    `derived` are expressions of those variables, each with the names of its inputs among them.
    """

    variables: tuple[Variable, ...]
    positions: tuple[tuple[str, str], ...]
    derived: Derived = ()

    def __call__(self, *blocks: Array) -> tuple[dict[str, Array], Array]:
        """The flat columns of blocks that broadcast together, and which of their rows are valid."""
        decoded = [encode(v, block) for v, block in zip(self.variables, blocks, strict=True)]
        flat = [values.ravel() for values in np.broadcast_arrays(*decoded)]
        columns = {v.name: values for v, values in zip(self.variables, flat, strict=True)}
        columns, valid = with_derived(columns, self.derived), np.ones(len(flat[0]), bool)
        for values in columns.values():
            valid &= pd.notna(values) if values.dtype == object else np.isfinite(values)
        west, east = LONGITUDE_RANGE
        for lon, lat in self.positions:
            if lon in columns and lat in columns:
                valid &= (
                    (np.abs(columns[lat]) <= 90) & (west <= columns[lon]) & (columns[lon] <= east)
                )
        return columns, valid


@dataclass(frozen=True)
class Points:
    """One labelled array for each variable, lazy or not, and their decoder."""

    arrays: tuple[xr.DataArray, ...]
    decoder: PointDecoder

    @property
    def sizes(self) -> dict[str, int]:
        """The dimensions that the arrays broadcast to."""
        return {str(dim): size for array in self.arrays for dim, size in array.sizes.items()}

    def expanded(self) -> list[Any]:
        """The arrays' data, each with all dimensions, of length 1 where it lacks one."""
        dims = tuple(self.sizes)
        return [array.variable.set_dims(dims).data for array in self.arrays]

    def columns(self) -> tuple[dict[str, Array], Array]:
        """All points as flat columns in memory, and which are valid."""
        return self.decoder(*map(np.asarray, self.expanded()))

    def coordinates(self) -> dict[Any, Any]:
        """The arrays' coordinates, and the arrays themselves."""
        coordinates: dict[Any, xr.Variable] = {}
        for name, own in (item for array in self.arrays for item in array.coords.items()):
            # The coordinates of an expression's array have lost their attributes.
            if own.attrs or name not in coordinates:
                coordinates[name] = own.variable
        coordinates |= {array.name: array.variable for array in self.arrays}
        return {name: _without_bounds(own) for name, own in coordinates.items()}


def _without_bounds(variable: xr.Variable) -> xr.Variable:
    """An array comes without its coordinates' bounds, so the attribute would name nothing."""
    if "bounds" in variable.attrs:
        variable = variable.copy(deep=False)
        del variable.attrs["bounds"]
    return variable


def read_points(points: Any, variables: Sequence[Variable], request: Request, what: str) -> Points:
    """Find the variables in a mapping, Dataset, DataArray or DataFrame."""
    if len(variables) == 1 and isinstance(points, np.ndarray | list | tuple | range | Real):
        only = variables[0].inputs[0] if len(variables[0].inputs) == 1 else variables[0]
        points = {only.name: points}
    table = _as_mapping(points, what)
    arrays = tuple(_array_of(table, variable, what) for variable in variables)
    _check_aligned(arrays, what)
    return Points(arrays, PointDecoder(tuple(variables), request.positions))


def _array_of(table: Mapping[Any, Any], variable: Variable, what: str) -> xr.DataArray:
    """A variable's values. An expression's come from its inputs, which become its coordinates."""
    if variable.inputs and _key(table, variable) is None:
        inputs = [_array_of(table, own, what) for own in variable.inputs]
        _check_aligned(inputs, what)
        options: dict[str, Any] = {"dask": "parallelized", "output_dtypes": [float]}
        found = xr.apply_ufunc(partial(_from_given, variable), *inputs, keep_attrs=False, **options)
        given = {own.name: own.variable for own in inputs if own.name not in found.coords}
        return found.assign_coords(given).rename(variable.short_name)
    if (key := _key(table, variable)) is None:
        names = ", ".join(map(repr, list(table)[:20])) or "nothing"
        raise InputError(
            f"The {what} lack the predictor {variable.short_name!r}; they have {names}. Add it, "
            "or rename one of those."
        )
    return _labelled(table[key], key).rename(variable.short_name if key == variable.name else key)


def with_derived(columns: Columns, derived: Derived) -> dict[str, Array]:
    """The columns, and some expressions of them."""
    found = {own.name: _computed(own, [columns[n] for n in names]) for own, names in derived}
    return {**columns, **found}


def _from_given(variable: Variable, *inputs: Any) -> Array:
    return _computed(variable, list(map(encode, variable.inputs, inputs)))


def _computed(variable: Variable, inputs: Sequence[Array]) -> Array:
    expression, pairs = parse_expression(variable.name), zip(variable.inputs, inputs, strict=True)
    assert expression is not None
    return expression.amounts({v.name: Operand(own, v.kind, pd.notna(own)) for v, own in pairs})


def _check_aligned(arrays: Sequence[xr.DataArray], what: str) -> None:
    try:
        xr.align(*arrays, join="exact", copy=False)
    except ValueError as error:
        shapes = ", ".join(f"{array.name} {array.shape}" for array in arrays)
        raise InputError(
            f"The {what} do not line up: {shapes}. Give one value of each for every point, or "
            "DataArrays along different dimensions for a grid."
        ) from error


def _as_mapping(points: Any, what: str) -> Mapping[Any, Any]:
    if isinstance(points, xr.DataArray):
        return {points.name: points, **points.coords}
    if isinstance(points, xr.Dataset):
        return {name: points[name] for name in points.variables}
    if isinstance(points, pd.DataFrame):
        index = {name: points.index.get_level_values(name) for name in points.index.names if name}
        return {**index, **dict(points.items())}
    if hasattr(points, "npartitions") and hasattr(points, "columns"):
        lengths = points.map_partitions(len).compute().tolist()
        return {name: points[name].to_dask_array(lengths) for name in points.columns}
    if isinstance(points, Mapping):
        return points
    raise InputError(
        f"The {what} must be a mapping, Dataset or DataFrame with a value for each predictor, "
        f"such as {{'lon': [0, 10], 'lat': [45, 50]}}, not of type {type(points).__name__}."
    )


def names_for(variable: Variable) -> tuple[str, ...]:
    """What a user may call a variable, best first."""
    return (variable.name, variable.short_name, *SPELLINGS.get(variable.role or "", ()))


def _key(table: Mapping[Any, Any], variable: Variable) -> Any:
    loose = {str(key).strip().lower(): key for key in table}
    for name in names_for(variable):
        if name in table or name.lower() in loose:
            return name if name in table else loose[name.lower()]
    return None


def _labelled(values: Any, name: str) -> xr.DataArray:
    if isinstance(values, xr.DataArray):
        return unpacked(values)
    if isinstance(values, pd.Series | pd.Index):
        aware = isinstance(values.dtype, pd.DatetimeTZDtype)
        values = (pd.DatetimeIndex(values).tz_convert(None) if aware else values).to_numpy()
    try:
        data = values if hasattr(values, "chunks") else np.asanyarray(values)
    except ValueError:
        raise InputError(f"{name!r} is ragged. Give it one value for each point.") from None
    dims = ["point"] if data.ndim == 1 else [f"dim_{axis}" for axis in range(data.ndim)]
    return xr.DataArray(data, dims=dims)


def unpacked(array: xr.DataArray) -> xr.DataArray:
    """Unpack and mask an array that was opened raw, as a fit of it does."""
    dated = " since " in str(array.attrs.get("units", "")) and array.dtype.kind in "iuf"
    if not dated and not _RAW_ATTRIBUTES & array.attrs.keys():
        return array
    raw = xr.Dataset({"values": array.variable.to_base_variable()})
    decoded = xr.decode_cf(raw, decode_coords=False, decode_timedelta=False)["values"]
    return xr.DataArray(decoded.variable, array.drop_vars([array.name], errors="ignore").coords)


def encode(variable: Variable, values: Any) -> Array:
    """A variable's values as `Columns` hold them."""
    values = np.asarray(values)
    try:
        if variable.kind == "time":
            return _days(values)
        if variable.kind == "text":
            text = values.astype(str).astype(object)
            text[pd.isna(values)] = None
            return text
        if values.dtype.kind == "m":
            return np.asarray(values / np.timedelta64(1, "D"))
        if values.dtype.kind == "M":
            raise TypeError("times where numbers are wanted")
        return np.where(pd.isna(values), np.nan, values).astype(float)
    except (TypeError, ValueError) as error:
        wanted = "dates, such as '2020-01-31'" if variable.kind == "time" else "numbers"
        raise InputError(
            f"{variable.short_name!r} must hold {wanted}, as it did in the fit; it holds "
            f"{values.dtype} such as {values.ravel()[:1].tolist()}. Convert it first."
        ) from error


def _days(values: Array) -> Array:
    if values.size and hasattr(values.flat[0], "calendar"):
        return days_of_objects(values.ravel()).reshape(values.shape)
    if values.dtype.kind in "OUS":
        text = [None if pd.isna(value) else str(value) for value in values.ravel()]
        parsed = pd.to_datetime(text, utc=True, format="ISO8601").tz_convert(None)
        values = parsed.to_numpy().reshape(values.shape)
    if values.dtype.kind != "M":
        raise TypeError("not times")
    return np.asarray(to_days(values))


def decode(variable: Variable, values: Array) -> Array:
    """Invert `encode`."""
    return from_days(values) if variable.kind == "time" else values
