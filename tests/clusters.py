"""Clusters, readers and reductions for the tests of the engine. Workers import this module."""

import hashlib
import logging
import os
import signal
import subprocess
import sys
import time
import uuid
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import dask
import numpy as np
import xarray as xr
from distributed import Client, LocalCluster, WorkerPlugin

import dsspline
from dsspline.bases.register import CODEC
from dsspline.core.blocks import Blocks, Tally
from dsspline.core.rows import Rows
from dsspline.engine.cluster import closing_soon
from dsspline.engine.passes import Engine
from dsspline.storage.checkpoint import Checkpoint


@contextmanager
def local_cluster(n_workers=2, **options):
    """Worker processes on loopback, as Dask's default."""
    defaults = {
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
        "silence_logs": logging.CRITICAL,
    }
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "10 minutes"}),
        closing_soon(LocalCluster(n_workers=n_workers, **defaults | options)) as cluster,
        Client(cluster) as client,
    ):
        yield client


@contextmanager
def separate_scheduler(folder, n_workers, executable=sys.executable):
    """A client of a scheduler and workers started from the command line. They log to `folder`."""
    with ExitStack() as stack:
        stack.enter_context(_dask(folder, executable, "scheduler", "--port=0"))
        for _ in range(n_workers):
            stack.enter_context(separate_worker(folder, executable))
        client = Client(scheduler_file=str(folder / "scheduler.json"), set_as_default=False)
        stack.enter_context(client)
        eventually(lambda: len(client.nthreads()) >= n_workers, 120)
        yield client


def separate_worker(folder, executable=sys.executable):
    """The process of one more worker for the `separate_scheduler` of this folder."""
    return _dask(folder, executable, "worker", "--no-nanny", "--nthreads=1", "--memory-limit=2GB")


@contextmanager
def _dask(folder, executable, *command):
    common = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    common.append(f"--scheduler-file={folder / 'scheduler.json'}")
    with (
        open(folder / "cluster.log", "a") as log,
        python(
            "-m", "dask", *command, *common, executable=executable, stderr=log, cwd=folder
        ) as process,
    ):
        yield process


@contextmanager
def python(*arguments, executable=sys.executable, **options):
    """A Python process that can import this module. It ends, with its children, on leaving."""
    paths = [str(Path(__file__).parent), os.environ.get("PYTHONPATH")]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, paths))}
    command = [executable, *map(str, arguments)]
    with subprocess.Popen(command, env=environment, start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def using(scheduler):
    """A context in which Dask runs on this client, function or named scheduler."""
    return dask.config.set(scheduler=scheduler)


def checkpoint_at(path, **settings):
    return None if path is None else Checkpoint(path, settings, CODEC)


def reduce(blocks, reduction=None, finish=None, checkpoint=None, progress=None, **settings):
    """One pass of a new engine."""
    with Engine(progress, checkpoint_at(checkpoint, **settings)) as engine:
        return engine.reduce(blocks, reduction or Summing(), "summing", finish)


def tasks_of_fits(client):
    """The keys of dsspline's tasks that the scheduler still knows."""
    keys = client.run_on_scheduler(lambda dask_scheduler: list(map(str, dask_scheduler.tasks)))
    return [key for key in keys if "dsspline-" in key]


def eventually(condition, seconds=60):
    """Wait until a condition holds; the limit only keeps a failure from hanging."""
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)


@dataclass(frozen=True)
class Log:
    """Events noted by any process, as files in a folder."""

    folder: Path

    def note(self, event):
        self.folder.mkdir(exist_ok=True)
        (self.folder / f"{event}@{os.getpid()}@{uuid.uuid4().hex}").touch()

    def _entries(self):
        return [path.name.split("@") for path in self.folder.glob("*@*")]

    def counts(self):
        return Counter(event for event, _, _ in self._entries())

    def processes(self):
        return {int(pid) for _, pid, _ in self._entries()}


def block_values(block, size):
    """Values of such different sizes that the order of a sum shows in its bits."""
    rng = np.random.default_rng(block)
    return rng.normal(size=size) * 10.0 ** rng.integers(-6, 6, size)


@dataclass(frozen=True)
class MadeUpReader:
    """Makes up its rows, leaves one out of each block, and calls `hook` with the block."""

    sizes: tuple
    hook: object = None

    def read(self, block, chunks):
        if self.hook is not None:
            self.hook(block)
        y = block_values(block, self.sizes[block])
        return Rows({"x": np.arange(len(y), dtype=float)}, y), Tally(len(y), {"odd": 1}, (block,))

    def describe(self, block):
        return f"granule-{block}"


def made_up_blocks(sizes, hook=None, **options):
    return Blocks(
        MadeUpReader(tuple(sizes), hook), sizes, **{"identity": {"name": "made up"}} | options
    )


def one_block_a_task(n_blocks, hook=None, **options):
    """Blocks of 50 rows that claim to be large, so that each has a task of its own."""
    return replace(made_up_blocks([50] * n_blocks, hook, **options), sizes=[10**7] * n_blocks)


@dataclass(frozen=True)
class ChunkReader:
    """Multiplies the chunks of lazy arrays, which broadcast along their leading axes."""

    shapes: dict
    grid: tuple

    def read(self, block, chunks):
        y = np.prod(np.broadcast_arrays(*map(np.asarray, chunks.values())), axis=0).ravel()
        return Rows({"x": y}, y), Tally(len(y))

    def chunk_index(self, block, name):
        index = np.unravel_index(block, self.grid)
        return tuple(int(i) for i in index[len(self.grid) - len(self.shapes[name]) :])

    def describe(self, block):
        return f"chunk-{block}"


def lazy_blocks(rows_a_block=60_000, **lazy):
    """Blocks of the product of some collections, of which the first has every dimension."""
    shapes = {name: getattr(c, "numblocks", (c.npartitions,)) for name, c in lazy.items()}
    grid = next(iter(shapes.values()))
    sizes = [rows_a_block] * int(np.prod(grid))
    return Blocks(ChunkReader(shapes, grid), sizes, lazy, identity={"name": "lazy"})


@dataclass(frozen=True)
class Summing:
    """The sum of the response and of its square, and the size of each batch."""

    def summarise(self, rows):
        return {"sums": np.array([rows.y.sum(), rows.y @ rows.y]), "batches": (len(rows),)}

    def merge(self, first, second):
        return {name: first[name] + second[name] for name in first}


N_CHUNKS, CHUNK_ROWS = 16, 10_000


def write_store(path, seed=0):
    """A Zarr store of a noisy surface z(a, b)."""
    rng = np.random.default_rng(seed)
    a, b = rng.random((2, N_CHUNKS * CHUNK_ROWS))
    z = a * b + rng.normal(0, 3, len(a))
    data = xr.Dataset({"a": ("row", a), "b": ("row", b), "z": ("row", z)})
    data.chunk(CHUNK_ROWS).to_zarr(path, consolidated=False)
    return path


def fit_store(path, hook=None, **options):
    """Fit that store, calling `hook` with the chunk's number wherever a chunk of z is read."""
    data = xr.open_zarr(str(path), consolidated=False)  # xarray tells a Path from its text.
    if hook is not None:
        # Dask would name the array after the hook's pickle, which varies between processes.
        z = data.z.data
        data["z"].data = z.map_blocks(_hooked, hook, meta=np.empty(0), name=f"hooked-{z.name}")
    return dsspline.fit(data, "z", "thinplate(a, b)", **{"knots": 30} | options)


def _hooked(chunk, hook, block_id=None):
    hook(block_id[0])
    return chunk


def bits(model):
    """A digest of every bit of a small map, its standard errors and λ."""
    line = np.linspace(0, 1, 50)
    surface = model.predict({"a": line, "b": line[::-1] ** 2}, se=True)
    numbers = np.concatenate([surface.z, surface.z_se, [model.smoothing, model.n_obs]])
    return hashlib.sha256(numbers.tobytes()).hexdigest()


@dataclass(frozen=True)
class Gate:
    """A hook that logs each read, and holds those beyond a number until the gate is opened."""

    log: Log
    free_reads: int

    def __call__(self, chunk):
        self.log.note("read")
        if self.log.counts()["read"] > self.free_reads:
            self.log.note("held")
            eventually(lambda: self.log.counts()["opened"], 300)

    def wait_until_holding(self, n_tasks):
        eventually(lambda: self.log.counts()["held"] >= n_tasks, 180)

    def open(self):
        self.log.note("opened")


class DiesOnce(WorkerPlugin):
    """Kills the first worker that begins a task with a word in its key, and leaves a mark."""

    def __init__(self, word, mark):
        self.word, self.mark = word, mark

    def transition(self, key, start, finish, **_):
        if finish == "executing" and self.word in str(key) and not self.mark.exists():
            self.mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
