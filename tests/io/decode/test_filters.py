"""The where= filter."""

import numpy as np
import pytest
from collecting import read

from dsspline.errors import InputError

DATA = {
    "v": np.arange(6.0),
    "x": np.zeros(6),
    "qa": np.float32([0.7, 0.74, 0.75, 1.0, np.nan, 0.2]),
    "flags": np.uint8([0, 1, 2, 3, 200, 255]),
    "big": np.int64([2**60, 2**60 + 1] * 3),
    "mode": np.array(["day", "night", "day", "", "twilight", "a `b`"]),
    "time": np.arange("2020-01-30", "2020-02-05", dtype="M8[D]"),
    "odd name": np.arange(6),
}


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ("qa >= 0.7", [0, 1, 2, 3]),
        ("0.7 < qa <= 0.75", [1, 2]),
        ("not qa > 0.7", [0, 5]),
        ("qa > 0.9 or flags == 200", [3, 4]),
        ("(qa > 0.7) & ~(flags == 2)", [1, 3]),
        ("flags & 1 == 0", [0, 2, 4]),
        ("(flags >> 1) & 0b11 == 1", [2, 3]),
        ("not flags & (1 << 7)", [0, 1, 2, 3]),
        ("flags + 100 > 256", [4, 5]),
        ("flags > -1 and flags != 300 and flags % 2 == 1", [1, 3, 5]),
        ("big & 1", [1, 3, 5]),
        ("flags in [1, 3] or mode in ('twilight',)", [1, 3, 4]),
        ("mode not in ['day']", [1, 4, 5]),
        ("mode == 'a `b`'", [5]),
        ("'2020-01-31' <= time < '2020-02-02T00:00:01'", [1, 2, 3]),
        ("time == '2020-02-01T01:00+01:00'", [2]),
        (" abs(`odd name` - 2) <= 1\n and v > 1", [2, 3]),
        ("v < 9 ** 9 ** 9 ** 9", [0, 1, 2, 3, 4, 5]),
    ],
)
def test_filters_keep_these_rows_and_count_the_rest(where, kept):
    reading = read(DATA, x=["x"], where=where)
    assert reading.rows.y.tolist() == kept
    assert sum(reading.dropped.values()) == 6 - len(kept)
    assert reading.warning is None


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("qa = 1", "cannot be read"),
        ("", "not a name"),
        ("-" * 5_000 + "qa", "cannot be read"),
        ("qa > 0 or " * 2_000, "up to 10,000 characters"),
        ("quality > 1", "no variable 'quality'.*qa"),
        ("print('x')", "not a name"),
        ("qa.real > 0", "not a name"),
        ("qa > 0.5 & flags < 2", "Use 'and'"),
        ("qa & 1", "not whole"),
        ("mode == 1", "text with a number"),
        ("time > 2020", "not a date"),
        ("time > '01/02/2020'", "not a date"),
        ("mode", "not a condition"),
        ("qa > 5", r"no usable rows.*rejected by the filter \(5 rows\)"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_filters_are_explained(where, message):
    with pytest.raises(InputError, match=message):
        read(DATA, x=["x"], where=where)
