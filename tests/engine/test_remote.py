"""Passes on worker processes, and solves on a scheduler."""

import asyncio
import json
import operator
import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
from clusters import (
    Gate,
    Log,
    Summing,
    eventually,
    lazy_blocks,
    local_cluster,
    made_up_blocks,
    one_block_a_task,
    reduce,
    separate_scheduler,
    tasks_of_fits,
    using,
)
from distributed import Client

from dsspline import __version__
from dsspline.engine.cluster import closing_soon, connect
from dsspline.engine.passes import Engine
from dsspline.errors import InputError, ResourceError

SIZES = [0, 7, 90_000, 30_000, 120_000, 64_000] * 5
SUMS = operator.itemgetter("sums")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with separate_scheduler(tmp_path_factory.mktemp("cluster"), n_workers=2) as client:
        yield client


@pytest.fixture
def client(cluster):
    with using(cluster):
        yield cluster


def test_workers_give_the_bits_and_tally_of_threads(client):
    with using("threads"):
        expected, expected_tally = reduce(made_up_blocks(SIZES), finish=SUMS)
    sums, tally = reduce(made_up_blocks(SIZES), finish=SUMS)
    assert sums.tobytes() == expected.tobytes()
    assert tally == expected_tally


def test_workers_read_and_the_scheduler_solves(client, tmp_path):
    log = Log(tmp_path)
    solver, _ = reduce(made_up_blocks(SIZES, log.note), finish=lambda _: os.getpid())
    assert solver == Engine().call(os.getpid) == client.run_on_scheduler(os.getpid) != os.getpid()
    assert log.processes() == set(client.run(os.getpid).values())
    assert set(log.counts().values()) == {1}


def test_data_in_memory_stay_in_this_process(client, tmp_path):
    log = Log(tmp_path)
    solver, _ = reduce(
        made_up_blocks(SIZES, log.note, in_memory=True), finish=lambda _: os.getpid()
    )
    assert {solver} == log.processes() == {os.getpid()}


@pytest.mark.parametrize("recipe", [lambda a: a, lambda a: a.rechunk(7), lambda a: a.persist()])
def test_lazy_and_persisted_arrays_are_read(client, recipe):
    summary, _ = reduce(lazy_blocks(a=recipe(da.arange(100.0, chunks=9))))
    assert list(summary["sums"]) == [4950, 328_350]


def test_resources_are_those_of_the_workers(client):
    resources = Engine().resources(made_up_blocks(SIZES))
    assert (resources.task_memory, resources.threads) == (2 * 10**9, 2)
    assert resources.solver_memory > 0


def test_refusals_come_back_as_themselves(client):
    def refuse(_):
        raise InputError("no good")

    with pytest.raises(InputError, match=r"^no good$"):
        reduce(made_up_blocks([5]), finish=refuse)
    with pytest.raises(InputError, match=r"^no good$"):
        reduce(made_up_blocks([5], refuse), finish=SUMS)


def test_a_summary_above_64_mib_reaches_the_solve_whole_and_aligned(client):
    class Large(Summing):
        def summarise(self, rows):
            return {"odd": np.zeros(3, np.uint8), "ramp": np.arange(9e6)}

    def inspect(summary):
        return np.array_equal(summary["ramp"], 2 * np.arange(9e6)), summary["ramp"].flags.aligned

    assert reduce(one_block_a_task(2), Large(), inspect)[0] == (True, True)


def test_the_scheduler_serves_another_client_during_a_solve(client, tmp_path):
    log = Log(tmp_path)

    def held_solve(_):
        log.note("solving")
        eventually(lambda: log.counts()["released"])
        return "solved"

    with ThreadPoolExecutor(1) as pool:
        fit = pool.submit(reduce, made_up_blocks([5]), finish=held_solve)
        eventually(lambda: log.counts()["solving"])
        with Client(client.scheduler.address, set_as_default=False) as other:
            assert other.submit(operator.add, 1, 2).result(timeout=30) == 3
        assert not fit.done()
        log.note("released")
        assert fit.result()[0] == "solved"


def test_the_bar_moves_during_a_pass_on_a_cluster(client, tmp_path, capsys):
    log, drawn = Log(tmp_path), []

    def hold_the_last(block):
        if block == 3:
            eventually(lambda: log.counts()["released"])

    with ThreadPoolExecutor(1) as pool:
        fit = pool.submit(reduce, one_block_a_task(4, hold_the_last), progress=True)
        eventually(lambda: drawn.append(capsys.readouterr().err) or " 75%" in drawn[-1])
        log.note("released")
        fit.result()
    assert "summing: 100%" in capsys.readouterr().err


def test_a_pass_leaves_nothing_on_the_cluster(client):
    reduce(made_up_blocks(SIZES), finish=SUMS)
    eventually(lambda: not tasks_of_fits(client), 5)


@pytest.mark.parametrize(("who", "run"), [("scheduler", "run_on_scheduler"), ("worker", "run")])
def test_another_release_is_refused_before_any_work(client, tmp_path, who, run):
    def pretend_release(version):
        import dsspline

        dsspline.__version__ = version

    log = Log(tmp_path)
    getattr(client, run)(pretend_release, "0.0.1")
    try:
        with pytest.raises(ResourceError, match=f"The {who} .*has dsspline 0.0.1.*{__version__}"):
            reduce(made_up_blocks(SIZES, log.note))
    finally:
        getattr(client, run)(pretend_release, __version__)
    assert not log.counts()


def test_a_scheduler_and_a_worker_without_dsspline_are_refused(tmp_path):
    # None in sys.modules makes an import fail as if the package were not installed.
    def uninstall():
        import sys

        sys.modules["dsspline"] = None

    with separate_scheduler(tmp_path, n_workers=1) as client, using(client):
        for who, run in [("worker", client.run), ("scheduler", client.run_on_scheduler)]:
            run(uninstall)
            with pytest.raises(ResourceError, match=f"The {who} .*cannot import dsspline"):
                reduce(made_up_blocks(SIZES))


def test_a_fit_tells_of_the_loss_of_its_workers_and_then_of_its_scheduler(tmp_path, capsys):
    gate, told = Gate(Log(tmp_path / "log"), free_reads=0), []
    with ThreadPoolExecutor(1) as pool, separate_scheduler(tmp_path, 1) as client, using(client):
        (worker,), scheduler = client.run(os.getpid).values(), client.run_on_scheduler(os.getpid)
        fit = pool.submit(reduce, made_up_blocks(SIZES, gate))
        gate.wait_until_holding(1)
        os.kill(worker, signal.SIGKILL)
        eventually(lambda: told.append(capsys.readouterr().err) or "lost all" in told[-1])
        os.kill(scheduler, signal.SIGKILL)
        with pytest.raises(ResourceError, match=r"scheduler stopped.*checkpoint="):
            fit.result(timeout=120)


def test_a_cluster_of_threads_in_this_process_works(monkeypatch):
    monkeypatch.setattr("distributed.comm.inproc.get_ip", lambda: "127.0.0.1")
    with local_cluster(1, processes=False, host=None):
        assert reduce(made_up_blocks([5, 6]), finish=operator.itemgetter("batches"))[0] == (11,)


def test_connect_joins_by_address_or_by_file(cluster, tmp_path):
    (tmp_path / "scheduler.json").write_text(json.dumps({"address": cluster.scheduler.address}))
    for scheduler in (cluster.scheduler.address, str(tmp_path / "scheduler.json")):
        with connect(None, scheduler):
            assert Engine().call(os.getpid) == cluster.run_on_scheduler(os.getpid)
    assert Engine().call(os.getpid) == os.getpid()


def test_connect_starts_single_threaded_processes_on_loopback(capfd):
    with connect(1, None) as client:
        ((address, threads),) = client.nthreads().items()
        assert address.startswith("tcp://127.0.0.1:") and threads == 1
        assert os.getpid() not in client.run(os.getpid).values()
    assert capfd.readouterr().err == ""


def test_a_cluster_that_does_not_close_is_left_behind(monkeypatch):
    async def hang():
        await asyncio.sleep(300)

    with local_cluster(0) as client, monkeypatch.context() as patch:
        patch.setattr(client.cluster, "_close", hang)
        with closing_soon(client.cluster, seconds=0.1):
            pass
        assert client.cluster.status.name == "running"


def test_connect_explains_what_it_cannot_join(tmp_path):
    (tmp_path / "notes.txt").write_text("not a scheduler file")
    with socket.socket() as silent, dask.config.set({"distributed.comm.timeouts.connect": 0.2}):
        silent.bind(("127.0.0.1", 0))
        for arguments, error, message in [
            ((None, f"127.0.0.1:{silent.getsockname()[1]}"), ResourceError, "No Dask scheduler"),
            ((None, "pigeon://127.0.0.1:1"), InputError, "Cannot use the scheduler address"),
            ((None, str(tmp_path / "notes.txt")), InputError, "neither an address"),
            ((None, str(tmp_path / "absent.json")), InputError, "neither an address"),
            ((0, None), InputError, "1 or more"),
            ((2, "127.0.0.1:1"), InputError, "not both"),
        ]:
            with pytest.raises(error, match=message), connect(*arguments):
                pass
            assert dask.base.get_scheduler() is None


def test_a_task_that_waited_on_a_killed_worker_does_not_take_the_blame_alone(tmp_path):
    gate = Gate(Log(tmp_path / "log"), free_reads=0)

    def tolerate_no_death(dask_scheduler):
        dask_scheduler.allowed_failures = 0

    with ThreadPoolExecutor(1) as pool, separate_scheduler(tmp_path, 1) as client, using(client):
        client.run_on_scheduler(tolerate_no_death)
        (worker,) = client.run(os.getpid).values()
        fit = pool.submit(reduce, one_block_a_task(2, gate))
        gate.wait_until_holding(1)
        eventually(lambda: sum(map(len, client.processing().values())) == 2)
        os.kill(worker, signal.SIGKILL)
        with pytest.raises(ResourceError, match=r"died on granule-\d .* or on granule-\d"):
            fit.result(timeout=120)
