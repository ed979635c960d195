"""Longitude and latitude in degrees, and points on the unit sphere."""

import math
import re

import numpy as np

from dsspline.core.compiled import compiled, inlined
from dsspline.core.rows import Array

EARTH_RADIUS_KM = 6371.0088

# Tracks that cross the dateline are often stored unwrapped, as 20 to 380. Fill values such as
# -999 lie outside, and must not be wrapped onto the map.
LONGITUDE_RANGE = (-360.0, 720.0)

# Taylor series in t², cut where their next term is below 1e-16 at 45 degrees.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(9))
# Adding this rounds to a whole number, and leaves that number in the last bits.
_ROUNDER = 1.5 * 2.0**52
_ONE, _TWO, _TO_SIGN = np.uint64(1), np.uint64(2), np.uint64(62)
KM_A_DEGREE = math.radians(EARTH_RADIUS_KM)
_KM_A_UNIT = {"km": 1.0, "m": 1e-3} | dict.fromkeys(("°", "deg", "degree", "degrees"), KM_A_DEGREE)
_DISTANCE = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?\s*([a-z°]+)")
_MAX_SPELLING = 40


@inlined
def _signed(value: float, quarters: np.uint64) -> float:
    """The value, negated in the third and fourth quarters of a turn."""
    bits = np.float64(value).view(np.uint64) ^ ((quarters & _TWO) << _TO_SIGN)
    return np.uint64(bits).view(np.float64)


@inlined
def _sine_and_cosine(degrees: float) -> tuple[float, float]:
    # Reducing in degrees is exact, so -180 and 180 give the same bits, as do all longitudes at
    # a pole.
    rounded = degrees / 90.0 + _ROUNDER
    t = (degrees - 90.0 * (rounded - _ROUNDER)) * (np.pi / 180.0)
    a, b, s = _SINE, _COSINE, t * t
    s2 = s * s
    sine = a[1] + s2 * (a[3] + s2 * (a[5] + s2 * a[7])) + s * (a[2] + s2 * (a[4] + s2 * a[6]))
    even = b[2] + s2 * (b[4] + s2 * (b[6] + s2 * b[8]))
    cosine = b[1] + s2 * (b[3] + s2 * (b[5] + s2 * b[7])) + s * even
    sine, cosine = t + t * s * sine, 1.0 + s * cosine
    quarters = np.float64(rounded).view(np.uint64)
    odd = (quarters & _ONE) == _ONE
    first, second = (cosine if odd else sine), (sine if odd else cosine)
    return _signed(first, quarters), _signed(second, quarters + _ONE)


@compiled
def _fill_unit_vectors(lon: Array, lat: Array, x: Array, y: Array, z: Array) -> None:
    # Two short loops overlap better in the processor than one long one.
    for i in range(len(lon)):
        y[i], x[i] = _sine_and_cosine(lon[i])
    for i in range(len(lat)):
        sine, cosine = _sine_and_cosine(lat[i])
        x[i], y[i], z[i] = cosine * x[i] + 0.0, cosine * y[i] + 0.0, sine + 0.0


def unit_vectors(lon: Array, lat: Array) -> Array:
    """Points on the unit sphere, with shape (3, n)."""
    vectors = np.empty((3, len(lon)))
    lon, lat = (np.require(angle, float, ("C", "W")) for angle in (lon, lat))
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


def kilometres(text: str) -> float:
    """A distance such as "50km", "500m" or "0.5deg"; NaN for any other text."""
    found = _DISTANCE.fullmatch(text.strip().lower()) if len(text) <= _MAX_SPELLING else None
    if found is None:
        return math.nan
    digits, exponent, unit = found.groups("")
    return float(digits + exponent) * _KM_A_UNIT.get(unit, math.nan)
