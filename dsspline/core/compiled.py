"""The one way in which this package compiles a function, with a cache that cannot stop a fit."""

from __future__ import annotations

import hashlib
import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

_DIGEST_BYTES = hashlib.sha256().digest_size

# Fused multiply-adds only: reordered sums would undo the compensated arithmetic of the kernels.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


class TolerantCache(FunctionCache):
    """Compiles again what it cannot read, and goes without what it cannot write."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Under a name of their own, since Numba's plain cache would misread these files.
        name, stamp = f"{self._impl.filename_base}.checked", self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, name, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """The compiled function, or None."""
        with suppress(OSError):
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        """Keep a compiled function if the disk takes it."""
        with suppress(OSError):
            super().save_overload(sig, data)


class _CheckedFiles(IndexDataCacheFile):
    """An index and its data files, each of which ends in a digest that pickle ignores.

    Damage within machine code would unpickle without an error, and then crash or miscalculate.
    A file that fails its digest counts as absent, so the next compilation replaces it.
    """

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (self._identity(key), data))

    def load(self, key: Any) -> Any:
        # Numba writes the index first and reuses file names. After a full disk or a race, the
        # index can so point at a whole file of another signature or of an older source.
        identity, data = super().load(key) or (None, None)
        return data if identity == self._identity(key) else None

    def _identity(self, key: Any) -> tuple[Any, ...]:
        return self._source_stamp, key

    def _load_index(self) -> dict[Any, str]:
        return super()._load_index() if self._is_whole(self._index_path) else {}

    def _load_data(self, name: str) -> Any:
        return super()._load_data(name) if self._is_whole(self._data_path(name)) else None

    @contextmanager
    def _open_for_write(self, filepath: str) -> Iterator[io.BytesIO]:
        buffer = io.BytesIO()
        yield buffer
        with super()._open_for_write(filepath) as file:
            file.write(buffer.getvalue() + self._digest(buffer.getvalue()))

    def _is_whole(self, path: str) -> bool:
        try:
            content = Path(path).read_bytes()
        except OSError:
            return False
        return content[-_DIGEST_BYTES:] == self._digest(content[:-_DIGEST_BYTES])

    def _digest(self, content: bytes) -> bytes:
        # With Numba's version, so that the objects of another one are never unpickled.
        return hashlib.sha256(self._version.encode() + content).digest()


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first call, without the GIL, and keep the result on disk where possible."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    # A read-only install with no writable home has nowhere to cache.
    with suppress(RuntimeError, OSError):
        dispatcher._cache = TolerantCache(function)  # Where cache=True puts Numba's own.
    return dispatcher


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile into each calling loop, so that the loop still vectorises."""
    return numba.njit(inline="always", **_OPTIONS)(function)
