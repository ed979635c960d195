"""A dict of arrays as xarray's variables, with their masks, attributes and labels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr
from xarray.core import indexing

from dsspline.core.rows import Array
from dsspline.errors import InputError, warn
from dsspline.io.arrays.handles import field_of, is_open_array, read_stored
from dsspline.io.arrays.zarr_roots import is_zarr_array
from dsspline.io.catalog import UNNAMED
from dsspline.io.tables.batches import arrow_frame
from dsspline.io.tables.frames import frame_column, unmasked
from dsspline.wording import listed

FROM_NETCDF = "dsspline_netcdf"  # In a variable's encoding; see `Field.netcdf`.

_DESCRIPTIONS = ("units", "calendar", "standard_name", "long_name", "coordinates", "grid_mapping")
_POSITIONAL = "To pair them by position, pass their .values."


def variables_of(given: Mapping[Any, Any]) -> dict[str, xr.Variable]:
    """Arrays of one shape, scalars, and arrays that name their dimensions, with their coordinates.

    Series and DataArrays are aligned by their labels, as pandas and xarray would align them.
    """
    arrays = {str(name): array for name, array in given.items()}
    arrays |= {name: array.compute() for name, array in arrays.items() if _is_dask_series(array)}
    arrays |= {name: _loaded(array) for name, array in arrays.items() if _is_other_netcdf(array)}
    arrays |= _along_dimensions(arrays)
    labelled = _aligned_arrays({n: a for n, a in arrays.items() if isinstance(a, xr.DataArray)})
    series = _aligned_series({n: a for n, a in arrays.items() if isinstance(a, pd.Series)})
    moved = [n for n, own in (labelled | series).items() if own is not arrays[n]]
    variables = {n: _variable(n, own) for n, own in (arrays | labelled | series).items()}
    is_open = {name for name, array in arrays.items() if is_open_array(array)}
    named = {n for n, a in arrays.items() if isinstance(a, xr.DataArray | xr.Variable)} | is_open
    if len({variable.shape for variable in variables.values() if variable.ndim}) == 1:
        named -= _named_apart(variables, is_open)
    bare = [name for name, variable in variables.items() if variable.ndim and name not in named]
    if moved and (stray := [name for name in bare if name not in series]):
        raise InputError(
            f"The labels of {listed(moved)} differ from those of other arrays, and {stray[0]!r} "
            f"has none by which to align it. Give all the same labels. {_POSITIONAL}"
        )
    _check_shapes(variables, bare)
    _check_lengths([variables[name] for name in named - is_open])
    dims = _dims_for(bare, variables, named, series, labelled)
    for name in bare:
        variables[name].dims = dims
    extras = _coordinates(labelled, variables) | _levels(series, dims)
    return variables | {name: own for name, own in extras.items() if name not in variables}


def _is_dask_series(array: Any) -> bool:
    return isinstance(getattr(array, "_meta", None), pd.Series)


def _is_other_netcdf(array: Any) -> bool:
    """Whether it is a variable of netCDF4's MFDataset, of SciPy's reader or of h5netcdf."""
    package = type(array).__module__.partition(".")[0]
    is_known = package in ("netCDF4", "scipy", "h5netcdf") and not is_open_array(array)
    return is_known and hasattr(array, "dimensions") and hasattr(array, "shape")


def _loaded(array: Any) -> xr.Variable:
    if hasattr(array, "_mastervar") or getattr(array, "maskandscale", False):  # These decode.
        attrs = {key: getattr(array, key) for key in _DESCRIPTIONS if hasattr(array, key)}
    else:
        attrs = dict(array._attributes if hasattr(array, "_attributes") else array.attrs)
    return xr.Variable(array.dimensions, unmasked(array[...]), attrs)


def _along_dimensions(arrays: Mapping[str, Any]) -> dict[str, xr.DataArray]:
    """The Series whose index is named as a dimension of the DataArrays, as DataArrays."""
    dims = {dim for own in arrays.values() if isinstance(own, xr.DataArray) for dim in own.dims}
    return {
        name: xr.DataArray(frame_column(own), [own.index], attrs=own.attrs)
        for name, own in arrays.items()
        if isinstance(own, pd.Series) and own.index.name in dims
    }


def _aligned_series(series: dict[str, pd.Series]) -> dict[str, pd.Series]:
    indexes = [own.index for own in series.values()]
    if all(index.equals(indexes[0]) for index in indexes):
        return series
    try:
        if not all(index.is_unique for index in indexes):
            raise ValueError("some labels occur twice")
        joint = pd.concat([pd.Series(0, index) for index in indexes], axis=1, sort=False).index
        aligned = {name: own.reindex(joint) for name, own in series.items()}
    except (AssertionError, NotImplementedError, TypeError, ValueError) as error:
        raise InputError(
            f"The Series {listed(series)} have different indexes, which cannot be aligned: "
            f"{error}. Join them in a DataFrame. {_POSITIONAL}"
        ) from None
    if len(joint) > max(map(len, indexes)):
        warn(_partly_shared("indexes", series))
    return aligned


def _aligned_arrays(arrays: dict[str, xr.DataArray]) -> dict[str, xr.DataArray]:
    try:
        xr.align(*arrays.values(), join="exact", copy=False)
        return arrays
    except ValueError:
        pass
    try:
        aligned = xr.align(*arrays.values(), join="outer", copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"The arrays do not go together: {error}. Pass a Dataset.") from None
    sizes = {dim: size for own in aligned for dim, size in own.sizes.items()}
    if any(n > max(own.sizes.get(dim, 0) for own in arrays.values()) for dim, n in sizes.items()):
        warn(_partly_shared("coordinates", arrays))
    return dict(zip(arrays, aligned, strict=True))


def _partly_shared(labels: str, names: Mapping[str, Any]) -> str:
    return (
        f"The {labels} of {listed(names)} differ. They were aligned, and a value is missing "
        f"wherever its array lacks the label. {_POSITIONAL}"
    )


def _named_apart(variables: Mapping[str, xr.Variable], is_open: set[str]) -> set[str]:
    """Of arrays of one shape: those of open files, if each file has other names for its axes."""
    names = {frozenset(variables[name].dims) for name in is_open if variables[name].ndim}
    return is_open if len(names) > 1 else set()


def _check_shapes(variables: Mapping[str, xr.Variable], bare: list[str]) -> None:
    if len({variables[name].shape for name in bare}) > 1:
        sizes = ", ".join(f"{name} {variables[name].shape}" for name in bare)
        raise InputError(f"The arrays differ in shape: {sizes}. Give each one value per row.")


def _check_lengths(variables: list[xr.Variable]) -> None:
    lengths: dict[Any, int] = {}
    for dim, size in (pair for variable in variables for pair in variable.sizes.items()):
        if lengths.setdefault(dim, size) != size:
            raise InputError(
                f"The arrays do not go together: {dim!r} has the lengths {lengths[dim]} and "
                f"{size}. Pass a Dataset."
            )


def _dims_for(
    bare: list[str],
    variables: Mapping[str, xr.Variable],
    named: set[str],
    series: Mapping[str, pd.Series],
    labelled: Mapping[str, xr.DataArray],
) -> tuple[Any, ...]:
    """Arrays that name no dimensions take those of the others of their shape."""
    shape = variables[bare[0]].shape if bare else ()
    alike = {variables[name].dims for name in named if variables[name].shape == shape}
    if not bare or len(alike) != 1:
        return tuple(f"dim_{axis}" for axis in range(len(shape)))
    (dims,) = alike
    theirs = [own.indexes[dims[0]] for own in labelled.values() if dims[0] in own.indexes]
    for name, own in series.items():
        is_counted = own.index.equals(pd.RangeIndex(len(own)))
        if theirs and not is_counted and not own.index.equals(theirs[0]):
            raise InputError(
                f"The index of {name!r} is not the coordinate {dims[0]!r} of the other arrays. To "
                f"align them, name it so with rename_axis({dims[0]!r}). {_POSITIONAL}"
            )
    return dims


def _levels(series: Mapping[str, pd.Series], dims: tuple[Any, ...]) -> dict[str, xr.Variable]:
    """The named levels of the index that some Series share."""
    index = next((own.index for own in series.values()), pd.Index([]))
    levels = {str(n): index.get_level_values(k) for k, n in enumerate(index.names) if n is not None}
    return {name: xr.Variable(dims, frame_column(level)) for name, level in levels.items()}


def _coordinates(
    arrays: Mapping[str, xr.DataArray], given: Mapping[str, xr.Variable]
) -> dict[str, xr.Variable]:
    """Those on which the arrays agree."""
    found: dict[str, xr.Variable] = {}
    disputed = set()
    for owner, array in arrays.items():
        for key, coordinate in array.coords.items():
            own, known = coordinate.variable, found.setdefault(str(key), coordinate.variable)
            _check_mapping(owner, own, known)
            if own is known or own.broadcast_equals(known):
                continue
            if own.sizes == known.sizes and own.no_conflicts(known):  # Alignment leaves gaps.
                found[str(key)] = known.copy(data=known.fillna(own).data)
                continue
            disputed.add(str(key))
            if unaligned := [dim for dim in own.dims if dim not in array.indexes]:
                warn(
                    f"The coordinate {key!r} of {owner!r} differs from that of another array, and "
                    f"{unaligned[0]!r} has no labels to align, so they were paired by position. If "
                    "that is meant, pass their .variable."
                )
    return {name: own for name, own in found.items() if name not in disputed | given.keys()}


def _check_mapping(owner: str, own: xr.Variable, known: xr.Variable) -> None:
    for key in ("grid_mapping_name", "crs_wkt"):
        if key in own.attrs and own.attrs[key] != known.attrs.get(key, own.attrs[key]):
            raise InputError(
                f"The grid mapping of {owner!r} differs from that of another array, so their "
                "pixels are not the same places. Reproject them onto one grid."
            )


def _variable(name: str, array: Any) -> xr.Variable:
    if isinstance(array, xr.DataArray | xr.Variable):
        return array.variable if isinstance(array, xr.DataArray) else array
    if is_open_array(array):
        return _opened(name, array)
    attrs = dict(array.attrs) if isinstance(array, pd.Series) else {}
    if hasattr(array, "magnitude") and hasattr(array, "units"):  # As pint's quantities.
        array, attrs = array.magnitude, {"units": str(array.units)}
    values = _values(name, array)
    if isinstance(values, np.ma.MaskedArray):
        values, fill = _without_mask(values)
        attrs |= {} if fill is None else {"_FillValue": fill}
    return xr.Variable([f"dim_{axis}" for axis in range(values.ndim)], values, attrs)


def _values(name: str, array: Any) -> Any:
    if isinstance(array, pa.Array | pa.ChunkedArray):
        array = arrow_frame(pa.table({"values": array}))["values"]
    if isinstance(array, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return frame_column(pd.Series(array))
    if hasattr(array, "shape"):
        return array
    try:
        kinds = set(map(type, array)) if isinstance(array, list | tuple) else set()
        if any(issubclass(kind, np.ma.MaskedArray) for kind in kinds):
            return np.ma.stack(array)
        return np.asarray(array)
    except ValueError:
        raise InputError(f"{name!r} is ragged. Give it one value per row.") from None


def _without_mask(values: Any) -> tuple[Array, Any]:
    """Plain values, and any fill among them. As floats, long whole numbers would run together."""
    if np.ma.is_masked(values) and values.dtype.kind in "iu" and values.itemsize == 8:
        fill = values.dtype.type(np.iinfo(values.dtype).max)
        if not np.ma.any(values == fill):
            return values.filled(fill), fill
    return unmasked(values), None


def _opened(name: str, array: Any) -> xr.Variable:
    """It is read on demand, as it is stored, and its attributes say how to decode it."""
    item = field_of(name, array)
    # A length that is part of the name keeps apart the unnamed axes of different arrays.
    dims = [
        f"{UNNAMED}{axis}_{size}" if dim.startswith(UNNAMED) else dim
        for axis, (dim, size) in enumerate(zip(item.dims, item.shape, strict=True))
    ]
    encoding: dict[str, Any] = {FROM_NETCDF: item.netcdf}
    encoding["preferred_chunks"] = dict(zip(dims, item.chunks or (), strict=False))
    lazy = indexing.LazilyIndexedArray(_OpenArray(array, item.shape, item.dtype))
    return xr.Variable(dims, lazy, dict(item.attrs), encoding)


@dataclass(repr=False, eq=False)
class _OpenArray(xr.backends.BackendArray):
    """An open file cannot travel, so beside data that the workers read, its values do."""

    stored: Any
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, key: Any) -> Array:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, self._read
        )

    def get_array(self) -> Any:
        """As of xarray's own wrapper, by which absent chunks are found; None unless it is Zarr."""
        return self.stored if is_zarr_array(self.stored) else None

    def _read(self, index: tuple[Any, ...]) -> Array:
        is_open = is_open_array(self.stored)
        return read_stored(self.stored, index) if is_open else np.asarray(self.stored[index])

    def __reduce__(self) -> tuple[Any, ...]:
        return _OpenArray, (self._read((slice(None),) * len(self.shape)), self.shape, self.dtype)
