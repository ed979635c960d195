"""Fits from Zarr stores on worker processes: by workers, by rows, and against a plain read."""

import resource
import sys
import time
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr
from problems import N_KNOTS, test_grid

import dsspline
from dsspline import datasets
from dsspline.engine.cluster import connect
from dsspline.fitting import estimate

VARIABLES = ["ozone", "lon", "lat"]


def store(folder, n):
    """A month of swaths as float32 in chunks of a million rows, written unless it is there."""
    path, chunk = Path(folder, f"swath_{n}.zarr"), min(n // 10, 10**6)
    if not path.exists():
        datasets.write_swath_zarr(path, n, chunk, variables=["ozone"], days=30, cloud=0)
    return str(path)


@contextmanager
def warm_cluster(workers, folder):
    """Workers that have imported everything and loaded their compiled code."""
    with connect(workers) as client, warnings.catch_warnings(action="ignore"):
        small = store(folder, 10**6)
        for method in ("exact", "condensed"):
            dsspline.fit(small, "ozone", knots=30, method=method, progress=False)
        _read(small)
        yield client


def _read(path):
    start = time.perf_counter()
    xr.open_zarr(path, consolidated=False).reset_coords()[VARIABLES].sum(skipna=False).compute()
    return time.perf_counter() - start


def _fit(client, path, **options):
    start = time.perf_counter()
    model = dsspline.fit(path, "ozone", progress=False, **options)
    seconds = time.perf_counter() - start
    lon, lat, truth, area = test_grid("sphere")
    errors = model.predict({"lon": lon, "lat": lat}, se=False).ozone.values - truth
    peaks = client.run(lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    record = options | {
        "n": model.n_obs,
        "workers": len(peaks),
        "seconds": seconds,
        "predicted": estimate(path, "ozone", **options).split("about ")[1].split(",")[0],
        "GB a worker": max(peaks.values()) / 2**20,
        "RMSE": np.average(errors**2, weights=area) ** 0.5,
        "approximation error": model.approximation_error,
    }
    print(record, file=sys.stderr, flush=True)
    return record


def exact(options):
    """1e6 and 1e7 rows on one worker and on two."""
    records, paths = [], [store(options.folder, n) for n in (10**6, 10**7)]
    for workers in (1, 2):
        with warm_cluster(workers, options.folder) as client:
            records += [_fit(client, path, method="exact", knots=N_KNOTS) for path in paths]
    return records


def condensed(options):
    """Powers of ten up to the most rows, on two workers, each beside a plain read."""
    sizes = [10**power for power in range(7, 12) if 10**power <= options.rows]
    paths, records = [store(options.folder, n) for n in sizes], []
    with warm_cluster(2, options.folder) as client:
        for path in paths:
            # The first read leaves the disk's cache as the second leaves it for the fit.
            first, read = _read(path), _read(path)
            record = _fit(client, path, method="condensed", knots=1_000)
            ratio = record["seconds"] / min(first, read)
            records.append(record | {"first read": first, "read": read, "ratio": ratio})
    return records
