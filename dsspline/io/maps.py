"""Writing a Dataset so that a part-written file never passes for a complete one."""

from __future__ import annotations

import os
import warnings

import xarray as xr

from dsspline.errors import StorageError
from dsspline.io.atomic import replacing

# The netCDF library takes one writer at a time, so it is quicker to compute first where we can.
_MOST_BYTES_IN_MEMORY = 500_000_000


def write_map(dataset: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Compute and write, as Zarr if the name ends in .zarr and else as netCDF."""
    if "://" in str(path):
        raise StorageError(
            "A map can be replaced in one step only on a file system. Write it there and copy "
            "it, or use Dataset.to_zarr with the URL."
        )
    if odd := [name for name in dataset.variables if "/" in str(name)]:
        raise StorageError(
            f"netCDF and Zarr cannot hold a variable named {odd[0]!r}. Rename it without the slash."
        )
    with replacing(path) as partial:
        if partial.suffix.lower() == ".zarr":
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*(Consolidated metadata|specification)")
                dataset.to_zarr(partial)
            return
        if dataset.nbytes <= _MOST_BYTES_IN_MEMORY:
            dataset = dataset.compute()
        try:
            dataset.to_netcdf(partial, engine="netcdf4")
        except RuntimeError as error:  # The library's word for a full disk is "HDF error".
            raise OSError(str(error)) from error
