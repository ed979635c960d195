"""Global meshes of millions of nodes from 1e8 made-up rows: time, memory and bands.

    python benchmarks/tiles/scaling.py [--rows 1e8] [--runs 10km:2 5km:2 ...] [--folder DIR]

Each run, a spacing and a number of workers, has a process and a cluster of its own. Its clock
covers the cluster's start, the fit, and writing a 0.1° map with errors. The solve is all that
follows the pass that sums the rows. The field is the made-up ozone with waves of 50 to 2,000 km.
"""

import argparse
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import xarray as xr
from scenes import in_space
from threadpoolctl import threadpool_limits
from watching import timed, watched

import dsspline
from dsspline.bases.mesh.lattice import Globe
from dsspline.bases.tiles import cost
from dsspline.bases.tiles.atlas import Pyramid
from dsspline.bases.tiles.solver.equations import Equations
from dsspline.bases.tiles.solving import TiledSolving
from dsspline.bases.tiles.windows import Twins
from dsspline.datasets import ozone, swath_blocks
from dsspline.engine.cluster import connect

CLOUD, DETAIL_DU, N_WAVES = 0.2, 10.0, 64


def detail(lon, lat):
    """Plane waves in space, whose amplitudes grow as the root of their lengths."""
    rng, lengths = np.random.default_rng(0), np.geomspace(50, 2_000, N_WAVES)
    ways, phases = rng.normal(size=(3, N_WAVES)), rng.uniform(0, 2 * np.pi, N_WAVES)
    numbers = np.float32(2 * np.pi * ways / np.linalg.norm(ways, axis=0) / lengths)
    sizes = np.float32(DETAIL_DU * np.sqrt(2 * lengths / lengths.sum()))
    places = np.float32(in_space({"lon": np.float64(lon).ravel(), "lat": np.float64(lat).ravel()}))
    parts = np.array_split(places, len(places) // 4096 + 1)
    return np.concatenate(
        [np.cos(p @ numbers + np.float32(phases)) @ sizes for p in parts]
    ).reshape(lon.shape)


def write_rows(path, n_rows):
    for place, block in enumerate(swath_blocks(int(n_rows / (1 - CLOUD)), cloud=CLOUD)):
        block = block[["ozone"]].drop_vars(["time", "orbit"])
        block.ozone.values += detail(block.lon.values, block.lat.values)
        chunks = {name: {"chunks": block.ozone.shape} for name in block.variables}
        options = {"append_dim": "scan"} if place else {"encoding": chunks}
        block.to_zarr(path, consolidated=False, **options)


def run(store, folder, spacing, workers, local):
    figures, solve, product = {}, TiledSolving.__call__, Path(folder, "map.zarr")

    def timed_solve(solving, sums):
        with timed(figures, "solve"):
            return solve(solving, sums)

    TiledSolving.__call__, start = timed_solve, time.perf_counter()
    with watched(figures), dask.config.set({"dsspline.scratch": folder}), connect(workers):
        model = dsspline.fit(store, "ozone", resolution=spacing, local=local)
        with timed(figures, "map"):
            model.grid(0.1, "global").ss.write(product, overwrite=True)
        figures["all s"] = time.perf_counter() - start
        model.save(saved := Path(folder, "model.ss"), overwrite=True)
    print(model, flush=True)
    cells = xr.load_dataset(product, engine="zarr").isel(lon=slice(0, None, 3))
    lon, lat = np.meshgrid(cells.lon, cells.lat)
    errors, areas = cells.ozone.values - ozone(lon, lat) - detail(lon, lat), np.cos(np.radians(lat))
    return figures | {
        "nodes": model.n_knots,
        "modelled solve s": cost.solve_seconds(model.n_knots, workers, local),
        "model GB": saved.stat().st_size / 1e9,
        "RMSE": np.average(errors**2, weights=areas) ** 0.5,
        "bands hold": np.average(abs(errors) < 1.96 * cells.ozone_se.values, weights=areas),
    }


def bare_seconds_a_node():
    """One factorisation and one inversion of a tile's equations, once they are assembled."""
    window, times = Twins.of(Pyramid.on_globe(10.0)[0], 27).fine, []
    ones = np.ones((len(window.nodes), 3))
    with threadpool_limits(1):
        for _ in range(21):
            equations = Equations(window, ones, 2, np.zeros(window.shape.edges.nnz))
            start = time.process_time()
            equations.factor.into_inverse()
            times.append(time.process_time() - start)
    return np.median(times) / len(window.shape.free)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=float, default=1e8, help="about this many are free of cloud")
    parser.add_argument("--runs", nargs="+", default=["20km:2", "10km:2", "10km:1", "5km:2"])
    parser.add_argument("--local", action="store_true")
    parser.add_argument("--folder", help="keeps the rows between runs; by default, a temporary one")
    options, results = parser.parse_args(), {}
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        store = Path(options.folder or folder, f"swaths-{options.rows:g}.zarr")
        if not store.exists():
            write_rows(store, options.rows)
        for name in options.runs:
            spacing, workers = name.split(":")
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                given = store, folder, spacing, int(workers), options.local
                results[name] = process.submit(run, *given).result()
    table, bare = pd.DataFrame(results).T, bare_seconds_a_node()
    table["solve µs a node"] = 1e6 * table["solve CPU s"] / table["nodes"]
    table["over a bare tile"] = table["solve CPU s"] / table["nodes"] / bare
    print(
        table.T.to_string(float_format="{:,.3f}".format),
        f"\nA bare tile: {1e6 * bare:.2f} µs a node",
    )
    nodes = Globe.with_spacing(1.0).n_nodes
    print(
        f"The model gives 1 km ({nodes:,} nodes) on 1,000 cores "
        f"{cost.solve_seconds(nodes, 1_000, options.local):.0f} s for the solve."
    )


if __name__ == "__main__":
    main()
