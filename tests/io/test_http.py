"""Data over HTTP, from servers that fail now and then."""

import os
import sys
import traceback
from dataclasses import replace

import numpy as np
import pytest
from collecting import read
from swath_files import granules, pooled, write_all
from web_server import serving

import dsspline
from dsspline.errors import InputError
from dsspline.io import failures
from dsspline.io.granules.options import Granules
from dsspline.io.locations import Location, date_of
from dsspline.io.request import Request
from dsspline.io.sources import open_source

aiohttp = pytest.importorskip("aiohttp")
pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

MADE = [granule.isel(scan=slice(8)) for granule in granules()[:3]]
ROWS = pooled(MADE)
SOURCES = ["L2/", "rows.zarr", "rows.parquet", "rows.csv"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("web")
    write_all(MADE, folder / "L2")
    (folder / "L2/2020 a").mkdir()
    (folder / "L2/g02.nc").rename(folder / "L2/2020 a/g02.nc")
    half = {name: {"chunks": (ROWS.v.size // 2 + 1,)} for name in ROWS.variables}
    ROWS.to_zarr(folder / "rows.zarr", encoding=half)
    ROWS.to_zarr(folder / "loose.zarr", consolidated=False)
    ROWS.to_zarr(folder / "loose2.zarr", consolidated=False, zarr_format=2)
    shards = {"v": {"chunks": (100,), "shards": (10_000,)}}
    ROWS.to_zarr(folder / "shards.zarr", encoding=shards)
    ROWS.to_pandas().to_parquet(folder / "rows.parquet")
    ROWS.to_pandas().to_csv(folder / "rows.csv")
    return folder


@pytest.fixture
def server(folder, monkeypatch):
    monkeypatch.setattr(failures, "FIRST_WAIT_SECONDS", 0.001)
    with serving(folder) as server:
        yield server


def assert_whole(data):
    reading = read(data)
    np.testing.assert_array_equal(reading.table(), read(ROWS).table())
    assert reading.warning is None
    return reading


@pytest.mark.parametrize(
    "path", ["L2", "L2/**/*.nc", "rows.zarr/", "loose.zarr", "loose2.zarr", "shards.zarr"]
)
def test_folders_patterns_and_stores_give_their_rows(server, path):
    assert_whole(f"{server.url}/{path}")


def test_a_pattern_has_real_sizes_and_dates_and_lists_only_what_it_needs(server, folder):
    files, _ = Location.of(f"{server.url}/L2/g*.nc").expand()
    found = [(file.name, file.size, date_of(file.modified) // 10**9) for file in files]
    statuses = {path.name: path.stat() for path in sorted(folder.glob("L2/g*.nc"))}
    assert found == [(name, s.st_size, int(s.st_mtime)) for name, s in statuses.items()]
    assert [path for method, path in server.requests if method == "GET"] == ["/L2/"]
    request = Request("v", ("lon", "lat"))
    remote, local = (open_source(f"{root}/L2/g*.nc") for root in (server.url, folder))
    assert remote.blocks(request).sizes == local.blocks(request).sizes


@pytest.mark.parametrize("fault", [503, "reset", "cut"])
@pytest.mark.parametrize("path", SOURCES)
def test_passing_failures_lose_no_row(server, path, fault):
    server.fault = lambda method, path, number: fault if number % 3 else None
    assert_whole(Granules(f"{server.url}/{path}", bad_files="skip"))


def test_a_silent_server_is_asked_again(server):
    server.fault = lambda *request: "silence" if request == ("GET", "/L2/g00.nc", 2) else None
    options = {"client_kwargs": {"timeout": aiohttp.ClientTimeout(sock_read=0.5)}}
    assert_whole(Granules(f"{server.url}/L2", bad_files="skip", storage_options=options))


@pytest.mark.parametrize(
    ("path", "failing"),
    [
        ("L2", "GET /L2/g01.nc"),
        ("L2", "GET /L2/2020%20a/"),
        ("rows.zarr", "GET /rows.zarr/v/c/1"),
        ("rows.parquet", "GET /rows.parquet"),
    ],
)
def test_a_failure_that_goes_on_is_an_error_and_never_a_gap(server, path, failing):
    server.fault = lambda method, path, _: 503 if f"{method} {path}" == failing else None
    url = server.url.replace("://", "://me:dummy-secret@")
    with pytest.raises(InputError, match=f"{path}.*answered 503.*Trying again") as caught:
        read(Granules(f"{url}/{path}", bad_files="skip"))
    assert server.requests[tuple(failing.split())] == failures.ATTEMPTS
    assert "dummy-secret" not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize(("status", "cause"), [(404, "does not exist"), (403, "answered 403")])
def test_a_lasting_failure_is_not_retried(server, status, cause):
    server.fault = lambda method, path, _: status if path == "/L2/g01.nc" else None
    assert cause in read(Granules(f"{server.url}/L2", bad_files="skip")).warning
    assert server.requests["HEAD", "/L2/g01.nc"] == 1
    assert server.requests["GET", "/L2/g01.nc"] <= 3  # For its size, as a sample, and to read.


def test_waits_double_and_are_at_least_what_the_server_asks(monkeypatch):
    waits, answers = [], [{}, {}, {}, {"Retry-After": "9"}]
    monkeypatch.setattr(failures.time, "sleep", waits.append)

    def busy():
        if answers:
            raise aiohttp.ClientResponseError(None, (), status=429, headers=answers.pop(0))

    failures.retried(busy)
    np.testing.assert_allclose(waits, [0.25, 0.5, 1, 9], rtol=0.25)


@pytest.mark.parametrize("path", SOURCES)
def test_a_server_that_tells_no_size_or_date_is_read(server, path):
    server.withheld = ("Content-Length", "Last-Modified")
    assert_whole(f"{server.url}/{path}")


def test_a_store_that_cannot_be_listed_says_what_to_do(server):
    server.lists = False
    assert_whole(f"{server.url}/rows.zarr")
    with pytest.raises(InputError, match=r"loose\.zarr.*consolidate_metadata"):
        read(f"{server.url}/loose.zarr")


def test_the_newest_version_is_that_of_the_latest_date(tmp_path):
    # As text, "Wed, 01 Jan 2020" comes after "Fri, 01 Mar 2024".
    for name, shift, date in [("b.nc", 0, 1_577_880_000), ("a.nc", 100, 1_709_294_400)]:
        ROWS.assign(v=ROWS.v + shift).to_netcdf(tmp_path / name)
        os.utime(tmp_path / name, (date, date))
    with serving(tmp_path) as server:
        for paths in (f"{server.url}/*.nc", [f"{server.url}/a.nc", tmp_path / "b.nc"]):
            ledger = read(Granules(paths, prefer="newest")).ledger
            assert {r.name: r.status for r in ledger} == {"a.nc": "used", "b.nc": "superseded"}


def test_a_ledger_without_sizes_or_dates_gains_them_and_no_row_twice(server):
    first = read(f"{server.url}/L2/*.nc")
    first.ledger = tuple(replace(record, size=0, modified="") for record in first.ledger)
    updated = read(f"{server.url}/L2", since=first)
    assert (len(first.rows) + len(updated.rows), len(updated.ledger)) == (len(read(ROWS).rows), 3)
    assert open_source(f"{server.url}/L2").since(updated.ledger) is None


def test_a_missing_aiohttp_is_named(server, monkeypatch):
    monkeypatch.setitem(sys.modules, "aiohttp", None)
    for path in SOURCES:
        with pytest.raises(InputError, match=r"pip install 'dsspline\[http\]'"):
            read(f"{server.url}/{path}")


@pytest.mark.parametrize("fault", [503, "reset", "cut"])
def test_a_model_loads_through_passing_failures(server, folder, fault):
    model = dsspline.fit(ROWS, "v", knots=10)
    model.save(folder / "model.ss")
    server.fault = lambda method, path, number: fault if number % 3 else None
    assert dsspline.load(f"{server.url}/model.ss").sigma2 == model.sigma2
