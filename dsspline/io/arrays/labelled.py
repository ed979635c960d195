"""xarray's objects, in memory or chunked, and mappings of arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dsspline.core.rows import Array
from dsspline.errors import DssplineError, InputError
from dsspline.io.arrays.mappings import FROM_NETCDF
from dsspline.io.arrays.origins import Masking, Origin, Sharing, masked, with_sources
from dsspline.io.arrays.scopes import merged
from dsspline.io.arrays.zarr_store import is_lenient, means_fill
from dsspline.io.audit import stamps
from dsspline.io.audit.findings import Findings
from dsspline.io.catalog import Catalog, Field
from dsspline.io.decode.columns import Excerpt, StoredColumn
from dsspline.io.decode.extractor import Extractor
from dsspline.io.decode.metadata.packing import Packing
from dsspline.io.failures import quotable, retried, why_not_computed
from dsspline.io.single import Cut, Store
from dsspline.io.tables.frames import frame_column, object_type, unmasked
from dsspline.io.tiling import MEMORY_BLOCK_ROWS, GiantChunks, Region, Tiling, region_text
from dsspline.wording import listed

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
    "grid_mapping",
    "units",
    "calendar",
    "missing_value",
)


class LabelledStore(Store):
    """The variables of a Dataset, of a mapping, or of all the groups of a DataTree."""

    def __init__(
        self, name: str, variables: Mapping[str, xr.Variable], groups: Mapping[str, Any]
    ) -> None:
        """`groups` has the attributes of each group by its path."""
        self._variables = variables
        fields = (_field(path, variable) for path, variable in variables.items())
        catalog = Catalog.of(name, fields, merged(groups.values()))
        self.catalog = replace(catalog, group_attrs=groups)

    @staticmethod
    def of(data: xr.Dataset | xr.DataTree, name: str) -> LabelledStore:
        """That of one of xarray's objects."""
        groups = {"": data} if isinstance(data, xr.Dataset) else _groups(data)
        variables = {
            f"{group}{key}": variable
            for group, dataset in groups.items()
            for key, variable in dataset.variables.items()
        }
        store = LabelledStore(name, variables, {g.rstrip("/"): d.attrs for g, d in groups.items()})
        store.catalog = replace(store.catalog, flat=isinstance(data, xr.Dataset))
        return store

    def cut(self, extractor: Extractor) -> Cut:
        variables = {path: self._variables[path].to_base_variable() for path in extractor.needs}
        tiling, lazy = _tiled(extractor, variables)
        origins = {path: Origin.of(lazy.get(path, part)) for path, part in variables.items()}
        fields = self.catalog.fields
        filled = [path for path in variables if means_fill(fields[path].attrs, self.catalog.attrs)]
        sharings = _sharings(variables, {path: origins[path] for path in lazy})
        maskings = _maskings(extractor, variables, origins, filled, sharings)
        held = {
            path: _Held(variable, maskings.get(path, {}).get(""))
            for path, variable in variables.items()
            if path not in lazy
        }
        blanks = {p: _blank(v) for p, v in variables.items() if p not in (*filled, *maskings)}
        name, is_masked = self.catalog.name, frozenset(maskings)
        fetcher = _ArrayFetcher(
            name, extractor.dims, tiling, extractor.needs, held, is_masked, blanks
        )
        files = tuple({file.url: file for o in origins.values() for file in o.files()}.values())
        if not lazy:
            steady = not any(origin.sources for origin in origins.values())
            return Cut(fetcher, tiling.sizes(), {}, True, None, steady=steady, files=files)
        held = {path: part.loaded(repr(path)) for path, part in held.items()}
        contents = [pd.util.hash_array(p.variable.values.ravel()) for p in held.values()]
        return Cut(
            replace(fetcher, held=held),
            tiling.sizes(),
            {p: with_sources(a, sharings[p] | maskings.get(p, {})) for p, a in lazy.items()},
            False,
            {"held": contents, "filled": filled},
            lambda: stamps.joined(origins[path].stamp() for path in lazy),
            extractor.columns,
            computed=any(origin.is_computed for origin in origins.values()),
            files=files,
        )


def _tiled(
    extractor: Extractor, variables: Mapping[str, xr.Variable]
) -> tuple[Tiling, dict[str, Any]]:
    """The blocks, and the Dask arrays behind them; there are none unless a variable is chunked."""
    needs = extractor.needs
    chunked = sorted((p for p in needs if variables[p].chunks), key=lambda p: -variables[p].size)
    if not chunked:
        stored = _stored_chunk(variables[next(iter(needs))])
        return Tiling.of_about(MEMORY_BLOCK_ROWS, extractor.shape, stored), {}
    lengths = _common_lengths(extractor, [(needs[path], variables[path]) for path in chunked])
    tiling = Tiling(extractor.shape, tuple((0, *accumulate(along[:-1])) for along in lengths))
    return tiling, _aligned(variables, needs, lengths)


def _aligned(
    variables: Mapping[str, xr.Variable],
    needs: Mapping[str, StoredColumn],
    lengths: list[tuple[int, ...]],
) -> dict[str, Any]:
    """The chunked and the large variables, as Dask arrays with a chunk for each block."""
    lazy = {}
    for path, variable in variables.items():
        if variable.chunks or variable.size > _MAX_HELD_VALUES:
            axes = zip(variable.dims, needs[path].axes, strict=True)
            chunks = {dim: -1 if axis is None else lengths[axis] for dim, axis in axes}
            lazy[path] = variable.chunk(chunks).data
    return lazy


def _sharings(
    variables: Mapping[str, xr.Variable], origins: Mapping[str, Origin]
) -> dict[str, dict[str, Any]]:
    """For each Dask array, new sources in place of those with giant chunks."""
    found: dict[str, Sharing] = {}
    for path, origin in origins.items():
        for key, source in origin.sources.items():
            if sharing := Sharing.of(source, variables[path].encoding):
                found[key] = sharing
    return {p: {key: found[key] for key in o.sources if key in found} for p, o in origins.items()}


def _maskings(
    extractor: Extractor,
    variables: Mapping[str, xr.Variable],
    origins: Mapping[str, Origin],
    filled: list[str],
    sharings: Mapping[str, dict[str, Any]],
) -> dict[str, dict[str, Masking]]:
    """For each variable whose absent chunks can be found and are to be left out, its new sources.

    A mask would change what a user's computation gives, so a source that feeds one gets none.
    """
    bare = [p for p, origin in origins.items() if origin.is_computed or p in filled]
    taken = {key for path in bare for key in origins[path].sources if key}
    found = {}
    for path, origin in origins.items():
        if path in bare or taken & origin.sources.keys():
            continue
        if any(is_lenient(extractor, path, array.dtype, array.attrs) for array in origin.arrays):
            continue
        views = {key: source if key else variables[path] for key, source in origin.sources.items()}
        views |= sharings.get(path, {})
        maskings = {key: Masking.of(view, origin.sources[key]) for key, view in views.items()}
        if usable := {key: masking for key, masking in maskings.items() if masking is not None}:
            found[path] = usable
    return found


def _groups(tree: xr.DataTree) -> dict[str, xr.Dataset]:
    return {
        "" if node is tree else f"{node.relative_to(tree)}/": node.to_dataset(inherit=node is tree)
        for node in tree.subtree
    }


def _field(path: str, variable: xr.Variable) -> Field:
    dtype = variable.dtype if isinstance(variable.dtype, np.dtype) else _plain_type(variable.dtype)
    if dtype.kind == "O" and variable.chunks is None:
        dtype = object_type(_sample(variable))
    encoding = {key: variable.encoding[key] for key in _ENCODING if key in variable.encoding}
    dims = tuple(map(str, variable.dims))
    netcdf = variable.encoding.get(FROM_NETCDF, False)
    return Field(path, dims, variable.shape, dtype, variable.attrs, encoding, netcdf=netcdf)


def _sample(variable: xr.Variable) -> Array:
    """Some values that are not missing. Only an array in memory is searched beyond its start."""
    head = variable[(slice(100),) * variable.ndim].values
    if pd.isna(head).all() and not Origin.of(variable).sources:
        head = variable.values
    return np.atleast_1d(head[pd.notna(head)])[:1000]


def _plain_type(extension: Any) -> np.dtype[Any]:
    return frame_column(pd.Series([], dtype=extension)).dtype


def _stored_chunk(variable: xr.Variable) -> list[int] | None:
    """A variable that xarray reads on demand is best read in whole chunks of its file."""
    preferred = variable.encoding.get("preferred_chunks", {})
    chunk = [preferred.get(dim, 1) for dim in variable.dims]
    return chunk if all(isinstance(side, int) for side in chunk) else None


def _common_lengths(
    extractor: Extractor, chunked: list[tuple[StoredColumn, xr.Variable]]
) -> list[tuple[int, ...]]:
    """Along each axis, the chunks of the largest variable that is chunked along it."""
    found: dict[int | None, tuple[int, ...]] = {}
    for column, variable in chunked:
        found = dict(zip(column.axes, variable.chunks or (), strict=True)) | found
    return [found.get(axis, (size,)) for axis, size in enumerate(extractor.shape)]


def _blank(variable: xr.Variable) -> float | None:
    """What xarray makes of a packed Zarr chunk that is absent: zeros, unpacked."""
    packing = Packing.of(variable.encoding)
    from_zarr = "serializer" in variable.encoding and variable.encoding.get("fill_value", 0) == 0
    return float(packing.unpack([0])[0]) if packing and from_zarr else None


@dataclass(frozen=True, repr=False)
class _Held:
    """A variable without Dask: in memory, or read by xarray on demand.

    Attributes
    ----------
    masking : finds its absent chunks.
    absent : their mask, once it is loaded.
    """

    variable: xr.Variable
    masking: Masking | None
    absent: Array | None = None
    _giants: GiantChunks = field(default_factory=GiantChunks)

    def read(self, index: Region, name: str) -> Any:
        try:
            return retried(self._read, index)
        except (DssplineError, MemoryError):
            raise
        except Exception as error:
            files = listed(file.path for file in Origin.of(self.variable).files())
            message = f"Cannot read {name}{files and f' from {files}'}: {why_not_computed(error)}"
            raise InputError(message) from quotable(error)

    def loaded(self, name: str) -> _Held:
        """In memory, so that it can travel."""
        values = self.read((slice(None),) * self.variable.ndim, name)
        absent = None if self.masking is None else np.ma.getmaskarray(values)
        return _Held(xr.Variable(self.variable.dims, np.asarray(values)), None, absent)

    def _read(self, index: Region) -> Any:
        variable = self.variable
        chunk = _stored_chunk(variable) if Origin.of(variable).sources else None
        values = self._giants.read("", variable.shape, chunk, index, lambda i: variable[i].data)
        if self.masking is not None:
            return masked(values, self.masking.mask(index, values))
        return masked(values, None if self.absent is None else self.absent[index])


@dataclass(frozen=True, repr=False)
class _ArrayFetcher:
    """The `masked` variables arrive with their absent chunks masked. Others may have `blanks`."""

    name: str
    dims: tuple[str, ...]
    tiling: Tiling
    needs: Mapping[str, StoredColumn]
    held: Mapping[str, _Held]
    masked: frozenset[str]
    blanks: Mapping[str, float | None]

    def fetch(self, block: int, chunks: Mapping[str, Any]) -> tuple[Excerpt, Findings]:
        region, found = self.tiling.region(block), dict(chunks)
        for path, held in self.held.items():
            found[path] = held.read(self.needs[path].index(region), repr(path))
        arrays, absent, remarks = {}, {}, {}
        for path, values in found.items():
            arrays[path] = np.asarray(values) if path in self.masked else _plain(values)
            if path in self.masked and np.ma.is_masked(values):
                absent[path] = np.ma.getmaskarray(values)
            elif _is_blank(arrays[path], blank := self.blanks.get(path)):
                # A whole block at the offset of the packing is no measurement. One of zeros may be.
                if blank:
                    absent[path] = np.ones(arrays[path].shape, bool)
                else:
                    remarks[_doubtful(path)] = arrays[path].size
        return Excerpt(region, arrays, absent), Findings(remarks=remarks)

    def chunk_index(self, block: int, name: str) -> tuple[int, ...]:
        index = self.tiling.index(block)
        return tuple(0 if axis is None else index[axis] for axis in self.needs[name].axes)

    def describe(self, block: int) -> str:
        return f"{region_text(self.dims, self.tiling.region(block))} of {self.name}"


def _doubtful(path: str) -> str:
    return (
        f"{path} is 0 throughout blocks of {{}}, which were used; but chunks that a Zarr store "
        "lacks also read as 0. To tell them apart, pass the store's path, or the Dataset before it "
        "is loaded."
    )


def _plain(array: Any) -> Array:
    if isinstance(array, np.ma.MaskedArray):
        return unmasked(array)
    if isinstance(array, pd.api.extensions.ExtensionArray):
        return frame_column(pd.Series(array))
    return np.asarray(array)


def _is_blank(array: Array, blank: float | None) -> bool:
    if blank is None or array.size < _MIN_BLANK_VALUES:
        return False
    return bool(np.isclose(array.flat[0], blank, 1e-7, 0) and (array == array.flat[0]).all())
