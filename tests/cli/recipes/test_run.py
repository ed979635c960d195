"""Recipes, run as cron would run them."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import swath_files
import xarray as xr
from step_reference import THETA

import dsspline
from dsspline.cli.recipes import making, outputs

DAILY = """
data = "L2/*.nc"

[fit]
y = "v"
by = "time.6h"
knots = 20

[[map]]
path = "maps/v_{time:%d_%H}.nc"
step = 30
region = "global"

[[mean]]
path = "means.csv"
region = [0, 30, 0, 30]
"""
MADE = swath_files.granules()


@pytest.fixture
def home(tmp_path):
    """A recipe beside eight granules of 12 hours. Runs start in another folder."""
    swath_files.write_all(MADE[:8], tmp_path / "job [1]" / "L2")
    (tmp_path / "job [1]" / "v.toml").write_text(DAILY)
    return tmp_path / "job [1]"


def dates(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.parent.name != "L2")
    return {str(path.relative_to(folder)): path.stat().st_mtime_ns for path in files}


def written(run, home, *flags):
    """The outputs and the model that a run changes."""
    before = dates(home)
    run("run", home / "v.toml", *flags)
    changed = {name for name, date in dates(home).items() if before.get(name) != date}
    return changed - {"v.ss.json", ".run-v.ss"}


def edit(home, old, new):
    text = (home / "v.toml").read_text()
    assert old in text
    (home / "v.toml").write_text(text.replace(old, new))


def assert_is_fresh(home, **options):
    model = dsspline.load(home / "v.ss")
    fresh = dsspline.fit(home / "L2", "v", by="time.6h", knots=model.knots, **options)
    maps = xr.concat([xr.load_dataset(path).v for path in sorted(home.glob("maps/*"))], "time")
    np.testing.assert_allclose(maps, fresh.grid(30, "global").v, atol=1e-4)
    np.testing.assert_allclose(pd.read_csv(home / "means.csv").v, fresh.mean((0, 30, 0, 30)).v)


def test_a_product_is_made_and_follows_its_archive(run, home):
    assert written(run, home) == {"v.ss", "maps/v_01_00.nc", "maps/v_01_06.nc", "means.csv"}
    before = dates(home)
    assert run("run --quiet", home / "v.toml").output == ""
    assert dates(home) == before

    swath_files.write(MADE[8], home / "L2" / "g08.nc")
    assert written(run, home) == {"v.ss", "maps/v_01_12.nc", "means.csv"}
    swath_files.write(swath_files.granules(seed=1)[5], home / "L2" / "g05.nc")
    assert written(run, home) == {"v.ss", "maps/v_01_06.nc", "means.csv"}
    assert_is_fresh(home)

    os.utime(home / "L2" / "g01.nc")
    assert written(run, home) == {"v.ss"}
    (home / "maps" / "v_01_00.nc").unlink()
    edit(home, "[0, 30, 0, 30]", "[0, 60, 0, 30]")
    assert written(run, home) == {"maps/v_01_00.nc", "means.csv"}


def test_a_stopped_run_is_completed_by_the_next(run, home, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    run("run", home / "v.toml")
    swath_files.write(swath_files.granules(seed=1)[5], home / "L2" / "g05.nc")
    with monkeypatch.context() as patch:
        # The first run stops once it has saved the model, and the second as it writes a map.
        loads = iter([dsspline.load, stop, dsspline.load])
        patch.setattr(making, "load", lambda path: next(loads)(path))
        patch.setattr(outputs, "write_cells", stop)
        for _ in range(2):
            run("run", home / "v.toml", status=130)
    (home / "maps" / ".partial-0123abcd-v_01_06.nc").write_text("of a run that was killed")
    assert written(run, home) == {"maps/v_01_06.nc", "means.csv"}
    assert_is_fresh(home)


def test_a_second_run_leaves_the_first_alone_and_a_killed_one_blocks_nothing(run, home):
    code = (
        "import fcntl, sys; fcntl.flock(f := open(sys.argv[1], 'a'), 2); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, home / ".run-v.ss"], **pipes) as first:
        first.stdout.readline()
        assert "Another run is at work" in run("run", home / "v.toml", status=1).output
        first.kill()
    assert "v.ss" in written(run, home)


def test_a_changed_option_fits_again_unless_rows_would_be_lost(run, home):
    run("run", home / "v.toml")
    edit(home, "knots = 20", 'knots = 20\nwhere = "lat > -60"')
    assert "fit.where: v.ss differs from the recipe" in run("run -q", home / "v.toml").output
    assert_is_fresh(home, where="lat > -60")

    n_obs = dsspline.load(home / "v.ss").n_obs
    (home / "L2" / "g00.nc").unlink()
    edit(home, "knots = 20", "knots = 25")
    before = dates(home)
    assert re.search(
        r"fit\.knots: .*g00\.nc.*--refit", run("run", home / "v.toml", status=1).output
    )
    assert dates(home) == before
    (spare,) = (name for name in written(run, home, "--refit") if "until" in name)
    assert dsspline.load(home / spare).n_obs == n_obs > dsspline.load(home / "v.ss").n_obs


def test_a_model_without_its_journal_can_be_kept(run, home):
    run("run", home / "v.toml")
    (home / "v.ss.json").unlink()
    (home / "L2" / "g00.nc").unlink()
    edit(home, "[fit]", 'gone = "keep"\n[fit]')
    assert "--no-refit" in run("run", home / "v.toml", status=1).output
    assert "v.ss" not in written(run, home, "--no-refit")
    assert not written(run, home)


def test_a_foreign_file_is_not_replaced_and_stops_no_other_output(run, home):
    (home / "maps").mkdir()
    swath_files.write(MADE[0], home / "maps" / "v_01_06.nc")
    assert "map[1]: " in run("run", home / "v.toml", status=1).output
    assert (home / "means.csv").exists()
    assert "qa" in xr.load_dataset(home / "maps" / "v_01_06.nc")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("knots = 20", "knot = 20", r"fit\.knot: .*Did you mean knots"),
        ("knots = 20", "knots = 2.5", r"fit\.knots: 2\.5 .*whole number"),
        ("knots = 20", "knots = twenty", "not valid TOML at the key knots.*line 7"),
        ("knots = 20", 'model = "m.ss"', r"fit\.model: .*at the top"),
        ("knots = 20", 'where = "quality > 1"', r"fit\.where: .*quality"),
        ("knots = 20", 'sigma = "error"\nwhere = "qa > 0"', r"fit\.sigma: .*error"),
        ("knots = 20", 'x = "sphere(lon, phi)"', r"fit\.x: .*phi"),
        ("knots = 20", 'resolution = "5 parsecs"', r"fit\.resolution: "),
        ("knots = 20", 'mask = "absent.geojson"', r"fit\.mask: "),
        ('y = "v"', 'y = "w"', r"fit\.y: .*'w'"),
        ('y = "v"', "", r"fit\.y: this key is needed"),
        ("time.6h", "time.6x", r"fit\.by: "),
        ("L2/*.nc", "L3/*.nc", "data: No file matches"),
        ("[[mean]]", "[mean]", r"mean: .*\[\[mean\]\]"),
        ("step = 30", 'step = "wide"', r"map\[1\]\.step: "),
        ("step = 30", 'time = "2020-01"', r"map\[1\]\.time: .*time_step"),
        ("step = 30", "at = {depth = 5}", r"map\[1\]\.at: 'depth'"),
        ("{time:", "{day:", r"map\[1\]\.path: .*\{time:"),
        ("maps/v", "L2/v", r"map\[1\]\.path: .*among the files"),
        ("means.csv", "means.xls", r"mean\[1\]\.path: .*\.csv"),
        ("[0, 30, 0, 30]", "[0, 30, 30, 0]", r"mean\[1\]\.region: "),
    ],
)
def test_a_mistake_names_its_key_before_the_fit(run, home, old, new, message):
    edit(home, old, new)
    assert re.search(f"Error: (v.toml is )?{message}", run("run", home / "v.toml", status=1).output)
    assert not (home / "v.ss").exists()


SENSORS = """
[fit]
y = "v"
knots = 20

[[sensor]]
name = "first"
data = "L2"

[[sensor]]
name = "second"
data = "other/L2"
y = "warm"
where = "qa > 0"

[[map]]
path = "v.zarr"
step = 30
mask = "box.geojson"
"""


def test_sensors_are_blended_and_followed(run, home):
    def second(seed):
        made = swath_files.granules(seed, first_orbit=20)[:6]
        return [own.assign(warm=own.v + 2).drop_vars("v") for own in made]

    def box(east):
        ring = [[0, 0], [east, 0], [east, 60], [0, 60], [0, 0]]
        (home / "box.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))

    swath_files.write_all(second(1), home / "other" / "L2")
    box(60)
    (home / "v.toml").write_text(SENSORS.replace('"qa > 0"', '"flag > 0"'))
    assert "Error: sensor[2].where: " in run("run", home / "v.toml", status=1).output
    (home / "v.toml").write_text(SENSORS.replace('"warm"', '"cold"'))
    assert "Error: sensor[2].y: " in run("run", home / "v.toml", status=1).output
    (home / "v.toml").write_text(SENSORS)
    run("run", home / "v.toml")
    swath_files.write(second(2)[3], home / "other" / "L2" / "g03.nc")
    assert "Added 1,380 rows, and took out 1,380." in run("run", home / "v.toml").output
    assert dsspline.load(home / "v.ss").sensors.bias["second"] == pytest.approx(2, abs=0.05)
    box(90)
    assert "v.ss" not in written(run, home)
    assert int(xr.load_dataset(home / "v.zarr", engine="zarr").v.count()) == 6


def test_the_recipe_in_the_manual_runs(run):
    text = (Path(__file__).parents[3] / "docs" / "recipes.md").read_text("utf-8")
    recipe = re.search(r"```toml\n(.*?)```", text, re.DOTALL)[1]
    # Given parts spare the search for them.
    theta = THETA | {"range": 5000, "tension": 1e-4, "lasting_tension": 1e-4}
    parts = "".join(f"\ntheta.{name} = {value}" for name, value in theta.items())
    Path("ozone.toml").write_text(recipe.replace("[fit]", f"[fit]{parts}"))
    dsspline.datasets.write_granules("L2", days=2, scans=8, pixels=4, start="2024-10-01")
    run("run ozone.toml")
    assert sorted(os.listdir("maps")) == ["ozone_20241001.nc", "ozone_20241002.nc"]
    assert "Wrote" not in run("run ozone.toml").output


def test_update_replaces_a_model_whose_granule_was_reprocessed(run, home):
    run("fit -y v --knots 20 --mask land -o v.ss", home / "L2")
    swath_files.write(swath_files.granules(seed=1)[5], home / "L2" / "g05.nc")
    assert "--on-change refit" in run("update v.ss", home / "L2", status=1).output
    assert "took out" in run("update v.ss --on-change refit", home / "L2").output
    model = dsspline.load("v.ss")
    fresh = dsspline.fit(home / "L2", "v", knots=model.knots, mask="land")
    assert (model.dropped, model.sigma2) == (fresh.dropped, pytest.approx(fresh.sigma2))


def test_a_sensor_without_files_stops_a_fit_and_no_update(run, home):
    (home / "v.toml").write_text(SENSORS.replace('mask = "box.geojson"', ""))
    assert "Error: sensor[2].data: No file" in run("run", home / "v.toml", status=1).output
    made = swath_files.granules(1, first_orbit=20)[:6]
    swath_files.write_all([own.rename(v="warm") for own in made], home / "other" / "L2")
    run("run", home / "v.toml")
    before = dsspline.load(home / "v.ss").sensors.n_obs
    for path in (home / "other" / "L2").iterdir():
        path.unlink()
    swath_files.write(MADE[8], home / "L2" / "g08.nc")
    assert "goes on without this sensor" in run("run", home / "v.toml").output
    assert (dsspline.load(home / "v.ss").sensors.n_obs - before).tolist() == [MADE[8].v.size, 0]


def test_maps_keep_the_observations_that_the_archive_has_dropped(run, home):
    edit(home, "step = 30", 'step = 30\ndata = true\nmax_distance = "2000km"')
    run("run", home / "v.toml")
    first = xr.load_dataset(home / "maps" / "v_01_00.nc")
    for path in sorted((home / "L2").iterdir())[:4]:
        path.unlink()
    swath_files.write(MADE[8], home / "L2" / "g08.nc")
    edit(home, "2000km", "2500km")
    assert written(run, home) == {"v.ss", "maps/v_01_06.nc", "maps/v_01_12.nc", "means.csv"}
    xr.testing.assert_identical(xr.load_dataset(home / "maps" / "v_01_00.nc"), first)
    edit(home, "_{time:%d_%H}", "")
    assert "map[1]: data = true needs" in run("run", home / "v.toml", status=1).output


def test_the_checkpoint_of_an_earlier_archive_does_not_stop_a_new_fit(run, home):
    edit(home, "knots = 20", 'knots = 20\ncheckpoint = "ck"')
    run("run", home / "v.toml")
    swath_files.write(MADE[8], home / "L2" / "g08.nc")
    assert "fit.checkpoint" in run("run --refit", home / "v.toml").output
    assert_is_fresh(home)


def test_a_region_may_be_a_file_of_polygons(run, home):
    ring = [[0, 0], [30, 0], [30, 30], [0, 30], [0, 0]]
    (home / "box.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    edit(home, "[0, 30, 0, 30]", '"box.geojson"')
    run("run", home / "v.toml")
    assert_is_fresh(home)
    run("mean", home / "v.ss", "--region", home / "box.geojson", "-o", home / "shell.csv")
    assert (home / "shell.csv").read_text() == (home / "means.csv").read_text()


@pytest.mark.parametrize("line", ['where = "qa > 5"', 'transform = "logit"'])
def test_a_mistake_that_only_the_rows_show_names_its_key(run, home, line):
    edit(home, "knots = 20", line)
    assert f"Error: fit.{line.split()[0]}: " in run("run", home / "v.toml", status=1).output


def test_a_damaged_granule_is_told_the_key_that_skips_it(run, home):
    (home / "L2" / "g03.nc").write_bytes(b"CDF\x01 cut short")
    assert 'bad_files = "skip" in a recipe' in run("run", home / "v.toml", status=1).output
