"""Opening one HDF4 file: its arrays (SDS) and the columns of its tables (Vdata)."""

from __future__ import annotations

import os
import struct
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from dsspline.core.rows import Array
from dsspline.io.catalog import UNNAMED, Catalog, Field
from dsspline.io.formats.isolated import hdf4_calls
from dsspline.io.formats.isolated.process import Library, open_isolated
from dsspline.io.formats.opened import CONTAINER, OpenFile, bounded, unused
from dsspline.io.tiling import Region, region_shape

_LIBRARY = Library("HDF4", "pyhdf", "hdf4", hdf4_calls)
_UNUSED_TAG = 1
# CloudSat keeps the attributes of an array among those of its swath, as "Height.units".
_CLOUDSAT = {"units": "units", "long_name": "long_name", "missing": "missing_value"}
_CLOUDSAT |= {"offset": "add_offset", "factor": "scale_factor"}


@contextmanager
def open_hdf4(path: str, name: str) -> Iterator[OpenFile]:
    """Open a file on a disk."""
    _check_whole(path)
    with open_isolated(_LIBRARY, path) as ask:
        arrays, attrs = ask("describe")
        groups = {_path(*group): own for group, own in attrs.items()}
        fields: dict[str, Field] = {}
        keys = {}
        for array in (array for array in arrays if not array.get("is_void")):
            own = unused(_path(*array["group"], array["name"]), fields)
            fields[own], keys[own] = _field(own, array, attrs), array["key"]

        def read(path: str, region: Region) -> Array:
            region = bounded(region, fields[path].shape)
            if 0 in region_shape(region):
                return np.empty(region_shape(region), fields[path].dtype)
            return ask("read", keys[path], region)

        catalog = Catalog(name, fields, dict(ChainMap(*groups.values())), group_attrs=groups)
        yield OpenFile(catalog, read)


def _path(*names: str) -> str:
    return "/".join(name.replace("/", "_") for name in names)


def _field(
    path: str, array: Mapping[str, Any], groups: Mapping[tuple[str, ...], Mapping[str, Any]]
) -> Field:
    if min(array["shape"], default=0) < 0:
        raise OSError(f"the size of its {path!r} is damaged")
    # The library makes up a name for each dimension that has none, and no two arrays share it.
    dims = tuple(
        f"{UNNAMED}{axis}" if dim is None or dim.startswith("fakeDim") else dim
        for axis, dim in enumerate(array["dims"])
    )
    beside = [own for group, own in groups.items() if group and group[:-1] == array["group"][:-1]]
    attrs = _kept_apart(array["name"], beside) | array["attrs"] | {CONTAINER: "HDF4"}
    return Field(path, dims, array["shape"], np.dtype(array["dtype"]), attrs)


def _kept_apart(name: str, groups: list[Mapping[str, Any]]) -> dict[str, Any]:
    """An array's attributes that HDF-EOS keeps in a group beside the array's own."""
    names = {f"{name}.{theirs}": ours for theirs, ours in _CLOUDSAT.items()}
    names[f"_FV_{name}"] = "_FillValue"
    found = {ours: own[theirs] for own in groups for theirs, ours in names.items() if theirs in own}
    if factor := found.get("scale_factor"):  # CloudSat divides by it.
        found["scale_factor"] = 1 / np.float64(str(factor))
        found["scaling_equation"] = "scale_factor * (stored - add_offset)"
    return found


def _check_whole(path: str) -> None:
    """The library opens some files whose end is lost, and leaves out what lay there."""
    size, place, seen = os.path.getsize(path), 4, set()
    with open(path, "rb") as file:
        while place:
            if place in seen:
                raise OSError("its table of contents is damaged")
            seen.add(place)
            file.seek(place)
            try:
                n_entries, place = struct.unpack(">HI", file.read(6))
                entries = struct.unpack(">" + "HHii" * n_entries, file.read(12 * n_entries))
            except struct.error:
                raise OSError("it is cut short") from None
            for tag, start, length in zip(entries[::4], entries[2::4], entries[3::4], strict=True):
                if tag != _UNUSED_TAG and length > 0 and start + length > size:
                    raise OSError("it is cut short")
