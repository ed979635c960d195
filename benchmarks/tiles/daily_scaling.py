"""Global daily maps from made-up swaths, on two workers: time, memory and bands.

    python benchmarks/tiles/daily_scaling.py [--runs 110km:30:1e8 220km:300:1e8 ...] [--folder DIR]

Each run, a spacing with numbers of days and rows, has a process and a cluster of its own. Its clock
covers the cluster's start, the fit, and writing 1° maps with errors. Then one more day is added.
The field is a sum of waves of 500 to 10,000 km, most of which travel, and it is still within a day.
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
from watching import timed, watched

import dsspline
from dsspline.engine.cluster import connect

START, N_WAVES, NOISE = np.datetime64("2020-01-01", "s"), 96, 0.5
# A swath of so many pixels, whose half width is in radians, on an orbit of so many turns a day.
PIXELS, HALF_WIDTH, TURNS, TILT = 100, 0.18, 14.2, np.radians(98.0)
CLEAR = 0.62


def waves(lon, lat, day, seed, shortest):
    """Plane waves in space of variance 1, whose amplitudes grow with their lengths."""
    rng, lengths = np.random.default_rng(seed), np.geomspace(shortest, 10_000, N_WAVES)
    ways, phases = rng.normal(size=(3, N_WAVES)), rng.uniform(0, 2 * np.pi, N_WAVES)
    numbers = np.float32(2 * np.pi * ways / np.linalg.norm(ways, axis=0) / lengths)
    phases = np.float32(phases + day * rng.normal(0, 0.5, N_WAVES) * (np.arange(N_WAVES) % 3 > 0))
    sizes = np.float32(np.sqrt(2 * lengths / lengths.sum()))
    places = np.float32(in_space({"lon": np.float64(lon).ravel(), "lat": np.float64(lat).ravel()}))
    parts = np.array_split(places, len(places) // 4096 + 1)
    return np.concatenate([np.cos(p @ numbers + phases) @ sizes for p in parts]).reshape(lon.shape)


def one_day(day, n_rows):
    """About so many rows, with clouds."""
    days = day + np.arange(n_scans := round(n_rows / CLEAR / PIXELS))[:, None] / n_scans
    along, across = 2 * np.pi * TURNS * days, np.linspace(-HALF_WIDTH, HALF_WIDTH, PIXELS)
    x, y, z = np.cos(across) * np.cos(along), np.cos(across) * np.sin(along), np.sin(across)
    y, z = y * np.cos(TILT) - z * np.sin(TILT), y * np.sin(TILT) + z * np.cos(TILT)
    lon = (np.degrees(np.arctan2(y, x)) - 360 * days + 180) % 360 - 180
    lat, rng = np.degrees(np.arcsin(z)), np.random.default_rng(day)
    v = waves(lon, lat, day, 0, 500) + rng.normal(0, NOISE, lon.shape)
    is_clear = waves(lon[::4, ::4], lat[::4, ::4], 0, day + 1, 300).repeat(4, 0).repeat(4, 1) < 0.3
    is_clear, times = is_clear[: len(lon)], START + (days * 86_400).astype("m8[s]")
    columns = {"v": np.float32(v), "lon": np.float32(lon), "lat": np.float32(lat)}
    columns["time"] = np.broadcast_to(times, lon.shape)
    return xr.Dataset({name: ("row", own[is_clear]) for name, own in columns.items()})


def write_rows(path, n_days, n_rows):
    for day in range(n_days):
        rows = one_day(day, n_rows / n_days)
        encoding = {name: {"chunks": 1_000_000} for name in rows.variables}
        encoding["time"] |= {"units": "seconds since 2020-01-01", "dtype": "int64"}
        options = {"append_dim": "row"} if day else {"encoding": encoding}
        rows.to_zarr(path, consolidated=False, **options)


def run(store, folder, spacing, n_days, n_rows):
    figures, product, start = {}, Path(folder, "maps.zarr"), time.perf_counter()
    with watched(figures), dask.config.set({"dsspline.scratch": folder}), connect(2):
        with timed(figures, "fit"):
            model = dsspline.fit(store, "v", resolution=spacing, time_step="1D")
        with timed(figures, "maps"):
            model.grid(1, "global").ss.write(product, overwrite=True)
        figures["all s"], rows = time.perf_counter() - start, one_day(n_days, n_rows / n_days)
        with timed(figures, "update"):
            model.update(rows)
    print(model, flush=True)
    maps, scores = xr.open_zarr(product, chunks=None), []
    lon, lat = np.meshgrid(maps.lon, maps.lat)
    for day in range(0, n_days, n_days // 10):
        errors, se = maps.v[day].values - waves(lon, lat, day, 0, 500), maps.v_se[day].values
        pair = errors**2, abs(errors) < 1.96 * se
        scores.append([np.average(own, weights=np.cos(np.radians(lat))) for own in pair])
    squares, held = np.mean(scores, axis=0)
    return figures | {
        "rows": model.n_obs,
        "nodes": model.n_knots,
        "RMSE": squares**0.5,
        "bands hold": held,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--runs",
        nargs="+",
        default=["110km:30:1e8", "220km:30:1e7", "220km:90:3e7", "220km:300:1e8"],
    )
    parser.add_argument("--folder", help="keeps the rows between runs; by default, a temporary one")
    options, results = parser.parse_args(), {}
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        for name in options.runs:
            spacing, n_days, n_rows = name.split(":")
            store, sizes = (
                Path(options.folder or folder, f"{n_days}-{n_rows}.zarr"),
                (int(n_days), float(n_rows)),
            )
            if not store.exists():
                write_rows(store, *sizes)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                results[name] = process.submit(run, store, folder, spacing, *sizes).result()
    print(pd.DataFrame(results).to_string(float_format="{:,.3f}".format))


if __name__ == "__main__":
    main()
