"""Turning the square axes of a map about a pole into a disc with its graticule."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from matplotlib.transforms import Transform

from dsspline.core.rows import Array
from dsspline.plot.labels import Degrees
from dsspline.plot.panels import Cap


class _ToCap(Transform):
    """From longitude and latitude to the polar map."""

    input_dims = output_dims = 2

    def __init__(self, cap: Cap) -> None:
        super().__init__()
        self.cap = cap

    def transform_non_affine(self, values: Any) -> Array:
        return np.column_stack(self.cap.flat(*np.asarray(values, float).T))

    def inverted(self) -> Transform:
        return _FromCap(self.cap)


class _FromCap(_ToCap):
    def transform_non_affine(self, values: Any) -> Array:
        return np.column_stack(self.cap.place(*np.asarray(values, float).T))

    def inverted(self) -> Transform:
        return _ToCap(self.cap)


def make_polar(ax: Axes, cap: Cap) -> None:
    """Clip what has been drawn. What is added later is placed by longitude and latitude."""
    rim = Circle((0, 0), cap.radius, transform=ax.transData, fill=False, lw=0.8, zorder=5)
    for artist in (*ax.images, *ax.collections, *ax.patches):
        artist.set_clip_path(rim)
    ax.add_artist(rim).set_clip_on(False)
    ax.set_axis_off()
    _draw_graticule(ax, cap)
    ax.transData = _ToCap(cap) + ax.transData


def _draw_graticule(ax: Axes, cap: Cap) -> None:
    line: dict[str, Any] = {"color": "0.3", "lw": 0.4, "ls": ":", "zorder": 3}
    text: dict[str, Any] = {"ha": "center", "va": "center", "zorder": 6}
    sign, edge = np.sign(cap.edge), abs(cap.edge)
    for lat in ticker.MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(edge, 90):
        if edge + 0.05 * (90 - edge) < lat < 90:
            ax.plot(*cap.flat(np.arange(361.0), np.array(sign * lat)), **line)
            x, y = map(float, cap.flat(np.array(157.0), np.array(sign * lat)))
            box = {"fc": "white", "alpha": 0.7, "lw": 0, "pad": 1}
            ax.text(x, y, Degrees("NS")(sign * lat), bbox=box, fontsize="x-small", **text)
    for lon in range(-135, 181, 45):
        x, y = map(float, cap.flat(np.array(lon), np.array(cap.edge)))
        ax.plot([0, x], [0, y], **line)
        if lon % 90:  # The corners are clear of the title and the colour bar.
            ax.text(1.16 * x, 1.07 * y, Degrees("EW")(lon), fontsize="small", **text)
