"""Models that release 0.1.0 stored must open whole in every later release.

The files in format_1/ are never rewritten. expected.json has what each predicted when saved.
granules.ss was fitted on the first three files of granules/. They are kept, not made anew, since
a ledger knows a granule by the last bit of its values, and CPUs round sines differently.
"""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import dsspline

FOLDER = Path(__file__).parents[1] / "format_1"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def assert_predicts(model, expected, tolerance):
    predicted = model.predict(EXPECTED["points"])
    np.testing.assert_allclose(predicted.v, expected["v"], rtol=0, atol=tolerance)
    np.testing.assert_allclose(predicted.v_se, expected["v_se"], rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", EXPECTED["models"])
def test_a_stored_model_predicts_and_refits_as_it_did(name):
    model, expected = dsspline.load(FOLDER / f"{name}.ss"), EXPECTED["models"][name]
    assert (model.formula, model.n_obs) == (expected["formula"], expected["n_obs"])
    assert_predicts(model, expected, 1e-8)
    assert_predicts(model.refit(), expected, 1e-3)


def test_a_stored_ledger_knows_its_granules_and_takes_more():
    paths = sorted((FOLDER / "granules").glob("*.nc"))
    updated = dsspline.load(FOLDER / "granules.ss").update(paths)
    single = dsspline.fit(paths, "v", updated.formula, knots=updated.knots, sigma="sigma")
    assert updated.n_obs == single.n_obs
    assert_predicts(updated, single.predict(EXPECTED["points"]), 1e-4)


def test_every_kind_opens_in_a_process_that_has_fitted_nothing():
    code = "import sys, dsspline; print(sum(dsspline.load(p).n_obs for p in sys.argv[1:]))"
    command = [sys.executable, "-c", code, *FOLDER.glob("*.ss")]
    total = int(subprocess.run(command, capture_output=True, text=True, check=True).stdout)
    assert total == sum(model["n_obs"] for model in EXPECTED["models"].values())
