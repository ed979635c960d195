"""How near the short cuts of maps through time come to one solve, with the same parameters.

    python benchmarks/tiles/daily_agreement.py DATA_FOLDER

Each line compares maps at the withheld rows of a real record, apart from the first, which compares
a small made-up one with the dense solve of the tests.
"""

import argparse
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from records import RECORDS, trials

import dsspline
from dsspline.bases.stepped import cost

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from step_reference import DenseRecord, cloudy_days, daily, points_on, short_spans, where


def compared(found, values, errors):
    distances = np.abs(found.v.values - values) / errors
    return {
        "distance, RMS": np.std(distances, mean=0),
        "distance, most": distances.max(),
        "errors differ, RMS": np.std(found.v_se.values / errors, mean=1),
    }


def dense(folder):
    rows, days = cloudy_days(np.r_[0:9, 11:16]), np.arange(16)
    model, points = daily(rows, theta=None), points_on(days, 200)
    reference = DenseRecord(model, rows, np.arange(-1, 17))
    yield "a dense solve", compared(model.predict(points), *reference.at(points))


def short_cuts(folder, record, spacing):
    train, test = next(trials(folder, record))
    options = {"resolution": spacing, "time_step": RECORDS[record][2], "progress": False}
    whole = dsspline.fit(train, "v", **options)
    expected = whole.predict(test)

    def again(rows):
        smoothing = whole.smoothing * whole.n_obs / len(rows["v"])
        return dsspline.fit(rows, "v", theta=whole.theta, smoothing=smoothing, **options)

    def against(model, kept=slice(None)):
        return compared(
            model.predict(where(test, kept)), expected.v.values[kept], expected.v_se.values[kept]
        )

    with short_spans(18):
        yield f"{record}, spans of 18", against(again(train))
    if record == "jason3_wind":  # On the globe, tiles and one solve have the same nodes.
        with mock.patch.object(cost, "MOST_UNKNOWNS", 200_000):
            yield f"{record}, tiles", against(again(train))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    folder = parser.parse_args().data
    results = dict(dense(folder))
    for record, spacing in [("med_adt", "40km"), ("jason3_wind", "240km")]:
        results |= dict(short_cuts(folder, record, spacing))
    print(pd.DataFrame(results).T.to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
