"""How far a condensed fit is from the exact one, and how far it says that it is."""

import warnings

import numpy as np
import xarray as xr
from problems import N_KNOTS, observations

import dsspline


def _case(name, columns, formula, q):
    data = dict(zip("aby", columns, strict=True))
    with warnings.catch_warnings(action="ignore"):
        exact, condensed = (
            dsspline.fit(data, "y", formula, knots=q, method=method, progress=False)
            for method in ("exact", "condensed")
        )
    chosen = np.random.default_rng(0).integers(len(data["y"]), size=20_000)
    theirs, ours = (
        model.predict({"a": data["a"][chosen], "b": data["b"][chosen]})
        for model in (exact, condensed)
    )
    return {
        "data": name,
        "n": exact.n_obs,
        "q": q,
        "distance": float((((ours.y - theirs.y) / theirs.y_se) ** 2).mean() ** 0.5),
        "reported": condensed.approximation_error,
    }


def measure(options):
    """The RMS distance in standard errors, at 20,000 random rows."""
    formulas = {"square": "thinplate(a, b)", "sphere": "sphere(a, b)"}
    records = [
        _case(problem, observations(problem, n, 1), formula, N_KNOTS)
        for problem, formula in formulas.items()
        for n in (10**5, 10**7)
    ]
    if options.airs is not None:
        airs = xr.load_dataset(options.airs)
        columns = [airs[name].values for name in ("lon", "lat", "co2")]
        records.append(_case("AIRS", columns, formulas["sphere"], 1_000))
    return records
