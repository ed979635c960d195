"""The files that paths, patterns and folders stand for."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

from dsspline.errors import InputError, NoFilesError
from dsspline.io.bystanders import (
    outside_maps,
    outside_scratch,
)
from dsspline.io.formats.opening import is_granule
from dsspline.io.locations import Location
from dsspline.io.tables.batches import is_parquet, is_table


def distinct(files: Iterable[Location]) -> list[Location]:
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
        start = opened.read(512)
    return start.startswith((b"PAR1", b"\xff\xfe", b"\x1f\x8b")) or b"\0" not in start


def find_files(place: Location) -> list[Location]:
    """The files that a path, a pattern or a folder stands for; at least one."""
    if not place.remote and place.is_zarr():
        raise InputError(
            f"{place.path} is a Zarr store, and a fit reads one store. Pass it alone and add the "
            "others with update(), or join them into one Dataset."
        )
    files, is_folder = place.expand()
    files = outside_scratch(place, outside_maps(files))
    if is_folder:
        visible = [file for file in files if not file.name.startswith((".", "_"))]
        # Lists and notes often lie beside the data, so the likeliest kind present is taken.
        kinds = (
            [f for f in visible if test(f.name)] for test in (is_granule, is_parquet, is_table)
        )
        if not (files := next(filter(None, kinds), [])):
            raise NoFilesError(
                f"No file in {place.path} is named as netCDF, HDF5, Parquet or CSV. "
                f"Give a pattern that matches the data, such as '{place.path}/*'."
            )
    if not files:
        raise NoFilesError(
            f"No file matches {place.path}. Check the folder and the pattern; '**' matches "
            "folders at any depth."
        )
    return files
