"""Columns of pandas' rarer types, null partitions, NDBC's gaps, and the log of a Delta table."""

import json
from decimal import Decimal
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from collecting import read

import dsspline
from dsspline.errors import InputError
from dsspline.io.sources import open_source
from dsspline.io.tables.batches import read_table

FORMATS = Path(__file__).parents[4] / "shared" / "data" / "formats"
NUMBERS = [0.7, None, 0.3, 1.15]
DECIMALS = [number and Decimal(str(number)) for number in NUMBERS]
COLUMNS = {
    "sparse": pd.arrays.SparseArray(np.array(NUMBERS, float)),
    "sparse with a fill": pd.arrays.SparseArray(np.array(NUMBERS, float), fill_value=0.3),
    "decimal objects": DECIMALS,
    "decimals among floats": [*DECIMALS[:3], 1.15],
    "Arrow decimals": pd.array(DECIMALS, pd.ArrowDtype(pa.decimal128(12, 7))),
    "Arrow dictionary": pd.arrays.ArrowExtensionArray(pa.array(NUMBERS).dictionary_encode()),
    "categories": pd.Categorical(NUMBERS),
    "decimal categories": pd.Categorical(DECIMALS),
}


def assert_reads_the_numbers(data):
    reading = read(data, x=["x"], where="v <= 0.7")
    assert reading.table().tolist() == [[0.7, 0], [0.3, 2]]
    assert reading.dropped == {"v is missing": 1, "rejected by the filter": 1}


@pytest.mark.parametrize("kind", COLUMNS)
def test_numbers_are_read_whatever_their_type(kind):
    frame = pd.DataFrame({"v": COLUMNS[kind], "x": range(4)})
    assert_reads_the_numbers(frame)
    assert_reads_the_numbers(dict(frame))


def test_dask_s_objects_and_unknown_categories_are_read():
    frame = pd.DataFrame({"v": NUMBERS, "x": range(4)})
    assert_reads_the_numbers(dd.from_pandas(frame, 2).astype("category"))
    with dask.config.set({"dataframe.convert-string": False}):
        assert_reads_the_numbers(dd.from_pandas(frame.assign(v=DECIMALS), 2))


def test_intervals_and_sparse_text_are_labels():
    frame = pd.DataFrame({"v": 1.0, "x": range(4), "s": pd.arrays.SparseArray(["a", None] * 2)})
    reading = read(frame.assign(k=pd.cut(frame.x, [0, 2, 4])), x=["x"], by="k")
    assert reading.rows.group.tolist() == ["(0, 2]", "(0, 2]", "(2, 4]"]
    assert reading.dropped == {"k is missing": 1}
    assert read(frame, x=["x"], by="s").dropped == {"s is missing": 2}


@pytest.mark.parametrize("labels", [[2019, 2020], ["a", "b"]])
def test_the_null_partition_is_missing(labels, tmp_path):
    table = pa.table({"v": np.ones(5), "x": range(5), "k": [*labels, None, None, None]})
    pq.write_to_dataset(table, tmp_path, ["k"])
    reading = read(tmp_path, x=["x"], by="k")
    assert (reading.rows.group.tolist(), reading.dropped) == (labels, {"k is missing": 3})
    assert len(read(tmp_path, x=["x"], where=f"k == {labels[1]!r}").rows) == 1


def parsed(folder, text):
    (folder / "a.txt").write_text(text)
    return next(read_table(folder / "a.txt"))


def test_mm_is_a_gap_among_numbers_and_a_code_among_text(tmp_path):
    frame = parsed(tmp_path, "country,v,none\nMM,MM,MM\nTH,1.5,MM\n")
    assert frame.country.tolist() == ["MM", "TH"]
    np.testing.assert_array_equal(frame[["v", "none"]], [[np.nan, np.nan], [1.5, np.nan]])
    assert parsed(tmp_path, "country,v\nMM,1\nMM,2\n").country.tolist() == ["MM", "MM"]


def test_ndbc_files_may_be_joined(tmp_path):
    frame = parsed(tmp_path, "#YY MM mm WVHT\n#yr mo mn m\n2019 04 50 MM\n2019 05 40 MM\n" * 2)
    assert (frame.MM.tolist(), frame.mm.tolist()) == ([4, 5] * 2, [50, 40] * 2)
    assert frame.WVHT.dtype == float
    assert list(frame.attrs["units"].values()) == ["yr", "mo", "mn", "m"]


def test_a_real_buoy_gives_its_wave_heights():
    if not (path := FORMATS / "46097.txt").exists():
        pytest.skip("../shared/data/formats is absent")
    rows = read(path, "WVHT", ["MM", "mm"]).rows
    assert (len(rows), rows.y.mean()) == (2164, pytest.approx(2.18202, abs=1e-5))
    assert rows.x["MM"].max() <= 12 < rows.x["mm"].max()
    assert open_source(path).variable("WVHT").attrs["units"] == "m"


def commit(folder, version, add=(), remove=(), **more):
    """One version of a Delta table. The file named k holds the value k."""
    (folder / "_delta_log").mkdir(exist_ok=True)
    for k in add:
        pd.DataFrame({"v": float(k), "x": np.arange(9.0)}).to_parquet(folder / f"p {k}.parquet")
    actions = [{"add": {"path": f"p%20{k}.parquet", **more}} for k in add]
    actions += [{"remove": {"path": f"p%20{k}.parquet"}} for k in remove]
    (folder / "_delta_log" / f"{version:020}.json").write_text("\n".join(map(json.dumps, actions)))


def test_a_delta_table_gives_the_files_that_its_log_holds(tmp_path):
    commit(tmp_path, 0, add=[1, 2, 9])
    commit(tmp_path, 0, add=[1, 2])  # The last file was never committed.
    commit(tmp_path, 1, add=[3], remove=[1])
    assert set(read(tmp_path, x=["x"]).rows.y) == {2, 3}
    (tmp_path / "_delta_log" / f"{0:020}.json").unlink()
    with pytest.raises(InputError, match="Delta table whose log is not complete"):
        open_source(tmp_path)
    held = pa.table({"add": [{"path": f"p%20{k}.parquet"} for k in (1, 2)]})
    pq.write_table(held, tmp_path / "_delta_log" / f"{0:020}.checkpoint.parquet")
    assert set(read(tmp_path, x=["x"]).rows.y) == {2, 3}
    commit(tmp_path, 2, add=[3], remove=[3], deletionVector={"cardinality": 1})
    with pytest.raises(InputError, match=r"rows that were deleted.*DeltaTable"):
        open_source(tmp_path)


@pytest.mark.filterwarnings("ignore::dsspline.DssplineWarning")
def test_an_update_does_not_keep_what_a_delta_table_has_rewritten(tmp_path):
    commit(tmp_path, 0, add=[1, 2])
    model = dsspline.fit(tmp_path, "v", "x", knots=4, smoothing=1.0)
    commit(tmp_path, 1, add=[4, 6], remove=[1, 2])
    with pytest.raises(InputError, match="on_change='refit'"):
        model.update(tmp_path)
    revised = model.update(tmp_path, on_change="refit")
    assert (revised.n_obs, revised.predict({"x": [4.0]}).v.item()) == (18, pytest.approx(5))
