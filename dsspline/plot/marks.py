"""Curves with bands, and maps."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from dsspline.core.rows import Array
from dsspline.plot.panels import Panel
from dsspline.plot.text import label_axis, plain, positions, with_units

_Z_95 = 1.959964
_NO_VALUE = "0.88"
# Far from the data the error grows without bound, and would take up the whole colour scale.
_ERROR_PERCENTILE = 98


def draw_curves(ax: Axes, panel: Panel) -> None:
    """One curve and its 95% band for each row of the panel; for levels, points and bars."""
    x, margins = positions(panel.x, panel.x.values), _Z_95 * panel.errors
    handles: list[Any] = []
    for row, (values, margin) in enumerate(zip(panel.values, margins, strict=True)):
        colour = f"C{row}"
        if panel.x.kind == "levels":
            shift = 0.6 * ((row + 0.5) / len(margins) - 0.5)
            handles.append(ax.errorbar(x + shift, values, margin, fmt="o", ms=4, color=colour))
            ax.set_xlim(-0.5, len(x) - 0.5)
        else:
            band = ax.fill_between(x, values - margin, values + margin, fc=colour, alpha=0.25)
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
