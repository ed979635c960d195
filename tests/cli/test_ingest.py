"""ingest."""

import json
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dsspline

GOOD = "qa_value >= 0.5"


def test_the_store_holds_the_rows_that_netcdf4_reads(run, granules, monkeypatch):
    monkeypatch.setattr("dsspline.engine.tasks.BATCH_ROWS", 100)  # So that chunks span spills.
    run(f"ingest -o rows.zarr --chunk-rows 200 --where '{GOOD}'", *granules, "ozone", "orbit")
    store = xr.open_zarr("rows.zarr")
    assert set(store.ozone.chunks[0][:-1]) == {200}
    assert (store.ozone.units, store.longitude.units) == ("DU", "degrees_east")
    rows, n_read = store.load(), 0
    for path in granules:
        with netCDF4.Dataset(path) as file:
            product = file["PRODUCT"]
            ozone, time = product["ozone"][:], product["time"]
            good = ~np.ma.getmaskarray(ozone) & (product["qa_value"][:] > 0.495)
            times = netCDF4.num2date(time[:], time.units, only_use_cftime_datetimes=False)
            mine = rows.isel(row=rows.granule_name.values[rows.granule] == path.name)
            np.testing.assert_allclose(mine.ozone, ozone[good], rtol=1e-6)
            np.testing.assert_array_equal(mine.latitude, product["latitude"][:][good])
            np.testing.assert_array_equal(mine.time, times.astype("M8[us]")[np.nonzero(good)[0]])
            assert set(mine.orbit.values) == {file.orbit}
            n_read += ozone.size
    assert rows.sizes["row"] + sum(json.loads(rows.dsspline_dropped).values()) == n_read
    assert [path.name for path in Path().iterdir()] == ["rows.zarr"]
    assert not list(Path("rows.zarr").glob(".*"))


def test_a_fit_on_the_store_equals_the_fit_on_the_granules(run, granules):
    names = ["ozone", "ozone_precision", "qa_value"]
    run(f"ingest -o rows.zarr --chunk-rows 300 --where '{GOOD}'", granules[0].parent, *names)
    formula = "sphere(longitude, latitude) + random(granule)"
    options = {"knots": 60, "sigma": "ozone_precision", "where": "qa_value >= 0.7"}
    stored, raw = (dsspline.fit(d, "ozone", formula, **options) for d in ("rows.zarr", granules))
    assert stored.n_obs == raw.n_obs
    xr.testing.assert_equal(stored.knots, raw.knots)
    xr.testing.assert_allclose(stored.predict(raw.knots), raw.predict(raw.knots), rtol=1e-6)


def test_copies_and_bad_files_are_left_out_and_recorded(run, granules):
    Path("L2").mkdir()
    for name in ("a.nc", "b.nc"):
        shutil.copy(granules[0], f"L2/{name}")
    run("ingest L2/a.nc ozone -o rows.zarr")
    alone = xr.load_dataset("rows.zarr")
    Path("L2/cut.nc").write_bytes(granules[1].read_bytes()[:500])
    assert "cut.nc" in run("ingest L2 ozone -o rows.zarr", status=1).stderr
    xr.testing.assert_identical(xr.load_dataset("rows.zarr"), alone)
    run("ingest L2 ozone -o rows.zarr --bad-files skip")
    rows = xr.load_dataset("rows.zarr")
    xr.testing.assert_equal(rows.ozone, alone.ozone)
    assert json.loads(rows.dsspline_files_left_out) == {"b.nc": "copy", "cut.nc": "unreadable"}
    assert sorted(path.name for path in Path().iterdir()) == ["L2", "rows.zarr"]


@pytest.mark.filterwarnings("error::dsspline.DssplineWarning")
def test_a_table_keeps_its_text_times_flags_and_float32(run, table):
    table = table.assign(zero=0, bits=2**40 + 1, qa=np.float32(0.7))
    table.to_parquet("t.parquet")
    run("ingest t.parquet z a site when zero bits qa -o rows.zarr --chunk-rows 128")
    rows = xr.load_dataset("rows.zarr")
    for name in ("z", "a", "site", "zero", "bits"):
        assert rows[name].values.tolist() == table[name].tolist()
    assert (pd.DatetimeIndex(rows.when.values) == table.when).all()
    where = "qa >= 0.7 and zero == 0 and (bits & 1) == 1"
    model = dsspline.fit("rows.zarr", "z", "cubic(a) + factor(site)", where=where, knots=30)
    assert model.n_obs == len(table)
