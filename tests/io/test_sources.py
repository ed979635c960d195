"""Datasets, DataFrames and Zarr stores as sources."""

import pickle
from collections import Counter

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from collecting import one_pass, read
from hypothesis import given, settings
from hypothesis import strategies as st

from dsspline.errors import InputError
from dsspline.io.request import Request
from dsspline.io.sources import open_source
from dsspline.storage.codec import digest

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

RANDOM = np.random.default_rng(0)
CUBE = xr.Dataset(
    {
        "v": (("time", "lat", "lon"), RANDOM.normal(size=(3, 5, 7)), {"units": "K"}),
        "qa": (("lon", "lat"), RANDOM.integers(1, 4, (7, 5))),
    },
    {
        "time": pd.date_range("2020-01-01", periods=3),
        "lat": np.linspace(-80, 80, 5),
        "lon": np.linspace(0, 300, 7),
    },
)
CUBE.v[1, 2, :3] = np.nan
FRAME = CUBE.to_dataframe().reset_index()
POINTS = FRAME.dropna().reset_index(drop=True).rename_axis("n").to_xarray().drop_vars("n")
REQUEST = Request("v", ("lon", "lat"))


def assert_reads_the_cube(data):
    reading = read(data, x=("lon", "lat", "time"), where="qa > 1")
    kept = FRAME.query("qa > 1").dropna()
    days = (kept.time - pd.Timestamp(0)) / pd.Timedelta("1D")
    expected = np.array([kept.v, kept.lon, kept.lat, days])
    np.testing.assert_array_equal(reading.table(), expected[:, np.lexsort(expected)].T)
    assert reading.dropped["v is missing"] == 3
    assert len(kept) + sum(reading.dropped.values()) == CUBE.v.size
    assert reading.warning is None
    return reading


def stored(data, path, **options):
    data.to_zarr(path, **options)
    return path


def parquet(frame, path, **options):
    frame.to_parquet(path, **options)
    return path


FORMS = {
    "DataArray": lambda _: CUBE.set_coords("qa").v,
    "DataTree": lambda _: xr.DataTree.from_dict({"/": CUBE.drop_vars("v"), "a": CUBE[["v"]]}),
    "mapping": lambda _: {name: FRAME[name].to_numpy().reshape(15, 7) for name in FRAME},
    "mapping of Series": lambda _: dict(FRAME.convert_dtypes()),
    "indexed DataFrame": lambda _: CUBE.to_dataframe(),
    "Arrow DataFrame": lambda _: FRAME.convert_dtypes(dtype_backend="pyarrow"),
    "zoned and categorical": lambda _: FRAME.assign(
        time=FRAME.time.dt.tz_localize("UTC").dt.tz_convert("+09:00"),
        qa=FRAME.qa.astype("category"),
        v=FRAME.v.astype(object),
    ),
    "Dask DataFrame": lambda _: dd.from_pandas(FRAME.set_index("time"), npartitions=3),
    "Zarr 3": lambda tmp: stored(CUBE.chunk(time=1, lon=3), tmp / "store"),
    "Zarr 2": lambda tmp: stored(CUBE.chunk(lat=2), tmp / "a.zarr", zarr_format=2),
    "sharded Zarr": lambda tmp: stored(
        CUBE, tmp / "a.zarr", encoding={"v": {"chunks": (1, 2, 7), "shards": (2, 2, 7)}}
    ),
    "Parquet": lambda tmp: parquet(CUBE.to_dataframe(), tmp / "a.parquet", row_group_size=20),
    "partitioned Parquet": lambda tmp: parquet(FRAME, tmp / "parts", partition_cols=["qa"]),
    "CSV": lambda tmp: FRAME.to_csv(tmp / "a.csv.gz") or tmp / "a.csv.gz",
    "netCDF": lambda tmp: CUBE.to_netcdf(tmp / "a [1].nc") or tmp / "a [1].nc",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_the_data_gives_the_same_rows(form, tmp_path):
    assert_reads_the_cube(FORMS[form](tmp_path))


@settings(max_examples=10, derandomize=True, deadline=None, database=None)
@given(st.lists(st.integers(2, 7), min_size=5, max_size=5))
def test_neither_rows_nor_their_hash_depend_on_chunks(sides):
    data = CUBE.assign(
        v=CUBE.v.chunk(dict(zip(CUBE.v.dims, sides, strict=False))),
        qa=CUBE.qa.chunk(lon=sides[3], lat=sides[4]),
    )
    ours, whole = (assert_reads_the_cube(one).ledger[0] for one in (data, FRAME[::-1]))
    assert (ours.content, ours.witnesses) == (whole.content, whole.witnesses)


def test_labels_may_be_dimensions_attributes_or_text():
    swath = xr.Dataset(
        {"v": (("scan", "pixel"), np.ones((2, 3))), "mode": ("scan", ["day", "night"])},
        attrs={"orbit": 7},
    )
    names = ("pixel", "orbit", "mode")
    rows = read(swath.chunk(pixel=2), x=names, labels=names, by="scan").rows
    found = Counter(zip(*(rows.x[name].tolist() for name in names), rows.group, strict=True))
    assert found == {(p, 7, m, s): 1 for p in range(3) for s, m in enumerate(["day", "night"])}


def test_positions_are_found_from_metadata():
    data = POINTS.rename(lon="a", lat="b")
    data.a.attrs, data.b.attrs = {"units": "degrees_east"}, {"standard_name": "latitude"}
    assert open_source(data).default_predictors("v") == ["a", "b"]
    np.testing.assert_array_equal(read(data).rows.x["lat"], data.b)
    unnamed = xr.DataArray(np.ones((2, 2)), {"p": [1, 2], "q": [3, 4]})
    assert open_source(unnamed).default_predictors("value") == ["p", "q"]


def test_positions_in_radians_become_degrees():
    data = POINTS.assign(lon=np.radians(POINTS.lon).assign_attrs(units="radians"))
    np.testing.assert_allclose(read(data).rows.x["lon"], POINTS.lon)


def test_weights_are_inverse_variances():
    data = {"v": np.ones(5), "x": np.ones(5), "s": [0.5, 2.0, 0.0, 1e-200, np.nan]}
    reading = read(data, x=["x"], sigma="s")
    assert reading.rows.weights.tolist() == [4, 0.25]
    assert "Left out 2 rows" in reading.warning


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (CUBE, {"y": "V"}, r"no variable 'V'. Did you mean 'v'\?.*qa"),
        (CUBE, {"y": "qa", "x": ["time"]}, r"'time' \(time: 3\) does not give one value for each"),
        (FRAME.assign(v="a"), {}, "'v' in the DataFrame holds text"),
        (FRAME.assign(k="a"), {"x": ["k"]}, r"holds text.*factor\(k\)"),
        (FRAME.assign(v=1j), {}, "complex"),
        (FRAME.assign(v=np.nan), {}, r"no usable rows.*v is missing \(105 rows\)"),
        (FRAME[:0], {}, "no usable rows: it is empty"),
        (FRAME.assign(lon=FRAME.lat, lat=FRAME.lon), {}, r"swapped.*sphere\(lat, lon\)"),
        (FRAME.rename(columns={"qa": "v"}), {}, "two columns named 'v'"),
        (FRAME, {"x": ["granule"]}, "not a set of files"),
        ({"v": [1, 2], "lon": [1], "lat": [1, 2]}, {}, "differ in shape"),
        (np.ones(3), {}, "Cannot fit a ndarray"),
        ([CUBE, "a.nc"], {}, "Item 1 of the list is a str, among Datasets"),
        ("nowhere.zarr", {}, "nowhere.zarr: it does not exist"),
    ],
)
def test_bad_data_get_an_error_with_the_cause(data, options, message):
    with pytest.raises(InputError, match=message):
        read(data, **options)


def test_a_fill_latitude_in_a_small_region_is_not_taken_for_a_swap():
    data = {"v": np.ones(4), "lon": [1, 2, 3, 4], "lat": [50, 51, -99, -99]}
    assert read(data).dropped == {"lat is not a latitude": 2}


def test_a_pass_reads_each_zarr_chunk_once(tmp_path, monkeypatch):
    lengths = {"v": 20, "lon": 10, "lat": 15}
    path = stored(POINTS, tmp_path / "a", encoding={k: {"chunks": n} for k, n in lengths.items()})
    reads, get = Counter(), zarr.storage.LocalStore.get

    async def counting(self, key, *args, **options):
        reads[key] += 1
        return await get(self, key, *args, **options)

    monkeypatch.setattr(zarr.storage.LocalStore, "get", counting)
    read(path)
    chunks = {f"{name}/c/{i}": 1 for name, n in lengths.items() for i in range(-(-102 // n))}
    assert {key: n for key, n in reads.items() if "/c/" in key} == chunks


def test_the_reader_of_a_huge_store_is_small(tmp_path):
    group = zarr.open_group(tmp_path / "a.zarr", mode="w")
    for name in ("v", "lon", "lat"):
        group.create_array(name, shape=10**11, chunks=(10**6,), dtype="f4", dimension_names=["n"])
    blocks = open_source(tmp_path / "a.zarr").blocks(REQUEST)
    assert (len(blocks.sizes), sum(blocks.sizes)) == (100_000, 10**11)
    assert len(pickle.dumps(blocks.reader)) < 5_000
    assert blocks.reader.describe(99_999) == "n 99999000000:100000000000 of a.zarr"


@pytest.mark.parametrize("form", ["2", "3", "opened"])
def test_a_lost_zarr_chunk_is_never_read_as_the_offset(tmp_path, form):
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 20.0, "_FillValue": -32768}
    options = {"encoding": {"v": packing}, "zarr_format": 2 if form == "2" else 3}
    path = stored(POINTS.chunk(n=40), tmp_path / "a.zarr", **options)
    (path / ("v/1" if form == "2" else "v/c/1")).unlink()
    reading = read(xr.open_zarr(path) if form == "opened" else path)
    assert reading.dropped == {"v is in a chunk that the store lacks": 40}
    assert "40 rows" in reading.warning
    assert reading.rows.y.max() < 5


def test_flags_that_zarr_did_not_write_are_zero_and_reported(tmp_path):
    path = stored(POINTS.assign(qa=POINTS.qa * 0), tmp_path / "a.zarr")
    reading = read(path, where="qa == 0")
    assert len(reading.rows) == 102
    assert "lacks chunks of qa for 102 rows" in reading.warning


def test_a_damaged_zarr_chunk_is_named(tmp_path):
    path = stored(POINTS.chunk(n=40), tmp_path / "a.zarr")
    (path / "v/c/1").write_bytes(b"damaged")
    with pytest.raises(InputError, match=r"'v' at n 40:80 of .*a.zarr"):
        read(path)


def test_tokens_tell_data_and_requests_apart(tmp_path):
    def token(data, request=REQUEST):
        identity = (blocks := open_source(data).blocks(request)).identity
        return identity and digest((identity, blocks.evidence.decoding))

    path = stored(POINTS, tmp_path / "a.zarr")
    first = token(path)
    assert first == token(str(path)) != token(path, Request("v", ("lon", "lat"), where="qa > 1"))
    assert token(stored(POINTS, path, mode="w")) != first
    chunked = CUBE.chunk()
    assert token(chunked) == token(chunked) != token(chunked.assign_coords(lon=CUBE.lon + 1))


def test_clean_data_in_memory_are_not_copied():
    data = {name: np.zeros(600_000) for name in ("v", "lon", "lat")}
    blocks = open_source(data).blocks(REQUEST)
    assert (blocks.sizes, blocks.in_memory) == ([250_000, 250_000, 100_000], True)
    assert np.shares_memory(blocks.reader.read(1, {})[0].y, data["v"])
    assert one_pass(blocks)[1].n_used == 600_000


def test_the_same_rows_in_another_form_add_nothing():
    first = read(POINTS)
    again = read(FRAME.sample(frac=1, random_state=0), since=first)
    assert (again.rows, again.dropped, again.ledger, again.warning) == (
        None,
        {},
        first.ledger,
        None,
    )


def test_only_new_rows_may_be_added(tmp_path):
    path = stored(POINTS.isel(n=slice(60)), tmp_path / "a.zarr")
    first, rest = read(path), POINTS.isel(n=slice(60, None))
    added = read(rest, since=first)
    assert (len(added.rows), len(added.ledger), added.warning) == (42, 2, None)
    assert "count twice" in read(POINTS.isel(n=slice(30, None)), since=first).warning
    for grown in (stored(rest, path, append_dim="n"), POINTS):
        with pytest.raises(InputError, match=r"grown or changed.*new rows alone"):
            read(grown, since=first)


def test_rounded_values_at_fixed_stations_may_repeat():
    def month(seed):
        random = np.random.default_rng(seed)
        return {"v": random.integers(0, 2, 500), "x": random.integers(0, 5, 500)}

    assert len(read(month(1), x=["x"], since=read(month(0), x=["x"])).rows) == 500


def test_an_update_in_other_units_is_refused():
    with pytest.raises(InputError, match="units of 'v' differ"):
        read(CUBE.assign(v=(CUBE.v + 1).assign_attrs(units="degC")), since=read(CUBE))
