"""Sets of granules: finding them, cutting them, and the ledger."""

import os
import shutil
import subprocess
import sys
from dataclasses import astuple

import netCDF4
import numpy as np
import pytest
import xarray as xr
from collecting import read
from swath_files import granules, pooled, write, write_all

from dsspline.errors import InputError
from dsspline.io.granules import archive, reader
from dsspline.io.granules.options import Granules
from dsspline.io.inspection import inspect_file
from dsspline.io.request import Request
from dsspline.io.sources import open_source

MADE = granules()[:4]
SIZES = [1200, 1260, 1320, 1380]


@pytest.fixture
def paths(tmp_path):
    return write_all(MADE, tmp_path / "L2")


@pytest.fixture
def opened(monkeypatch):
    names, dataset = [], netCDF4.Dataset

    def recording(path, *args, **options):
        names.append(os.path.basename(path))
        return dataset(path, *args, **options)

    monkeypatch.setattr(netCDF4, "Dataset", recording)
    return names


def warmer(granule):
    return granule.assign(v=granule.v.copy(data=granule.v.values + 0.3))


def statuses(reading):
    return {record.name: record.status for record in reading.ledger}


def test_a_folder_is_searched_at_any_depth_and_other_files_are_ignored(paths):
    folder = paths[0].parent
    (folder / "deep").mkdir()
    paths[0].rename(folder / "deep" / "g00.NC4")
    for other in ("README.txt", "g01.nc.md5", "._g01.nc"):
        (folder / other).write_text("not data")
    np.testing.assert_array_equal(read(folder).table(), read(pooled(MADE)).table())
    assert len(read([folder / "**" / "g0[01].[nN][cC]", paths[1], str(paths[2])]).rows) == 2580


def test_labels_come_from_the_file_and_its_attributes(paths):
    names = ("granule", "orbit")
    rows = read(paths, x=names, labels=names, by="orbit").rows
    assert rows.x["granule"].tolist() == np.repeat([p.name for p in paths], SIZES).tolist()
    assert rows.granule.tolist() == rows.x["granule"].tolist()
    assert rows.group.tolist() == np.repeat([1000, 1001, 1002, 1003], SIZES).tolist()


def test_files_of_one_name_in_daily_folders_are_distinct(tmp_path):
    paths = [write_all([one], tmp_path / f"day{g}")[0] for g, one in enumerate(MADE)]
    reading = read(paths[2:], since=read(paths[:2]))
    assert [record.n_used for record in reading.ledger] == SIZES
    assert len(statuses(reading)) == 4


def test_planning_opens_one_file_and_an_update_only_new_ones(paths, opened):
    open_source(paths).blocks(Request("v", ("lon", "lat")))
    assert len(opened) == 1
    first = read(paths[1:])
    opened.clear()
    second = read(paths, since=first)
    assert (set(opened), len(second.rows)) == ({"g00.nc"}, 1200)
    assert open_source(paths).since(second.ledger) is None
    scalars = (str, int, float, type(None))
    assert all(type(value) in scalars for record in second.ledger for value in astuple(record))


def test_a_large_file_is_cut_into_bounded_blocks_with_the_same_record(paths, monkeypatch):
    whole = read(paths, x=("lon", "lat", "scan"))
    monkeypatch.setattr(archive, "FILE_BLOCK_ROWS", 300)
    monkeypatch.setattr(reader, "FILE_BLOCK_ROWS", 300)
    blocks = open_source(paths).blocks(Request("v", ("lon", "lat")))
    assert max(blocks.reader.read(i, {})[1].n_used for i in range(len(blocks.sizes))) <= 300
    cut = read(paths, x=("lon", "lat", "scan"))
    np.testing.assert_array_equal(cut.table(), whole.table())
    assert cut.ledger == whole.ledger


def test_moved_and_touched_files_add_nothing(paths, tmp_path):
    first = read(paths)
    os.utime(paths[0], (1, 1))
    paths[1] = paths[1].rename(tmp_path / "renamed.nc")
    second = read(paths, since=first)
    assert (second.rows, second.dropped, second.warning) == (None, {}, None)
    assert statuses(second) == statuses(first)
    assert open_source(paths).since(second.ledger) is None


def test_a_copy_in_another_format_is_known_by_its_content(paths, tmp_path):
    copy = write(MADE[1].assign_attrs(history="copied"), tmp_path / "c.nc", "NETCDF3_CLASSIC")
    reading = read([*paths, copy], since=read(paths))
    assert (reading.rows, statuses(reading)["c.nc"]) == (None, "copy")


@pytest.mark.parametrize("name", ["L2/g01.nc", "g01.nc", "g01_v2.nc"])
def test_an_update_refuses_a_reprocessed_granule(paths, tmp_path, name):
    first = read(paths)
    with pytest.raises(InputError, match=r"g01.*reprocessed.*Fit the whole archive again"):
        read(write(warmer(MADE[1]), tmp_path / name), since=first)


def test_a_preferred_version_cannot_replace_one_in_the_model(paths, tmp_path):
    first = read(paths)
    earlier, later = (write(warmer(MADE[1]), tmp_path / name) for name in ("a.nc", "z.nc"))
    assert statuses(read(Granules(earlier, prefer="name"), since=first))["a.nc"] == "superseded"
    with pytest.raises(InputError, match=r"z.nc supersedes g01.nc"):
        read(Granules(later, prefer="name"), since=first)


def test_a_version_with_corrected_positions_is_still_recognised(paths, tmp_path):
    later = warmer(MADE[1]).assign(lon=MADE[1].lon.copy(data=MADE[1].lon.values % 360 + 0.01))
    files = [*paths, write(later, tmp_path / "a.nc")]
    os.utime(paths[1], (1, 1))
    with pytest.raises(InputError, match=r"a.nc and g01.nc.*'orbit' does not tell them apart"):
        read(Granules(files, prefer="orbit"))
    assert statuses(read(Granules(files, prefer="newest")))["g01.nc"] == "superseded"
    assert len(read(Granules(files, prefer="all")).rows) == sum(SIZES) + 1260


def test_equal_positions_alone_or_equal_times_alone_are_normal(tmp_path):
    one = MADE[0]
    later = warmer(one).assign(time=one.time.copy(data=one.time.values + 86_400))
    elsewhere = one.assign(lon=one.lon.copy(data=one.lon.values + 20))
    timeless = [one.drop_vars("time"), warmer(one).drop_vars("time")]
    reading = read(write_all([one, later, elsewhere, *timeless], tmp_path))
    assert (len(reading.rows), reading.warning) == (6000, None)


def test_files_may_differ_only_in_the_level_that_the_fit_names(tmp_path):
    paths = write_all([MADE[0].assign(level=500), warmer(MADE[0]).assign(level=850)], tmp_path)
    assert set(read(paths, by="level").rows.group) == {500, 850}


def test_a_skipped_file_is_added_once_it_is_mended(paths):
    paths[2].write_bytes(b"")
    skipping = Granules(paths, bad_files="skip")
    first = read(skipping)
    assert read(skipping, since=first).ledger == first.ledger
    write(MADE[2], paths[2])
    second = read(skipping, since=first)
    assert (len(second.rows), list(statuses(second).values())) == (1320, ["used"] * 4)


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("unlimited", [[], ["scan"]])
def test_a_netcdf3_file_cut_short_is_not_read_as_zeros(tmp_path, format, unlimited):
    path = tmp_path / "a.nc"
    MADE[0].to_netcdf(path, format=format, engine="netcdf4", unlimited_dims=unlimited)
    assert len(read(path).rows) == 1200
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(InputError, match=r"a\.nc: it is cut short"):
        read(path)


def test_files_that_lack_a_variable_or_do_not_exist_are_named(paths, tmp_path):
    write(MADE[1].drop_vars("qa"), paths[1])
    with pytest.raises(InputError, match=r"(?s)g01.nc: it has no variable 'qa'.*typo.nc: it does"):
        read([*paths, tmp_path / "typo.nc"], where="qa == 1")


@pytest.mark.parametrize(
    ("first", "second", "equal"),
    [
        ("K", "kelvin", True),
        ("m s-1", "m/s", True),
        ("molecules/cm^2", "molecules cm-2", True),
        ("degC", "degrees_Celsius", True),
        ("m", "mm", False),
        ("ms-1", "m s-1", False),
        ("ppm", "ppb", False),
    ],
)
def test_spellings_of_a_unit_are_not_mixed_units(tmp_path, first, second, equal):
    pairs = zip(MADE, (first, second), strict=False)
    paths = write_all([one.assign(v=one.v.assign_attrs(units=u)) for one, u in pairs], tmp_path)
    if equal:
        assert len(read(paths).rows) == 2460
        return
    with pytest.raises(InputError, match="units of 'v' differ"):
        read(paths)


def test_a_name_in_two_groups_goes_with_the_response(tmp_path):
    def named(group, shift):
        return {f"{group}/{name}": MADE[0][name] + shift for name in ("lon", "lat", "v")}

    path = write(xr.Dataset(named("ku", 0) | named("c", -0.01)), tmp_path / "a.nc")
    np.testing.assert_array_equal(
        read(path, "c/v").rows.x["lon"], MADE[0].lon.values.ravel() - 0.01
    )
    with pytest.raises(InputError, match="'v' can mean ku/v, c/v"):
        read(path)


def test_inspection_lists_what_can_be_fitted(paths):
    text = inspect_file(paths[0])
    assert "With longitude 'lon' and latitude 'lat', and time 'time':" in text
    assert "K  scan 60 x pixel 20" in text
    assert f"dsspline fit {paths[0]} " in text


STRESS = """
import sys
from concurrent.futures import ThreadPoolExecutor
import xarray as xr
from dsspline.io.request import Request
from dsspline.io.sources import open_source

reader = open_source(sys.argv[1]).blocks(Request("v", ("lon", "lat"))).reader
lazy = xr.open_dataset(sys.argv[2], cache=False).v

def task(i):
    return reader.read(i % 4, {})[1].n_used if i % 5 else lazy.values.size * 0

with ThreadPoolExecutor(8) as pool:
    print(sum(pool.map(task, range(250))))
"""


def test_eight_threads_read_beside_xarray_without_a_crash(paths, tmp_path):
    other = shutil.copy(paths[0], tmp_path / "other.nc")
    command = [sys.executable, "-c", STRESS, paths[0].parent, other]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300, check=False)
    assert (result.returncode, result.stdout.strip()) == (0, str(50 * sum(SIZES))), result.stderr
