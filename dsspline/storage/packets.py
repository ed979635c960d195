"""Packets: the bulky arrays of a large model, each set of which is read only when it is wanted.

A packet is named by the hash of its bytes, so it is the same one in memory, in a scratch folder
and in a saved model, and every read from a disk is checked.

The bytes are the length of a header as 8 bytes, the header, and the arrays. The header is JSON,
and gives each array's name, type and shape. Each array starts at a multiple of 16 bytes.
"""

from __future__ import annotations

import hashlib
import json
import math
import threading
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any, Protocol

import numpy as np

from dsspline.core.rows import Array
from dsspline.errors import StorageError

Arrays = Mapping[str, Array]

# A model whose packets hold less is kept in memory, and depends on no file.
MOST_BYTES_IN_MEMORY = 200_000_000
_ALIGNMENT = 16
# Neighbouring tasks read the same tiles.
_MOST_CACHED_BYTES = 64_000_000

_cache: OrderedDict[str, bytes] = OrderedDict()
_cache_lock = threading.Lock()


class Holder(Protocol):
    """Where the bytes of a packet lie."""

    def read(self, key: str, size: int) -> bytes:
        """The bytes; raises OSError or LookupError if they are gone."""

    def lost(self) -> str:
        """The message for bytes that are gone or damaged."""


@dataclass(frozen=True)
class Packet:
    """Named arrays, by the hash and the length of their bytes."""

    key: str
    size: int
    holder: Holder | bytes = field(compare=False, repr=False)

    @staticmethod
    def of(arrays: Arrays) -> Packet:
        """Pack arrays of numbers, in memory."""
        little = {k: np.asarray(v, v.dtype.newbyteorder("<"), "C") for k, v in arrays.items()}
        header = json.dumps([(k, v.dtype.str, v.shape) for k, v in little.items()]).encode()
        parts = [
            len(header).to_bytes(8, "little") + header,
            *(v.tobytes() for v in little.values()),
        ]
        content = b"".join(part.ljust(_aligned(len(part)), b"\0") for part in parts)
        return Packet(_key(content), len(content), content)

    def content(self) -> bytes:
        """The bytes, checked."""
        if isinstance(self.holder, bytes):
            return self.holder
        try:
            content = self.holder.read(self.key, self.size)
        except (OSError, LookupError):
            raise StorageError(self.holder.lost()) from None
        if _key(content) != self.key:
            raise StorageError(self.holder.lost())
        return content

    def open(self) -> dict[str, Array]:
        """The arrays, which are read-only."""
        content = self.holder if isinstance(self.holder, bytes) else _cached(self)
        length = int.from_bytes(content[:8], "little")
        arrays, start = {}, _aligned(8 + length)
        for name, dtype, shape in json.loads(content[8 : 8 + length]):
            arrays[name] = np.frombuffer(content, dtype, math.prod(shape), start).reshape(shape)
            start += _aligned(arrays[name].nbytes)
        return arrays


def packets_in(value: Any) -> Iterator[Packet]:
    """Every packet in a tree of stored classes."""
    if isinstance(value, Packet):
        yield value
    for part in _parts(value).values():
        yield from packets_in(part)


def in_memory(value: Any) -> Any:
    """A tree of stored classes with all its packets read."""
    if isinstance(value, Packet):
        return replace(value, holder=value.content())
    if next(packets_in(value), None) is None:
        return value
    parts = {name: in_memory(part) for name, part in _parts(value).items()}
    if isinstance(value, tuple | dict):
        return tuple(parts.values()) if isinstance(value, tuple) else parts
    return replace(value, **parts)


def _parts(value: Any) -> Mapping[Any, Any]:
    if isinstance(value, tuple | dict):
        return dict(enumerate(value)) if isinstance(value, tuple) else value
    if is_dataclass(value) and not isinstance(value, Packet):
        return {item.name: getattr(value, item.name) for item in fields(value) if item.init}
    return {}


def _key(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def _aligned(n_bytes: int) -> int:
    return -(-n_bytes // _ALIGNMENT) * _ALIGNMENT


def _cached(packet: Packet) -> bytes:
    with _cache_lock:
        if packet.key in _cache:
            _cache.move_to_end(packet.key)
            return _cache[packet.key]
    content = packet.content()
    with _cache_lock:
        _cache[packet.key] = content
        excess = sum(map(len, _cache.values())) - _MOST_CACHED_BYTES
        while excess > 0:
            excess -= len(_cache.popitem(last=False)[1])
    return content
