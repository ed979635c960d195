"""Time saving and loading a model of many groups, as ratios to fitting it.

python benchmarks/stored_groups.py [--groups 3000] [KIND ...]
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import dsspline

ROWS_A_GROUP = 40
KINDS = {
    "knots": {"x": "sphere(lon, lat)", "knots": 12},
    "given-smoothing": {"x": "sphere(lon, lat)", "knots": 12, "smoothing": 1.0},
    "random": {"x": "sphere(lon, lat) + random(orbit)", "knots": 12},
    "mesh": {"x": "mesh(lon, lat, spacing='3000km')", "smoothing": 1.0},
}


def make_rows(n_groups):
    random, n = np.random.default_rng(0), n_groups * ROWS_A_GROUP
    lon, lat = random.uniform(-180, 180, n), np.degrees(np.arcsin(random.uniform(-1, 1, n)))
    y = np.sin(np.radians(lat)) + random.normal(0, 0.3, n)
    orbit = random.integers(0, 4, n)
    return {"lon": lon, "lat": lat, "y": y, "orbit": orbit, "day": np.arange(n) % n_groups}


def measure(n_groups, options, path):
    """The CPU seconds of the fit, the save and the load."""
    rows, times = make_rows(n_groups), [time.process_time()]
    model = dsspline.fit(rows, "y", by="day", progress=False, **options)
    times.append(time.process_time())
    model.save(path)
    times.append(time.process_time())
    dsspline.load(path)
    return np.diff([*times, time.process_time()])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kinds", nargs="*", default=list(KINDS), help=", ".join(KINDS))
    parser.add_argument("--groups", type=int, default=3000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", dsspline.DssplineWarning)
    print(f"{'kind':<16}{'fit, CPU s':>12}{'save / fit':>12}{'load / fit':>12}{'MB':>8}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.ss")
        for kind in arguments.kinds:
            measure(2, KINDS[kind], path)  # Imports and compilation are no part of the fit.
            fit, save, load = measure(arguments.groups, KINDS[kind], path)
            size = path.stat().st_size / 1e6
            print(f"{kind:<16}{fit:>12.1f}{save / fit:>12.3f}{load / fit:>12.3f}{size:>8.1f}")


if __name__ == "__main__":
    main()
