"""A tree of registered dataclasses as a JSON manifest and labelled arrays, and back."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
from scipy import sparse

from dsspline.core.rows import Array
from dsspline.core.stored import CLASSES, REGISTRATIONS

Labelled = tuple[Array, tuple[str, ...]]


def flatten(value: Any) -> tuple[Any, dict[str, Labelled]]:
    """The manifest, and each array with its dimension names by its path."""
    arrays: dict[str, Labelled] = {}
    return _encode(value, "model", (), arrays), arrays


def _encode(value: Any, path: str, dims: tuple[str, ...], arrays: dict[str, Labelled]) -> Any:
    def child(item: Any, name: object, names: tuple[str, ...] = dims) -> Any:
        return _encode(item, f"{path}/{name}", names, arrays)

    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray):
        unnamed = tuple(f"{path.rsplit('/', 1)[-1]}_{axis}" for axis in range(value.ndim))
        arrays[path] = value, dims if len(dims) == value.ndim else unnamed
        return {"array": path}
    if sparse.issparse(value):
        csr = sparse.csr_array(value)
        parts = {"data": "entry", "indices": "entry", "indptr": "row_start"}
        stored = [child(getattr(csr, part), part, (dim,)) for part, dim in parts.items()]
        return {"sparse": stored, "shape": list(map(int, csr.shape)), "layout": value.format}
    if isinstance(value, tuple | list):
        return [child(item, place) for place, item in enumerate(value)]
    if isinstance(value, Mapping):
        # Keys are users' names, which need not be valid in a path.
        return {"dict": [[key, child(value[key], place)] for place, key in enumerate(value)]}
    registration = REGISTRATIONS[type(value)]
    names = [item.name for item in fields(value) if item.init]
    labels = registration.dimensions
    content = {name: child(getattr(value, name), name, labels.get(name, ())) for name in names}
    return {"kind": registration.kind, "fields": content}


def rebuild(node: Any, arrays: Mapping[str, Array]) -> Any:
    """Invert `flatten`. Only registered classes are constructed."""
    match node:
        case list():
            return tuple(rebuild(item, arrays) for item in node)
        case {"float": text}:
            return float(text)
        case {"array": path}:
            return arrays[path]
        case {"sparse": parts, "shape": shape, "layout": layout}:
            return sparse.csr_array(rebuild(parts, arrays), shape=tuple(shape)).asformat(layout)
        case {"dict": pairs}:
            return {key: rebuild(item, arrays) for key, item in pairs}
        case {"kind": kind, "fields": content}:
            return CLASSES[kind](**{name: rebuild(item, arrays) for name, item in content.items()})
    return node
