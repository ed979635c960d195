"""Granules that are spread over several files, with the positions apart from the values."""

from __future__ import annotations

import os
import re
from collections import ChainMap, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Any

from dsspline.io.catalog import Catalog, Field
from dsspline.io.formats.opened import OpenFile
from dsspline.io.formats.opening import is_granule, open_file
from dsspline.io.locations import Location, date_of

HOLDS_POSITIONS = "it holds positions for other files"

_PRODUCT = ".sen3"
# By a word, or as MODIS and VIIRS name their geolocation.
_GEOLOCATION = re.compile(
    r"(?:^|[_.-])(?:geo(?:loc(?:ation)?|detic)?|coord(?:inate)?s?|lat_?lons?|lon_?lats?|grid|"
    r"nav(?:igation)?|positions?)(?:$|[_.-])|^(?:M[OY]D03|V(?:NP|J\d)03|G(?:[MI]TCO|MODO|IMGO))",
    re.IGNORECASE,
)
_STAMP = re.compile(r"\d{6,}(?:[._-]?[Tt]?\d{4,7}(?!\d))?")


def with_companions(files: Sequence[Location]) -> list[Location]:
    """The granules of some files, as far as their names tell. None is opened."""
    folders = defaultdict(list)
    for file in files:
        folders[_folder(file)].append(file)
    found = []
    for folder, inside in folders.items():
        found += _product(folder, inside) if _is_product(folder) else _paired(folder, inside)
    return found


def _folder(file: Location) -> str:
    return (
        file.url.partition("?")[0].rpartition("/")[0] if file.remote else os.path.dirname(file.url)
    )


def _is_product(folder: str) -> bool:
    return folder.lower().endswith(_PRODUCT)


def _beside(folder: str, given: list[Location], is_wanted: Any) -> list[Location]:
    """The wanted among some files, and on a disk among all in their folder."""
    found = {file.url: file for file in given if is_wanted(file.name)}
    if not given[0].remote:
        with suppress(OSError):
            names = [name for name in os.listdir(folder) if is_wanted(name) and is_granule(name)]
            for path in (os.path.join(folder, name) for name in names if name[0] != "."):
                found[path] = found.get(path) or Location(path).current()
    # Where two files have a variable of one name, tie points must yield to the pixels' own.
    return sorted(found.values(), key=lambda file: (file.name.startswith("tie"), file.name))


def _product(folder: str, given: list[Location]) -> list[Location]:
    """Several files of a Sentinel-3 folder are one granule, which is named after the folder."""
    members = _beside(folder, given, is_granule)
    if len(given) == 1:
        return [replace(given[0], companions=tuple(f for f in members if f.url != given[0].url))]
    newest = max(members, key=lambda file: date_of(file.modified) or 0)
    size = sum(file.size for file in members)
    return [Location(folder, newest.options, size, newest.modified, companions=tuple(members))]


def _paired(folder: str, given: list[Location]) -> list[Location]:
    """Give each file the one file of positions that has its date, or else that has no date."""
    by_key = defaultdict(list)
    for file in _beside(folder, given, _GEOLOCATION.search):
        by_key[_key(file.name)].append(file)
    if not by_key:
        return given
    paired = []
    for file in given:
        own = by_key.get(_key(file.name)) or by_key.get("", [])
        others = [other for other in own if other.url != file.url]
        paired.append(replace(file, companions=tuple(others)) if len(others) == 1 else file)
    serving = {other.url for file in paired for other in file.companions}
    return [replace(f, excuse=HOLDS_POSITIONS) if f.url in serving else f for f in paired]


def _key(name: str) -> str:
    stamp = _STAMP.search(name)
    digits = re.findall(r"\d+", stamp[0] if stamp else name.rpartition(".")[0])
    return "".join(digits)


def again(path: str) -> Location | None:
    """A granule of a ledger as it now lies on a disk, if it still does."""
    if os.path.isdir(path) and _is_product(path):
        files = [file for file in Location(path).expand()[0] if is_granule(file.name)]
    else:
        files = [Location(path).current()] * os.path.isfile(path)
    return next(iter(with_companions(files)), None)


def files_of(granule: Location) -> tuple[Location, ...]:
    """All that may be read for it."""
    return granule.companions if _is_product(granule.url) else (granule, *granule.companions)


@contextmanager
def open_granule(granule: Location, name: str) -> Iterator[OpenFile]:
    """Open a file; with its companions, unless it shows positions of its own."""
    first, *others = files_of(granule)
    with ExitStack() as stack:
        files = {first.name: stack.enter_context(open_file(first, name))}
        if others and (_is_product(granule.url) or not is_placed(files[first.name].catalog)):
            files |= {file.name: stack.enter_context(_open_companion(file)) for file in others}
        yield _merged(name, files) if len(files) > 1 else files[first.name]


@contextmanager
def _open_companion(file: Location) -> Iterator[OpenFile]:
    with ExitStack() as stack:
        try:
            opened = stack.enter_context(open_file(file, file.name))
        except OSError as error:
            raise OSError(error.errno, f"{file.name} beside it: {file.explain(error)}") from error
        yield opened


def is_placed(catalog: Catalog) -> bool:
    """Whether a file has positions, or a way to them."""
    fields = catalog.fields.values()
    return any(f.role == "longitude" and f.size > 1 for f in fields) or any(
        f.text("grid_mapping") for f in fields
    )


def _merged(name: str, files: dict[str, OpenFile]) -> OpenFile:
    """A variable whose name is taken goes into a group that is named after its file."""
    fields: dict[str, Field] = {}
    homes = {}
    for file_name, file in files.items():
        for path, item in file.catalog.fields.items():
            own = f"{file_name.partition('.')[0]}/{path}" if path in fields else path
            fields[own], homes[own] = replace(item, path=own), (file, path)
    catalogs = [file.catalog for file in files.values()]
    merged = replace(
        catalogs[0],
        name=name,
        fields=fields,
        attrs=_chained(catalog.attrs for catalog in catalogs),
        dimension_maps=_chained(catalog.dimension_maps for catalog in catalogs),
    )
    return OpenFile(merged, lambda path, index: homes[path][0].read(homes[path][1], index))


def _chained(layers: Iterable[Any]) -> ChainMap[Any, Any]:
    return ChainMap(*layers)
