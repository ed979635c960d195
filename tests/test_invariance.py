"""The same knots and map for any chunking, row order, longitude convention and scheduler."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from hypothesis import given, settings
from hypothesis import strategies as st
from references import on_globe, smooth_field, unit_vectors

import dsspline

N_ROWS = 900


def scattered():
    rows = on_globe(N_ROWS)
    rows["v"][100:160] = np.nan
    return rows


def on_a_lattice():
    """Full of ties: equal distances, both ends of the dateline, and each pole many times."""
    lon, lat = map(np.ravel, np.meshgrid(np.linspace(-180, 180, 25), np.linspace(-90, 90, 18)))
    lon, lat = np.tile(lon, 2), np.tile(lat, 2)
    noise = np.random.default_rng(1).normal(0, 0.3, N_ROWS)
    return {"lon": lon, "lat": lat, "v": smooth_field(lon, lat) + noise}


def outcome(data, selection="sbs"):
    model = dsspline.fit(data, "v", ["lon", "lat"], knots=30, selection=selection)
    knots = unit_vectors(model.knots.lon, model.knots.lat)
    return knots, model.grid(30).to_dataarray().values, model.n_obs, model.dropped


def assert_same(found, expected):
    np.testing.assert_allclose(found[0], expected[0], atol=1e-12)
    np.testing.assert_allclose(found[1], expected[1], rtol=0, atol=1e-8)
    assert found[2:] == expected[2:]


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster, set_as_default=False) as c,
    ):
        yield c


@settings(max_examples=30)
@given(
    make=st.sampled_from([scattered, on_a_lattice]),
    selection=st.sampled_from(["sbs", "sobol", "abs", "uniform"]),
    cuts=st.sets(st.integers(1, N_ROWS - 1) | st.sampled_from([1, 100, 101, 160]), max_size=7),
    shuffle=st.none() | st.integers(0, 99),
    eastward=st.booleans(),
    scheduler=st.sampled_from(["synchronous", "threads", "cluster"]),
)
@pytest.mark.slow
def test_knots_and_map_do_not_depend_on_how_rows_are_laid_out(
    client, make, selection, cuts, shuffle, eastward, scheduler
):
    rows = make()
    order = (
        np.arange(N_ROWS) if shuffle is None else np.random.default_rng(shuffle).permutation(N_ROWS)
    )
    data = xr.Dataset({name: ("row", values[order]) for name, values in rows.items()})
    data["lon"] = data.lon % 360 if eastward else data.lon
    data = data.chunk(row=tuple(np.diff([0, *sorted(cuts), N_ROWS])))
    with dask.config.set(scheduler=client if scheduler == "cluster" else scheduler):
        found = outcome(data, selection)
    assert_same(found, outcome(rows, selection))


def test_every_kind_of_input_gives_the_same_fit(tmp_path):
    rows = scattered()
    swath = xr.Dataset({k: (("scan", "pixel"), v.reshape(45, 20)) for k, v in rows.items()})
    swath["lat"] = swath.lat.T
    swath.chunk(scan=7).to_zarr(tmp_path / "swath.zarr", consolidated=False)
    swath.to_netcdf(tmp_path / "swath.nc")
    frame = pd.DataFrame(rows)
    paths = tmp_path / "swath.zarr", str(tmp_path / "swath.nc")
    for data in (swath, swath.chunk(pixel=6), frame, dd.from_pandas(frame, npartitions=4), *paths):
        assert_same(outcome(data), outcome(rows))


def test_the_accessors_broadcast_a_grid_and_find_its_coordinates():
    lon, lat = np.arange(0.0, 360, 15), np.arange(-80.0, 81, 10)
    mesh = np.meshgrid(lon, lat)
    values = smooth_field(*mesh) + np.random.default_rng(0).normal(0, 0.3, mesh[0].shape)
    array = xr.DataArray(values, {"lat": lat, "lon": lon}, name="v")
    flat = {"lon": mesh[0].ravel(), "lat": mesh[1].ravel(), "v": values.ravel()}
    expected = dsspline.fit(flat, "v", "sphere(lon, lat)").grid(30).v
    np.testing.assert_allclose(array.ss.fit().grid(30).v, expected)
    np.testing.assert_allclose(array.to_dataset().ss.fit("v", ["lat", "lon"]).grid(30).v, expected)
    np.testing.assert_allclose(array.rename(None).chunk(lat=5).ss.fit().grid(30).value, expected)
