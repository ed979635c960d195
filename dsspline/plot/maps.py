"""A map of the estimate, one of its standard error, and on request one of the observations."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, ListedColormap, LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.spatial import cKDTree

from dsspline.core.rows import Array
from dsspline.plot.labels import label_axis, plain, positions, with_units
from dsspline.plot.overlays import ROWS, Keys, Overlays
from dsspline.plot.panels import Marks, Panel, Scenery
from dsspline.plot.polar import make_polar

_NO_VALUE = "0.78"
# Without its darkest end, on which a coast would not show.
_ERROR_COLOURS = ListedColormap(colormaps["YlOrBr"](np.linspace(0, 0.85, 256)))
# Far from the data the error grows without bound, and would take up the whole colour scale.
_ERROR_PERCENTILE, _MOST_FAR_ERROR, _WIDE_ERRORS = 98, 1.5, 15
# So would a few outliers, or the values that a slope reaches out there.
_VALUE_PERCENTILES = (0.2, 99.8)
# About the longer side of a map, in points.
_MAP_POINTS = 330.0


def draw_maps(panel: Panel, fit: Axes, error: Axes, observed: Axes | None = None) -> Keys:
    """Draw them, and give the entries of their legend."""
    assert panel.y is not None
    scenery = panel.scenery or Scenery()
    overlays = Overlays(scenery, *(positions(own, own.values) for own in (panel.x, panel.y)))
    label = with_units("effect" if panel.centred else panel.quantity, panel.units)
    colours, extend = _value_colours(panel, scenery.close)
    image = _draw_map(fit, panel, panel.values, **colours)
    _draw_bar(fit, scenery, image, label, extend)
    fit.set_title(plain(panel.title or "fit"), fontsize="medium")
    keys = overlays.hatch(fit)
    if scenery.cap is None and overlays.shows(np.isnan(panel.values)):
        keys["no value"] = Patch(fc=_NO_VALUE)

    errors = _draw_map(error, panel, panel.errors, _ERROR_COLOURS, norm=_error_norm(panel, scenery))
    _draw_bar(error, scenery, errors, with_units("standard error", panel.units), "max")
    keys |= overlays.outline_rows(error) or _draw_places(error, scenery.places)
    has_knots = _draw_knots(error, panel)
    keys |= {"knots": Line2D([], [], color="0.1", marker="o", ms=3, ls="")} if has_knots else {}
    error.set_title("its standard error" + ", and the knots" * has_knots, fontsize="medium")

    if observed is not None:
        _draw_observations(observed, panel, image)
        _draw_bar(observed, scenery, image, label, extend)
    for ax in filter(None, (fit, error, observed)):
        keys |= overlays.cover(ax, is_bare=ax is observed)
        if scenery.cap is not None:
            make_polar(ax, scenery.cap)
    return keys


def _among(image: Array, cells: Array | None) -> Array:
    """The finite values in some cells, or all if those have none."""
    finite = np.isfinite(image)
    return image[finite if cells is None or not (finite & cells).any() else finite & cells]


def _value_colours(panel: Panel, close: Array | None) -> tuple[dict[str, Any], str]:
    """The colour scale, and which of its ends some values pass."""
    near, values = _among(panel.values, close), _among(panel.values, None)
    if panel.centred:
        high = np.abs(near).max(initial=0.0) or 1.0
        low = -high
    elif near.size and np.ptp(ends := np.percentile(near, _VALUE_PERCENTILES)):
        low, high = ends
    else:
        return {"cmap": "viridis"}, "neither"
    passes = (values < low).any() + 2 * (values > high).any()
    colours = {"cmap": "RdBu_r" if panel.centred else "viridis", "vmin": low, "vmax": high}
    return colours, ("neither", "min", "max", "both")[passes]


def _error_norm(panel: Panel, scenery: Scenery) -> Normalize:
    """Logarithmic where the errors among the rows would otherwise all have one colour."""
    if not (errors := _among(panel.errors, None)).size:
        return Normalize()
    near = _among(panel.errors, None if scenery.far is None else ~scenery.far)
    low, high = np.percentile(near, [100 - _ERROR_PERCENTILE, _ERROR_PERCENTILE])
    middle = np.median(_among(panel.errors, scenery.close))
    top = min(np.percentile(errors, _ERROR_PERCENTILE), _MOST_FAR_ERROR * high)
    return LogNorm(low, top) if low > 0 and top > _WIDE_ERRORS * middle else Normalize(vmax=top)


def _draw_map(
    ax: Axes, panel: Panel, image: Array, cmap: str | Colormap, **limits: Any
) -> ScalarMappable:
    x, y = _frame(ax, panel)
    dx, dy = (x[1] - x[0]) / 2, (y[1] - y[0]) / 2
    return ax.imshow(
        image,
        colormaps.get_cmap(cmap).with_extremes(bad=_NO_VALUE),
        aspect="auto",
        origin="lower",
        interpolation="bilinear",
        extent=(x[0] - dx, x[-1] + dx, y[0] - dy, y[-1] + dy),
        **limits,
    )


def _frame(ax: Axes, panel: Panel) -> tuple[Array, Array]:
    """Set the limits, the shape and the labels, and give the steps along both axes."""
    assert panel.y is not None
    x, y = positions(panel.x, panel.x.values), positions(panel.y, panel.y.values)
    ax.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]), box_aspect=panel.aspect)
    label_axis(ax.xaxis, panel.x)
    label_axis(ax.yaxis, panel.y)
    return x, y


def _draw_bar(ax: Axes, scenery: Scenery, colours: ScalarMappable, label: str, extend: str) -> None:
    # An inset keeps the bar as high as the map, whatever the map's shape.
    inset = ax.inset_axes((1.12, 0.1, 0.035, 0.8) if scenery.cap else (1.025, 0, 0.03, 1))
    bar = ax.figure.colorbar(colours, cax=inset, extend=extend)
    bar.set_label(plain(label, 30))
    if isinstance(colours.norm, LogNorm):
        bar.locator, bar.formatter = ticker.LogLocator(subs=(1, 3)), ticker.FormatStrFormatter("%g")
        bar.minorticks_off()


def _in_view(ax: Axes, x: Array, y: Array) -> Array:
    """The points (n, 2) within the axes, as shares of their longer side."""
    (west, east), (south, north) = ax.get_xlim(), ax.get_ylim()
    shares = np.column_stack([(x - west) / (east - west), (y - south) / (north - south)])
    aspect = ax.get_box_aspect() or 0.7
    return shares[((shares >= 0) & (shares <= 1)).all(axis=1)] * [1, aspect] / max(aspect, 1)


def _draw_knots(ax: Axes, panel: Panel) -> bool:
    if panel.x.knots is None or panel.y is None or panel.y.knots is None:
        return False
    x, y = positions(panel.x, panel.x.knots), positions(panel.y, panel.y.knots)
    size = float(np.clip(1500 / max(len(_in_view(ax, x, y)), 1), 0.8, 7))
    ax.scatter(x, y, size, "0.1", linewidths=0, gid="knots", zorder=4)
    return True


def _draw_places(ax: Axes, places: Marks | None) -> Keys:
    """Dots so small that the errors show through, however many there are."""
    if places is None or places.y is None or not (n := len(_in_view(ax, places.x, places.y))):
        return {}
    size, alpha = float(np.clip(1000 / n, 0.25, 4)), float(np.clip(12_000 / n, 0.3, 0.9))
    style: dict[str, Any] = {"linewidths": 0, "rasterized": True, "gid": "places", "zorder": 3.5}
    ax.scatter(places.x, places.y, size, ROWS, alpha=alpha, **style)
    return {places.label: Line2D([], [], color=ROWS, marker="o", ms=2.5, ls="")}


def _draw_observations(ax: Axes, panel: Panel, colours: ScalarMappable) -> None:
    rows = panel.observed
    assert rows is not None and rows.y is not None and panel.y is not None
    _frame(ax, panel)
    x, y = positions(panel.x, rows.x), positions(panel.y, rows.y)
    style: dict[str, Any] = {"linewidths": 0, "rasterized": True, "gid": "observations"}
    style |= {"cmap": colours.cmap, "norm": colours.norm, "zorder": 2.5}
    size = _dot_width(_in_view(ax, x, y)) ** 2
    ax.scatter(x, y, size, rows.values, **style)
    ax.set_title(rows.label if len(x) else f"no {rows.label}", fontsize="medium")


def _dot_width(points: Array) -> float:
    """In points: the pixels of an image just touch, and tracks and stations are easy to see."""
    points = np.unique(points @ [1, 1j])
    if len(points) < 5:
        return 6.0
    tree = cKDTree(np.column_stack([points.real, points.imag]))
    gap = float(np.median(tree.query(tree.data[:: len(points) // 2_000 + 1], k=[3])[0]))
    least = np.clip(170 / np.sqrt(len(points)), 0.7, 6.0)
    return float(np.clip(1.45 * gap * _MAP_POINTS, least, 6.0))
