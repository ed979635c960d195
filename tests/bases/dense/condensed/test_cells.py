"""Cells and their stand-in points, against sums taken straight from the rows."""

from functools import reduce

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dsspline.bases.dense.condensed.cells import Condensing
from dsspline.bases.dense.condensed.grid import CellAxis, Grid
from dsspline.bases.dense.condensed.stand_ins import StandIns
from dsspline.core.rows import Rows

N = 600


def grid_of(d, count=3):
    return Grid(tuple(CellAxis(name, 2.0, 4 / count, count) for name in "abc"[:d]), 5.0, 1 / count)


def rows_of(d):
    random = np.random.default_rng(d)
    x = {name: random.uniform(2, 6, N) for name in "abc"[:d]}
    y = sum(np.sin(values) for values in x.values()) + random.normal(5, 1, N)
    labels = random.choice(np.array(["p", "q", "r"], object), N)
    return Rows(x | {"k": labels}, y, random.uniform(0.1, 3, N), random.integers(2, size=N))


def condense(grid, *parts):
    condensing = Condensing(grid, ("k",))
    return condensing.whole(reduce(condensing.merge, map(condensing.summarise, parts)))


def plain_moments(grid, rows):
    places = np.array([(rows.x[axis.name] - axis.low) / axis.step for axis in grid.axes])
    v = np.vstack([np.ones(len(rows)), places % 1 - 0.5, rows.y - grid.centre])
    first, second = np.triu_indices(len(v))
    products = pd.DataFrame((v[first] * v[second] * rows.weights).T)
    return products.groupby([rows.group, rows.x["k"], *places // 1]).sum().to_numpy()


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("count", [3, 4_000], ids=["full", "sparse"])
def test_occupied_cells_hold_the_moments_of_their_rows(d, count):
    grid, rows = grid_of(d, count), rows_of(d)
    np.testing.assert_allclose(condense(grid, rows).moments, plain_moments(grid, rows), atol=1e-10)


@settings(max_examples=25)
@given(st.sets(st.integers(1, N - 1), max_size=12), st.booleans())
def test_cells_do_not_depend_on_how_the_rows_are_cut(cuts, by_label):
    grid, rows = grid_of(2), rows_of(2)
    order = np.argsort(rows.x["k"])[::-1] if by_label else np.arange(N)
    cells = condense(grid, *(rows[part] for part in np.split(order, sorted(cuts))))
    np.testing.assert_allclose(cells.moments, plain_moments(grid, rows), atol=1e-12)
    counts = pd.Series(rows.y).groupby([rows.group, rows.x["k"]]).size()
    assert dict(
        zip(zip(*cells.strata.labels, strict=True), cells.strata.counts, strict=True)
    ) == dict(counts)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_coarsening_equals_condensing_into_wider_cells(d):
    grid, rows = grid_of(d, 5), rows_of(d)
    expected = plain_moments(grid.doubled(), rows)
    np.testing.assert_allclose(condense(grid, rows).coarsened().moments, expected, atol=1e-12)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_stand_ins_have_the_weighted_moments_of_each_group(d):
    rows = rows_of(d)
    points = StandIns.of(condense(grid_of(d), rows), ("k",))

    def gram(some, group):
        some = some[some.group == group]
        levels = [some.x["k"] == level for level in "pqr"]
        columns = np.array([*levels, *(some.x[name] for name in "abc"[:d]), some.y])
        return columns * some.weights @ columns.T

    for group in (0, 1):
        n_obs, squares = points.corrections[group]
        found = gram(points.rows, group)
        found[-1, -1] += squares
        np.testing.assert_allclose(found, gram(rows, group), rtol=1e-12)
        assert n_obs == np.sum(rows.group == group)
    assert len(points.rows) < N


def test_a_cell_gets_no_more_points_than_its_rows_need():
    # Three rows at one place, four along a line, and one alone.
    a, b = np.array(
        [[2.5, 2.5, 2.5, 3.5, 3.6, 3.7, 3.8, 5.5], [2.1, 2.1, 2.1, 4, 4.1, 4.2, 4.3, 5]]
    )
    rows = Rows({"a": a, "b": b, "k": np.zeros(8)}, np.array([1.0, 2, 6, 1, 2, 3, 4, 9]))
    points = StandIns.of(condense(grid_of(2), rows), ("k",))
    np.testing.assert_allclose(points.rows.weights, [3, 2, 2, 1])
    np.testing.assert_allclose(np.sort(points.rows.y), [2.5 - 1.25**0.5, 3, 2.5 + 1.25**0.5, 9])
    assert points.corrections == {None: (8, pytest.approx(14))}


def test_a_period_wraps_values_into_one_set_of_cells():
    grid, rows = Grid((CellAxis("a", 2.0, 1.0, 4, period=4.0),), 5.0, 0.25), rows_of(1)
    turns = 4 * np.random.default_rng(0).integers(-9, 9, N)
    moved = Rows(rows.x | {"a": rows.x["a"] + turns}, rows.y, rows.weights, rows.group)
    np.testing.assert_allclose(condense(grid, moved).moments, plain_moments(grid, rows), atol=1e-11)
