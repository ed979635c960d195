"""Data and options that change between two runs with one checkpoint, or between two passes."""

import os
import shutil
from pathlib import Path

import dask
import dask.dataframe as dd
import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr
from released_fits import Tasks, WalltimeError
from web_server import serving

import dsspline
from dsspline.engine.passes import Engine
from dsspline.errors import InputError, StorageError
from dsspline.io.audit import stamps
from dsspline.io.sources import open_source
from dsspline.selection import SpaceFilling

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:.*are outliers")

X = np.linspace(0, 1, 600)
DATA = xr.Dataset({"x": ("n", X), "v": ("n", X + np.random.default_rng(0).normal(0, 0.3, 600))})
LONG_AGO = (1_600_000_000, 1_600_000_000)


def write_granules(shift):
    """Each writer adds `shift` to one value, and keeps all sizes and dates as they were."""
    for number in range(2):
        path = Path(f"g{number}.nc")
        if not path.exists():
            DATA.isel(n=slice(number, None, 2)).to_netcdf(path, format="NETCDF3_CLASSIC")
    # Without the library, which would not open a file that xarray holds. The last value is v's.
    with open("g1.nc", "r+b") as file:
        file.seek(-8, os.SEEK_END)
        file.write(np.array(1.0 + shift, ">f8").tobytes())
    os.utime("g1.nc", LONG_AGO)


def write_zarr(shift, store="s.zarr"):
    if not shift and not fsspec.open(f"{store}/zarr.json").fs.exists(f"{store}/zarr.json"):
        DATA.chunk(200).to_zarr(store)
    zarr.open_array(f"{store}/v", mode="r+")[599] = 1.0 + shift


def table(shift):
    return DATA.assign(v=DATA.v.where(DATA.x < 1, 1.0 + shift)).to_pandas().reset_index(drop=True)


def write_parquet(shift):
    options = {"compression": None, "write_statistics": False, "use_dictionary": False}
    table(shift).to_parquet("t.parquet", row_group_size=200, **options)
    os.utime("t.parquet", LONG_AGO)


def write_csv(shift):
    table(shift).to_csv("t.csv")


def opened(**options):
    return xr.open_mfdataset("g*.nc", combine="nested", concat_dim="n", **options)


# How to write the data, how to open them given the server's URL, and what an error must name.
SOURCES = {
    "granules": (write_granules, lambda url: "g*.nc", "g1.nc"),
    "granules over HTTP": (write_granules, lambda url: f"{url}/g*.nc", "g1.nc"),
    "Zarr": (write_zarr, lambda url: "s.zarr", "400:600 of s.zarr"),
    "Zarr over HTTP": (write_zarr, lambda url: f"{url}/s.zarr", "400:600 of s.zarr"),
    "Zarr by URL": (
        lambda shift: write_zarr(shift, "memory://changing/s.zarr"),
        lambda url: "memory://changing/s.zarr",
        "400:600 of s.zarr",
    ),
    "open_zarr": (write_zarr, lambda url: xr.open_zarr("s.zarr"), "400:600 .*s.zarr"),
    "computed": (write_zarr, lambda url: xr.open_zarr("s.zarr") * 2, "400:600 .*s.zarr"),
    "Parquet": (write_parquet, lambda url: "t.parquet", "t.parquet"),
    "Parquet over HTTP": (write_parquet, lambda url: f"{url}/t.parquet", "t.parquet"),
    "Dask frame": (
        write_parquet,
        lambda url: dd.read_parquet("t.parquet"),
        "partition 0 .*t.parquet",
    ),
    "open_mfdataset": (write_granules, lambda url: opened(), "300:600 .*g1.nc"),
    "CSV": (write_csv, lambda url: "t.csv", "t.csv"),
    "open_dataset": (write_zarr, lambda url: xr.open_dataset("s.zarr"), "s.zarr"),
}


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    if (memory := fsspec.filesystem("memory")).exists("/changing"):
        memory.rm("/changing", recursive=True)


@pytest.fixture
def url(tmp_path):
    with serving(tmp_path) as server:
        yield server.url


def fit(data, x="x", stop=None, **options):
    """A model, and the passes of the tasks that made it."""
    with dask.config.set(scheduler="sync"), Tasks(stop) as tasks:
        options = {"knots": 6, "selection": "uniform"} | options
        return dsspline.fit(data, "v", x, **options), tasks.passes


def before_the_sums(monkeypatch, action):
    reduce = Engine.reduce

    def acting(self, blocks, reduction, label, *rest, **named):
        if label == "accumulating":
            action()
        return reduce(self, blocks, reduction, label, *rest, **named)

    monkeypatch.setattr(Engine, "reduce", acting)


@pytest.mark.parametrize("name", [name for name in SOURCES if name != "open_dataset"])
def test_a_checkpoint_resumes_on_the_same_values_and_refuses_one_other(name, url, monkeypatch):
    write, source, culprit = SOURCES[name]
    if "HTTP" in name:  # As for files that are written twice in the second that their date gives.
        monkeypatch.setattr(stamps, "_SETTLING_SECONDS", np.inf)
    write(0)
    first, _ = fit(source(url), checkpoint="ck")
    again, passes = fit(source(url), checkpoint="ck")
    assert again.smoothing == first.smoothing
    assert not {"surveying", "accumulating"} & set(passes)
    write(1)
    with pytest.raises(
        StorageError, match="other data" if name in ("CSV", "Dask frame") else culprit
    ):
        fit(source(url), checkpoint="ck")


@pytest.mark.parametrize("name", ["granules", "granules over HTTP", "Zarr", "open_zarr", "CSV"])
def test_files_with_trustworthy_dates_are_not_read_to_resume(name, url):
    write, source, _ = SOURCES[name]
    write(0)
    for path in Path().glob("*.nc"):
        os.utime(path, LONG_AGO)
    fit(source(url), checkpoint="ck")
    assert fit(source(url), checkpoint="ck")[1] == []


def test_chunks_written_again_with_their_values_are_compared_once():
    write_zarr(0)
    fit("s.zarr", checkpoint="ck")
    write_zarr(0)
    assert [fit("s.zarr", checkpoint="ck")[1] for _ in range(2)] == [["checking"], []]


def test_a_change_beyond_what_a_stopped_survey_read_is_fitted():
    DATA.chunk(20).to_zarr("s.zarr")
    with pytest.raises(WalltimeError):
        fit("s.zarr", checkpoint="ck", stop="surveying")
    (part,) = Path("ck").glob("pass-1.part-0-*")
    unread = 599 if part.name.endswith("-0-0.npz") else 0
    shutil.copytree("ck", "spare")
    zarr.open_array("s.zarr/v", mode="r+")[unread] = 9.0
    model, passes = fit("s.zarr", checkpoint="ck")
    fresh, all_passes = fit("s.zarr")
    assert model.smoothing == fresh.smoothing
    assert passes == ["checking", *all_passes[1:]]
    zarr.open_array("s.zarr/v", mode="r+")[:] = DATA.v.values + (np.arange(600) != unread)
    with pytest.raises(StorageError, match="have changed"):
        fit("s.zarr", checkpoint="spare")


def test_sums_whose_survey_is_lost_are_not_taken_for_new_data():
    write_zarr(0)
    fit("s.zarr", checkpoint="ck", knots={"x": [0, 0.5, 1]})
    Path("ck/pass-1.result.npz").unlink()
    write_zarr(50)
    resumed, _ = fit("s.zarr", checkpoint="ck", knots={"x": [0, 0.5, 1]})
    assert resumed.smoothing == fit("s.zarr", knots={"x": [0, 0.5, 1]})[0].smoothing


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({}, {"seed": 1}),
        ({}, {"x": "thinplate(x)"}),
        ({}, {"x": "cubic(x, domain=(-1, 2))"}),
        ({}, {"method": "condensed"}),
        ({}, {"robust": True}),
        ({}, {"smoothing": "reml"}),
        ({}, {"where": "x > 0.5"}),
        ({}, {"weights": "x"}),
        ({"selection": SpaceFilling(X[:6])}, {"selection": SpaceFilling(X[1:7])}),
        ({"knots": {"x": [0, 0.5, 1]}}, {"knots": {"x": [0, 0.5 + 1e-10, 1]}}),
    ],
)
def test_any_option_that_changes_the_fit_is_refused(first, second):
    write_zarr(0)
    fit("s.zarr", checkpoint="ck", **first)
    with pytest.raises(StorageError, match="other options"):
        fit("s.zarr", checkpoint="ck", **second)


def test_options_of_reading_that_change_the_rows_are_refused():
    write_zarr(0), write_granules(0)
    for path, option in [("s.zarr", {"absent_chunks": "fill"}), ("g*.nc", {"prefer": "name"})]:
        fit(path, checkpoint=f"ck-{path[0]}")
        with pytest.raises(StorageError, match="other data"):
            fit(dsspline.Granules(path, **option), checkpoint=f"ck-{path[0]}")


@pytest.mark.parametrize("name", SOURCES)
def test_one_value_that_changes_between_passes_is_an_error_that_names_its_file(
    name, url, monkeypatch
):
    write, source, culprit = SOURCES[name]
    write(0)

    def change():
        xr.backends.file_manager.FILE_CACHE.clear()  # An open file has its own buffer.
        write(1)

    before_the_sums(monkeypatch, change)
    with pytest.raises(InputError, match=f"{culprit}.* changed while it was read"):
        fit(source(url))


@pytest.mark.parametrize(
    "replacement",
    [
        lambda rows: rows[:70],
        lambda rows: rows.iloc[np.arange(800) % 600],
        lambda rows: rows.rename(columns={"v": "w"}),
        lambda rows: rows.assign(v="text"),
    ],
)
def test_a_parquet_file_of_another_shape_is_named(replacement, monkeypatch):
    write_parquet(0)
    other = replacement(table(0))
    before_the_sums(monkeypatch, lambda: other.to_parquet("t.parquet", row_group_size=200))
    with pytest.raises(InputError, match=r"t\.parquet changed while it was read"):
        fit("t.parquet")


def test_a_granule_that_is_only_touched_between_passes_is_no_error(monkeypatch):
    write_granules(0)
    before_the_sums(monkeypatch, lambda: os.utime("g1.nc"))
    assert fit("g*.nc")[0].n_obs == 600


def test_a_computation_may_round_differently_in_each_pass():
    random = np.random.default_rng(0)

    def rounded(values):
        return np.nextafter(values, random.choice([-9, 9], values.shape).astype("f4"))

    data = DATA.astype("f4").chunk(200)
    assert fit(data.assign(v=("n", data.v.data.map_blocks(rounded))))[0].n_obs == 600


@pytest.mark.parametrize(
    "source",
    [
        lambda: xr.open_zarr("s.zarr"),
        lambda: xr.open_zarr("s.zarr").isel(n=slice(1, None)),
        lambda: xr.open_zarr("s.zarr").to_dask_dataframe(),
        lambda: xr.open_dataset("s.zarr"),
    ],
)
def test_lazy_data_that_fail_to_compute_give_our_error_with_the_cause(source):
    write_zarr(0)
    Path("s.zarr/v/c/1").write_bytes(b"junk")
    place = r"(s\.zarr|partition 1)"
    with pytest.raises(InputError, match=f"{place}.*RuntimeError: Zstd.*damaged") as caught:
        fit(source())
    assert isinstance(caught.value.__cause__, RuntimeError)


@pytest.mark.parametrize("rows", [slice(None), slice(1, None)])
def test_a_store_that_xarray_opened_over_http_outlasts_a_503(rows, tmp_path):
    write_zarr(0)
    with serving(tmp_path) as server:
        server.fault = lambda *request: 503 if request == ("GET", "/s.zarr/v/c/1", 1) else None
        data = xr.open_zarr(f"{server.url}/s.zarr").isel(n=rows)
        assert fit(data)[0].n_obs == len(X[rows])


def test_a_checkpoint_over_links_without_sizes_or_dates_resumes_by_content(url):
    write_granules(0)
    first, _ = fit(open_source(f"{url}/g*.nc").former(), checkpoint="ck")  # As in format 1.
    again, passes = fit(f"{url}/g*.nc", checkpoint="ck")
    assert (again.smoothing, passes) == (first.smoothing, ["checking"])
    write_granules(1)
    with pytest.raises(StorageError, match=r"g1\.nc have changed"):
        fit(f"{url}/g*.nc", checkpoint="ck")
