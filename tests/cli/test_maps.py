"""grid and map."""

import shlex
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import dsspline
from dsspline.datasets import ozone, write_granules
from dsspline.datasets.field import coverage


@pytest.mark.parametrize(
    "region",
    [
        "--region -20 -10 -35.0 -25",
        "--region -20,-10,-35,-25",
        "--region=-20,-10,-35,-25",
        "--region '-20 -10 -35 -25'",
        "--region lat=-35,-25 --region lon=-20,-10",
    ],
)
def test_a_region_may_be_negative_in_any_spelling(run, saved, region):
    run(f"grid {region} --step 5 -o map.nc", saved["globe"])
    cells = xr.load_dataset("map.nc")
    assert cells.longitude.values.tolist() == [-17.5, -12.5]
    assert cells.latitude.values.tolist() == [-32.5, -27.5]


@pytest.mark.parametrize("name", ["map.nc", "map.zarr"])
def test_a_map_holds_the_models_values_and_the_observations(run, saved, granules, name):
    model = dsspline.load(saved["globe"])
    run("grid", saved["globe"], "--step", 30, "--region", "global", "-o", name, "--data", *granules)
    cells = xr.load_dataset(name)
    expected = model.predict({"longitude": cells.longitude, "latitude": cells.latitude})
    for variable in ("ozone", "ozone_se"):
        xr.testing.assert_allclose(cells[variable], expected[variable].transpose("latitude", ...))
    assert cells.ozone_count.sum() == model.n_obs


def test_predictors_are_held_at_numbers_and_at_text_that_looks_like_one(run, saved):
    run(
        "grid --step a=0.5 --region -1 1 --at b=-0.5 --at site=01,02 --no-se -o m.nc",
        saved["sites"],
    )
    cells = xr.load_dataset("m.nc")
    assert list(cells.data_vars) == ["z"]
    np.testing.assert_allclose(cells.z.sel(site="01"), 2 * cells.a + 0.5, atol=0.01)
    np.testing.assert_allclose(cells.z.sel(site="02"), 2 * cells.a + 5.5, atol=0.01)


def test_a_picture_is_drawn_for_the_group_asked(run, saved):
    pytest.importorskip("matplotlib")
    run("grid --plot day.svg --group 2024-01-02", saved["daily"])
    assert "when = 2024-01-02" in Path("day.svg").read_text()


def test_one_command_goes_from_granules_to_a_map_and_its_picture(run, granules):
    options = "ozone --where 'qa_value >= 0.5' --max-nodes 10000 -o map.nc --model ozone.ss"
    for _ in range(2):  # It may replace its own outputs.
        output = run(f"map {shlex.join(map(str, granules))} {options}").output
    assert "Chose a spacing of" in output and "Wrote map.png" in output
    cells, model = xr.load_dataset("map.nc"), dsspline.load("ozone.ss")
    np.testing.assert_array_equal(cells.ozone_se, model.grid().ozone_se)
    named = cells.rename(longitude="lon", latitude="lat")
    assert cells.ozone.notnull().all() and coverage(named.ozone, named.ozone_se) > 0.85
    assert Path("map.png").read_bytes().startswith(b"\x89PNG")


def test_map_refuses_before_the_fit_and_estimates_without_writing(run, granules):
    Path("map.png").write_text("mine")
    assert "map.png" in run("map -o map.nc", granules[0], "ozone", status=1).output
    assert "-o map.nc" in run("map", granules[0], "ozone", status=2).output
    assert "the solve takes about" in run("map --dry-run", granules[0], "ozone").output
    assert [path.name for path in Path().iterdir()] == ["map.png"]


def test_daily_maps_are_made_updated_and_cut_to_a_span(run):
    paths = write_granules("L2", days=3, scans=20, pixels=4)
    options = "--time-step 1D --resolution 1500km --where 'qa_value >= 0.5'"
    run(f"map -y ozone {options} -o daily.nc --model daily.ss", *paths[:28])
    assert xr.load_dataset("daily.nc").ozone.dims == ("time", "latitude", "longitude")
    run("update daily.ss L2")
    run("grid daily.ss --step 30 --time 2024-10-02,2024-10-03 -o late.zarr --plot late.png")
    late = xr.load_dataset("late.zarr")
    assert late.time.dt.day.values.tolist() == [2, 3] and Path("late.png").exists()
    assert float((late.ozone - ozone(late.longitude, late.latitude)).std()) < 15


@pytest.mark.parametrize("text", ["banana", "2024-10-03,2024-10-01", "2024-10,2024-11,2024-12"])
def test_a_span_that_is_no_span_is_refused_before_any_fit(run, text):
    result = run(f"map nowhere ozone --time-step 1D -o daily.nc --time {text}", status=2)
    assert "--time" in result.output and "is not a date, or two in order" in result.output


def test_an_expression_is_mapped_on_another_scale_under_its_own_name(run, granules):
    options = "--name share --transform logit --transform ranks --knots 30 -o share.ss"
    run(f"fit -y 'ozone / 1000' {options}", *granules)
    run("grid share.ss --step 30 -o share.nc")
    cells = xr.load_dataset("share.nc")
    assert ((cells.share_lower > 0) & (cells.share < cells.share_upper)).all()
    assert 0.25 < cells.share.median() < 0.35
    assert "rank" in repr(dsspline.load("share.ss"))
