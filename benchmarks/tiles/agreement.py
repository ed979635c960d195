"""Tiles against one solve of the same mesh with the same hyperparameters, on real scenes.

    python benchmarks/tiles/agreement.py DATA_FOLDER [--figure slopes.png]

The one solve is that of a small mesh, on the same nodes. The figure shows the slope of each map,
and of the difference, where any seam between tiles would stand out.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr
from scenes import read

import dsspline
from dsspline.bases.mesh.lattice import Globe
from dsspline.bases.mesh.smoother import MeshSmoother
from dsspline.bases.mesh.system import MeshPosterior, MeshSystem
from dsspline.bases.tiles import cost
from dsspline.core.rows import Rows


class SameNodes:
    """The finest level of a plane's pyramid, as a `Lattice`."""

    def __init__(self, pyramid):
        self._level, self.spacing = pyramid[0], pyramid.spacing
        corners = self._level.corners(self._level.all_triangles())
        self._nodes, self._triangles = np.unique(corners, return_inverse=True)
        self.n_nodes = len(self._nodes)

    def locate(self, embedded):
        triangles, shares = self._level.locate(embedded)
        return np.searchsorted(self._nodes, self._level.corners(triangles)), shares

    def triangles(self):
        return self._triangles

    def layout(self):
        return np.array(self._level.places_of(self._nodes)[1:], float)

    def shape(self):
        return self._level.vertices(self._nodes) * self.spacing, np.ones(self.n_nodes)


def one_solve(model, rows, points):
    tiled, solution = model._state.smoother, model._state.groups[0].solution
    level, spacing = tiled.pyramid[0], tiled.spacing
    lattice = Globe(level.size) if level.is_globe else SameNodes(tiled.pyramid)
    smoother = MeshSmoother(tiled.formula, lattice)
    sums = smoother.accumulate(Rows(rows, rows["v"]))
    strengths = np.array(
        [
            model.smoothing * model.n_obs / spacing**2,
            (model.theta["tension"] * spacing) ** 2,
            *(model.sigma2 / own.standard_deviation**2 for own in solution.random.values()),
        ]
    )
    system = MeshSystem(smoother._penalty, sums)
    posterior = MeshPosterior.of(system, sums, strengths, system.fit(strengths))
    return smoother.evaluate(replace(solution, posterior=posterior), points, True)


def cases(folder):
    image = xr.load_dataset(folder / "heaton_modis_lst_train.nc")
    image = {"lon": image.lon.values, "lat": image.lat.values, "v": image.lst.values}
    image = {name: values.astype(float) for name, values in image.items()}
    yield "Heaton", image, "mesh(lon, lat, spacing=0.00927)", 0.008
    winds = read(folder, "ascat_wind")
    yield "ASCAT", winds, "mesh(lon, lat, spacing='40km')", 0.4
    # The rows are in the order of the scans, so these are twelve granules, each with an offset.
    granule = np.arange(len(winds["v"])) * 12 // len(winds["v"])
    winds = winds | {"granule": granule, "v": winds["v"] + np.sin(5.0 * granule)}
    yield "ASCAT with random", winds, "mesh(lon, lat, spacing='40km') + random(granule)", 0.4


def compare(name, rows, formula, step):
    model = dsspline.fit(rows, "v", formula, progress=False)
    cells = model.grid(step).compute()
    lon, lat = np.meshgrid(cells.lon, cells.lat)
    exact, errors = one_solve(model, rows, {"lon": lon.ravel(), "lat": lat.ravel()})
    tiled, own = (cells[key].transpose("lat", "lon").values for key in ("v", "v_se"))
    distances, ratios = (tiled.ravel() - exact) / errors, own.ravel() / errors
    print(
        f"{name}: {len(model._state.smoother.tiles)} tiles. Distance in standard errors: RMS "
        f"{np.std(distances, mean=0):.4f}, largest {abs(distances).max():.3f}. Errors over the "
        f"exact: least, 1%, 99% and most {np.quantile(ratios, [0, 0.01, 0.99, 1]).round(3)}; "
        f"{np.mean(abs(ratios - 1) <= 0.03):.2%} of the cells within 3%."
    )
    return name, tiled, exact.reshape(tiled.shape)


def draw(maps, path):
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure

    figure = Figure((18, 3.6 * len(maps)), layout="constrained")
    for axes, (name, tiled, exact) in zip(figure.subplots(len(maps), 3), maps, strict=True):
        slopes = [np.hypot(*np.gradient(values)) for values in (tiled, exact, tiled - exact)]
        scale = LogNorm(*np.quantile(slopes[1], [0.02, 0.995]))
        for panel, slope, title in zip(
            axes, slopes, ("tiles", "one solve", "difference"), strict=True
        ):
            panel.imshow(np.maximum(slope, scale.vmin), norm=scale, origin="lower")
            panel.set(title=f"{name}: {title}", xticks=[], yticks=[])
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--figure", type=Path)
    options = parser.parse_args()
    cost.ALWAYS_ONE_SOLVE = cost.MOST_FOR_ONE_SOLVE = 0
    maps = [compare(*case) for case in cases(options.data)]
    if options.figure:
        draw(maps, options.figure)


if __name__ == "__main__":
    main()
