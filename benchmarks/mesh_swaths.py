"""A fine global map with standard errors from made-up swaths, on two worker processes.

    python benchmarks/mesh_swaths.py [--rows 1e8] [--resolution 55km] [--step 0.5] [--folder DIR]

The swaths are first written to a temporary Zarr store, at about 11 bytes a row. The clock then
covers the cluster's start, the fit, and writing the map. Memory and CPU are those of all
processes together. Binning on the same cells is scored afterwards.
"""

import argparse
import tempfile
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import xarray as xr
from distributed import Client, LocalCluster

import dsspline
from dsspline.datasets import field, write_swath_zarr

CLOUD = 0.2
VARIABLES = ("lon", "lat", "ozone")


@contextmanager
def measured():
    """Print the wall time, the CPU time and the peak memory of this process and its children."""
    own, done, cpu, totals = psutil.Process(), threading.Event(), {}, []

    def sample():
        total = 0
        for process in [own, *own.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                total += process.memory_info().rss
                cpu[process.pid] = sum(process.cpu_times()[:2])
        totals.append(total)

    def watch():
        while not done.wait(0.2):
            sample()

    wall, before = time.perf_counter(), time.process_time()
    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    yield
    done.set()
    watcher.join()
    sample()
    print(
        f"{time.perf_counter() - wall:.0f} s of wall time, {sum(cpu.values()) - before:.0f} CPU s, "
        f"peak {max(totals) / 1e9:.2f} GB"
    )


def two_workers():
    return LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )


def binned_means(store, like):
    """The mean of the rows in each cell of a global map."""
    swaths, (n_lat, n_lon) = xr.open_zarr(store), like.transpose("lat", "lon").shape
    sums, counts, scans = np.zeros(like.size), np.zeros(like.size), swaths.chunks["scan"][0]
    for first in range(0, swaths.sizes["scan"], scans):
        block = swaths.isel(scan=slice(first, first + scans)).load()
        clear = block.ozone.notnull().values
        lon, lat, ozone = (block[name].values[clear].astype(float) for name in VARIABLES)
        row = np.minimum(((lat + 90) / 180 * n_lat).astype(int), n_lat - 1)
        cell = row * n_lon + ((lon + 180) / 360 * n_lon).astype(int) % n_lon
        sums += np.bincount(cell, ozone, like.size)
        counts += np.bincount(cell, minlength=like.size)
    means = (sums / np.where(counts, counts, np.nan)).reshape(n_lat, n_lon)
    return xr.DataArray(means, {"lat": like.lat, "lon": like.lon})


def report(fitted, binned):
    has_data = binned.notnull()
    error, share = field.error(fitted.ozone.where(has_data))
    print(f"In the cells with data ({share:.0%} of the globe), RMSE against the truth, in DU:")
    print(f"  mesh {error:.3f}, binning {field.error(binned)[0]:.3f}")
    print(f"In the gaps: mesh {field.error(fitted.ozone.where(~has_data))[0]:.3f}")
    print(f"95% bands hold the truth on {field.coverage(fitted.ozone, fitted.ozone_se):.1%}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=float, default=1e8, help="about this many are free of cloud")
    parser.add_argument("--resolution", default="55km")
    parser.add_argument("--step", type=float, default=0.5, help="of the map, in degrees")
    parser.add_argument("--folder", help="where the temporary files go")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        store, product = Path(folder, "swaths.zarr"), Path(folder, "map.zarr")
        write_swath_zarr(store, int(arguments.rows / (1 - CLOUD)), variables=["ozone"], cloud=CLOUD)
        with measured(), two_workers() as cluster, Client(cluster):
            model = dsspline.fit(store, "ozone", resolution=arguments.resolution)
            model.grid(arguments.step, "global").to_zarr(product, consolidated=False)
        print(model)
        model.save(Path(folder, "model.ss"))
        print(f"The saved model takes {Path(folder, 'model.ss').stat().st_size / 1e6:.0f} MB")
        fitted = xr.open_zarr(product, consolidated=False).load()
        report(fitted, binned_means(store, fitted.ozone))


if __name__ == "__main__":
    main()
