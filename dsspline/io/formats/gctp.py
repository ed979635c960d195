"""The projection and the corners of an HDF-EOS grid, from the codes of GCTP into CF's terms."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dsspline.core.rows import Array

GEOGRAPHIC = "latitude_longitude"

# By sphere code, the semi-major and the semi-minor axis.
_SPHEROIDS = (
    (6378206.4, 6356583.8),  # Clarke 1866
    (6378249.145, 6356514.86955),  # Clarke 1880
    (6377397.155, 6356078.96284),  # Bessel
    (6378157.5, 6356772.2),  # International 1967
    (6378388.0, 6356911.94613),  # International 1909
    (6378135.0, 6356750.519915),  # WGS 72
    (6377276.3452, 6356075.4133),  # Everest
    (6378145.0, 6356759.769356),  # WGS 66
    (6378137.0, 6356752.31414),  # GRS 1980
    (6377563.396, 6356256.91),  # Airy
    (6377304.063, 6356103.039),  # Modified Everest
    (6377340.189, 6356034.448),  # Modified Airy
    (6378137.0, 6356752.314245),  # WGS 84
    (6378155.0, 6356773.3205),  # Southeast Asia
    (6378160.0, 6356774.719),  # Australian National
    (6378245.0, 6356863.0188),  # Krassovsky
    (6378270.0, 6356794.343479),  # Hough
    (6378166.0, 6356784.283666),  # Mercury 1960
    (6378150.0, 6356768.337303),  # Modified Mercury 1968
    (6370997.0, 6370997.0),
    (6371228.0, 6371228.0),  # The first EASE-Grid
    (6371007.181, 6371007.181),  # MODIS
)
_DEFAULT_SPHERE = 19
_MERIDIAN, _ORIGIN = "longitude_of_central_meridian", "longitude_of_projection_origin"
_LATITUDE, _PARALLEL = "latitude_of_projection_origin", "standard_parallel"
# CF's name for a projection, and for its fifth and sixth parameters, which are angles.
_PROJECTIONS = {
    "SNSOID": ("sinusoidal", _ORIGIN),
    "PS": ("polar_stereographic", "straight_vertical_longitude_from_pole", _PARALLEL),
    "LAMAZ": ("lambert_azimuthal_equal_area", _ORIGIN, _LATITUDE),
    "CEA": ("lambert_cylindrical_equal_area", _MERIDIAN, _PARALLEL),
    "BCEA": ("lambert_cylindrical_equal_area", _MERIDIAN, _PARALLEL),
    "ALBERS": ("albers_conical_equal_area", _MERIDIAN, _LATITUDE),
    "LAMCC": ("lambert_conformal_conic", _MERIDIAN, _LATITUDE),
    "TM": ("transverse_mercator", _MERIDIAN, _LATITUDE),
    "MERCAT": ("mercator", _ORIGIN, _PARALLEL),
}
_WIDEST_METRES = 4.1e7  # Round the equator.


def grid_mapping(grid: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes of a CF grid mapping. An unknown projection keeps the name that it has."""
    code, numbers = _code(grid), _parameters(grid)
    if code == "GEO":
        return {"grid_mapping_name": GEOGRAPHIC}
    if code == "UTM":
        return _utm(grid) | _figure(*_SPHEROIDS[max(int(grid.get("SphereCode", 0)), 0)])
    if code not in _PROJECTIONS:
        return {"grid_mapping_name": f"GCTP_{code}", _ORIGIN: degrees(numbers[4])}
    name, *angles = _PROJECTIONS[code]
    attrs: dict[str, Any] = {"grid_mapping_name": name, **_figure(*_spheroid(grid))}
    attrs |= dict(zip(angles, map(degrees, numbers[4:]), strict=False))
    if code == "PS":
        attrs[_LATITUDE] = math.copysign(90, attrs[_PARALLEL])
    elif code in ("ALBERS", "LAMCC"):
        attrs[_PARALLEL] = np.array([degrees(numbers[2]), degrees(numbers[3])])
    elif code == "TM":
        attrs["scale_factor_at_central_meridian"] = numbers[2]
    return attrs | {"false_easting": numbers[6], "false_northing": numbers[7]}


def grid_axes(grid: Mapping[str, Any]) -> tuple[Array, Array]:
    """The x of each column and the y of each row, in metres or in degrees."""
    (left, top), (right, bottom) = _corners(grid)
    if _code(grid) == "GEO" and right <= left:  # Across the dateline.
        right += 360
    # OMI calls its south-west corner the upper left. Whatever the corners are called, an origin
    # at the bottom means that the first row is the lowest.
    origin = str(grid.get("GridOrigin", "UL"))[-2:]
    top, bottom = sorted((top, bottom)) if origin in ("LL", "LR") else (top, bottom)
    right, left = sorted((left, right)) if origin in ("UR", "LR") else (right, left)
    within = 0.0 if str(grid.get("PixelRegistration")).endswith("CORNER") else 0.5
    x, y = (
        first + (last - first) * (np.arange(n) + within) / n
        for first, last, n in [(left, right, int(grid["XDim"])), (top, bottom, int(grid["YDim"]))]
    )
    return x, y


def degrees(packed: float) -> float:
    """An angle that is written as DDDMMMSSS.SS."""
    whole, rest = divmod(abs(packed), 1e6)
    minutes, seconds = divmod(rest, 1e3)
    return math.copysign(whole + minutes / 60 + seconds / 3600, packed)


def _code(grid: Mapping[str, Any]) -> str:
    return str(grid["Projection"]).rpartition("GCTP_")[2]


def _parameters(grid: Mapping[str, Any]) -> list[float]:
    return [*map(float, grid.get("ProjParams", ())), *[0.0] * 8]


def _spheroid(grid: Mapping[str, Any]) -> tuple[float, float]:
    """The second parameter is the minor axis, the square of the eccentricity, or 0 for a sphere."""
    code, (major, minor) = int(grid.get("SphereCode", -1)), map(abs, _parameters(grid)[:2])
    if code > 0 or not major:
        return _SPHEROIDS[abs(code) if code >= 0 or code in (-20, -21) else _DEFAULT_SPHERE]
    return major, minor if minor > 1 else major * math.sqrt(1 - minor)


def _figure(major: float, minor: float) -> dict[str, Any]:
    if major == minor:
        return {"earth_radius": major}
    return {"semi_major_axis": major, "semi_minor_axis": minor}


def _utm(grid: Mapping[str, Any]) -> dict[str, Any]:
    if not (zone := int(grid.get("ZoneCode", 0))):  # Then a point in the zone is given.
        lon, lat = map(degrees, _parameters(grid)[:2])
        zone = int(math.copysign((lon + 180) // 6 + 1, lat))
    return {
        "grid_mapping_name": "transverse_mercator",
        _MERIDIAN: 6.0 * abs(zone) - 183,
        _LATITUDE: 0.0,
        "scale_factor_at_central_meridian": 0.9996,
        "false_easting": 5e5,
        "false_northing": 1e7 * (zone < 0),
    }


def _corners(grid: Mapping[str, Any]) -> list[tuple[float, float]]:
    code, corners = _code(grid), [grid["UpperLeftPointMtrs"], grid["LowerRightMtrs"]]
    if code == "GEO" and "DEFAULT" in corners:
        return [(-180, 90), (180, -90)]
    largest = np.abs(np.array(corners, float)).max()
    # Some producers give plain degrees, which as packed ones would lie within 6′ of 0° N, 0° E.
    angles = corners if largest <= 360 else [(degrees(x), degrees(y)) for x, y in corners]
    if code == "BCEA" or (code == "CEA" and largest > _WIDEST_METRES):
        return [_on_cylinder(grid, *corner) for corner in angles]
    return angles if code == "GEO" else corners


def _on_cylinder(grid: Mapping[str, Any], lon: float, lat: float) -> tuple[float, float]:
    """The equal-area cylindrical projection, in which EASE-Grid's corners are given as angles."""
    (major, minor), numbers = _spheroid(grid), _parameters(grid)
    e = math.sqrt(1 - (minor / major) ** 2)
    parallel, sine = math.radians(degrees(numbers[5])), math.sin(math.radians(lat))
    scale = math.cos(parallel) / math.sqrt(1 - (e * math.sin(parallel)) ** 2)
    q = (1 - e**2) * (sine / (1 - (e * sine) ** 2) + math.atanh(e * sine) / e) if e else 2 * sine
    x = major * scale * math.radians(lon - degrees(numbers[4]))
    return x + numbers[6], major * q / (2 * scale) + numbers[7]
