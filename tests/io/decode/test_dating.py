"""Times that are spread over several variables."""

import datetime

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

WHEN = pd.to_datetime(["2019-12-31 23:59:58", "2020-02-29 06:30:15", "2020-03-01 00:00:00"])
SECONDS = (WHEN - WHEN.normalize()).total_seconds()
DAY = {"year": WHEN.year, "month": WHEN.month, "day": WHEN.day}


def times(data, y="v", **options):
    days = read(data, y, x=["time"], **options).rows.x["time"]
    return pd.to_datetime(np.rint(days * 86_400e3).astype("i8"), unit="ms")


def digits(layout):
    return WHEN.strftime(layout).astype("i8")


TABLES = {
    "year, month and day": (DAY, "D"),
    "down to the second": (DAY | {"Hour": WHEN.hour, "MIN": WHEN.minute, "sec": WHEN.second}, "s"),
    "NDBC": (
        {"mm": WHEN.minute, "YY": WHEN.year, "MM": WHEN.month, "DD": WHEN.day, "hh": WHEN.hour},
        "min",
    ),
    "rain in mm": (DAY | {"mm": [3.0, 0, 70]}, "D"),
    "SeaDAS": ({"year": WHEN.year, "day": WHEN.day_of_year, "msec": SECONDS * 1000}, "s"),
    "day of year": ({"Year": WHEN.year, "DOY": WHEN.day_of_year, "SecondOfDay": SECONDS}, "s"),
    "fractional day": ({"year": WHEN.year, "doy": WHEN.day_of_year + SECONDS / 86_400}, "s"),
    "names of months": (DAY | {"month": WHEN.strftime("%B")}, "D"),
    "prefixes": ({f"obs_{part}": values for part, values in DAY.items()}, "D"),
    "text": ({"Date": WHEN.strftime("%Y-%m-%d"), "Time": WHEN.strftime("%H:%M:%S")}, "s"),
    "objects": ({"date": WHEN.date, "time": WHEN.time}, "s"),
    "durations": ({"date": WHEN.normalize(), "time": WHEN - WHEN.normalize()}, "s"),
    "a whole time beside a date": ({"date": WHEN.normalize(), "time": WHEN.astype(str)}, "s"),
    "an hour that repeats the date's": ({"date": WHEN, "hour": WHEN.hour}, "s"),
    "a date and an hour": ({"date": WHEN.normalize(), "hour": WHEN.hour}, "h"),
    "FIRMS": ({"acq_date": WHEN.strftime("%Y-%m-%d"), "acq_time": digits("%H%M")}, "min"),
    "yyyymmdd": ({"date": digits("%Y%m%d")}, "D"),
    "yyyymmddhhmmss": ({"date": digits("%Y%m%d%H%M%S")}, "s"),
    "yyyymmdd and hhmmss": ({"yyyymmdd": digits("%Y%m%d"), "hhmmss": digits("%H%M%S")}, "s"),
}


@pytest.mark.parametrize("form", ["frame", "csv"])
@pytest.mark.parametrize("name", TABLES)
def test_a_time_is_put_together_from_columns(name, form, tmp_path):
    columns, step = TABLES[name]
    data = pd.DataFrame({"v": [1.0, 2, 3]} | columns)
    if form == "csv":
        if name == "durations":
            data["time"] = WHEN.strftime("%I:%M:%S %p")
        data.to_csv(data := tmp_path / "a.csv", index=False)
    assert open_source(data).variable("time").kind == "time"
    assert list(times(data)) == list(WHEN.floor(step))


def test_impossible_and_missing_parts_are_counted():
    parts = {"year": [2021, 2021, 2021, 9999, 2021], "month": [2, 2, np.nan, 1, 1]}
    data = pd.DataFrame(parts | {"day": [28, 29, 1, 1, 1], "hour": [0, 0, 0, 0, 99], "v": 1.0})
    reading = read(data, x=["time"])
    assert reading.dropped == {"time is missing": 1, "time is not a date": 3}
    assert "time is not a date" in reading.warning


def test_a_year_of_two_digits_is_announced():
    data = pd.DataFrame({"YY": [98, 3], "MM": 1, "DD": 2, "v": 1.0})
    assert list(times(data).year) == [1998, 2003]
    assert "two digits" in read(data, x=["time"]).warning


def test_numbers_keep_their_meaning_under_their_own_names():
    data = pd.DataFrame({"date": digits("%Y%m%d"), "time": [0.5, 1, 2], "v": 1.0})
    rows = read(data, x=["date", "time"], by="date.1YS").rows
    assert rows.x["date"].tolist() == data.date.tolist()
    assert rows.x["time"].tolist() == [0.5, 1, 2]
    assert rows.group.tolist() == [17_897, 18_262, 18_262]


def test_wrf_s_times_are_read(tmp_path):
    stamps = WHEN.strftime("%Y-%m-%d_%H:%M:%S").to_numpy().astype("S19")
    data = xr.Dataset({"Times": ("Time", stamps), "v": (("Time", "x"), np.ones((3, 1)))})
    data.to_netcdf(tmp_path / "wrfout.nc")
    assert list(times(data)) == list(times(tmp_path / "wrfout.nc")) == list(WHEN)


@pytest.mark.parametrize("as_duration", [False, True])
def test_offsets_survive_stacking(as_duration):
    seconds = np.array([[-60, 60], [0, 7200], [5, 6]])
    offsets = (seconds.astype("m8[s]"), {}) if as_duration else (seconds, {"units": "second"})
    dims = ("time", "n")
    data = xr.Dataset({"v": (dims, np.ones((3, 2))), "sst_dtime": (dims, *offsets)}, {"time": WHEN})
    assert list(times(data)) == list(WHEN.repeat(2) + pd.to_timedelta(seconds.ravel(), "s"))


def test_times_that_the_metadata_do_not_tell_apart_are_asked_about():
    hours = ("n", [0, 1], {"units": "hours since 2020-01-01"})
    with pytest.raises(InputError, match="can mean start, end"):
        times(xr.Dataset({"v": ("n", [1.0, 2]), "start": hours, "end": hours}))


@pytest.mark.parametrize("year", [1850, 2020, 2150])
def test_a_modern_julian_date_keeps_its_day(year, tmp_path):
    date, units = cftime.DatetimeJulian(year, 6, 1, 12), "hours since 1-1-1"
    counts = ("n", [cftime.date2num(date, units)], {"units": units, "calendar": "julian"})
    path = write(xr.Dataset({"v": ("n", [1.0]), "time": counts}), tmp_path / "a.nc")
    objects = xr.Dataset({"v": ("n", [1.0]), "time": ("n", [date])})
    assert times(path)[0] == times(objects)[0] == datetime.datetime(year, 6, 1, 12)


def test_gpm_s_scan_times(real_data):
    path = real_data("formats/2A.GPM.DPR.V9-20211125.20140308-S220950-E234217.000144.V07A.HDF5")
    with netCDF4.Dataset(path) as file:
        seconds = file["FS/ScanTime/SecondOfDay"][:].data
    expected = pd.Timestamp("2014-03-08") + pd.to_timedelta(seconds.repeat(10), "s")
    assert abs(times(path, "FS/PRE/elevation") - expected).max() <= pd.Timedelta("1ms")


@pytest.mark.parametrize(
    ("name", "y", "start"),
    [
        ("GEDI02_B_2019108080338_O01964_T05337_02_001_01_sub.h5", "BEAM*/cover", "2019-04-18 08"),
        (
            "3B-HHR.MS.MRG.3IMERG.20000601-S000000-E002959.0000.V07A.HDF5",
            "precipitation",
            "2000-06",
        ),
        ("46097h201908qc.txt", "WVHT", "2019-08"),
    ],
)
def test_real_files_start_when_their_names_say(real_data, name, y, start):
    assert times(real_data(f"formats/{name}"), y).min().floor("h") == pd.Timestamp(start)


def test_madis_is_dated_by_its_observations(real_data):
    path = real_data("formats/madis-hydro.nc")
    with netCDF4.Dataset(path) as file:
        seconds = file["observationTime"][:].data[~file["precip24hr"][:].mask]
    assert list(times(path, "precip24hr")) == list(pd.to_datetime(seconds, unit="s"))


def test_a_bare_number_beside_a_date_is_asked_about():
    data = xr.Dataset({"v": ("n", [1.0]), "date": ("n", [20200101]), "time": ("n", [1230])})
    with pytest.raises(InputError, match="--declare time:units='hhmm'"):
        read(data, x=["v"], by="time.1h")
    data.time.attrs["units"] = "hhmm"
    assert times(data)[0] == pd.Timestamp("2020-01-01 12:30")


def test_a_date_s_own_time_is_not_overruled_in_silence():
    reading = read(pd.DataFrame({"v": 1.0, "date": WHEN, "hour": 12}), x=["time"])
    np.testing.assert_allclose(reading.rows.x["time"] % 1 * 86_400, SECONDS, atol=1e-3)
    assert "times of day of their own" in reading.warning


@pytest.mark.parametrize("amount", ["hours", "hr", "minutes"])
def test_an_amount_beside_a_date_is_no_time_of_day(amount):
    table = pd.DataFrame({"date": pd.to_datetime(["1970-01-02"] * 2), amount: [7, 80], "v": 1.0})
    assert read(table, x=["time"]).rows.x["time"].tolist() == [1, 1]


def test_a_day_without_a_known_month_is_announced():
    table = pd.DataFrame({"Year": [1970], "Mth": [2], "Day": [1], "v": [1.0]})
    assert read(table, x=["time"]).rows.x["time"].tolist() == [31]
    assert "No month was found" in read(table.rename(columns={"Mth": "Mois"}), x=["time"]).warning


def test_a_date_that_gains_its_hour_is_marked_for_older_models():
    source = open_source(pd.DataFrame({"date": pd.to_datetime(["1970-01-02"]), "hour": 7}))
    names = ["time", "date", "time.1D"]
    assert [source.variable(name).corrected for name in names] == [True, False, False]
