"""The origin of CF time units, with its hour and its zone, as UDUNITS reads it."""

import numpy as np
import pytest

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
