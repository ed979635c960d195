"""The star discrepancy and the rules for the number of knots."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dsspline.bases.dense.basis import default_knots
from dsspline.bases.dense.selection import discrepancy
from dsspline.errors import InputError
from dsspline.selection import ma_knots, meng_knots, star_discrepancy


def by_enumeration(points):
    corners = np.array(list(product(*(np.append(column, 1) for column in points.T))))[:, None]
    volumes = corners.prod(axis=2).ravel()
    inside, within = ((test(points, corners)).all(axis=2).mean(axis=1) for test in TESTS)
    return max((volumes - inside).max(), (within - volumes).max())


TESTS = (np.less, np.less_equal)


@pytest.mark.parametrize("d", [1, 2, 3, 4])
@pytest.mark.parametrize("decimals", [1, 15])
def test_discrepancy_of_a_few_points_is_exact(d, decimals):
    for points in np.random.default_rng(d).random((8, 9, d)).round(decimals):
        np.testing.assert_allclose(star_discrepancy(points), by_enumeration(points), atol=1e-14)


def test_a_centred_lattice_has_its_known_discrepancy():
    ticks = (np.arange(8) + 0.5) / 8
    assert star_discrepancy(list(product(ticks, ticks))).upper == pytest.approx(1 - (15 / 16) ** 2)


def test_a_search_that_is_cut_short_still_brackets_the_value(monkeypatch):
    monkeypatch.setattr(discrepancy, "_WORK", 1e5)
    points = np.random.default_rng(0).random((40, 3))
    lower, upper = star_discrepancy(points)
    assert 0 < lower <= by_enumeration(points) < upper < 1


def test_tables_are_scaled_by_their_box():
    unit = np.random.default_rng(0).random((20, 2))
    frame = pd.DataFrame(unit * [360, 180] - [180, 90], columns=["lon", "lat"])
    for table in (frame, xr.Dataset.from_dataframe(frame), frame.to_dict("list")):
        found = star_discrepancy(table, box=[(-180, 180), (-90, 90)])
        np.testing.assert_allclose(found, by_enumeration(unit))


@pytest.mark.parametrize(
    ("points", "box", "message"),
    [
        ([], None, "must be numbers"),
        ({"k": ["a", "b"]}, None, "must be numbers"),
        ([0.5, 1.5], None, "outside the box"),
        ([0.5, np.nan], None, "missing"),
        ([[0.5, 0.5]], [(0, 1)], "each of 2 axes"),
        ([0.5], [(1, 0)], r"\(low, high\)"),
    ],
)
def test_bad_points_are_refused(points, box, message):
    with pytest.raises(InputError, match=message):
        star_discrepancy(points, box)


def test_rules_give_the_papers_numbers():
    assert (ma_knots(1600), ma_knots(5000, 5), ma_knots(2**14, 5)) == (52, 33, 43)
    assert (meng_knots(512), default_knots(512), default_knots(173_405)) == (20, 80, 292)
    assert ma_knots(5) == 5
    with pytest.raises(InputError, match="positive"):
        meng_knots(0)
