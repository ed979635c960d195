"""Reruns the experiments of Meng et al. (2020) and of Ma, Huang and Zhang (2015).

    python benchmarks/papers.py --figures docs/images --tmax noaa_tmax.nc

Prints Markdown tables and draws the figures. Times are CPU seconds. The defaults take minutes;
the papers' own sizes are --replicates 20 20 20 20 --curve-replicates 20 20 20 20
--ma-replicates 100 100 100 100 --full-replicates 100 100 100 100 --sizes 1024 2048 4096 8192
16384, which take days.
"""

import argparse
import time
import warnings
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import papers_figures as figures
import xarray as xr
from papers_gss import time_gss

import dsspline
from dsspline.datasets.papers import MA, MENG
from dsspline.selection import Adaptive, ma_knots, meng_knots, star_discrepancy

SETTINGS = ("i", "ii", "iii", "iv")
LARGEST = 2**14
N_TEST = 5_000
TEST_SEED = 500

# The three methods as Meng et al. run them.
PAPER_METHODS = {"UNIF": "uniform", "ABS": "abs", "SBS": "maxpro"}
RULES = {"5 n^(2/9)": lambda n: ma_knots(n, 5), "10 n^(1/9)": meng_knots}

MA_FORMULAS = {"blocks": "thinplate(x1, x2)", "copula": "thinplate(x1, x2)"}
CLIMATOLOGY = 'sphere(lon, lat) * periodic(time, period="365.25D") + cubic(time)'


def timed_fit(data, y, formula, **options):
    start = time.process_time()
    model = dsspline.fit(data, y, formula, progress=False, **options)
    return model, time.process_time() - start


def squared_error(model, test):
    return float(np.mean((np.asarray(model.predict(test)["y"]) - test["truth"].to_numpy()) ** 2))


@cache
def meng_trial(setting, n, snr, n_knots, selection, seed):
    """One fit: every method sees the same data, and the error is taken at fresh points."""
    problem = MENG[setting]
    options = {"knots": n_knots, "selection": selection, "seed": seed}
    model, seconds = timed_fit(problem.sample(n, snr, seed), "y", problem.predictors, **options)
    error = squared_error(model, problem.sample(N_TEST, seed=TEST_SEED + seed))
    return {"setting": setting, "n": n, "snr": snr, "seed": seed, "mse": error, "cpu": seconds}


def show(table):
    table = table.reset_index()
    for row in (table.columns, ["---"] * table.shape[1], *table.to_numpy(object)):
        print("|", " | ".join(f"{v:.3g}" if isinstance(v, float) else str(v) for v in row), "|")


def illustration(options):
    """Meng's Figure 2: 33 knots on a wave."""
    problem, fits, rows = MENG["wave"], {}, []
    for seed, (name, selection) in product(range(options.replicates[0]), PAPER_METHODS.items()):
        data, test = problem.sample(5000, seed=seed), problem.sample(N_TEST, seed=TEST_SEED + seed)
        model, _ = timed_fit(data, "y", ["x1", "x2"], knots=33, selection=selection, seed=seed)
        fits.setdefault(name, model)
        unevenness = star_discrepancy(model.knots).upper
        rows.append({"method": name, "MSE": squared_error(model, test), "D*": unevenness})
    show(pd.DataFrame(rows).groupby("method", sort=False).mean())
    figures.wave(problem, fits, options.figures / "meng_figure2.png")


def curves(options):
    """Meng's Figure 3 (error against n) and Table 1 (CPU seconds at the largest n)."""
    trials = pd.DataFrame(
        meng_trial(setting, n, snr, RULES[rule](n), PAPER_METHODS[method], seed)
        | {"rule": rule, "method": method}
        for setting, count in zip(SETTINGS, options.curve_replicates, strict=True)
        for n, snr, rule, method, seed in product(
            options.sizes, (5, 2), RULES, PAPER_METHODS, range(count)
        )
    )
    figures.error_curves(trials, options.figures / "meng_figure3.png")
    means = trials.pivot_table("mse", ["setting", "n", "snr", "rule"], "method")
    ratios = np.log(means[["ABS", "SBS"]].div(means["UNIF"], axis=0))
    print("MSE over UNIF's, geometric mean over n, SNR and the rules for q:\n")
    show(np.exp(ratios.groupby("setting").mean()))
    largest = trials[(trials.n == max(options.sizes)) & (trials.rule == next(iter(RULES)))]
    print(f"\nCPU seconds at n = {max(options.sizes)}:\n")
    show(largest.pivot_table("cpu", ["setting", "snr"], "method")[list(PAPER_METHODS)])


def ratios(options):
    """Mean MSE over uniform sampling's at n = 2^14, q = 43, SNR 5, ± one standard error."""
    rows = []
    for setting, count in zip(SETTINGS, options.replicates, strict=True):
        trials = {
            selection: pd.DataFrame(
                meng_trial(setting, LARGEST, 5, 43, selection, seed) for seed in range(count)
            )
            for selection in ("uniform", "sbs", "sobol", "maxpro", "abs")
        }
        base = trials.pop("uniform").mse
        row = {"setting": setting, "replicates": count, "uniform's MSE": base.mean()}
        row |= {selection: _ratio(found.mse, base) for selection, found in trials.items()}
        rows.append(row | {"CPU s of sbs": trials["sbs"].cpu.mean()})
    show(pd.DataFrame(rows).set_index("setting"))


def _ratio(errors, base):
    ratio = errors.mean() / base.mean()
    return f"{ratio:.2f} ± {(errors - ratio * base).sem() / base.mean():.2f}"


def against_gss(options):
    """Setting (i) with the search for five θs, here and in gss, on the same rows and knots."""
    problem, rows = MENG["i"], []
    for seed in range(options.gss_replicates):
        data = problem.sample(LARGEST, 5, seed)
        test = problem.sample(N_TEST, seed=TEST_SEED + seed)
        model, seconds = timed_fit(data, "y", problem.predictors, knots=43, seed=seed)
        knot_rows = np.flatnonzero(data.x1.isin(model.knots["x1"].to_numpy()))
        peer = time_gss(data, knot_rows, test)
        if peer is None:
            print("Skipped: R with the package gss is not installed.")
            return
        ours = {"CPU s": seconds, "GCV": model.score, "MSE": squared_error(model, test)}
        rows += [ours | {"program": "dsspline"}, peer | {"program": "gss"}]
    means = pd.DataFrame(rows).groupby("program").mean()
    show(means.assign(GCV=means.GCV.map("{:.6f}".format)))
    print(f"\ngss takes {means['CPU s']['gss'] / means['CPU s']['dsspline']:.0f} times as long.")


def coverage(options):
    """The share of fresh points at which the 95% band holds the function, in setting (ii)."""
    problem, rows = MENG["ii"], []
    for n, seed in product((2**11, LARGEST), range(options.coverage_replicates)):
        data, test = problem.sample(n, 5, seed), problem.sample(N_TEST, seed=TEST_SEED + seed)
        model, seconds = timed_fit(data, "y", problem.predictors, knots="auto", seed=seed)
        fitted = model.predict(test, se=True)
        misses = np.abs(np.asarray(fitted["y"]) - test.truth) / np.asarray(fitted["y_se"])
        covered = 100 * np.mean(misses < 1.96)
        rows.append({"n": n, "covered %": covered, "knots": model.n_knots, "CPU s": seconds})
    groups = pd.DataFrame(rows).groupby("n")
    show(groups.mean().assign(**{"standard error": groups["covered %"].sem()}))


def ma_simulation(options):
    """Ma's Figure 3 and Table 1: n = 1600, 52 knots, and the error at the data."""
    rows = []
    counts = zip(options.ma_replicates, options.full_replicates, strict=True)
    for (name, problem), (count, full_count) in zip(MA.items(), counts, strict=True):
        formula = MA_FORMULAS.get(name, problem.predictors)
        methods = {"Full": (1600, "uniform"), "UBS": (52, "uniform"), "ABS": (52, "abs")}
        for snr, seed, method in product((10, 2, 0.4), range(count), methods):
            if method == "Full" and seed >= full_count:
                continue
            data, (n_knots, selection) = problem.sample(1600, snr, seed), methods[method]
            model, cpu = timed_fit(
                data, "y", formula, knots=n_knots, selection=selection, seed=seed
            )
            error = squared_error(model, data) / data.truth.var()
            rows.append({"function": name, "snr": snr, "method": method, "mse": error, "cpu": cpu})
    trials = pd.DataFrame(rows)
    figures.error_boxes(trials, options.figures / "ma_figure3.png")
    table = trials.pivot_table(["mse", "cpu"], ["function", "snr"], "method", sort=False)
    print("Mean MSE as a share of the function's variance, and CPU seconds:\n")
    show(table.set_axis([f"{method} {what}" for what, method in table.columns], axis=1))


def mantle(options):
    """Ma's five-θ model on 163,713 made-up rows: 155 knots, from 10 slices."""
    random = np.random.default_rng(0)
    distance, height = random.uniform(0, 2500, 163_713), random.uniform(-100, 400, 163_713)
    # A boundary at height 0, and a broken reflector about 200 km above it.
    reflector = np.exp(-(((height - 150 - distance / 25) / 40) ** 2)) * np.sin(distance / 400) ** 2
    truth = np.exp(-((height / 30) ** 2)) + 0.5 * reflector
    data = pd.DataFrame({"distance": distance, "height": height, "truth": truth})
    data["y"] = truth + random.standard_normal(len(truth))
    rows, formula = [], "cubic(distance) * cubic(height)"
    for selection in (Adaptive(slices=10), "sbs"):
        model, seconds = timed_fit(data, "y", formula, knots=155, selection=selection)
        row = {"selection": selection, "θs": len(model.theta), "dof": model.effective_dof}
        rows.append(row | {"RMSE": squared_error(model, data[:N_TEST]) ** 0.5, "CPU s": seconds})
    show(pd.DataFrame(rows).set_index("selection"))


def climatology(options):
    """A climatology with a trend for daily maximum temperature; every tenth station held out."""
    if options.tmax is None:
        print("Skipped: give --tmax.")
        return
    data = xr.load_dataset(options.tmax).reset_coords().to_dataframe()
    held = data.station_id.isin(np.unique(data.station_id)[::10])
    train, test = data[~held], data[held]
    model, seconds = timed_fit(train, "tmax", CLIMATOLOGY)
    errors = np.asarray(model.predict(test[["lon", "lat", "time"]])["tmax"]) - test.tmax
    monthly = train.groupby(train.time.dt.month).tmax.mean()
    plain = test.time.dt.month.map(monthly) - test.tmax
    print(f"{model.n_obs:,} rows, {model.n_knots} knots, {len(model.theta)} θs, ", end="")
    print(f"{model.effective_dof:.0f} degrees of freedom, {seconds:.1f} CPU s.")
    print(f"RMSE at {test.station_id.nunique()} other stations: {_rms(errors):.2f} °F; ", end="")
    print(f"monthly means of all stations give {_rms(plain):.2f}.")
    print(f"RMSE of those stations' own means: {_rms(errors.groupby(test.station_id).mean()):.2f}.")


def _rms(values):
    return float(np.sqrt(np.mean(values**2)))


PARTS = {
    part.__name__: part
    for part in (
        illustration,
        ratios,
        curves,
        against_gss,
        coverage,
        ma_simulation,
        mantle,
        climatology,
    )
}


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--figures", type=Path, default=Path(), help="folder for the pictures")
    parser.add_argument("--tmax", type=Path, help="NOAA station data: lon, lat, time, tmax")
    parser.add_argument("--sizes", type=int, nargs="+", default=[2**10, 2**12, LARGEST])
    each = {"type": int, "nargs": 4, "metavar": "N", "help": "for each of the four functions"}
    parser.add_argument("--replicates", default=[20, 20, 20, 6], **each)
    parser.add_argument("--curve-replicates", default=[5, 5, 2, 1], **each)
    parser.add_argument("--ma-replicates", default=[10, 10, 3, 1], **each)
    parser.add_argument("--full-replicates", default=[1, 1, 1, 0], **each)
    parser.add_argument("--coverage-replicates", type=int, default=8)
    parser.add_argument("--gss-replicates", type=int, default=1)
    return parser.parse_args()


def main():
    options = parse_arguments()
    options.figures.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", dsspline.DssplineWarning)  # The knots are few on purpose.
    # Compiling and importing are not part of any time.
    for selection in ("sbs", "sobol", "maxpro", "abs"):
        meng_trial("i", 300, 5, 10, selection, 0)
    for name in options.parts:
        start = time.process_time()
        print(f"\n## {PARTS[name].__doc__}\n")
        PARTS[name](options)
        print(f"\n({time.process_time() - start:.0f} CPU s)", flush=True)


if __name__ == "__main__":
    main()
