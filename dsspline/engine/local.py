"""Passes and solves in this process, or on one of Dask's local schedulers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import dask.config
import dask.local
import dask.threaded
from dask.callbacks import Callback
from dask.system import CPU_COUNT
from dask.typing import Key

from dsspline.core.blocks import Tally
from dsspline.core.memory import available_memory
from dsspline.engine import tasks
from dsspline.engine.graph import Pass
from dsspline.engine.memory import (
    Resources,
    configured_memory,
    solver_threads,
    within_configured_memory,
)
from dsspline.engine.watch import Watch


class Local:
    """Runs work on the scheduler function `get`; by default, on threads."""

    def __init__(self, get: Callable[..., Any] | None = None) -> None:
        self._get = get

    def resources(self) -> Resources:
        """This process's memory, shared among its threads."""
        serial = self._get is dask.local.get_sync
        threads = 1 if serial else dask.config.get("num_workers", None) or CPU_COUNT
        memory = configured_memory() or available_memory()
        return Resources(memory, memory // threads, threads)

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        """Run a solve."""
        with within_configured_memory():
            return tasks.solve(solver_threads(), function, *args)

    def run(
        self, work: Pass, watch: Watch, finish: Callable[[Any], Any] | None
    ) -> tuple[Any, Tally]:
        """Run a pass, and finish its summary."""
        graph = work.graph(watch.known)
        # With one task beside the shared job, a thread would only add delay.
        get = self._get or (dask.threaded.get if len(graph) > 2 else dask.local.get_sync)
        options = {}
        if watch.advance or watch.wanted:
            observer = (None, None, None, _observer(work, watch), None)
            options["callbacks"] = [*Callback.active, observer]
        try:
            whole = get(graph, [work.key(work.plan.root)], **options)[0].content
        except BaseException:
            tasks.cancel(work.name)
            raise
        if finish is None or whole.summary is None:
            return whole.summary, whole.tally
        return self.call(finish, whole.summary), whole.tally


def _observer(work: Pass, watch: Watch) -> Callable[..., None]:
    left = sum(work.plan.shares[group] for group in work.groups_left(watch.known))

    def finished(key: Key, result: Any, *_: Any) -> None:
        nonlocal left
        node = work.node(key)
        if node is None:
            return
        if node in watch.wanted:
            watch.keep(node, result.content)
        if watch.advance and node[0] == 0:
            left -= work.plan.shares[node[1]]
            watch.advance(1 - left)

    return finished
