"""Score the mesh on the MODIS gap-filling test of Heaton et al. (2019).

    python benchmarks/heaton.py DATA_FOLDER [--pixels auto 1]

The folder holds heaton_modis_lst_train.nc, heaton_modis_lst_test.nc and
heaton_published_scores.csv. REML chooses λ and the tension from the training set. The time is
that of the fit and of the predictions with errors, after small fits that compile the code.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import norm

import dsspline

PIXEL = 0.00927
COLUMNS = ["mae", "rmse", "crps", "interval_score_95", "coverage_95", "run_time_min", "cores"]


def scores(errors, deviations):
    """The competition's scores, for Gaussian predictions of new observations."""
    z = errors / deviations
    crps = deviations * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - 1 / np.sqrt(np.pi))
    half_width = norm.ppf(0.975) * deviations
    missed_by = np.maximum(np.abs(errors) - half_width, 0)
    return {
        "mae": np.abs(errors).mean(),
        "rmse": np.sqrt(np.mean(errors**2)),
        "crps": crps.mean(),
        "interval_score_95": np.mean(2 * half_width + 2 / 0.05 * missed_by),
        "coverage_95": np.mean(missed_by == 0),
    }


def run(train, test, pixels):
    start = time.process_time()
    resolution = pixels if pixels == "auto" else float(pixels) * PIXEL
    model = dsspline.fit(train, "lst", resolution=resolution, progress=False)
    predicted = model.predict(test[["lon", "lat"]], noise=True)
    seconds = time.process_time() - start
    print(f"{model.formula}: {model.n_knots:,} nodes, {seconds:.1f} CPU s")
    errors = predicted.lst.values - test.lst.values
    deviations = np.hypot(predicted.lst_se, predicted.lst_noise).values
    return scores(errors, deviations) | {"run_time_min": seconds / 60, "cores": 1}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--pixels", nargs="+", default=["auto", "1"], help="spacings, or auto")
    arguments = parser.parse_args()
    train, test = (
        xr.load_dataset(arguments.data / f"heaton_modis_lst_{part}.nc")
        for part in ("train", "test")
    )
    for resolution in ("auto", "1000km"):
        swaths = dsspline.datasets.swath_dataset(50_000)
        dsspline.fit(swaths, "ozone", resolution=resolution, progress=False).grid(9).load()
    ours = {f"dsspline, {pixels}": run(train, test, pixels) for pixels in arguments.pixels}
    published = pd.read_csv(arguments.data / "heaton_published_scores.csv", index_col="method")
    table = pd.concat([pd.DataFrame(ours).T, published[COLUMNS]]).sort_values("rmse")
    print(table.to_string(float_format="{:.3f}".format))
    print("The published times come from other machines.")


if __name__ == "__main__":
    main()
