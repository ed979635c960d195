"""fit, update, info and inspect."""

import json
import shlex
import shutil
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import dsspline
from dsspline.cli import main
from dsspline.options import Options
from dsspline.selection import Adaptive, SpaceFilling


def assert_same_model(path, expected):
    model = dsspline.load(path)
    assert (model.formula, model.n_obs) == (expected.formula, expected.n_obs)
    xr.testing.assert_equal(model.knots, expected.knots)
    np.testing.assert_allclose(model.effective_dof, expected.effective_dof, rtol=1e-6)
    np.testing.assert_allclose(model.score, expected.score, rtol=1e-6)


def test_every_option_of_fit_and_of_granules_is_a_flag():
    flags = {option for parameter in main.commands["fit"].params for option in parameter.opts}
    # This one concerns the files that a model already holds, so only an update has a use for it.
    flags |= {"--gone"} & {name for own in main.commands["update"].params for name in own.opts}
    names = {item.name for item in (*fields(Options), *fields(dsspline.Granules))} - {"paths"}
    names = {name.replace("storage_options", "storage_option") for name in names}
    assert {f"--{name.replace('_', '-')}" for name in names} <= flags


@pytest.mark.parametrize("form", ["folder", "pattern", "expanded", "flags"])
def test_granules_are_found_however_they_are_named(run, granules, saved, form):
    folder = granules[0].parent
    words = {
        "folder": [folder, "ozone"],
        "pattern": [folder / "*.nc", "ozone", "sphere(longitude, latitude)"],
        "expanded": [*granules, "PRODUCT/ozone", "longitude", "latitude"],
        "flags": [*granules, "-y", "ozone", "-x", "longitude", "-x", "latitude"],
    }[form]
    Path("ozone").mkdir()  # A folder with the name of the variable is not taken for data.
    result = run("fit --knots 150 --where 'qa_value >= 0.5' -o m.ss", *words)
    assert_same_model("m.ss", dsspline.load(saved["globe"]))
    assert "6 used" in result.stdout


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--knots 12 --alpha 3", {"knots": 12, "smoothing": dsspline.GCV(alpha=3)}),
        ("--smoothing 1e-3 --weights w", {"smoothing": 1e-3, "weights": "w"}),
        (
            "--smoothing reml --sigma w --robust",
            {"smoothing": "reml", "sigma": "w", "robust": True},
        ),
        ("--knots auto --max-knots 15", {"knots": "auto", "max_knots": 15}),
        ("--selection uniform --seed 4", {"selection": "uniform", "seed": 4}),
        ("--design halton --transform ranks", {"selection": SpaceFilling("halton", "ranks")}),
        ("--selection abs --slices 3", {"selection": Adaptive(3)}),
        ("--by when.1D --checkpoint progress", {"by": "when.1D"}),
    ],
)
def test_flags_mean_what_the_keywords_mean(run, table, flags, options):
    table.to_parquet("t.parquet")
    run(f"fit t.parquet z a -o m.ss {flags}")
    assert_same_model("m.ss", dsspline.fit(table, "z", "a", **options))


def test_theta_is_given_by_the_names_that_info_prints(run, table):
    table.to_csv("t.csv", index=False)
    run("fit t.csv z 'cubic(a) + cubic(b)' --knots 10 -o free.ss")
    first, second = json.loads(run("info free.ss --json").stdout)["theta"]
    flags = ["--theta", f"{first}=1", "--theta", f"{second}=4"]
    run("fit t.csv z 'cubic(a) + cubic(b)' --knots 10 -o given.ss", *flags)
    theta = dsspline.load("given.ss").theta
    assert theta[second] / theta[first] == pytest.approx(4)


def test_knots_come_from_a_table_a_netcdf_file_or_a_model(run, table):
    table.to_csv("t.csv", index=False)
    Path("knots.csv").write_text("a\n-0.5\n0\n0.25\n0.75\n")
    xr.Dataset({"a": ("knot", [-0.5, 0, 0.25, 0.75])}).to_netcdf("knots.nc")
    for number, source in enumerate(["knots.csv", "knots.nc", "0.ss"]):
        run(f"fit t.csv z a --knots {source} -o {number}.ss")
        assert sorted(dsspline.load(f"{number}.ss").knots.a.values) == [-0.5, 0, 0.25, 0.75]


def test_a_dry_run_prints_the_estimate_and_writes_nothing(run, granules):
    result = run("fit --knots 77 --dry-run -o m.ss", granules[0].parent, "ozone")
    assert "77 knots" in result.stdout
    assert "GB a worker" in result.stdout
    assert not list(Path().iterdir())


def test_bad_files_are_an_error_or_a_plain_warning(run, granules):
    shutil.copytree(granules[0].parent, "L2")
    Path("L2/cut.nc").write_bytes(granules[0].read_bytes()[:500])
    assert "cut.nc" in run("fit L2 ozone -o m.ss", status=1).stderr
    assert not Path("m.ss").exists()
    lines = run("fit L2 ozone -o m.ss --bad-files skip").stderr.splitlines()
    assert all(line.startswith("Warning: ") for line in lines)
    assert sum("cut.nc" in line for line in lines) == 1
    files = json.loads(run("info m.ss --json --files").stdout)["files"]
    assert [file["name"] for file in files if file["status"] == "unreadable"] == ["cut.nc"]
    assert "unreadable" in run("info m.ss --files").stdout


def test_an_update_equals_one_fit_and_a_second_changes_nothing(run, granules):
    run("fit -o m.ss --knots 40", *granules[:4], "ozone")
    before = Path("m.ss").read_bytes()
    run("update m.ss -o other.ss", granules[0].parent)
    assert Path("m.ss").read_bytes() == before
    assert "Added" in run("update m.ss", *granules).stdout
    whole = dsspline.fit(granules, "ozone", knots=dsspline.load("m.ss").knots)
    assert_same_model("m.ss", whole)
    assert_same_model("other.ss", whole)
    written = Path("m.ss").stat().st_mtime_ns
    assert "nothing new" in run("update m.ss", *granules).stdout
    assert Path("m.ss").stat().st_mtime_ns == written


def test_info_gives_each_group_of_a_model(run, saved, table):
    facts = json.loads(run("info --json", saved["daily"]).stdout)
    assert facts["n_obs"] == len(table)
    assert [label[:10] for label in facts["sigma2"]] == ["2024-01-01", "2024-01-02"]


def test_the_command_that_inspect_suggests_runs(run, granules):
    listing = run("inspect", granules[0]).stdout
    (command,) = (line for line in listing.splitlines() if "dsspline fit" in line)
    assert "ozone ~ sphere" in run("", *shlex.split(command)[1:]).stdout


def test_absent_chunks_can_be_read_as_the_fill_value(run):
    x = np.arange(200.0)
    counts = xr.Dataset({"n": ("x", np.where(x < 50, 0, 1 + np.arange(200) % 5))}, {"x": x})
    counts.chunk(50).to_zarr("counts.zarr", consolidated=False)
    for meaning, n_obs in [("missing", 150), ("fill", 200)]:
        run(f"fit counts.zarr n x --knots 5 --absent-chunks {meaning} -o {meaning}.ss")
        assert dsspline.load(f"{meaning}.ss").n_obs == n_obs
