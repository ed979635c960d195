"""Checkpoints that release 0.1.0 wrote must resume in every later release.

The files in format_1/checkpoints are never rewritten. expected.json has what each fit predicted.
"""

import json
import os
import shutil

import numpy as np
import pytest
import released_fits
from released_fits import FITS, FOLDER, POINTS, STOPPED

EXPECTED = json.loads((FOLDER / "expected.json").read_text())

pytestmark = [
    pytest.mark.skipif(not os.path.isdir(released_fits.HERE), reason="needs Linux's /proc"),
    pytest.mark.filterwarnings("error:.*damaged:dsspline.DssplineWarning"),
    pytest.mark.filterwarnings("ignore:.*(cluster by file|outliers|beyond the mesh|extrapol)"),
]


@pytest.fixture(autouse=True)
def _data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    released_fits.lay_out_data()


def resume(stored, name):
    model, passes = released_fits.fit(name, shutil.copytree(FOLDER / stored, "checkpoint"))
    assert model.n_obs == EXPECTED[name]["n_obs"]
    # Another CPU rounds the basis differently, and then sums and searches again.
    np.testing.assert_allclose(model.predict(POINTS).v, EXPECTED[name]["v"], rtol=0, atol=1e-3)
    return passes


@pytest.mark.parametrize("name", FITS)
def test_a_finished_checkpoint_gives_its_model_without_a_survey(name):
    assert "surveying" not in resume(name, name)


@pytest.mark.parametrize("stored", STOPPED)
def test_a_stopped_checkpoint_goes_on_where_it_was(stored):
    name, stop = STOPPED[stored]
    assert resume(stored, name).count("surveying") == (stop == "surveying")
