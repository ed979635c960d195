"""Where the mesh of a map through time lies: on a plane, on the globe, or on a flat map of a part.

Every level of a pyramid is solved for every step. A region's own rectangle has far fewer levels
and nodes than the globe's tiles around it, so a region is laid flat.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dsspline.bases.mesh.basis import Outline
from dsspline.bases.mesh.lattice import HEIGHT, Globe, from_stereographic, stereographic
from dsspline.bases.stepped.prior import Waves
from dsspline.bases.tiles.atlas import RATIO, Atlas, Pyramid
from dsspline.core.geometry import EARTH_RADIUS_KM, longitude_latitude, unit_vectors
from dsspline.core.rows import Array
from dsspline.core.stored import stored

# So far from its centre, in km, the flat map stretches lengths by a tenth.
FLAT_REACH = 4_000.0
# The top of a pyramid is solved whole, as the one tile with this number.
TOP = 0


@stored("ground")
@dataclass(frozen=True)
class Ground:
    """A pyramid. With a `centre`, its plane is the stereographic map about that unit vector."""

    pyramid: Pyramid
    centre: tuple[float, ...] | None = None

    @staticmethod
    def over(region: Outline | None, spacing: float, most_top: int) -> Ground:
        """The one over a region, or with None over the globe."""
        if region is None:
            return Ground(Pyramid.on_globe(spacing, most_top))
        return Ground(Pyramid.on_plane(region.low, region.high, spacing, most_top), region.centre)

    @cached_property
    def waves(self) -> Waves:
        """Those of the finest mesh."""
        top, depth = self.pyramid.top, self.pyramid.depth
        radius = EARTH_RADIUS_KM / self.pyramid.spacing if isinstance(top, Globe) else math.inf
        return Waves(top.n_nodes * HEIGHT * RATIO ** (2 * depth), radius)

    def places(self, embedded: Array) -> Array:
        """Points of `Mesh.embed` as `Atlas.locate` takes them."""
        return embedded if self.centre is None else stereographic(embedded, self.centre)

    def coordinates(self, nodes: Array) -> tuple[Array, Array]:
        """Nodes of the finest level, in the user's coordinates."""
        u, v = self.pyramid.coordinates(nodes)
        return (u, v) if self.centre is None else from_stereographic(u, v, self.centre)


def with_graticule(region: Outline, lon: Array, lat: Array) -> Outline | None:
    """A region of the globe, widened to the meridians and parallels around some of its points.

    Those bound its maps. It is None if that takes it too far from its centre.
    """
    if region.centre is None:
        return region
    middle = longitude_latitude(np.array(region.centre)[:, None])[0]
    east = (lon - middle + 180) % 360 - 180
    west, far = (-180, 180) if np.ptp(east) > 180 else (east.min(), east.max())
    box = np.meshgrid(middle + np.linspace(west, far, 65), np.linspace(lat.min(), lat.max(), 65))
    flat = stereographic(unit_vectors(*map(np.ravel, box)), region.centre)
    if np.hypot(*flat).max() > FLAT_REACH:
        return None
    low, high = np.minimum(region.low, flat.min(axis=1)), np.maximum(region.high, flat.max(axis=1))
    return Outline(low, high, region.centre)


def tiles_of(atlas: Atlas, triangles: Array) -> Array:
    """The tiles of some triangles."""
    return np.full(len(triangles), TOP) if atlas.is_top else atlas.tiles_of(triangles)
