"""Telling a zipped Zarr store or a file of kerchunk references by its content."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Iterable
from typing import IO

ZIPPED, REFERENCES = "zipped", "references"

ZARR_MARKS = ("zarr.json", ".zgroup", ".zmetadata", ".zarray")
# The templates of a large archive may come before its first reference.
_START_BYTES = 2**20
_REFERENCE = re.compile(rb'"refs"\s*:\s*\{|["/](\.zgroup|\.zarray|zarr\.json)"\s*:')
_OTHER_FORMAT = re.compile(
    r"\.(nc\d?|cdf|netcdf|h5|he\d|hdf\d?|tiff?|gri?b\d?|parquet|parq|pq|csv|tsv|tab|psv|txt|dat|"
    r"xlsx?|ss)(\.(gz|bz2|xz|zst|zip))?$",
    re.IGNORECASE,
)


def is_named_otherwise(name: str) -> bool:
    """Whether a file's name gives it another format, which spares a look inside."""
    return bool(_OTHER_FORMAT.search(name))


def is_of_references(url: str) -> bool:
    """Whether it is a URL of fsspec's file system of references."""
    return url.startswith("reference:")


def kind_of_store(file: IO[bytes]) -> str | None:
    """ZIPPED or REFERENCES; None if the file holds no Zarr store."""
    start = file.read(4)
    if start == b"PK\x03\x04":
        try:
            with zipfile.ZipFile(file) as archive:
                return ZIPPED if top_folders(archive.namelist()) else None
        except zipfile.BadZipFile:
            return None
    if start.lstrip()[:1] in (b"{", b"") and _REFERENCE.search(start + file.read(_START_BYTES)):
        return REFERENCES
    return None


def top_folders(names: Iterable[str]) -> list[str]:
    """The folders of the outermost stores among a zip's files, each with its last slash."""
    marks = ((name, name.rpartition("/")[2]) for name in names)
    folders = {name.removesuffix(last) for name, last in marks if last in ZARR_MARKS}
    tops: list[str] = []
    for folder in sorted(folders):
        if not folder.startswith((*tops[-1:], "__MACOSX/")):
            tops.append(folder)
    return tops
