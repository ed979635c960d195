"""Opening one granule, whatever its format and wherever it lies."""

from __future__ import annotations

import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager

from dsspline.io.catalog import Catalog
from dsspline.io.formats.compression import (
    COMPRESSED_SUFFIXES,
    compression_of,
    unpack,
    unpacked_start,
)
from dsspline.io.formats.geotiff import open_geotiff
from dsspline.io.formats.grib import open_grib
from dsspline.io.formats.hdf4 import open_hdf4
from dsspline.io.formats.hdfeos import with_structure
from dsspline.io.formats.netcdf import open_netcdf
from dsspline.io.formats.opened import OpenFile
from dsspline.io.formats.tiff_layout import TIFF_SIGNATURES
from dsspline.io.locations import Location

Opener = Callable[[str, str], AbstractContextManager[OpenFile]]

MAX_REMOTE_BYTES = 4 * 2**30

_SUFFIXES = (".nc", ".nc3", ".nc4", ".cdf", ".netcdf", ".h5", ".he5", ".hdf5", ".hdf")
_OTHER_SUFFIXES = (
    *(".hdf4", ".h4", ".he4", ".he2", ".hdfeos"),
    *(".tif", ".tiff", ".gtif", ".gtiff", ".geotiff"),
    *(".grib", ".grib1", ".grib2", ".grb", ".grb1", ".grb2"),
)
START_BYTES = 4096
_MOST_LAYERS = 2  # As in a zip that holds a gzipped file.
_HDF5 = b"\x89HDF\r\n\x1a\n"
_SIGNATURES: dict[tuple[bytes, ...], Opener] = {
    (b"CDF\x01", b"CDF\x02", b"CDF\x05", _HDF5[:4]): open_netcdf,
    (b"\x0e\x03\x13\x01",): open_hdf4,
    TIFF_SIGNATURES: open_geotiff,
}
# A bulletin's header is text, and may follow the length of a Fortran record.
_GRIB = re.compile(rb"(?:.{4})?[\0\x01\x03\t\r\n -~]*?GRIB...[\x01\x02]", re.DOTALL)


def is_netcdf_or_hdf(name: str) -> bool:
    """Whether a file is named as netCDF or HDF, and not as compressed."""
    return name.lower().endswith(_SUFFIXES)


def is_granule(name: str) -> bool:
    """Whether a file is named as a granule of any format, compressed or not."""
    name = name.lower()
    if name.endswith(COMPRESSED_SUFFIXES):
        name = name.rpartition(".")[0]
    return name.endswith(_SUFFIXES + _OTHER_SUFFIXES)


def starts_as_granule(start: bytes) -> bool:
    """Whether a file's first 4,096 bytes are those of a granule, compressed or not."""
    for _ in range(_MOST_LAYERS):
        start = unpacked_start(start) if compression_of(start) else start
    return _opener(start) is not None


@contextmanager
def open_file(location: Location, name: str) -> Iterator[OpenFile]:
    """Open a file under the name that messages give it. A thread may hold several open."""
    with ExitStack() as stack:
        path, start = _plain_file(location, stack)
        opener = _opener(start) or _last_resort(path, start)
        yield with_structure(stack.enter_context(opener(path, name)))


def read_catalog(location: Location, name: str) -> Catalog:
    """A file's whole catalog, which outlives the open file."""
    with open_file(location, name) as file:
        return file.catalog.loaded()


def _opener(start: bytes) -> Opener | None:
    for signatures, opener in _SIGNATURES.items():
        if start.startswith(signatures):
            return opener
    if _is_tar(start):  # Its first member would pass for a file with a header.
        return None
    if any(start.startswith(_HDF5, place) for place in (512, 1024, 2048)):
        return open_netcdf
    return open_grib if _GRIB.match(start) else None


def _is_tar(start: bytes) -> bool:
    return start.startswith(b"ustar", 257)


def _last_resort(path: str, start: bytes) -> Opener:
    """HDF5 may follow a user's block of any power of two bytes. Anything else is refused."""
    if not start:
        raise OSError("it is empty")
    if _is_tar(start):
        raise OSError("it is a tar archive; unpack it")
    with open(path, "rb") as file:
        for power in range(12, os.path.getsize(path).bit_length()):
            file.seek(2**power)
            if file.read(len(_HDF5)) == _HDF5:
                return open_netcdf
    if start.lstrip().startswith(b"<"):
        raise OSError("it is a web page, not netCDF or HDF5")
    if start.startswith((b"\x1f\x9d", b"\x28\xb5\x2f\xfd")):
        raise OSError("it is compressed with compress or Zstandard; unpack it")
    raise OSError("it does not start as netCDF, HDF, GeoTIFF or GRIB does")


def _plain_file(location: Location, stack: ExitStack) -> tuple[str, bytes]:
    """The path of the granule on a disk and not compressed, and its first bytes."""
    path = _fetched(location, stack) if location.remote else location.url
    start = _start(path)
    for _ in range(_MOST_LAYERS):
        if kind := compression_of(start):
            unpack(path, kind, copy := _temporary(stack), is_granule)
            path, start = copy, _start(copy)
    return path, start


def _start(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read(START_BYTES)


def _fetched(location: Location, stack: ExitStack) -> str:
    if location.size > MAX_REMOTE_BYTES:
        raise OSError(
            f"a remote file is fetched whole, up to {MAX_REMOTE_BYTES // 2**30} GB; copy this one "
            "to a disk, or convert it to Zarr"
        )
    location.download(copy := _temporary(stack))
    return copy


def _temporary(stack: ExitStack) -> str:
    folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="dsspline-"))
    return os.path.join(folder, "granule")
