"""Extending a rectangle by whole cells, so that its nodes keep their places and sums stay true."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dsspline.bases.mesh.lattice import HEIGHT, Rectangle
from dsspline.bases.mesh.sums import MeshSums
from dsspline.core.rows import Array
from dsspline.errors import InputError

# Rounding must not put a row that is judged to be inside on the other side of the edge.
_SLACK = 1e-5


def holds(rectangle: Rectangle, low: Array, high: Array) -> bool:
    """Whether all of a box lies on the mesh."""
    first, last = _reach(rectangle)
    return bool((first <= low).all() and (high <= last).all())


def grown(rectangle: Rectangle, low: Array, high: Array) -> Rectangle:
    """The mesh with the cells that a box and its margin need besides."""
    first, last = _reach(rectangle)
    least, most = np.minimum(first, low), np.maximum(last, high)
    margin = float(np.min(least - Rectangle.around(least, most, rectangle.spacing).origin))
    # Every other line is shifted, so lines come in pairs.
    steps = rectangle.spacing * np.array([1, 2 * HEIGHT])
    before = np.ceil(np.maximum(first - low + margin, 0) / steps)
    across, pairs = before + np.ceil(np.maximum(high + margin - last, 0) / steps)
    return replace(
        rectangle,
        origin=tuple((rectangle.origin - before * steps).tolist()),
        n_lines=rectangle.n_lines + 2 * int(pairs),
        width=rectangle.width + int(across),
    )


def renumbered(sums: MeshSums, old: Rectangle, new: Rectangle) -> MeshSums:
    """The same sums on the grown mesh. The nodes keep their order, so the matrices stay."""
    shift = np.subtract(old.origin, new.origin) / (old.spacing * np.array([1, HEIGHT]))
    across, up = np.rint(shift).astype(np.int64)
    line, place = np.divmod(sums.nodes, old.width)
    return replace(sums, nodes=(line + up) * new.width + place + across)


def too_far(label: str, cause: str) -> InputError:
    """The error for new rows that no extension can take in."""
    return InputError(
        f"Some new rows lie so far beyond the mesh that {label} cannot be extended to them: "
        f"{cause}. Fit all the data again, which lays a new mesh, or update without those rows."
    )


def _reach(rectangle: Rectangle) -> tuple[Array, Array]:
    """The corners of the box that lies wholly on the mesh, whose sides are jagged."""
    steps = rectangle.spacing * np.array([1, HEIGHT])
    first, last = np.array([0.5, 0.0]), np.array([rectangle.width, rectangle.n_lines]) - 1.0
    return rectangle.origin + steps * (first + _SLACK), rectangle.origin + steps * (last - _SLACK)
