"""How fits scale with the files of an archive and the levels of a random effect.

    python benchmarks/archives.py [--data FOLDER]

With a folder that holds airs_co2_2003_05.nc it also scores a fit of AIRS against binning.
Each case runs in a process of its own, on one thread, and reports CPU time and peak memory.
"""

import argparse
import re
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import dask
import numpy as np
import xarray as xr

import dsspline

ROWS = (100_000, 700_000)


def measured(fit, warm_up):
    with dask.config.set(scheduler="synchronous"), warnings.catch_warnings(action="ignore"):
        warm_up()
        start = time.process_time()
        model = fit()
        seconds = time.process_time() - start
    # Unlike getrusage, this peak is not inherited from the parent process.
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return model.n_obs, seconds, int(peak[1]) / 1024


def fit_granules(paths):
    def fit(files):
        return dsspline.fit(files, "ozone", where="qa_value >= 0.5", knots=200)

    return measured(lambda: fit(paths), lambda: fit(paths[:20]))


def fit_levels(n_rows, n_levels):
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(-180, 180, n_rows), np.degrees(np.arcsin(rng.uniform(-1, 1, n_rows)))
    site = rng.integers(0, n_levels, n_rows)
    errors = rng.normal(0, 3, n_levels)[site] + rng.normal(0, 8, n_rows)
    rows = {"lon": lon, "lat": lat, "site": site, "v": dsspline.datasets.ozone(lon, lat) + errors}
    formula, few = "sphere(lon, lat) + random(site)", {k: v[:500] for k, v in rows.items()}
    return measured(
        lambda: dsspline.fit(rows, "v", formula, knots=1000),
        lambda: dsspline.fit(few, "v", formula, knots=20),
    )


def alone(label, function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        n_obs, seconds, megabytes = pool.submit(function, *arguments).result()
    print(f"{label:<16} {n_obs:>9,} rows {seconds:6.1f} CPU s {megabytes:5.0f} MB", flush=True)
    return seconds


def granules():
    with tempfile.TemporaryDirectory() as folder:
        paths = dsspline.datasets.write_granules(folder, days=358, scans=40)
        few, many = (alone(f"{n:,} granules", fit_granules, paths[:n]) for n in (500, 5000))
    print(f"ten times the granules: {many / few:.1f} times the time")


def levels():
    for n_levels in (100, 10_000):
        short, long = (alone(f"{n_levels:,} levels", fit_levels, n, n_levels) for n in ROWS)
        print(f"each further row: {(long - short) / (ROWS[1] - ROWS[0]) * 1e6:.0f} µs")


def airs(folder):
    data = xr.load_dataset(folder / "airs_co2_2003_05.nc")
    withheld = np.arange(data.sizes["obs"]) % 10 == 0
    train, test = data.isel(obs=~withheld), data.isel(obs=withheld)
    model = train.ss.fit("co2", ["lon", "lat"], knots=1500)
    predicted = model.predict(test)
    miss = predicted.co2 - test.co2
    covered = abs(miss) <= 1.96 * np.sqrt(predicted.co2_se**2 + model.sigma2)
    binned = model.grid(1.0, data=train).co2_binned.sel(
        lon=test.lon, lat=test.lat, method="nearest"
    )
    print(f"AIRS: RMSE {np.sqrt((miss**2).mean()):.4f} ppm, coverage {covered.mean():.2%}")
    print(
        f"1° binning, where it has a value: RMSE {np.sqrt(((binned - test.co2) ** 2).mean()):.3f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path)
    parser.add_argument("--only", choices=["granules", "levels"])
    arguments = parser.parse_args()
    if arguments.data:
        airs(arguments.data)
    for part in (granules, levels):
        if arguments.only in (None, part.__name__):
            part()
