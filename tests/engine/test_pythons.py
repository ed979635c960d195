"""A scheduler or a worker on another minor Python is refused, and survives.

DSSPLINE_OTHER_PYTHON names that Python, which needs this dsspline and the same Dask.
"""

import operator
import os
import platform
import sys
from concurrent.futures import ThreadPoolExecutor

import dask.dataframe as dd
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from clusters import (
    Gate,
    Log,
    eventually,
    made_up_blocks,
    reduce,
    separate_scheduler,
    separate_worker,
    using,
)

import dsspline
from dsspline.cli import main
from dsspline.engine.parcel import Parcel
from dsspline.errors import ResourceError

OTHER = os.environ.get("DSSPLINE_OTHER_PYTHON")
REFUSAL = rf"runs Python 3\.\d+, and the client runs Python 3\.{sys.version_info.minor}\. .*Start"

pytestmark = [
    pytest.mark.skipif(
        not OTHER, reason="needs DSSPLINE_OTHER_PYTHON: another minor Python with dsspline"
    ),
    pytest.mark.filterwarnings("ignore::distributed.versions.VersionMismatchWarning"),
]


def frame(store):
    return dd.from_pandas(xr.load_dataset(store, engine="zarr").to_dataframe(), 2)


ROUTES = {
    "fit": lambda model, store: dsspline.fit(store, "z", "x"),
    "fit a Dataset": lambda model, store: dsspline.fit(xr.open_zarr(store), "z", "x"),
    "fit a DataFrame": lambda model, store: dsspline.fit(frame(store), "z", "x"),
    "update": lambda model, store: model.update(store),
    "refit": lambda model, store: model.refit(1e-3),
    "validate": lambda model, store: model.validate(store),
    "grid": lambda model, store: model.grid(0.1).compute(),
    "predict at a Dataset": lambda model, store: model.predict(xr.open_zarr(store)).compute(),
    "predict at a DataFrame": lambda model, store: model.predict(frame(store)).compute(),
}


def curve(seed):
    rng = np.random.default_rng(seed)
    x = rng.random(200)
    return xr.Dataset({"x": ("row", x), "z": ("row", x**2 + rng.normal(0, 0.1, len(x)))})


@pytest.fixture(scope="module")
def model():
    return dsspline.fit(curve(0), "z", "x")


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = str(tmp_path_factory.mktemp("data") / "curve.zarr")
    curve(1).to_zarr(path, zarr_format=2)
    return path


@pytest.fixture(scope="module")
def foreign(tmp_path_factory):
    """A client of a whole cluster on the other Python."""
    with separate_scheduler(tmp_path_factory.mktemp("cluster"), 1, OTHER) as client:
        yield client


def assert_works(client):
    assert client.submit(operator.add, 1, 2, pure=False).result(timeout=60) == 3


@pytest.mark.parametrize("route", ROUTES)
def test_every_route_refuses_the_scheduler(foreign, model, store, route):
    with using(foreign), pytest.raises(ResourceError, match=f"The scheduler {REFUSAL}"):
        ROUTES[route](model, store)
    assert_works(foreign)


def test_the_command_line_refuses_the_scheduler(foreign, store, tmp_path):
    arguments = ["fit", store, "z", "x", "-o", str(tmp_path / "z.ss")]
    result = CliRunner().invoke(main, [*arguments, "--scheduler", foreign.scheduler.address])
    assert result.exit_code == 1
    assert "The scheduler runs Python" in result.stderr
    assert_works(foreign)


def test_data_in_memory_need_no_cluster(foreign, model):
    with using(foreign):
        assert dsspline.fit(curve(0), "z", "x").smoothing == model.smoothing


def test_a_map_made_before_the_client_is_refused_by_the_worker(foreign, model):
    lazy = model.grid(0.1)
    with using(foreign), pytest.raises(ResourceError, match=f"A worker {REFUSAL}"):
        lazy.compute()
    assert_works(foreign)


def test_a_parcel_with_bytecode_crosses_another_python_unopened(foreign):
    parcel = Parcel((lambda value: value + 1, np.arange(3.0)))
    function, array = foreign.submit(operator.getitem, [parcel], 0).result(timeout=60).content
    assert list(function(array)) == [1, 2, 3]


def test_a_worker_is_refused_whenever_it_joins(model, store, tmp_path, capsys):
    gate, told = Gate(Log(tmp_path / "log"), free_reads=0), []
    refusal = rf"The worker tcp://127.0.0.1:\d+ {REFUSAL}"

    def join_and_be_refused(fit):
        with separate_worker(tmp_path, OTHER) as worker:
            with pytest.raises(ResourceError, match=refusal):
                fit.result(timeout=120)
            for route in ROUTES.values():
                with pytest.raises(ResourceError, match=refusal):
                    route(model, store)
            assert set(client.run(platform.python_version).values()) - {platform.python_version()}
            assert worker.poll() is None
        eventually(lambda: worker.pid not in client.run(os.getpid, on_error="ignore").values())

    with ThreadPoolExecutor(1) as pool, separate_scheduler(tmp_path, 0) as client, using(client):
        waiting = pool.submit(reduce, made_up_blocks([5]))
        eventually(lambda: told.append(capsys.readouterr().err) or "first worker" in told[-1])
        join_and_be_refused(waiting)
        with separate_worker(tmp_path):
            reading = pool.submit(reduce, made_up_blocks([5], gate))
            gate.wait_until_holding(1)
            join_and_be_refused(reading)
            gate.open()
            assert reduce(made_up_blocks([5]))[1].n_used == 5
