"""Laying panels out on a figure."""

from __future__ import annotations

from collections.abc import Sequence

import matplotlib.figure
from matplotlib import pyplot
from matplotlib.gridspec import GridSpec
from matplotlib.layout_engine import ConstrainedLayoutEngine

from dsspline.plot.marks import draw_curves, draw_maps
from dsspline.plot.panels import Panel
from dsspline.plot.text import plain

# Lengths are in inches; a cell's width goes by the number of columns.
_CELL_WIDTHS = {1: 7.5, 2: 6.0, 4: 4.4}
_BESIDE_A_MAP, _ABOVE_AND_BELOW = 1.6, 0.95
_CURVE_ASPECT, _FREE_MAP_ASPECT = 0.5, 0.7
_MOST_CELLS_IN_TWO_COLUMNS = 8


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
