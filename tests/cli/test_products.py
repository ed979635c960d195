"""Masks, slopes and GeoTIFFs from the command line."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dsspline

BOX = {"type": "Polygon", "coordinates": [[[0, 0], [60, 0], [60, 30], [0, 30], [0, 0]]]}


def test_a_masked_map_with_its_slopes_as_a_geotiff(run, saved):
    rasterio = pytest.importorskip("rasterio", reason="needs the extra `geotiff`")
    for _ in range(2):
        run("grid --step 10 --mask sea --gradient --no-se -o map.tif", saved["globe"])
    with rasterio.open("map.tif") as file:
        names = "ozone", "ozone_slope_east", "ozone_slope_north", "ozone_slope"
        sahara, pacific = file.sample([(15, 25), (-145, 5)])
        assert file.descriptions == names and np.isnan(sahara).all() and np.isfinite(pacific).all()


def test_cells_far_from_the_data_are_missing(run, saved, granules):
    run("grid --step 10 --max-distance 500km -o map.nc", saved["globe"], "--data", *granules)
    cells = xr.load_dataset("map.nc")
    assert (cells.ozone.isnull() == (cells.ozone_distance > 500)).all()


def test_a_mean_over_a_polygon_is_that_over_the_same_box(run, saved):
    Path("box.geojson").write_text(json.dumps(BOX))
    masked, boxed = (
        pd.read_csv(io.StringIO(run(f"mean {flag}", saved["globe"]).stdout)).ozone[0]
        for flag in ("--mask box.geojson", "--region 0,60,0,30")
    )
    assert masked == pytest.approx(boxed, rel=2e-3)


def test_the_file_of_a_mask_is_not_replaced_even_if_it_is_a_map(run, saved):
    dsspline.load(saved["globe"]).grid(30).ozone.notnull().ss.write("mask.nc")
    for command in ("grid", "mean"):
        result = run(f"{command} --mask mask.nc -o mask.nc", saved["globe"], status=1)
        assert "would change the input" in result.stderr


def test_predictions_with_their_slopes(run, saved):
    Path("at.csv").write_text("a,b,site\n0.1,0.2,north\n-0.5,0,02\n")
    for _ in range(2):
        run("predict", saved["sites"], "at.csv", "--gradient", "-o", "out.csv")
    found = pd.read_csv("out.csv")
    np.testing.assert_allclose(found[["z_slope_a", "z_slope_b"]], [[2, -1]] * 2, atol=0.02)
    assert (found.z_slope_a_se > 0).all() and "z" in found
    result = run("predict --gradient --term all", saved["sites"], "at.csv", status=2)
    assert "Leave out --term" in result.stderr
