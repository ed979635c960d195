"""Whole fits on worker processes, with something going wrong."""

import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from textwrap import dedent

import numpy as np
import pytest
from clusters import (
    N_CHUNKS,
    Gate,
    Log,
    Summing,
    bits,
    eventually,
    fit_store,
    local_cluster,
    made_up_blocks,
    python,
    reduce,
    tasks_of_fits,
    write_store,
)
from distributed import get_worker

from dsspline.errors import ResourceError, StorageError

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return write_store(tmp_path_factory.mktemp("faults") / "store.zarr")


@pytest.fixture(scope="module")
def undisturbed(store):
    return bits(fit_store(store))


@pytest.fixture(scope="module")
def cluster(undisturbed):
    with local_cluster(2, memory_limit="1GB") as client:
        yield client


@pytest.fixture
def client(cluster):
    cluster.wait_for_workers(2, timeout=120)
    return cluster


@pytest.fixture
def log(tmp_path):
    return Log(tmp_path / "log")


def script(text, *arguments):
    """A process that runs `text` with the helpers of the tests, and whose output is piped."""
    preamble = "import sys; from pathlib import Path; from clusters import *\n"
    return python("-c", preamble + dedent(text), *arguments, stdout=subprocess.PIPE, text=True)


@pytest.mark.slow
def test_workers_read_each_chunk_three_times_and_give_the_bits_of_threads(
    client, store, undisturbed, log
):
    assert bits(fit_store(store, log.note)) == undisturbed
    assert log.counts() == {str(chunk): 3 for chunk in range(N_CHUNKS)}
    assert os.getpid() not in log.processes()


def test_fits_at_once_do_not_disturb_each_other(client, store, undisturbed, log):
    gate = Gate(log, free_reads=0)
    with ThreadPoolExecutor(3) as pool:
        fits = [pool.submit(fit_store, store, gate, knots=knots) for knots in (30, 30, 45)]
        eventually(lambda: sum("-job-" in key for key in tasks_of_fits(client)) == 3)
        gate.open()
    together = [bits(fit.result()) for fit in fits]
    assert together == [undisturbed, undisturbed, bits(fit_store(store, knots=45))]


def test_ctrl_c_cancels_the_work_and_leaves_the_client_usable(client, store, undisturbed, log):
    gate = Gate(log, free_reads=0)
    session = """
        signal.signal(signal.SIGINT, signal.default_int_handler)
        with Client(sys.argv[1]):
            try:
                fit_store(sys.argv[2], Gate(Log(Path(sys.argv[3])), 0))
            except KeyboardInterrupt:
                print("interrupted", flush=True)
                eventually(lambda: Log(Path(sys.argv[3])).counts()["opened"])
                print(bits(fit_store(sys.argv[2])))
    """
    with script(session, client.scheduler.address, store, log.folder) as process:
        gate.wait_until_holding(2)
        process.send_signal(signal.SIGINT)
        assert process.stdout.readline() == "interrupted\n"
        eventually(lambda: not tasks_of_fits(client))
        gate.open()
        assert process.stdout.readline().strip() == undisturbed
    assert log.counts()["read"] == 2  # Even the two running tasks went no further.


@pytest.mark.slow
def test_a_worker_killed_in_each_pass_changes_no_bit(client, store, undisturbed, log):
    def die_once_a_pass(chunk):
        name, _ = get_worker().get_current_task()
        if chunk == 7 and name not in log.counts():
            log.note(name)
            os.kill(os.getpid(), signal.SIGKILL)

    assert bits(fit_store(store, die_once_a_pass)) == undisturbed
    assert len(log.processes()) == 3


def test_a_worker_killed_as_the_scheduler_fetches_its_sums_is_replaced(client, log):
    class Fatal:
        def __reduce__(self):
            if not log.counts():
                log.note("killed")
                os.kill(os.getpid(), signal.SIGKILL)
            return str, ("arrived",)

    class Fetched(Summing):
        def summarise(self, rows):
            return Fatal()

    assert reduce(made_up_blocks([5]), Fetched(), str.upper)[0] == "ARRIVED"
    assert log.counts() == {"killed": 1}


def test_a_task_that_runs_out_of_memory_names_its_block_and_the_setting(client, store, monkeypatch):
    def swell(chunk):
        if chunk == 7:
            ballast = np.ones(10**9, np.uint8)  # Past the workers' limit, so the nanny kills it.
            time.sleep(60)
            del ballast

    monkeypatch.setattr(client.cluster.scheduler, "allowed_failures", 1)
    with pytest.raises(ResourceError, match=r"(?s)2 workers died on .*70000:80000.*memory_limit"):
        fit_store(store, swell)
    eventually(lambda: not tasks_of_fits(client))


@pytest.mark.slow
def test_an_adaptive_cluster_whose_workers_come_and_go_changes_no_bit(store, undisturbed, log):
    gate = Gate(log, free_reads=2 * N_CHUNKS + 6)
    with ThreadPoolExecutor(1) as pool, local_cluster(0) as client:
        adaptive = client.cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=10_000)
        fit = pool.submit(fit_store, store, gate)
        gate.wait_until_holding(1)
        adaptive.stop()
        (first,) = client.nthreads()
        client.cluster.scale(2)
        gate.wait_until_holding(2)
        client.retire_workers([first])  # It leaves in mid-task, and holds summaries.
        gate.open()
        assert bits(fit.result()) == undisturbed
    assert len(log.processes() - {os.getpid()}) >= 2


@pytest.mark.slow
def test_a_killed_job_resumes_from_its_checkpoint_even_after_a_full_disk(
    store, undisturbed, log, tmp_path
):
    checkpoint, gate = tmp_path / "checkpoint", Gate(log, free_reads=2 * N_CHUNKS + 11)
    fit = f"fit_store(sys.argv[1], Gate(Log(Path(sys.argv[2])), {gate.free_reads}), **options)"
    job = f"""
        from dsspline.engine.cluster import connect
        options = dict(checkpoint=sys.argv[3])
        with connect(1):
            {fit}
    """
    with script(job, store, log.folder, checkpoint):
        gate.wait_until_holding(1)
        eventually(lambda: len(list(checkpoint.glob("pass-3.part-*"))) >= 2)
    gate.open()  # By now the job and its workers have had SIGKILL.
    stored = {path.name: path.read_bytes() for path in checkpoint.glob("[!.]*")}

    job_on_a_full_disk = f"""
        import json, resource, warnings
        options = dict(checkpoint=sys.argv[3])
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
        with warnings.catch_warnings(record=True) as caught:
            print(json.dumps([bits({fit}), [str(warning.message) for warning in caught]]))
    """
    with script(job_on_a_full_disk, store, log.folder, checkpoint) as process:
        result, warnings = json.load(process.stdout)
    assert result == undisturbed
    assert any("Cannot write to the checkpoint" in text for text in warnings)
    assert {path.name: path.read_bytes() for path in checkpoint.iterdir()} == stored

    with pytest.raises(StorageError, match="other options"):
        fit_store(store, gate, checkpoint=checkpoint, knots=31)
    with pytest.raises(StorageError, match="other data"):
        fit_store(write_store(tmp_path / "other.zarr", seed=1), gate, checkpoint=checkpoint)
    before = log.counts()["read"]
    assert bits(fit_store(store, gate, checkpoint=checkpoint)) == undisturbed
    assert 0 < log.counts()["read"] - before <= 10
