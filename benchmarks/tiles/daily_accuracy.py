"""Maps through time beside GPBoost, on withheld rows of seven real records.

    python benchmarks/tiles/daily_accuracy.py DATA_FOLDER [--records ...] [--methods ours gpboost]

It needs gpboost, which is not run on the land temperatures. Everything runs on one thread, and
times are CPU seconds for the fit and the predictions, after a small fit that compiles the code.
The scores of a record with several trials are their means.
"""

import argparse
import time
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import vecchia
from records import RECORDS, trials
from scipy.stats import norm
from threadpoolctl import threadpool_limits

import dsspline
from dsspline.core.geometry import EARTH_RADIUS_KM, unit_vectors


def ours(record, train, test):
    step = RECORDS[record][2]
    model = dsspline.fit(train, "v", resolution="auto", time_step=step, progress=False)
    found = model.predict({name: test[name] for name in ("lon", "lat", "time")}, noise=True)
    print(f"{record}: {model.formula}, {model.n_knots:,} nodes", flush=True)
    return found.v.values, np.hypot(found.v_se, found.v_noise).values


def gpboost(record, train, test):
    """A Matérn process with a range in time, by Vecchia's approximation."""

    def places(rows):
        days = (rows["time"] - train["time"].min()) / np.timedelta64(1, "D")
        return np.column_stack([days, EARTH_RADIUS_KM * unit_vectors(rows["lon"], rows["lat"]).T])

    return vecchia.predicted(places(train), train["v"], places(test), "matern_space_time", 0.5, 4)


def scored(method, record, train, test):
    start = time.process_time()
    mean, spread = method(record, train, test)
    miss = np.abs(mean - test["v"])
    return {
        "seconds": time.process_time() - start,
        "mae": miss.mean(),
        "rmse": np.sqrt(np.mean(miss**2)),
        "coverage": np.mean(miss < norm.ppf(0.975) * spread),
    }


def main():
    methods = {"ours": ours, "gpboost": gpboost}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--records", nargs="+", choices=list(RECORDS), default=list(RECORDS))
    parser.add_argument("--methods", nargs="+", choices=list(methods), default=list(methods))
    options, results = parser.parse_args(), {}
    if "ours" in options.methods:
        few = {name: own[:300] for name, own in next(trials(options.data, "med_adt"))[0].items()}
        ours("med_adt", few, few)
    for record in options.records:
        for name in options.methods:
            if name == "ours" or not record.startswith("lst_"):
                scores = [scored(methods[name], record, *t) for t in trials(options.data, record)]
                results[name, record] = pd.DataFrame(scores).mean()
    table = pd.DataFrame(results).T.sort_index(level=0, sort_remaining=False)
    print(table.to_string(float_format="{:.4g}".format))
    seconds = table.seconds.unstack(0).dropna().sum()
    if len(seconds) == len(methods):
        own, peer = seconds["ours"], seconds["gpboost"]
        print(f"CPU s: {own:.0f} against {peer:.0f}, which is {peer / own:.2f} times less")


if __name__ == "__main__":
    with dask.config.set(scheduler="sync"), threadpool_limits(1):
        main()
