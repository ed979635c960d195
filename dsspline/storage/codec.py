"""The one encoding of models and checkpoints: a tree as a JSON manifest and named arrays.

Classes appear by their kinds; see `dsspline.core.stored`. Nothing is pickled, and no code in a
file runs.
"""

from __future__ import annotations

import dataclasses
import hashlib
import json
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields, is_dataclass
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
from scipy import sparse

from dsspline.core.rows import Array
from dsspline.core.stored import Label, label_of
from dsspline.storage.packets import Holder, Packet

Labelled = tuple[Array, tuple[str, ...]]

# A Zarr array takes milliseconds to make, more than a small group takes to fit. So the items of a
# long list share their arrays, but for those so large that this cost is no matter.
_LONGEST_PLAIN_LIST = 16
_MOST_JOINED_VALUES = 2**18


class UnknownPartError(Exception):
    """A file has a kind of class that this release lacks, or gives it other fields."""


def flatten(
    value: Any, place: Callable[[Packet], Any] = lambda packet: None
) -> tuple[Any, dict[str, Labelled]]:
    """The manifest, and each array with its dimension names by its path.

    `place` says in plain values where a packet is kept. With None, its bytes are among the arrays.
    """
    collector = _Collector(place)
    return _encode(value, "model", None, (), collector), collector.by_path()


def digest(value: Any) -> str:
    """A digest of a value's content that is the same in any process and any later release."""
    manifest = _encode(value, "", None, (), _Digester())
    return hashlib.sha256(json.dumps(manifest, sort_keys=True).encode()).hexdigest()[:20]


class Codec:
    """Inverts `flatten` for the labelled classes that some modules define, and for no others."""

    def __init__(self, modules: Iterable[ModuleType]) -> None:
        self.classes: dict[str, type] = {}
        for module in modules:
            for cls in vars(module).values():
                is_own = isinstance(cls, type) and cls.__module__ == module.__name__
                label = label_of(cls) if is_own else None
                if label and self.classes.setdefault(label.kind, cls) is not cls:
                    raise TypeError(f"{label.kind!r} names {self.classes[label.kind]} and {cls}")

    def rebuild(
        self, node: Any, arrays: Mapping[str, Array], holder: Callable[[Any], Holder] | None = None
    ) -> Any:
        """The value that a manifest describes. `holder` inverts the `place` of `flatten`."""
        part = partial(self.rebuild, arrays=arrays, holder=holder)
        match node:
            case {"packet": key, "size": size, "bytes": content}:
                return Packet(key, size, part(content).tobytes())
            case {"packet": key, "size": size, "place": place} if holder is not None:
                return Packet(key, size, holder(place))
            case list():
                return tuple(map(part, node))
            case {"float": text}:
                return float(text)
            case {"array": path, "start": start, "shape": shape}:
                # A copy, since SciPy and BLAS treat a view of a longer array differently.
                return arrays[path][start : start + math.prod(shape)].reshape(shape).copy()
            case {"array": path}:
                return arrays[path]
            case {"sparse": parts, "shape": shape, "layout": layout}:
                return sparse.csr_array(part(parts), shape=tuple(shape)).asformat(layout)
            case {"dict": pairs}:
                return dict(part(pairs))
            case {"list": items}:
                return list(part(items))
            case {"set": items}:
                return frozenset(part(items))
            case {"kind": kind, "fields": content}:
                return self._construct(kind, {name: part(item) for name, item in content.items()})
        return node

    def _construct(self, kind: str, content: dict[str, Any]) -> Any:
        try:
            return self.classes[kind](**content)
        except (KeyError, TypeError) as error:
            raise UnknownPartError(kind) from error


class _Collector:
    """Collects a tree's arrays: some on their own, and some laid end to end with their like."""

    def __init__(self, place: Callable[[Packet], Any]) -> None:
        self.place = place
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

    def parts(self, value: Any) -> tuple[Label, dict[str, Any]]:
        label = label_of(type(value))
        if label is None:
            raise TypeError(f"{type(value)} cannot be stored. Label it with @stored.")
        return label, {item.name: getattr(value, item.name) for item in fields(value) if item.init}

    def by_path(self) -> dict[str, Labelled]:
        return self._alone | {
            path: (np.concatenate(parts), (f"{path.rsplit('/', 1)[-1]}_entry",))
            for path, parts in self._parts.items()
        }


class _Digester:
    """Puts each array's hash in its place. Fields that have their defaults are left out."""

    def add(self, values: Array, *_: object) -> dict[str, Any]:
        if values.dtype.kind in "OU":
            return {"text": [str(item) for item in values.flat], "shape": values.shape}
        content = hashlib.sha256(values.tobytes()).hexdigest()
        return {"hash": content, "type": values.dtype.str, "shape": values.shape}

    join = add

    def place(self, packet: Packet) -> str:
        return ""

    def parts(self, value: Any) -> tuple[Label, dict[str, Any]]:
        if isinstance(value, np.dtype):
            return Label(value.str, {}), {}
        if callable(value) and not is_dataclass(value):  # A function has no content but its owner.
            return Label("", {}), {"owner": getattr(value, "__self__", None)}
        given = ((item, getattr(value, item.name)) for item in fields(value) if item.compare)
        content = {item.name: part for item, part in given if not _is_default(item, part)}
        return label_of(type(value)) or Label("", {}), content


def _is_default(item: dataclasses.Field[Any], value: Any) -> bool:
    default = item.default_factory() if callable(item.default_factory) else item.default
    return type(value) is type(default) and bool(np.all(value == default))


def _encode(
    value: Any, path: str, shared: str | None, dims: tuple[str, ...], out: _Collector | _Digester
) -> Any:
    """Within a long list, `shared` is the path with "all" for the place in that list."""

    def child(item: Any, name: object, names: tuple[str, ...] = dims) -> Any:
        return _encode(item, f"{path}/{name}", shared and f"{shared}/{name}", names, out)

    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray):
        if shared and value.size <= _MOST_JOINED_VALUES:
            return out.join(value, shared)
        return out.add(value, path, dims)
    if isinstance(value, Packet):
        node = {"packet": value.key, "size": value.size}
        if (place := out.place(value)) is not None:
            return node | {"place": place}
        return node | {"bytes": child(np.frombuffer(value.content(), np.uint8), "bytes", ())}
    if sparse.issparse(value):
        csr = sparse.csr_array(value)
        parts = {"data": "entry", "indices": "entry", "indptr": "row_start"}
        stored = [child(getattr(csr, part), part, (dim,)) for part, dim in parts.items()]
        return {"sparse": stored, "shape": list(map(int, csr.shape)), "layout": value.format}
    if isinstance(value, tuple):
        if len(value) <= _LONGEST_PLAIN_LIST:
            return [child(item, place) for place, item in enumerate(value)]
        common = f"{shared or path}/all"
        return [_encode(item, f"{path}/{i}", common, dims, out) for i, item in enumerate(value)]
    if isinstance(value, list):
        return {"list": _encode(tuple(value), path, shared, dims, out)}
    if isinstance(value, frozenset):
        return {"set": sorted((child(item, "item") for item in value), key=json.dumps)}
    if isinstance(value, Mapping):
        # Keys are users' names, which need not be valid in a path.
        pairs = enumerate(value.items())
        return {"dict": [[child(key, "key"), child(item, place)] for place, (key, item) in pairs]}
    label, content = out.parts(value)
    labelled = {k: child(item, k, label.dimensions.get(k, ())) for k, item in content.items()}
    return {"kind": label.kind, "fields": labelled}
