"""Summaries as files without pickle: a JSON tree whose leaves point at the arrays of an .npz."""

from __future__ import annotations

import dataclasses
import hashlib
import json
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from importlib import import_module
from typing import IO, Any

import numpy as np
import scipy.sparse

from dsspline.core.rows import Array
from dsspline.core.stored import is_added, is_digested

_PLAIN = (type(None), bool, int, float, str)
_SEQUENCES: dict[str, Any] = {"tuple": tuple, "list": list, "set": set, "frozenset": frozenset}
_COMPRESSED = ("csr", "csc")


class UnknownClassError(Exception):
    """A file names a class that this release lacks, or gives it other fields."""


def write(file: IO[bytes], value: Any) -> None:
    """Store a tree of the package's dataclasses, containers, arrays and scalars."""
    arrays: dict[str, Any] = {}

    def put(array: Array) -> str:
        name = f"array{len(arrays)}"
        arrays[name] = array
        return name

    tree = json.dumps(_encode(value, put)).encode()
    np.savez(file, tree=np.frombuffer(tree, np.uint8), **arrays)


def read(file: IO[bytes]) -> Any:
    """Invert `write`. The archive's checksums reveal damage."""
    with np.load(file, allow_pickle=False) as arrays:
        return _decode(json.loads(arrays["tree"].tobytes()), arrays)


def _encode(value: Any, put: Callable[[Array], str]) -> Any:
    kind = type(value)
    if kind in _PLAIN:
        return value
    if isinstance(value, np.generic):
        return ["scalar", put(np.asarray(value))]
    if isinstance(value, np.ndarray) and value.dtype == object:
        return ["objects", value.shape, [_encode(item, put) for item in value.flat]]
    if isinstance(value, np.ndarray):
        return ["array", put(value)]
    if isinstance(value, bytes):
        return ["bytes", value.hex()]
    if kind in _SEQUENCES.values():
        return [kind.__name__, [_encode(item, put) for item in value]]
    if isinstance(value, Counter):
        return ["counter", _encode(dict(value), put)]
    if isinstance(value, Mapping):
        return ["dict", [[_encode(k, put), _encode(v, put)] for k, v in value.items()]]
    if scipy.sparse.issparse(value):
        return ["sparse", kind.__name__, value.shape, _encode(_sparse_parts(value), put)]
    if _is_our_record(kind):
        fields = {name: _encode(getattr(value, name), put) for name in _field_names(kind)}
        return ["record", kind.__module__, kind.__qualname__, fields]
    raise TypeError(f"A checkpoint cannot hold a {kind.__module__}.{kind.__qualname__}.")


def _decode(tree: Any, arrays: Mapping[str, Array]) -> Any:
    if not isinstance(tree, list):
        return tree
    match tree:
        case ["scalar", name]:
            return arrays[name][()]
        case ["objects", shape, items]:
            return np.fromiter((_decode(item, arrays) for item in items), object).reshape(shape)
        case ["array", name]:
            return arrays[name]
        case ["bytes", digits]:
            return bytes.fromhex(digits)
        case ["counter", counts]:
            return Counter(_decode(counts, arrays))
        case ["dict", pairs]:
            return {_decode(key, arrays): _decode(item, arrays) for key, item in pairs}
        case ["sparse", name, shape, parts]:
            return _sparse(name, tuple(shape), _decode(parts, arrays))
        case ["record", module, name, fields]:
            return _record(module, name, {k: _decode(v, arrays) for k, v in fields.items()})
        case [kind, items]:
            return _SEQUENCES[kind](_decode(item, arrays) for item in items)
    raise ValueError("not a checkpoint's tree")


def _sparse_parts(matrix: Any) -> tuple[Any, ...]:
    if matrix.format in _COMPRESSED:
        return matrix.data, matrix.indices, matrix.indptr
    entries = matrix.tocoo()
    return entries.data, entries.coords


def _sparse(name: str, shape: tuple[int, ...], parts: tuple[Any, ...]) -> Any:
    layout, family = name.split("_")
    if family not in ("array", "matrix"):
        raise UnknownClassError(name)
    stored = layout if layout in _COMPRESSED else "coo"
    return getattr(scipy.sparse, f"{stored}_{family}")(parts, shape=shape).asformat(layout)


def _is_our_record(kind: Any) -> bool:
    named_tuple = isinstance(kind, type) and issubclass(kind, tuple) and hasattr(kind, "_fields")
    record = named_tuple or (isinstance(kind, type) and dataclasses.is_dataclass(kind))
    return record and kind.__module__.startswith("dsspline.")


def _field_names(kind: Any) -> list[str]:
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(kind._fields)


def _added_defaults(kind: Any) -> dict[str, Any]:
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return {field.name: field.default for field in fields if is_added(field)}


def _record(module: str, name: str, fields: dict[str, Any]) -> Any:
    kind: Any = None
    if module.startswith("dsspline.") and "__" not in module:  # Importing __main__ would run it.
        try:
            kind = getattr(import_module(module), name, None)
        except ImportError:
            kind = None
    fields = _added_defaults(kind) | fields
    if not _is_our_record(kind) or set(fields) != set(_field_names(kind)):
        raise UnknownClassError(f"{module}.{name}")
    if not dataclasses.is_dataclass(kind):
        return kind(**fields)
    # The fields are restored as they were: a constructor might normalise them a second time.
    record = object.__new__(kind)  # type: ignore[arg-type]  # It is a class, checked above.
    for field, value in fields.items():
        object.__setattr__(record, field, value)
    return record


def fingerprint(value: Any) -> str:
    """A digest of a value's content that is the same in any process."""
    digest = hashlib.sha256()
    for piece in _pieces(value):
        digest.update(len(piece).to_bytes(8, "little") + piece)
    return digest.hexdigest()[:20]


def _pieces(value: Any) -> Iterator[bytes]:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, (*_PLAIN, bytes)):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield f"{value.dtype}{value.shape}".encode()
        yield value.tobytes()
    else:
        parts = _parts(value)
        kind = dict if isinstance(value, Mapping) else type(value)
        yield f"{kind.__qualname__}({len(parts)})".encode()
        for part in parts:
            yield from _pieces(part)


def _parts(value: Any) -> list[Any]:
    if isinstance(value, np.ndarray):
        return list(value.flat)
    if isinstance(value, tuple | list):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(map(fingerprint, value))
    if isinstance(value, Mapping):
        return list(value.items())
    if scipy.sparse.issparse(value):
        return [value.shape, _sparse_parts(value)]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if hasattr(value, "__qualname__"):  # A function, a bound method or a class.
        return [value.__qualname__, getattr(value, "__self__", None)]
    if dataclasses.is_dataclass(value):
        fields = [(field, getattr(value, field.name)) for field in dataclasses.fields(value)]
        return [item for field, item in fields if is_digested(field, item)]
    # The attributes of other objects may be caches, which differ from run to run.
    return []
