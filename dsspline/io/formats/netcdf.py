"""Opening one netCDF-3, netCDF-4 or HDF5 file, safely among threads."""

from __future__ import annotations

import os
import threading
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from math import prod
from typing import IO, Any

import numpy as np

from dsspline.core.rows import Array
from dsspline.io.catalog import Catalog, Field
from dsspline.io.formats.opened import OpenFile
from dsspline.io.tiling import Region

_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}
_thread = threading.local()


@contextmanager
def open_netcdf(path: str, name: str) -> Iterator[OpenFile]:
    """Open a file on a disk."""
    import netCDF4

    _check_whole(path)
    with library_lock(), netCDF4.Dataset(path) as root:
        groups = list(_walk(root))
        variables = {
            f"{group.path}/{key}".lstrip("/"): variable
            for group in groups
            for key, variable in group.variables.items()
        }
        fields = (netcdf_field(key, own, _Attributes(own)) for key, own in variables.items())
        attrs: dict[str, Any] = {group.path.strip("/"): _Attributes(group) for group in groups}
        catalog = Catalog.of(name, fields, ChainMap(*attrs.values()))
        yield OpenFile(replace(catalog, group_attrs=attrs), partial(_read, variables))


@contextmanager
def library_lock() -> Iterator[None]:
    """Hold the lock that xarray holds, since the libraries are not thread-safe. It may nest."""
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

    if getattr(_thread, "holds_lock", False):
        yield
        return
    with NETCDF4_PYTHON_LOCK:
        _thread.holds_lock = True
        try:
            yield
        finally:
            _thread.holds_lock = False


def _read(variables: Mapping[str, Any], path: str, index: Region) -> Array:
    variable = variables[path]
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    return np.asarray(variable[index or ...])


def _check_whole(path: str) -> None:
    """The library reads the lost end of a netCDF-3 file as zeros, without complaint."""
    with open(path, "rb") as file:
        is_classic = (start := file.read(4)) in (b"CDF\x01", b"CDF\x02", b"CDF\x05")
        if is_classic and os.path.getsize(path) < classic_length(file, start[3]):
            raise OSError("it is cut short")


def _walk(group: Any) -> Iterator[Any]:
    yield group
    for child in group.groups.values():
        yield from _walk(child)


def netcdf_field(path: str, variable: Any, attrs: Mapping[str, Any]) -> Field:
    """Describe a variable of netCDF4."""
    dtype = np.dtype(object if variable.dtype is str else variable.dtype)
    if dtype.kind != "O" and type(variable.datatype).__name__ == "VLType":
        dtype = np.dtype("V8")
    chunking = variable.chunking()
    return Field(
        path,
        tuple(variable.dimensions),
        tuple(map(int, variable.shape)),
        dtype.newbyteorder("="),
        attrs,
        chunks=tuple(chunking) if isinstance(chunking, list) else None,
        netcdf=True,
    )


class _Attributes(Mapping[str, Any]):
    """The attributes of a variable or group. A file has thousands, of which a read needs few."""

    def __init__(self, owner: Any) -> None:
        self._owner = owner

    @cached_property
    def _values(self) -> dict[str, Any]:
        """None for each that has not been read yet."""
        return dict.fromkeys(self._owner.ncattrs())

    def __getitem__(self, name: str) -> Any:
        if self._values[name] is None:
            try:
                self._values[name] = self._owner.getncattr(name)
            except (KeyError, AttributeError):  # Of a type that netCDF cannot represent.
                self._values[name] = ""
        return self._values[name]

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


class _Header:
    def __init__(self, file: IO[bytes], version: int) -> None:
        self.file = file
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def number(self, n_bytes: int = 0) -> int:
        n_bytes = n_bytes or self.count_bytes
        data = self.file.read(n_bytes)
        if len(data) < n_bytes:
            raise OSError("it is cut short")
        return int.from_bytes(data)

    def type_bytes(self) -> int:
        if (code := self.number(4)) not in _TYPE_BYTES:
            raise OSError("its header is damaged")
        return _TYPE_BYTES[code]

    def skip_values(self, item_bytes: int = 1) -> None:
        self.file.seek(_padded(self.number() * item_bytes), 1)

    def entries(self) -> range:
        self.number(4)  # The list's tag.
        return range(self.number())

    def dimension(self) -> int:
        self.skip_values()
        return self.number()

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self.skip_values()
            self.skip_values(self.type_bytes())

    def variable(self, dimensions: list[int]) -> tuple[bool, int, int]:
        """Whether it has records, where it begins, and its bytes (in one record)."""
        self.skip_values()
        shape = [dimensions[self.number()] for _ in range(self.number())]
        self.skip_attributes()
        n_bytes = self.type_bytes() * prod(filter(None, shape))
        self.number()  # Its size again, which overflows for large variables.
        return shape[:1] == [0], self.number(self.offset_bytes), n_bytes


def _padded(n_bytes: int) -> int:
    return -(-n_bytes // 4) * 4


def classic_length(file: IO[bytes], version: int) -> int:
    """Where the last value ends; the file stands just after its four-byte signature."""
    header = _Header(file, version)
    n_records = header.number()
    if n_records == 256**header.count_bytes - 1:  # Written as a stream, with no count.
        n_records = 0
    dimensions = [header.dimension() for _ in header.entries()]
    header.skip_attributes()
    variables = [header.variable(dimensions) for _ in header.entries()]
    in_record = [n_bytes for has_records, _, n_bytes in variables if has_records]
    stride = in_record[0] if len(in_record) == 1 else sum(map(_padded, in_record))
    ends = [
        begin + n_bytes + (n_records - 1) * stride * has_records
        for has_records, begin, n_bytes in variables
        if n_records or not has_records
    ]
    return max(ends, default=0)
