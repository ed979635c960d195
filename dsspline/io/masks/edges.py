"""Evenly spread points on the edge of an area, from straight sides that include that edge."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from dsspline.core.rows import Array

Box = tuple[float, float, float, float]

# One point is kept in each square of this many steps, whose diagonal is then about one step.
_SQUARE = 0.75
_POINTS_AT_A_TIME = 200_000


def counting(counts: Array) -> tuple[Array, Array]:
    """Each index as often as its count, and 0, 1, 2, ... beside the repeats of each."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]


def along(sides: Array, step: float) -> tuple[Array, Array]:
    """The middles (2, n) of pieces no longer than a step, and the side of each."""
    spans = sides[2:] - sides[:2]
    counts = np.ceil(np.hypot(*spans) / step).astype(np.int64)
    owners, places = counting(counts)
    return sides[:2, owners] + spans[:, owners] * ((places + 0.5) / counts[owners]), owners


def in_box(u: Array, v: Array, box: Box, on_globe: bool, reach: Array | float = 0.0) -> Array:
    """Which points lie in (west, east, south, north), or within some reach of it."""
    west, east, south, north = box
    across = (u - west + reach) % 360.0 if on_globe else u - west + reach
    within = (across >= 0) & (across <= east - west + 2 * reach)
    return np.asarray(within & (v >= south - reach) & (v <= north + reach))


def shortest_arc(starts: Array, ends: Array) -> tuple[float, float]:
    """The circle less the widest gap that some ranges of longitude leave."""
    turns = 360.0 * np.floor((starts + 180.0) / 360.0)
    order = np.argsort(starts - turns)
    starts, ends = (starts - turns)[order], (ends - turns)[order]
    reached = np.maximum.accumulate(np.append(ends.max() - 360.0, ends[:-1]))
    widest = int(np.argmax(starts - reached))
    if starts[widest] - reached[widest] < 1e-9:
        return -180.0, 180.0
    return float(starts[widest]), float(reached[widest] + 360.0 if widest else ends.max())


def on_edge(
    batches: Iterable[Array],
    contains: Callable[[Array, Array], Array],
    step: float,
    box: Box | None,
    on_globe: bool,
) -> Array:
    """Points (2, n) on those sides that have the area on one hand only.

    The others are seams: the dateline, a pole, or a border between two polygons.
    """
    kept = [np.empty((2, 0))]
    for sides in _pieces(batches, step, box, on_globe):
        points, owners = along(sides, step / 2)
        du, dv = (sides[2:] - sides[:2])[:, owners]
        lengths = np.hypot(du, dv)
        aside = np.array([-dv, du]) * (1e-4 * np.minimum(lengths, step) / lengths)
        hands = [points + aside, points - aside]
        left, right = (contains(u, v.clip(-90, 90) if on_globe else v) for u, v in hands)
        points = points[:, left != right]
        if box is not None:
            points = points[:, in_box(points[0], points[1], box, on_globe)]
        if on_globe:
            points[0] = (points[0] + 180.0) % 360.0 - 180.0
        kept.append(_thinned(points, step))
    return _thinned(np.hstack(kept), step)


def _pieces(
    batches: Iterable[Array], step: float, box: Box | None, on_globe: bool
) -> Iterator[Array]:
    """The sides near a box, so few at a time that their points take little memory."""
    for sides in batches:
        lengths = np.hypot(*(sides[2:] - sides[:2]))
        if box is not None:
            near = in_box(sides[0], sides[1], box, on_globe, lengths)
            sides, lengths = sides[:, near], lengths[near]
        shares = np.cumsum(np.ceil(2 * lengths / step)) // _POINTS_AT_A_TIME
        yield from np.split(sides, np.flatnonzero(np.diff(shares)) + 1, axis=1)


def _thinned(points: Array, step: float) -> Array:
    if not points.size:
        return points
    squares = np.floor(points / (_SQUARE * step)).astype(np.int64)
    columns, rows = squares - squares.min(axis=1, keepdims=True)
    return points[:, np.unique(rows * (columns.max() + 1) + columns, return_index=True)[1]]
