"""Text that fits, and the ticks that suit each kind of axis."""

from __future__ import annotations

import math
import re
import textwrap

import numpy as np
from matplotlib import dates, rcParams, ticker
from matplotlib.axis import Axis

from dsspline.core.rows import Array
from dsspline.plot.panels import Scale

_MOST_LEVEL_TICKS = 16
_CELSIUS = (
    "degc",
    "deg_c",
    "degree_c",
    "degrees_c",
    "degree_celsius",
    "degrees_celsius",
    "celsius",
)
_SYMBOLS = {"kelvin": "K", "degf": "°F"} | dict.fromkeys(_CELSIUS, "°C")
# A bare digit is a power only after a metre, since "CO2" is none.
_POWER = re.compile(r"(\b10(?=\^)|[A-Za-z](?=[-^*])|\b[ck]?m)(?:\^|\*\*)?(-?\d\d?)\b")
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def plain(text: str, width: int = 44, lines: int = 2) -> str:
    """Text that fits its place and that matplotlib does not take for mathematics."""
    wrapped = "\n".join(
        textwrap.fill(line, width, max_lines=lines, placeholder="…") for line in text.split("\n")
    )
    return wrapped.replace("$", r"\$") if rcParams["text.parse_math"] else wrapped


def with_units(name: str, units: str) -> str:
    """A label such as ``ozone (DU)``. CF's unit "1" means none."""
    return name if units in ("", "1") else f"{name} ({_typeset(units)})"


def _typeset(units: str) -> str:
    """CF's spelling as a journal prints it."""
    units = re.sub(r"^1(?:\.0*)?[eE](-?)0*(?=\d)", r"10^\1", _SYMBOLS.get(units.lower(), units))
    return _POWER.sub(lambda match: match[1] + match[2].translate(_RAISED), units)


def positions(scale: Scale, values: Array) -> Array:
    """Values of a scale as coordinates of its axis."""
    if scale.kind == "levels":
        return np.arange(len(values), dtype=float)
    return dates.date2num(values) if scale.kind in ("time", "cycle") else values


def label_axis(axis: Axis, scale: Scale) -> None:
    """Give an axis the label and the ticks that suit its values."""
    if scale.kind in ("longitude", "latitude"):
        _degree_ticks(axis, scale)
        return
    axis.set_label_text(plain(scale.label, 36))
    if scale.kind == "levels":
        _level_ticks(axis, scale)
    elif scale.kind in ("time", "cycle"):
        _date_ticks(axis, cycle=scale.kind == "cycle")


def _degree_ticks(axis: Axis, scale: Scale) -> None:
    low, high = scale.values[[0, -1]]
    wide = next((step for step in (60, 30) if high - low > 3.1 * step), None)
    steps = [1, 2, 3, 5, 10]
    axis.set_major_locator(
        ticker.MultipleLocator(wide) if wide else ticker.MaxNLocator(5, steps=steps)
    )
    signs = "EW" if scale.kind == "longitude" else "NS"
    axis.set_major_formatter(ticker.FuncFormatter(Degrees(signs)))


class Degrees:
    """Formats degrees in any convention. A class, so that a figure can be pickled."""

    def __init__(self, signs: str) -> None:
        self._signs = signs

    def __call__(self, value: float, _: int | None = None) -> str:
        wrapped = round((value + 180) % 360 - 180, 7)
        sign = "" if abs(wrapped) in (0, 180) else self._signs[int(wrapped < 0)]
        return f"{abs(wrapped):.9g}°{sign}"


def _level_ticks(axis: Axis, scale: Scale) -> None:
    every = math.ceil(len(scale.values) / _MOST_LEVEL_TICKS)
    names = [plain(name, 20, 1) for name in scale.values[::every]]
    crowded = len(names) * (max(map(len, names)) + 1) > 40
    style = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axis.set_ticks(np.arange(len(scale.values))[::every], names, minor=False, **style)


def _date_ticks(axis: Axis, cycle: bool) -> None:
    locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    formatter = dates.ConciseDateFormatter(locator, show_offset=not cycle)
    if cycle:
        # January and midnight are those of no particular year or day.
        formatter.zero_formats[1], formatter.zero_formats[3] = "%b", "%H:%M"
    axis.set_major_locator(locator)
    axis.set_major_formatter(formatter)
