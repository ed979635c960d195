"""Passes in this process."""

import operator
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest
from clusters import Summing, block_values, made_up_blocks, reduce, using
from threadpoolctl import threadpool_info, threadpool_limits

from dsspline.core.blocks import Tally
from dsspline.engine.passes import Engine
from dsspline.engine.resources import blas_threads
from dsspline.errors import InputError, ResourceError

SIZES = [0, 7, 90_000, 0, 30_000, 1, 120_000, 64_000] * 3


def blas_thread_counts(*_):
    return {info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"}


def test_a_pass_sums_every_row_and_tallies_in_block_order():
    y = np.concatenate([block_values(block, size) for block, size in enumerate(SIZES)])
    summary, tally = reduce(made_up_blocks(SIZES))
    np.testing.assert_allclose(summary["sums"], [y.sum(), y @ y], rtol=1e-11)
    assert tally == Tally(len(y), {"odd": len(SIZES)}, tuple(range(len(SIZES))))


def test_threads_and_a_serial_scheduler_give_the_same_bits():
    sums = operator.itemgetter("sums")
    with dask.config.set(num_workers=5):
        threaded, _ = reduce(made_up_blocks(SIZES), finish=sums)
    with using("sync"):
        serial, _ = reduce(made_up_blocks(SIZES), finish=sums)
    assert threaded.tobytes() == serial.tobytes()


def test_small_blocks_are_joined_large_ones_cut_and_no_batch_is_empty():
    summary, _ = reduce(made_up_blocks([0, 10, 0, 20]))
    assert summary["batches"] == (30,)
    summary, _ = reduce(made_up_blocks([2_400_000]))
    assert summary["batches"] == (800_000,) * 3


@pytest.mark.parametrize("sizes", [[], [0], [0] * 40])
def test_no_rows_give_no_result_and_no_solve(sizes):
    result, tally = reduce(made_up_blocks(sizes), finish=pytest.fail)
    assert result is None
    assert tally.notes == tuple(range(len(sizes)))


def test_a_scheduler_set_in_the_configuration_gets_each_pass_once():
    calls = []

    def counting(graph, keys):
        calls.append(keys)
        return dask.get(graph, keys)

    with using(counting):
        reduce(made_up_blocks(SIZES))
        reduce(made_up_blocks([3], in_memory=True))
    assert len(calls) == 2


def test_a_memory_error_names_the_block_and_the_setting():
    def allocate(block):
        if block == 5:
            np.empty(2**60, np.uint8)

    with using("sync"), pytest.raises(ResourceError, match=r"ran out in granule-5\..*memory_limit"):
        reduce(made_up_blocks(SIZES, allocate))


def test_a_local_pass_does_not_import_distributed():
    script = """
import sys
from dsspline.core.blocks import Blocks, Tally
from dsspline.engine.passes import Engine
class Empty:
    def read(self, block, chunks): return None, Tally()
with Engine() as engine:
    engine.resources(Blocks(Empty(), [1]))
    engine.reduce(Blocks(Empty(), [10**6] * 3), None, "reading")
sys.exit("distributed" in sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.fixture
def two_blas_threads():
    """As in a process started with two. A thread that has ended keeps no hold on the limit."""

    def in_passing_thread(function, *args):
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(function, *args).result()

    with blas_threads(1):  # Loads every BLAS.
        pass
    limits = in_passing_thread(threadpool_limits, 2)
    yield
    in_passing_thread(limits.restore_original_limits)


@pytest.mark.usefixtures("two_blas_threads")
def test_blas_has_one_thread_in_tasks_and_solves_unless_the_solve_is_given_more():
    seen = set()
    blocks = made_up_blocks(SIZES, lambda _: seen.update(blas_thread_counts()))
    assert reduce(blocks, finish=blas_thread_counts)[0] == {1}
    with dask.config.set({"dsspline.solver-threads": 2}):
        assert reduce(blocks, finish=blas_thread_counts)[0] == {2}
    assert seen == {1}
    assert blas_thread_counts() == {2}


@pytest.mark.usefixtures("two_blas_threads")
def test_overlapping_blas_limits_hold_until_the_last_ends():
    first, second = blas_threads(1), blas_threads(1)
    with ThreadPoolExecutor(1) as other_thread:
        other_thread.submit(first.__enter__).result()
        second.__enter__()
        other_thread.submit(first.__exit__, None, None, None).result()
        assert blas_thread_counts() == {1}
        second.__exit__(None, None, None)
        assert blas_thread_counts() == {2}


def solver_memory():
    return Engine().resources(made_up_blocks([1])).solver_memory


def test_memory_follows_the_setting_and_the_slurm_job(monkeypatch):
    with dask.config.set({"dsspline.memory": "3GB"}):
        assert solver_memory() == 3 * 10**9
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    assert solver_memory() < 400 * 2**20


@pytest.mark.parametrize(("key", "value"), [("memory", "lots"), ("solver-threads", 0)])
def test_a_bad_setting_is_named(key, value):
    with dask.config.set({f"dsspline.{key}": value}), pytest.raises(InputError, match=key):
        solver_memory()
        Engine().call(print)


def test_one_bar_serves_every_pass(capsys):
    with Engine(progress=True) as engine:
        engine.reduce(made_up_blocks(SIZES), Summing(), "surveying")
        engine.announce("about a minute")
        engine.reduce(made_up_blocks(SIZES), Summing(), "accumulating")
    out, err = capsys.readouterr()
    announcement, bar, rest = err.split("\n")
    assert "surveying" in announcement and announcement.endswith("about a minute")
    assert bar.split("\r")[-1].startswith("accumulating: 100%")
    assert out == rest == ""
    assert "dsspline-bar" not in [thread.name for thread in threading.enumerate()]


@pytest.mark.parametrize(("progress", "expected"), [(None, "note\n"), (False, "")])
def test_there_is_no_bar_in_a_log_file(capsys, monkeypatch, progress, expected):
    monkeypatch.setattr("dsspline.engine.progress._DELAY_SECONDS", 0)
    with Engine(progress=progress) as engine:
        engine.reduce(made_up_blocks(SIZES), Summing(), "surveying")
        engine.announce("note")
    assert capsys.readouterr().err == expected


@pytest.mark.parametrize(("delay", "shown"), [(0, True), (600, False)])
def test_a_terminal_shows_the_bar_only_after_a_delay(capsys, monkeypatch, delay, shown):
    monkeypatch.setattr("dsspline.engine.progress._DELAY_SECONDS", delay)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    reduce(made_up_blocks(SIZES), finish=lambda _: threading.Event().wait(0.5))
    assert ("summing" in capsys.readouterr().err) == shown
