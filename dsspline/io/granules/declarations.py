"""What a user declares about variables whose files do not say it. It travels as JSON."""

from __future__ import annotations

import json
import math
from collections import ChainMap
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dsspline.errors import InputError
from dsspline.io.catalog import Catalog, Field
from dsspline.io.decode.metadata.attributes import DECLARED_FILL, DECLARED_OFFSET, DECLARED_SCALE
from dsspline.io.formats.opened import ALIAS
from dsspline.io.positions.grids import DECLARED_CRS
from dsspline.io.positions.projection import MapProjection
from dsspline.wording import listed

_ATTRIBUTES = {
    "fill": DECLARED_FILL,
    "scale": DECLARED_SCALE,
    "offset": DECLARED_OFFSET,
    "units": "units",
    "crs": DECLARED_CRS,
}
_EXAMPLE = "declare={'sst': {'scale': 0.01, 'fill': -999, 'units': 'K'}}"


def checked(declare: Any) -> dict[str, dict[str, Any]]:
    """A user's declarations as plain numbers and text."""
    if not isinstance(declare, Mapping) or not all(
        isinstance(name, str) and isinstance(own, Mapping) for name, own in declare.items()
    ):
        raise InputError(f"declare= takes a dict for each variable, as in {_EXAMPLE}.")
    return {
        name: {key: _value(name, key, value) for key, value in own.items()}
        for name, own in declare.items()
    }


def _value(name: str, key: str, value: Any) -> Any:
    if key not in _ATTRIBUTES:
        raise InputError(f"{key!r} cannot be declared for {name!r}. Use {listed(_ATTRIBUTES)}.")
    if key == "crs":
        return _crs(name, value)
    if key == "units":
        return str(value)
    try:
        numbers = np.ravel(value.split(",") if isinstance(value, str) else value).astype(float)
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if key == "fill" and len(numbers):
        return numbers.tolist()
    if len(numbers) != 1 or not math.isfinite(numbers[0]) or (key == "scale" and not numbers[0]):
        raise InputError(
            f"The {key} declared for {name!r} is {value!r}. Give a number, as in {_EXAMPLE}."
        )
    return float(numbers[0])


def _crs(name: str, value: Any) -> str:
    text = value.to_wkt() if hasattr(value, "to_wkt") else str(value)
    text = f"EPSG:{text}" if text.isdigit() else text
    projection = MapProjection.of(text[:60], MapProjection.attributes_of(text))
    if not projection.is_geographic and (why := projection.why_unusable()):
        raise InputError(f"The CRS declared for {name!r} cannot be used. {why}")
    return text


def as_json(declare: Mapping[str, Any] | None) -> str:
    """Checked declarations as a ledger keeps them; empty for none."""
    return json.dumps(declare, sort_keys=True) if declare else ""


def inherited(declare: Mapping[str, Any] | None, ledger: Iterable[Any]) -> Mapping[str, Any] | None:
    """Some declarations on top of a model's latest. An empty mapping asks for none at all."""
    texts = [record.declared for record in ledger if record.declared]
    if not texts or declare == {}:
        return declare
    old, new = json.loads(texts[-1]), declare or {}
    return {name: old.get(name, {}) | new.get(name, {}) for name in old | dict(new)}


def amended(catalog: Catalog, declared: str) -> Catalog:
    """A catalog whose fields have the declarations among their attributes."""
    if not declared:
        return catalog
    fields = dict(catalog.fields)
    for name, own in json.loads(declared).items():
        if not (meant := {_original(item) for item in catalog.matches(name)}):
            raise InputError(f"Something is declared for {name!r}, but {catalog.unknown(name)}")
        attrs = {_ATTRIBUTES[key]: value for key, value in own.items()}
        for path, item in list(fields.items()):
            if _original(item) in meant:
                layers: list[Any] = [attrs, item.attrs]
                fields[path] = replace(item, attrs=ChainMap(*layers))
    return replace(catalog, fields=fields)


def _original(item: Field) -> str:
    """A band of a GeoTIFF has several names."""
    return item.text(ALIAS) or item.path
