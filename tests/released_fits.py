"""The fits whose checkpoints release 0.1.0 wrote into format_1/checkpoints.

A checkpoint knows its data by their paths and dates. So the data are named through the working
folder's link in /proc, which reads the same wherever the folder is, and get a fixed date.
"""

import os
import shutil
from pathlib import Path

import dask
from dask.callbacks import Callback

import dsspline

FOLDER = Path(__file__).parent / "format_1" / "checkpoints"
HERE = "/proc/self/cwd"
WRITTEN = 1_600_000_000
GRANULES, ZARR, IMAGE = (f"{HERE}/{name}" for name in ("granules", "rows.zarr", "image.zarr"))
POINTS = {"lon": [-120.0, 0.0, 75.0, 160.0], "lat": [-40.0, 10.0, 55.0, -5.0]}

_OFFSETS = {"x": "sphere(lon, lat) + random(granule)"}
FITS = {
    "dense_granules": (GRANULES, {**_OFFSETS, "knots": 20, "sigma": "sigma"}),
    "dense_zarr": (ZARR, {"knots": 20, "by": "half", "robust": True, "selection": "abs"}),
    "condensed_granules": (GRANULES, {"knots": 12, "method": "condensed"}),
    "condensed_zarr": (ZARR, {"knots": 12, "method": "condensed", "where": "half == 0"}),
    "mesh_granules": (GRANULES, {"x": "mesh(lon, lat, spacing='4000km') + random(granule)"}),
    "mesh_zarr": (ZARR, {"resolution": "4000km"}),
    "robust_mesh_zarr": (ZARR, {"resolution": "4000km", "robust": True}),
    # With more positions than the survey keeps, the knots and the mesh take a pass of their own.
    "dense_image": (IMAGE, {"knots": 12, "selection": "abs"}),
    # On a plane, the pass that selects the knots is the same on any CPU.
    "plane_image": (IMAGE, {"x": "thinplate(lon, lat)", "knots": 12}),
    "mesh_image": (IMAGE, {"resolution": "1500km"}),
}
# The fit, and the pass in which it was stopped after its first task.
STOPPED = {
    "dense_granules_stopped": ("dense_granules", "accumulating"),
    "condensed_zarr_stopped": ("condensed_zarr", "condensing"),
    "mesh_granules_stopped": ("mesh_granules", "surveying"),
    "mesh_zarr_stopped": ("mesh_zarr", "accumulating"),
}


class WalltimeError(Exception):
    pass


class Tasks(Callback):
    """Lists the pass of each task that reads data, and ends the job at the second of `stop`."""

    def __init__(self, stop=None):
        super().__init__()
        self.passes, self._stop = [], stop

    def _pretask(self, key, graph, state):
        if isinstance(key, tuple) and len(key) == 2:
            name = key[0].split("-")[1]
            if name == self._stop and name in self.passes:
                raise WalltimeError
            self.passes.append(name)


def lay_out_data():
    """Copy the data into the working folder, dated as they were."""
    for source in (FOLDER / "data").iterdir():
        for path in Path(shutil.copytree(source, source.name)).rglob("*"):
            os.utime(path, (WRITTEN, WRITTEN))


def fit(name, checkpoint=None, stop=None):
    """One of `FITS`, and the passes of the tasks that it ran."""
    data, options = FITS[name]
    with dask.config.set(scheduler="sync"), Tasks(stop) as tasks:
        return dsspline.fit(data, "v", checkpoint=checkpoint, **options), tasks.passes
