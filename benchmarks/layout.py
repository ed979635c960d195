"""Count the package's files and lines, and the files in which a small fit runs code.

python benchmarks/layout.py [--list]
"""

import argparse
import sys
import tempfile
import warnings
from pathlib import Path

import dask

import dsspline
from dsspline.datasets import write_granules

PACKAGE = Path(dsspline.__file__).parent


def files_run_by(work):
    """Those with a function that is called. A first run keeps imports out of the count."""
    work()
    seen = set()
    sys.setprofile(lambda frame, event, _: event == "call" and seen.add(frame.f_code.co_filename))
    try:
        work()
    finally:
        sys.setprofile(None)
    return sorted(p.relative_to(PACKAGE) for p in map(Path, seen) if p.is_relative_to(PACKAGE))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--list", action="store_true", help="name the files that the fit runs")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder, dask.config.set(scheduler="sync"):
        granules = write_granules(folder)[:3]
        run = files_run_by(lambda: dsspline.fit(granules, "ozone"))
    modules = list(PACKAGE.rglob("*.py"))
    n_lines = sum(len(path.read_text("utf-8").splitlines()) for path in modules)
    print(f"{len(modules)} files, {n_lines:,} lines; a fit of 3 granules runs code in {len(run)}")
    if arguments.list:
        print(*run, sep="\n")


if __name__ == "__main__":
    main()
