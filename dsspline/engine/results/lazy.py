"""Lazy results: a function of points, mapped over chunks."""

from __future__ import annotations

import math
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dsspline.core.rows import Array
from dsspline.engine.parcel import Parcel, check_default_cluster
from dsspline.engine.resources import blas_threads

# About a tenth of a second of work at a thousand knots.
POINTS_A_CHUNK = 32_768
MAX_CHUNKS = 4_096
_LAYERS = 16


def is_lazy(array: Any) -> bool:
    """Whether an array is Dask's."""
    return hasattr(array, "__dask_graph__")


def chunk_shape(shape: Sequence[int]) -> tuple[int, ...]:
    """Regular chunks, as Zarr needs, that keep the last dimensions whole where they can."""
    room, chunks = max(POINTS_A_CHUNK, int(np.prod(shape, dtype=float)) // MAX_CHUNKS), []
    for size in reversed(shape):
        chunks.append(_even_length(size, room))
        room //= chunks[-1]
    return tuple(reversed(chunks))


def square_chunks(shape: Sequence[int]) -> tuple[int, ...]:
    """Regular chunks that are about as long as wide in the last two dimensions."""
    if len(shape) < 2:
        return chunk_shape(shape)
    room = max(4 * POINTS_A_CHUNK, math.prod(shape) // MAX_CHUNKS)
    width = _even_length(shape[-1], max(math.isqrt(room), room // max(shape[-2], 1)))
    return *[1] * (len(shape) - 2), _even_length(shape[-2], room // width), width


def deep_chunks(shape: Sequence[int], room: int) -> tuple[int, ...]:
    """Regular chunks that are square in the last two dimensions, and hold several such layers."""
    if len(shape) < 2:
        return tuple(_even_length(size, room) for size in shape)
    room = max(room, math.prod(shape) // MAX_CHUNKS)
    area = room // min(max(math.prod(shape[:-2]), 1), _LAYERS)
    chunks = [_even_length(shape[-1], max(math.isqrt(area), area // max(shape[-2], 1)))]
    chunks.append(_even_length(shape[-2], area // chunks[0]))
    for size in reversed(shape[:-2]):
        chunks.append(_even_length(size, room // math.prod(chunks)))
    return tuple(reversed(chunks))


def map_points(
    function: Callable[..., Array],
    arrays: Sequence[Any],
    n_parts: int,
    shape: tuple[int, ...],
    chunking: Callable[[Sequence[int]], tuple[int, ...]] = chunk_shape,
) -> Any:
    """Stack ``function(part, *blocks)`` lazily, as an array of shape (n_parts, *shape, *points).

    The arrays have the same dimensions, of length 1 where they broadcast. The function, which
    holds a model, is one key of the graph and travels to each worker once.
    """
    import dask
    import dask.array as da

    check_default_cluster()
    points = np.broadcast_shapes(*(array.shape for array in arrays))
    # Along the dimensions of the lazy arrays, the others take on their chunks.
    lazy = [array for array in arrays if is_lazy(array)]
    chunks = tuple(
        -1 if any(array.shape[axis] != 1 for array in lazy) else length
        for axis, length in enumerate(chunking(points))
    )
    axes = tuple(range(len(shape) + 1, len(shape) + 1 + len(points)))
    operands: list[Any] = []
    for array in arrays:
        operands += [array if is_lazy(array) else da.from_array(array, chunks), axes]
    token = uuid.uuid4().hex
    shared = dask.delayed(Parcel(function), name=f"model-{token}", traverse=False)
    own_axes = dict(enumerate(shape, start=1))
    return da.blockwise(
        _call,
        (0, *own_axes, *axes),
        *(shared, None, da.arange(n_parts, chunks=1), (0,), *operands),
        new_axes=own_axes,
        name=f"predict-{token}",
        meta=np.empty((0,) * (1 + len(shape) + len(points))),
    )


def _even_length(size: int, most: int) -> int:
    pieces = -(-size // max(most, 1))
    return max(-(-size // max(pieces, 1)), 1)


def _call(shared: Parcel[Callable[..., Array]], part: Array, *blocks: Array) -> Array:
    with blas_threads(1):
        return shared.content(int(part[0]), *blocks)[None]
