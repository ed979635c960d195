"""The figures of docs/clusters.md: ``python benchmarks/cluster_limits.py solve graph memory``."""

import argparse
import multiprocessing
import re
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cloudpickle
import xarray as xr
import zarr
from distributed import Client

import dsspline
from dsspline.datasets import write_swath_zarr
from dsspline.engine.cluster import connect

OPENERS: dict[str, Callable[[Path], Any]] = {"by path": str, "by open_zarr": xr.open_zarr}


def solve(folder: Path) -> None:
    """How long another client waits for the scheduler during a fit with 3,000 knots."""
    store = write_swath_zarr(folder / "solve.zarr", 20_000, 5_000, variables=["ozone"])
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    with connect(2) as client:
        other = context.Process(target=ask, args=(client.scheduler.address, theirs))
        other.start()
        ours.recv()
        start = time.perf_counter()
        dsspline.fit(store, "ozone", knots=3_000, progress=False)
        ours.send("stop")
        waits = ours.recv()
        other.join()
    print(
        f"solve: the fit took {time.perf_counter() - start:.0f} s; the longest of {len(waits)} "
        f"waits of another client was {max(waits):.2f} s"
    )


def ask(address: str, pipe: Any) -> None:
    """Ask the scheduler a question twenty times a second, and report each wait."""
    waits = []
    with Client(address) as client:
        pipe.send("ready")
        while not pipe.poll(0.05):
            start = time.perf_counter()
            client.nthreads()
            waits.append(time.perf_counter() - start)
    pipe.send(waits)


class Submitted(Exception):
    """Carries the graph of the first pass out of the fit."""


class SubmittingClient(Client):
    """Ends a fit as soon as the scheduler has taken in its first graph."""

    def get(self, graph: Any, keys: Any, **options: Any) -> None:
        futures = super().get(graph, keys, **options)
        while not self.run_on_scheduler(lambda dask_scheduler: keys[0] in dask_scheduler.tasks):
            time.sleep(0.05)
        self.cancel(futures)
        raise Submitted(graph)


def graph(folder: Path) -> None:
    """The time to build and submit a pass over 100,000 chunks a variable, and its size."""
    store = folder / "graph.zarr"
    group = zarr.create_group(store)
    for name in ("lon", "lat", "ozone"):
        group.create_array(name, shape=10**11, chunks=(10**6,), dtype="f4", dimension_names=["row"])
    zarr.consolidate_metadata(store)
    openers = OPENERS | {
        "sliced to 10,000": lambda path: xr.open_zarr(path).isel(row=slice(1, 10**10))
    }
    for label, opener in openers.items():
        with connect(1) as local, SubmittingClient(local.scheduler.address):
            start, cpu = time.perf_counter(), time.process_time()
            try:
                dsspline.fit(opener(store), "ozone", ["lon", "lat"], progress=False)
            except Submitted as submitted:
                (tasks,) = submitted.args
            print(
                f"graph, {label}: {time.perf_counter() - start:.1f} s "
                f"({time.process_time() - cpu:.1f} CPU s, the scheduler's included), "
                f"{len(tasks):,} tasks, {len(cloudpickle.dumps(tasks)) / 1e6:.1f} MB"
            )


def memory(folder: Path) -> None:
    """The peak memory of a worker at 5e6 and at 5e7 rows, in chunks of 500,000, with 50 knots."""
    for rows in (5 * 10**6, 5 * 10**7):
        store = write_swath_zarr(folder / "memory.zarr", rows, 500_000, variables=["ozone"])
        for label, opener in OPENERS.items():
            with connect(2) as client:
                dsspline.fit(opener(store), "ozone", knots=50, progress=False)
                peak = max(client.run(peak_bytes).values())
            print(f"memory, {rows:.0e} rows {label}: {peak / 1e6:.0f} MB")


def peak_bytes() -> int:
    """This process's peak resident memory, on Linux."""
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


if __name__ == "__main__":
    measures = {measure.__name__: measure for measure in (solve, graph, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measures", nargs="+", choices=measures)
    for name in parser.parse_args().measures:
        with tempfile.TemporaryDirectory() as scratch:
            measures[name](Path(scratch))
