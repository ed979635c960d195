"""An output replaces only an earlier one, unless it is told to."""

import os
import pickle
import shutil
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Barrier

import fsspec
import pandas as pd
import pytest
import xarray as xr
from references import on_globe

import dsspline
from dsspline.storage import atomic

pytestmark = pytest.mark.filterwarnings("ignore:.*Consolidated metadata")

ROWS = pd.DataFrame(on_globe(400))
RELEASED = Path(__file__).parents[1] / "format_1"


def fit(data):
    return dsspline.fit(data, "v", knots=10)


def snapshot():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def assert_refused(write, path, message):
    before = snapshot()
    with pytest.raises(dsspline.DssplineError, match=message):
        write(path)
    assert snapshot() == before


@pytest.fixture(scope="module")
def model():
    return fit(ROWS[:100])


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_granule_is_not_replaced_under_any_name_or_after_it_has_moved():
    Path("L2").mkdir()
    ROWS.to_xarray().to_netcdf("L2/a.nc")
    model = fit("L2")
    Path("soft.nc").symlink_to("L2/a.nc")
    os.link("L2/a.nc", "hard.nc")
    writers = (model.save, model.grid(30).ss.write)
    for write in writers:
        for path in ("L2/../L2/a.nc", "soft.nc", "hard.nc"):
            assert_refused(write, path, r"a\.nc, which the model was fitted on.*overwrite=True")
    shutil.copy("L2/a.nc", "moved.nc")
    for write in (*writers, model.grid(30).v.ss.write):
        assert_refused(write, "moved.nc", r"moved\.nc holds data.*overwrite=True")
    model.grid(30).v.ss.write("moved.nc", overwrite=True)
    model.save("L2/a.nc", overwrite=True)
    assert xr.load_dataset("moved.nc").v.shape == (6, 12)
    assert dsspline.load("L2/a.nc").n_obs == 400


@pytest.mark.parametrize(
    ("name", "opened"),
    [("a.nc", str), ("a.nc", xr.load_dataarray), ("a.zarr", str), ("a.zarr", xr.open_zarr)],
)
def test_a_map_that_was_fitted_is_data(model, name, opened):
    model.grid(30).v.ss.write(name)
    fit(opened(name)).save("second.ss")
    assert_refused(dsspline.load("second.ss").grid(20).ss.write, name, "was fitted on")


def test_nothing_is_written_into_a_store_of_data(model):
    ROWS.to_xarray().to_zarr("raw.zarr")
    assert_refused(model.grid(30).ss.write, "raw.zarr", "holds data")
    assert_refused(model.grid(30).ss.write, "raw.zarr/v/c/new.nc", "inside the Zarr store")
    assert_refused(model.save, "raw.zarr/v/c/0", "holds data")
    assert_refused(model.save, "raw.zarr/m.ss", "inside the Zarr store")


def test_a_map_and_a_model_do_not_replace_each_other(model):
    model.save("model.nc")
    model.grid(30).ss.write("map.nc")
    assert_refused(model.grid(30).ss.write, "model.nc", "not a map")
    assert_refused(model.save, "map.nc", "not a model")


def test_at_a_url_only_a_model_is_replaced(model):
    memory = fsspec.filesystem("memory")
    memory.pipe("/outputs/a.nc", b"CDF\x01")
    assert_refused(model.save, "memory://outputs/a.nc", "holds data")
    assert_refused(model.save, "memory://outputs", "is a folder")
    assert memory.cat("/outputs/a.nc") == b"CDF\x01"
    model.save("memory://outputs/a.nc", overwrite=True)
    model.refit(2.0).save("memory://outputs/a.nc")
    assert dsspline.load("memory://outputs/a.nc").smoothing == 2
    memory.rm("/outputs", recursive=True)
    Path("notes").write_text("mine")
    assert_refused(model.save, Path("notes").resolve().as_uri(), "holds data")


@pytest.mark.parametrize("name", ["map.nc", "map.zarr", "plain.nc"])
def test_a_released_map_is_replaced_and_is_not_read_back(model, name):
    shutil.copytree(RELEASED / "outputs", ".", dirs_exist_ok=True)
    ROWS.to_xarray().to_netcdf("a.nc")
    with pytest.warns(dsspline.DssplineWarning, match=f"Passed over 1 map.*{name}"):
        assert fit(["a.nc", name]).n_obs == 400
    model.grid(30).ss.write(name)
    assert xr.load_dataset(name).v.shape == (6, 12)


def test_released_damaged_and_empty_files_and_whatever_we_wrote_are_replaced(model):
    released = (RELEASED / "anova.ss").read_bytes()
    for content in (released, released[:5000], b""):
        Path("m.ss").write_bytes(content)
        model.save("m.ss")
        assert dsspline.load("m.ss").n_obs == 100
    for value in (1, 2):
        xr.DataArray([value], dims="x").ss.write("anything.nc")
    assert xr.load_dataarray("anything.nc") == 2


def test_an_output_keeps_the_permissions_of_the_earlier_one(model):
    def write():
        model.save("m.ss")
        model.grid(30).ss.write("map.nc")
        model.grid(30).ss.write("map.zarr")

    write()
    modes = {path: 0o750 if path.is_dir() else 0o440 for path in Path().rglob("*")}
    for path, mode in modes.items():
        path.chmod(mode)
    write()
    assert {path: stat.S_IMODE(path.stat().st_mode) for path in Path().rglob("*")} == modes


def test_a_name_that_promises_another_format_is_refused(model):
    cells = model.grid(30)
    for name in ("map.grib", "map.CSV", "map.nc.gz", "map.zarr.zip"):
        assert_refused(cells.ss.write, name, r"End the name in \.nc, \.zarr or \.tif")
    for name in ("map.nc4", "map.cdf", "map.h5", "map", "map_0.25"):
        cells.ss.write(name)
        assert Path(name).read_bytes().startswith(b"\x89HDF")


def test_the_longest_names_work_and_longer_ones_are_refused(model):
    for _ in range(2):
        model.save("a" * 252 + ".ss")
        model.grid(30).ss.write("é" * 125 + ".zarr")
    assert len(os.listdir()) == 2
    assert_refused(model.save, "a" * 253 + ".ss", "too long. Choose another name")


@pytest.mark.parametrize("path", ["m.ss", "memory://updates.ss"])
def test_the_later_of_two_updates_fails_and_can_be_repeated(model, path):
    model.save(path)
    first, second = dsspline.load(path), dsspline.load(path)
    first.update(ROWS[100:200]).save(path)
    late = second.update(ROWS[200:])
    for stale in (late, second.refit(1.0), pickle.loads(pickle.dumps(late))):
        assert_refused(stale.save, path, "holds 100 rows that this one lacks.*update again")
    dsspline.load(path).update(ROWS[200:]).save(path)
    assert dsspline.load(path).n_obs == 400
    late.save(path, overwrite=True)
    assert dsspline.load(path).n_obs == 300


def test_one_program_saves_its_updates_and_fits_as_it_likes(model):
    model.save("m.ss")
    grown = base = dsspline.load("m.ss")
    for start in (100, 200):
        grown = grown.update(ROWS[start : start + 100])
        grown.save("m.ss")
        base.update(ROWS[start : start + 100]).save("trial.ss")
    base.save("m.ss")
    assert dsspline.load("m.ss").n_obs == 100


def test_of_updates_saved_at_one_moment_exactly_one_succeeds(model, monkeypatch):
    model.save("m.ss")
    rivals = [dsspline.load("m.ss").update(ROWS[100 * n : 101 * n]) for n in (1, 2, 3)]
    barrier, fsync = Barrier(len(rivals)), os.fsync
    # Every rival has passed its first checks and written its file before any takes the place.
    monkeypatch.setattr(os, "fsync", lambda file: (fsync(file), barrier.wait(60)))
    with ThreadPoolExecutor(len(rivals)) as pool:
        saves = [pool.submit(rival.save, "m.ss") for rival in rivals]
    winners = [r.n_obs for r, save in zip(rivals, saves, strict=True) if not save.exception()]
    assert winners == [dsspline.load("m.ss").n_obs]
    assert os.listdir() == ["m.ss"]


def test_the_lock_of_a_killed_process_is_broken(model, monkeypatch):
    code = (
        "import os, pathlib, runpy\n"
        f"with runpy.run_path({atomic.__file__!r})['holding'](pathlib.Path('.lock-m.ss')):\n"
        "    os.kill(os.getpid(), 9)"
    )
    subprocess.run([sys.executable, "-c", code])
    assert os.listdir() == [".lock-m.ss"]
    monkeypatch.setattr(atomic, "_ABANDONED_SECONDS", 0.1)
    model.save("m.ss")
    assert os.listdir() == ["m.ss"]


@pytest.mark.parametrize("derive", [lambda map_: map_.v, lambda map_: map_.where(map_.v_se < 1)])
def test_a_derived_map_spares_observations_that_we_wrote(derive):
    ROWS.to_xarray().ss.write("rows.nc")
    assert_refused(derive(fit("rows.nc").grid(30)).ss.write, "rows.nc", "holds data|fitted on")


def test_a_model_is_not_saved_as_a_raster(model):
    assert_refused(model.save, "model.tif", r"not written as \.tif")
