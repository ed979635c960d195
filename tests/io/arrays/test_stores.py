"""Zarr stores that are zipped, remote, made of references, or already open."""

import json
import pickle
import shutil
import traceback
import zipfile

import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr
from collecting import read
from web_server import serving

import dsspline
from dsspline import Granules
from dsspline.errors import InputError
from dsspline.io.request import Request
from dsspline.io.sources import open_source

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

X = np.linspace(0, 1, 120)
V = np.where(np.arange(120) % 10, np.arange(120) / 4, np.nan)
DATA = xr.Dataset({"v": ("x", V, {"units": "K"})}, {"x": X})
PACKED = {"dtype": "i2", "scale_factor": 0.25, "_FillValue": -99}
REQUEST = Request("v", ("x",))


def assert_reads_the_data(data):
    reading = read(data, x=["x"])
    np.testing.assert_array_equal(reading.table(), np.c_[V, X][np.isfinite(V)])
    assert (reading.dropped, reading.warning) == ({"v is missing": 12}, None)
    return reading


def write_references(folder, url):
    """Byte ranges of a compressed netCDF file, as the specification of kerchunk has them."""
    h5py = pytest.importorskip("h5py")
    encoding = {"v": PACKED | {"zlib": True, "shuffle": True, "chunksizes": (40,)}}
    DATA.to_netcdf(folder / "a.nc", encoding=encoding)
    common = {"zarr_format": 2, "order": "C", "shape": [120], "compressor": None}
    filters = [{"id": "shuffle", "elementsize": 2}, {"id": "zlib", "level": 4}]
    texts = {
        ".zgroup": {"zarr_format": 2},
        "v/.zarray": common
        | {"chunks": [40], "dtype": "<i2", "fill_value": -99, "filters": filters},
        "v/.zattrs": {"_ARRAY_DIMENSIONS": ["x"], "scale_factor": 0.25},
        "x/.zarray": common
        | {"chunks": [120], "dtype": "<f8", "fill_value": None, "filters": None},
        "x/.zattrs": {"_ARRAY_DIMENSIONS": ["x"]},
    }
    refs = {key: json.dumps(value) for key, value in texts.items()}
    with h5py.File(folder / "a.nc") as file:
        refs["x/0"] = ["{{u}}", file["x"].id.get_offset(), X.nbytes]
        for place in range(3):
            chunk = file["v"].id.get_chunk_info(place)
            refs[f"v/{place}"] = ["{{u}}", chunk.byte_offset, chunk.size]
    references = {"version": 1, "templates": {"u": url}, "refs": refs}
    (folder / "r.json").write_text(json.dumps(references))
    return references


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stores")
    DATA.to_zarr(folder / "s.zarr3", encoding={"v": PACKED | {"chunks": (20,), "shards": (60,)}})
    DATA.to_zarr(folder / "two", zarr_format=2, consolidated=False, encoding={"v": PACKED})
    shutil.make_archive(folder / "s", "zip", folder / "s.zarr3")
    shutil.make_archive(folder / "topped", "zip", folder, "two")
    shutil.copy(folder / "s.zip", folder / "download")
    memory = fsspec.filesystem("memory")
    memory.put(str(folder), "/stores", recursive=True)
    memory.put(str(folder / "two"), "/stores/named.nc", recursive=True)
    yield folder
    memory.rm("/stores", recursive=True)


@pytest.fixture(autouse=True)
def inside(folder, monkeypatch):
    monkeypatch.chdir(folder)


def in_memory():
    DATA.to_zarr(store := zarr.storage.MemoryStore())
    return store


STORES = {
    "zip": lambda: "s.zip",
    "zip with a top folder": lambda: "topped.zip",
    "zip without a suffix": lambda: "download",
    "remote zip": lambda: "memory://stores/topped.zip",
    "remote zip without a suffix": lambda: "memory://stores/download",
    "fsspec's own way into a zip": lambda: "zip::memory://stores/s.zip",
    "remote folder": lambda: "memory://stores/s.zarr3",
    "remote folder named as a file": lambda: "memory://stores/named.nc",
    "Group": lambda: zarr.open_group("two"),
    "Array": lambda: zarr.open_array("s.zarr3", path="v"),
    "Array opened alone": lambda: {k: zarr.open_array(f"s.zarr3/{k}") for k in ("v", "x")},
    "LocalStore": lambda: zarr.storage.LocalStore("s.zarr3"),
    "ZipStore": lambda: zarr.storage.ZipStore("s.zip"),
    "FsspecStore": lambda: zarr.storage.FsspecStore.from_url("memory://stores/two"),
    "MemoryStore": in_memory,
    "mapper": lambda: fsspec.get_mapper("two"),
    "mapper into a zip": lambda: fsspec.get_mapper("zip://two::topped.zip"),
}


@pytest.mark.parametrize("form", STORES)
def test_a_store_gives_its_rows_however_it_is_held(form):
    assert_reads_the_data(STORES[form]())


def test_an_open_store_is_known_by_its_path_and_read_from_any_folder(folder, monkeypatch, tmp_path):
    assert read(zarr.open_group("two"), x=["x"]).ledger == read("two", x=["x"]).ledger
    blocks = open_source(zarr.open_group("two")).blocks(REQUEST)
    monkeypatch.chdir(tmp_path)
    assert not blocks.in_memory
    assert len(pickle.loads(pickle.dumps(blocks.reader)).read(0, {})[0]) == 108


def test_what_only_this_process_can_see_is_read_here():
    for data in ("memory://stores/s.zip", "memory://stores/two", in_memory()):
        assert open_source(data).blocks(REQUEST).in_memory


def test_an_array_at_the_top_of_a_store_is_called_value(tmp_path):
    zarr.create_array(tmp_path / "a", data=X + 1, dimension_names=["step"])
    for data in (tmp_path / "a", zarr.open_array(tmp_path / "a")):
        assert read(data, "value", ["step"]).table().tolist() == np.c_[X + 1, range(120)].tolist()


def test_a_lost_chunk_is_found_in_an_array_of_a_dict(tmp_path):
    DATA.to_zarr(tmp_path / "a", encoding={"v": PACKED | {"chunks": (40,)}})
    (tmp_path / "a/v/c/1").unlink()
    reading = read(dict(zarr.open_group(tmp_path / "a").arrays()), x=["x"])
    assert reading.dropped == {"v is missing": 8, "v is in a chunk that the store lacks": 40}


def test_a_group_sees_the_coordinates_above_it_and_not_its_namesakes(tmp_path):
    bare = DATA.drop_vars("x")
    tree = xr.DataTree.from_dict({"/": DATA + 5, "a": bare, "b": bare + 9})
    tree.to_zarr(tmp_path / "t")
    assert_reads_the_data(zarr.open_group(tmp_path / "t")["a"])


def test_a_zip_of_two_stores_is_refused_and_one_of_a_table_is_no_store(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for name in ("a/.zgroup", "b/.zgroup"):
            archive.writestr(name, "{}")
    with pytest.raises(InputError, match=r"several Zarr stores \(a/.* b/\)"):
        open_source(tmp_path / "a.zip")
    DATA.to_dataframe().to_csv(tmp_path / "t.csv.zip")
    assert_reads_the_data(tmp_path / "t.csv.zip")


def test_references_give_the_rows_of_their_netcdf_file(tmp_path, monkeypatch):
    references = write_references(tmp_path, "a.nc")
    assert_reads_the_data(tmp_path / "r.json")  # The file lies beside its references.
    monkeypatch.chdir(tmp_path)
    by_option = assert_reads_the_data(Granules("reference://", storage_options={"fo": "r.json"}))
    assert by_option.ledger[0].path == str(tmp_path / "r.json")
    assert_reads_the_data(Granules("reference://", storage_options={"fo": references}))
    assert_reads_the_data(fsspec.filesystem("reference", fo="r.json").get_mapper(""))
    with pytest.raises(InputError, match="needs its references"):
        open_source("reference://")


def test_a_referenced_file_that_is_short_or_lost_is_named(tmp_path):
    write_references(tmp_path, str(tmp_path / "a.nc"))
    (tmp_path / "a.nc").write_bytes(b"short")
    with pytest.raises(InputError, match=r"a\.nc: it is shorter than its references say"):
        read(tmp_path / "r.json", x=["x"])
    (tmp_path / "a.nc").unlink()
    with pytest.raises(InputError, match=r"a\.nc: it does not exist"):
        read(tmp_path / "r.json", x=["x"])


def test_stores_over_http_survive_failures_and_show_no_token(folder, monkeypatch):
    pytest.importorskip("aiohttp")
    monkeypatch.setattr("dsspline.io.failures.FIRST_WAIT_SECONDS", 0.001)
    with serving(folder) as server:
        write_references(folder, f"{server.url}/a.nc?token=hush4242")
        server.fault = lambda method, path, number: 503 if number == 2 else None
        for name in ("s.zarr3", "s.zip?token=hush4242", "download", "r.json?token=hush4242"):
            assert "hush" not in str(assert_reads_the_data(f"{server.url}/{name}").ledger)
        server.fault = lambda method, path, number: 403 if "a.nc" in path else None
        with pytest.raises(InputError, match=r"a\.nc: the server answered 403") as caught:
            read("r.json", x=["x"])
        assert "hush" not in "".join(traceback.format_exception(caught.value))


def test_the_options_of_references_do_not_go_to_another_server(tmp_path, monkeypatch):
    pytest.importorskip("aiohttp")
    with serving(tmp_path) as first, serving(tmp_path) as second:
        keys, handler = {}, first.RequestHandlerClass.func
        monkeypatch.setattr(
            handler,
            "log_request",
            lambda self, *_: keys.setdefault(self.server, set()).add(self.headers["X-Key"]),
        )
        write_references(tmp_path, f"{second.url}/a.nc")
        options = {"headers": {"X-Key": "hush"}}
        assert_reads_the_data(Granules(f"{first.url}/r.json", storage_options=options))
    assert keys == {first: {"hush"}, second: {None}}


def test_a_checkpoint_notices_that_a_zip_was_replaced(tmp_path):
    path, options = shutil.copy("s.zip", tmp_path), {"knots": 5, "checkpoint": tmp_path / "ck"}
    assert dsspline.fit(path, "v", "x", smoothing=1.0, **options).n_obs == 108
    (DATA + 1).to_zarr(tmp_path / "new")
    shutil.make_archive(tmp_path / "s", "zip", tmp_path / "new")
    with pytest.raises(dsspline.DssplineError, match="belongs to other data"):
        dsspline.fit(path, "v", "x", smoothing=1.0, **options)
