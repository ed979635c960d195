"""The speed of dsspline: ``python benchmarks/speed``. docs/performance.md shows its results.

It needs Linux, verde, pygam, scikit-learn and matplotlib, and R with mgcv, gss and OpenBLAS. A
peer that is missing is reported as such.
"""

import argparse
import json
import tempfile
from pathlib import Path

import accumulation
import accuracy
import pandas as pd
import peers
import report
import scaling

PARTS = {
    "peers": peers.compare,
    "start-up": peers.start_up,
    "accumulation": accumulation.measure,
    "accuracy": accuracy.measure,
    "exact": scaling.exact,
    "condensed": scaling.condensed,
}


def parse():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--parts", nargs="*", choices=list(PARTS), default=list(PARTS), help="by default, all")
    add("--seeds", type=int, default=5, help="for dsspline and bam on the square")
    add("--limit", type=int, default=45, help="CPU seconds for each method but bam")
    add("--only", nargs="+", help="the methods to compare; by default, all")
    add("--rows", type=float, default=1e9, help="of the largest store; it takes 7 bytes a row")
    add("--folder", help="keeps the stores between runs; by default, a temporary one")
    add("--airs", type=Path, help="a netCDF file with the variable co2, for the accuracy")
    add("--results", type=Path, help="a JSON file that gathers the parts of several runs")
    add("--figure", type=Path, help="a PNG file for the plot")
    return parser.parse_args()


def stored(path):
    return json.loads(path.read_text()) if path is not None and path.exists() else {}


def main():
    options = parse()
    results = stored(options.results)
    with tempfile.TemporaryDirectory() as temporary:
        options.folder = options.folder or temporary
        for name in options.parts:
            result = PARTS[name](options)
            results |= stored(options.results)
            if name == "peers" and options.only:
                result += [
                    old for old in results.get(name, []) if old["method"] not in options.only
                ]
            results[name] = result
            if options.results is not None:
                options.results.write_text(json.dumps(results, indent=1))
    for name, result in results.items():
        as_table = {"peers": peers.table, "start-up": pd.Series}.get(name, pd.DataFrame)
        print(f"\n{name}\n{as_table(result).to_string(float_format='{:.3g}'.format, na_rep='')}")
    print("\nratios", *report.ratios(results), sep="\n")
    if options.figure is not None:
        report.figure(results).savefig(options.figure, dpi=110)


if __name__ == "__main__":
    main()
