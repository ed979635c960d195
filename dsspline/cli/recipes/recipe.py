"""A recipe as its file gives it, with the paths resolved. No data are opened here."""

from __future__ import annotations

import glob
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import click

from dsspline.cli.recipes import keys
from dsspline.cli.recipes.keys import RecipeError, check_table
from dsspline.errors import DssplineError, InputError
from dsspline.io.failures import redact
from dsspline.io.granules.options import Granules
from dsspline.io.masks.opening import SIDES

# Values that are no paths, under the keys that may also name a file.
_WORDS = {
    "mask": SIDES,
    "region": ("global", *SIDES),
    "knots": ("auto",),
    "background": (),
    "like": (),
    "checkpoint": (),
}


@contextmanager
def blaming(key: str) -> Iterator[None]:
    """Put a key before the message of any error that names none."""
    try:
        yield
    except RecipeError:
        raise
    except (DssplineError, click.UsageError) as error:
        raise RecipeError(f"{key}: {error}") from error
    except OSError as error:
        cause = f"{error.strerror or error}{f': {error.filename}' * bool(error.filename)}"
        raise RecipeError(f"{key}: {cause}. Check the path and its permissions.") from error


@dataclass(frozen=True)
class Input:
    """The plain data or a sensor. `prefix` begins its keys, and `sensor` holds the latter's own."""

    prefix: str
    data: Granules
    sensor: dict[str, Any]


@dataclass(frozen=True)
class Output:
    """A map, a mean or a picture.

    Attributes
    ----------
    key : what messages call it, such as ``map[2]``.
    name : its path as it is written, which may be a pattern.
    """

    kind: str
    key: str
    name: str
    options: dict[str, Any]


@dataclass(frozen=True)
class Recipe:
    """`settings` has, by key and as it is written, all that shapes the model."""

    path: Path
    model: Path
    inputs: tuple[Input, ...]
    fit: dict[str, Any]
    on_change: str
    outputs: tuple[Output, ...]
    settings: dict[str, Any]

    def located(self, name: str) -> Path:
        """Where a path of the recipe leads."""
        return Path(_resolved(name, self.path.parent))


def read_recipe(given: str) -> Recipe:
    """Read a file, and check all that can be checked without the data."""
    path = Path(os.path.abspath(os.path.expanduser(given)))
    top = _parsed(path)
    check_table(top, keys.TOP, "")
    check_table(fit := top.get("fit", {}), keys.FIT, "fit.", *(["y"] if "data" in top else []))
    model = top.get("model", path.with_suffix(".ss").name)
    if "://" in model:
        raise RecipeError("model: a recipe keeps its model on a file system. Give a path.")
    return Recipe(
        path,
        Path(_resolved(model, path.parent)),
        tuple(_inputs(top, path.parent)),
        _with_paths(fit, path.parent),
        top.get("on_change", "refit"),
        tuple(_outputs(top, path.parent)),
        _settings(top),
    )


def _parsed(path: Path) -> dict[str, Any]:
    try:
        text = path.read_text("utf-8-sig")
        return tomllib.loads(text)
    except UnicodeDecodeError:
        raise InputError(f"{path} is not text in UTF-8. Give a recipe in TOML.") from None
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1] if number else text.rstrip().split("\n")[-1]
        key = re.match(r"\s*([\w.-]+)\s*=", line)
        raise InputError(
            f"{path.name} is not valid TOML{f' at the key {key[1]}' if key else ''}: {error}. "
            "Text needs quotes, and a key may come only once under a heading."
        ) from None


def _resolved(name: str, folder: Path) -> str:
    return name if "://" in name else os.path.normpath(folder / os.path.expanduser(name))


def _with_paths(table: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    def is_path(key: str, value: Any) -> bool:
        return key in _WORDS and isinstance(value, str) and value not in _WORDS[key]

    return {k: _resolved(v, folder) if is_path(k, v) else _plain(v) for k, v in table.items()}


def _plain(value: Any) -> Any:
    """TOML's dates as text, which stands for all of a day."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_plain, value))
    return value.isoformat() if isinstance(value, date) else value


def _inputs(top: Mapping[str, Any], folder: Path) -> Iterator[Input]:
    if ("data" in top) == ("sensor" in top):
        raise RecipeError('data: give either data = "..." at the top, or [[sensor]] tables.')
    if "data" in top:
        yield Input("", _granules(top, folder, ""), {})
    names = []
    for number, table in enumerate(top.get("sensor", ()), 1):
        needed = ["name", "data", *([] if "y" in top.get("fit", {}) else ["y"])]
        check_table(table, keys.SENSOR, prefix := f"sensor[{number}].", *needed)
        if table["name"] in names:
            raise RecipeError(f"{prefix}name: another sensor has it. Give each its own.")
        names.append(table["name"])
        own = {key: table[key] for key in table if key not in ("data", *keys.READING)}
        yield Input(prefix, _granules({**top, **table}, folder, prefix), own)


def _granules(table: Mapping[str, Any], folder: Path, prefix: str) -> Granules:
    def located(name: str) -> str:
        # The name of the recipe's own folder is no pattern, whatever brackets it has.
        return _resolved(name, Path(glob.escape(str(folder))) if glob.has_magic(name) else folder)

    reading = {key: table[key] for key in keys.READING if key in table}
    with blaming(f"{prefix}declare") if "declare" in table else nullcontext():
        return Granules(list(map(located, _paths(table))), **reading)


def _paths(table: Mapping[str, Any]) -> list[str]:
    return [table["data"]] if isinstance(table["data"], str) else table["data"]


def _outputs(top: Mapping[str, Any], folder: Path) -> Iterator[Output]:
    for kind, known in keys.OUTPUTS.items():
        for number, table in enumerate(top.get(kind, ()), 1):
            check_table(table, known, f"{kind}[{number}].", "path")
            options = _with_paths(table, folder)
            yield Output(kind, f"{kind}[{number}]", options.pop("path"), options)


def _settings(top: Mapping[str, Any]) -> dict[str, Any]:
    tables = {"": top, "fit.": top.get("fit", {})}
    tables |= {f"sensor[{n}].": table for n, table in enumerate(top.get("sensor", ()), 1)}
    shaping = {*keys.FIT, *keys.SENSOR} - {"checkpoint", "bad_files", "gone", "storage_options"}
    return {
        prefix + key: list(map(redact, _paths(table))) if key == "data" else table[key]
        for prefix, table in tables.items()
        for key in table
        if key in shaping
    }
