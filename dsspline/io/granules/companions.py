"""Granules that are spread over several files, with the positions apart from the values."""

from __future__ import annotations

import os
import re
from collections import ChainMap, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Any

from dsspline.io.catalog import Catalog, Field
from dsspline.io.formats.opened import OpenFile
from dsspline.io.formats.opening import is_granule, open_file
from dsspline.io.locations import Location, date_of, folder_of

HOLDS_POSITIONS = "it holds positions for other files"

_PRODUCT = ".sen3"
_GEOLOCATION = re.compile(
    r"geo(loc(ation)?|detic|1k|qk)?|coord(inate)?s?|(latlon|lonlat)s?|grid|nav(igation)?|"
    r"positions?|m[oy]d03|v(np|j\d)03[a-z]*"
)
# MODIS and VIIRS: the satellite, any kind of band, and the start. The rest is of the processing.
_NASA = re.compile(r"(m[oy]d|vnp|vj\d)\w*?(mod|img|dnb)?(?:_nrt)?\.(a\d{7}\.\d{4})\.")


def with_companions(files: Sequence[Location]) -> list[Location]:
    """The granules of some files, as far as their names tell. None is opened."""
    folders = defaultdict(list)
    for file in files:
        folders[folder_of(file.url)].append(file)
    found = []
    for folder, inside in folders.items():
        found += _product(folder, inside) if _is_product(folder) else _paired(folder, inside)
    return found


def _is_product(folder: str) -> bool:
    return folder.lower().endswith(_PRODUCT)


def _beside(folder: str, given: list[Location], is_wanted: Callable[[str], bool]) -> list[Location]:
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
    """Give each file the file of positions whose name has most of its words, and no others."""
    by_word = defaultdict(list)
    for file in _beside(folder, given, _is_geolocation):
        words = frozenset(word for word in _words(file.name) if not _GEOLOCATION.fullmatch(word))
        # Any one of its words would do as a key, and that with most digits is the rarest.
        by_word[max(words, key=_rarity, default="")].append((words, file))
    if not by_word:
        return given
    paired = []
    for file in given:
        own = _words(file.name)
        fitting = [pair for word in ("", *own) for pair in by_word.get(word, ()) if pair[0] <= own]
        most = max((len(words) for words, _ in fitting), default=0)
        best = [other for words, other in fitting if len(words) == most]
        is_paired = len(best) == 1 and best[0].url != file.url
        paired.append(replace(file, companions=tuple(best)) if is_paired else file)
    serving = {other.url for file in paired for other in file.companions}
    return [replace(f, excuse=HOLDS_POSITIONS) if f.url in serving else f for f in paired]


def _is_geolocation(name: str) -> bool:
    return any(map(_GEOLOCATION.fullmatch, _split(name)))


def _split(name: str) -> list[str]:
    stem = re.sub(r"\.\w+(\.(gz|bz2|xz|zip))?$", "", name.lower(), count=1)
    return re.findall(r"[^\W_]+", re.sub(r"(lat|lon)_(lon|lat)", r"\1\2", stem))


def _words(name: str) -> frozenset[str]:
    match = _NASA.match(name.lower())
    return frozenset(filter(None, match.groups()) if match else _split(name))


def _rarity(word: str) -> tuple[int, str]:
    return sum(map(str.isdigit, word)), word


def again(paths: Iterable[str]) -> dict[str, Location]:
    """By path, those of a ledger's granules that still lie on a disk, as they are now."""
    found, plain = {}, []
    for path in paths:
        if os.path.isdir(path) and _is_product(path):
            files = [file for file in Location(path).expand()[0] if is_granule(file.name)]
        else:
            files = [Location(path).current()] * os.path.isfile(path)
        if not (_is_product(path) or _is_product(folder_of(path))):
            plain += files  # Together, so that a large folder is listed once.
        elif files:
            found[path] = with_companions(files)[0]
    return found | {file.path: file for file in with_companions(plain)}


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
