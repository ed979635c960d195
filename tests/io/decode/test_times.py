"""The origin of CF time units, with its hour and its zone, as UDUNITS reads it."""

import re

import numpy as np
import pytest
import xarray as xr
from collecting import read

from dsspline.errors import InputError
from dsspline.io.decode.times import clock

NEW_YEAR_2020 = 18_262  # Days since 1970.


@pytest.mark.parametrize(
    ("time", "hours_in_utc"),
    [
        (" 00:00:00 -6:00", 6),
        (" 00:00:00 -06:00", 6),
        (" 00:00:00 -6", 6),
        (" 00:00:00 +5:30", -5.5),
        (" 00:00:00 +530", -5.5),
        ("T00:00:00.000+0100", -1),
        (" 12", 12),
        ("T12Z", 12),
        (" 12 -6:00", 18),
        ("  12:00:00", 12),
    ],
)
def test_the_hour_and_the_zone_of_an_origin_count(time, hours_in_utc):
    days = clock(f"hours since 2020-01-01{time}").days(np.zeros(1))
    assert 24 * (days[0] - NEW_YEAR_2020) == pytest.approx(hours_in_utc, abs=1e-6)


@pytest.mark.parametrize(
    "units",
    [
        "seconds since 1992-10-8 15:15:42.5 -6:00",
        "Seconds since 1993-1-1 00:00:00.0 0",
        "seconds since 1970-01-01 00:00:00 UTC",
        "hours since 20200101T120000Z",
        "hours since 20200101 12",
        "days since 2020-01-01 1200",
        "days since 2020-01-01 00:00:00 05:30",
        "days since 2020",
        "days since 2020-03",
        "weeks since 2020-01-01",
        "hours after 2020-01-01",
        "minutes from 2020-01-01",
        "msec ref 2020-01-01",
        "3 hours since 2020-01-01",
        "hours since 1-1-1 00:00:0.0",
        "days since -4713-01-01 12:00",
    ],
)
def test_units_are_read_as_udunits_reads_them(units):
    unit = pytest.importorskip("cf_units").Unit
    counts = np.array([0.0, 1000.0])
    # UDUNITS has these synonyms of "since", but cf_units converts only by that word.
    same = re.sub(" (after|from|ref) ", " since ", units)
    expected = unit(same).convert(counts, unit("days since 1970-01-01"))
    np.testing.assert_allclose(clock(units).days(counts), expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    "origin",
    ["1-1-2020", "01-Jan-2020", "January 1, 2020 00:00 UTC", "2020/01/01", "2020-01-01_00"],
)
def test_other_ways_to_write_an_origin(origin):
    assert clock(f"days since {origin}").days(np.zeros(1)) == NEW_YEAR_2020


def series(units, counts=(0.0, 1.0, 13.0), **attrs):
    return xr.Dataset({"v": ("n", np.ones(3)), "t": ("n", list(counts), {"units": units} | attrs)})


@pytest.mark.parametrize("calendar", ["standard", "360_day", "360", "noleap"])
def test_months_are_those_of_the_calendar(calendar):
    reading = read(series("months since 2020-01-01", calendar=calendar), x=["t"])
    assert (reading.rows.x["t"] - NEW_YEAR_2020).tolist() == [0, 31, 366 + 31]
    assert (reading.warning is None) == calendar.startswith("360")


@pytest.mark.parametrize(
    "origin",
    [
        "2-3-1970",
        "2020-02-30",
        "2020-01-01 12:00 EST",
        "2020-001",
        "0000-00-00",
        "2020-01-01 25:00",
    ],
)
def test_an_origin_that_is_in_doubt_is_refused(origin):
    with pytest.raises(InputError, match=r"cannot be read as dates.*--declare t:units="):
        read(series(f"days since {origin}"), x=["t"])


def test_an_unknown_calendar_is_refused():
    with pytest.raises(InputError, match="calendar 'martian'"):
        read(series("days since 2020-01-01", calendar="martian"), x=["t"])


def test_a_count_from_no_date_is_numbers_and_says_so():
    reading = read(series("days since planting"), x=["t"])
    assert reading.rows.x["t"].tolist() == [0, 1, 13]
    assert "plain numbers" in reading.warning
