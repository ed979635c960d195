"""What can be fitted in a file, in words."""

from __future__ import annotations

import os
import shlex
from collections.abc import Iterable
from typing import Any

from dsspline.errors import InputError
from dsspline.io.catalog import UNNAMED, Catalog, Field
from dsspline.io.decode.names import Names
from dsspline.io.decode.values import decoder
from dsspline.io.failures import redact
from dsspline.io.granules.archive import Archive
from dsspline.io.granules.options import Granules, given_paths
from dsspline.io.single import SingleSource
from dsspline.io.sources import open_source
from dsspline.wording import counted, listed

_ROLES = ("longitude", "latitude", "time")
_FLAG_WORDS = {"qa", "qc", "qual", "quality", "flag", "flags", "status", "mask"}
_AUXILIARY_WORDS = {"time", "dtime", "index", "id", "std", "sigma", "error", "precision", "bounds"}
_AUXILIARY_WORDS |= {"model", "alt", "altitude", "pres", "pressure", "angle", "elev", "elevation"}
_DESCRIPTION_LENGTH = 60


def inspect_file(path: str | os.PathLike[str] | Granules) -> str:
    """List the variables that can be fitted, their positions and time, and a command to start from.

    Only metadata are read, but for a text table. Of several granules, the largest is described.
    """
    options = path if isinstance(path, Granules) else Granules(path)
    source = open_source(options)
    if isinstance(source, Archive):
        _, catalog = next(iter(source.samples))
        others = len(source.granules) > 1
        title = catalog.name + f" (the largest of {counted(len(source.granules), 'file')})" * others
    else:
        assert isinstance(source, SingleSource)
        catalog, title = source.store.catalog, source.description
    groups = _by_coordinates(catalog)
    lines = [title]
    for coordinates, fields in groups.items():
        lines += ["", _heading(coordinates), *_table(catalog, fields)]
    grouped = {item.path for fields in groups.values() for item in fields}
    rest = [item for item in catalog.fields.values() if item.path not in grouped]
    if rest:
        lines += ["", f"Other variables: {listed(map(catalog.shortest_name, rest), 40)}"]
    lines += [f"{item.name} is text. {why}" for item in rest if (why := item.text("why_text"))]
    lines += ["", *_advice(catalog, groups, map(redact, given_paths(options)))]
    # A file's text must not drive the terminal.
    return "\n".join("".join(c if c.isprintable() else " " for c in line) for line in lines)


def _by_coordinates(catalog: Catalog) -> dict[tuple[str, ...], list[Field]]:
    """The variables of numbers, by the names of their coordinates; those with a position first."""
    groups: dict[tuple[str, ...], list[Field]] = {}
    for item in catalog.fields.values():
        numeric = item.dtype.kind in "biuf" and decoder(item).kind == "number"
        if numeric and item.role is None and item.size > 1 and item.dims != (item.name,):
            names = tuple(_coordinate(catalog, item, role) for role in _ROLES)
            groups.setdefault(names if all(names[:2]) else ("", "", names[2]), []).append(item)
    return dict(sorted(groups.items(), key=_prominence, reverse=True))


def _prominence(group: tuple[tuple[str, ...], list[Field]]) -> tuple[Any, ...]:
    (lon, _, _), fields = group
    return bool(lon), max(map(_promise, fields))


def _coordinate(catalog: Catalog, item: Field, role: str) -> str:
    try:
        found = Names(catalog, item).coordinate(role)
    except InputError:
        return ""
    return "" if found is None else catalog.shortest_name(found)


def _heading(coordinates: tuple[str, ...]) -> str:
    lon, lat, time = coordinates
    position = f"longitude {lon!r} and latitude {lat!r}" if lon else "no longitude and latitude"
    return f"With {position}{f', and time {time!r}' if time else ''}:"


def _table(catalog: Catalog, fields: list[Field]) -> list[str]:
    rows = [
        (
            catalog.shortest_name(item),
            item.units,
            " x ".join(f"{d} {n}" for d, n in zip(item.dims, item.shape, strict=True) if d),
            item.text("long_name", "Title", "standard_name")[:_DESCRIPTION_LENGTH],
        )
        for item in fields
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _words(item: Field) -> set[str]:
    return set(item.name.lower().split("_"))


def _is_flag(item: Field) -> bool:
    return bool(_words(item) & _FLAG_WORDS or item.text("flag_meanings"))


def _promise(item: Field) -> tuple[Any, ...]:
    """How likely a variable is to be the measurement that the file is about."""
    plain = not (_is_flag(item) or _words(item) & _AUXILIARY_WORDS)
    # Producers put the main result above the groups of supporting data.
    return plain, -item.path.count("/"), bool(item.text("standard_name")), item.size


def _level(catalog: Catalog, response: Field) -> str | None:
    """The dimension along which a profile has several values at one position."""
    positions = [
        Names(catalog, response).coordinate(role)
        for role in _ROLES[:2]
        if _coordinate(catalog, response, role)
    ]
    located = {dim for item in positions if item is not None for dim in item.dims}
    sizes = dict(zip(response.dims, response.shape, strict=True))
    others = [dim for dim, size in sizes.items() if size > 1 and dim not in located]
    named = len(others) == 1 and located <= sizes.keys() and not others[0].startswith(UNNAMED)
    return others[0] if positions and named else None


def _advice(
    catalog: Catalog, groups: dict[tuple[str, ...], list[Field]], paths: Iterable[str]
) -> list[str]:
    if not groups:
        return ["Nothing here can be fitted: no variable holds more than one number."]
    response = max(next(iter(groups.values())), key=_promise)
    command = ["dsspline", "fit", *paths, "-y", catalog.shortest_name(response)]
    is_map = False
    try:
        is_map = len(Names(catalog, response).default_predictors()) == 2
    except InputError:
        others = [item for fields in groups.values() for item in fields if item is not response]
        alike = [catalog.shortest_name(item) for item in others if item.dims == response.dims]
        command += ["-x", alike[0] if alike else "PREDICTOR"]
    if (level := _level(catalog, response)) is not None:
        command += ["--by", level]
    lines = ["To fit one (put your own choice after -y):"]
    lines.append("  " + shlex.join([*command, "-o", "model.ss"]))
    if is_map:
        lines.append("To map it in one step:")
        lines.append("  " + shlex.join(["dsspline", "map", *command[2:], "-o", "map.nc"]))
    flags = [i for i in catalog.fields.values() if _is_flag(i) and i.dims == response.dims]
    if flags:
        lines.append(f"Flags for --where: {listed(map(catalog.shortest_name, flags))}")
    return lines
