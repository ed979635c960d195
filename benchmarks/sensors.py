"""Blends of sensors: what they recover from made-up data, and what they gain on real satellites.

    python benchmarks/sensors.py recovery
    python benchmarks/sensors.py drowning
    python benchmarks/sensors.py satellites DATA_FOLDER [--records ...] [--resolution R] [--step S]

Nothing is set but the kind of basis, and no choice rests on the rows that are scored.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import dsspline
from dsspline import Sensor

BASES = {
    "knots": {"x": "thinplate(u, v)"},
    "mesh": {"x": ["u", "v"], "resolution": 0.03},
    "tiles": {"x": ["u", "v"], "resolution": 0.03, "local": True},
    "daily": {"x": ["u", "v", "time"], "resolution": 0.08, "time_step": "1D"},
    "by day": {"x": "thinplate(u, v)", "by": "time.1D"},
}
BIAS, NOISES = 0.5, (0.1, 0.5)
# The length and the size of the error that the dense sensor's pixels share.
SHARED_ERRORS = {"none": (1.0, 0.0), "fine": (0.02, 0.5), "broad": (0.3, 0.4)}
ALTIMETERS = ("SARAL", "CryoSat-2", "HY-2A", "Jason-2")


def random_field(rng, length):
    """A draw of unit variance with a Gaussian covariance."""
    waves, phases = rng.normal(0, 1 / length, (2, 300)), rng.uniform(0, 2 * np.pi, 300)
    return lambda rows: np.cos(rows[["u", "v"]].to_numpy() @ waves + phases).sum(1) / 150**0.5


def measured(rng, n, field, noise):
    rows = pd.DataFrame(rng.random((n, 2)), columns=["u", "v"])
    rows["time"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.uniform(0, 3, n), "D")
    return rows.assign(z=field(rows) + rng.normal(0, noise, n))


def recovery(arguments):
    """A known bias and a fivefold ratio of noise, over many seeds."""
    for basis in arguments.bases:
        found = []
        for seed in range(arguments.seeds or 200):
            rng = np.random.default_rng(seed)
            field = random_field(rng, 0.3)
            a, b = (measured(rng, n, field, sd) for n, sd in zip((600, 1500), NOISES, strict=True))
            sensors = [Sensor("a", a), Sensor("b", b.assign(z=b.z + BIAS))]
            table = dsspline.fit(sensors, "z", progress=False, **BASES[basis]).sensors
            found.append([table.bias["b"], table.bias_se["b"], *table.noise_sd])
        bias, error, first, second = np.array(found).T
        yield {
            "basis": basis,
            "seeds": len(bias),
            "bias": bias.mean(),
            "its spread": bias.std(ddof=1),
            "bias_se": error.mean(),
            "covered": np.mean(np.abs(bias - BIAS) < 1.96 * error),
            "noise a": first.mean(),
            "noise b": second.mean(),
        }


def drowning(arguments):
    """A sparse, good sensor beside 20,000 pixels that share errors, scored against the truth."""
    for n_sparse in (400, 100):
        for kind, (length, size) in SHARED_ERRORS.items():
            seeds = range(arguments.seeds or 10)
            trials = pd.DataFrame([_drowning_trial(s, n_sparse, length, size) for s in seeds])
            yield {"sparse rows": n_sparse, "shared error": kind, **trials.mean()}


def _drowning_trial(seed, n_sparse, length, size):
    rng = np.random.default_rng(seed)
    field, shared = random_field(rng, 0.2), random_field(rng, length)
    sparse, truth = measured(rng, n_sparse, field, 0.15), measured(rng, 2_000, field, 0.0)
    dense = measured(rng, 20_000, lambda rows: field(rows) + size * shared(rows), 0.2)
    truth = truth[truth.u.between(0.03, 0.97) & truth.v.between(0.03, 0.97)]
    biased = dense.assign(z=dense.z + BIAS)
    fits = {
        "alone": sparse,
        # It is given the true bias, so that only the shared error is at fault.
        "pooled": pd.concat([sparse, dense]),
        "smooth": [Sensor("sparse", sparse), Sensor("dense", biased, bias="smooth")],
        "blend": [Sensor("sparse", sparse), Sensor("dense", biased)],
    }
    scores = {}
    for name, data in fits.items():
        model = dsspline.fit(data, "z", ["u", "v"], resolution=0.02, progress=False)
        found = model.predict(truth[["u", "v"]])
        miss = found.z.values - truth.z.values
        scores[name] = np.sqrt(np.mean(miss**2))
        scores[f"{name} covers"] = np.mean(np.abs(miss) < 1.96 * found.z_se.values)
    return scores | {"thinned": model.sensors.share["dense"] < 1}


def satellites(arguments):
    """Each blend beside its sensors alone and pooled as one, on rows that none of them has seen."""
    folder = arguments.folder / "over_time"
    options = {"resolution": arguments.resolution, "time_step": arguments.step, "by": arguments.by}
    fit = partial(dsspline.fit, progress=False, **options)
    if "altimeters" in arguments.records:
        dataset = xr.load_dataset(folder / "med_alongtrack_adt_2014.nc")
        yield from _altimeters(fit, dataset, arguments.withheld)
    if "waves" in arguments.records:
        yield from _waves(fit, xr.load_dataset(folder / "s3ab_swh_global_2022_02.nc"))


def _altimeters(fit, dataset, names):
    rows = dataset.to_dataframe()
    parts = {name: rows[rows.satellite == code] for code, name in enumerate(ALTIMETERS)}
    parts = {name: parts[name] for name in ("Jason-2", *ALTIMETERS[:-1])}
    for withheld in names:
        others = {name: own for name, own in parts.items() if name != withheld}
        yield _compared(fit, withheld, others, parts[withheld], "adt")
    print(fit([Sensor(*part) for part in parts.items()], "adt").sensors.round(4), flush=True)


def _waves(fit, dataset):
    """Two satellites leave none to withhold, so a fifth of each one's half orbits are."""
    rows = dataset.to_dataframe().sort_values(["satellite", "time"])
    heading = np.sign(rows.groupby("satellite").lat.diff()).bfill()
    is_hidden = (heading != heading.shift()).cumsum() % 5 == 0
    codes = zip(("3A", "3B"), np.unique(rows.satellite), strict=True)
    parts = {name: rows[~is_hidden & (rows.satellite == code)] for name, code in codes}
    yield _compared(fit, "a fifth of 3A and 3B", parts, rows[is_hidden], "swh")


def _compared(fit, withheld, parts, unseen, y):
    """The sd of the errors leaves out the withheld satellite's own bias, which no fit can know."""
    blend = fit([Sensor(*part) for part in parts.items()], y)
    print(blend.sensors.round(4), flush=True)
    models = {"blend": blend, "pooled": fit(pd.concat(parts.values()), y)}
    models |= {name: fit(own, y) for name, own in parts.items()}
    stations = Sensor("withheld", unseen)
    reports = {k: model.validate(stations, None, progress=False) for k, model in models.items()}
    spreads = {k: float(np.sqrt(own.rmse**2 - own.bias**2)) for k, own in reports.items()}
    return {
        "withheld": withheld,
        "sd, best alone": min(spreads[name] for name in parts),
        "sd, pooled": spreads["pooled"],
        "sd, blend": spreads["blend"],
        "rmse, pooled": float(reports["pooled"].rmse),
        "rmse, blend": float(reports["blend"].rmse),
        "blend covers": float(reports["blend"].coverage),
    }


def main():
    studies = {study.__name__: study for study in (recovery, drowning, satellites)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("../shared/data"))
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--bases", nargs="+", choices=BASES, default=list(BASES))
    parser.add_argument("--records", nargs="+", default=["altimeters", "waves"])
    parser.add_argument("--withheld", nargs="+", choices=ALTIMETERS, default=ALTIMETERS)
    parser.add_argument("--resolution", default="auto")
    parser.add_argument("--step", help="for maps through time, such as 1D")
    parser.add_argument("--by", help="for separate maps, such as time.1D")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", dsspline.DssplineWarning)
    for result in studies[arguments.study](arguments):
        texts = (
            f"{k}: {v:.4g}" if isinstance(v, float) else f"{k}: {v}" for k, v in result.items()
        )
        print("; ".join(texts), flush=True)


if __name__ == "__main__":
    main()
