"""What a user can mend is one message and a failing status, and no file changes."""

import shutil
from pathlib import Path

import pytest

from dsspline.datasets import write_swath_zarr


def snapshot():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.fixture(scope="module")
def inputs(tmp_path_factory, granules, saved, table):
    folder = tmp_path_factory.mktemp("inputs")
    (folder / "L2").mkdir()
    shutil.copy(granules[0], folder / "L2/a.nc")
    shutil.copy(granules[1], folder / "L2/b.nc")
    shutil.copy(saved["globe"], folder / "m.ss")
    table.to_csv(folder / "t.csv", index=False)
    write_swath_zarr(folder / "s.zarr", 500)
    return folder


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("fit L2 -o new.ss", 2, "Name the variable"),
        ("fit L2 ozone", 2, "-o model.ss"),
        ("fit L2 ozon -o new.ss", 1, "ozone"),
        ("fit 'none/*.nc' ozone -o new.ss", 1, "No file matches"),
        ("fit L2 ozone -o none/new.ss", 1, "no folder"),
        ("fit L2 ozone -o new.ss --knots many", 2, "--knots"),
        ("fit L2 ozone -o new.ss --knots 1.5", 1, "whole number"),
        ("fit L2 ozone -o new.ss --smoothing reml --alpha 2", 2, "belongs to GCV"),
        ("fit L2 ozone -o new.ss --selection uniform --slices 2", 2, "--slices with abs"),
        ("fit L2 ozone -o new.ss --theta 3", 2, "PIECE=NUMBER"),
        ("fit L2 ozone -o new.ss --workers 0", 2, "--workers"),
        ("fit L2 ozone -o new.ss --workers 1 --scheduler s.json", 1, "not both"),
        ("fit t.csv z a -o t.csv", 1, "would change the input"),
        ("fit 'L2/*.nc' ozone -o L2/b.nc", 1, "would change the input"),
        ("fit -o L2/a.nc L2/b.nc ozone", 1, "holds data, not a model"),
        ("fit s.zarr ozone -o s.zarr/zarr.json", 1, "would change the input"),
        ("update m.ss L2 -o L2/a.nc", 1, "would change the input"),
        ("ingest s.zarr ozone -o s.zarr", 1, "would change the input"),
        ("ingest L2 ozone -o rows.nc", 2, ".zarr"),
        ("ingest L2 ozone -o rows.zarr --where 'qa_value > 2'", 1, "filter"),
        ("ingest L2 ozone -o rows.zarr --chunk-rows 0", 1, "A chunk holds"),
        ("ingest L2 ozone PRODUCT/ozone -o rows.zarr", 1, "Leave one out"),
        ("info t.csv", 1, "t.csv"),
        ("info none.ss", 1, "none.ss"),
        ("grid m.ss --step 1", 2, "Say what to write"),
        ("grid m.ss --step -1 -o map.nc", 1, "positive number"),
        ("grid m.ss --step 1 -o map.png", 2, ".nc"),
        ("grid m.ss --step 1 -o map.nc --region 0 10 50", 1, "west, east, south, north"),
        ("grid m.ss --step 1 -o map.nc --region 0 10 50 -95", 1, "latitude"),
        ("grid m.ss --step 1 -o map.nc --at height", 2, "NAME=VALUE"),
        ("grid m.ss --step 1 -o map.nc --at height=2", 1, "the predictors are"),
        ("grid m.ss --step 1 -o map.nc --plot none/map.png", 1, "no folder"),
        ("grid m.ss --step 1 -o L2/a.nc --data L2", 1, "would change the input"),
        ("predict m.ss t.csv -o out.csv", 1, "lack the predictor"),
        ("predict m.ss t.csv -o ./t.csv", 1, "would change the input"),
        ("predict m.ss none.csv", 1, "does not exist"),
        ("predict m.ss t.csv -o out.xlsx", 2, ".parquet"),
        ("demo t.csv", 1, "Cannot create the folder"),
    ],
)
def test_a_mistake_gets_one_message(run, inputs, monkeypatch, line, status, message):
    monkeypatch.chdir(inputs)
    before = snapshot()
    result = run(line, status=status)
    assert message in result.stderr
    assert result.stderr.count("Error: ") == 1
    assert not result.stdout
    assert snapshot() == before


def test_a_link_to_an_input_is_not_overwritten(run, inputs):
    Path("link.csv").symlink_to(inputs / "t.csv")
    result = run("predict -o link.csv", inputs / "m.ss", inputs / "t.csv", status=1)
    assert "would change the input" in result.stderr


def test_a_malformed_storage_option_is_not_echoed(run):
    assert "hunter2" not in run("info m.ss --storage-option secret:hunter2", status=2).stderr


def test_a_missing_extra_is_named_before_any_work(run, saved, monkeypatch):
    monkeypatch.setattr("dsspline.cli.maps.find_spec", lambda name: None)
    result = run("grid --step 10 -o map.nc --plot map.png", saved["globe"], status=1)
    assert "pip install 'dsspline[plot]'" in result.stderr
    assert not snapshot()
