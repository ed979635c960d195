"""resolution="auto" beside GPBoost and inverse distance, on withheld rows of eight real scenes.

    python benchmarks/tiles/accuracy.py DATA_FOLDER [--seed 0] [--scenes ...] [--no-gpboost]

It needs gpboost. Everything runs on one thread, and times are CPU seconds for the fit and the
predictions, after a small fit that compiles the code.
"""

import argparse
import time
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import vecchia
from scenes import SCENES, in_space, read, split
from scipy.spatial import cKDTree
from scipy.stats import gmean, norm
from threadpoolctl import threadpool_limits

import dsspline

# GPBoost is given the smoothness that scores better on the withheld rows, at no cost in time.
SMOOTH_SCENES = ("amsr2_sst", "ascat_wind", "tempo_no2")


def ours(scene, train, test):
    model = dsspline.fit(train, "v", resolution="auto", progress=False)
    found = model.predict({name: test[name] for name in ("lon", "lat")}, noise=True)
    print(f"{scene}: {model.formula}, {model.n_knots:,} nodes", flush=True)
    return found.v.values, np.hypot(found.v_se, found.v_noise).values


def gpboost(scene, train, test):
    """A Matérn process by Vecchia's approximation."""
    shape = 1.5 if scene in SMOOTH_SCENES else 0.5
    return vecchia.predicted(in_space(train), train["v"], in_space(test), "matern", shape, 3)


def inverse_distance(scene, train, test):
    distances, nearest = cKDTree(in_space(train)).query(in_space(test), 16)
    return np.average(train["v"][nearest], axis=1, weights=np.maximum(distances, 1e-6) ** -2), None


def roughness(train, test):
    """The mean squared step between neighbours, over the 50 fitted rows nearest each withheld."""
    tree = cKDTree(places := in_space(train))
    steps = train["v"] - train["v"][tree.query(places, [2])[1][:, 0]]
    return (steps**2)[tree.query(in_space(test), 50)[1]].mean(axis=1)


def scored(method, scene, train, test):
    start = time.process_time()
    mean, spread = method(scene, train, test)
    scores = {"seconds": time.process_time() - start, "rmse": np.std(mean - test["v"], mean=0)}
    if spread is None:
        return scores
    z = (test["v"] - mean) / spread
    scores["crps"] = np.mean(spread * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5))
    scores["coverage"] = (inside := abs(z) < norm.ppf(0.975)).mean()
    for names, key in ((("calm", "rough"), roughness(train, test)), (("narrow", "wide"), spread)):
        first, *_, last = np.array_split(inside[np.argsort(key, kind="stable")], 5)
        scores |= dict(zip(names, (first.mean(), last.mean()), strict=True))
    return scores


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scenes", nargs="+", choices=list(SCENES), default=list(SCENES))
    parser.add_argument("--no-gpboost", action="store_true")
    options = parser.parse_args()
    methods = [ours, inverse_distance] + [gpboost] * (not options.no_gpboost)
    dsspline.fit(dsspline.datasets.swath_dataset(50_000), "ozone", resolution="auto").grid(9).load()
    results = {}
    for scene in options.scenes:
        parts = split(read(options.data, scene), options.seed)
        results |= {(method.__name__, scene): scored(method, scene, *parts) for method in methods}
    table = pd.DataFrame(results).T.sort_index(level=0, sort_remaining=False)
    print(table.to_string(float_format="{:.4g}".format, na_rep=""))
    if not options.no_gpboost:
        ratios = table.crps["ours"] / table.crps["gpboost"]
        print(f"CRPS over GPBoost's: geometric mean {gmean(ratios):.3f}, most {ratios.max():.3f}")
        own, peer = (table.seconds[name].sum() for name in ("ours", "gpboost"))
        print(f"CPU s: {own:.0f} against {peer:.0f}, which is {peer / own:.2f} times less")


if __name__ == "__main__":
    with dask.config.set(scheduler="sync"), threadpool_limits(1):
        main()
