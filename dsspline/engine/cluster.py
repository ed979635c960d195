"""Starting or joining a cluster for the command line."""

from __future__ import annotations

import json
import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import dask.config
from dask.utils import parse_timedelta

from dsspline.engine.parcel import check_cluster
from dsspline.errors import InputError, ResourceError


@contextmanager
def connect(workers: int | None = None, scheduler: str | None = None) -> Iterator[Any]:
    """Make a cluster Dask's default while the context lasts, and give its client.

    Parameters
    ----------
    workers : start this many single-threaded processes, which listen on 127.0.0.1 only.
    scheduler : join the scheduler with this address or scheduler file.

    With neither, work stays on this process's threads and the client is None.
    """
    if workers is not None and scheduler is not None:
        raise InputError("Give a number of workers or a scheduler's address, not both.")
    if workers is not None:
        with _start(workers) as client:
            yield client
    elif scheduler is not None:
        with _join(scheduler) as client:
            check_cluster(client)
            yield client
    else:
        yield None


@contextmanager
def _start(workers: int) -> Iterator[Any]:
    if workers < 1:
        raise InputError(f"The number of workers is {workers}. Give 1 or more.")
    from distributed import Client, LocalCluster

    with (
        # After Dask's 15 s, a worker that is slow to restart is closed and never replaced.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "10 minutes"}),
        closing_soon(
            LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                # The HTTP ports open even without a dashboard.
                dashboard_address="127.0.0.1:0",
                worker_dashboard_address=None,
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            )
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@contextmanager
def closing_soon(cluster: Any, seconds: float = 60) -> Iterator[Any]:
    """Close a local cluster on leaving, and wait only so long. Its workers end with this process.

    Older releases of Dask can wait for ever on a worker that is being restarted.
    """
    try:
        yield cluster
    finally:
        with suppress(TimeoutError):
            cluster.close(timeout=seconds)


def _join(scheduler: str) -> Any:
    timeout = parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    is_file = "://" not in scheduler and (os.path.exists(scheduler) or ":" not in scheduler)
    address = _address_in(Path(scheduler), timeout) if is_file else scheduler
    try:
        return _client_of(address, timeout)
    except OSError as error:
        raise ResourceError(
            f"No Dask scheduler answered at {address} within {timeout:g} s. Check the address, "
            "that the scheduler is running, and that this machine can reach it."
        ) from error
    except (ValueError, TypeError) as error:
        raise InputError(
            f"Cannot use the scheduler address {address!r}: {error}. Give one such as "
            "tcp://node1:8786, or a scheduler file."
        ) from error


def _client_of(address: str, timeout: float) -> Any:
    from distributed import Client

    earlier = _default_client()
    try:
        return Client(address, timeout=timeout)
    except Exception:
        # Older releases of Dask keep a client that failed as the default, and work waits on it.
        if (failed := _default_client()) not in (None, earlier):
            failed.close()
        raise


def _default_client() -> Any:
    from distributed import default_client

    try:
        return default_client()
    except ValueError:
        return None


def _address_in(path: Path, timeout: float) -> str:
    # A scheduler that was started a moment ago may not have written its file yet.
    deadline = time.monotonic() + timeout
    while not (path.exists() and path.stat().st_size) and time.monotonic() < deadline:
        time.sleep(0.1)
    try:
        return str(json.loads(path.read_text())["address"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{str(path)!r} is neither an address such as tcp://node1:8786 nor a file written by "
            "'dask scheduler --scheduler-file'."
        ) from error
