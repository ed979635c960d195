"""What an output may replace: an earlier output of its kind, from which the model did not learn.

The rule goes by what the file holds, so it also protects data that have moved since the fit.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from dsspline.errors import StorageError
from dsspline.io.audit.ledger import MAP, PASSED_OVER, GranuleRecord
from dsspline.io.bystanders import RESULT_MARK, WRITER_MARK, holds_results, read_metadata
from dsspline.io.locations import Location, is_store
from dsspline.storage.atomic import check_writable
from dsspline.storage.geotiff import geotiff_tags

# The key under which a result's ``Dataset.encoding`` has its `Sources`. No file gets it.
SOURCES = "dsspline_sources"
OVERWRITE_REMEDY = "Choose another name, or pass overwrite=True (--overwrite on the command line)"


@dataclass(frozen=True, repr=False)
class Sources:
    """The files and stores that a model was fitted on.

    Attributes
    ----------
    granules : the path, size and date of each.
    others : the paths of stores and tables, of which the ledger knows no more.
    """

    granules: tuple[tuple[str, int, str], ...] = ()
    others: tuple[str, ...] = ()

    @staticmethod
    def of(ledger: Iterable[Any]) -> Sources:
        """Those of a ledger."""
        granules = []
        others: list[str] = []
        for record in ledger:
            if not isinstance(record, GranuleRecord):
                others += filter(None, [record.path, *record.files])
            elif record.status not in (MAP, PASSED_OVER):
                granules.append((record.path, record.size, record.modified))
        return Sources(tuple(granules), tuple(others))

    def __deepcopy__(self, _: object) -> Self:
        return self

    def has_url(self, url: str) -> bool:
        """Whether a URL without credentials is one of them, or lies inside one."""
        paths = [*(path for path, _, _ in self.granules), *self.others]
        return any(url == path or url.startswith(f"{path}/") for path in paths)

    def changed_by(self, target: Path) -> str | None:
        """The source that writing to a resolved path would change, under whatever name."""
        for path in self.others:
            if "://" not in path and _overlaps(Path(path), target):
                return path
        if not target.exists():
            return None
        status = target.stat()
        for path, size, modified in self.granules:
            if path == str(target) or path.startswith(f"{target}{os.sep}"):
                return path
            # Only files of this size are looked up, since an archive may have millions.
            if size == status.st_size and (
                modified == str(status.st_mtime_ns) or _is_same(Path(path), target)
            ):
                return path
        return None


@dataclass(frozen=True)
class Kind:
    """A kind of output, and how to know an earlier one."""

    noun: str
    recognises: Callable[[Path], bool]


def _is_map(path: Path) -> bool:
    if tags := geotiff_tags(path):
        return RESULT_MARK in tags or WRITER_MARK in tags
    catalog = read_metadata(Location.of(path))
    return catalog is not None and (holds_results(catalog) or WRITER_MARK in catalog.attrs)


def _is_result(path: Path) -> bool:
    if tags := geotiff_tags(path):
        return RESULT_MARK in tags
    catalog = read_metadata(Location.of(path))
    return catalog is not None and holds_results(catalog)


MAPS, RESULTS = Kind("a map of dsspline", _is_map), Kind("a map of dsspline", _is_result)


def check_replaceable(
    path: str | os.PathLike[str], kind: Kind, overwrite: bool, *sources: Sources
) -> None:
    """Raise the error that a write would, or refuse what it would destroy."""
    target = check_writable(path)
    if overwrite:
        return
    for origin in sources:
        if source := origin.changed_by(target):
            raise fitted_on(path, source)
    if _is_vacant(target):
        if (store := _store_around(target)) and not _is_map(store):
            raise refusal(f"{path} lies inside the Zarr store {store}")
    elif not kind.recognises(target):
        raise something_else(path, kind.noun)


def refusal(cause: str) -> StorageError:
    """The error for an output that needs the user's word."""
    return StorageError(f"{cause}. {OVERWRITE_REMEDY}.")


def fitted_on(path: object, source: str) -> StorageError:
    """The error for an output that is among the model's data."""
    return refusal(f"Writing {path} would change {source}, which the model was fitted on")


def something_else(path: object, noun: str) -> StorageError:
    """The error for an output that is not an earlier one."""
    return refusal(f"{path} holds data, not {noun}, so it is not replaced")


def _is_vacant(target: Path) -> bool:
    """An empty file or folder, as `tempfile` makes them, has nothing to lose."""
    if target.is_dir():
        return not any(target.iterdir())
    return not target.exists() or not target.stat().st_size


def _store_around(target: Path) -> Path | None:
    """The outermost store that holds a path. A stray mark far above it does not count."""
    folders = [target.parent, *(f for f in target.parents if f.suffix.lower() == ".zarr")]
    return next((folder for folder in reversed(folders) if is_store(folder)), None)


def _overlaps(source: Path, target: Path) -> bool:
    if any(_is_same(source, place) for place in [target, *target.parents]):
        return True
    return target.is_dir() and target in Path(os.path.realpath(source)).parents


def _is_same(first: Path, second: Path) -> bool:
    try:
        return first.samefile(second)
    except (OSError, ValueError):
        return False
