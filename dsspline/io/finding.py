"""The files that paths, patterns and folders stand for, and those that are passed over."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from dsspline.errors import InputError, NoFilesError
from dsspline.io.arrays.recognition import ZARR_MARKS
from dsspline.io.bystanders import outside_maps, outside_scratch
from dsspline.io.formats.opening import START_BYTES, is_granule, is_netcdf_or_hdf, starts_as_granule
from dsspline.io.locations import Location
from dsspline.io.tables.batches import is_parquet, is_table

LACKS_RESPONSE = "it is of another format than the rest, and gives no response"
NOT_READ = "a folder is read for one kind of file, so name any others that hold observations"

_NOTES = re.compile(
    r"^(readme|licen[cs]e|notes?|changelog|manifest|checksums?|md5|sha\d)|"
    r"\.(md|rst|pdf|html?|xml|json|ya?ml|toml|png|jpe?g|svg|py|ipynb|sh|log|md5|sha\d*|idx|ovr|"
    r"met|cdl|lock|ss)$",
    re.IGNORECASE,
)
_OTHER_DATA = re.compile(
    r"\.(zip|tar|tgz|gz|bz2|xz|zst|z|7z|xlsx?|mat|bufr|dat|bin|img|jp2|feather|arrow|shp|gpkg|"
    r"(nc4?|h5|hdf5?|he5|tiff?|gri?b2?)\.\w+)$",
    re.IGNORECASE,
)


class Holdings(NamedTuple):
    """The files to read, and the other data in the same folders, each with its `excuse`."""

    files: list[Location]
    passed: list[Location]

    def other_kind(self) -> Holdings | None:
        """The rasters in place of the tables, or the reverse. netCDF and HDF have no rivals."""
        if not self.passed or any(is_netcdf_or_hdf(file.name) for file in self.files):
            return None
        if is_table(self.files[0].name):
            others = [file for file in self.passed if is_granule(file.name)]
        else:
            others = _tables(self.passed)
        taken = {file.url for file in others}
        passed = [file for file in (*self.files, *self.passed) if file.url not in taken]
        files = [replace(file, excuse="") for file in others]
        return Holdings(files, [replace(f, excuse=NOT_READ) for f in passed]) if files else None


def find_files(places: Sequence[Location]) -> Holdings:
    """What some paths, patterns and folders stand for; at least one file each."""
    parts = [_find(place) for place in places]
    files = _distinct(file for part in parts for file in part.files)
    read = {file.url for file in files}
    passed = (file for part in parts for file in part.passed if file.url not in read)
    return Holdings(files, _distinct(passed))


def _distinct(files: Iterable[Location]) -> list[Location]:
    """Each file once, under a path of its own."""
    uses: Counter[str] = Counter()
    found = []
    for _, file in sorted({file.url: file for file in files}.items()):
        uses[file.path] += 1
        found.append(replace(file, tag=f" ({uses[file.path]})") if uses[file.path] > 1 else file)
    return found


def is_unmarked_table(file: Location) -> bool:
    """Whether a file whose name says nothing starts like Parquet or text."""
    if is_granule(file.name) or not file.size:
        return False
    with file.reading(), file.open() as opened:
        start = opened.read(START_BYTES)
    is_text = start.startswith((b"PAR1", b"\xff\xfe", b"\x1f\x8b")) or b"\0" not in start[:512]
    return is_text and not starts_as_granule(start)


def _find(place: Location) -> Holdings:
    if not place.remote and place.is_zarr():
        raise InputError(
            f"{place.path} is a Zarr store, and a fit reads one store. Pass it alone and add the "
            "others with update(), or join them into one Dataset."
        )
    files, is_folder = place.expand()
    files = outside_scratch(place, outside_maps(files))
    if is_folder:
        return _in_folder(place, files)
    if not files:
        raise NoFilesError(
            f"No file matches {place.path}. Check the folder and the pattern; '**' matches "
            "folders at any depth."
        )
    return Holdings(files, [])


def _in_folder(folder: Location, files: list[Location]) -> Holdings:
    stores, files = _apart_from_stores(files)
    visible = [file for file in files if not file.name.startswith((".", "_"))]
    if not (chosen := _likeliest(visible)):
        hint = f" {stores[0].name} is a Zarr store; pass its own path." if stores else ""
        raise NoFilesError(
            f"No file in {folder.path} is named as netCDF, HDF, GeoTIFF, GRIB, Parquet or CSV. "
            f"Give a pattern that matches the data, such as '{folder.path}/*'.{hint}"
        )
    read = {file.url for file in chosen}
    others = [file for file in visible if file.url not in read and _may_hold_data(file)]
    others += [store for store in stores if store.name.endswith(".zarr")]
    return Holdings(chosen, [replace(file, excuse=NOT_READ) for file in others])


def _apart_from_stores(files: list[Location]) -> tuple[list[Location], list[Location]]:
    """The Zarr stores, which models are too, and the files that are no part of one."""
    groups = {os.path.dirname(f.url): f.options for f in files if f.name in ZARR_MARKS}
    roots = [
        Location(url, own) for url, own in groups.items() if os.path.dirname(url) not in groups
    ]
    insides = tuple(root.url + separator for root in roots for separator in ("/", os.sep))
    return roots, [f for f in files if not f.url.startswith(insides) or is_granule(f.name)]


def _likeliest(files: list[Location]) -> list[Location]:
    """Lists, notes and pictures often lie beside the data, so one kind of file is taken."""
    granules = [file for file in files if is_granule(file.name)]
    if any(is_netcdf_or_hdf(file.name) for file in granules):
        return [
            f if is_netcdf_or_hdf(f.name) else replace(f, excuse=LACKS_RESPONSE) for f in granules
        ]
    tables = _tables(files)
    if len(granules) > sum(not _NOTES.search(file.name) for file in tables):
        return granules
    return tables or list(filter(_is_unmarked_granule, files))


def _tables(files: list[Location]) -> list[Location]:
    return [f for f in files if is_parquet(f.name)] or [f for f in files if is_table(f.name)]


def _may_hold_data(file: Location) -> bool:
    if _NOTES.search(file.name):
        return False
    is_named = is_granule(file.name) or is_table(file.name) or _OTHER_DATA.search(file.name)
    return bool(is_named) or _is_unmarked_granule(file)


def _is_unmarked_granule(file: Location) -> bool:
    """Weather models give their files no suffix. Only those on a disk are looked into."""
    if not file.remote and not _NOTES.search(file.name):
        with suppress(OSError), file.open() as opened:
            return starts_as_granule(opened.read(START_BYTES))
    return False
