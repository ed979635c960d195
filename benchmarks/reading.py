"""The CPU time to read and decode granules, as a ratio to netCDF4's own masked read.

    python benchmarks/reading.py [--data FOLDER]

With a folder that holds native/, it also reads real granules. To compare two versions, run it with
each of them first on PYTHONPATH.
"""

import argparse
import tempfile
import time
from pathlib import Path

import netCDF4

import dsspline
from dsspline.io.request import Request
from dsspline.io.sources import open_source

REAL = {
    "MODIS": ("SS_MODIS*", "sea_surface_temperature"),
    "TROPOMI": ("S5P*subset.nc4", "PRODUCT/methane_mixing_ratio"),
    "ASCAT": ("ascat_2015*", "wind_speed"),
    "Sentinel-6": ("S6A*", "data_01/ku/swh_ocean"),
}


def seconds(*jobs, repeats):
    """The least CPU time of each. They take turns, so that a busy moment slows all alike."""
    found = [[] for _ in jobs]
    for _ in range(repeats):
        for times, job in zip(found, jobs, strict=True):
            start = time.process_time()
            job()
            times.append(time.process_time() - start)
    return [min(times) for times in found]


def compare(label, paths, y, repeats):
    """A fit reads each granule once with an audit, and about twice without."""
    source = open_source(paths)
    position = tuple(source.default_predictors(y))
    request = Request(y, position, positions=(position,))
    passes = [source.blocks(request, audit) for audit in (True, False, False)]
    catalog = next(iter(source.samples))[1]
    names = [catalog.matches(name)[0].path for name in (y, *position)]

    def ours():
        for blocks in passes:
            for block in range(len(blocks.sizes)):
                blocks.reader.read(block, {})

    def peer():
        for path in paths * len(passes):
            with netCDF4.Dataset(path) as file:
                for name in names:
                    file[name][:]

    mine, theirs = seconds(ours, peer, repeats=repeats)
    each = 1e3 * mine / len(paths) / len(passes)
    print(f"{label:<11} {each:6.1f} ms a granule, {mine / theirs:.2f} times netCDF4", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        compare("small", dsspline.datasets.write_granules(folder, days=3, scans=40), "ozone", 15)
    for label, (pattern, y) in REAL.items() if arguments.data else ():
        compare(label, sorted((arguments.data / "native").glob(pattern)), y, 15)
