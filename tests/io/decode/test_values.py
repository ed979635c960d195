"""One meaning for stored values, whichever way they are opened."""

import cftime
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from collecting import read
from swath_files import write

from dsspline.errors import InputError
from dsspline.io.sources import open_source

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def dataset(**variables):
    variables = {name: ("n", *given) for name, given in variables.items()}
    n = len(next(iter(variables.values()))[1])
    return xr.Dataset({"x": ("n", np.arange(n, dtype=float)), "v": ("n", np.ones(n))} | variables)


def days(*dates):
    return (pd.to_datetime(dates, format="ISO8601") - pd.Timestamp(0)) / pd.Timedelta("1D")


@pytest.fixture(params=["file", "decoded", "undecoded", "chunked", "zarr 2", "zarr 3"])
def opened(request, tmp_path):
    def open_(stored):
        path = write(stored, tmp_path / "data.nc")
        if request.param == "file":
            return path
        data = xr.load_dataset(path, decode_cf=request.param != "undecoded")
        if request.param.startswith("zarr"):
            data.to_zarr(tmp_path / "data.zarr", zarr_format=int(request.param[-1]))
            return tmp_path / "data.zarr"
        return data.chunk(n=2) if request.param == "chunked" else data

    return open_


def test_packed_values_agree_with_netcdf4(opened, tmp_path):
    attrs = {"scale_factor": np.float32(0.01), "add_offset": np.float32(273.15)}
    attrs |= {"_FillValue": np.int16(-32768), "valid_range": np.int16([-200, 3000])}
    data = opened(dataset(v=(np.int16([-32768, -201, -200, 5, 3000, 3001]), attrs)))
    with netCDF4.Dataset(tmp_path / "data.nc") as file:
        expected = file["v"][:].compressed()
    reading = read(data, x=["x"])
    np.testing.assert_allclose(reading.rows.y, expected, rtol=2e-7)
    assert reading.dropped == {"v is missing": 1, "v is outside its valid range": 2}
    assert reading.warning is None
    assert open_source(data).variable("v").attrs == {}


def test_unsigned_values_keep_their_upper_half(opened):
    attrs = {"_Unsigned": "true", "scale_factor": 0.5, "_FillValue": np.int16(-1)}
    stored = np.uint16([1, 40_000, 65_530, 65_531, 65_535]).view(np.int16)
    data = opened(dataset(v=(stored, attrs | {"valid_range": np.int16([0, -6])})))
    assert read(data, x=["x"]).rows.y.tolist() == [0.5, 20_000, 32_765]


def test_packed_quality_values_compare_exactly(opened):
    attrs = {"scale_factor": np.float32(0.01), "_FillValue": np.uint8(255)}
    data = opened(dataset(qa=(np.uint8([7, 29, 57, 70]), attrs)))
    for place, hundredths in enumerate([7, 29, 57, 70]):
        rows = read(data, x=["x"], where=f"qa == {hundredths / 100}").rows
        assert rows.x["x"].tolist() == [place]


def test_a_value_that_was_never_written_is_left_out_with_a_warning(opened):
    reading = read(opened(dataset(v=(np.float32([1, 9.969209968386869e36, 2]),))), x=["x"])
    assert reading.rows.y.tolist() == [1, 2]
    assert "v is an undeclared fill value (1 row)" in reading.warning


@pytest.mark.parametrize(
    ("attrs", "counts", "dates"),
    [
        ({"units": "hours since 2020-01-01T02:00:00+02:00"}, [0, 36], ["2020", "2020-01-02T12"]),
        (
            {"units": "days since 2020-02-28", "calendar": "noleap"},
            [0, 1],
            ["2020-02-28", "2020-03"],
        ),
        (
            {"units": "days since 2020-01-01", "calendar": "360_day"},
            [1, 360],
            ["2020-01-02", "2021"],
        ),
        (
            {"units": "days since 2020-01-01", "calendar": "julian"},
            [0, 1],
            ["2020-01-01", "2020-01-02"],
        ),
    ],
)
def test_times_become_real_dates(opened, attrs, counts, dates):
    rows = read(opened(dataset(time=(np.array(counts, float), attrs))), x=["time"]).rows
    np.testing.assert_allclose(rows.x["time"], days(*dates), rtol=0, atol=1e-10)


def test_a_missing_time_that_xarray_wrote_is_not_a_date(tmp_path):
    dataset(time=(np.array(["2020", "NaT"], "M8[ns]"),)).to_netcdf(tmp_path / "data.nc")
    assert read(tmp_path / "data.nc", x=["time"]).dropped == {"time is missing": 1}


def test_an_ancient_origin_puts_each_hour_in_its_own_period():
    units = "hours since 1-1-1 00:00:0.0"
    hours = cftime.date2num(cftime.datetime(2020, 1, 1), units) + np.arange(48.0)
    rows = read(dataset(time=(hours, {"units": units})), x=["x"], by="time.1h").rows
    np.testing.assert_allclose(rows.group, days("2020")[0] + np.arange(48) / 24, rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("period", "starts"),
    [
        ("1D", ["1969-12-31", "2020-02-29", "2020-03-01"]),
        ("6h", ["1969-12-31T06", "2020-02-29T18", "2020-03-01"]),
        ("1W", ["1969-12-29", "2020-02-24", "2020-02-24"]),
        *((month, ["1969-12", "2020-02", "2020-03"]) for month in ("1MS", "1M", "month")),
        ("3MS", ["1969-10", "2020-01", "2020-01"]),
        ("year", ["1969", "2020", "2020"]),
    ],
)
def test_periods_are_labelled_by_their_start(period, starts):
    times = np.array(["1969-12-31T07", "2020-02-29T23:59:59.999", "2020-03-01", "NaT"], "M8[ns]")
    data = dataset(time=(times,))
    reading = read(data, x=["x"], by=f"time.{period}")
    assert reading.rows.group.tolist() == days(*starts).tolist()
    assert sum(reading.dropped.values()) == 1
    variable = open_source(data).group_variable(f"time.{period}")
    assert (variable.name, variable.kind) == ("time", "time")


@pytest.mark.parametrize("by", ["time.fortnight", "time.0D", "time.5m", "x.1D"])
def test_what_is_not_a_period_is_refused(by):
    with pytest.raises(InputError, match=r"not a period|needs dates"):
        read(dataset(time=(np.array(["2020"], "M8[ns]"),)), x=["x"], by=by)


def test_a_range_in_physical_units_is_recognised():
    attrs = {"scale_factor": 0.01, "add_offset": 300.0, "valid_range": np.float32([150, 350])}
    rows = read(dataset(v=(np.int16([-15_001, -15_000, 0, 5_001]), attrs)), x=["x"]).rows
    assert rows.y.tolist() == [150, 300]


def test_values_changed_after_decoding_are_not_rounded_to_their_old_packing():
    data = xr.decode_cf(dataset(v=(np.int16([10, 20]), {"scale_factor": 0.1})))
    data.v.values = data.v.values + 0.0123
    np.testing.assert_allclose(read(data, x=["x"]).rows.y, [1.0123, 2.0123])


def test_a_packed_pole_is_a_latitude():
    tenths = {"scale_factor": np.float32(0.1)}
    data = dataset(lon=(np.int16([0, 10]), tenths), lat=(np.int16([900, -900]), tenths))
    assert read(data).rows.x["lat"].tolist() == [90, -90]


def test_a_likely_fill_value_is_used_but_pointed_out():
    reading = read(dataset(v=([1.0, -9999.0, -9999.0],)), x=["x"])
    assert len(reading.rows) == 3
    assert "v is -9999, which looks like an undeclared fill value, in 2 rows" in reading.warning
