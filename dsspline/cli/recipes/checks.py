"""The mistakes in a recipe's outputs that show before there is a model."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path
from string import Formatter
from typing import Any

import pandas as pd

from dsspline.cli import files
from dsspline.cli.earlier import PICTURES
from dsspline.cli.maps import INSTALL_MATPLOTLIB, can_draw
from dsspline.cli.recipes.keys import RecipeError
from dsspline.cli.recipes.recipe import Output, Recipe, blaming
from dsspline.core.geometry import kilometres
from dsspline.core.terms.base import Term
from dsspline.errors import InputError
from dsspline.io.decode.times import Period
from dsspline.io.granules.options import given_paths
from dsspline.io.granules.revisions import is_matched
from dsspline.io.points import names_for
from dsspline.io.request import Variable
from dsspline.model.targets.choosing import check_cells
from dsspline.model.targets.regular import is_beyond_degrees
from dsspline.pipeline.masking import mask_for
from dsspline.storage.models import check_model_name
from dsspline.storage.protection import MAPS, check_replaceable
from dsspline.storage.state import Specification
from dsspline.wording import listed

_SUFFIXES = {
    "map": (*files.MAP_SUFFIXES, *files.GEOTIFF_SUFFIXES),
    "mean": (".csv", ".tsv", ".parquet", ".pq", ".gz", *files.MAP_SUFFIXES),
    "picture": files.PICTURE_SUFFIXES,
}
# A folder of data may hold these, since its reader passes them over.
_NEVER_DATA = (".ss", *files.PICTURE_SUFFIXES)
_EXAMPLES = {"time": pd.Timestamp("2001-02-03"), "number": 1, "text": "a"}


def split_variable(specification: Specification) -> Variable | None:
    """What a pattern in a path runs over: the steps of time, or else the groups."""
    term = _stepped_term(specification)
    return specification.group if term is None else specification.predictors[term.variables[-1]]


def is_pattern(name: str) -> bool:
    """Whether a path stands for a file for each period or group."""
    return "{" in name or "}" in name


def filled(name: str, label: Any) -> str:
    """A pattern with a period or a group in each of its fields."""
    if isinstance(label, str):
        label = label.replace(os.sep, "_")
    default = "%Y-%m-%d" if isinstance(label, pd.Timestamp) else ""
    return "".join(
        text + ("" if field is None else format(label, spec or default))
        for text, field, spec, _ in Formatter().parse(name)
    )


def check_outputs(recipe: Recipe, specification: Specification, overwrite: bool) -> None:
    """Refuse what could not be made after the fit."""
    with blaming("model"):
        check_model_name(str(recipe.model))
        _check_place(recipe, recipe.model, overwrite)
    taken = {recipe.model: "model"}
    for output in recipe.outputs:
        with blaming(f"{output.key}.path"):
            path = recipe.located(_example(output, specification))
            _check_path(output, path, overwrite)
            _check_place(recipe, path, overwrite)
            if (other := taken.setdefault(path, output.key)) != output.key:
                raise InputError(f"{other} has the same path. Give each its own.")
        for key, value in output.options.items():
            with blaming(f"{output.key}.{key}"):
                _check_option(output, key, value, specification)
        _check_held(output, specification)


def _stepped_term(specification: Specification) -> Term | None:
    return next((term for term in specification.formula.terms if term.time_step), None)


def _example(output: Output, specification: Specification) -> str:
    if "://" in output.name:
        raise InputError("a recipe writes to a file system. Give a path, and copy the file.")
    if not is_pattern(output.name):
        return output.name
    if (variable := split_variable(specification)) is None or output.kind == "mean":
        raise InputError(
            "a name with {...} gives a map or a picture for each period of fit.time_step, or for "
            "each group of fit.by. Give a plain name."
        )
    names = {variable.short_name, *["time"] * (variable.kind == "time")}
    try:
        if {field for _, field, *_ in Formatter().parse(output.name)} - {None} <= names:
            return filled(output.name, _EXAMPLES[variable.kind])
    except ValueError:
        pass
    field = "{time:%Y%m%d}" if variable.kind == "time" else f"{{{variable.short_name}}}"
    raise InputError(f"the pattern {output.name!r} is not understood. Its field is {field}.")


def _check_path(output: Output, path: Path, overwrite: bool) -> None:
    files.require_suffix(str(path), _SUFFIXES[output.kind])
    files.require_writer(str(path))
    if output.kind == "picture" and not can_draw():
        raise InputError(f"a picture needs matplotlib. Install it: {INSTALL_MATPLOTLIB}")
    if path.exists() and (output.kind != "mean" or path.suffix in files.MAP_SUFFIXES):
        check_replaceable(path, PICTURES if output.kind == "picture" else MAPS, overwrite)


def _check_place(recipe: Recipe, path: Path, overwrite: bool) -> None:
    """An output among the data would make every run find something new."""
    for own in recipe.inputs:
        for given in given_paths(own.data):
            is_inside = Path(given) in path.parents and _is_like_data(path, Path(given))
            if is_inside or is_matched(str(path), given):
                raise InputError(
                    f"{path} would lie among the files of {own.prefix}data. Put it in another "
                    "folder, or narrow that pattern."
                )
    existing = next(folder for folder in path.parents if folder.exists())
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        raise InputError(f"{existing} is not a folder that can be written to. Choose another.")
    if existing == path.parent:
        files.check_output(str(path), [str(recipe.path), *_other_inputs(recipe)], overwrite)


def _is_like_data(path: Path, folder: Path) -> bool:
    """A GeoTIFF is, only in a folder that holds some that are no maps of ours."""
    if path.suffix.lower() not in files.GEOTIFF_SUFFIXES:
        return path.suffix.lower() not in _NEVER_DATA
    images = (own for own in folder.rglob("*") if own.suffix.lower() in files.GEOTIFF_SUFFIXES)
    return not all(own.name.startswith(".") or files.is_our_geotiff(own) for own in images)


def _other_inputs(recipe: Recipe) -> Iterator[str]:
    for table in (recipe.fit, *(output.options for output in recipe.outputs)):
        values = (table.get(key) for key in ("mask", "background", "knots", "like"))
        yield from (value for value in values if isinstance(value, str) and os.path.isabs(value))


def _check_option(output: Output, key: str, value: Any, specification: Specification) -> None:
    is_projected = "crs" in output.options or any(
        own.projection for own in specification.predictors.values()
    )
    if isinstance(value, dict) and key != "crs":
        axes = _axes(specification) if is_projected and key != "at" else set()
        _check_names({name: value[name] for name in value.keys() - axes}, specification)
    if key in ("crs", "like"):
        _check_target(output, key, value)
    elif key == "step" and "crs" in output.options and kilometres(str(value)) > 0:
        return
    elif key == "mask":
        mask_for(specification, value)
    elif key == "region" and isinstance(value, list):
        if "crs" in output.options or not (is_projected and is_beyond_degrees(value)):
            _check_box(value, specification)
    elif key == "time":
        _check_dates(value, specification)
    elif key in ("step", "max_distance") and isinstance(value, str):
        _check_length(value, specification)
    elif key == "revise" and not (is_pattern(output.name) and _stepped_term(specification)):
        raise InputError("it needs fit.time_step, and a pattern in the path. Leave it out.")
    elif key == "group" and specification.group is None:
        raise InputError("it picks among the groups of fit.by, and there are none. Leave it out.")


def _check_target(output: Output, key: str, value: Any) -> None:
    if key == "like" and (others := sorted(output.options.keys() & {"crs", "step", "region"})):
        raise InputError(f"it gives the map its cells. Leave out {' and '.join(others)}.")
    check_cells(*((value, None) if key == "crs" else (None, value)))


def _axes(specification: Specification) -> set[str]:
    """What a step or a region may call the axes of a projected map."""
    mappings = filter(None, (own.projection for own in specification.predictors.values()))
    return {"x", "y", *(name for own in mappings for name in (own.x, own.y))}


def _check_names(table: dict[str, Any], specification: Specification) -> None:
    variables = specification.predictors.values()
    if odd := table.keys() - {name for variable in variables for name in names_for(variable)}:
        known = listed(variable.short_name for variable in variables)
        raise InputError(f"{min(odd)!r} is not a predictor. The model has {known}.")


def _check_box(box: list[float], specification: Specification) -> None:
    if specification.request.positions and not (len(box) == 4 and -90 <= box[2] < box[3] <= 90):
        raise InputError(f"{box} is not [west, east, south, north], with south below north.")


def _check_dates(given: Any, specification: Specification) -> None:
    if _stepped_term(specification) is None:
        raise InputError("it picks among the maps of fit.time_step. Add that, or leave it out.")
    ends = [given] if isinstance(given, str) else given
    dates = pd.to_datetime(ends, utc=True, format="ISO8601", errors="coerce")
    # A last date such as 2020-01 runs to its end, so it may begin before the first.
    if dates.hasnans or (dates[-1] < dates[0] and len(ends[-1]) >= len(ends[0])):
        raise InputError(f'{given} is not a date such as "2020-01", or two in order.')


def _check_length(text: str, specification: Specification) -> None:
    is_time = any(variable.kind == "time" for variable in specification.predictors.values())
    is_period = is_time and not specification.request.positions and Period.parse(text) is not None
    if not (is_period or (specification.request.positions and kilometres(text) > 0)):
        raise InputError(
            f'"{text}" is not understood. Give a number without quotes, or on the globe a length '
            'such as "50km".'
        )


def _check_held(output: Output, specification: Specification) -> None:
    """A map of the globe needs a value of each label, which cannot be one of its axes."""
    at = output.options.get("at", {})
    for term in specification.formula.fixed.terms if output.kind != "picture" else ():
        variable = specification.predictors[term.variables[0]]
        if term.categorical and not at.keys() & set(names_for(variable)):
            raise RecipeError(
                f"{output.key}.at: {term.label} needs a level, as in at = "
                f"{{{variable.short_name} = ...}}."
            )
