"""Stores, granules and models on S3, against a moto server on loopback."""

import logging
import os
import traceback
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from clusters import bits, fit_store, separate_scheduler, using, write_store
from references import on_globe
from zarr.core.buffer import cpu

import dsspline
from dsspline.datasets import write_granules
from dsspline.storage import models

s3fs = pytest.importorskip("s3fs")
moto_server = pytest.importorskip("moto.server")

KEY, SECRET = "DUMMYKEY4242", "dummy-secret-4242"
SURFACE = {"y": "z", "x": "thinplate(a, b)", "knots": 30}
OZONE = {"y": "ozone", "where": "qa_value >= 0.5", "knots": 30}


@pytest.fixture(scope="module")
def options():
    """The storage options of a server with an empty bucket. No other endpoint can be reached."""
    server = moto_server.ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    endpoint = "http://{}:{}".format(*server.get_host_and_port())
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        environment = {
            "AWS_ENDPOINT_URL": endpoint,
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        }
        for name, value in environment.items():
            patch.setenv(name, value)
        options = {"key": KEY, "secret": SECRET, "endpoint_url": endpoint}
        s3fs.S3FileSystem(**options).mkdir("bucket")
        yield options
    s3fs.S3FileSystem.clear_instance_cache()
    server.stop()


@pytest.fixture(scope="module")
def s3(options):
    return s3fs.S3FileSystem(**options, use_listings_cache=False)


@pytest.fixture(scope="module")
def folder(s3, tmp_path_factory):
    """A folder with a Zarr store and granules, of which the bucket has copies."""
    folder = tmp_path_factory.mktemp("s3")
    write_store(folder / "store.zarr")
    for path in write_granules(folder / "L2", scans=20)[6:]:
        path.unlink()
    for name in ("store.zarr", "L2"):
        s3.put(str(folder / name), f"bucket/{name}", recursive=True)
    return folder


@pytest.fixture(scope="module")
def cluster(folder):
    with separate_scheduler(folder, n_workers=1) as client:
        yield client


@pytest.fixture(scope="module")
def model(cluster, options):
    with using(cluster):
        return dsspline.fit(
            dsspline.Granules("s3://bucket/L2/*.nc", storage_options=options), **OZONE
        )


def assert_no_credential(text):
    assert KEY not in text
    assert SECRET not in text


def test_granules_on_s3_give_the_map_of_local_ones(model, folder):
    expected = dsspline.fit(folder / "L2", **OZONE)
    assert model.n_obs == expected.n_obs
    np.testing.assert_allclose(model.grid(30).ozone, expected.grid(30).ozone, rtol=1e-9)


@pytest.mark.slow
def test_a_zarr_store_on_s3_gives_the_fit_of_a_local_one(cluster, options, folder):
    url = "s3://bucket/store.zarr"
    by_path = bits(dsspline.fit(folder / "store.zarr", **SURFACE))
    opened = xr.open_zarr(url, storage_options=options, consolidated=False)
    with using(cluster):
        assert bits(dsspline.fit(url, **SURFACE)) == by_path  # Credentials from the environment.
        assert bits(dsspline.fit(opened, **SURFACE)) == bits(fit_store(folder / "store.zarr"))


def test_a_model_returns_from_s3_and_holds_no_credential(model, options, s3):
    model.save("s3://bucket/ozone.ss", storage_options=options)
    loaded = dsspline.load("s3://bucket/ozone.ss", storage_options=options)
    xr.testing.assert_equal(loaded.grid(30), model.grid(30))
    assert_no_credential(repr(loaded) + loaded._repr_html_() + str(loaded.grid(30).attrs))
    stored = stored_text(s3.open("bucket/ozone.ss"))
    assert "s3://bucket/L2" in stored
    assert_no_credential(stored)


def test_on_s3_a_save_replaces_no_granule_and_no_other_update(model, options, s3, monkeypatch):
    granule = model.ledger.path[0]
    with pytest.raises(dsspline.DssplineError, match="fitted on"):
        model.save(granule, storage_options=options)
    assert s3.cat(granule).startswith(b"\x89HDF")

    url, rows = "s3://bucket/raced.ss", pd.DataFrame(on_globe(300))
    dsspline.fit(rows[:100], "v", knots=10).save(url)
    first, second = (dsspline.load(url).update(part) for part in (rows[100:150], rows[150:]))
    check = models._check_object

    def overtaken(*args):
        version = check(*args)
        monkeypatch.undo()
        first.save(url)
        return version

    monkeypatch.setattr(models, "_check_object", overtaken)
    with pytest.raises(dsspline.DssplineError, match="50 rows that this one lacks"):
        second.save(url)
    assert dsspline.load(url).n_obs == 150


def stored_text(file):
    """The metadata and every array of a model's file, decompressed."""
    with zipfile.ZipFile(file) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    store = {name: cpu.Buffer.from_bytes(content) for name, content in members.items()}
    group = zarr.open_group(zarr.storage.MemoryStore(store), mode="r")
    arrays = [node[...] for _, node in group.members(None) if isinstance(node, zarr.Array)]
    texts = [a.tobytes() if a.dtype == np.uint8 else repr(a.tolist()).encode() for a in arrays]
    return b"".join([*members.values(), *texts]).decode("latin-1")


def test_no_credential_reaches_an_error_a_log_or_a_checkpoint(
    model, cluster, options, s3, folder, tmp_path, caplog
):
    def fit(url, **more):
        with using(cluster):
            return dsspline.fit(dsspline.Granules(url, storage_options=options), **OZONE, **more)

    caplog.set_level(logging.INFO)
    s3.copy("bucket/L2/*.nc", "bucket/spoilt/")
    s3.pipe("bucket/spoilt/torn.nc", s3.cat(s3.ls("bucket/L2")[0])[:900])
    s3.copy("bucket/store.zarr", "bucket/spoilt.zarr", recursive=True)
    s3.pipe("bucket/spoilt.zarr/z/c/3", b"torn")
    spoilt_store = dsspline.Granules("s3://bucket/spoilt.zarr", storage_options=options)
    for mistake, named in [
        (lambda: fit("s3://bucket/spoilt/*.nc", checkpoint=tmp_path), "torn.nc"),
        (lambda: fit("s3://bucket/absent/*.nc"), "absent"),
        (lambda: dsspline.fit(spoilt_store, **SURFACE), "spoilt.zarr"),
        (lambda: dsspline.load("s3://bucket/absent.ss", storage_options=options), "absent.ss"),
        (lambda: model.save("s3://absent/ozone.ss", storage_options=options), "ozone.ss"),
    ]:
        with using(cluster), pytest.raises(dsspline.DssplineError, match=named) as caught:
            mistake()
        assert_no_credential("".join(traceback.format_exception(caught.value)))
    worker_log = (folder / "cluster.log").read_text()
    assert "spoilt.zarr" in worker_log  # The failed task is there, with its arguments.
    assert_no_credential(worker_log + caplog.text)
    stored = [path.read_bytes().decode("latin-1") for path in tmp_path.iterdir()]
    assert len(stored) >= 3
    assert_no_credential("".join(stored))
