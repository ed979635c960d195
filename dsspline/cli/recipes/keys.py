"""The keys that a recipe may have, and the values that each takes."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Mapping
from datetime import date
from difflib import get_close_matches
from typing import Any, NamedTuple

from dsspline.errors import InputError
from dsspline.options import METHODS


class RecipeError(InputError):
    """A mistake in a recipe, whose message starts with the key."""


class Expected(NamedTuple):
    """What a key takes, in words and as a test."""

    words: str
    test: Callable[[Any], bool]


def _either(*kinds: Expected) -> Expected:
    words = ", or ".join(kind.words for kind in kinds)
    return Expected(words, lambda value: any(kind.test(value) for kind in kinds))


def _one_of(*choices: str) -> Expected:
    return Expected(" or ".join(map(json.dumps, choices)), lambda value: value in choices)


def _list_of(kind: Expected, words: str, *lengths: int) -> Expected:
    def test(value: Any) -> bool:
        is_list = isinstance(value, list) and len(value) in (lengths or range(1, 2**62))
        return is_list and all(map(kind.test, value))

    return Expected(words, test)


def _table_of(kind: Expected, words: str) -> Expected:
    return Expected(words, lambda v: isinstance(v, dict) and all(map(kind.test, v.values())))


def _tables(name: str) -> Expected:
    return _list_of(_TABLE, f"each under the heading [[{name}]], with double brackets")


_TEXT = Expected("text in quotes", lambda v: isinstance(v, str) and bool(v.strip()))
_FLAG = Expected("true or false", lambda v: isinstance(v, bool))
_NUMBER = Expected("a number", lambda v: type(v) in (int, float) and math.isfinite(v))
_POSITIVE = Expected("a positive number", lambda v: _NUMBER.test(v) and v > 0)
_COUNT = Expected("a whole number from 1", lambda v: type(v) is int and v > 0)
_DATE = Expected("a date", lambda v: isinstance(v, date) or _TEXT.test(v))
_TABLE = Expected("a table", lambda v: isinstance(v, dict))
_TEXTS = _either(_TEXT, _list_of(_TEXT, "a list of such"))
_LENGTH = _either(_POSITIVE, Expected('text such as "50km"', _TEXT.test))
_VALUE = _either(_NUMBER, _DATE, _FLAG)

READING = {
    "bad_files": _one_of("error", "skip"),
    "prefer": _TEXT,
    "absent_chunks": _one_of("missing", "fill"),
    "gone": _one_of("keep", "withdraw"),
    "declare": _table_of(_TABLE, "a table for each variable, as in {sst = {fill = -999}}"),
    "storage_options": _TABLE,
}
TOP = {
    "model": _TEXT,
    "data": _TEXTS,
    **READING,
    "on_change": _one_of("refit", "error"),
    "fit": Expected("a table under the heading [fit]", _TABLE.test),
    **{name: _tables(name) for name in ("sensor", "map", "mean", "picture")},
}
FIT = {
    "x": _TEXTS,
    **dict.fromkeys(["y", "name", "where", "weights", "sigma", "by", "time_step"], _TEXT),
    **dict.fromkeys(["background", "mask", "selection", "checkpoint"], _TEXT),
    "transform": _one_of("log", "sqrt", "logit"),
    "knots": _either(_COUNT, Expected('"auto" or a file', _TEXT.test)),
    "max_knots": _COUNT,
    "resolution": _LENGTH,
    "max_nodes": _COUNT,
    "local": _FLAG,
    "smoothing": _either(_POSITIVE, _one_of("gcv", "reml")),
    "alpha": _POSITIVE,
    "theta": _table_of(_NUMBER, "a table of numbers"),
    "method": _one_of(*METHODS),
    "robust": _FLAG,
    "seed": Expected("a whole number from 0", lambda v: type(v) is int and v >= 0),
}
SENSOR = {
    **dict.fromkeys(["name", "y", "where"], _TEXT),
    "sigma": _either(_TEXT, _POSITIVE),
    "data": _TEXTS,
    "x": _table_of(_TEXT, 'a table of its own names, as in {lon = "longitude"}'),
    "bias": _one_of("constant", "smooth"),
    "thin": _FLAG,
    **READING,
}
_VIEW = {
    "path": _TEXT,
    "region": _either(
        _list_of(_NUMBER, "[west, east, south, north]", 2, 4, 6),
        Expected('"global", or a file of polygons', _TEXT.test),
        _table_of(_list_of(_VALUE, "", 2), "a table of ranges"),
    ),
    "at": _table_of(_either(_VALUE, _list_of(_VALUE, "")), "a table of predictors' values"),
    "time": _either(_DATE, _list_of(_DATE, "a first and a last", 2)),
    "mask": _TEXT,
}
OUTPUTS = {
    "map": {
        **_VIEW,
        "step": _either(_LENGTH, _table_of(_LENGTH, "a table of such")),
        "crs": _either(Expected('text such as "EPSG:3413"', _TEXT.test), _COUNT, _TABLE),
        "like": _TEXT,
        "max_distance": _LENGTH,
        **dict.fromkeys(["se", "gradient", "data"], _FLAG),
        "revise": _COUNT,
    },
    "mean": _VIEW,
    "picture": {**_VIEW, "group": _VALUE, "data": _FLAG, "revise": _COUNT},
}
_HEADINGS = {"[fit]": FIT, "[[sensor]]": SENSOR, **{f"[[{k}]]": v for k, v in OUTPUTS.items()}}


def check_table(
    table: Mapping[str, Any], keys: Mapping[str, Expected], prefix: str, *required: str
) -> None:
    """Refuse unknown keys, values of the wrong kind, and the lack of a `required` key."""
    for key, value in table.items():
        if key not in keys:
            raise RecipeError(f"{prefix}{key}: there is no such key. {_hint(key, keys)}")
        if not keys[key].test(value):
            # These may hold credentials.
            shown = "this" if key in ("data", "storage_options", "sensor") else _shown(value)
            raise RecipeError(f"{prefix}{key}: {shown} is not understood. Give {keys[key].words}.")
    for key in (key for key in required if key not in table):
        raise RecipeError(f"{prefix}{key}: this key is needed. Give {keys[key].words}.")


def _shown(value: Any) -> str:
    return "a table" if isinstance(value, dict) else json.dumps(value, default=str)[:60]


def _hint(key: str, keys: Mapping[str, Expected]) -> str:
    if keys is not TOP and key in TOP:
        return "It belongs at the top, before any heading."
    if homes := [heading for heading, own in _HEADINGS.items() if key in own]:
        return f"It belongs under {' or '.join(homes)}."
    near = get_close_matches(key, list(keys), 1)
    return f"Did you mean {near[0]}?" if near else f"The keys here are {', '.join(keys)}."
