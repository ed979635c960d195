"""grid."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import dsspline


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
