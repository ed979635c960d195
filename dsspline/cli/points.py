"""Points from a file: a table in batches, or the labelled arrays of netCDF or Zarr."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any

import pandas as pd
import xarray as xr

from dsspline.cli.files import options_for
from dsspline.errors import InputError
from dsspline.io.locations import Location
from dsspline.io.tables.batches import is_table, read_table

_ARRAY_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def _locate(path: str, storage_options: Any) -> Location:
    return Location.of(path, options_for(path, storage_options))


def holds_arrays(path: str, storage_options: Any) -> bool:
    """Whether it is netCDF, HDF5 or Zarr rather than a table."""
    location = _locate(path, storage_options)
    if location.is_zarr():
        return True
    with location.reading(), location.open() as file:
        return file.read(4) in _ARRAY_SIGNATURES and not is_table(location.name)


def read_batches(path: str, storage_options: Any) -> Iterator[pd.DataFrame]:
    """A table's rows in order, with labels such as 007 as they are written."""
    return read_table(_locate(path, storage_options), keep_zeros=True)


def read_whole_table(path: str, storage_options: Any) -> pd.DataFrame:
    """A small table."""
    return pd.concat(read_batches(path, storage_options), ignore_index=True)


def open_arrays(path: str, storage_options: Any) -> dict[str, xr.DataArray]:
    """The variables of all groups, unread, by path and by any name that only one has."""
    location = _locate(path, storage_options)
    if location.remote and not location.is_zarr():
        raise InputError(f"Points in netCDF must be a local file. Fetch {location.path} first.")
    how: dict[str, Any] = {"engine": "zarr" if location.is_zarr() else "netcdf4"}
    if location.options:
        how["storage_options"] = location.options
    with location.reading("the points in "), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*consolidated metadata")
        groups = xr.open_groups(location.url, **how)
    arrays = {
        f"{group.strip('/')}/{name}".lstrip("/"): dataset[name]
        for group, dataset in groups.items()
        for name in dataset.variables
    }
    uses = Counter(array.name for array in arrays.values())
    return {str(array.name): array for array in arrays.values() if uses[array.name] == 1} | arrays
