"""Granules known by their bytes: compressed, remote, damaged, or lacking their library."""

import bz2
import gzip
import io
import lzma
import signal
import subprocess
import sys
import tarfile
import tempfile
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import psutil
import pytest
import xarray as xr
from format_files import catalog_of, grib_message, rows_of, stored, write_hdf4, write_tiff
from web_server import serving

import dsspline
from dsspline.errors import InputError
from dsspline.io.formats import compression
from dsspline.io.formats.opening import is_granule, open_file, starts_as_granule
from dsspline.io.locations import Location

VALUES = np.arange(48, dtype="f4").reshape(6, 8)
NAMES = {"netCDF": "v", "HDF4": "v", "GeoTIFF": "band_1", "GRIB": "t"}


def zipped(data, names=("folder/a.nc",)):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.mkdir("folder")
        for name in names:
            archive.writestr(name, data)
    return buffer.getvalue()


PACKERS = [gzip.compress, bz2.compress, lzma.compress, zipped]


def written(kind, path):
    if kind == "netCDF":
        xr.Dataset({"v": (("y", "x"), VALUES)}).to_netcdf(path, engine="netcdf4")
    elif kind == "HDF4":
        write_hdf4(path, {"v": (VALUES, ("y", "x"))})
    elif kind == "GeoTIFF":
        write_tiff(path, VALUES, lambda file: file.write_mask(True))
    else:
        path.write_bytes(grib_message(VALUES))
    return path


@pytest.mark.parametrize("kind", NAMES)
def test_the_bytes_choose_the_format_and_the_compression(kind, tmp_path, monkeypatch):
    data, path = written(kind, tmp_path / "a").read_bytes(), tmp_path / "misnamed.h5"
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    for pack in [bytes, *PACKERS, lambda data: zipped(gzip.compress(data))]:
        path.write_bytes(pack(data))
        assert np.array_equal(stored(path, NAMES[kind], np.s_[1:3, 2:7]), VALUES[1:3, 2:7])
        assert starts_as_granule(pack(data)[:4096])
    assert {own.name for own in tmp_path.rglob("*")} == {"a", "misnamed.h5", "scratch"}


def test_a_compressed_granule_is_read_from_a_server(tmp_path):
    pytest.importorskip("aiohttp")
    (tmp_path / "a.nc.gz").write_bytes(
        gzip.compress(written("netCDF", tmp_path / "a").read_bytes())
    )
    with serving(tmp_path) as server:
        assert np.array_equal(rows_of(f"{server.url}/a.nc.gz", "v", "x")[0].y, VALUES.ravel())


def test_names_of_granules():
    assert all(map(is_granule, ["a.TIF", "a.grb2", "a.he2", "a.nc.gz", "a.hdf.bz2", "a.grib.xz"]))
    assert not any(map(is_granule, ["a.csv.gz", "a.gz", "a.zarr.zip", "a.grib.idx", "a.tif.ovr"]))


@pytest.mark.parametrize("start", [b"", b"CDF,x\n1,2", b"kind\nGRIB 2\n", b"BZh,x", b"PK\x03\x04"])
def test_text_does_not_start_as_a_granule(start):
    assert not any(starts_as_granule(pack(start)) for pack in [bytes, *PACKERS])


@pytest.mark.parametrize("n_bytes", [512, 8192])
def test_hdf5_may_follow_a_users_block(n_bytes, tmp_path):
    with pytest.importorskip("h5py").File(tmp_path / "a", "w", userblock_size=n_bytes) as file:
        file["v"] = VALUES
    assert starts_as_granule((tmp_path / "a").read_bytes()[:4096]) == (n_bytes < 4096)
    assert np.array_equal(stored(tmp_path / "a", "v"), VALUES)


def test_an_archive_must_hold_one_granule(tmp_path):
    data = written("netCDF", path := tmp_path / "a").read_bytes()
    with tarfile.open(tmp_path / "b", "w:gz", format=tarfile.GNU_FORMAT) as archive:
        archive.add(path)
    with pytest.raises(OSError, match="tar archive"):
        catalog_of(tmp_path / "b")
    path.write_bytes(zipped(data, ["a.nc", "a.xml", "__MACOSX/._a.nc"]))
    assert np.array_equal(stored(path, "v"), VALUES)
    path.write_bytes(zipped(data, ["a.nc", "b.nc"]))
    with pytest.raises(OSError, match=r"a\.nc.*b\.nc.*not of one granule"):
        catalog_of(path)


def test_unpacking_stops_at_its_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(compression, "MAX_UNPACKED_BYTES", 2**20)
    (tmp_path / "a").write_bytes(gzip.compress(bytes(2**21)))
    with pytest.raises(OSError, match="unpacks to over"):
        catalog_of(tmp_path / "a")


@pytest.mark.parametrize("pack", PACKERS)
def test_damaged_compression_is_named(pack, tmp_path):
    data = pack(written("netCDF", path := tmp_path / "a").read_bytes())
    for damaged in (data[:-20], data[:200] + bytes(20) + data[220:]):
        path.write_bytes(damaged)
        with pytest.raises(OSError, match=r"cut short|damaged or incomplete"):
            catalog_of(path)


@pytest.mark.parametrize("kind", ["HDF4", "GeoTIFF", "GRIB"])
def test_a_file_that_is_cut_short_is_refused(kind, tmp_path):
    data = written(kind, path := tmp_path / "a").read_bytes()
    for n_bytes in (20, len(data) // 2, len(data) - 2):
        path.write_bytes(data[:n_bytes])
        with pytest.raises(OSError, match="it is cut short"):
            catalog_of(path)


@pytest.mark.parametrize(
    ("kind", "package"), [("HDF4", "pyhdf"), ("GeoTIFF", "rasterio"), ("GRIB", "eccodes")]
)
def test_an_absent_library_stops_the_fit(kind, package, tmp_path, monkeypatch):
    path = written(kind, tmp_path / "a.hdf")
    monkeypatch.setitem(sys.modules, package, None)
    remedy = rf"{kind} needs {package}.*pip install 'dsspline\[{kind.lower()}\]'"
    with pytest.raises(InputError, match=remedy):
        dsspline.fit(dsspline.Granules(path, bad_files="skip"), NAMES[kind], "x")


def test_threads_hold_files_of_several_formats_open_at_once(tmp_path):
    places = {kind: Location.of(written(kind, tmp_path / kind)) for kind in NAMES}

    def nested(kinds):
        with open_file(places[kinds[0]], "it") as file:
            inner = nested(kinds[1:]) if kinds[1:] else []
            return [file.read(file.catalog.find(NAMES[kinds[0]]).path, ()), *inner]

    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(nested, [[*NAMES, "HDF4"], [*NAMES][::-1]] * 3))
    assert all(np.array_equal(values, VALUES) for own in found for values in own)


@pytest.mark.skipif(sys.platform != "linux", reason="looks for a process by its open files")
def test_a_crash_is_blamed_on_a_file_only_in_a_process_that_has_read_no_other(tmp_path):
    catalog_of(path := written("HDF4", tmp_path / "a"))

    def crash():
        for child in psutil.Process().children():
            with suppress(psutil.Error):
                if any(own.path == str(path) for own in child.open_files()):
                    child.send_signal(signal.SIGSEGV)

    with open_file(Location.of(path), "it") as file:
        crash()
        assert np.array_equal(file.read("v", ()), VALUES)
        crash()
        with pytest.raises(OSError, match="it is damaged, so that pyhdf crashes"):
            file.read("v", ())
    assert np.array_equal(stored(path, "v"), VALUES)


@pytest.mark.slow
def test_worker_processes_read_every_format_and_end_cleanly(tmp_path):
    for kind in NAMES:
        written(kind, tmp_path / kind)
    (tmp_path / "run.py").write_text(
        "import dsspline, distributed\n"
        "if __name__ == '__main__':\n"
        "    with distributed.Client(n_workers=1, threads_per_worker=2, dashboard_address=None):\n"
        f"        for kind, y in {NAMES}.items():\n"
        "            x = 'longitude' if kind == 'GRIB' else 'x'\n"
        "            print(dsspline.fit(kind, y, x).n_obs)\n"
        "    import pyproj\n"
        "    pyproj.Transformer.from_crs(3413, 4326)\n"
    )
    run = subprocess.run([sys.executable, "run.py"], cwd=tmp_path, capture_output=True, text=True)
    assert (run.returncode, run.stdout.split()) == (0, ["48"] * 4), run.stderr
