"""The program as a process: start-up, signals, pipes, and whole jobs on worker processes."""

import os
import re
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import dask.config
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dsspline
from dsspline.datasets import ozone
from dsspline.engine.cluster import connect

PROGRAM = [sys.executable, "-m", "dsspline"]
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}


def test_help_loads_none_of_the_slow_libraries():
    command = [sys.executable, "-X", "importtime", "-m", "dsspline", "fit", "--help"]
    done = subprocess.run(command, check=True, **PIPES)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "Usage: dsspline fit" in done.stdout
    assert "click" in loaded
    assert not loaded & {"numba", "scipy", "distributed", "zarr", "netCDF4", "matplotlib"}


def test_version(run):
    assert run("--version").stdout == f"dsspline {dsspline.__version__}\n"


def test_a_closed_pipe_ends_the_program_quietly(saved, tmp_path):
    (tmp_path / "p.csv").write_text("a\n" + "0.5\n" * 10_000)
    command = [*PROGRAM, "predict", saved["daily"], tmp_path / "p.csv"]
    with subprocess.Popen(command, **PIPES) as process:
        assert process.stdout.readline().startswith("a,")
        process.stdout.close()
        assert process.stderr.read() == ""
    assert process.returncode == 1


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
@pytest.mark.parametrize(
    ("stopper", "flags"), [(signal.SIGINT, ["--workers", "1"]), (signal.SIGTERM, [])]
)
@pytest.mark.slow
def test_an_interruption_keeps_the_earlier_map_and_leaves_nothing(saved, tmp_path, stopper, flags):
    earlier = dsspline.load(saved["globe"]).grid(30, "global")
    earlier.ss.write(tmp_path / "map.zarr")
    command = [*PROGRAM, "grid", saved["globe"], "--step", "0.05", "-o", "map.zarr", *flags]
    command += ["--region", "global"]
    # A shell starts its background jobs with SIGINT ignored, and children inherit that.
    restore = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    options = {"cwd": tmp_path, "start_new_session": True, "preexec_fn": restore, **PIPES}
    with subprocess.Popen(command, **options) as process:
        while process.poll() is None and not list(tmp_path.glob(".partial*/ozone/c")):
            time.sleep(0.05)
        os.killpg(process.pid, stopper)  # As a terminal does: to the workers too.
        complaint = process.communicate()[1]
    assert process.returncode == 128 + stopper
    assert complaint.strip() == "Interrupted. Outputs that were not complete are unchanged."
    assert [path.name for path in tmp_path.iterdir()] == ["map.zarr"]
    kept = xr.load_dataset(tmp_path / "map.zarr").drop_dims("bnds").drop_vars("crs")
    xr.testing.assert_allclose(kept, earlier)


@pytest.mark.slow
def test_the_demo_prints_the_true_error_of_its_map(tmp_path):
    pytest.importorskip("matplotlib")
    done = subprocess.run([*PROGRAM, "demo"], cwd=tmp_path, **PIPES)
    assert (done.returncode, done.stderr) == (0, "")
    cells = xr.load_dataset(tmp_path / "dsspline-demo/map.nc")
    lon, lat = np.meshgrid(cells.lon, cells.lat)
    misfit, area = cells.ozone.values - ozone(lon, lat), np.cos(np.radians(lat))
    spline, *binned = map(float, re.findall(r"([\d.]+) DU +\d+%", done.stdout))
    assert spline == pytest.approx(np.sqrt(np.average(misfit**2, weights=area)), abs=0.005)
    assert spline < min(binned) / 2
    covered = 100 * np.average(abs(misfit) < 1.96 * cells.ozone_se, weights=area)
    assert float(re.search(r"over ([\d.]+)%", done.stdout)[1]) == pytest.approx(covered, abs=0.06)
    # A band allows for noise and for bias, which is 1/m of the variance for a penalty of order m.
    # So smooth a field leaves no bias, and with m = 3 the bands hold 2Φ(1.96 √1.5) − 1 = 98.4%.
    assert 92 < covered < 98.5
    assert (tmp_path / "dsspline-demo/map.png").read_bytes().startswith(b"\x89PNG")


def test_knots_give_the_demos_swaths_bands_that_are_neither_narrow_nor_wide():
    swaths = dsspline.datasets.swath_dataset(60_000)
    cells = swaths.ss.fit("ozone", knots=800, sigma="sigma").grid(1).compute()
    assert 0.92 < dsspline.datasets.field.coverage(cells.ozone, cells.ozone_se) < 0.98


def test_the_demo_can_be_rerun_and_does_without_matplotlib(run, monkeypatch):
    demonstration = sys.modules["dsspline.cli.demonstration"]
    for name, value in {"_ROWS": 2_000, "_WORKERS": None}.items():
        monkeypatch.setattr(demonstration, name, value)
    monkeypatch.setattr("dsspline.cli.maps.find_spec", lambda name: None)
    for _ in range(2):
        assert "pip install 'dsspline[plot]'" in run("demo here").stdout
        assert {path.name for path in Path("here").iterdir()} == {
            "swaths.zarr",
            "ozone.ss",
            "map.nc",
        }


@pytest.mark.slow
def test_airs_on_two_worker_processes(run, real_data):
    airs = xr.load_dataset(real_data("airs_co2_2003_05.nc")).drop_encoding()
    held_out = np.arange(airs.sizes["obs"]) % 10 == 0
    airs.isel(obs=~held_out).chunk(obs=20_000).to_zarr("airs.zarr", consolidated=False)
    airs.isel(obs=held_out).to_dataframe()[["lon", "lat", "co2"]].to_parquet("held_out.parquet")
    # One cluster serves all the commands, since starting it takes longer than most of them.
    with connect(workers=2) as client, dask.config.set(scheduler="threads"):
        on_cluster = ["--scheduler", client.scheduler.address]
        run("ingest airs.zarr co2 --chunk-rows 20000 -o rows.zarr", *on_cluster)
        run("fit airs.zarr co2 lon lat --knots 1500 -o co2.ss", *on_cluster)
        run("grid co2.ss --step 1 -o map.nc", *on_cluster)
        tasks_run = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert [count > 0 for count in tasks_run.values()] == [True, True]
    run("predict co2.ss held_out.parquet -o out.parquet")
    np.testing.assert_array_equal(xr.load_dataset("rows.zarr").co2, airs.co2[~held_out])
    model, rows = dsspline.load("co2.ss"), pd.read_parquet("out.parquet")
    assert (model.n_obs, model.n_knots) == ((~held_out).sum(), 1500)
    misfit = rows.co2 - rows.co2_input
    assert np.sqrt(np.mean(misfit**2)) <= 3.245
    assert 0.94 <= np.mean(abs(misfit) <= 1.96 * np.sqrt(rows.co2_se**2 + model.sigma2)) <= 0.96
    cells = xr.load_dataset("map.nc")
    assert dict(cells.sizes) == {"lat": 180, "lon": 360, "bnds": 2}
    assert cells.co2.notnull().all()
    assert (cells.co2_se > 0).all()
