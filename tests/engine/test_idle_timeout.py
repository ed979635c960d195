"""A scheduler's idle timeout spares a fit, and works again when the fit is over."""

import time
from contextlib import ExitStack

import dask
import pytest
from clusters import Summing, eventually, local_cluster, made_up_blocks, using
from distributed import Client
from distributed.core import Status

from dsspline.engine.passes import Engine
from dsspline.errors import InputError

# The scheduler looks every quarter of a second, and needs three looks to close.
TIMEOUT_SECONDS, LONG_SECONDS = 0.01, 1.0


@pytest.fixture
def client():
    with ExitStack() as stack:
        client = stack.enter_context(local_cluster(0, processes=False, protocol="tcp://"))
        client.cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=1)
        yield client
        # Closing the cluster calls its scheduler, which has gone.
        with dask.config.set({"distributed.comm.timeouts.connect": 0.1}):
            stack.close()


def lengthy_step(scheduler):
    """A step that sets the timeout, so that a slow start of the test cannot trip it."""
    address = scheduler.address  # A scheduler cannot be pickled.

    def step(*_):
        from distributed import Scheduler

        (own,) = [
            each
            for each in Scheduler._instances
            if each.status == Status.running and each.address == address
        ]
        own.idle_timeout = TIMEOUT_SECONDS
        time.sleep(LONG_SECONDS)
        return own.status

    return step


def assert_times_out(scheduler):
    eventually(lambda: scheduler.status == Status.closed)


def test_a_long_call_survives(client):
    scheduler = client.cluster.scheduler
    assert Engine().call(lengthy_step(scheduler)) == Status.running
    assert_times_out(scheduler)


def test_a_long_solve_after_a_pass_survives(client):
    scheduler = client.cluster.scheduler
    status, _ = Engine().reduce(made_up_blocks([5]), Summing(), "summing", lengthy_step(scheduler))
    assert status == Status.running
    assert_times_out(scheduler)


def test_a_long_step_on_the_client_survives_and_a_failure_ends_the_grace(client):
    def refuse():
        raise InputError("no good")

    scheduler = client.cluster.scheduler
    with pytest.raises(InputError), Engine() as engine:
        engine.resources()
        assert lengthy_step(scheduler)() == Status.running
        assert engine.reduce(made_up_blocks([5]), Summing(), "summing")[1].n_used == 5
        engine.call(refuse)
    assert_times_out(scheduler)


def test_a_client_that_leaves_in_mid_fit_ends_the_grace(client):
    scheduler = client.cluster.scheduler
    with Engine() as engine:
        with Client(scheduler.address, set_as_default=False) as leaving, using(leaving):
            engine.resources()
            scheduler.idle_timeout = TIMEOUT_SECONDS
        assert_times_out(scheduler)
