"""Outputs through a worker that has a disk of its own, as a pod has."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from clusters import local_cluster
from references import on_globe

import dsspline
from dsspline.cli import main
from dsspline.engine.results import relay
from dsspline.storage import maps

pytestmark = pytest.mark.filterwarnings("ignore:.*Consolidated metadata")

ROWS = pd.DataFrame(on_globe(300)).assign(day=np.arange(300) % 2)


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A folder that is empty for the one worker of the default client."""
    folder = tmp_path_factory.mktemp("home")
    mount = f"mount -t tmpfs none {folder}"
    if subprocess.run(f"unshare -rm {mount}", shell=True, capture_output=True).returncode:
        pytest.skip("needs a private mount namespace")
    with local_cluster(0) as client:
        worker = (
            f"{sys.executable} -m dask worker {client.scheduler.address} --host 127.0.0.1 "
            "--nthreads 1 --no-nanny --no-dashboard --dashboard-address 127.0.0.1:0"
        )
        command = ["unshare", "-rm", "sh", "-c", f"{mount} && exec {worker}"]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
            try:
                client.wait_for_workers(1, timeout=120)
                yield folder
            finally:
                process.kill()


@pytest.fixture(scope="module")
def model():
    return dsspline.fit(ROWS, "v", knots=10, by="day")


def assert_written_whole(model, path):
    cells = model.grid(10).chunk(lat=4, lon=20)
    cells = cells.assign(top=cells.v.max(), north=cells.v.isel(lat=-1, drop=True))
    cells.ss.write(path)
    written = xr.load_dataset(path).drop_vars(["lon_bnds", "lat_bnds", "crs"])
    xr.testing.assert_allclose(written, cells.compute(scheduler="synchronous"))
    assert path.suffix == ".nc" or written.v.encoding["chunks"] == (1, 4, 20)


@pytest.mark.parametrize("name", ["map.nc", "map.zarr"])
def test_a_small_map_is_whole(home, model, name):
    assert_written_whole(model, home / name)


@pytest.mark.parametrize("name", ["big.nc", "big.zarr"])
def test_a_large_map_comes_whole_in_bounded_slabs(home, model, monkeypatch, name):
    def watched(*args):
        slab = fetch(*args)
        sizes.append(sum(values.nbytes for values in slab))
        return slab

    sizes, fetch = [], relay._fetch
    monkeypatch.setattr(maps, "_MOST_BYTES_IN_MEMORY", 0)
    monkeypatch.setattr(relay, "_SLAB_BYTES", 6000)
    monkeypatch.setattr(relay, "_fetch", watched)
    assert_written_whole(model, home / name)
    assert max(sizes) <= 6000
    assert sum(sizes) == 8 * (2 * 2 * 18 * 36 + 2 * 36 + 1)  # Each value came once.


def test_chunks_lost_to_a_worker_that_joined_late_are_written_again(home, model, monkeypatch):
    monkeypatch.setattr(maps, "_MOST_BYTES_IN_MEMORY", 0)
    monkeypatch.setattr(relay.Workers, "see", lambda self, path: True)
    assert_written_whole(model, home / "late.zarr")


def test_workers_that_share_the_disk_write_their_own_chunks(home, model, tmp_path, monkeypatch):
    monkeypatch.setattr(maps, "_MOST_BYTES_IN_MEMORY", 0)
    monkeypatch.delattr(relay, "_fetch")
    assert_written_whole(model, tmp_path / "shared.zarr")


def test_predict_and_ingest_are_whole_or_refused(home, model, tmp_path):
    def run(*words):
        return CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)

    model.save(saved := home / "m.ss")
    for folder in (home, tmp_path):
        ROWS.to_xarray().to_zarr(folder / "rows.zarr")
    run("predict", saved, tmp_path / "rows.zarr", "-o", home / "at.zarr")
    np.testing.assert_allclose(xr.load_dataset(home / "at.zarr").v, model.predict(ROWS).v)
    refused = run("predict", saved, home / "rows.zarr", "-o", home / "no.zarr")
    assert "Some workers do not see" in refused.stderr
    refused = run("ingest", tmp_path / "rows.zarr", "v", "-o", home / "no.zarr")
    assert "every worker sees it" in refused.stderr
    assert not list(home.glob("*no.zarr"))
