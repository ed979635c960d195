"""The arrays and tables of HDF4 files."""

import numpy as np
import pytest
from format_files import catalog_of, real, rows_of, stored, write_hdf4

SD = pytest.importorskip("pyhdf.SD")

VALUES = np.arange(12, dtype="i2").reshape(3, 4)


def test_a_real_modis_swath():
    rows, _ = rows_of(real("modis_aod.hdf"), "AOD_550_Dark_Target_Deep_Blue_Combined", "lon", "lat")
    assert (len(rows), rows.y.mean()) == (33, pytest.approx(0.0722727, abs=1e-7))
    assert (rows.x["lon"].min(), rows.x["lat"].max()) == pytest.approx((-141.558, 79.199), abs=1e-3)


def test_attributes_keep_their_types_and_scales_are_variables(tmp_path):
    path = write_hdf4(tmp_path / "a.hdf", {"v": (VALUES, ("lat", "pixel"))})
    file = SD.SD(str(path), SD.SDC.WRITE)
    array = file.select("v")
    array.attr("scale_factor").set(SD.SDC.FLOAT32, 0.1)
    array.setrange(0, 10)
    array.dim(0).setscale(SD.SDC.FLOAT64, [5.0, 6.0, 7.0])
    array.dim(1).setstrs("a dimension with no scale", "1", "")
    array.endaccess()
    file.end()
    catalog = catalog_of(path)
    assert {name: own.dims for name, own in catalog.fields.items()} == {
        "v": ("lat", "pixel"),
        "lat": ("lat",),
    }
    attrs = catalog.fields["v"].attrs
    assert (attrs["scale_factor"].dtype, attrs["valid_range"].dtype) == ("f4", "i2")
    assert attrs["dsspline_container"] == "HDF4"
    assert stored(path, "lat").tolist() == [5, 6, 7]


def test_arrays_of_one_name_are_all_reached(tmp_path):
    arrays = {"day/v": (VALUES, ()), "night/deep/v": (-VALUES, ()), "lat": (VALUES + 1, ())}
    path = write_hdf4(tmp_path / "a.hdf", arrays)
    assert np.array_equal(stored(path, "day/v"), VALUES)
    rows, _ = rows_of(path, "night/deep/v", "lat")
    assert np.array_equal(rows.y, 1 - rows.x["lat"])


def test_positions_and_packing_in_tables_as_cloudsat_has_them(tmp_path):
    metadata = """GROUP=SwathStructure GROUP=SWATH_1 SwathName="2B"
        GROUP=GeoField OBJECT=GeoField_1 GeoFieldName="Latitude" DimList=("nray")
        END_OBJECT=GeoField_1 END_GROUP=GeoField
        GROUP=DataField OBJECT=DataField_1 DataFieldName="Z" DimList=("nray","nbin")
        END_OBJECT=DataField_1 END_GROUP=DataField END_GROUP=SWATH_1 END_GROUP=SwathStructure"""
    tables = {"2B/Geolocation Fields/Latitude": (np.float32([5, 6, 7]), "")}
    for name, value in {"factor": 100, "offset": 2, "missing": 8}.items():
        tables[f"2B/Swath Attributes/Z.{name}"] = (np.float32([value]), "Attr0.0")
    square = np.arange(9, dtype="i2").reshape(3, 3)
    arrays = {"2B/Data Fields/Z": (square, ("nray:2B", "nbin:2B"))}
    rows, _ = rows_of(write_hdf4(tmp_path / "a.hdf", arrays, tables, metadata), "Z", "lat")
    assert np.allclose(rows.y, (np.arange(8) - 2) / 100)
    assert rows.x["lat"].tolist() == [5, 5, 5, 6, 6, 6, 7, 7]
