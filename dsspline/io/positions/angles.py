"""What the name and the units of a variable say about it as a longitude or a latitude."""

from __future__ import annotations

import math
import re
from functools import lru_cache

ANGLES = ("longitude", "latitude")
ROTATED_ANGLES = ("grid_longitude", "grid_latitude")  # Their standard names.
DEGREES = {"longitude": "degrees_east", "latitude": "degrees_north"}

_UNITS = re.compile(
    r"(?:(?P<prefix>micro|milli)|(?P<number>1e-\d\d?|0\.0*1)|10\^?(?P<power>-\d\d?))?[ _*]*"
    r"(?:decimal[ _]|arc_?)?(?P<unit>deg(?:rees?)?|°|rad(?:ians?)?|arc_?(?:min|sec))"
    r"(?:utes?|onds?)?[ _.]*\(?(?P<direction>[a-z]*)\)?"
)
_SIZES = {"rad": math.degrees(1), "min": 1 / 60, "sec": 1 / 3600}
_PREFIXES = {"micro": 1e-6, "milli": 1e-3}
_DIRECTIONS = {
    word: (role, sign)
    for role, sign, words in [
        ("longitude", 1, "e east longitude"),
        ("longitude", -1, "w west"),
        ("latitude", 1, "n north latitude"),
        ("latitude", -1, "s south"),
    ]
    for word in words.split()
}
_WORDS = {"longitude": {"lon", "longitude", "xlong"}, "latitude": {"lat", "latitude", "xlat"}}
# With one of these in its name, a variable is about a position without being one.
_ABOUT = re.compile(
    r"err(or)?|std|sd|sigma|unc(ertainty)?|rms|var|b(ou)?nds?|corners?|vertices|edges?|step|"
    r"res(olution)?|index|idx|delta|diff|offset|corr(ection)?|min|max|range|band|bin|grad(ient)?|"
    r"heat|flux|flag|qc|qa|sun|solar|subsolar|moon|lunar|mag(netic)?|geomagnetic|rotated|pole"
)
_PLATFORM = {"sc", "sat", "satellite", "spacecraft", "platform", "subpoint", "subsat", "ssp"}
_PLATFORM |= {"nadir", "subsatellite", "scpos", "aircraft"}
# Without units, a name such as "lon_km" or "lat_accel" may be anything.
_USUAL = {"cell", "pixel", "px", "center", "centre", "centroid", "footprint", "grid", "geo", "gps"}
_USUAL |= {"site", "station", "stn", "obs", "decimal", "deg", "dd", "degrees", "wgs", "ph", "rho"}
_USUAL |= {"lowestmode", "highestreturn", "bin", "lastbin", "segment", "pm", "am", *_PLATFORM}
_PLATFORM_TEXT = re.compile(r"sub-? ?satellite|spacecraft|satellite (sub|nadir|position|l[ao])")


def words_of(name: str) -> list[str]:
    """The words of names such as "scLon" and "cell_lon_1km", in lower case."""
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower())


@lru_cache(maxsize=1024)
def read_units(units: str) -> tuple[str | None, float] | None:
    """The role that units of angle declare, and one of them in degrees east or north."""
    if (match := _UNITS.fullmatch(units.lower())) is None:
        return None
    if match["direction"] and match["direction"] not in _DIRECTIONS:
        return None
    role, sign = _DIRECTIONS.get(match["direction"], (None, 1))
    scale = _PREFIXES.get(match["prefix"], float(match["number"] or f"1e{match['power'] or 0}"))
    size = next((size for word, size in _SIZES.items() if word in match["unit"]), 1.0)
    return role, sign * scale * size


def is_reversed(positive: str) -> bool:
    """Whether the attribute `positive` says that it counts westward or southward."""
    return positive.lower() in ("west", "westward", "south", "southward")


@lru_cache(maxsize=4096)
def role_in_name(name: str, is_angle: bool = True) -> str | None:
    """The role that one word of a name suggests, as in "cell_lon"."""
    words = words_of(name)
    roles = [role for role in ANGLES if _WORDS[role].intersection(words)]
    # GEDI's bin0 is the top of a waveform, where a bin is otherwise a class of latitudes.
    is_about = any(map(_ABOUT.fullmatch, words_of(name.replace("bin0", ""))))
    if len(roles) != 1 or is_about:
        return None
    return roles[0] if is_angle or _USUAL.issuperset(set(words) - _WORDS[roles[0]]) else None


def is_platform(path: str, description: str) -> bool:
    """Whether a position is said to be that of the spacecraft."""
    return bool(
        _PLATFORM.intersection(words_of(path)) or _PLATFORM_TEXT.search(description.lower())
    )
