"""Passes over Dask collections."""

import pickle
import weakref
from collections import Counter

import cloudpickle
import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from clusters import Summing, lazy_blocks, reduce, using

from dsspline.engine.tasks import Pass

VALUES = np.random.default_rng(0).normal(size=(12, 12))


class Store:
    """Stands for an array on disk. It counts its reads, and the most that were alive at once."""

    def __init__(self, values):
        self.values, self.reads, self.alive, self.most_alive = values, Counter(), set(), 0
        self.shape, self.dtype, self.ndim = values.shape, values.dtype, values.ndim

    def __getitem__(self, index):
        chunk = self.values[index].copy()
        if chunk.size:
            self.reads[repr(index)] += 1
            self.alive.add(id(chunk))
            self.most_alive = max(self.most_alive, len(self.alive))
            weakref.finalize(chunk, self.alive.discard, id(chunk))
        return chunk

    def lazy(self, chunks):
        return da.from_array(self, chunks=chunks, name=False)


RECIPES = {
    "plain": lambda a: {"a": a},
    "elementwise": lambda a: {"a": np.sin(a) + 1, "b": a**2},
    "transposed": lambda a: {"a": a.T * 2},
    "with its transpose": lambda a: {"a": a + a.T},
    "beside its transpose": lambda a: {"a": a, "b": a.T},
    "less its mean": lambda a: {"a": a - a.mean(), "b": a},
    "beside a reduction": lambda a: {"a": a, "b": a.sum(axis=0)},
    "sliced": lambda a: {"a": a[1:, ::2]},
    "rolled": lambda a: {"a": np.roll(a, 3, axis=0) * a},
}


@pytest.mark.parametrize("recipe", RECIPES.values(), ids=RECIPES)
def test_each_chunk_is_computed_once_a_pass(recipe):
    store = Store(VALUES)
    summary, _ = reduce(lazy_blocks(**recipe(store.lazy(3))))
    y = np.prod(np.broadcast_arrays(*recipe(VALUES).values()), axis=0)
    np.testing.assert_allclose(summary["sums"], [y.sum(), (y**2).sum()])
    assert set(store.reads.values()) == {1}


@pytest.mark.parametrize("by_dask", [False, True])
def test_a_chunk_that_many_blocks_share_is_computed_once(by_dask):
    a, b = Store(VALUES).lazy(3), Store(VALUES[0])
    blocks = lazy_blocks(a=a * b.lazy(3)) if by_dask else lazy_blocks(a=a, b=b.lazy(3))
    summary, _ = reduce(blocks)
    np.testing.assert_allclose(summary["sums"][0], (VALUES * VALUES[0]).sum())
    assert list(b.reads.values()) == [1] * 4


def test_a_delayed_value_inside_an_elementwise_step_is_computed_once():
    calls = []
    scale = dask.delayed(lambda: calls.append(1) or 3.0)()
    scaled = Store(VALUES).lazy(3).map_blocks(np.multiply, scale, meta=VALUES[:0])
    summary, _ = reduce(lazy_blocks(a=scaled))
    np.testing.assert_allclose(summary["sums"][0], 3 * VALUES.sum())
    assert len(calls) == 1


@pytest.mark.parametrize("recipe", [lambda a: a, lambda a: da.concatenate([a[:200], a[200:]])])
def test_few_chunks_are_in_memory_at_once(recipe):
    store = Store(np.ones(400))
    with using("sync"):
        reduce(lazy_blocks(a=recipe(store.lazy(1))))
    assert store.most_alive <= 10


def test_a_data_frame_is_read_by_partition_even_where_dask_would_join_them(tmp_path):
    table = pd.DataFrame(VALUES, columns=list("abcdefghijkl"))
    dd.from_pandas(table, npartitions=6).to_parquet(tmp_path / "table")
    summary, _ = reduce(lazy_blocks(a=dd.read_parquet(tmp_path / "table")[["c"]]))
    assert summary["batches"] == (2,) * 6
    np.testing.assert_allclose(summary["sums"][0], VALUES[:, 2].sum())


def test_the_graph_of_a_store_with_100_000_chunks_is_small(tmp_path):
    group = zarr.create_group(tmp_path / "store")
    for name in "ab":
        group.create_array(name, shape=10**11, chunks=(10**6,), dtype="f8", dimension_names=["row"])
    store = xr.open_zarr(tmp_path / "store", consolidated=False)
    blocks = lazy_blocks(10**6, a=store.a.where(store.b > 0).data, b=store.b.data)
    graph = Pass(blocks, Summing(), "summing").graph({})
    # The scheduler pickles each task by itself, which repeats whatever tasks embed.
    size = sum(len(cloudpickle.dumps(task, pickle.HIGHEST_PROTOCOL)) for task in graph.values())
    assert len(graph) < 5_000
    assert size < 10e6


def broken(*_, **__):
    raise AttributeError("Dask has changed")


def sums_of_one_to_twelve(**options):
    values = da.from_array(np.arange(12.0), chunks=2) + 1
    with using("sync"):
        return reduce(lazy_blocks(a=values), **options)[0]["sums"].tolist()


@pytest.mark.parametrize(
    "internal",
    ["dask.blockwise.Blockwise.cull", "dask.core.toposort", "dsspline.engine.chunks.cull"],
)
@pytest.mark.parametrize("is_stored", [False, True])
def test_a_failure_of_inlining_falls_back_to_the_plain_route(
    monkeypatch, tmp_path, internal, is_stored
):
    """The first two fail as the pass is laid out, and the last inside its tasks."""
    monkeypatch.setattr(internal, broken)
    assert sums_of_one_to_twelve(checkpoint=tmp_path if is_stored else None) == [78, 650]


@pytest.mark.parametrize("is_broken", [(True, True), (True, False), (False, True)])
def test_a_checkpoint_is_kept_whichever_route_the_chunks_take(monkeypatch, tmp_path, is_broken):
    store = Store(np.arange(120.0))
    blocks = lazy_blocks(200_000, a=store.lazy(2) + 1)
    inlined, linked = (Pass(blocks, Summing(), "summing", may) for may in (True, False))
    assert inlined.tree != linked.tree
    for breaks in is_broken:
        with monkeypatch.context() as patch, using("sync"):
            if breaks:
                patch.setattr("dsspline.engine.chunks.cull", broken)
            assert reduce(blocks, checkpoint=tmp_path)[0]["sums"][0] == 120 * 121 / 2
    assert set(store.reads.values()) == {1}
