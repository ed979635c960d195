"""Granules under a memory limit, in great number, and on a cluster that loses a worker."""

import os
import signal
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import swath_files
import xarray as xr
from clusters import eventually, local_cluster, using

import dsspline


@pytest.fixture(scope="module")
def paths(tmp_path_factory):
    return swath_files.write_all(swath_files.granules(), tmp_path_factory.mktemp("granules"))


@pytest.fixture(scope="module")
def repeats(tmp_path_factory):
    """The clean rows a hundred times over, with new noise and times, as a file each time."""
    rows, folder = swath_files.pooled(swath_files.granules()), tmp_path_factory.mktemp("repeats")
    truth, rng = swath_files.truth(rows.lon, rows.lat), np.random.default_rng(0)
    for day in range(100):
        again = rows[["lon", "lat"]].assign(
            v=truth + rng.normal(0, 0.5, truth.size), time=rows.time + np.timedelta64(day, "D")
        )
        again.to_netcdf(folder / f"{day:03}.nc")
    return sorted(folder.iterdir())


def test_a_resolution_too_fine_for_the_rows_is_refused_with_the_finest_that_fits(paths):
    message = r"far finer than .* rows can support.*finest spacing that fits is '[\d.]+km'"
    with pytest.raises(dsspline.DssplineError, match=message):
        dsspline.fit(paths, "v", resolution="1km")


def test_no_column_of_the_rows_is_kept_in_memory(repeats):
    def peak(files):
        tracemalloc.start()
        with using("synchronous"):
            assert dsspline.fit(files, "v", knots=30).n_obs == len(files) * swath_files.N_ROWS
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    dsspline.fit(repeats[:2], "v", knots=30)  # Compiling takes memory of its own.
    # Batches are still filling up to their bound at this size; benchmarks/archives.py goes beyond.
    one_column = 8 * 70 * swath_files.N_ROWS
    assert peak(repeats) - peak(repeats[:30]) < one_column


@pytest.mark.slow
def test_no_file_is_lost_or_counted_twice_when_a_worker_is_killed(repeats):
    expected = dsspline.fit(repeats, "v", knots=30)
    with local_cluster(2) as client, using(client), ThreadPoolExecutor(1) as thread:
        victim = next(iter(client.run(os.getpid).values()))
        fitting = thread.submit(dsspline.fit, repeats, "v", knots=30)
        eventually(lambda: any("dsspline-" in str(keys) for keys in client.processing().values()))
        os.kill(victim, signal.SIGKILL)
        assert not fitting.done()
        model = fitting.result()
    assert model.n_obs == 100 * swath_files.N_ROWS
    xr.testing.assert_allclose(model.grid(5), expected.grid(5), rtol=0, atol=1e-9)
