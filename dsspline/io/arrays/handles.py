"""Files that the user has opened with netCDF4 or h5py, and single arrays of those or of Zarr.

They are read as they are stored, in the user's process, and are left as they were found.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dsspline.core.rows import Array
from dsspline.errors import InputError
from dsspline.io.arrays.scopes import merged, seen_from
from dsspline.io.arrays.zarr_roots import is_a, is_zarr_array
from dsspline.io.arrays.zarr_store import zarr_field
from dsspline.io.audit.findings import Findings
from dsspline.io.catalog import UNNAMED, Catalog, Field, as_text
from dsspline.io.decode.columns import Excerpt, StoredColumn
from dsspline.io.decode.extractor import Extractor
from dsspline.io.failures import quotable, redact, why_not_computed
from dsspline.io.formats.hdfeos import with_structure
from dsspline.io.formats.netcdf import library_lock, netcdf_field
from dsspline.io.formats.opened import OpenFile
from dsspline.io.single import Cut, Store
from dsspline.io.tiling import FILE_BLOCK_ROWS, Region, Tiling, common_chunk, region_text

# How netCDF and HDF5 keep dimensions among the attributes.
_BOOKKEEPING = {"CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST", "DIMENSION_LABELS"}
_BOOKKEEPING |= {"_Netcdf4Dimid", "_Netcdf4Coordinates", "_NCProperties", "_nc3_strict"}
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


def is_open_group(data: Any) -> bool:
    """Whether it is a file or a group of netCDF4 or h5py."""
    is_netcdf = is_a(data, "netCDF4", "Dataset") and not files_behind(data)
    return is_netcdf or is_a(data, "h5py", "Group")


def files_behind(data: Any) -> list[Any]:
    """The files of an MFDataset, which are read as granules since their packing may differ."""
    return list(data._files) if is_a(data, "netCDF4", "MFDataset") else []


def is_open_array(data: Any) -> bool:
    """Whether it is a variable of netCDF4, a dataset of h5py, or an array of Zarr."""
    is_in_file = is_a(data, "netCDF4", "Variable") or is_a(data, "h5py", "Dataset")
    return is_in_file or is_zarr_array(data)


def field_of(path: str, array: Any) -> Field:
    """Describe an open array, with all its attributes."""
    if is_zarr_array(array):
        return zarr_field(path, array)
    with _while_open(repr(path)):
        if is_a(array, "h5py", "Dataset"):
            return _hdf5_field(path, array)
        return netcdf_field(path, array, _attributes(array))


def read_stored(array: Any, index: Region) -> Array:
    """A region of an open array, neither masked nor unpacked."""
    if is_zarr_array(array) or is_a(array, "h5py", "Dataset"):
        return np.asarray(array[index])
    with library_lock():
        mask, scale, joins_letters = array.mask, array.scale, array.chartostring
        array.set_auto_maskandscale(False)
        array.set_auto_chartostring(False)
        try:
            return np.asarray(array[index or ...])
        finally:
            array.set_auto_mask(mask)
            array.set_auto_scale(scale)
            array.set_auto_chartostring(joins_letters)


class HandleStore(Store):
    """An open file, group or variable."""

    def __init__(self, handle: Any) -> None:
        with _while_open(f"the {type(handle).__name__}"):
            is_hdf5 = is_a(handle, "h5py", "Group", "Dataset")
            path, own, nodes = (_hdf5_nodes if is_hdf5 else _netcdf_nodes)(handle)
            arrays = {key: node for key, node in nodes.items() if is_open_array(node)}
            groups = {key: _attributes(node) for key, node in nodes.items() if key not in arrays}
            fields = [field_of(key, array) for key, array in arrays.items()]
        name = os.path.basename(redact(path)) or "the open file"
        catalog = replace(Catalog.of(name, fields, merged(groups.values())), group_attrs=groups)
        with _while_open(name):
            self._file = with_structure(OpenFile(catalog, partial(_read_among, arrays)))
        group = own.rpartition("/")[0] if own in arrays else own
        self.catalog = seen_from(self._file.catalog, group, own not in arrays)
        self.files = (os.path.abspath(path),) if os.path.isfile(path) else ()

    def cut(self, extractor: Extractor) -> Cut:
        shape = extractor.shape
        chunks = extractor.chunks(self.catalog.fields) or [[1] * len(shape)]
        tiling = Tiling.of_about(FILE_BLOCK_ROWS, shape, common_chunk(shape, chunks))
        fields, name = self.catalog.fields, self.catalog.name
        arrays = {p: _OnDemand(self._file, fields[p], name) for p in extractor.needs}
        fetcher = _HandleFetcher(name, extractor.dims, tiling, extractor.needs, arrays)
        return Cut(fetcher, tiling.sizes(), {}, True, None)


def _read_among(arrays: Mapping[str, Any], path: str, index: Region) -> Array:
    return read_stored(arrays[path], index)


@dataclass(frozen=True, repr=False)
class _OnDemand:
    """An open file cannot travel, so beside data that the workers read, its values do."""

    file: OpenFile
    item: Field
    name: str

    def __getitem__(self, index: Region) -> Array:
        with _while_open(f"{self.item.path!r} of {self.name}"):
            return self.file.read(self.item.path, index)

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asarray, (self[(slice(None),) * len(self.item.shape)],)


@dataclass(frozen=True, repr=False)
class _HandleFetcher:
    name: str
    dims: tuple[str, ...]
    tiling: Tiling
    needs: Mapping[str, StoredColumn]
    arrays: Mapping[str, _OnDemand]

    def fetch(self, block: int, chunks: Mapping[str, Any]) -> tuple[Excerpt, Findings]:
        region = self.tiling.region(block)
        arrays = {p: np.asarray(self.arrays[p][c.index(region)]) for p, c in self.needs.items()}
        return Excerpt(region, arrays), Findings()

    def chunk_index(self, block: int, name: str) -> tuple[int, ...]:
        return self.tiling.index(block)

    def describe(self, block: int) -> str:
        return f"{region_text(self.dims, self.tiling.region(block))} of {self.name}"


@contextmanager
def _while_open(what: str) -> Iterator[None]:
    try:
        with library_lock():
            yield
    except (AttributeError, KeyError, OSError, RuntimeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        cause = why_not_computed(error).rpartition(". ")[0]
        raise InputError(
            f"Cannot read {what}: {cause}. Keep its file open until the fit has ended, or pass "
            "the file's path."
        ) from quotable(error)


def _attributes(owner: Any) -> dict[str, Any]:
    is_hdf5, found = is_a(owner, "h5py", "Group", "Dataset"), {}
    for key in owner.attrs.keys() - _BOOKKEEPING if is_hdf5 else owner.ncattrs():
        with suppress(AttributeError, KeyError, OSError, TypeError):  # Of a type that is not read.
            found[key] = _as_netcdf(owner.attrs[key]) if is_hdf5 else owner.getncattr(key)
    return found


def _as_netcdf(value: Any) -> Any:
    """An attribute as the netCDF library would give it."""
    if is_a(value, "h5py", "Empty"):
        return ""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.ravel()[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _netcdf_nodes(handle: Any) -> tuple[str, str, dict[str, Any]]:
    """The file's path, the handle's own in it, and all groups and variables by theirs."""
    group = handle.group() if is_open_array(handle) else handle
    own = f"{group.path}/{handle.name}" if is_open_array(handle) else group.path
    while group.parent is not None:
        group = group.parent
    if not group.isopen():
        raise OSError("it is closed")
    nodes, waiting = {}, [group]
    for item in waiting:
        nodes[item.path.strip("/")] = item
        nodes |= {f"{item.path}/{key}".lstrip("/"): v for key, v in item.variables.items()}
        waiting += item.groups.values()
    return group.filepath(), own.strip("/"), nodes


def _hdf5_nodes(handle: Any) -> tuple[str, str, dict[str, Any]]:
    """As `_netcdf_nodes`. Links to arrays count, since products share their positions by those."""
    if not handle:
        raise OSError("it is closed")
    nodes: dict[str, Any] = {}
    waiting: list[tuple[str, Any, tuple[Any, ...]]] = [("", handle.file, ())]
    for path, group, above in waiting:
        nodes[path] = group
        for key in group:
            item, inner = group.get(key), f"{path}/{key}".lstrip("/")
            if is_open_group(item) and item not in (*above, group):
                waiting.append((inner, item, (*above, group)))
            elif is_open_array(item) and item.shape is not None and not _is_dimension(item):
                nodes[inner] = item
    return str(handle.file.filename), handle.name.strip("/"), nodes


def _is_dimension(dataset: Any) -> bool:
    return as_text(dataset.attrs.get("NAME", "")).startswith(_BARE_DIMENSION)


def _hdf5_field(path: str, dataset: Any) -> Field:
    dtype = dataset.dtype.newbyteorder("=")
    if (dtype.metadata or {}).get("vlen", bytes) not in (str, bytes):
        dtype = np.dtype("V8")
    elif dtype.kind == "S" and dtype.itemsize > 1:
        dtype = np.dtype(object)
    dims = tuple(_hdf5_dimension(dataset, axis) for axis in range(dataset.ndim))
    attrs = _attributes(dataset)
    return Field(path, dims, dataset.shape, dtype, attrs, chunks=dataset.chunks, netcdf=True)


def _hdf5_dimension(dataset: Any, axis: int) -> str:
    if axis == 0 and dataset.is_scale:
        return str(dataset.name).rpartition("/")[2]
    with suppress(KeyError, OSError, RuntimeError):  # A subsetter may leave references dangling.
        scales = dataset.dims[axis]
        if name := scales[0].name.rpartition("/")[2] if len(scales) else scales.label:
            return str(name)
    return f"{UNNAMED}{axis}"
