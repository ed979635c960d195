"""The engine: runs the passes of one fit in memory, on threads or on a cluster."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import dask.base
import dask.config
import dask.local
import dask.threaded
from dask.callbacks import Callback
from dask.system import CPU_COUNT
from dask.typing import Key

from dsspline.core.blocks import Blocks, Reduction, Tally
from dsspline.core.memory import available_memory
from dsspline.engine import tasks
from dsspline.engine.chunks import ChunkError, InliningError
from dsspline.engine.errands import Errands
from dsspline.engine.progress import Progress
from dsspline.engine.resources import (
    Resources,
    configured_memory,
    solver_threads,
    within_configured_memory,
)
from dsspline.engine.resuming import StoredPass
from dsspline.engine.scratch import find_shelf
from dsspline.engine.tasks import Partial, Pass, Watch
from dsspline.engine.tree import Node, TaskTree
from dsspline.errors import InputError
from dsspline.storage.checkpoint import Checkpoint
from dsspline.storage.packets import MOST_BYTES_IN_MEMORY, in_memory, packets_in
from dsspline.storage.shelf import Shelf
from dsspline.storage.state import State

if TYPE_CHECKING:
    from dsspline.engine.remote import Remote


class Engine:
    """Runs the passes of one fit wherever Dask would run a computation. A context manager.

    Parameters
    ----------
    progress : True always shows a bar and False never; None shows it for long work, on a
        terminal or in a notebook.
    checkpoint : where passes are stored as they advance. The same sequence of
        `reduce` calls resumes from it.
    """

    def __init__(self, progress: bool | None = None, checkpoint: Checkpoint | None = None) -> None:
        self._progress = Progress(progress)
        self._checkpoint = checkpoint
        self._stored: StoredPass | None = None
        self._remote: Remote | None = None
        self._in_memory, self._may_inline = False, True
        self._until_exit: ExitStack | None = None
        self._shelf: Shelf | None = None
        self._calls_at_once: int | None = None

    def __enter__(self) -> Self:
        self._until_exit = ExitStack()
        return self

    def __exit__(self, *_: object) -> None:
        self._progress.close()
        if self._until_exit is not None:
            self._until_exit.close()
            self._until_exit = None

    def announce(self, text: str) -> None:
        """Write a line beside the bar, unless progress is False."""
        self._progress.announce(text)

    def resources(self, blocks: Blocks | None = None) -> Resources:
        """The memory and threads that work on these blocks, or the last given, would have."""
        if blocks is not None:
            self._in_memory = blocks.in_memory
        return self._place().resources()

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        """Call a function where the solve runs for the blocks last given."""
        return self._place().call(function, *args)

    def each(self, function: Callable[[Any], Any], items: Sequence[Any], label: str) -> list[Any]:
        """Call a function for each item, as the tasks of a pass. The results should be small.

        For a checkpoint, the function is a dataclass, and the results can be stored.
        """
        errands = Errands(function, tuple(items), self._calls_at_once)
        return list(self.reduce(errands.blocks(label), errands, label)[0] or ())

    def reserve(self, n_bytes: float) -> int:
        """Let a worker's threads make no more calls of `each` at once than fit, at so much each.

        Gives the bytes that the smallest worker has for them.
        """
        self._in_memory = False
        memory = self.resources().worker_memory
        self._calls_at_once = max(int(memory // n_bytes), 1)
        return memory

    def shelf(self, n_bytes: float) -> Shelf:
        """Where tasks leave bulky results for each other, of up to about so many bytes in all."""
        if self._shelf is None:
            client = _client_of(_configured_scheduler())
            if client is not None:
                self._remote_on(client).await_first_worker()
            self._shelf = find_shelf(n_bytes, client, self._checkpoint, self.announce)
        return self._shelf

    def kept(self, state: State) -> State:
        """A finished model: in memory if it is small, or else alone on its shelf."""
        if self._shelf is None:
            return state
        packets = list(packets_in(state.groups))
        if sum(packet.size for packet in packets) <= MOST_BYTES_IN_MEMORY:
            state, packets = replace(state, groups=in_memory(state.groups)), []
        self._shelf.keep_only(packets)
        return state

    @property
    def resumes_format_1(self) -> bool:
        """Whether there is a checkpoint that was begun in the first format."""
        return self._checkpoint is not None and self._checkpoint.first_version == 1

    def resumes(self, blocks: Callable[[], Blocks]) -> bool:
        """Whether there is a checkpoint, and its first pass was over the blocks that this gives."""
        return self._checkpoint is not None and self._checkpoint.began_with(blocks)

    def reduce(
        self,
        blocks: Blocks,
        reduction: Reduction[Any],
        label: str,
        finish: Callable[[Any], Any] | None = None,
        premise: Any = None,
    ) -> tuple[Any, Tally]:
        """Make one pass over the data. The bits of the result are the same on any scheduler.

        Returns the merged summary, or ``finish(summary)`` computed where the solve runs, or
        None if there were no rows; and the tally of the read. A `finish` whose attribute
        ``runs_tasks`` is true is called here instead, and may use this engine.

        `premise` is any result of earlier passes that the reader applies to the rows. A checkpoint
        repeats a pass that had another.
        """
        if finish is not None and getattr(finish, "runs_tasks", False):
            summary, tally = self.reduce(blocks, reduction, label, None, premise)
            return None if summary is None else finish(summary), tally
        self._in_memory = blocks.in_memory
        if not len(blocks.sizes):
            return None, Tally()
        try:
            outcome = self._reduce(blocks, reduction, label, finish, premise)
        except InliningError:
            self._may_inline = False
            outcome = self._reduce(blocks, reduction, label, finish, premise)
        self._progress.advance(1)
        return outcome

    def _reduce(
        self,
        blocks: Blocks,
        reduction: Reduction[Any],
        label: str,
        finish: Callable[[Any], Any] | None,
        premise: Any,
    ) -> tuple[Any, Tally]:
        work = Pass(blocks, reduction, label, self._may_inline)
        if self._checkpoint is None:
            self._start(work, finish)
            return self._run(work, Watch(self._advance), finish)
        done = (reduction, finish) if premise is None else (reduction, finish, premise)
        stored = StoredPass(self._checkpoint, self._stored, blocks, work.trees, done)
        stored.claim(partial(self._reread, blocks, stored.tree))
        work.follow(stored.tree)
        self._start(work, finish)
        watch = Watch(self._advance, stored.known, stored.wanted(), stored.keep)
        outcome = stored.outcome or stored.conclude(self._run(work, watch, finish))
        self._stored = stored
        return outcome

    @property
    def _advance(self) -> Callable[[float], None] | None:
        return self._progress.advance if self._progress.enabled else None

    def _start(self, work: Pass, finish: Callable[[Any], Any] | None) -> None:
        self._progress.start(work.label, "" if finish is None else "solving")

    def _run(
        self, work: Pass, watch: Watch, finish: Callable[[Any], Any] | None
    ) -> tuple[Any, Tally]:
        try:
            return self._place().run(work, watch, finish)
        except ChunkError as error:
            why, key = error.args
            raise InputError(f"Cannot compute {work.describe(key)}: {why}") from error.__cause__

    def _reread(
        self,
        blocks: Blocks,
        tree: TaskTree,
        reduction: Reduction[Any],
        known: Mapping[Node, Partial],
    ) -> Tally:
        work = Pass(blocks, reduction, "checking", self._may_inline)
        work.follow(tree)
        self._start(work, None)
        return self._run(work, Watch(self._advance, known), None)[1]

    def _place(self) -> Local | Remote:
        get = _configured_scheduler()
        if (client := _client_of(get)) is None:
            return Local(get)
        return Local() if self._in_memory else self._remote_on(client)

    def _remote_on(self, client: Any) -> Remote:
        if self._remote is None or self._remote.client is not client:
            from dsspline.engine.remote import Remote

            self._remote = Remote(client, self.announce)
            if self._until_exit is not None:
                self._until_exit.enter_context(self._remote.kept_awake())
        return self._remote


def _client_of(get: Callable[..., Any] | None) -> Any:
    """The cluster's client that a scheduler function belongs to, or None."""
    client = getattr(get, "__self__", None)
    return client if hasattr(client, "run_on_scheduler") else None


def _configured_scheduler() -> Callable[..., Any] | None:
    # Asking Dask imports distributed, which takes a second; without it no client can exist.
    if "distributed" not in sys.modules:
        setting = dask.config.get("scheduler", None)
        if setting is None or callable(setting):
            return setting
        if isinstance(setting, str) and setting.lower() in dask.base.named_schedulers:
            return dask.base.named_schedulers[setting.lower()]
    return dask.base.get_scheduler()


class Local:
    """Runs work on the scheduler function `get`; by default, on threads."""

    def __init__(self, get: Callable[..., Any] | None = None) -> None:
        self._get = get

    def resources(self) -> Resources:
        """This process's memory, shared among its threads."""
        serial = self._get is dask.local.get_sync
        threads = 1 if serial else dask.config.get("num_workers", None) or CPU_COUNT
        memory = configured_memory() or available_memory()
        return Resources(memory, memory // threads, threads, memory)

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
            whole = get(graph, [work.key(work.tree.root)], **options)[0].content
        except BaseException:
            tasks.cancel(work.name)
            raise
        if finish is None or whole.summary is None:
            return whole.summary, whole.tally
        return self.call(finish, whole.summary), whole.tally


def _observer(work: Pass, watch: Watch) -> Callable[..., None]:
    left = sum(work.tree.shares[bundle] for bundle in work.bundles_left(watch.known))

    def finished(key: Key, result: Any, *_: Any) -> None:
        nonlocal left
        node = work.node(key)
        if node is None:
            return
        if node in watch.wanted:
            watch.keep(node, result.content)
        if watch.advance and node[0] == 0:
            left -= work.tree.shares[node[1]]
            watch.advance(1 - left)

    return finished
