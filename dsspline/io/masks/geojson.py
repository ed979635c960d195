"""The rings of a user's polygons, closed, oriented and, on the globe, in one piece."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dsspline.core.geometry import LONGITUDE_RANGE
from dsspline.core.rows import Array
from dsspline.errors import InputError

# A side that spans more degrees than these is taken the short way round, across the dateline.
_LONGEST_SIDE = 270.0
_PARTS = {
    "FeatureCollection": "features",
    "GeometryCollection": "geometries",
    "Feature": "geometry",
}


def is_geometry(given: Any) -> bool:
    """Whether it is GeoJSON as a mapping, has `__geo_interface__`, or is a list of such."""
    if isinstance(given, list | tuple):
        return bool(given) and all(map(is_geometry, given))
    is_typed = isinstance(given, Mapping) and isinstance(given.get("type"), str)
    return is_typed or hasattr(given, "__geo_interface__")


def rings_of(given: Any, on_globe: bool, what: str) -> list[Array]:
    """Anticlockwise rings around areas and clockwise ones around holes, each of shape (n, 2)."""
    rings = []
    for polygon in _polygons(given, what):
        for place, positions in enumerate(polygon):
            ring = _closed(positions, what)
            ring = _in_one_piece(ring, what) if on_globe else ring
            u, v = (ring - ring[0]).T
            if area := np.sum(u[:-1] * v[1:] - u[1:] * v[:-1]):
                rings.append(ring if (area > 0) == (place == 0) else ring[::-1])
    if not rings:
        raise InputError(f"{what} has no polygon with an area. Give a Polygon or a MultiPolygon.")
    return rings


def _polygons(given: Any, what: str) -> Iterator[Any]:
    match getattr(given, "__geo_interface__", given):
        case None:  # A feature may have no geometry.
            pass
        case [*parts]:
            for part in parts:
                yield from _polygons(part, what)
        case {"type": str(kind), **rest} if _PARTS.get(kind) in rest:
            yield from _polygons(rest[_PARTS[kind]], what)
        case {"type": "Polygon", "coordinates": [*rings]}:
            yield rings
        case {"type": "MultiPolygon", "coordinates": [*polygons]} if all(
            isinstance(own, list | tuple | np.ndarray) for own in polygons
        ):
            yield from polygons
        case {"type": "Point" | "MultiPoint" | "LineString" | "MultiLineString" as kind}:
            raise InputError(f"{what} holds a {kind}, which has no area. Give polygons only.")
        case _:
            raise InputError(
                f"{what} is not GeoJSON of polygons. Give, for example, "
                "{'type': 'Polygon', 'coordinates': [[[0, 0], [9, 0], [9, 9], [0, 0]]]}."
            )


def _closed(positions: Any, what: str) -> Array:
    try:
        ring = np.array(positions, dtype=float)
    except (TypeError, ValueError):
        ring = np.empty(0)
    if ring.ndim != 2 or ring.shape[1] < 2 or len(ring) < 3 or not np.isfinite(ring[:, :2]).all():
        raise InputError(
            f"A ring of {what} is not three or more pairs of finite numbers. A polygon's "
            "coordinates are a list of rings, as in [[[0, 0], [9, 0], [9, 9], [0, 0]]]."
        )
    ring = ring[:, :2]
    ring = ring if (ring[0] == ring[-1]).all() else np.vstack([ring, ring[:1]])
    return ring[np.append(True, np.diff(ring, axis=0).any(axis=1))]


def _in_one_piece(ring: Array, what: str) -> Array:
    """With no jump at the dateline. A ring that then goes round the globe holds the nearer pole."""
    lon, lat = ring.T
    if np.abs(lat).max() > 90.001 or not (lon == lon.clip(*LONGITUDE_RANGE)).all():
        raise InputError(
            f"{what} reaches {lon[np.abs(lon).argmax()]:g} east and {lat[np.abs(lat).argmax()]:g} "
            "north, which is not on the globe. Give degrees (EPSG:4326), with the longitude first."
        )
    steps = np.diff(lon)
    # A whole turn is the side of a band or a cap, unless the ring goes on as it came.
    goes_on = (np.roll(steps, 1) * steps < 0) & (np.roll(steps, -1) * steps < 0)
    is_turn = np.abs(steps) > 360 - 1e-6
    jumps = np.where(is_turn, goes_on, np.abs(steps) > _LONGEST_SIDE) & (np.abs(lat[1:]) < 90)
    turns = np.append(0, np.cumsum(-np.sign(steps) * jumps))
    ring = np.column_stack([lon + 360.0 * turns, lat])
    if not turns[-1]:
        return ring
    pole = np.copysign(90.0, lat.mean())
    return np.vstack([ring, [ring[-1, 0], pole], [ring[0, 0], pole], ring[0]])
