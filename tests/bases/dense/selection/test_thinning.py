"""The table of cells, and thinning to one row a cell."""

import numpy as np
import pandas as pd
from knot_search import as_rows

from dsspline.bases.dense.selection.frame import PlainFrame, Space
from dsspline.bases.dense.selection.thinning import CellTable, ThinningGrid
from dsspline.core.terms.base import Extent
from dsspline.core.terms.radial import ThinPlate

SQUARE = Space((ThinPlate(("a", "b")),), (Extent(np.zeros(2), np.ones(2)),))


def test_the_table_numbers_keys_as_pandas_does_while_it_grows():
    keys = np.random.default_rng(0).integers(-3000, 3000, 20_000) << 40
    table = CellTable(capacity=2)
    slots = np.concatenate([table.slots(part) for part in np.split(keys, [0, 7, 9000])])
    codes, uniques = pd.factorize(keys)
    np.testing.assert_array_equal(slots, codes)
    np.testing.assert_array_equal(table.keys, uniques)


def test_thinning_keeps_the_row_nearest_to_each_centre():
    table = pd.DataFrame(np.random.default_rng(0).random((30_000, 2)), columns=["a", "b"])
    centres = (table * 50).round() / 50
    nearest = ((table - centres) ** 2).sum(axis=1).groupby([centres.a, centres.b]).idxmin()
    points = {name: table[name].to_numpy() for name in table}
    kept = ThinningGrid(PlainFrame.around(SQUARE, points), 50).thin(points)
    assert set(as_rows(kept)) == set(table.loc[nearest].itertuples(index=False, name=None))


def test_the_grid_is_refined_for_data_along_a_track():
    along = np.linspace(0, 1, 10_000)
    track = {"a": along, "b": along}
    grid = ThinningGrid.covering(PlainFrame.around(SQUARE, track), track, 20)
    assert 10 * 20 < len(grid.thin(track)["a"]) < 40 * 20
