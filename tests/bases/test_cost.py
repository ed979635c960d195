"""What a fit says of its cost before it reads anything."""

import re

import dask
import dask.array as da
import pytest
import xarray as xr

import dsspline
from dsspline.errors import InputError, ResourceError
from dsspline.fitting import estimate

SECONDS = {"s": 1, "minutes": 60, "hours": 3_600, "days": 86_400}


class WasReadError(Exception):
    pass


def unreadable(n):
    def fail(values):
        raise WasReadError

    values = da.zeros(n, chunks=10**6).map_blocks(fail, meta=da.zeros(0).compute())
    return xr.Dataset(dict.fromkeys(["y", "lon", "lat", "a", "b"], ("row", values)))


def seconds(n=10**9, threads=2, x=("lon", "lat"), **options):
    with dask.config.set(num_workers=threads, **{"dsspline.memory": "64GB"}):
        text = estimate(unreadable(n), "y", x, **options)
    number, unit = re.search(r"about ([\d,]+) (\w+)", text).groups()
    return int(number.replace(",", "")) * SECONDS[unit]


def test_it_gives_rows_knots_time_and_memory_without_reading():
    text = estimate(unreadable(10**8), "y", ["lon", "lat"])
    assert "100,000,000 rows with 1,199 knots" in text
    assert re.search(r"about \d+ \w+, [\d.]+ GB a worker and [\d.]+ GB for the solve", text)
    assert 'method="condensed"' in text


def test_the_time_follows_rows_knots_threads_and_method():
    base = seconds(knots=1_000, n=10**8)
    assert seconds(knots=1_000) / base == pytest.approx(10, rel=0.15)
    assert seconds(knots=2_000, n=10**8) / base == pytest.approx(4, rel=0.15)
    assert base / seconds(knots=1_000, n=10**8, threads=8) == pytest.approx(4, rel=0.15)
    assert seconds(knots=2_000, method="condensed") < 2 * seconds(knots=500, method="condensed")


@pytest.mark.parametrize(
    ("x", "options"),
    [
        (["lon", "lat"], {"robust": True}),
        (["lon", "lat"], {"resolution": "100km"}),
        (["lon", "lat", "a", "b"], {}),
    ],
)
def test_condensing_is_not_advised_where_it_is_refused(x, options):
    assert "condensed" not in estimate(unreadable(10**8), "y", x, **options)


def test_it_refuses_what_the_fit_would():
    with pytest.raises(InputError, match="smoothing"):
        estimate(unreadable(100), "y", "a", smoothing="best")
    with pytest.raises(ResourceError, match="knots need"):
        estimate(unreadable(10**7), "y", "a", knots=10**6)


@pytest.mark.parametrize(
    ("n", "options", "speaks"),
    [
        (10**8, {}, True),
        (10**8, {"progress": False}, False),
        (10**8, {"method": "condensed"}, False),
        (10**4, {}, False),
    ],
)
def test_only_a_long_exact_fit_starts_by_saying_the_same(capsys, n, options, speaks):
    data = unreadable(n)
    with pytest.raises(WasReadError):
        dsspline.fit(data, "y", ["lon", "lat"], **options)
    assert capsys.readouterr().err == (estimate(data, "y", ["lon", "lat"]) + "\n") * speaks
