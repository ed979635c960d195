"""predict."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dsspline

POINTS = "id,site,b,a\n007,02,0,0.5\n003,01,1,-0.5\n005,north,,0\n=1+1,01,-1,0.25\n"
EXPECTED = [6, -2, np.nan, 1.5]


def read(name):
    if name.endswith((".nc", ".zarr")):
        return xr.load_dataset(name).to_dataframe()
    if name.endswith(".parquet"):
        return pd.read_parquet(name)
    return pd.read_csv(name, sep="\t" if name.endswith(".tsv") else ",", dtype={"id": str})


@pytest.mark.parametrize("name", ["o.csv", "o.csv.gz", "o.tsv", "o.parquet", "o.nc", "o.zarr"])
def test_rows_keep_their_order_and_columns_in_every_format(run, saved, name):
    Path("p.csv").write_text(POINTS)
    result = run("predict", saved["sites"], "p.csv", "-o", name)
    rows = read(name)
    assert set(rows) == {"id", "site", "b", "a", "z", "z_se"}
    assert rows.id.tolist()[:3] == ["007", "003", "005"]
    np.testing.assert_allclose(rows.z, EXPECTED, atol=0.01)
    assert "1 of 4 rows have no prediction" in result.stderr


def test_a_pipe_gets_only_the_table_and_no_formula(run, saved):
    rows = pd.read_csv(io.StringIO(run("predict", saved["sites"], "-", stdin=POINTS).stdout))
    np.testing.assert_allclose(rows.z, EXPECTED, atol=0.01)
    assert rows.id.iloc[-1] == "'=1+1"


def test_a_long_table_keeps_its_order_across_batches(run, saved, monkeypatch):
    monkeypatch.setattr("dsspline.io.tables.batches.FRAME_ROWS", 40_000)
    a, b = np.random.default_rng(1).uniform(-1, 1, (2, 50_000))
    pd.DataFrame({"a": a, "B": b, "site": "01"}).to_parquet("p.parquet")
    run("predict -o o.parquet --no-se", saved["sites"], "p.parquet")
    rows = pd.read_parquet("o.parquet")
    assert list(rows) == ["a", "B", "site", "z"]
    np.testing.assert_allclose(rows.z, 2 * a - b, atol=0.01)


def test_observed_values_are_kept_beside_the_predictions(run, saved, table):
    table.to_parquet("t.parquet")
    assert "'z_input'" in run("predict -o o.parquet", saved["sites"], "t.parquet").stderr
    rows = pd.read_parquet("o.parquet")
    assert rows.z_input.equals(table.z)
    assert 0 < (rows.z - rows.z_input).std() < 0.011


def test_each_row_is_repeated_for_each_group_or_term(run, saved):
    Path("p.csv").write_text("a,b,site\n0.5,1,north\n-0.5,1,02\n")
    run("predict -o days.csv", saved["daily"], "p.csv")
    rows = pd.read_csv("days.csv")
    assert rows.a.tolist() == [0.5, 0.5, -0.5, -0.5]
    assert rows.when.tolist() == ["2024-01-01", "2024-01-02"] * 2
    expected = dsspline.load(saved["daily"]).predict({"a": [0.5, -0.5]}).z
    np.testing.assert_allclose(rows.z, expected.transpose("point", "when").values.ravel())
    run("predict -o terms.csv --term all", saved["sites"], "p.csv")
    sums = pd.read_csv("terms.csv").groupby("a", sort=False).z.sum()
    np.testing.assert_allclose(sums, [0, 3], atol=0.01)


@pytest.mark.parametrize(
    ("name", "cell"), [("o.parquet", b"\xff\x01"), ("o.csv", "ff01"), ("o.nc", "ff01")]
)
def test_a_binary_column_is_carried_along(run, saved, name, cell):
    pd.DataFrame({"lon": [1.0], "lat": [2.0], "shape": [b"\xff\x01"]}).to_parquet("p.parquet")
    run("predict", saved["globe"], "p.parquet", "-o", name)
    assert read(name)["shape"].tolist() == [cell]


def test_a_table_with_no_rows_gives_a_header(run, saved):
    Path("p.csv").write_text("lon,lat\n")
    assert run("predict", saved["globe"], "p.csv").stdout == "lon,lat,ozone,ozone_se\n"


def test_a_word_among_the_numbers_is_named_and_nothing_is_printed(run, saved):
    Path("p.csv").write_text("lon,lat\n1,2\n3,north\n")
    result = run("predict", saved["globe"], "p.csv", status=1)
    assert "Line 3 has 'north'" in result.stderr
    assert not result.stdout


def test_an_unknown_level_is_named(run, saved):
    Path("p.csv").write_text("a,b,site\n0,0,south\n")
    assert "no level 'south'" in run("predict", saved["sites"], "p.csv", status=1).stderr


def test_the_pixels_of_a_granule_keep_their_shape_or_become_rows(run, saved, granules):
    pixels = xr.load_dataset(granules[0], group="PRODUCT")
    expected = dsspline.load(saved["globe"]).predict(pixels).ozone
    run("predict -o o.zarr", saved["globe"], granules[0])
    xr.testing.assert_allclose(xr.load_dataset("o.zarr").ozone.variable, expected.variable)
    run("predict -o o.csv", saved["globe"], granules[0])
    rows = pd.read_csv("o.csv")
    np.testing.assert_allclose(rows.ozone, expected.values.ravel())
    np.testing.assert_allclose(rows.latitude, pixels.latitude.values.ravel(), rtol=1e-6)


def test_the_coordinates_of_another_grid_are_points(run, saved):
    axes = xr.Dataset(coords={"lon": [-10.0, 0, 10], "lat": [40.0, 50]})
    axes.to_zarr("axes.zarr", consolidated=False)
    run("predict -o o.nc", saved["globe"], "axes.zarr")
    expected = dsspline.load(saved["globe"]).predict(axes)
    xr.testing.assert_allclose(xr.load_dataset("o.nc"), expected)


def test_labels_with_leading_zeros_come_back_as_they_were(run, saved):
    Path("p.csv").write_text("id,site,b,a\n007,02,0,0.5\n010,01,01,-0.5\n")
    rows = pd.read_csv(io.StringIO(run("predict", saved["sites"], "p.csv").stdout), dtype=str)
    assert rows.id.tolist() == ["007", "010"]
    np.testing.assert_allclose(rows.z.astype(float), [6, -2], atol=0.02)


def test_headers_in_capitals_and_labels_that_only_look_alike(run, table):
    spellings = ["Saint Andr\u00e9", "Saint\u00a0Andre\u0301", "Nice"]
    sites = table.assign(site=np.resize(spellings, len(table)))
    sites.rename(columns=str.upper).to_csv("t.csv", index=False)
    run("fit t.csv z 'cubic(a) + factor(site)' --knots 10 -o m.ss")
    assert "levels=('Nice', 'Saint Andr\u00e9')" in dsspline.load("m.ss").formula


def test_a_stray_word_among_predictors_is_named_with_its_line(run, table):
    table.astype({"a": object}).assign(a=lambda t: t.a.mask(t.index == 4, "x")).to_csv("t.csv")
    assert "Line 6 has 'x'" in run("fit t.csv z a -o m.ss", status=1).output


def test_match_gives_a_long_table_one_row_a_point_also_through_an_expression(run, table):
    model = dsspline.fit(table, "z", "cubic(exp(a))", by="when.1D", knots=10)
    model.save("model.ss")
    pd.concat([table[["a", "when"]]] * 120).to_parquet("points.parquet")
    run("predict model.ss points.parquet --match -o found.parquet")
    every = model.predict(table).z.values
    expected = every[table.when.dt.day - 1, range(len(table))]
    np.testing.assert_allclose(pd.read_parquet("found.parquet").z, np.tile(expected, 120))
