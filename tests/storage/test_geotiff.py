"""GeoTIFFs, as GDAL and rioxarray read them."""

import struct
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from references import on_globe

import dsspline
from dsspline.storage import geotiff

rasterio = pytest.importorskip("rasterio", reason="needs the extra `geotiff`")


@pytest.fixture(autouse=True)
def _in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def model():
    rows = xr.Dataset({name: ("row", own) for name, own in on_globe(600).items()})
    rows.v.attrs["units"] = "K"
    rows["time"] = "row", pd.date_range("2020-01-01", periods=600, freq="4min")
    return rows.ss.fit("v", knots=20, by="time.1D")


def test_rioxarray_places_it_across_the_dateline(model):
    rioxarray = pytest.importorskip("rioxarray", reason="needs the extra `test`")
    cells = model.grid(0.1, (179.3, -178.9, 40, 41.2))
    cells = cells.where(cells.lat < 41)
    cells.ss.write("map.tif")
    with rioxarray.open_rasterio("map.tif") as image:
        assert image.rio.crs.to_epsg() == 4326 and np.isnan(image.rio.nodata)
        assert tuple(image.rio.transform())[:6] == (0.1, 0, 179.3, 0, -0.1, 41.2)
        np.testing.assert_allclose(image.x, cells.lon)
        assert_array_equal(image, np.concatenate([cells.v, cells.v_se])[:, ::-1])


def test_the_bands_say_what_they_are(model):
    model.grid(30).ss.write("map.TIFF")
    with rasterio.open("map.TIFF") as file:
        days = ["time=2020-01-01", "time=2020-01-02"]
        assert file.descriptions == tuple(f"{name} {day}" for name in ("v", "v_se") for day in days)
        assert file.units == ("K",) * 4 and tuple(file.bounds) == (-180, -90, 180, 90)
        assert file.tags()["dsspline_formula"] == "sphere(lon, lat)"
        assert file.tags(4)["time_bnds"] == "2020-01-02/2020-01-03"
        assert file.tags(4)["long_name"].startswith("standard error")


def test_a_large_map_is_computed_once_in_slabs_and_is_cloud_optimised(monkeypatch):
    values, seen = np.random.default_rng(0).random((2, 1100, 600), np.float32).round(1), []
    coordinates = {"lon": np.arange(1100) / 10 + 0.05, "lat": np.arange(600) / 10 + 0.05}
    cells = xr.DataArray(values, coordinates, ("k", "lon", "lat")).chunk(k=1, lon=300, lat=250)
    lazy = cells.data.map_blocks(lambda own: seen.append(own.size) or own, meta=values[:0])
    monkeypatch.setattr(geotiff, "_SLAB_BYTES", 1_500_000)
    cells.copy(data=lazy).ss.write("map.tif")
    assert sum(seen) == values.size
    with rasterio.open("map.tif") as file:
        assert_array_equal(file.read(), values.transpose(0, 2, 1)[:, ::-1])
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG" and file.overviews(1) == [2, 4]
        starts = [
            int(file.get_tag_item("BLOCK_OFFSET_0_0", "TIFF", 1, ovr=k)) for k in (1, 0, None)
        ]
    # The directory comes first, and then the pixels from the coarsest to the finest.
    assert struct.unpack("<I", Path("map.tif").read_bytes()[4:8])[0] < 300
    assert starts == sorted(starts)


def test_a_selection_keeps_its_place(model):
    cells = model.grid(10, (160, -160, -20, 20)).v.isel(time=0)
    wrapped = cells.assign_coords(lon=(cells.lon + 180) % 360 - 180)
    for part, bounds in [
        (cells.isel(lat=[1], lon=slice(None, 0, -1)), (170, -10, 200, 0)),
        (cells.coarsen(lat=2, lon=2).mean(), (160, -20, 200, 20)),
        (wrapped, (160, -20, 200, 20)),
    ]:
        part.ss.write("map.tif", overwrite=True)
        with rasterio.open("map.tif") as file:
            assert tuple(file.bounds) == bounds and file.crs.to_epsg() == 4326


def test_a_plane_has_its_first_predictor_across_and_no_reference_system():
    east, north = np.random.default_rng(0).uniform(0, [[4], [2]], (2, 200))
    rows = {"e": east, "n": north, "v": east + 10 * north}
    cells = dsspline.fit(rows, "v", "thinplate(e, n)", knots=10).grid(1, se=False)
    with pytest.warns(dsspline.DssplineWarning, match="no coordinate reference system"):
        cells.ss.write("map.tif")
    with rasterio.open("map.tif") as file:
        assert file.crs is None and tuple(file.bounds) == (0, 0, 4, 2)
        np.testing.assert_allclose(file.read(1)[0], [15.5, 16.5, 17.5, 18.5])


def test_what_it_cannot_hold_is_refused(model):
    cells = model.grid(30)
    for dataset, message in [
        (model.grid(7), "along 'lon' are uneven.*divides the region"),
        (cells.isel(lat=[0, 1, 3]), "along 'lat' are uneven"),
        (cells.isel(lat=slice(0)), "needs some numbers along 'lat'"),
        (model.predict({"lon": [1, 2], "lat": [3, 4]}), "holds a grid"),
        (cells.assign(zonal=cells.v.mean("lon")), "'zonal' is float64 on"),
        (cells.assign(word=cells.v.compute().astype(str)), "'word' is <U"),
        (cells.expand_dims(member=501), "2,004 bands"),
    ]:
        with pytest.raises(dsspline.DssplineError, match=message):
            dataset.ss.write("map.tif")
    assert not list(Path().iterdir())


def test_only_an_earlier_map_is_replaced_and_only_by_a_whole_one(model):
    def interrupt(block):
        raise KeyboardInterrupt

    cells = model.grid(30)
    for own in (cells, cells.v, cells.v + 1, cells):
        own.ss.write("map.tif")
    earlier = Path("map.tif").read_bytes()
    with pytest.raises(KeyboardInterrupt):
        cells.v.copy(data=cells.v.data.map_blocks(interrupt, meta=np.empty(0))).ss.write("map.tif")
    assert Path("map.tif").read_bytes() == earlier and len(list(Path().iterdir())) == 1

    profile = {"width": 1, "height": 1, "count": 1, "dtype": "uint8"}
    with rasterio.open("scene.tif", "w", transform=rasterio.Affine.scale(2), **profile):
        pass
    with pytest.raises(dsspline.DssplineError, match="holds data"):
        cells.ss.write("scene.tif")
    cells.ss.write("scene.tif", overwrite=True)


def test_a_disk_that_fills_with_the_last_tile_leaves_the_earlier_map():
    resource = pytest.importorskip("resource")
    centres = np.arange(1024) / 100
    cells = xr.DataArray(np.random.default_rng(0).random((1024, 1024), np.float32))
    cells = cells.rename(dim_0="lat", dim_1="lon").assign_coords(lat=centres, lon=centres)
    cells.ss.write("map.tif")
    earlier, limits = Path("map.tif").read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(earlier) - 500, limits[1]))
    try:
        with pytest.raises(dsspline.DssplineError, match="earlier copy is unchanged"):
            cells.ss.write("map.tif")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert Path("map.tif").read_bytes() == earlier


def test_a_missing_extra_is_named(model, monkeypatch):
    monkeypatch.setattr(geotiff, "find_spec", lambda name: None)
    with pytest.raises(dsspline.DssplineError, match=r"pip install 'dsspline\[geotiff\]'"):
        model.grid(30).ss.write("map.tif")
