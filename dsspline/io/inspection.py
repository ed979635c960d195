"""What can be fitted in a file, in words."""

from __future__ import annotations

import os
import re
import shlex
import textwrap
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from dsspline.errors import InputError
from dsspline.io.catalog import UNNAMED, Catalog, Field
from dsspline.io.decode.columns import Column
from dsspline.io.decode.dating import time_column
from dsspline.io.decode.decoder_choice import decoder
from dsspline.io.decode.metadata.calendar_fields import sets_of_parts
from dsspline.io.decode.metadata.flags import Flags
from dsspline.io.decode.metadata.prominence import Prominence, is_flag
from dsspline.io.decode.names import Names
from dsspline.io.decode.times import clock
from dsspline.io.failures import redact
from dsspline.io.formats.opened import ALIAS
from dsspline.io.granules.archive import Archive
from dsspline.io.granules.options import Granules, given_paths
from dsspline.io.single import SingleSource
from dsspline.io.sources import open_source
from dsspline.wording import counted, listed

_DESCRIPTION_LENGTH = 60
_WIDTH = 100
_QUALITY = re.compile(r"dqf|qc|qa|(main_)?(data_)?quality(_level|_flag)?", re.IGNORECASE)
_GOOD = re.compile(r"(good|best|high_quality|acceptable|normal)(_|$)", re.IGNORECASE)
_LEVELS = ("pressure", "pres", "altitude", "height", "depth")

# The names of a longitude, a latitude and a time; each is empty if there is none.
Coordinates = tuple[str, str, str]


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
    listing = _Inventory.of(catalog)
    lines = [title, *listing.variables(), "", *listing.advice(map(redact, given_paths(options)))]
    # A file's text must not drive the terminal.
    return "\n".join("".join(c if c.isprintable() else " " for c in line) for line in lines)


@dataclass(frozen=True)
class _Inventory:
    """The fields that are `shown`, with their names. Of groups that are alike, one is `seen`."""

    seen: Catalog
    shown: dict[Field, str]

    @staticmethod
    def of(catalog: Catalog) -> _Inventory:
        pattern = _repeated_groups(catalog)
        seen = catalog.views([pattern] if pattern else [])[0]
        fields = (item for item in seen.fields.values() if ALIAS not in item.attrs)
        group = f"{seen.chosen[1]}/" if seen.chosen else "/"
        shown = {
            item: seen.chosen[0] + item.path[len(group) - 1 :]
            if seen.chosen and item.path.startswith(group)
            else seen.shortest_name(item)
            for item in fields
        }
        return _Inventory(seen, shown)

    @cached_property
    def prominence(self) -> Prominence:
        return Prominence(self.seen)

    @cached_property
    def groups(self) -> dict[Coordinates, list[Field]]:
        """The variables of numbers, by the names of their coordinates; the likeliest first."""
        sets = sets_of_parts(self.shown, lambda _: True)
        parts = {item for own in sets for item in own.values()}
        groups: dict[Coordinates, list[Field]] = defaultdict(list)
        for item in self.shown:
            if _is_amount(item) and item not in parts:
                groups[self._coordinates(item)].append(item)

        def rank(names: Coordinates) -> tuple[Any, ...]:
            return bool(names[0]), max(map(self.prominence, groups[names]))

        return {names: groups[names] for names in sorted(groups, key=rank, reverse=True)}

    def _coordinates(self, item: Field) -> Coordinates:
        names = Names(self.seen, item, "")
        try:
            lon, lat = names.position() or ("", "")
        except InputError:
            lon = lat = ""
        try:
            time = time_column(names.alignment, "time")
        except InputError:
            time = None
        return lon, lat, "" if time is None else self._time_name(time)

    def _time_name(self, time: Column) -> str:
        fields = [self.seen.fields[need.path] for need in time.needs]
        is_stored = len(fields) == 1 and _is_dates(fields[0])
        return self.seen.shortest_name(fields[0]) if is_stored else "time"

    def variables(self) -> list[str]:
        lines = []
        for coordinates, fields in self.groups.items():
            lines += ["", _heading(coordinates), *self._table(fields)]
        grouped = {item for fields in self.groups.values() for item in fields}
        if rest := [item for item in self.shown if item not in grouped]:
            lines += ["", f"Other variables: {listed(map(self.shown.__getitem__, rest), 40)}"]
        lines += [f"{item.name} is text. {why}" for item in rest if (why := item.text("why_text"))]
        if self.seen.chosen:
            lines += [
                "",
                "{} stands for several groups, of which {} is shown.".format(*self.seen.chosen),
            ]
        return lines

    def _table(self, fields: list[Field]) -> list[str]:
        rows = [
            (
                self.shown[item],
                item.units,
                " x ".join(
                    f"{d} {n}" for d, n in zip(item.dimension_names, item.shape, strict=True) if d
                ),
                item.text("long_name", "Title", "standard_name")[:_DESCRIPTION_LENGTH],
            )
            for item in fields
        ]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]

    def advice(self, paths: Iterable[str]) -> list[str]:
        if not self.groups:
            return ["Nothing here can be fitted: no variable holds more than one number."]
        (lon, _, time), fields = next(iter(self.groups.items()))
        response = max(fields, key=self.prominence)
        predictors = [] if lon else self._predictors(response, time)
        command = ["dsspline", "fit", *paths, "-y", self.shown[response], *predictors]
        if lon and (level := _level(self.seen, response)) is not None:
            command += ["--by", level]
        if (quality := self._quality_filter(response)) is not None:
            command += ["--where", quality]
        lines = ["To fit one (put your own choice after -y):"]
        lines.append("  " + shlex.join([*command, "-o", "model.ss"]))
        if lon or (not predictors and len(Names(self.seen, response).default_predictors()) == 2):
            lines.append("To map it in one step:")
            lines.append("  " + shlex.join(["dsspline", "map", *command[2:], "-o", "map.nc"]))
        try:
            decoder(response, catalog=self.seen)
        except InputError as error:
            lines.append(str(error))
        return lines + self._flags(response)

    def _predictors(self, response: Field, time: str) -> list[str]:
        """The option that names a predictor, unless there is a default."""
        try:
            Names(self.seen, response).default_predictors()
        except InputError:
            others = [item for own in self.groups.values() for item in own if item is not response]
            alike = [self.shown[item] for item in others if item.dims == response.dims]
            return ["-x", time or next(iter(alike), "PREDICTOR")]
        return []

    def _flags(self, response: Field) -> list[str]:
        alignment = Names(self.seen, response).alignment
        tables = {
            item: Flags.of(item)
            for item in self.shown
            if is_flag(item) and item.dtype.kind not in "cV" and alignment.fits(item)
            # Lengths alone would match the flags of another swath in the file.
            if item.kinship(response)[0] or "/" not in item.path or item.dims == response.dims
        }
        if not tables:
            return []
        lines = [f"Flags for --where: {listed(map(self.seen.shortest_name, tables), 40)}"]
        named = {
            self.seen.shortest_name(item): own
            for item, own in tables.items()
            if own and own.meanings
        }
        for name, table in named.items():
            entry = f"{name}: {', '.join(table.entries())}"
            lines += textwrap.wrap(
                entry,
                _WIDTH,
                initial_indent="  ",
                subsequent_indent="      ",
                break_long_words=False,
                break_on_hyphens=False,
            )
        if any(table.is_sound for table in named.values()):
            lines.append("""A filter can name a meaning, as in --where "FLAG == 'MEANING'".""")
        return lines

    def _quality_filter(self, response: Field) -> str | None:
        """A filter for the rows that a flag of quality calls good, if its meanings are plain."""
        alignment = Names(self.seen, response).alignment
        for item in self.shown:
            if not _QUALITY.fullmatch(item.name) or item.group != response.group:
                continue
            # GHRSST's levels of quality are one standard, but producers word them as they like.
            if item.name == "quality_level" and alignment.fits(item):
                return "quality_level >= 4"
            table = Flags.of(item) if "flag_masks" not in item.attrs else None
            good = [own for own in table.meanings if _GOOD.match(own)] if table else []
            if table and good and table.is_sound and alignment.fits(item):
                name = self.seen.shortest_name(item)
                return f"{name if name.isidentifier() else f'`{name}`'} in {good}"
        return None


def _repeated_groups(catalog: Catalog) -> str | None:
    """A pattern for one variable of the outermost groups that hold the same ones, as beams do."""
    contents: dict[str, dict[str, Field]] = defaultdict(dict)
    for path, item in catalog.fields.items():
        parts = [] if catalog.flat else path.split("/")
        for depth in range(1, len(parts)):
            contents["/".join(parts[:depth])]["/".join(parts[depth:])] = item
    alike: dict[tuple[str, str, frozenset[str]], list[str]] = defaultdict(list)
    for group, own in contents.items():
        parent, _, name = group.rpartition("/")
        # Beams are numbered. Groups with names of their own, as swaths have, hold other things.
        if (stem := re.match(r"\D*(?=\d)", name)) is not None:
            alike[parent, stem[0], frozenset(own)].append(group)
    for groups in sorted(alike.values(), key=lambda own: (own[0].count("/"), -len(own))):
        for inside in contents[groups[0]] if len(groups) > 1 else ():
            if pattern := catalog.group_pattern(contents[group][inside] for group in groups):
                return pattern
    return None


def _is_dates(item: Field) -> bool:
    return item.dtype.kind == "M" or clock(item.units) is not None


def _is_amount(item: Field) -> bool:
    is_number = item.dtype.kind in "biuf" and item.role is None and clock(item.units) is None
    return is_number and item.size > 1 and item.dims != (item.name,)


def _heading(coordinates: Coordinates) -> str:
    lon, lat, time = coordinates
    position = f"longitude {lon!r} and latitude {lat!r}" if lon else "no longitude and latitude"
    return f"With {position}{f', and time {time!r}' if time else ''}:"


def _level(catalog: Catalog, response: Field) -> str | None:
    """The dimension along which a profile has several values at one position."""
    names = Names(catalog, response, "")
    needs = [need for name in names.position() or () for need in names.column(name).needs]
    located = {axis for need in needs for axis in need.axes if axis is not None}
    others = [axis for axis, size in enumerate(response.shape) if size > 1 and axis not in located]
    if not located or len(others) != 1:
        return None
    # HDF-EOS leaves a dimension's own variable blank, and has the levels in another.
    levels = [item for item in catalog.fields.values() if item.name.lower() in _LEVELS]
    if levels := [item for item in levels if names.alignment.axes(item) == (others[0],)]:
        return max(levels, key=response.kinship).name
    return None if (dim := response.dims[others[0]]).startswith(UNNAMED) else dim
