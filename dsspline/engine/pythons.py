"""Refusing a cluster that runs another minor version of Python.

A function that travels by value is bytecode, and another version's bytecode crashes the process
that gets it. So nothing of the kind goes to a process until its version is known.
"""

from __future__ import annotations

import platform
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import dask.base

from dsspline.errors import ResourceError


def minor(version: str) -> str:
    """The part of a version that decides the bytecode: "3.12" of "3.12.1"."""
    return ".".join(version.split(".")[:2])


PYTHON = minor(platform.python_version())


def python_mismatch(who: str, found: str, wanted: str) -> ResourceError:
    """The error for a process of the cluster that does not run the client's Python."""
    return ResourceError(
        f"{who} runs Python {found}, and the client runs Python {wanted}. Dask cannot send code "
        "between them. Start the client, the scheduler and every worker with the same minor "
        "version of Python."
    )


def check_scheduler(client: Any) -> None:
    """Refuse a scheduler on another Python."""
    # A function of the standard library travels by its name.
    _require("The scheduler", client.run_on_scheduler(platform.python_version))


def check_workers(client: Any) -> list[str]:
    """Refuse a worker on another Python, and give the addresses. Check the scheduler first."""
    versions = client.run_on_scheduler(_workers_probe())
    for address, version in versions.items():
        _require(f"The worker {address}", version)
    return list(versions)


def check_cluster(client: Any) -> None:
    """Refuse a scheduler or a worker on another Python."""
    check_scheduler(client)
    check_workers(client)


def check_default_cluster() -> None:
    """Check the cluster, if there is one, on which Dask would now compute a lazy result."""
    if "distributed" not in sys.modules:
        return
    # Making a lazy result needs no cluster, so one that is gone or asynchronous is no error.
    with suppress(RuntimeError, OSError):
        client: Any = getattr(dask.base.get_scheduler(), "__self__", None)
        if hasattr(client, "run_on_scheduler") and client.status == "running":
            check_cluster(client)


def _workers_probe() -> Callable[..., dict[str, str]]:
    # Pickled by value, so it needs no dsspline. Workers give their versions when they join, so
    # a busy or dying one delays nothing.
    def pythons_of_workers(dask_scheduler):  # type: ignore[no-untyped-def]  # They would travel.
        workers = dask_scheduler.workers.items()
        return {address: worker.versions["host"]["python"] for address, worker in workers}

    return pythons_of_workers


def _require(who: str, version: str) -> None:
    if minor(version) != PYTHON:
        raise python_mismatch(who, minor(version), PYTHON)
