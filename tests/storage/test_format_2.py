"""Models of format 2 must open whole in every later release.

The files in format_2/ are never rewritten. The JSON files there have their predictions.
groups.ss and mesh_groups.ss have enough groups for their arrays to be laid end to end.
"""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import dsspline

FOLDER = Path(__file__).parents[1] / "format_2"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
TILED = json.loads((FOLDER / "tiled.json").read_text())
STEPPED = json.loads((FOLDER / "stepped.json").read_text())


@pytest.mark.parametrize("name", EXPECTED["models"])
def test_a_stored_model_predicts_and_refits_as_it_did(name):
    with zipfile.ZipFile(FOLDER / f"{name}.ss") as archive:
        attributes = json.loads(archive.read("zarr.json"))["attributes"]
    assert attributes["format_version"] == 2
    assert any("/all/" in path for path in attributes["arrays"]) == name.endswith("groups")
    model, expected = dsspline.load(FOLDER / f"{name}.ss"), EXPECTED["models"][name]
    assert (model.formula, model.n_obs) == (expected["formula"], expected["n_obs"])
    # A refit searches for λ again, and ends within the search's tolerance.
    for fitted, tolerance in [(model, 1e-8), (model.refit(expected["smoothing"]), 1e-3)]:
        predicted = fitted.predict(EXPECTED["points"])
        np.testing.assert_allclose(predicted.v, expected["v"], rtol=0, atol=tolerance)
        np.testing.assert_allclose(predicted.v_se, expected["v_se"], rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", TILED)
def test_a_stored_mesh_in_tiles_predicts_and_takes_more_rows(name):
    model, expected = dsspline.load(FOLDER / f"{name}.ss"), TILED[name]
    for key, values in model.predict(expected["points"], noise=True).items():
        np.testing.assert_allclose(values, expected[key], rtol=1e-8)
    at = {"z": 0.5, "kind": "a"} if "z" in expected["points"] else None
    assert model.mean(at=at).v_se == pytest.approx(expected["mean_se"], rel=1e-6)
    # A new row must find its stored triangle and its stored level again.
    updated = model.update(expected["more"]).predict(expected["points"])
    assert (abs(updated.v - expected["v"]) < updated.v_se).all()


def test_stored_maps_through_time_predict_and_take_another_day():
    model, expected = dsspline.load(FOLDER / "stepped.ss"), STEPPED
    for key, values in model.predict(expected["points"], noise=True).items():
        np.testing.assert_allclose(values, expected[key], rtol=1e-6)
    assert model.mean(time=(None, None), at={"z": 0.5}).v_se == pytest.approx(
        expected["mean_se"], rel=1e-3
    )
    updated = model.update(expected["more"]).predict(expected["points"])
    assert (abs(updated.v - expected["v"]) < updated.v_se).all()


def test_a_stored_model_keeps_its_expressions_its_transform_and_its_background():
    model = dsspline.load(FOLDER / "background.ss")
    expected = json.loads((FOLDER / "background.json").read_text())
    for key in ("v", "v_se", "v_lower", "v_upper"):
        np.testing.assert_allclose(model.predict(expected["points"])[key], expected[key], rtol=1e-8)
    assert model.mean(at=expected["at"]).v == pytest.approx(expected["mean"], rel=1e-6)


def test_a_stored_blend_keeps_its_sensors_and_thins_new_rows_as_it_did():
    model = dsspline.load(FOLDER / "sensors.ss")
    expected = json.loads((FOLDER / "sensors.json").read_text())
    for key in ("sst", "sst_se"):
        np.testing.assert_allclose(model.predict(expected["points"])[key], expected[key], rtol=1e-8)
    for column, values in expected["sensors"].items():
        np.testing.assert_allclose(model.sensors[column], values, rtol=1e-6)
    updated = model.update([dsspline.Sensor("radiometer", expected["more"])])
    assert updated.n_obs == expected["n_obs_after"]
    moved = updated.predict(expected["points"]).sst - expected["sst"]
    assert (abs(moved) < expected["sst_se"]).all()


def test_a_stored_barrier_still_parts_the_shores_of_panama():
    expected = json.loads((FOLDER / "barrier.json").read_text())
    for key, values in dsspline.load(FOLDER / "barrier.ss").predict(expected["points"]).items():
        np.testing.assert_allclose(values, expected[key], rtol=1e-8)
