"""Telling paths from names among the arguments, and checking an output before the work."""

from __future__ import annotations

import glob
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import click

from dsspline.errors import InputError, StorageError
from dsspline.io.locations import is_store
from dsspline.storage.atomic import check_writable

NETCDF_SUFFIXES = (".nc", ".nc4", ".netcdf", ".cdf")
MAP_SUFFIXES = (*NETCDF_SUFFIXES, ".zarr")
GEOTIFF_SUFFIXES = (".tif", ".tiff")
PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_DATA_SUFFIXES = (
    *NETCDF_SUFFIXES,
    *(".nc3", ".h5", ".he5", ".hdf5", ".hdf", ".h4", ".hdf4", ".he4", ".he2"),
    *GEOTIFF_SUFFIXES,
    *(".grib", ".grib1", ".grib2", ".grb", ".grb1", ".grb2", ".gb2"),
    *(".csv", ".tsv", ".txt", ".gz", ".bz2", ".xz", ".zip", ".parquet", ".pq"),
)


def split_data(words: Sequence[str], storage_options: Any) -> tuple[list[str], list[str]]:
    """The leading paths, of which a shell may have made thousands, and the names after them."""
    count = 1
    while count < len(words) and _is_path(words[count]):
        # A folder may share its name with a variable, as in 'fit ozone/*.nc ozone'.
        # A pattern of groups, as in 'BEAM*/cover', may also match some folders' files.
        word = words[count]
        is_bare = os.sep not in word or (glob.has_magic(word) and "." not in word)
        if is_bare and not _names_data(word) and _is_variable(word, words[0], storage_options):
            break
        count += 1
    return list(words[:count]), list(words[count:])


def _names_data(word: str) -> bool:
    return word.lower().rstrip("/").endswith((*_DATA_SUFFIXES, ".zarr"))


def _is_path(word: str) -> bool:
    return "://" in word or _names_data(word) or os.path.lexists(word) or bool(_matches(word))


def _is_variable(word: str, data: str, storage_options: Any) -> bool:
    from dsspline.io.granules.options import Granules
    from dsspline.io.sources import open_source

    try:
        open_source(Granules(data, storage_options=storage_options)).variable(word)
    except InputError:
        return False
    return True


def _matches(pattern: str) -> list[str]:
    return glob.glob(pattern, recursive=True) if glob.has_magic(pattern) else []


def suffix_of(path: str) -> str:
    """The last suffix, in lower case."""
    return Path(path).suffix.lower()


def require_suffix(path: str, suffixes: Sequence[str], option: str = "-o") -> None:
    """Refuse a name that does not say which format to write."""
    if suffix_of(path) not in suffixes:
        listed = ", ".join(suffixes)
        raise click.BadParameter(f"the name must end in one of {listed}.", param_hint=option)


def require_writer(output: str) -> None:
    """Say before the work if the format of an output needs an extra that is missing."""
    if suffix_of(output) in GEOTIFF_SUFFIXES:
        from dsspline.storage.geotiff import require_rasterio

        require_rasterio()


def mask_paths(mask: Any) -> list[str]:
    """The file that --mask names, if it names one, which is an input like any other."""
    return [mask] if isinstance(mask, str) and mask not in ("sea", "land") else []


def check_output(
    output: str, inputs: Iterable[str], overwrite: bool, data: Sequence[str] = ()
) -> None:
    """Give now the error that writing would give later, and protect every input.

    `data` are inputs too, but for an earlier map among them, which the reader passes over.
    """
    if "://" in output:
        raise StorageError(
            "Only a model can be written to a URL. Write this to a file system and copy it."
        )
    target = check_writable(output)
    if overwrite:
        return
    for given in [*inputs, *(() if _is_passed_over(target, data) else data)]:
        if "://" not in (path := os.path.expanduser(given.removeprefix("file://"))):
            for found in [path] if os.path.exists(path) else _matches(path):
                _protect(Path(found).resolve(), target, output)


def _is_passed_over(target: Path, data: Sequence[str]) -> bool:
    from dsspline.io.bystanders import holds_results, read_metadata
    from dsspline.io.locations import Location

    if not data or not target.exists():
        return False
    alone = os.path.expanduser(data[0].removeprefix("file://"))
    if len(data) == 1 and os.path.exists(alone) and target.samefile(alone):
        return False
    if suffix_of(target.name) in GEOTIFF_SUFFIXES:
        return is_our_geotiff(target)
    catalog = read_metadata(Location.of(target))
    return catalog is not None and holds_results(catalog)


def is_our_geotiff(path: Path) -> bool:
    """Whether a file is a GeoTIFF of a model's results."""
    from dsspline.io.bystanders import RESULT_MARK
    from dsspline.storage.geotiff import geotiff_tags

    return RESULT_MARK in geotiff_tags(path)


def _protect(source: Path, target: Path, output: str) -> None:
    from dsspline.storage.protection import refusal

    inside = source in target.parents
    is_member = inside and target.is_file() and target.name.lower().endswith(_DATA_SUFFIXES)
    # On a file system that ignores case, one file has many names.
    is_same = target.exists() and source.exists() and target.samefile(source)
    if is_same or target in source.parents or (inside and is_store(source)) or is_member:
        raise refusal(f"Writing {output} would change the input {source}")


def check_model_output(output: str, inputs: Iterable[str], overwrite: bool) -> None:
    """As `check_output`, for a model, which may also go to a URL."""
    from dsspline.storage.models import check_model_name, check_model_path, local_path

    try:
        check_model_name(output)
    except StorageError as error:
        raise click.BadParameter(str(error), param_hint="-o") from None
    if (path := local_path(output)) is not None:
        check_output(path, inputs, overwrite)
        check_model_path(path, overwrite)


def check_result(output: str, kind: Any, overwrite: bool, model: Any) -> None:
    """Refuse an output that is among a model's data, or is not an earlier one of its `Kind`."""
    from dsspline.storage.protection import Sources, check_replaceable

    check_replaceable(output, kind, overwrite, Sources.of(model._state.provenance.ledger))


def options_for(path: str, storage_options: Any) -> Any:
    """The storage options if the path is a URL: they may be meant for another argument."""
    return storage_options if "://" in path else None


def load_model(path: str, storage_options: Any) -> Any:
    """The model that an argument names."""
    from dsspline.model.model import load

    return load(path, storage_options=options_for(path, storage_options))
