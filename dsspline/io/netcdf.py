"""Opening one netCDF-3, netCDF-4 or HDF5 file, safely among threads."""

from __future__ import annotations

import os
import tempfile
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dsspline.core.rows import Array
from dsspline.io.catalog import Catalog, Field
from dsspline.io.classic import classic_length
from dsspline.io.locations import Location
from dsspline.io.tiling import Region

MAX_REMOTE_BYTES = 4 * 2**30


@dataclass(frozen=True)
class OpenFile:
    """A catalog whose attributes are read on demand, and so only while the file is open."""

    catalog: Catalog
    variables: Mapping[str, Any]

    def read(self, path: str, index: Region) -> Array:
        """Values exactly as they are stored."""
        variable = self.variables[path]
        variable.set_auto_maskandscale(False)
        variable.set_auto_chartostring(False)
        return np.asarray(variable[index or ...])


@contextmanager
def open_file(location: Location, name: str) -> Iterator[OpenFile]:
    """Open a file, holding the lock that xarray holds: the netCDF library is not thread-safe."""
    import netCDF4
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

    with _on_disk(location) as path:
        _check_whole(path)
        with NETCDF4_PYTHON_LOCK, netCDF4.Dataset(path) as root:
            groups = list(_walk(root))
            variables = {
                f"{group.path}/{key}".lstrip("/"): variable
                for group in groups
                for key, variable in group.variables.items()
            }
            fields = (_field(key, variable) for key, variable in variables.items())
            layers: list[Any] = [_Attributes(group) for group in groups]
            yield OpenFile(Catalog.of(name, fields, ChainMap(*layers)), variables)


def read_catalog(location: Location, name: str) -> Catalog:
    """A file's whole catalog, which outlives the open file."""
    with open_file(location, name) as file:
        fields = [replace(item, attrs=dict(item.attrs)) for item in file.catalog.fields.values()]
        return Catalog.of(name, fields, dict(file.catalog.attrs))


@contextmanager
def _on_disk(location: Location) -> Iterator[str]:
    if not location.remote:
        yield location.url
        return
    if location.size > MAX_REMOTE_BYTES:
        raise OSError(
            f"a remote file is fetched whole, up to {MAX_REMOTE_BYTES // 2**30} GB; copy this one "
            "to a disk, or convert it to Zarr"
        )
    with tempfile.TemporaryDirectory(prefix="dsspline-") as folder:
        location.download(copy := os.path.join(folder, "granule"))
        yield copy


def _check_whole(path: str) -> None:
    """The library reads the lost end of a netCDF-3 file as zeros, without complaint."""
    size = os.path.getsize(path)
    with open(path, "rb") as file:
        start = file.read(4)
        if not start:
            raise OSError("it is empty")
        if start.lstrip().startswith(b"<"):
            raise OSError("it is a web page, not netCDF or HDF5")
        if start == b"\x0e\x03\x13\x01":
            raise OSError("it is HDF4; convert it with h4toh5 or nccopy")
        if start in (b"CDF\x01", b"CDF\x02", b"CDF\x05") and size < classic_length(file, start[3]):
            raise OSError("it is cut short")


def _walk(group: Any) -> Iterator[Any]:
    yield group
    for child in group.groups.values():
        yield from _walk(child)


def _field(path: str, variable: Any) -> Field:
    dtype = np.dtype(object if variable.dtype is str else variable.dtype)
    if dtype.kind != "O" and type(variable.datatype).__name__ == "VLType":
        dtype = np.dtype("V8")
    chunking = variable.chunking()
    return Field(
        path,
        tuple(variable.dimensions),
        tuple(variable.shape),
        dtype.newbyteorder("="),
        _Attributes(variable),
        chunks=tuple(chunking) if isinstance(chunking, list) else None,
        netcdf=True,
    )


class _Attributes(Mapping[str, Any]):
    """The attributes of a variable or group. A file has thousands, of which a read needs few."""

    def __init__(self, owner: Any) -> None:
        self._owner = owner
        self._names: list[str] | None = None

    def _known(self) -> list[str]:
        if self._names is None:
            self._names = self._owner.ncattrs()
        return self._names

    def __getitem__(self, name: str) -> Any:
        if name not in self._known():
            raise KeyError(name)
        try:
            return self._owner.getncattr(name)
        except (KeyError, AttributeError):  # Of a type that netCDF cannot represent.
            return ""

    def __contains__(self, name: object) -> bool:
        return name in self._known()

    def __iter__(self) -> Iterator[str]:
        return iter(self._known())

    def __len__(self) -> int:
        return len(self._known())
