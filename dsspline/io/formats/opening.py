"""Opening one granule, whatever its format and wherever it lies."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

from dsspline.io.catalog import Catalog
from dsspline.io.formats.netcdf import open_netcdf
from dsspline.io.formats.opened import OpenFile
from dsspline.io.locations import Location

MAX_REMOTE_BYTES = 4 * 2**30

_SUFFIXES = (".nc", ".nc3", ".nc4", ".cdf", ".netcdf", ".h5", ".he5", ".hdf5", ".hdf")


def is_netcdf_or_hdf(name: str) -> bool:
    """Whether a file is named as netCDF or HDF, and not as compressed."""
    return name.lower().endswith(_SUFFIXES)


def is_granule(name: str) -> bool:
    """Whether a file is named as a granule of any format, compressed or not."""
    return is_netcdf_or_hdf(name)


def starts_as_granule(start: bytes) -> bool:
    """Whether a file's first 4,096 bytes are those of a granule, compressed or not."""
    return start.startswith((b"CDF", b"\x89HDF"))


@contextmanager
def open_file(location: Location, name: str) -> Iterator[OpenFile]:
    """Open a file under the name that messages give it. A thread may hold several open."""
    with _on_disk(location) as path, open_netcdf(path, name) as file:
        yield file


def read_catalog(location: Location, name: str) -> Catalog:
    """A file's whole catalog, which outlives the open file."""
    with open_file(location, name) as file:
        return file.catalog.loaded()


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
