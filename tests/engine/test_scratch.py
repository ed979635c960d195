"""Tiles on worker processes: their shelf, their bits, killed workers and checkpoints."""

import gc
import pickle
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
from clusters import DiesOnce, eventually, local_cluster, using
from distributed import SchedulerPlugin
from released_fits import Tasks, WalltimeError
from tile_reference import cloudy_plane, small_tiles

import dsspline
from dsspline.bases.tiles.layers import node_values
from dsspline.engine import passes, scratch
from dsspline.errors import ResourceError, StorageError
from dsspline.storage import models, packets

POINTS = {"x": np.linspace(1, 129, 60), "y": np.linspace(1, 39, 60)}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    rows = cloudy_plane(6_000, width=130.0, height=40.0)
    path = tmp_path_factory.mktemp("rows") / "rows.zarr"
    data = xr.Dataset({name: ("row", rows[name]) for name in ("x", "y", "strip", "mixed")})
    data.chunk(2_000).to_zarr(path, consolidated=False)
    return path


def fit(store, **options):
    with small_tiles():
        return dsspline.fit(
            store, "mixed", "mesh(x, y, spacing=1.0) + random(strip)", local=True, **options
        )


@pytest.fixture(scope="module")
def model(store):
    with using("sync"):
        return fit(store)


@pytest.fixture
def large(monkeypatch):
    """Every model counts as too large for memory."""
    for module in (passes, scratch, models):
        monkeypatch.setattr(module, "MOST_BYTES_IN_MEMORY", 0)
    monkeypatch.setattr(packets, "_MOST_CACHED_BYTES", 0)
    packets._cache.clear()


def assert_same_bits(first, second):
    xr.testing.assert_equal(first.predict(POINTS, noise=True), second.predict(POINTS, noise=True))


@pytest.mark.slow
def test_workers_give_the_same_bits_even_if_one_is_killed(store, model, tmp_path, large):
    plugin = DiesOnce("refining", tmp_path / "killed")
    (folder := tmp_path / "scratch").mkdir()
    with local_cluster() as client, dask.config.set({"dsspline.scratch": str(folder)}):
        client.register_plugin(plugin)
        remote = fit(store)
        remote.save(tmp_path / "model.ss")
        cells = dsspline.load(tmp_path / "model.ss").grid(2.0).compute()
    assert plugin.mark.exists()
    assert_same_bits(remote, model)
    xr.testing.assert_equal(cells, model.grid(2.0).compute())
    kept = sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
    assert 0.8 < kept / (tmp_path / "model.ss").stat().st_size < 1.1
    del remote, client
    gc.collect()
    assert not list(folder.iterdir())


class Remembering(SchedulerPlugin):
    """Keeps every task, as Dask keeps those of a killed worker."""

    def start(self, scheduler):
        self.scheduler, self.tasks = scheduler, []

    def transition(self, key, *_, **__):
        self.tasks.append(getattr(self.scheduler.tasks.get(key), "run_spec", None))


def test_tasks_that_a_scheduler_remembers_do_not_keep_the_scratch_folder(store, tmp_path, large):
    with local_cluster(1) as client, dask.config.set({"dsspline.scratch": str(tmp_path)}):
        client.register_plugin(Remembering(), name="remembering")
        remote = fit(store)
        assert any(client.cluster.scheduler.plugins["remembering"].tasks)
        assert list(tmp_path.iterdir())
        del remote
        eventually(lambda: gc.collect() >= 0 and not list(tmp_path.iterdir()), 20)


def test_threads_give_the_same_bits_and_a_small_model_needs_no_file(store, model, tmp_path):
    with using("threads"):
        threaded = fit(store)
    assert_same_bits(pickle.loads(pickle.dumps(threaded)), model)
    model.save(tmp_path / "model.ss")
    loaded = dsspline.load(tmp_path / "model.ss")
    (tmp_path / "model.ss").unlink()
    assert repr(loaded) == repr(model)
    assert_same_bits(loaded, model)
    xr.testing.assert_equal(loaded.mean((40, 90, 10, 30)), model.mean((40, 90, 10, 30)))


def test_a_checkpoint_resumes_within_the_solve(store, model, tmp_path):
    with using("sync"):
        with pytest.raises(WalltimeError), Tasks("solving") as first:
            fit(store, checkpoint=tmp_path)
        with Tasks() as second:
            resumed = fit(store, checkpoint=tmp_path)
    assert {"accumulating", "gauging"} <= set(first.passes)
    assert set(second.passes) == {"solving", "refining"}
    assert second.passes.count("solving") == len(model._state.smoother.tiles) - 1
    assert_same_bits(resumed, model)


def test_a_large_model_reads_only_the_tiles_that_it_needs(model, tmp_path, large, monkeypatch):
    model.save(path := tmp_path / "model.ss")
    read, content = [], packets.Packet.content
    monkeypatch.setattr(packets.Packet, "content", lambda own: read.append(own.key) or content(own))
    loaded = dsspline.load(path)
    assert not read
    loaded.predict({"x": [125.0], "y": [35.0]})
    assert 0 < len(set(read)) < len(model._state.smoother.tiles)
    loaded.refit(1e-2).save(path)
    assert_same_bits(loaded, model)  # It still has the file that it opened.
    assert_same_bits(pickle.loads(pickle.dumps(loaded)), model)
    with pytest.raises(StorageError, match="its file must stay whole and unchanged"):
        dsspline.Model(pickle.loads(pickle.dumps(loaded._state))).predict(POINTS)


def test_a_damaged_tile_is_an_error_and_never_a_map(model, tmp_path):
    model.save(path := tmp_path / "model.ss")
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    with pytest.raises(StorageError, match=r"A tile of the model .* cannot be read"):
        dsspline.load(path)


def test_a_scratch_folder_that_cannot_be_used_is_named(store, large):
    with (
        dask.config.set({"dsspline.scratch": str(Path(store, "no", "such"))}),
        pytest.raises(ResourceError, match=r"Cannot put tiles in .*such"),
    ):
        fit(store)


def test_workers_that_share_no_folder_get_the_tiles_through_the_client(store, model, monkeypatch):
    monkeypatch.setattr(scratch, "_is_shared", lambda path, client: False)
    with local_cluster(1):
        assert_same_bits(fit(store), model)


def test_values_at_a_few_nodes_do_not_keep_their_tile_in_memory(model):
    tile = next(iter(model._state.groups[0].solution.posterior.layers.tiles[0].values()))
    few = node_values(tile.surface.open())[np.arange(3)]
    assert all(array.flags.owndata for array in vars(few).values())
