"""Draw the README's picture: made-up swaths, the map that a mesh makes of them, and its error.

python benchmarks/overview_picture.py [PATH]
"""

import io
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from PIL import Image

import dsspline
from dsspline.core.geometry import unit_vectors

PICTURE = Path(__file__).parent.parent / "docs" / "images" / "overview.png"
CENTRE = (25.0, -32.0)
PIXELS = 480
OZONE = {"cmap": "viridis", "vmin": 180, "vmax": 360}


def view():
    """The unit vectors that point right, up, and at the viewer."""
    lon, lat = CENTRE
    return unit_vectors(np.array([lon + 90, lon, lon]), np.array([0.0, lat + 90, lat])).T


def project(lon, lat):
    """Where points appear on a globe of radius 1; missing on its far side."""
    right, up, near = view() @ unit_vectors(np.ravel(lon), np.ravel(lat))
    return np.where(near > 0, [right, up], np.nan)


def pixel_positions():
    """The longitude and latitude under each pixel of the globe; beyond it, those of its rim."""
    right, up = np.meshgrid(*2 * [np.linspace(-1, 1, PIXELS)])
    near = np.sqrt(np.maximum(1 - right**2 - up**2, 0))
    x, y, z = np.tensordot(view().T, [right, up, near], 1)
    lon, lat = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    return xr.Dataset({"lon": (("up", "right"), lon), "lat": (("up", "right"), lat)})


def finish_globe(ax, drawn, title, label, extend):
    """Clip to the rim, and add a graticule, a title and a colour bar."""
    rim = ax.add_patch(plt.Circle((0, 0), 1, fc="0.93", ec="0.6", zorder=-1))
    drawn.set_clip_path(rim)
    turn, style = np.linspace(-180, 180, 361), {"color": "0.2", "lw": 0.4, "alpha": 0.3}
    for lon in range(0, 360, 30):
        ax.plot(*project(np.full(361, float(lon)), turn / 2), **style)
    for lat in range(-60, 90, 30):
        ax.plot(*project(turn, np.full(361, float(lat))), **style)
    ax.set(xlim=(-1.02, 1.02), ylim=(-1.02, 1.02), aspect="equal", title=title)
    ax.set_axis_off()
    options = {"location": "bottom", "shrink": 0.7, "aspect": 25, "pad": 0.03}
    ax.figure.colorbar(drawn, label=label, extend=extend, **options).outline.set_visible(False)


def draw(swaths, fitted):
    """Three globes, side by side."""
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 5.3), layout="constrained")
    image = {"origin": "lower", "extent": (-1, 1, -1, 1)}
    x, y = project(swaths.lon.values.astype(float), swaths.lat.values.astype(float))
    dots = left.scatter(x, y, 9, swaths.ozone.values.ravel(), linewidths=0, **OZONE)
    finish_globe(left, dots, "Noisy swaths, with gaps", "ozone (DU)", "both")
    surface = middle.imshow(fitted.ozone, **image, **OZONE)
    finish_globe(middle, surface, "The fitted map", "ozone (DU)", "both")
    error = right.imshow(fitted.ozone_se, cmap="YlOrBr", **image)
    finish_globe(right, error, "Its standard error", "standard error (DU)", "neither")
    return figure


def main(path=PICTURE):
    swaths = dsspline.datasets.swath_dataset(60_000, noise=15, cloud=0.3)
    model = swaths.ss.fit("ozone", sigma="sigma", resolution="auto")
    drawing = io.BytesIO()
    with plt.rc_context({"font.size": 13}):
        draw(swaths, model.predict(pixel_positions())).savefig(
            drawing, dpi=110, bbox_inches="tight"
        )
    # A palette of 256 colours makes the file much smaller.
    Image.open(drawing).convert("RGB").quantize(256, kmeans=2).save(path, optimize=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
