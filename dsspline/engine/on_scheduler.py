"""What runs in the scheduler's process. Nothing here may hold up its event loop."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from dask.typing import Key
from distributed import SchedulerPlugin
from distributed.protocol import Serialize, Serialized, dumps, loads

from dsspline.core.memory import allowing, available_memory
from dsspline.engine import tasks
from dsspline.engine.parcel import Parcel
from dsspline.errors import DssplineError

# A refusal travels as a value: raised, it would leave a traceback in the scheduler's log.
Outcome = Parcel[Any] | DssplineError


@dataclass(frozen=True)
class SolveLimits:
    """Solves under the client's settings, which the scheduler's own configuration lacks."""

    threads: int
    memory: int | None

    def __call__(self, function: Callable[..., Any], *args: Any) -> Any:
        with allowing(self.memory):
            return tasks.solve(self.threads, function, *args)


async def call(solver: SolveLimits, order: Parcel[tuple[Any, ...]], dask_scheduler: Any) -> Outcome:
    """Call ``order[0](*order[1:])`` in a thread."""
    with _busy(dask_scheduler):
        return await asyncio.to_thread(_attempt, lambda: solver(*order.content))


async def finish(
    solver: SolveLimits, function: Parcel[Callable[[Any], Any]], key: Key, dask_scheduler: Any
) -> Outcome | None:
    """Fetch a pass's summary from its worker and finish it; None if the worker has gone."""

    def solve(fetched: dict[Key, Any]) -> tuple[Any, Any]:
        whole = _opened(fetched.pop(key)).content
        if whole.summary is None:
            return None, whole.tally
        return solver(function.content, whole.summary), whole.tally

    with _busy(dask_scheduler):
        reply = await dask_scheduler.gather(keys=[key])
        if reply["status"] != "OK":
            return None
        # Not distributed.utils.offload: other clients' graphs would wait for its one thread.
        return await asyncio.to_thread(_attempt, lambda: solve(reply["data"]))


def keep_awake(name: str, client: str, dask_scheduler: Any) -> None:
    """Suspend the idle timeout until `let_sleep` is called with this name, or the client leaves."""
    if client in dask_scheduler.clients:
        dask_scheduler.add_plugin(_Vigil(name, client), name=name)
        _count_work(dask_scheduler, 1)


def let_sleep(name: str, dask_scheduler: Any) -> None:
    """End what `keep_awake` began."""
    if name in dask_scheduler.plugins:
        dask_scheduler.remove_plugin(name)
        _count_work(dask_scheduler, -1)


def unfinished(keys: list[Key], dask_scheduler: Any) -> list[Key] | None:
    """Those of the keys that are still to be computed; None until their graph has arrived."""
    states = [getattr(dask_scheduler.tasks.get(key), "state", None) for key in keys]
    if not any(states):
        return None
    done = (None, "memory", "released", "forgotten")
    return [key for key, state in zip(keys, states, strict=True) if state not in done]


def suspects(keys: list[Key], dask_scheduler: Any) -> list[Key]:
    """Those of the keys that the scheduler gave up because their workers kept dying."""
    known = (dask_scheduler.tasks[key] for key in keys if key in dask_scheduler.tasks)
    return [task.key for task in known if task.suspicious > dask_scheduler.allowed_failures]


def capacity(dask_scheduler: Any) -> tuple[int, list[tuple[int | None, int]]]:
    """The scheduler's free memory, and each worker's memory limit and threads."""
    workers = dask_scheduler.workers.values()
    return available_memory(), [(worker.memory_limit, worker.nthreads) for worker in workers]


class _Vigil(SchedulerPlugin):
    """Sees that a client that is killed does not keep the scheduler awake for ever."""

    def __init__(self, name: str, client: str) -> None:
        self.name, self._client = name, client

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self._client:
            let_sleep(self.name, scheduler)


@contextmanager
def _busy(scheduler: Any) -> Iterator[None]:
    _count_work(scheduler, 1)
    try:
        yield
    finally:
        _count_work(scheduler, -1)


def _count_work(scheduler: Any, change: int) -> None:
    # The scheduler is idle when it has no tasks and this count is zero. The Kubernetes operator
    # asks the same question, so lifting the scheduler's own timeout would not be enough. The
    # count is private: should it go, a fit loses only this protection.
    scheduler._active_graph_updates = getattr(scheduler, "_active_graph_updates", 0) + change
    scheduler.idle_since = None


def _attempt(function: Callable[[], Any]) -> Outcome:
    try:
        return Parcel(function())
    except DssplineError as error:
        return error


def _opened(value: Any) -> Any:
    if isinstance(value, Serialized):
        # Only the whole protocol rejoins frames that were split at 64 MiB or compressed.
        return loads(dumps({"value": value}))["value"]
    return value.data if isinstance(value, Serialize) else value
