"""Time reading clean CSV files, as ratios of CPU time to pyarrow. Both parse on one thread.

python benchmarks/text_tables.py [--rows 1000000] [--repeats 5] [KIND ...]
"""

import argparse
import csv
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.csv

from dsspline.io.sources import open_source
from dsspline.io.tables.batches import read_table

NUMBERS = ["lon", "lat", "v"]
KINDS = {
    "numbers": (NUMBERS, {}),
    "three-decimals": (NUMBERS, {"float_format": "%.3f"}),  # 280.125 might be 280125.
    "integers": ([*NUMBERS, "orbit"], {}),
    "time-and-label": ([*NUMBERS, "time", "site"], {}),
    "quoted": ([*NUMBERS, "time", "site"], {"quoting": csv.QUOTE_NONNUMERIC}),
}
READERS = {
    "pyarrow": lambda path: pyarrow.csv.read_csv(path, pyarrow.csv.ReadOptions(use_threads=False)),
    "read_table": lambda path: sum(map(len, read_table(path))),
    "open_source": open_source,
}


def make_rows(n):
    random = np.random.default_rng(0)
    columns = {
        "lon": random.uniform(-180, 180, n).round(4),
        "lat": random.uniform(-90, 90, n).round(4),
        "v": random.normal(280, 9, n).round(3),
        "orbit": random.integers(0, 90_000, n),
        "time": np.datetime64("2020-01-01") + random.integers(0, 30_000_000, n).astype("m8[s]"),
        "site": random.choice(["Oslo", "Évry", "Lima", "New York"], n),
    }
    return pd.DataFrame(columns)


def cpu_seconds(reader, path):
    start = time.process_time()
    reader(path)
    return time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kinds", nargs="*", default=list(KINDS), help=", ".join(KINDS))
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    rows = make_rows(arguments.rows)
    print(f"{'kind':<16}{'MB':>6}{'pyarrow, CPU s':>16}{'read_table':>13}{'open_source':>13}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for kind in arguments.kinds:
            columns, options = KINDS[kind]
            rows[columns].to_csv(path, index=False, **options)
            # The readers take turns, so that a busy spell of the machine slows them all.
            times = [
                [cpu_seconds(reader, path) for reader in READERS.values()]
                for _ in range(arguments.repeats)
            ]
            peer, table, source = np.median(times, axis=0)
            size = path.stat().st_size / 1e6
            print(f"{kind:<16}{size:>6.0f}{peer:>16.3f}{table / peer:>13.1f}{source / peer:>13.1f}")


if __name__ == "__main__":
    main()
