"""xarray's objects, in memory or chunked, and mappings of arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dsspline.core.rows import Array
from dsspline.errors import InputError
from dsspline.io.catalog import Catalog, Field
from dsspline.io.columns import Piece, StoredColumn
from dsspline.io.decoding import Packing
from dsspline.io.findings import Findings
from dsspline.io.frames import frame_column, object_type
from dsspline.io.plan import Plan
from dsspline.io.single import Cut, Store
from dsspline.io.tiling import MEMORY_BLOCK_ROWS, Tiling, region_text

# Beside chunked variables, plain ones up to this size travel with the reader.
_MAX_HELD_VALUES = 100_000
_MIN_BLANK_VALUES = 32
_ENCODING = (
    "dtype",
    "scale_factor",
    "add_offset",
    "_FillValue",
    "_Unsigned",
    "coordinates",
    "zlib",
)


class LabelledStore(Store):
    """The variables of a Dataset, or of all the groups of a DataTree."""

    def __init__(self, data: xr.Dataset | xr.DataTree, name: str) -> None:
        groups = {"": data} if isinstance(data, xr.Dataset) else _groups(data)
        self._variables = {
            f"{group}{key}": variable
            for group, dataset in groups.items()
            for key, variable in dataset.variables.items()
        }
        attrs = {k: v for part in reversed(groups.values()) for k, v in part.attrs.items()}
        fields = (_field(path, variable) for path, variable in self._variables.items())
        self.catalog = replace(Catalog.of(name, fields, attrs), flat=isinstance(data, xr.Dataset))

    def cut(self, plan: Plan) -> Cut:
        needs = plan.needs
        variables = {path: self._variables[path].to_base_variable() for path in needs}
        blanks = {path: _blank(variable) for path, variable in variables.items()}
        chunked = sorted(
            (p for p in needs if variables[p].chunks), key=lambda p: -variables[p].size
        )
        if not chunked:
            response = self._variables[next(iter(needs))]
            tiling = Tiling.of_about(MEMORY_BLOCK_ROWS, plan.shape, _stored_chunk(response))
            pieces = _Pieces(self.catalog.name, plan.dims, tiling, needs, variables, blanks)
            return Cut(pieces, tiling.sizes(), {}, True, None)
        lengths = _common_lengths(plan, [(needs[path], variables[path]) for path in chunked])
        tiling = Tiling(plan.shape, tuple((0, *accumulate(along[:-1])) for along in lengths))
        lazy, held = {}, {}
        for path, variable in variables.items():
            if variable.chunks or variable.size > _MAX_HELD_VALUES:
                axes = zip(variable.dims, needs[path].axes, strict=True)
                chunks = {dim: -1 if axis is None else lengths[axis] for dim, axis in axes}
                lazy[path] = variable.chunk(chunks).data
            else:
                held[path] = xr.Variable(variable.dims, variable.values)
        pieces = _Pieces(self.catalog.name, plan.dims, tiling, needs, held, blanks)
        contents = [pd.util.hash_array(part.values.ravel()).tobytes() for part in held.values()]
        return Cut(pieces, tiling.sizes(), lazy, False, (plan.columns, contents))


def from_array(array: xr.DataArray) -> xr.Dataset:
    """A DataArray as a Dataset; one without a name is called "value"."""
    name = "value" if array.name is None else array.name
    return array.coords.to_dataset() if name in array.coords else array.to_dataset(name=name)


def from_mapping(arrays: Mapping[Any, Any]) -> xr.Dataset:
    """Arrays of one shape, or scalars, as a Dataset. DataArrays keep their dimensions."""
    variables = {}
    for name, array in arrays.items():
        if isinstance(array, xr.DataArray | xr.Variable):
            variables[name] = array.variable if isinstance(array, xr.DataArray) else array
            continue
        if isinstance(array, pd.Series | pd.Index):
            array = frame_column(array)
        try:
            array = array if hasattr(array, "shape") else np.asarray(array)
        except ValueError:
            raise InputError(f"{name!r} is ragged. Give it one value per row.") from None
        variables[name] = xr.Variable([f"dim_{axis}" for axis in range(array.ndim)], array)
    shapes = {name: v.shape for name, v in variables.items() if v.dims[:1] == ("dim_0",)}
    if len(set(shapes.values())) > 1:
        sizes = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise InputError(f"The arrays differ in shape: {sizes}. Give each one value per row.")
    try:
        return xr.Dataset(variables)
    except ValueError as error:
        raise InputError(f"The arrays do not go together: {error}. Pass a Dataset.") from None


def _groups(tree: xr.DataTree) -> dict[str, xr.Dataset]:
    return {
        "" if node is tree else f"{node.relative_to(tree)}/": node.to_dataset(inherit=node is tree)
        for node in tree.subtree
    }


def _field(path: str, variable: xr.Variable) -> Field:
    dtype = variable.dtype if isinstance(variable.dtype, np.dtype) else _plain_type(variable.dtype)
    if dtype.kind == "O" and variable.chunks is None:
        dtype = object_type(variable[(slice(100),) * variable.ndim].values)
    encoding = {key: variable.encoding[key] for key in _ENCODING if key in variable.encoding}
    dims = tuple(map(str, variable.dims))
    return Field(path, dims, variable.shape, dtype, variable.attrs, encoding)


def _plain_type(extension: Any) -> np.dtype[Any]:
    return frame_column(pd.Series([], dtype=extension)).dtype


def _stored_chunk(variable: xr.Variable) -> list[int] | None:
    """A variable that xarray reads on demand is best read in whole chunks of its file."""
    preferred = variable.encoding.get("preferred_chunks", {})
    chunk = [preferred.get(dim, 1) for dim in variable.dims]
    return chunk if all(isinstance(side, int) for side in chunk) else None


def _common_lengths(
    plan: Plan, chunked: list[tuple[StoredColumn, xr.Variable]]
) -> list[tuple[int, ...]]:
    """Along each axis, the chunks of the largest variable that is chunked along it."""
    found: dict[int | None, tuple[int, ...]] = {}
    for column, variable in chunked:
        found = dict(zip(column.axes, variable.chunks or (), strict=True)) | found
    return [found.get(axis, (size,)) for axis, size in enumerate(plan.shape)]


def _blank(variable: xr.Variable) -> float | None:
    """What xarray makes of a packed Zarr chunk that is absent: zeros, unpacked."""
    packing = Packing.of(variable.encoding)
    from_zarr = "serializer" in variable.encoding and variable.encoding.get("fill_value", 0) == 0
    return float(packing.unpack([0])[0]) if packing and from_zarr else None


@dataclass(frozen=True, repr=False)
class _Pieces:
    name: str
    dims: tuple[str, ...]
    tiling: Tiling
    needs: Mapping[str, StoredColumn]
    held: Mapping[str, xr.Variable]
    blanks: Mapping[str, float | None]

    def fetch(self, block: int, chunks: Mapping[str, Any]) -> tuple[Piece, Findings]:
        region = self.tiling.region(block)
        arrays = {path: _plain(chunk) for path, chunk in chunks.items()}
        for path, variable in self.held.items():
            arrays[path] = _plain(variable[self.needs[path].index(region)].data)
        blank = [path for path, array in arrays.items() if _is_blank(array, self.blanks[path])]
        absent = {path: np.ones(arrays[path].shape, bool) for path in blank}
        return Piece(region, arrays, absent), Findings()

    def chunk_index(self, block: int, name: str) -> tuple[int, ...]:
        index = self.tiling.index(block)
        return tuple(0 if axis is None else index[axis] for axis in self.needs[name].axes)

    def describe(self, block: int) -> str:
        return f"{region_text(self.dims, self.tiling.region(block))} of {self.name}"


def _plain(array: Any) -> Array:
    if isinstance(array, np.ma.MaskedArray):
        return np.ma.filled(array.astype(float), np.nan)
    if isinstance(array, pd.api.extensions.ExtensionArray):
        return frame_column(pd.Series(array))
    return np.asarray(array)


def _is_blank(array: Array, blank: float | None) -> bool:
    if blank is None or array.size < _MIN_BLANK_VALUES:
        return False
    return bool(np.isclose(array.flat[0], blank, 1e-7, 0) and (array == array.flat[0]).all())
