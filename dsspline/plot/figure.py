"""Drawing panels with matplotlib: their layout, their curves and maps, and their labels."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib.figure
import numpy as np
from matplotlib import colormaps, dates, pyplot, rcParams, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.gridspec import GridSpec
from matplotlib.layout_engine import ConstrainedLayoutEngine

from dsspline.core.rows import Array
from dsspline.core.smoother import HALF_BAND
from dsspline.plot.panels import Panel, Scale

# Lengths are in inches; a cell's width goes by the number of columns.
_CELL_WIDTHS = {1: 7.5, 2: 6.0, 4: 4.4}
_BESIDE_A_MAP, _ABOVE_AND_BELOW = 1.6, 0.95
_CURVE_ASPECT, _FREE_MAP_ASPECT = 0.5, 0.7
_MOST_CELLS_IN_TWO_COLUMNS = 8

_NO_VALUE = "0.88"
# Far from the data the error grows without bound, and would take up the whole colour scale.
_ERROR_PERCENTILE = 98

_MOST_LEVEL_TICKS = 16


class Figure(matplotlib.figure.Figure):
    """Shown once in a notebook, which shows a cell's result and then pyplot's open figures."""

    def _repr_mimebundle_(self, **_: object) -> None:
        if "inline" in pyplot.get_backend():
            pyplot.close(self)


def draw(title: str, panels: Sequence[Panel]) -> matplotlib.figure.Figure:
    """A pyplot figure of the curves, and then of each map beside its standard error."""
    curves = [panel for panel in panels if not panel.is_map]
    maps = [panel for panel in panels if panel.is_map]
    # Maps go in pairs, so a last odd curve among other panels takes two cells.
    curve_cells = curves + curves[-1:] * (len(curves) % 2 * (len(panels) > 1))
    figure, grid = _canvas(title, curve_cells + [panel for panel in maps for _ in range(2)])
    for place, panel in enumerate(curves):
        end = len(curve_cells) if panel is curves[-1] else place + 1
        draw_curves(figure.add_subplot(grid[place:end]), panel)
    for pair, panel in enumerate(maps):
        place = len(curve_cells) + 2 * pair
        draw_maps(figure.add_subplot(grid[place]), figure.add_subplot(grid[place + 1]), panel)
    return figure


def _canvas(title: str, cells: list[Panel]) -> tuple[matplotlib.figure.Figure, GridSpec]:
    columns = min(len(cells), 2) if len(cells) <= _MOST_CELLS_IN_TWO_COLUMNS else 4
    width = _CELL_WIDTHS[columns]
    heights = [
        max(_height(panel, width) for panel in cells[start : start + columns])
        for start in range(0, len(cells), columns)
    ]
    size = (columns * width, sum(heights) + _ABOVE_AND_BELOW * len(heights) + 0.3)
    layout = ConstrainedLayoutEngine(w_pad=0.1, h_pad=0.06)
    figure = pyplot.figure(figsize=size, layout=layout, FigureClass=Figure)
    figure.suptitle(plain(title, int(10 * size[0])))
    return figure, figure.add_gridspec(len(heights), columns, height_ratios=heights)


def _height(panel: Panel, width: float) -> float:
    aspect = (panel.aspect or _FREE_MAP_ASPECT) if panel.is_map else _CURVE_ASPECT
    return (width - _BESIDE_A_MAP) * min(aspect, 1.2)


def draw_curves(ax: Axes, panel: Panel) -> None:
    """One curve and its 95% band for each row of the panel; for levels, points and bars."""
    x, margins = positions(panel.x, panel.x.values), HALF_BAND * panel.errors
    handles: list[Any] = []
    ends = panel.band or (panel.values - margins, panel.values + margins)
    for row, (values, low, high) in enumerate(zip(panel.values, *ends, strict=True)):
        colour = f"C{row}"
        if panel.x.kind == "levels":
            shift = 0.6 * ((row + 0.5) / len(margins) - 0.5)
            bars = values - low, high - values
            handles.append(ax.errorbar(x + shift, values, bars, fmt="o", ms=4, color=colour))
            ax.set_xlim(-0.5, len(x) - 0.5)
        else:
            band = ax.fill_between(x, low, high, fc=colour, alpha=0.25)
            handles.append((band, *ax.plot(x, values, color=colour, lw=1.4)))
            ax.set_xlim(x[0], x[-1])
    if panel.centred:
        ax.axhline(0, color="0.6", lw=0.7, zorder=0)
    _draw_key(ax, panel, handles)
    label_axis(ax.xaxis, panel.x)
    ax.set_ylabel(plain(with_units("effect" if panel.centred else panel.quantity, panel.units), 36))
    ax.set_title(plain(panel.title), fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)


def _draw_key(ax: Axes, panel: Panel, handles: list[Any]) -> None:
    if panel.y is None:
        title, names = None, ["fit and 95% band"] * (not panel.centred)
    else:
        title, names = plain(panel.y.label, 24), [plain(name, 20, 1) for name in panel.y.values]
    if panel.x.knots is not None:
        knots = positions(panel.x, panel.x.knots)
        ax.margins(y=0.08)
        style: dict[str, Any] = {"color": "0.25", "transform": ax.get_xaxis_transform()}
        handles += ax.plot(knots, np.full(len(knots), 0.02), "|", gid="knots", **style)
        names.append("knots")
    if names:
        columns = 1 + (len(names) > 4)
        ax.legend(handles, names, title=title, fontsize="small", ncols=columns, framealpha=0.7)


def draw_maps(fit: Axes, error: Axes, panel: Panel) -> None:
    """The estimate, and beside it the standard error with the knots."""
    values, errors = (array[np.isfinite(array)] for array in (panel.values, panel.errors))
    reach = np.abs(values).max(initial=0.0) or 1.0
    style: dict[str, Any] = {"cmap": "viridis"}
    if panel.centred:
        style = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    label = with_units("effect" if panel.centred else panel.quantity, panel.units)
    _draw_map(fit, panel, panel.values, label, **style)
    fit.set_title(plain(panel.title or "fit"), fontsize="medium")

    top = np.percentile(errors, _ERROR_PERCENTILE) if errors.size else None
    label = with_units("standard error", panel.units)
    _draw_map(error, panel, panel.errors, label, cmap="YlOrBr", vmax=top, extend="max")
    title = "its standard error"
    if panel.x.knots is not None and panel.y is not None and panel.y.knots is not None:
        x, y = positions(panel.x, panel.x.knots), positions(panel.y, panel.y.knots)
        (west, east), (south, north) = error.get_xlim(), error.get_ylim()
        in_view = int(np.sum((west <= x) & (x <= east) & (south <= y) & (y <= north)))
        size = float(np.clip(1500 / max(in_view, 1), 0.8, 7))
        error.scatter(x, y, size, "0.1", linewidths=0, gid="knots")
        title += ", and the knots"
    error.set_title(title, fontsize="medium")


def _draw_map(
    ax: Axes,
    panel: Panel,
    image: Array,
    label: str,
    cmap: str,
    extend: str = "neither",
    **limits: Any,
) -> None:
    assert panel.y is not None
    x, y = positions(panel.x, panel.x.values), positions(panel.y, panel.y.values)
    dx, dy = (x[1] - x[0]) / 2, (y[1] - y[0]) / 2
    drawn = ax.imshow(
        image,
        colormaps[cmap].with_extremes(bad=_NO_VALUE),
        aspect="auto",
        origin="lower",
        interpolation="bilinear",
        extent=(x[0] - dx, x[-1] + dx, y[0] - dy, y[-1] + dy),
        **limits,
    )
    ax.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]), box_aspect=panel.aspect)
    label_axis(ax.xaxis, panel.x)
    label_axis(ax.yaxis, panel.y)
    # An inset keeps the bar as high as the map, whatever the map's shape.
    bar = ax.figure.colorbar(drawn, cax=ax.inset_axes((1.025, 0, 0.035, 1)), extend=extend)
    bar.set_label(plain(label, 26))


def plain(text: str, width: int = 44, lines: int = 2) -> str:
    """Text that fits its place and that matplotlib does not take for mathematics."""
    wrapped = "\n".join(
        textwrap.fill(line, width, max_lines=lines, placeholder="…") for line in text.split("\n")
    )
    return wrapped.replace("$", r"\$") if rcParams["text.parse_math"] else wrapped


def with_units(name: str, units: str) -> str:
    """A label such as ``ozone (DU)``. CF's unit "1" means none."""
    return name if units in ("", "1") else f"{name} ({units})"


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
    axis.set_major_formatter(ticker.FuncFormatter(_Degrees(signs)))


class _Degrees:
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
