"""Whether two spellings mean one unit."""

import re

_SYNONYMS = {
    spelling: spellings[0]
    for spellings in [
        ("K", "k", "kelvin", "kelvins", "degk", "degreek", "degreesk", "degreeskelvin"),
        ("degC", "degc", "°c", "celsius", "degreec", "degreesc", "degreecelsius", "degreescelsius"),
        ("m", "meter", "meters", "metre", "metres"),
        ("s", "sec", "second", "seconds"),
        ("1", "none", "nounits", "unitless", "dimensionless"),
        ("%", "percent"),
        ("ppm", "ppmv", "1e-6"),
        ("ppb", "ppbv", "1e-9"),
    ]
    for spelling in spellings
}


def same_unit(first: str, second: str) -> bool:
    """Whether two spellings mean one unit."""
    return canonical(first) == canonical(second)


def canonical(unit: str) -> tuple[tuple[str, int], ...]:
    """Equal for spellings of one unit, such as "m/s" and "m s-1"; nothing is converted."""
    squeezed = re.sub(r"[ _]", "", unit.lower())
    if squeezed in _SYNONYMS and len(squeezed) > 1:
        unit = _SYNONYMS[squeezed]
    factors = []
    for divided, factor in re.findall(r"(/?)\s*([^\s/.*]+)", re.sub(r"\^|\*\*", "", unit)):
        match = re.fullmatch(r"(\D+?)(-?\d+)?", factor)
        name, power = (match[1], int(match[2] or 1)) if match else (factor, 1)
        name = _SYNONYMS.get(name.lower(), name) if len(name) > 1 else name
        factors.append((name, -power if divided else power))
    return tuple(sorted(factors))
