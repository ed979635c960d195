"""Every solve on a mesh keeps to the setting, the control group and the Slurm job."""

import dask
import numpy as np
import pytest
import xarray as xr
from clusters import separate_scheduler, using

import dsspline
from dsspline.core.memory import cgroup_rooms, solver_memory
from dsspline.engine.passes import Engine
from dsspline.errors import ResourceError

FORMULA = "mesh(a, b, spacing=0.05)"
POINT = {"a": [0.5], "b": [0.5]}
SOLVES = {
    "fit": lambda model, data: dsspline.fit(data, "z", FORMULA),
    "update": lambda model, data: model.update(data),
    "refit": lambda model, data: model.refit(1e-6),
    "validate": lambda model, data: model.validate(data, folds=2),
}
FACTORISATIONS = {
    "sample": lambda model, data: model.sample(POINT),
    "mean": lambda model, data: model.mean(),
}


def surface(seed):
    rng = np.random.default_rng(seed)
    a, b = rng.random((2, 500))
    z = a * b + rng.normal(0, 0.1, len(a))
    return xr.Dataset({"a": ("row", a), "b": ("row", b), "z": ("row", z)})


@pytest.fixture(scope="module")
def model():
    return dsspline.fit(surface(0), "z", FORMULA)


def by_setting(monkeypatch):
    return dask.config.set({"dsspline.memory": "10kB"})


def by_slurm(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1")
    return dask.config.set()


def by_control_group(monkeypatch):
    monkeypatch.setattr("dsspline.core.memory.cgroup_rooms", lambda root, own: [10_000])
    return dask.config.set()


@pytest.mark.parametrize("limit", [by_setting, by_slurm, by_control_group])
@pytest.mark.parametrize("name", SOLVES | FACTORISATIONS)
def test_work_on_a_mesh_is_refused_beyond_each_limit(model, monkeypatch, limit, name):
    with limit(monkeypatch), pytest.raises(ResourceError, match=r"needs .* GB.*more memory"):
        (SOLVES | FACTORISATIONS)[name](model, surface(1))


def test_room_for_one_factor_allows_draws_but_no_search(model):
    fresh = model.refit(model.smoothing)
    with dask.config.set({"dsspline.memory": "1MB"}):
        assert np.isfinite(fresh.sample(POINT).z).all()
        for name in ("update", "refit", "validate"):
            with pytest.raises(ResourceError, match=r"0.001 GB are available.*dsspline.memory"):
                SOLVES[name](model, surface(1))


def test_the_setting_replaces_a_jobs_limit_but_adds_nothing_to_the_machine(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1")
    for setting, least, most in [("2MB", 2e6, 2e6), ("1000PB", 2e6, 1e15)]:
        with dask.config.set({"dsspline.memory": setting}):
            assert least <= Engine().call(solver_memory) <= most
    assert solver_memory() == 0


def test_a_scheduler_keeps_to_the_clients_setting_and_to_its_own_job(model, tmp_path):
    def enter_a_small_job():
        import os

        os.environ["SLURM_MEM_PER_NODE"] = "1"

    with separate_scheduler(tmp_path, n_workers=0) as client, using(client):
        with dask.config.set({"dsspline.memory": "2MB"}):
            assert Engine().call(solver_memory) == 2e6
        client.run_on_scheduler(enter_a_small_job)
        assert Engine().call(solver_memory) == 0 < solver_memory()
        with pytest.raises(ResourceError, match="0 GB are available"):
            model.refit(1e-6)


@pytest.mark.parametrize(
    ("line", "mount", "name", "statistics"),
    [
        ("0::/job/step", "", "memory.max", "anon 2000\nfile 9000\nshmem 45\n"),
        (
            "4:memory:/job/step",
            "memory",
            "memory.limit_in_bytes",
            "rss 7\ntotal_cache 9000\ntotal_rss 2000\ntotal_shmem 45\n",
        ),
    ],
)
def test_an_enclosing_control_group_offers_what_its_processes_leave(
    tmp_path, line, mount, name, statistics
):
    step = tmp_path / "sys/fs/cgroup" / mount / "job/step"
    step.mkdir(parents=True)
    (step / name).write_text("max\n")
    (step.parent / name).write_text("12345\n")
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"5:cpu:/other\n{line}\n")
    assert list(cgroup_rooms(tmp_path, own=5)) == [12340]
    (step.parent / "memory.stat").write_text(statistics)
    assert list(cgroup_rooms(tmp_path, own=5)) == [10300]
