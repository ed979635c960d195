"""Chunks that a store lacks, and chunks too large for one block."""

from collections import Counter

import numpy as np
import pytest
import xarray as xr
import zarr
from collecting import one_pass, read

from dsspline.errors import InputError
from dsspline.io import tiling
from dsspline.io.arrays import zarr_store
from dsspline.io.formats import netcdf
from dsspline.io.granules.options import Granules
from dsspline.io.request import Request
from dsspline.io.sources import open_source

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:saving variable")

ABSENT = "v is in a chunk that the store lacks"
X = np.arange(400.0)
RAIN = xr.Dataset({"v": ("x", np.where((X >= 100) & (X < 200), 0, 1 + X % 7))}, {"x": X})
PACKED = {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -32768, "chunks": (50,)}
LAYOUTS = {
    "packed": PACKED,
    "shards": PACKED | {"shards": (400,)},
    "counts": {"dtype": "i2", "chunks": (50,)},
}
OPENERS = {
    "path": lambda path: path,
    "open_zarr": xr.open_zarr,
    "open_dataset": xr.open_dataset,
    "undecoded": lambda path: xr.open_zarr(path, mask_and_scale=False),
    "rechunked": lambda path: xr.open_zarr(path).chunk(130),
    "reversed": lambda path: xr.open_dataset(path).isel(x=slice(None, None, -1)).chunk(70),
    "shuffled": lambda path: xr.open_dataset(path).isel(x=np.arange(400) * 7 % 400),
    "joined": lambda path: xr.concat(
        [xr.open_zarr(path).isel(x=part) for part in (slice(120), slice(120, None))], "x"
    ),
}


def rain(path, layout="packed", **options):
    RAIN.to_zarr(path, encoding={"v": LAYOUTS[layout]}, **options)
    return path


def assert_rows(reading, expected):
    order = np.argsort(reading.rows.x["x"])
    np.testing.assert_array_equal(reading.rows.x["x"][order], expected.x)
    np.testing.assert_array_equal(reading.rows.y[order], expected.v)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_zeros_on_disk_are_data_and_unwritten_chunks_are_not(tmp_path, layout):
    full = rain(tmp_path / "full.zarr", layout, write_empty_chunks=True)
    sparse = rain(tmp_path / "sparse.zarr", layout)
    for name, opener in OPENERS.items():
        reading = read(opener(full), x=["x"])
        assert (reading.dropped, reading.warning) == ({}, None), name
        assert_rows(reading, RAIN)
        reading = read(opener(sparse), x=["x"])
        assert reading.dropped == {ABSENT: 100}, name
        assert_rows(reading, RAIN.sel(x=RAIN.v > 0))
        assert "absent_chunks='fill'" in reading.warning


@pytest.mark.parametrize("layout", LAYOUTS)
def test_absent_chunks_can_be_declared_to_hold_the_fill_value(tmp_path, layout):
    path = rain(tmp_path / "a.zarr", layout)
    declared = xr.open_zarr(path).assign_attrs(dsspline_absent_chunks="fill")
    variable = xr.open_zarr(path).v.assign_attrs(dsspline_absent_chunks="fill")
    for data in (Granules(path, absent_chunks="fill"), declared, variable, declared.compute()):
        reading = read(data, x=["x"])
        assert reading.warning is None
        assert_rows(reading, RAIN)


def test_an_unknown_meaning_is_refused():
    with pytest.raises(InputError, match="'missing' or 'fill'"):
        Granules("a.zarr", absent_chunks="zero")
    with pytest.raises(InputError, match="'missing' or 'fill'"):
        read(RAIN.assign_attrs(dsspline_absent_chunks="zero"), x=["x"])


def test_zeros_whose_store_is_out_of_reach_are_used_with_a_warning(tmp_path):
    loaded = xr.open_zarr(rain(tmp_path / "a.zarr", write_empty_chunks=True)).compute()
    reading = read(loaded.chunk(50), x=["x"])
    assert_rows(reading, RAIN)
    assert "v is 0 throughout blocks of 100 rows" in reading.warning


def test_a_computation_on_absent_chunks_gives_what_xarray_gives(tmp_path):
    data = xr.open_zarr(rain(tmp_path / "a.zarr"))
    assert_rows(read(data - data.mean(), x=["x"]), RAIN - RAIN.mean())


@pytest.mark.parametrize("location", ["start", "end"])
def test_unwritten_chunks_of_a_shard_are_found_in_two_dimensions(tmp_path, location):
    group = zarr.open_group(tmp_path / "a.zarr", mode="w")
    shards = {"shape": (4, 6), "index_location": location}
    options = {"dtype": "f4", "fill_value": 0, "dimension_names": ["a", "b"]}
    options["config"] = {"write_empty_chunks": True}
    array = group.create_array("v", shape=(7, 9), chunks=(2, 3), shards=shards, **options)
    array[2:6, 3:] = 0
    column = xr.open_dataset(tmp_path / "a.zarr", consolidated=False).isel(b=4)
    assert read(column, x=["a"]).rows.x["a"].tolist() == [2, 3, 4, 5]
    found = read(tmp_path / "a.zarr", x=["a", "b"])
    assert found.table()[:, 1:].tolist() == [[a, b] for b in range(3, 9) for a in range(2, 6)]
    assert found.dropped == {ABSENT: 63 - 24}


IMAGE = xr.Dataset({"v": (("a", "b"), np.arange(1.0, 1 + 50 * 40).reshape(50, 40))})


@pytest.fixture
def decoded(monkeypatch):
    """Counts the reads of Zarr chunks, in a world whose blocks hold up to 100 values."""
    monkeypatch.setattr(tiling, "MAX_BLOCK_ROWS", 100)
    reads, get = Counter(), zarr.storage.LocalStore.get

    async def counting(self, key, *args, **options):
        reads.update([key] if key.startswith("v/c/") else [])
        return await get(self, key, *args, **options)

    monkeypatch.setattr(zarr.storage.LocalStore, "get", counting)
    return reads


def assert_reads_the_image(blocks, image=IMAGE):
    rows, _ = one_pass(blocks)
    assert len(rows) == image.v.size
    np.testing.assert_array_equal(
        rows.y, image.v.values[rows.x["a"].astype(int), rows.x["b"].astype(int)]
    )


@pytest.mark.parametrize("opener", ["path", "open_zarr", "open_dataset", "cut by Dask"])
@pytest.mark.parametrize("chunks", [(50, 40), (23, 15)])
def test_a_giant_chunk_is_decoded_once_in_each_pass(tmp_path, decoded, opener, chunks, monkeypatch):
    monkeypatch.setattr("dsspline.io.arrays.labelled.MEMORY_BLOCK_ROWS", 100)
    IMAGE.to_zarr(path := tmp_path / "a.zarr", encoding={"v": {"chunks": chunks}})
    openers = OPENERS | {"cut by Dask": lambda path: xr.open_dataset(path).chunk(a=7, b=40)}
    blocks = open_source(openers[opener](path)).blocks(Request("v", ("a", "b")))
    decoded.clear()
    assert_reads_the_image(blocks)
    assert set(decoded.values()) == {1}
    zarr.open_array(path / "v", mode="r+")[:] = -IMAGE.v.values
    assert_reads_the_image(blocks, -IMAGE)


def test_a_giant_netcdf_chunk_is_decoded_once(tmp_path, decoded, monkeypatch):
    monkeypatch.setattr("dsspline.io.granules.reader.FILE_BLOCK_ROWS", 100)
    monkeypatch.setattr("dsspline.io.granules.archive.FILE_BLOCK_ROWS", 100)
    IMAGE.to_netcdf(tmp_path / "a.nc", encoding={"v": {"chunksizes": (50, 40), "zlib": True}})
    reads, original = [], netcdf._read
    monkeypatch.setattr(netcdf, "_read", lambda *args: reads.append(1) or original(*args))
    blocks = open_source(tmp_path / "a.nc").blocks(Request("v", ("a", "b")))
    assert_reads_the_image(blocks)
    assert len(blocks.sizes) > len(reads) == 1


def test_the_index_of_a_giant_shard_is_not_read_for_each_chunk(tmp_path, decoded, monkeypatch):
    monkeypatch.setattr(zarr_store, "MAX_BLOCK_ROWS", 100)
    monkeypatch.setattr(zarr_store, "FILE_BLOCK_ROWS", 400)
    IMAGE.to_zarr(tmp_path / "a.zarr", encoding={"v": {"chunks": (5, 4), "shards": (50, 40)}})
    decoded.clear()
    assert_reads_the_image(open_source(tmp_path / "a.zarr").blocks(Request("v", ("a", "b"))))
    assert decoded.total() <= 100 + 5  # Each chunk, and the index for each block.
