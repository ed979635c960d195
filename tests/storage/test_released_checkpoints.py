"""Checkpoints that release 0.1.0 wrote must resume in every later release.

The files in format_1/checkpoints are never rewritten, nor those of the same data in
format_2/checkpoints. expected.json has what each fit predicted, and classes.txt has every class of
that release with its fields.
"""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import released_fits
import zarr
from released_fits import FITS, FOLDER, POINTS, STOPPED

import dsspline
from dsspline.errors import StorageError
from dsspline.storage.versions.format_1 import OLD_CLASSES

EXPECTED = json.loads((FOLDER / "expected.json").read_text())

pytestmark = [
    pytest.mark.skipif(not os.path.isdir(released_fits.HERE), reason="needs Linux's /proc"),
    pytest.mark.filterwarnings("error:.*damaged:dsspline.DssplineWarning"),
    pytest.mark.filterwarnings(
        "ignore:.*(cluster by file|outliers|beyond the mesh|extrapol|coarse)"
    ),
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


def test_the_table_of_old_classes_has_the_released_names_and_fields():
    released = set((FOLDER / "classes.txt").read_text().splitlines())
    assert {f"{name}: {fields}".strip() for name, (_, fields) in OLD_CLASSES.items()} <= released


def test_the_knots_are_not_selected_again():
    assert "selecting" not in resume("plane_image", "plane_image")


def test_a_reweighted_pass_of_a_mesh_is_known_without_the_second_copy_of_its_sums():
    resume("robust_mesh_zarr", "robust_mesh_zarr")
    kept, released = (
        f / "pass-3.result.npz" for f in (Path("checkpoint"), FOLDER / "robust_mesh_zarr")
    )
    assert kept.read_bytes() == released.read_bytes()


def test_other_data_of_another_size_are_refused():
    shutil.copytree(FOLDER / "mesh_zarr", "checkpoint")
    with pytest.raises(StorageError, match="other data"):
        dsspline.fit(released_fits.IMAGE, "v", resolution="4000km", checkpoint="checkpoint")


def test_a_resumed_checkpoint_is_rewritten_without_module_paths():
    resume("mesh_granules_stopped", "mesh_granules")
    for path in Path("checkpoint").iterdir():
        assert b"dsspline." not in path.read_bytes()


def test_granules_that_it_knows_by_their_dates_are_not_read_again():
    assert "checking" not in resume("mesh_granules", "mesh_granules")


def test_a_store_is_compared_once_and_then_known_by_its_chunks():
    assert "checking" in resume("mesh_zarr", "mesh_zarr")
    assert released_fits.fit("mesh_zarr", "checkpoint")[1] == []


@pytest.mark.parametrize("stored", ["mesh_zarr", "mesh_zarr_stopped"])
def test_a_value_written_in_place_is_refused_whatever_its_date(stored):
    zarr.open_array("rows.zarr/v", mode="r+")[0] += 1
    os.utime("rows.zarr/v/c/0", (released_fits.WRITTEN, released_fits.WRITTEN))
    with pytest.raises(StorageError, match=r"0:\d+ of rows.zarr have changed"):
        resume(stored, "mesh_zarr")


def test_another_seed_is_refused_and_the_progress_kept():
    shutil.copytree(FOLDER / "mesh_zarr", "checkpoint")
    with pytest.raises(StorageError, match=r"other options.*seed"):
        dsspline.fit(released_fits.ZARR, "v", resolution="4000km", seed=1, checkpoint="checkpoint")
    assert "surveying" not in released_fits.fit("mesh_zarr", "checkpoint")[1]


@pytest.mark.parametrize("stored", ["mesh_granules_stopped", "mesh_zarr_stopped"])
def test_a_checkpoint_of_format_2_goes_on_where_it_was(stored):
    name, stop = STOPPED[stored]
    passes = resume(FOLDER.parents[1] / "format_2" / "checkpoints" / stored, name)
    assert passes.count("surveying") == (stop == "surveying")


def test_a_checkpoint_of_positions_that_it_misread_is_refused():
    shutil.copytree(FOLDER / "mesh_zarr", "checkpoint")
    zarr.open_array("rows.zarr/lon", mode="r+").attrs["units"] = "degrees_west"
    zarr.consolidate_metadata("rows.zarr")
    with pytest.raises(StorageError, match="misread lon"):
        released_fits.fit("mesh_zarr", "checkpoint")
