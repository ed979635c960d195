"""mean."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dsspline


def test_the_mean_of_a_plane_is_its_value_in_the_middle(run, saved):
    line = "--region a=0,1 --region b=-1,0 --at site=02"
    (row,) = pd.read_csv(io.StringIO(run(f"mean {line}", saved["sites"]).stdout)).itertuples()
    assert row.z == pytest.approx(2 * 0.5 + 0.5 + 5, abs=0.01) and 0 < row.z_se < 0.01


def test_each_group_has_its_row_in_a_table_or_in_netcdf(run, saved):
    expected = dsspline.load(saved["daily"]).mean((-0.5, 0.5))
    for name in ("means.csv", "means.csv", "means.nc"):
        run(f"mean --region -0.5 0.5 -o {name}", saved["daily"])
    table = pd.read_csv("means.csv")
    assert list(table) == ["when", "z", "z_se"] and table.when[1].startswith("2024-01-02")
    np.testing.assert_allclose(table.z, expected.z)
    xr.testing.assert_allclose(xr.load_dataset("means.nc"), expected)


def test_a_mean_replaces_no_observations(run, saved, table):
    table.to_csv("rows.csv", index=False)
    run("mean -o rows.csv", saved["daily"], status=1)
    assert len(pd.read_csv("rows.csv")) == len(table)
