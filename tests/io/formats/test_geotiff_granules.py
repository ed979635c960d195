"""The bands of a GeoTIFF as variables."""

import numpy as np
import pytest
from format_files import catalog_of, real, rows_of, stored, write_tiff

import dsspline
from dsspline.io.bystanders import holds_results

rasterio = pytest.importorskip("rasterio")

VALUES = np.arange(12, dtype="u1").reshape(3, 4)


def test_a_real_global_raster():
    path = real("mean_temperature_anomaly_0-100_yearly_2021.tif")
    rows, _ = rows_of(path, "band_data", "lon", "lat")
    assert (len(rows), rows.y.mean()) == (41_458, pytest.approx(0.330533, abs=1e-6))
    assert (rows.x["lon"].min(), rows.x["lat"].min(), rows.x["lat"].max()) == (-179.5, -84.5, 89.5)


def test_each_band_has_its_own_names_packing_and_tags(tmp_path):
    def describe(file):
        file.descriptions, file.units = ("sst", "wind (m/s)"), ("K", "m/s")
        file.scales, file.offsets = (0.5, 2), (270, 0)
        file.update_tags(1, valid_range="{0,9}", _FillValue="3")

    path = write_tiff(tmp_path / "a.tif", np.stack([VALUES] * 2), describe, nodata=0)
    rows, dropped = rows_of(path, "sst", "wind (m/s)", "band_2")
    kept = np.array([1, 2, 4, 5, 6, 7, 8, 9])
    assert np.array_equal([rows.y, *rows.x.values()], [270 + kept / 2, 2 * kept, 2 * kept])
    assert dropped == {"sst is missing": 2, "sst is outside its valid range": 2}
    band = catalog_of(path).fields["band_1"]
    assert (band.units, band.attrs["dsspline_alias_of"]) == ("K", "sst")
    with pytest.raises(OSError, match="its bands differ"):
        stored(path, "band_data")


@pytest.mark.parametrize("layout", [{}, {"bigtiff": "yes", "endianness": "big"}])
def test_windows_of_a_tiled_stack(layout, tmp_path):
    values = np.random.default_rng(0).normal(size=(3, 40, 50))
    path = write_tiff(tmp_path / "a", values, tiled=True, blockxsize=32, blockysize=16, **layout)
    region = np.s_[1:3, 10:35, 30:50]
    assert np.array_equal(stored(path, "band_data", region), values[region])
    assert catalog_of(path).fields["band_data"].chunks == (1, 16, 32)


@pytest.mark.parametrize("dtype", ["u1", "i2", "f4"])
@pytest.mark.parametrize("kind", ["mask", "alpha"])
def test_masked_pixels_are_missing_and_no_others(kind, dtype, tmp_path):
    values, mask = (VALUES * 23 + 2).astype(dtype), np.where(VALUES % 3, 255, 0).astype("u1")
    if kind == "mask":
        path = write_tiff(tmp_path / "a.tif", values, lambda file: file.write_mask(mask))
    else:
        path = write_tiff(tmp_path / "a.tif", np.stack([values, mask]), alpha="yes")
    rows, dropped = rows_of(path, "band_data", "x")
    assert np.array_equal(rows.y, values[mask > 0])
    assert dropped == {"band_data is missing": 4}


@pytest.mark.parametrize("shear", [0, 300])
def test_pixels_lie_at_their_centres(shear, tmp_path):
    pyproj = pytest.importorskip("pyproj")
    transform = rasterio.Affine(1000, shear, 4e5, shear, -1000, 5e6)
    path = write_tiff(tmp_path / "a.tif", VALUES, crs="EPSG:32633", transform=transform)
    x, y = rasterio.transform.xy(transform, *np.indices((3, 4)).reshape(2, -1))
    lon, lat = pyproj.Transformer.from_crs(32633, 4326, always_xy=True).transform(x, y)
    rows, _ = rows_of(path, "band_1", "x", "y", "lon", "lat")
    assert np.allclose(list(rows.x.values()), [x, y, lon, lat], rtol=1e-12)


def test_a_tiff_without_a_crs_has_axes_and_no_mapping(tmp_path):
    catalog = catalog_of(write_tiff(tmp_path / "a.tif", VALUES, crs=None))
    assert set(catalog.fields) == {"band_1", "band_data", "x", "y"}
    assert "grid_mapping" not in catalog.fields["band_1"].attrs


def test_a_second_image_is_not_passed_over(tmp_path):
    write_tiff(write_tiff(tmp_path / "a.tif", VALUES), VALUES, append_subdataset="yes")
    with pytest.raises(OSError, match="several images"):
        catalog_of(tmp_path / "a.tif")


@pytest.mark.filterwarnings("ignore::dsspline.DssplineWarning")
def test_our_own_map_is_not_taken_for_data(tmp_path):
    write_tiff(tmp_path / "a.tif", np.random.default_rng(0).normal(size=(10, 12)))
    model = dsspline.fit(tmp_path, "band_data", knots=12)
    model.grid(2.0).ss.write(tmp_path / "map.tif")
    assert holds_results(catalog_of(tmp_path / "map.tif"))
    with pytest.warns(dsspline.DssplineWarning, match="Passed over 1 map"):
        assert dsspline.fit(tmp_path, "band_1", knots=12).n_obs == 120
