"""Opening one GRIB file, whose messages are gathered into variables."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import partial
from math import prod
from typing import Any, TypeAlias

import numpy as np

from dsspline.core.rows import Array
from dsspline.io.catalog import Catalog, Field
from dsspline.io.formats.isolated import grib_calls
from dsspline.io.formats.isolated.process import Library, open_isolated
from dsspline.io.formats.opened import ALIAS, CONTAINER, OpenFile, bounded, unused
from dsspline.io.tiling import Region, region_shape

Message: TypeAlias = Mapping[str, Any]

_LIBRARY = Library("GRIB", "eccodes", "grib", grib_calls)
_UNKNOWN = ("unknown", "undef", "~", "")
_SECONDS = "seconds since 1970-01-01"
_ATTRIBUTES = {
    "time": {"units": _SECONDS, "standard_name": "time"},
    "reference_time": {"units": _SECONDS, "standard_name": "forecast_reference_time"},
    "step": {"units": "hours", "long_name": "time since the reference time"},
    "number": {"standard_name": "realization"},
    "longitude": {"units": "degrees_east", "standard_name": "longitude"},
    "latitude": {"units": "degrees_north", "standard_name": "latitude"},
    "isobaricInhPa": {"units": "hPa"},
    "isobaricInPa": {"units": "Pa"},
    "heightAboveGround": {"units": "m"},
}
_MEMBERS = ["number", "directionNumber", "frequencyNumber", "percentileValue"]
_MEMBERS += ["forecastProbabilityNumber"]
# Messages that share a name and a kind of level are different variables if these differ.
_DISTINCTIONS = ("stepType", "derivedForecast", "paramId", "grid")


@contextmanager
def open_grib(path: str, name: str) -> Iterator[OpenFile]:
    """Open a file on a disk."""
    with open_isolated(_LIBRARY, path) as ask:
        messages = ask("describe")
        contents = _Contents(ask)
        for own, members in _variables(messages).items():
            contents.add(own, members)
        fields, readers = contents.settled()
        keys = ("edition", "centre", "centreDescription")
        attrs = {f"GRIB_{key}": messages[0][key] for key in keys if key in messages[0]}

        def read(path: str, region: Region) -> Array:
            return np.asarray(
                readers[path](bounded(region, fields[path].shape)), fields[path].dtype
            )

        yield OpenFile(Catalog(name, fields, attrs), read)


def _variables(messages: list[Message]) -> dict[str, list[Message]]:
    """By paths such as "surface/tp", which start with whatever else tells two apart."""
    grids: dict[Hashable, str] = {}
    named: dict[str, list[Message]] = defaultdict(list)
    for message in messages:
        grid = grids.setdefault(message.get("md5GridSection"), f"grid_{len(grids) + 1}")
        named[f"{_kind_of_level(message)}/{_name(message)}"].append({**message, "grid": grid})
    found = defaultdict(list)
    for path, members in named.items():
        keys = [key for key in _DISTINCTIONS if len({own.get(key) for own in members}) > 1]
        for message in members:
            found["/".join([*(_distinction(message, key) for key in keys), path])].append(message)
    return found


def _distinction(message: Message, key: str) -> str:
    value = message.get(key, f"no_{key}")
    return value if isinstance(value, str) else f"{key}_{value}"


def _kind_of_level(message: Message) -> str:
    return message.get("typeOfLevel", "unknown")


def _name(message: Message) -> str:
    """cfgrib's name; for a parameter that ecCodes does not know, its numbers."""
    for key in ("cfVarName", "shortName"):
        if message.get(key, "") not in _UNKNOWN:
            return message[key]
    keys = ["discipline", "parameterCategory", "parameterNumber"]
    keys = ["table2Version", "indicatorOfParameter"] if message.get("edition") == 1 else keys
    return "_".join(["parameter", *(str(message.get(key)) for key in keys)])


def _labels(message: Message) -> dict[str, dict[str, Any]]:
    """By dimension, the coordinates that tell a message from the others of its variable."""
    valid, start = (_seconds(message, kind) for kind in ("validity", "data"))
    step = np.nan if np.isnan(valid - start) else (valid - start) / 3600
    time: dict[str, Any] = {"time": valid, "reference_time": start, "step": step}
    if message.get("stepType", "instant") != "instant":
        time["step_range"] = message.get("stepRange", "")
    level = _kind_of_level(message)
    found = {"time": time, level: {level: message.get("level", np.nan)}}
    return found | {key: {key: message[key]} for key in _MEMBERS if key in message}


def _seconds(message: Message, kind: str) -> float:
    date, time = message.get(f"{kind}Date", 0), message.get(f"{kind}Time", 0)
    year, month, day = date // 10_000, date // 100 % 100, date % 100
    try:
        return datetime(year, month, day, time // 100, time % 100, tzinfo=UTC).timestamp()
    except ValueError:  # A climatology has no year.
        return np.nan


def _arranged(messages: list[Message]) -> tuple[dict[str, dict[str, list[Any]]], Array]:
    """The coordinates along each dimension, and the number of the message at each place.

    Messages that do not fill a box exactly once are listed, so that none is lost or made up.
    """
    labels = list(map(_labels, messages))
    names = {dim: list(own) for label in labels for dim, own in label.items()}
    rows = {
        dim: [tuple(label.get(dim, {}).get(name, np.nan) for name in own) for label in labels]
        for dim, own in names.items()
    }
    ranks = {dim: {row: n for n, row in enumerate(sorted(set(own)))} for dim, own in rows.items()}
    places = list(zip(*([ranks[dim][row] for row in rows[dim]] for dim in rows), strict=True))
    order = np.array(sorted(range(len(places)), key=places.__getitem__))
    shape = [len(own) for own in ranks.values() if len(own) > 1]
    is_box = prod(shape) == len(set(places)) == len(places)
    axes: dict[str, dict[str, list[Any]]] = defaultdict(dict)
    for dim, own in names.items():
        is_listed = not is_box and len(ranks[dim]) > 1
        along = [rows[dim][n] for n in order] if is_listed else list(ranks[dim])
        columns = map(list, zip(*along, strict=True))
        axes["message" if is_listed else dim] |= dict(zip(own, columns, strict=True))
    if not is_box:
        axes["message"].setdefault("message", list(range(len(order))))
    return axes, order.reshape(shape if is_box else -1)


@dataclass(frozen=True, eq=False)
class _Coordinate:
    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[Region], Array]
    alias: str = ""


@dataclass
class _Contents:
    """The variables of a file. They share a dimension only if they share its coordinates."""

    ask: Callable[..., Any]
    _dims: dict[Hashable, str] = field(default_factory=dict)
    _coordinates: dict[Hashable, _Coordinate] = field(default_factory=dict)
    _variables: list[tuple[Field, list[_Coordinate], Any]] = field(default_factory=list)

    def add(self, path: str, messages: list[Message]) -> None:
        first, (axes, order) = messages[0], _arranged(messages)
        dims: list[str] = []
        coordinates = []
        for dim, columns in axes.items():
            name, values = next(iter(columns.items()))
            # A sum and a state that are valid at the same times lie along one dimension.
            identity = repr(columns if dim == "message" else values)
            own = (self._dim(dim, identity),) if len(values) > 1 else ()
            dims += own
            for name, values in columns.items():
                alias = {"time": "valid_time", _kind_of_level(first): "level"}.get(name, "")
                coordinates.append(self._label(name, own, values, alias))
        grid = tuple(self._dim(dim, first["grid"]) for dim in first["axes"])
        coordinates += [self._angle(name, first, grid) for name in _angles(first)]
        shape, chunks = order.shape + first["shape"], (1,) * order.ndim + first["shape"]
        item = Field(path, (*dims, *grid), shape, np.dtype(float), _described(first), chunks=chunks)
        self._variables.append((item, coordinates, partial(self._values, messages, order)))

    def settled(self) -> tuple[dict[str, Field], dict[str, Callable[[Region], Array]]]:
        """The fields and their readers. Coordinates that share a name get a group each."""
        fields, readers, paths = {}, {}, self._paths()
        for item, coordinates, read in self._variables:
            named = " ".join(f"/{path}" for own in coordinates for path in paths[own])
            attrs = {**item.attrs, "coordinates": named}
            fields[item.path], readers[item.path] = replace(item, attrs=attrs), read
        for own, names in paths.items():
            for path in names:
                attrs = {**_ATTRIBUTES.get(own.name, {}), CONTAINER: "GRIB"}
                attrs |= {ALIAS: names[0]} if path != names[0] else {}
                fields[path] = Field(path, own.dims, own.shape, own.dtype, attrs)
                readers[path] = own.read
        return fields, readers

    def _paths(self) -> dict[_Coordinate, list[str]]:
        sharing = defaultdict(list)
        for own in self._coordinates.values():
            for name in filter(None, (own.name, own.alias)):
                sharing[name].append(own)
        paths: dict[_Coordinate, list[str]] = defaultdict(list)
        for name, owners in sharing.items():
            for n, own in enumerate(owners, start=1):
                path = name if len(owners) == 1 else f"coordinates_{n}/{name}"
                paths[own].insert(0 if name == own.name else 1, path)
        return paths

    def _dim(self, name: str, identity: Hashable) -> str:
        return self._dims.setdefault((name, identity), unused(name, self._dims.values()))

    def _label(
        self, name: str, dims: tuple[str, ...], values: list[Any], alias: str
    ) -> _Coordinate:
        array = np.array(values if dims else values[0], object if name == "step_range" else None)
        made = _Coordinate(name, dims, array.shape, array.dtype, array.__getitem__, alias)
        return self._coordinates.setdefault((name, dims, repr(values)), made)

    def _angle(self, name: str, message: Message, grid: tuple[str, ...]) -> _Coordinate:
        axes = [n for n, own in enumerate(message["axes"]) if own == name] or range(len(grid))
        dims, shape = tuple(grid[n] for n in axes), tuple(message["shape"][n] for n in axes)
        read = partial(self.ask, "positions", message["spans"], name)
        made = _Coordinate(name, dims, shape, np.dtype(float), read)
        return self._coordinates.setdefault((name, message["grid"]), made)

    def _values(self, messages: list[Message], order: Array, region: Region) -> Array:
        values, within = np.empty(region_shape(region)), region[order.ndim :]
        for place, number in np.ndenumerate(order[region[: order.ndim]]):
            values[place] = self.ask("values", messages[number]["spans"], within)
        return values


def _angles(message: Message) -> tuple[str, ...]:
    return ("latitude", "longitude") if message["is_placed"] else ()


def _described(message: Message) -> dict[str, Any]:
    names = {"name": "long_name", "units": "units", "cfName": "standard_name"}
    names |= {key: f"GRIB_{key}" for key in ("paramId", "shortName", "stepType", "gridType")}
    known = {
        ours: message[key] for key, ours in names.items() if message.get(key, "") not in _UNKNOWN
    }
    return known | {"_FillValue": np.nan, CONTAINER: "GRIB"}
