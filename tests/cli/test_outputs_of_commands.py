"""What the commands replace, and what they print on a narrow console."""

import io
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import dsspline
from dsspline.cli import main

RELEASED = Path(__file__).parents[1] / "format_1"


@pytest.fixture
def here(run, granules, saved):
    Path("L2").mkdir()
    for path, name in zip(granules, ["a.nc", "b.nc"], strict=False):
        shutil.copy(path, f"L2/{name}")
    shutil.copy(saved["globe"], "m.ss")
    Path("p.csv").write_text("lon,lat\n1,2\n30,40\n")


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("fit L2 ozone --knots 10 -o", "out.ss"),
        ("update m.ss L2 -o", "out.ss"),
        ("grid m.ss --step 30 -o", "out.nc"),
        ("grid m.ss --step 30 --data L2 -o", "L2/out.nc"),
        ("grid m.ss --plot", "out.png"),
        ("grid m.ss --plot", "out.jpg"),
        ("predict m.ss p.csv -o", "out.csv.gz"),
        ("predict m.ss p.csv --no-se -o", "out.parquet"),
        ("predict m.ss p.csv -o", "out.zarr"),
        ("ingest L2 ozone -o", "out.zarr"),
    ],
)
def test_a_command_replaces_its_own_output_and_anything_else_only_when_told(run, here, line, name):
    if "--plot" in line:
        pytest.importorskip("matplotlib")
    precious = Path(name, "zarr.json") if name.endswith(".zarr") else Path(name)
    precious.parent.mkdir(exist_ok=True)
    precious.write_text('{"zarr_format": 3, "node_type": "group"}')
    assert "--overwrite" in run(line, name, status=1).stderr
    assert precious.read_text() == '{"zarr_format": 3, "node_type": "group"}'
    if "--data" in line:
        precious.unlink()
    run(line, name, "--overwrite")
    first = Path(name).stat().st_ino
    run(line, name)
    assert Path(name).stat().st_ino != first


def test_a_map_does_not_replace_a_store_from_ingest_and_the_demo_replaces_no_data(run, here):
    run("ingest L2 ozone -o swaths.zarr")
    assert "holds data" in run("grid m.ss --step 30 -o swaths.zarr", status=1).stderr
    assert "holds data" in run("demo .", status=1).stderr
    assert "ozone" in xr.open_zarr("swaths.zarr")


def test_a_suffix_that_is_not_written_is_refused(run, here):
    for line in ("fit L2 ozone", "grid m.ss --step 30", "predict m.ss p.csv", "ingest L2 ozone"):
        run(line, "-o", "out.grib", status=2)


@pytest.mark.parametrize("name", ["at.csv", "nose.parquet"])
def test_released_predictions_are_replaced(run, here, name):
    shutil.copy(RELEASED / "outputs" / name, name)
    run("predict --no-se -o", name, RELEASED / "granules.ss", "p.csv")


def test_predictions_of_another_model_are_replaced(run, table):
    for days in (2, 1):
        rows = table[table.when.dt.day <= days]
        dsspline.fit(rows, "z", "a", by="when.1D", knots=10 * days).save(f"{days}.ss")
        table[["a"]][days:].to_csv(f"{days}.csv", index=False)
    run("predict 2.ss 2.csv --no-se -o out.csv")
    shutil.copyfile("out.csv", "unmarked.csv")
    run("predict 1.ss 2.csv --no-se -o unmarked.csv")
    if not hasattr(os, "listxattr") or "user.dsspline" not in os.listxattr("out.csv"):
        pytest.skip("needs extended attributes")
    run("predict 1.ss 1.csv --no-se -o out.csv")
    table[["a", "z"]].to_csv("out.csv", index=False)
    assert "holds data" in run("predict 1.ss 1.csv --no-se -o out.csv", status=1).stderr


def test_tables_of_observations_are_not_taken_for_predictions(run, table):
    Path("t").mkdir()
    table[["a", "z"]][:150].to_csv("t/1.csv", index=False)
    table[["a", "z"]][150:].to_csv("t/2.csv", index=False)
    table[["a"]].to_csv("p.csv", index=False)
    Path("weighed.csv").write_text("a,z,z_se\n1,2.5,0.25\n")
    run("fit t z a --knots 10 -o m.ss")
    assert "fitted on" in run("predict m.ss p.csv --no-se -o t/1.csv", status=1).stderr
    shutil.move("t", "moved")
    for name in ("moved/2.csv", "weighed.csv"):
        assert "holds data" in run("predict m.ss p.csv --no-se -o", name, status=1).stderr


def test_an_update_fails_if_another_has_finished_meanwhile(run, granules, monkeypatch):
    dsspline.fit(granules[:2], "ozone", knots=10).save("m.ss")
    update = dsspline.Model.update

    def overtaken(model, *args, **options):
        update(dsspline.load("m.ss"), granules[2]).save("m.ss")
        return update(model, *args, **options)

    monkeypatch.setattr(dsspline.Model, "update", overtaken)
    assert "repeat the command" in run("update m.ss --overwrite", granules[3], status=1).stderr
    assert dsspline.load("m.ss").ledger.name.tolist() == [path.name for path in granules[:3]]


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_a_narrow_console_gets_every_message(saved, monkeypatch, encoding):
    def shown(*words, status=0):
        result = CliRunner(charset=encoding).invoke(main, words, catch_exceptions=False)
        assert result.exit_code == status
        return result.output_bytes.decode(encoding)

    for command in main.commands:
        assert "Usage" in shown(command, "--help")
    assert "lambda = " in shown("info", str(saved["globe"]))
    assert "u6771.ss" in shown("info", "東.ss", status=1)
    assert "No such command" in shown("fit" * 3, status=2)
    console = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    print(dsspline.load(saved["globe"]))
    assert b"lambda = " in console.buffer.getvalue()


@pytest.mark.parametrize("points", ["p.csv", "p.nc"])
@pytest.mark.parametrize("name", ["o.parquet", "o.nc"])
def test_groups_make_batches_smaller_and_change_no_result(run, saved, monkeypatch, points, name):
    def read():
        return pd.read_parquet(name) if "parquet" in name else xr.load_dataset(name).to_dataframe()

    a = np.linspace(-1, 1, 21)
    pd.DataFrame({"id": range(21), "a": a}).to_csv("p.csv", index=False)
    xr.Dataset({"a": (("scan", "pixel"), a.reshape(3, 7))}).to_netcdf("p.nc")
    run("predict", saved["daily"], points, "-o", name)
    expected, held, predict = read(), [], dsspline.Model.predict

    def watched(*args, **options):
        result = predict(*args, **options)
        held.append(0 if result.chunks else result.z.size)
        return result

    monkeypatch.setattr("dsspline.cli.results._VALUES_A_BATCH", 10)
    monkeypatch.setattr(dsspline.Model, "predict", watched)
    run("predict", saved["daily"], points, "-o", name)
    pd.testing.assert_frame_equal(read(), expected)
    assert max(held) <= 10
