"""Points at which to predict, or to put knots, from whatever holds them."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dsspline.core.geometry import LONGITUDE_RANGE
from dsspline.core.rows import Array, Columns, from_days, to_days
from dsspline.errors import InputError
from dsspline.io.bystanders import RESULT_MARK
from dsspline.io.catalog import SPELLINGS, Field
from dsspline.io.decode.filters import Operand, parse_expression
from dsspline.io.decode.times import days_of_objects
from dsspline.io.positions.angles import ANGLES
from dsspline.io.positions.carried import Carried
from dsspline.io.positions.places import Frame, Places, frame_of
from dsspline.io.positions.projection import MapProjection
from dsspline.io.request import Request, Variable

Derived = tuple[tuple[Variable, tuple[str, ...]], ...]

_TRUE_ANGLES = tuple(
    Variable(name, "number", role, {"standard_name": role, "long_name": role, "units": units})
    for name, role, units in [
        ("lon", "longitude", "degrees_east"),
        ("lat", "latitude", "degrees_north"),
    ]
)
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
    """One labelled array for each variable, lazy or not, and their decoder.

    An array without a name was computed from its coordinates, which alone appear in a result.
    `labels` are further coordinates: the points' grid mapping, and their longitude and latitude.
    """

    arrays: tuple[xr.DataArray, ...]
    decoder: PointDecoder
    labels: Mapping[str, xr.Variable] = field(default_factory=dict)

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
        labels = self.labels.items()
        coordinates: dict[Any, xr.Variable] = {
            k: v for k, v in labels if {*v.dims} <= {*self.sizes}
        }
        for name, own in (item for array in self.arrays for item in array.coords.items()):
            # The coordinates of an expression's array have lost their attributes.
            if own.attrs or name not in coordinates:
                coordinates[name] = own.variable
        coordinates |= {own.name: own.variable for own in self.arrays if own.name is not None}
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
    placing = Placing(table, request.positions)
    placed = placing.arrays(variables)
    arrays = tuple(_array_of(table, placed, variable, what) for variable in variables)
    _check_aligned(arrays, what)
    return Points(arrays, PointDecoder(tuple(variables), request.positions), placing.labels)


@dataclass(frozen=True)
class Placing:
    """Brings the positions of a table of points into the frame of a model's predictors."""

    table: Mapping[Any, Any]
    positions: tuple[tuple[str, str], ...]

    @cached_property
    def carried(self) -> Carried:
        """What the points say of themselves."""
        return Carried.of(self.table)

    @property
    def labels(self) -> dict[str, xr.Variable]:
        """What says where projected points lie."""
        carried = self.carried
        if carried.projection is None or carried.projection.is_geographic:
            return {}
        return {key: carried.variables[key] for key in carried.angles or ()} | carried.mapping()

    def arrays(self, variables: Sequence[Variable]) -> dict[str, xr.DataArray]:
        """Those of the variables, and of their inputs, that are positions and need any work."""
        every = [own for variable in variables for own in variable.inputs or [variable]]
        found: dict[str, xr.DataArray] = {}
        pairs: dict[Frame, tuple[xr.DataArray, ...]] = {}
        for own in every:
            if (slot := self._slot(own)) is not None:
                frame, place = slot
                if frame not in pairs:
                    pairs[frame] = self._pair(own, frame)
                found |= {own.name: pairs[frame][place]} if pairs[frame] else {}
        return found

    def _slot(self, variable: Variable) -> tuple[Frame, int] | None:
        """The frame of which a variable is a coordinate, and whether it is the second."""
        if (frame := frame_of(variable)) is not None:
            return frame, int(variable.name.rpartition("/")[2] != frame.x)
        # Of two positions in one model, the points' own is the first.
        if any(variable.name in pair for pair in self.positions[1:]):
            return None
        return (None, ANGLES.index(variable.role)) if variable.role in ANGLES else None

    def _pair(self, variable: Variable, frame: Frame) -> tuple[xr.DataArray, ...]:
        """Both coordinates in a frame; nothing if they need no conversion, or are lacking."""
        if (source := self._source(variable, frame)) is None:
            return ()
        keys, own = source
        given = [_labelled(self.table[key], key).rename(key) for key in keys]
        _check_aligned(given, "points")
        coords: dict[Any, xr.Variable]
        coords = {name: c.variable for array in given for name, c in array.coords.items()}
        coords |= {array.name: array.variable for array in given}
        numbers = [_numbers(array if own else in_degrees(array)) for array in given]
        places = Places(numbers[0], numbers[1], own).seen_in(frame)
        if frame is None and own is not None:
            coords |= as_coordinates(places, coords.keys() | self.table.keys())
        return tuple(labelled_by(values, coords) for values in (places.u, places.v))

    def _source(self, variable: Variable, frame: Frame) -> tuple[Sequence[Any], Frame] | None:
        """The keys of the two coordinates to convert, and their frame."""
        own, key = self.carried.projection, _key(self.table, variable)
        if own is not None and not self.table.keys() >= {own.x, own.y}:
            own = None
        if own is not None and own.is_geographic:
            return None if key is not None and frame is None else ((own.x, own.y), None)
        if frame is not None:
            return self._for_a_plane(frame, own, key)
        if own is None:
            if key is None and (angles := self.carried.angles) and self.table.keys() >= {*angles}:
                return angles, None
            return None if key is not None else self._on_axes_of(variable.projection)
        # A lone position beside a grid is that of its centre, or of the satellite.
        is_lone = key is not None and np.size(self.table[key]) == 1 < self.carried.owner.size
        if key is not None and key not in (own.x, own.y) and not is_lone:
            return None
        return (self.carried.angles, None) if self.carried.angles else ((own.x, own.y), own)

    def _for_a_plane(
        self, frame: MapProjection, own: Frame, key: Any
    ) -> tuple[Sequence[Any], Frame] | None:
        if own is not None:
            # Without pyproj, or with half a mapping, x and y can only be taken as they are.
            is_known = not (own.why_unusable() or frame.why_unusable())
            return ((own.x, own.y), own if is_known else frame) if is_known or key else None
        angles = self.carried.angles or tuple(_key(self.table, own) for own in _TRUE_ANGLES)
        if not all(angle in self.table and angle is not None for angle in angles):
            return None
        marked = self.carried.fields.get(str(angles[0]))
        is_true = marked is not None and marked.is_declared_angle
        # On a curvilinear map, x and y only count the columns and rows.
        is_map = "coverage_content_type" in self.carried.owner.attrs and not self.carried.mapping()
        is_map = is_map and RESULT_MARK in self.carried.owner.attrs
        return (angles, None) if key is None or is_map or (is_true and key in angles) else None

    def _on_axes_of(self, projection: Frame) -> tuple[Sequence[Any], Frame] | None:
        """Bare x and y are those of the grid that the model was fitted to."""
        if projection is None:
            return None
        axes = (Variable(name, "number", None, {}) for name in (projection.x, projection.y))
        keys = [_key(self.table, axis) for axis in axes]
        return None if None in keys else (keys, None if projection.is_geographic else projection)


def _numbers(array: xr.DataArray) -> xr.Variable:
    own = array.variable.to_base_variable()
    if own.dtype.kind in "iuf":
        return own
    return xr.Variable(own.dims, encode(Variable(str(array.name), "number", None, {}), own.values))


def labelled_by(values: xr.Variable, coords: Mapping[Any, xr.Variable]) -> xr.DataArray:
    """An array without a name, with those of some coordinates that lie along its dimensions."""
    return xr.DataArray(values, {k: c for k, c in coords.items() if {*c.dims} <= {*values.dims}})


def as_coordinates(places: Places, taken: Collection[Any]) -> dict[str, xr.Variable]:
    """Longitudes and latitudes with CF's attributes, under names that are free."""
    pairs = [("lon", "lat"), ("longitude", "latitude"), ("true_lon", "true_lat")]
    names = next((pair for pair in pairs if not any(name in taken for name in pair)), pairs[-1])
    return {
        name: xr.Variable(values.dims, values.data, dict(angle.attrs))
        for name, values, angle in zip(names, (places.u, places.v), _TRUE_ANGLES, strict=True)
    }


def _array_of(
    table: Mapping[Any, Any], placed: Mapping[str, xr.DataArray], variable: Variable, what: str
) -> xr.DataArray:
    """A variable's values. An expression's come from its inputs, which become its coordinates."""
    if variable.name in placed:
        return placed[variable.name]
    if variable.inputs and _key(table, variable) is None:
        inputs = [_array_of(table, placed, own, what) for own in variable.inputs]
        _check_aligned(inputs, what)
        options: dict[str, Any] = {"dask": "parallelized", "output_dtypes": [float]}
        found = xr.apply_ufunc(partial(_from_given, variable), *inputs, keep_attrs=False, **options)
        given = {own.name: own.variable for own in inputs if own.name not in (None, *found.coords)}
        return found.assign_coords(given).rename(variable.short_name)
    if (key := _key(table, variable)) is None:
        names = ", ".join(map(repr, list(table)[:20])) or "nothing"
        raise InputError(
            f"The {what} lack the predictor {variable.short_name!r}; they have {names}. Add it, "
            "or rename one of those."
        )
    array = _labelled(table[key], key).rename(variable.short_name if key == variable.name else key)
    return in_degrees(array) if variable.role in ANGLES else array


def in_degrees(angle: xr.DataArray) -> xr.DataArray:
    """A position that may be in radians or degrees west. If so, it becomes a coordinate of that."""
    factor = Field(str(angle.name), (), (), angle.dtype, angle.attrs).degrees
    if factor == 1 or angle.dtype.kind not in "iuf":
        return angle
    coords = {name: own.variable for name, own in angle.coords.items()}
    coords |= {} if angle.name is None else {angle.name: angle.variable}
    return labelled_by(xr.Variable(angle.dims, angle.data * np.float64(factor)), coords)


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
