"""Writing a Dataset so that a part-written file never passes for a complete one."""

from __future__ import annotations

import os
import re
import shutil
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol

import xarray as xr

from dsspline.errors import StorageError
from dsspline.io.bystanders import RESULT_MARK, WRITER_MARK
from dsspline.io.map_cells import completed_for_file
from dsspline.storage.atomic import replacing
from dsspline.storage.geotiff import GEOTIFF_SUFFIXES, Image, require_rasterio
from dsspline.storage.protection import MAPS, RESULTS, SOURCES, Sources, check_replaceable
from dsspline.version import __version__

# Up to this size a map is computed first, which is quicker and needs no disk that workers share.
_MOST_BYTES_IN_MEMORY = 50_000_000
# netCDF-4 is HDF5. A number, as in ozone_0.25, and the marks of a spare copy name no format.
_WRITTEN_SUFFIX = re.compile(
    r"|\.(zarr|nc[34]?|n?cdf4?|netcdf4?|h5|he5|hdf5?|grd|tiff?|\d.*|tmp|temp|part|new|old|bak)"
)


class Cluster(Protocol):
    """Workers that may not share this process's disk; see `engine.results.relay.Workers`."""

    def see(self, path: Path) -> bool | None: ...

    def relayed(self, arrays: Sequence[Any]) -> list[Any]: ...

    def run_here(self, writing: Any) -> None: ...


def write_map(
    dataset: xr.Dataset,
    path: str | os.PathLike[str],
    overwrite: bool = False,
    cluster: Cluster | None = None,
) -> None:
    """Compute and write, as Zarr or GeoTIFF if the name ends so, and else as netCDF."""
    _check_names(dataset, path)
    is_geotiff = Path(path).suffix.lower() in GEOTIFF_SUFFIXES
    if is_geotiff:
        require_rasterio()  # Without it, an earlier GeoTIFF would be taken for data.
    # Arithmetic drops the sources. The result must then spare whatever may be its observations.
    is_result = RESULT_MARK in set(dataset.attrs).union(*(v.attrs for v in dataset.values()))
    kind = RESULTS if is_result and SOURCES not in dataset.encoding else MAPS
    check_replaceable(path, kind, overwrite, dataset.encoding.get(SOURCES, Sources()))
    dataset = completed_for_file(dataset)
    if RESULT_MARK not in dataset.attrs:
        dataset = dataset.assign_attrs({WRITER_MARK: __version__})
    if is_geotiff:
        image = Image.of(dataset)
        with replacing(path) as partial:
            image.write(partial)
        image.settle_side_file(Path(path).expanduser())
        return
    with replacing(path) as partial:
        if dataset.nbytes <= _MOST_BYTES_IN_MEMORY:
            dataset, cluster = _keeping_chunks(dataset).compute(), None
        if ".zarr" not in (partial.suffix.lower(), Path(path).suffix.lower()):
            _write_netcdf(dataset, partial, cluster)
            return
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(Consolidated metadata|specification)")
            _write_zarr(dataset, partial, cluster)


def _check_names(dataset: xr.Dataset, path: str | os.PathLike[str]) -> None:
    if "://" in str(path):
        raise StorageError(
            "A map can be replaced in one step only on a file system. Write it there and copy "
            "it, or use Dataset.to_zarr with the URL."
        )
    if not _WRITTEN_SUFFIX.fullmatch(suffix := Path(path).suffix.lower()):
        raise StorageError(
            f"Cannot write {path}: maps are written as netCDF, Zarr or GeoTIFF, not as {suffix}. "
            "End the name in .nc, .zarr or .tif."
        )
    if odd := [name for name in dataset.variables if "/" in str(name)]:
        raise StorageError(
            f"netCDF and Zarr cannot hold a variable named {odd[0]!r}. Rename it without the slash."
        )


def _write_netcdf(dataset: xr.Dataset, path: Path, cluster: Cluster | None) -> None:
    try:
        if cluster is None:
            dataset.to_netcdf(path, engine="netcdf4")
        else:
            relayed = _relayed(dataset, cluster)
            cluster.run_here(relayed.to_netcdf(path, engine="netcdf4", compute=False))
    except RuntimeError as error:  # The library's word for a full disk is "HDF error".
        raise OSError(str(error)) from error


def _write_zarr(dataset: xr.Dataset, path: Path, cluster: Cluster | None) -> None:
    # With every chunk written, even of missing values, an absent one is known to be lost.
    options: dict[str, Any] = {"write_empty_chunks": True}
    if cluster is None:
        dataset.to_zarr(path, **options)
        return
    path.mkdir()
    if cluster.see(path):
        dataset.to_zarr(path, mode="w", **options)
        if _is_whole(path):
            return
    # A worker that does not see the store, as one that joined meanwhile may not, writes its
    # chunks to a disk of its own without any error.
    shutil.rmtree(path)
    cluster.run_here(_relayed(dataset, cluster).to_zarr(path, compute=False, **options))


def _is_whole(path: Path) -> bool:
    import zarr

    arrays = (array for _, array in zarr.open_group(path, mode="r").arrays())
    return all(not a.size or a.nchunks_initialized >= a.nchunks for a in arrays)


def _keeping_chunks(dataset: xr.Dataset) -> xr.Dataset:
    """A copy that Zarr stores in the present chunks, however its values then arrive."""
    dataset = dataset.copy()
    for variable in dataset.variables.values():
        if variable.chunks and variable.size:
            variable.encoding = {"chunks": variable.data.chunksize, **variable.encoding}
    return dataset


def _relayed(dataset: xr.Dataset, cluster: Cluster) -> xr.Dataset:
    """The Dataset with its lazy values coming through this process."""
    dataset = _keeping_chunks(dataset)
    lazy = [variable for variable in dataset.variables.values() if variable.chunks is not None]
    for variable, values in zip(lazy, cluster.relayed([v.data for v in lazy]), strict=True):
        variable.data = values
    return dataset
