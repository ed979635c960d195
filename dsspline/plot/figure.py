"""Drawing panels with matplotlib: their layout and their curves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib.figure
import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.gridspec import GridSpec
from matplotlib.layout_engine import ConstrainedLayoutEngine

from dsspline.core.smoother import HALF_BAND
from dsspline.plot.labels import label_axis, plain, positions, with_units
from dsspline.plot.maps import draw_maps
from dsspline.plot.panels import Panel

# Lengths are in inches; a cell's width goes by the number of columns.
_CELL_WIDTHS = {1: 7.5, 2: 6.0, 3: 5.2, 4: 4.4}
_BESIDE_A_MAP, _ABOVE_AND_BELOW = 1.6, 0.95
_CURVE_ASPECT, _FREE_MAP_ASPECT = 0.5, 0.7
_MOST_CELLS_IN_TWO_COLUMNS = 8

# Three maps that are flatter than this stand one above the other.
_FLAT = 0.6


class Figure(matplotlib.figure.Figure):
    """Shown once in a notebook, which shows a cell's result and then pyplot's open figures."""

    def _repr_mimebundle_(self, **_: object) -> None:
        if "inline" in pyplot.get_backend():
            pyplot.close(self)


def draw(title: str, panels: Sequence[Panel]) -> matplotlib.figure.Figure:
    """A pyplot figure of the curves, and then of each map beside its standard error."""
    curves = [panel for panel in panels if not panel.is_map]
    maps = [panel for panel in panels if panel.is_map]
    if maps and maps[0].observed is not None:
        return _draw_with_observations(title, maps)
    # Maps go in pairs, so a last odd curve among other panels takes two cells.
    curve_cells = curves + curves[-1:] * (len(curves) % 2 * (len(panels) > 1))
    cells = curve_cells + [panel for panel in maps for _ in range(2)]
    columns = min(len(cells), 2) if len(cells) <= _MOST_CELLS_IN_TWO_COLUMNS else 4
    figure, grid = _canvas(title, cells, columns)
    for place, panel in enumerate(curves):
        end = len(curve_cells) if panel is curves[-1] else place + 1
        draw_curves(figure.add_subplot(grid[place:end]), panel)
    keys: dict[str, Any] = {}
    for pair, panel in enumerate(maps):
        place = len(curve_cells) + 2 * pair
        keys |= draw_maps(panel, *(figure.add_subplot(grid[place + k]) for k in range(2)))
    return _with_legend(figure, keys)


def _draw_with_observations(title: str, maps: list[Panel]) -> matplotlib.figure.Figure:
    """The observations stand first, but follow the fit and its error among the figure's axes."""
    columns = 1 if len(maps) == 1 and (maps[0].aspect or 1.0) < _FLAT else 3
    figure, grid = _canvas(title, [panel for panel in maps for _ in range(3)], columns)
    keys: dict[str, Any] = {}
    for row, panel in enumerate(maps):
        keys |= draw_maps(panel, *(figure.add_subplot(grid[3 * row + k]) for k in (1, 2, 0)))
    return _with_legend(figure, keys)


def _with_legend(
    figure: matplotlib.figure.Figure, keys: dict[str, Any]
) -> matplotlib.figure.Figure:
    if keys:
        style: dict[str, Any] = {"frameon": False, "fontsize": "small", "handleheight": 1.2}
        labels, columns = [plain(key, 60) for key in keys], int(figure.get_figwidth() / 2.4)
        figure.legend(keys.values(), labels, loc="outside lower center", ncols=columns, **style)
    return figure


def _canvas(
    title: str, cells: list[Panel], columns: int
) -> tuple[matplotlib.figure.Figure, GridSpec]:
    width = _CELL_WIDTHS[columns]
    heights = [
        max(_height(panel, width) for panel in cells[start : start + columns])
        for start in range(0, len(cells), columns)
    ]
    if all(panel.is_map and panel.aspect for panel in cells):  # Tall maps need less width.
        width = min(width, _BESIDE_A_MAP + max(heights) / min(p.aspect or 1.0 for p in cells))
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
    if (rows := panel.observed) is not None and rows.values is not None:
        dots: dict[str, Any] = {"linewidths": 0, "zorder": 0.5, "rasterized": True}
        size = float(np.clip(6000 / max(len(rows.x), 1), 1, 12))
        x = positions(panel.x, rows.x)
        handles.append(ax.scatter(x, rows.values, size, "0.55", gid="observations", **dots))
        names.append(rows.label)
    if panel.x.knots is not None:
        knots = positions(panel.x, panel.x.knots)
        ax.margins(y=0.08)
        style: dict[str, Any] = {"color": "0.25", "transform": ax.get_xaxis_transform()}
        handles += ax.plot(knots, np.full(len(knots), 0.02), "|", gid="knots", **style)
        names.append("knots")
    if names:
        columns = 1 + (len(names) > 4)
        ax.legend(handles, names, title=title, fontsize="small", ncols=columns, framealpha=0.7)
