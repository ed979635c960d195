import numpy as np
import pandas as pd
import pytest
from references import on_globe

import dsspline


@pytest.fixture(scope="module")
def orbits():
    rows = pd.DataFrame(on_globe(6000)).assign(orbit=np.arange(6000) % 100)
    return rows.assign(v=rows.v + np.random.default_rng(1).normal(0, 0.4, 100)[rows.orbit])


def test_each_fold_is_scored_by_a_plain_fit_without_it():
    rows = pd.DataFrame(on_globe(1500)).assign(day=np.arange(1500) % 3, s=np.tile([0.5, 2.0], 750))
    model = dsspline.fit(rows, "v", knots=40, sigma="s")
    misses, covered = [], []
    for day, test in rows.groupby("day"):
        fit = dsspline.fit(rows[rows.day != day], "v", knots=model.knots, sigma="s")
        predicted = fit.predict(test)
        misses.extend(miss := predicted.v.values - test.v)
        spread = np.sqrt(predicted.v_se.values**2 + fit.sigma2 * test.s**2)
        covered.extend(abs(miss) <= 1.959964 * spread)
    report = model.validate(rows, leave_out="day")
    assert report.rmse == pytest.approx(np.sqrt(np.mean(np.square(misses))))
    assert report.coverage == pytest.approx(np.mean(covered))
    assert report.n_obs == 1500 and report.folds == 3


@pytest.mark.parametrize(("leave_out", "rmse"), [("rows", 0.3), ("orbit", 0.5)])
def test_only_withheld_orbits_miss_by_their_offsets_too(orbits, leave_out, rmse):
    model = dsspline.fit(orbits, "v", "sphere(lon, lat) + random(orbit)", knots=50)
    report = model.validate(orbits, leave_out=leave_out)
    assert report.rmse == pytest.approx(rmse, rel=0.1)
    assert 0.93 < report.coverage < 0.97


def test_larger_withheld_blocks_are_harder_to_fill():
    rows = on_globe(4000, noise=0.02)
    model = dsspline.fit(rows, "v", knots=150)
    errors = [model.validate(rows, leave_out=unit).rmse for unit in ("rows", "blocks", "6000km")]
    assert errors[0] < errors[1] < errors[2]


def test_new_data_are_scored_without_a_refit():
    model, new = dsspline.fit(on_globe(2000), "v"), on_globe(500, seed=7)
    expected = np.sqrt(np.mean((model.predict(new).v.values - new["v"]) ** 2))
    assert model.validate(new, leave_out=None).rmse == pytest.approx(expected)
    with pytest.raises(dsspline.DssplineError, match="one unit"):
        model.validate(new | {"day": np.zeros(500)}, leave_out="day")
