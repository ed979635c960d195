"""A tree of registered dataclasses as a JSON manifest and labelled arrays, and back."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
from scipy import sparse

from dsspline.core.rows import Array
from dsspline.core.stored import CLASSES, REGISTRATIONS

Labelled = tuple[Array, tuple[str, ...]]

# A Zarr array takes milliseconds to make, more than a small group takes to fit. So the items of a
# long list share their arrays, but for those so large that this cost is no matter.
_LONGEST_PLAIN_LIST = 16
_MOST_JOINED_VALUES = 2**18


def flatten(value: Any) -> tuple[Any, dict[str, Labelled]]:
    """The manifest, and each array with its dimension names by its path."""
    arrays = _Arrays()
    return _encode(value, "model", None, (), arrays), arrays.by_path()


class _Arrays:
    """The arrays of a tree: some on their own, and some laid end to end with their like."""

    def __init__(self) -> None:
        self._alone: dict[str, Labelled] = {}
        self._paths: dict[tuple[str, Any], str] = {}
        self._parts: dict[str, list[Array]] = {}
        self._lengths: Counter[str] = Counter()

    def add(self, values: Array, path: str, dims: tuple[str, ...]) -> dict[str, Any]:
        unnamed = tuple(f"{path.rsplit('/', 1)[-1]}_{axis}" for axis in range(values.ndim))
        self._alone[path] = values, dims if len(dims) == values.ndim else unnamed
        return {"array": path}

    def join(self, values: Array, shared: str) -> dict[str, Any]:
        # Joining arrays of two types would change one of them.
        key = shared, "text" if values.dtype.kind in "OU" else values.dtype
        if key not in self._paths:
            self._paths[key] = f"{shared}_{key[1]}" if shared in self._parts else shared
        path = self._paths[key]
        self._parts.setdefault(path, []).append(values.ravel())
        start = self._lengths[path]
        self._lengths[path] += values.size
        return {"array": path, "start": start, "shape": list(values.shape)}

    def by_path(self) -> dict[str, Labelled]:
        return self._alone | {
            path: (np.concatenate(parts), (f"{path.rsplit('/', 1)[-1]}_entry",))
            for path, parts in self._parts.items()
        }


def _encode(
    value: Any, path: str, shared: str | None, dims: tuple[str, ...], arrays: _Arrays
) -> Any:
    """Within a long list, `shared` is the path with "all" for the place in that list."""

    def child(item: Any, name: object, names: tuple[str, ...] = dims) -> Any:
        return _encode(item, f"{path}/{name}", shared and f"{shared}/{name}", names, arrays)

    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray):
        if shared and value.size <= _MOST_JOINED_VALUES:
            return arrays.join(value, shared)
        return arrays.add(value, path, dims)
    if sparse.issparse(value):
        csr = sparse.csr_array(value)
        parts = {"data": "entry", "indices": "entry", "indptr": "row_start"}
        stored = [child(getattr(csr, part), part, (dim,)) for part, dim in parts.items()]
        return {"sparse": stored, "shape": list(map(int, csr.shape)), "layout": value.format}
    if isinstance(value, tuple | list):
        if len(value) <= _LONGEST_PLAIN_LIST:
            return [child(item, place) for place, item in enumerate(value)]
        common = f"{shared or path}/all"
        return [_encode(item, f"{path}/{i}", common, dims, arrays) for i, item in enumerate(value)]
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
        case {"array": path, "start": start, "shape": shape}:
            # A copy, since SciPy and BLAS treat a view of a longer array differently.
            return arrays[path][start : start + math.prod(shape)].reshape(shape).copy()
        case {"array": path}:
            return arrays[path]
        case {"sparse": parts, "shape": shape, "layout": layout}:
            return sparse.csr_array(rebuild(parts, arrays), shape=tuple(shape)).asformat(layout)
        case {"dict": pairs}:
            return {key: rebuild(item, arrays) for key, item in pairs}
        case {"kind": kind, "fields": content}:
            return CLASSES[kind](**{name: rebuild(item, arrays) for name, item in content.items()})
    return node
