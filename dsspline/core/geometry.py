"""Longitude and latitude in degrees, and points on the unit sphere."""

import numpy as np

from dsspline.core.compiled import compiled, inlined
from dsspline.core.rows import Array

EARTH_RADIUS_KM = 6371.0088

# Tracks that cross the dateline are often stored unwrapped, as 20 to 380. Fill values such as
# -999 lie outside, and must not be wrapped onto the map.
LONGITUDE_RANGE = (-360.0, 720.0)


@inlined
def _sine_and_cosine(degrees: float) -> tuple[float, float]:
    # Reducing in degrees is exact, so -180 and 180 give the same bits, as do all longitudes at
    # a pole. The Taylor series are cut where their next term is below 1e-16 at 45 degrees.
    quarter = np.floor(degrees / 90.0 + 0.5)
    t = (degrees - 90.0 * quarter) * (np.pi / 180.0)
    s = t * t
    sine, cosine = 1.0, 1.0
    for k in (16.0, 14.0, 12.0, 10.0, 8.0, 6.0, 4.0, 2.0):
        sine = 1.0 - sine * s * (1.0 / (k * (k + 1.0)))
        cosine = 1.0 - cosine * s * (1.0 / (k * (k - 1.0)))
    sine *= t
    turn = quarter - 4.0 * np.floor(quarter / 4.0)
    odd = (turn == 1.0) | (turn == 3.0)
    first, second = (cosine if odd else sine), (sine if odd else cosine)
    return (-first if turn >= 2.0 else first), (-second if abs(turn - 1.5) < 1.0 else second)


@compiled
def _fill_unit_vectors(lon: Array, lat: Array, x: Array, y: Array, z: Array) -> None:
    for i in range(len(lon)):
        sin_lon, cos_lon = _sine_and_cosine(lon[i])
        sin_lat, cos_lat = _sine_and_cosine(lat[i])
        x[i], y[i], z[i] = cos_lat * cos_lon + 0.0, cos_lat * sin_lon + 0.0, sin_lat + 0.0


def unit_vectors(lon: Array, lat: Array) -> Array:
    """Points on the unit sphere, with shape (3, n)."""
    vectors = np.empty((3, len(lon)))
    lon, lat = (np.require(angle, float, "CW") for angle in (lon, lat))
    _fill_unit_vectors(lon, lat, *vectors)
    return vectors


def longitude_latitude(vectors: Array) -> tuple[Array, Array]:
    """Degrees east (-180 to 180) and north of vectors of any length, with shape (3, n)."""
    x, y, z = vectors
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def chord_to_km(chord: Array | float) -> Array:
    """The distance along the Earth's surface that a chord of the unit sphere spans."""
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(np.asarray(chord) / 2, 1.0))


def local_frame(centre: Array) -> Array:
    """Rows east, north and up at a unit vector: a rotation that takes it to (0, 0, 1)."""
    east = np.cross([0.0, 0.0, 1.0], centre)
    if np.linalg.norm(east) < 1e-6:
        east = np.cross(centre, [1.0, 0.0, 0.0])
    east /= np.linalg.norm(east)
    return np.array([east, np.cross(centre, east), centre])


def mean_direction(vectors: Array) -> Array:
    """The unit vector towards the mean of points (3, n); the north pole when they cancel."""
    mean = vectors.mean(axis=1)
    size = np.linalg.norm(mean)
    return mean / size if size > 1e-6 else np.array([0.0, 0.0, 1.0])
