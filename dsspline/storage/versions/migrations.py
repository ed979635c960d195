"""Bringing a manifest of an earlier format up to the present one, in models and checkpoints."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

Fields = dict[str, Any]

FORMAT_VERSION = 2


def _without(name: str) -> Callable[[Fields], Fields]:
    return lambda fields: {key: item for key, item in fields.items() if key != name}


def _renamed(old: str, new: str) -> Callable[[Fields], Fields]:
    return lambda fields: {new if key == old else key: item for key, item in fields.items()}


# For each format, what turns the fields of each kind that changed into those of the next format.
MIGRATIONS: dict[int, dict[str, Callable[[Fields], Fields]]] = {
    1: {
        "mesh_posterior": _without("sums"),  # Its group has the same ones.
        "model": _renamed("condensation", "report"),
    },
}


def migrated(manifest: Any, version: int) -> Any:
    """A manifest of some version, as one of `FORMAT_VERSION`."""
    for step in range(version, FORMAT_VERSION):
        manifest = _changed(manifest, MIGRATIONS[step])
    return manifest


def _changed(node: Any, changes: dict[str, Callable[[Fields], Fields]]) -> Any:
    match node:
        case list():
            return [_changed(item, changes) for item in node]
        case {"kind": kind, "fields": fields}:
            fields = changes.get(kind, dict)(fields)
            return {"kind": kind, "fields": {k: _changed(v, changes) for k, v in fields.items()}}
        case dict():
            return {key: _changed(item, changes) for key, item in node.items()}
    return node
