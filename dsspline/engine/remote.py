"""Passes on the workers of a Dask cluster, and solves on its scheduler."""

from __future__ import annotations

import platform
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from dask.typing import Key
from distributed import Client, Future, KilledWorker
from distributed.client import FutureCancelledError, FuturesCancelledError
from distributed.comm import CommClosedError

from dsspline.core.blocks import Tally
from dsspline.engine import on_scheduler, tasks
from dsspline.engine.parcel import Parcel, check_scheduler, check_workers
from dsspline.engine.resources import Resources, configured_memory, solver_threads
from dsspline.engine.tasks import Pass, Watch
from dsspline.engine.tree import Node
from dsspline.errors import DssplineError, ResourceError
from dsspline.version import __version__

# The scheduler logs each question about progress.
_POLL_SECONDS = 1.0
_WAIT_SECONDS = 0.2
_FETCH_ATTEMPTS = 20


class Remote:
    """Runs work through a client, once its cluster is known to have this Python and release."""

    def __init__(self, client: Client, announce: Callable[[str], None]) -> None:
        self.client = client
        self._announce = announce
        check_scheduler(client)
        _require_version("The scheduler", client.run_on_scheduler(_version_probe()))
        self._has_seen_worker = self._check_workers()
        self._is_idle = False

    @contextmanager
    def kept_awake(self) -> Iterator[None]:
        """Suspend the scheduler's idle timeout, for the steps that the client takes alone."""
        name = f"dsspline-awake-{uuid.uuid4().hex}"
        try:
            self.client.run_on_scheduler(on_scheduler.keep_awake, name, self.client.id)
            yield
        finally:
            if self.client.status == "running":
                with suppress(OSError):  # The scheduler may be gone.
                    self.client.run_on_scheduler(on_scheduler.let_sleep, name)

    def resources(self) -> Resources:
        """What the cluster has now. Until a worker joins, one like the scheduler is assumed."""
        free, workers = self.client.run_on_scheduler(on_scheduler.capacity)
        workers = workers or [(free, 1)]
        return Resources(
            solver_memory=configured_memory() or free,
            task_memory=min((limit or free) // threads for limit, threads in workers),
            threads=sum(threads for _, threads in workers),
            worker_memory=min(limit or free for limit, _ in workers),
        )

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        """Run a solve on the scheduler."""
        order = Parcel((function, *args))
        return _value(self.client.run_on_scheduler(on_scheduler.call, _solver(), order))

    def run(
        self, work: Pass, watch: Watch, finish: Callable[[Any], Any] | None
    ) -> tuple[Any, Tally]:
        """Run a pass, and finish its summary on the scheduler."""
        self.await_first_worker()
        futures: dict[Node, Future] = {}
        try:
            with self._explained(work):
                futures.update(self._submit(work, watch))
                self._follow(work, watch, futures)
                root = work.tree.root
                if finish is not None and root in watch.wanted:  # A long solve may be cut short.
                    watch.keep(root, futures[root].result().content)
                return self._conclude(futures[root], finish)
        except BaseException:
            self._cancel(work, futures)
            raise
        finally:
            for future in futures.values():
                future.release()

    def _check_workers(self) -> bool:
        """Refuse a worker with another Python or release; False if there is no worker."""
        addresses = check_workers(self.client)
        if not addresses:
            return False
        # A worker that dies just now is no reason to stop.
        versions = self.client.run(_version_probe(), workers=addresses, on_error="ignore")
        for address, version in versions.items():
            _require_version(f"The worker {address}", version)
        return bool(versions)

    def await_first_worker(self) -> None:
        """Wait until the cluster has a worker, and check those that it has."""
        if self._has_seen_worker:
            check_workers(self.client)  # Some may have joined since the last pass.
            return
        # A task, unlike a wait, makes an adaptive cluster start a worker. This one travels by
        # name, which is safe on any Python, and its result keeps the worker there.
        self._announce("Waiting for the cluster's first worker.")
        future = self.client.submit(platform.python_version, pure=False)
        try:
            future.result()
            self._check_workers()
        finally:
            future.release()
        self._has_seen_worker = True

    def _submit(self, work: Pass, watch: Watch) -> dict[Node, Future]:
        # A future pins its summary in memory, so only those that are wanted get one.
        nodes = sorted({*watch.wanted, work.tree.root})
        graph, keys = work.graph(watch.known), [work.key(node) for node in nodes]
        with warnings.catch_warnings():
            # Its advice, to scatter, would make the fit die with the worker that holds the data.
            warnings.filterwarnings("ignore", "Sending large graph")
            return dict(zip(nodes, self.client.get(graph, keys, sync=False), strict=True))

    def _follow(self, work: Pass, watch: Watch, futures: dict[Node, Future]) -> None:
        root = work.tree.root
        bundles = {work.key((0, i)): work.tree.shares[i] for i in work.bundles_left(watch.known)}
        next_poll = time.monotonic() + _POLL_SECONDS
        while len(futures) > 1 or not futures[root].done():
            # Not distributed.wait, which needs the client to be the default one.
            with suppress(TimeoutError):
                futures[root].exception(timeout=_WAIT_SECONDS)
            for node in sorted(futures):
                if node != root and futures[node].done():
                    watch.keep(node, futures[node].result().content)
                    futures.pop(node).release()
            if time.monotonic() >= next_poll:
                self._report(watch, bundles)
                next_poll = time.monotonic() + _POLL_SECONDS
        if watch.advance and futures[root].status == "finished":
            watch.advance(1)

    def _report(self, watch: Watch, bundles: dict[Key, float]) -> None:
        was_idle, self._is_idle = self._is_idle, not check_workers(self.client)
        if self._is_idle and not was_idle:
            self._announce("The cluster has lost all its workers. Waiting for another.")
        if watch.advance:
            left = self.client.run_on_scheduler(on_scheduler.unfinished, list(bundles))
            if left is not None:
                watch.advance(1 - sum(bundles[key] for key in left))

    def _conclude(self, root: Future, finish: Callable[[Any], Any] | None) -> tuple[Any, Tally]:
        if finish is None:
            whole = root.result().content
            return whole.summary, whole.tally
        for _ in range(_FETCH_ATTEMPTS):
            if root.exception() is not None or root.cancelled():
                root.result()  # Raises the task's error with its traceback.
            outcome = self.client.run_on_scheduler(
                on_scheduler.finish, _solver(), Parcel(finish), root.key
            )
            if outcome is not None:
                return _value(outcome)
            time.sleep(0.5)  # For the news that the summary is being computed again.
        raise ResourceError(
            "The scheduler could not fetch the sums from the workers. Check that it can connect "
            "to their addresses, and look in their logs for why they leave."
        )

    def _cancel(self, work: Pass, futures: dict[Node, Future]) -> None:
        # The cluster may be gone, and the error that brought us here is the one to report.
        if self.client.status == "running":
            with suppress(OSError):
                self.client.cancel(list(futures.values()))
                self.client.run(tasks.cancel, work.name, on_error="ignore")

    @contextmanager
    def _explained(self, work: Pass) -> Iterator[None]:
        try:
            yield
        except KilledWorker as error:
            # Dask blames the tasks that only waited on those workers too, and reports any one.
            bundles = [work.key((0, bundle)) for bundle in work.bundles_left({})]
            blamed = [error.task, *self.client.run_on_scheduler(on_scheduler.suspects, bundles)]
            places = " or on ".join(map(work.describe, dict.fromkeys(blamed)))
            raise ResourceError(
                f"{error.allowed_failures + 1} workers died on {places}, most likely for lack of "
                f"memory. {tasks.MEMORY_REMEDY}"
            ) from error
        except (FutureCancelledError, FuturesCancelledError, CommClosedError) as error:
            raise ResourceError(
                "The cluster dropped the work: it was cancelled, or the scheduler stopped or "
                "restarted. Run the fit again; with checkpoint= it resumes after such a loss."
            ) from error


def _solver() -> on_scheduler.SolveLimits:
    return on_scheduler.SolveLimits(solver_threads(), configured_memory())


def _value(outcome: on_scheduler.Outcome) -> Any:
    if isinstance(outcome, DssplineError):
        raise outcome
    return outcome.content


def _version_probe() -> Callable[[], str | None]:
    # A nested function is pickled by value, so it runs where dsspline is missing.
    def dsspline_version():  # type: ignore[no-untyped-def]  # Annotations would travel too.
        import importlib

        try:
            return importlib.import_module("dsspline").__version__
        except (ImportError, AttributeError):
            return None

    return dsspline_version


def _require_version(who: str, found: str | None) -> None:
    if found != __version__:
        raise ResourceError(tasks.version_mismatch(who, found, __version__))
