"""The files and Zarr arrays behind xarray's lazy variables.

xarray has no public way to them. So its wrappers are followed by their attributes, and a variable
that looks otherwise than expected has an unknown origin, which costs time but no correctness.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dsspline.core.rows import Array
from dsspline.io.arrays.zarr_store import absent_mask
from dsspline.io.audit import stamps
from dsspline.io.locations import Location
from dsspline.io.tiling import GiantChunks, is_giant

# dask.array.from_array keeps what it wraps in a layer with such a name.
_SOURCE = "original-"
# The layers that only read values or move them about.
_MOVES = (_SOURCE, "open_dataset-", "xarray-", "getitem-", "rechunk-", "concatenate-", "transpose-")


@dataclass(frozen=True)
class Origin:
    """Where a variable's values come from.

    Attributes
    ----------
    sources : xarray's lazy arrays, by their key in the Dask graph; by "" without Dask.
    is_whole : the values come from nothing else.
    is_computed : they are not just those of the sources, selected or joined.
    """

    sources: Mapping[str, Any]
    is_whole: bool
    is_computed: bool

    @staticmethod
    def of(data: Any) -> Origin:
        """Of a Dask array, or of a Variable without one."""
        if not hasattr(data, "dask"):
            is_lazy = _is_opened(source := getattr(data, "_data", None))
            return Origin({"": source} if is_lazy else {}, is_lazy, False)
        layers = getattr(data.dask, "layers", None)
        if layers is None:
            return Origin({}, False, True)
        roots = [name for name in layers if not data.dask.dependencies[name]]
        given = {name: layers[name].get(name) for name in roots if str(name).startswith(_SOURCE)}
        sources = {name: source for name, source in given.items() if _is_opened(source)}
        is_computed = not all(str(name).startswith(_MOVES) for name in layers)
        return Origin(sources, len(sources) == len(roots), is_computed)

    @property
    def arrays(self) -> list[Any]:
        """The Zarr arrays among the sources."""
        return [array for array in map(zarr_array, self.sources.values()) if array is not None]

    @property
    def paths(self) -> list[str]:
        """The local netCDF files among the sources."""
        return [path for path in map(_local_path, self.sources.values()) if path is not None]

    def stamp(self) -> str | None:
        """See `dsspline.io.audit.stamps`."""
        arrays, paths = self.arrays, self.paths
        if not self.is_whole or len(arrays) + len(paths) < len(self.sources):
            return None
        return stamps.joined([stamps.of_arrays(arrays), stamps.of_files(map(Location, paths))])

    def files(self) -> list[Location]:
        """The files and stores, to name them in a message."""
        stores = (getattr(a.store, "root", getattr(a.store, "path", "")) for a in self.arrays)
        named = [Location(str(store)) for store in stores if store]
        return named + [Location(path).current() for path in self.paths]


def _wrappers(source: Any) -> Iterator[Any]:
    while source is not None:
        yield source
        source = getattr(source, "array", None)


def _backend(source: Any) -> Any:
    return [None, *_wrappers(source)][-1]


def _is_opened(source: Any) -> bool:
    return any(kind.__name__ == "BackendArray" for kind in type(_backend(source)).__mro__)


def zarr_array(source: Any) -> Any:
    """The Zarr array that one of xarray's lazy arrays reads, or None."""
    backend = _backend(source)
    is_wrapper = type(backend).__name__ in ("ZarrArrayWrapper", "_OpenArray")
    return backend.get_array() if is_wrapper else None


def _local_path(source: Any) -> str | None:
    path = getattr(getattr(_backend(source), "datastore", None), "_filename", None)
    return os.path.abspath(path) if isinstance(path, str) and os.path.isfile(path) else None


@dataclass(frozen=True, repr=False)
class Sharing:
    """Stands for a source whose giant chunks Dask's chunks may cut, and decodes each once."""

    source: Any
    chunk: tuple[int, ...]
    _giants: GiantChunks = field(default_factory=GiantChunks)

    @staticmethod
    def of(source: Any, encoding: Mapping[Any, Any]) -> Sharing | None:
        """None unless its chunks are giant. `encoding` is that of a variable that reads it."""
        chunk = getattr(zarr_array(source), "chunks", None) or encoding.get("chunksizes") or ()
        is_shared = len(chunk) == source.ndim and is_giant(source.shape, chunk)
        return Sharing(source, tuple(chunk)) if is_shared else None

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the source."""
        return self.source.shape

    def __getitem__(self, index: tuple[Any, ...]) -> Array:
        is_box = all(isinstance(side, slice) and side.step in (None, 1) for side in index)
        chunk = self.chunk if is_box and len(index) == len(self.chunk) else None
        return self._giants.read("", self.shape, chunk, index, lambda i: np.asarray(self.source[i]))


@dataclass(frozen=True, repr=False)
class Masking:
    """Stands for a lazy view of a Zarr array, and masks the values of absent chunks.

    Attributes
    ----------
    picks : what the view selects along each axis of the array; a number where it drops the axis.
    """

    view: Any
    array: Any
    picks: tuple[Any, ...]

    @staticmethod
    def of(view: Any, source: Any) -> Masking | None:
        """For a view of a source; None unless that reads plainly from a Zarr array."""
        array = zarr_array(source)
        keys = [wrapper.key for wrapper in _wrappers(source) if hasattr(wrapper, "key")]
        is_outer = all(type(key).__name__ in ("BasicIndexer", "OuterIndexer") for key in keys)
        if array is None or not is_outer or not view.shape or array.dtype.kind not in "biuf":
            return None
        picks: tuple[Any, ...] = tuple(map(range, array.shape))
        for key in reversed(keys):
            picks = _narrowed(picks, key.tuple)
        shape = tuple(len(pick) for pick in picks if not isinstance(pick, int))
        return Masking(view, array, picks) if shape == view.shape else None

    def __getitem__(self, index: tuple[Any, ...]) -> Array:
        values = np.asarray(self.view[index])
        return masked(values, self.mask(index, values))

    def mask(self, index: tuple[Any, ...], values: Array) -> Array | None:
        """Which of ``view[index]``, the `values`, come from absent chunks."""
        narrowed = _narrowed(self.picks, index)
        picks = [range(pick, pick + 1) if isinstance(pick, int) else pick for pick in narrowed]
        # What xarray has decoded as NaN is missing already.
        mask = absent_mask(self.array, picks, values.reshape(list(map(len, picks))), _is_known)
        return None if mask is None else mask.reshape(values.shape)


def masked(values: Array, mask: Array | None) -> Array:
    """A masked array, which Dask's slices and joins keep so; a plain one without a mask."""
    return values if mask is None else np.ma.MaskedArray(values, mask)


def with_sources(lazy: Any, sources: Mapping[str, Any]) -> Any:
    """A Dask array that reads from other sources in place of those with these keys."""
    if not sources:
        return lazy
    graph = lazy.dask
    layers = {**graph.layers, **{key: {key: source} for key, source in sources.items()}}
    return type(lazy)(type(graph)(layers, graph.dependencies), lazy.name, lazy.chunks, meta=lazy)


def _is_known(value: Array) -> bool:
    return bool(value == value)


def _narrowed(picks: tuple[Any, ...], index: tuple[Any, ...]) -> tuple[Any, ...]:
    sides = iter(index)
    return tuple(p if isinstance(p, int) else _picked(p, next(sides, slice(None))) for p in picks)


def _picked(pick: range | Array, side: Any) -> Any:
    if isinstance(side, slice):
        return pick[side]
    if np.ndim(side) == 0:
        return int(pick[int(side)])
    side = np.asarray(side, np.int64) % max(len(pick), 1)
    return pick.start + pick.step * side if isinstance(pick, range) else pick[side]
