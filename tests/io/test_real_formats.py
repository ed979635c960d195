"""Real files of many formats, against what the libraries of those formats read."""

from typing import NamedTuple

import numpy as np
import pytest
import xarray as xr
from collecting import read

import dsspline
from dsspline.io.inspection import inspect_file

pytestmark = pytest.mark.filterwarnings("ignore::dsspline.DssplineWarning")


class Product(NamedTuple):
    file: str
    y: str
    count: int
    mean: float
    box: tuple[float, float, float, float]
    needs: str = "netCDF4"


IMERG_6 = "GPM_3IMERGHH_bounds.nc4"
IMERG_7 = "3B-HHR.MS.MRG.3IMERG.20000601-S000000-E002959.0000.V07A.HDF5"
DPR = "2A.GPM.DPR.V9-20211125.20140308-S220950-E234217.000144.V07A.HDF5"
GEDI = "GEDI02_B_2019108080338_O01964_T05337_02_001_01_sub.h5"
HEAT = "mean_temperature_anomaly_0-100_yearly_2021.tif"
# fmt: off
PRODUCTS = [
    Product(IMERG_6, "precipitationCal", 22_500, 0.168809, (-29.95, -15.05, 30.05, 44.95)),
    Product(IMERG_7, "precipitation", 70, 0, (-179.95, -179.05, -89.65, -89.05)),
    Product("madis-hydro.nc", "precip24hr", 642, 0.00316511, (-105.541, -104.589, 39.245, 40.261)),
    Product(HEAT, "band_1", 41_458, 0.330533, (-179.5, 179.5, -84.5, 89.5), "rasterio"),
    Product("geo_em_d01_polarstereo.nc", "HGT_M", 39_601, 240.613,
            (-179.989, 179.994, 43.433, 89.897)),
    Product("rotated_pole.nc", "air_pressure_at_sea_level", 792, 101_468,
            (-87.271, 67.847, 15.5, 76.194), "pyproj"),
    Product("toa_brightness_stereographic.nc", "data", 37_808, 277.393,
            (-67.823, 46.745, 16.818, 78.579)),
    Product("SMAP_L4_SM_aup_UTM_input.h5", "sm_profile_analysis", 17_972, 0.28614,
            (-79.31, -67.08, 0.035, 12.561)),
    Product("H110_1324.nc", "sm", 228_817, 54.1849, (0, 4.996, 50.083, 53.678)),
    Product(GEDI, "BEAM*/cover", 301, 0.0642889, (-44.14, -44.11, -13.75, -13.72)),
    Product(DPR, "FS/PRE/elevation", 100, -47.64, (159.731, 160.734, -66.266, -65.825)),
    Product("reduced_gg.grib", "u10", 13_280, -0.396191, (0, 358.125, -88.572, 88.572), "cfgrib"),
    Product("modis_aod.hdf", "AOD_550_Dark_Target_Deep_Blue_Combined", 33, 0.0722727,
            (-141.558, -84.839, 69.84, 79.199), "pyhdf"),
]
# fmt: on


@pytest.mark.parametrize("product", PRODUCTS, ids=lambda product: product.file[:20])
def test_the_obvious_call_gives_the_count_the_mean_and_the_positions(product, real_data):
    pytest.importorskip(product.needs)
    path = real_data(f"formats/{product.file}")
    model = dsspline.fit(path, product.y, knots=10)
    assert (model.n_obs, model.formula[:7]) == (product.count, "sphere(")
    (position,) = model._state.specification.request.positions
    for names in (position, ("lon", "lat")):
        rows = read(path, product.y, names, positions=(names,)).rows
        assert (len(rows), rows.y.mean()) == (product.count, pytest.approx(product.mean, 5e-6))
        box = [end(rows.x[name]) for name in names for end in (np.min, np.max)]
        np.testing.assert_allclose(box, product.box, atol=6e-4)


@pytest.mark.parametrize(
    ("file", "declare", "count", "mean"),
    [
        ("46097.txt", None, 2_164, 2.18202),
        ("46097h201908qc.txt", {"WVHT": {"fill": 99}}, 744, 1.19477),
    ],
)
def test_a_buoy_gives_its_count_and_mean_through_time(file, declare, count, mean, real_data):
    data = dsspline.Granules(real_data(f"formats/{file}"), declare=declare)
    assert dsspline.fit(data, "WVHT", "time", knots=10).n_obs == count
    assert read(data, "WVHT", ["time"]).rows.y.mean() == pytest.approx(mean, 5e-6)


@pytest.mark.parametrize(
    ("file", "y", "day"),
    [
        (IMERG_6, "precipitationCal", "2020-01-01"),
        (IMERG_7, "precipitation", "2000-06-01"),
        (DPR, "FS/PRE/elevation", "2014-03-08"),
        (GEDI, "BEAM*/cover", "2019-04-18"),
        ("madis-hydro.nc", "precip24hr", "2002-10-08"),
    ],
)
def test_the_rows_have_the_date_of_their_granule(file, y, day, real_data):
    days = read(real_data(f"formats/{file}"), y, ["time"]).rows.x["time"]
    assert set(np.floor(days).astype(int).astype("M8[D]")) == {np.datetime64(day)}


def test_a_mapping_gives_the_positions_that_its_producer_stored(real_data):
    pytest.importorskip("pyproj")
    with xr.open_dataset(real_data("formats/toa_brightness_stereographic.nc")) as data:
        theirs, ours = read(data, "data"), read(data.drop_vars(["lon", "lat"]), "data")
    for name in ("lon", "lat"):
        np.testing.assert_allclose(ours.rows.x[name], theirs.rows.x[name], atol=1e-4)


def test_inspect_suggests_the_levels_of_a_profile(real_data):
    path = real_data("native/MLS-Aura_L2GP-CO_v05-01-c01_2021d043.he5")
    assert "--by Pressure" in inspect_file(path)
