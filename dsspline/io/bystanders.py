"""What a folder or a pattern finds beside the data: Zarr maps, scratch folders and table logs."""

from __future__ import annotations

import glob
import os
from collections.abc import Iterable, Sequence

from dsspline.errors import InputError, warn
from dsspline.io.failures import is_passing, retried
from dsspline.io.locations import ZARR_MARKS, Location
from dsspline.io.own_results import holds_results, passed_over, read_metadata
from dsspline.io.tables import is_parquet, is_table

_HIDDEN = ("_", ".")
_DELTA_LOG = "_delta_log"


def without_maps(given: Sequence[Location]) -> list[Location]:
    """Several paths, which a shell may have made of one pattern, but for our Zarr maps."""
    # Asking a server about each of many granules would take long, so there the name decides.
    stores = [p for p in given if (p.name.endswith(".zarr") if p.remote else p.is_zarr())]
    maps = [store for store in stores if _is_map(store)]
    if not maps:
        return list(given)
    sentence = passed_over([store.name for store in maps])
    if len(maps) == len(given):
        raise InputError(f"The paths hold no observations. {sentence}")
    warn(sentence)
    return [place for place in given if place not in maps]


def outside_maps(files: Sequence[Location]) -> list[Location]:
    """The files of a listing that are no part of our Zarr maps."""
    groups = {_folder(file.url): file for file in files if file.name in ZARR_MARKS}
    roots = [Location(url, f.options) for url, f in groups.items() if _folder(url) not in groups]
    maps = [root for root in roots if _is_map(root)]
    if maps:
        warn(passed_over([root.name for root in maps]))
    insides = tuple(root.url + separator for root in maps for separator in ("/", os.sep))
    return [file for file in files if not file.url.startswith(insides)]


def outside_scratch(place: Location, files: Iterable[Location]) -> list[Location]:
    """Skip tables below folders such as Spark's ``_temporary``, unless `place` spells them out."""
    named = _parts(place.path)
    wild = [] if os.path.exists(place.url) else [glob.has_magic(part) for part in named]
    fixed = wild.index(True) if any(wild) else len(named)
    is_asked = any(part.startswith(_HIDDEN) for part in named[fixed:-1])

    def is_scratch(file: Location) -> bool:
        folders = _parts(file.path)[fixed:-1]
        return is_table(file.name) and any(part.startswith(_HIDDEN) for part in folders)

    return [file for file in files if is_asked or not is_scratch(file)]


def refuse_delta(files: Iterable[Location]) -> None:
    """A Delta table keeps the files of deleted and rewritten rows, and only its log says which."""
    roots = {_table_root(file.url): file for file in files if is_parquet(file.name)}
    for url, file in roots.items():
        if _has_log(root := Location(url, file.options)):
            raise InputError(
                f"{root.path} is a Delta table, whose Parquet files include rows that were "
                "deleted or rewritten. Read it with deltalake.DeltaTable(path).to_pandas() and "
                "fit that, or export it as plain Parquet."
            )


def _has_log(root: Location) -> bool:
    if not root.remote:
        return os.path.isdir(os.path.join(root.url, _DELTA_LOG))
    if root.url.startswith(("http://", "https://")):  # Some servers have a page for any address.
        return False
    system, path = root.filesystem()
    with root.reading():
        try:
            return bool(retried(system.info, f"{path}/{_DELTA_LOG}")["type"] == "directory")
        except OSError as error:
            if is_passing(error):
                raise
            return False  # Reading files needs no right to list their folder.


def _table_root(url: str) -> str:
    """The folder of a file, or that above its partitions such as ``year=2020``."""
    folder = _folder(url)
    while "=" in _parts(folder)[-1]:
        folder = _folder(folder)
    return folder


def _is_map(store: Location) -> bool:
    catalog = read_metadata(store)
    return catalog is not None and holds_results(catalog)


def _folder(url: str) -> str:
    return os.path.dirname(url.partition("?")[0] if "://" in url else url)


def _parts(path: str) -> list[str]:
    return path.replace(os.sep, "/").rstrip("/").split("/")
