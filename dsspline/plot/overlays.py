"""What lies over a map's colours: hatching, the fill of what masks leave out, and coastlines."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from contourpy import contour_generator
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from scipy import ndimage

from dsspline.core.rows import Array
from dsspline.plot.panels import Scenery

Keys = dict[str, Any]

_LAND, _MASKED, _COAST, _HATCHES = "#e6e2d8", "#f7f7f7", "0.15", "////"
ROWS = "#0a6cff"
# So many dots hide what lies under them, if this share of their area lies inside its edge.
_MOST_DOTS, _SOLID = 3_000, 0.6
# In cells of a raster: enough to round its corners.
_LEAST_BLUR = 0.7


@dataclass(frozen=True)
class Overlays:
    """The outlines of a scenery over the steps of a map's axes, traced once for all its maps."""

    scenery: Scenery
    x: Array
    y: Array

    def shows(self, cells: Array) -> bool:
        """Whether any of some cells of the map lie inside the masks."""
        if (outside := self.scenery.outside) is None:
            return bool(cells.any())
        parts = (len(outside) - 1) // (len(cells) - 1)
        return bool((cells & ~outside[::parts, ::parts]).any())

    def hatch(self, ax: Axes) -> Keys:
        """Mark where the map is extrapolation, if any of that shows."""
        if (far := self.scenery.far) is None or not self.shows(far):
            return {}
        outline, style = self._traced(far), {"hatch": _HATCHES, "linewidth": 0}
        with rc_context({"hatch.linewidth": 0.4}):
            # The veil lets dark hatching show on the darkest colours.
            self._add(ax, outline, "extrapolation", 1.5, fc=(1, 1, 1, 0.4), ec="0.3", **style)
            key = Patch(fc="white", ec="0.3", hatch=_HATCHES, linewidth=0.4)
        return {f"extrapolation: {self.scenery.far_text}": key}

    def outline_rows(self, ax: Axes) -> Keys:
        """Draw the edge of the area with rows, if they fill it as the pixels of an image do."""
        places, close = self.scenery.places, self.scenery.close
        if places is None or close is None or len(places.x) <= _MOST_DOTS:
            return {}
        if ndimage.binary_erosion(close, iterations=2).sum() < _SOLID * close.sum():
            return {}
        self._add(ax, self._traced(close), "places", 1.5, fill=False, ec=ROWS, lw=0.8)
        return {"edge of the observations": Patch(fill=False, ec=ROWS, lw=0.8)}

    def cover(self, ax: Axes, is_bare: bool) -> Keys:
        """Fill what masks leave out, and draw the coast. On a bare map all land is filled."""
        land, outside, keys = self.scenery.land, self.scenery.outside, {}
        if outside is not None and outside.any():
            self._add(ax, self._outside, "mask", 2, fc=_MASKED, ec="0.45", lw=self._mask_line)
            if self._mask_line:
                keys["outside the mask"] = Patch(fc=_MASKED, ec="0.45", lw=0.5)
        if land is not None and land.any():
            if is_bare or outside is not None:
                filled = self._coast if is_bare else self._masked_land
                self._add(ax, filled, "land", 2.1, fc=_LAND, lw=0)
            self._add(ax, self._coast, "coast", 3, fill=False, ec=_COAST, lw=0.45)
        return keys

    @cached_property
    def _mask_line(self) -> float:
        """The width of the masks' edge, which is none if that only follows the coast."""
        land, outside = self.scenery.land, self.scenery.outside
        assert outside is not None
        if land is None:
            return 0.5
        edge = outside ^ ndimage.binary_erosion(outside, border_value=1)
        coast = land ^ ndimage.binary_erosion(land, border_value=1)
        near = ndimage.maximum_filter(coast, len(land) // 50 + 3)
        return 0.5 * float((edge & ~near).sum() > 0.1 * edge.sum())

    @cached_property
    def _coast(self) -> Path:
        return self._traced(self.scenery.land, self.scenery.blur / 2)

    @cached_property
    def _outside(self) -> Path:
        return self._traced(self.scenery.outside, self.scenery.blur / 2)

    @cached_property
    def _masked_land(self) -> Path:
        assert self.scenery.land is not None and self.scenery.outside is not None
        return self._traced(self.scenery.land & self.scenery.outside, self.scenery.blur / 2)

    def _traced(self, raster: Any, blur: float = 0.0) -> Path:
        """The outline of a raster. It closes beyond the axes, so that no line runs along them."""
        smooth = ndimage.gaussian_filter(raster.astype(np.float32), max(blur, _LEAST_BLUR))
        x, y = (
            np.r_[2 * own[0] - own[-1], np.linspace(own[0], own[-1], count), 2 * own[-1] - own[0]]
            for own, count in zip((self.x, self.y), raster.shape[::-1], strict=True)
        )
        tracer = contour_generator(x, y, np.pad(smooth, 1, "edge"), fill_type="ChunkCombinedCode")
        found: Any = tracer.filled(0.5, 2.0)
        (vertices,), (codes,) = found
        return Path(np.empty((0, 2))) if vertices is None else Path(vertices, codes)

    @staticmethod
    def _add(ax: Axes, path: Path, gid: str, zorder: float, **style: Any) -> None:
        # Unlike add_patch, this does not walk the path to find limits that are already set.
        patch = PathPatch(path, gid=gid, zorder=zorder, joinstyle="round", in_layout=False, **style)
        ax.add_artist(patch)
