"""What lies beside the data in a folder is not taken for observations."""

import glob
import shutil
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from references import on_globe

import dsspline

pytestmark = pytest.mark.filterwarnings("ignore:.*Consolidated metadata")

ROWS = pd.DataFrame(on_globe(300))


def fit(data):
    return dsspline.fit(data, "v", knots=10)


@pytest.fixture(scope="module")
def model():
    return fit(ROWS)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def granule(name, start):
    ROWS[start : start + 100].to_xarray().to_netcdf(name)


RESULTS = {
    "map": lambda model: model.grid(5),
    "one variable": lambda model: model.grid(5).v,
    "one variable without errors": lambda model: model.grid(5, se=False).v,
    "single precision": lambda model: model.grid(5).v.astype("f4"),
    "merged": lambda model: xr.merge([model.grid(5).v, model.grid(5).v_se]),
    "errors": lambda model: model.grid(5).v_se,
    "predictions": lambda model: model.predict(ROWS),
}


@pytest.mark.parametrize("result", RESULTS)
@pytest.mark.parametrize("data", [".", "*.nc", ["a.nc", "b.nc", "map.nc"]], ids=str)
def test_a_result_among_granules_is_passed_over_visibly(model, result, data):
    granule("a.nc", 0)
    granule("b.nc", 100)
    RESULTS[result](model).to_netcdf("map.nc")
    with pytest.warns(dsspline.DssplineWarning, match=r"Passed over 1 map.*map\.nc"):
        fitted = fit(data)
    assert fitted.n_obs == 200
    assert fitted.ledger.status.tolist() == ["used", "used", "map"]


def test_an_update_passes_over_a_map_that_is_written_again_and_again(model):
    granule("a.nc", 0)
    fitted = fit("*.nc")
    for step in (30, 20):
        fitted.grid(step).ss.write("map.nc")
        with pytest.warns(dsspline.DssplineWarning, match="Passed over 1 map"):
            fitted = fitted.update("*.nc")
    granule("b.nc", 100)
    fitted = fitted.update("*.nc")
    assert dict(fitted.ledger[["name", "n_used"]].values) == {"a.nc": 100, "map.nc": 0, "b.nc": 100}


@pytest.mark.parametrize("data", [".", "**/*", "the shell's *"])
def test_a_zarr_map_among_granules_is_passed_over_visibly(model, data):
    granule("a.nc", 0)
    model.grid(30).ss.write("map.zarr")
    with pytest.warns(dsspline.DssplineWarning, match=r"Passed over 1 map.*map\.zarr"):
        assert fit(glob.glob("*") if "shell" in data else data).n_obs == 100


def test_of_a_store_and_its_map_the_store_is_read(model):
    ROWS.to_xarray().ss.write("rows.zarr")
    model.grid(30).v.ss.write("map.zarr")
    with pytest.warns(dsspline.DssplineWarning, match=r"map\.zarr"):
        assert fit(glob.glob("*.zarr")).n_obs == 300


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_a_map_is_fitted_only_when_it_is_named_alone(model, suffix):
    for name in "ab":
        model.grid(30).ss.write(name + suffix)
    assert fit("a" + suffix).n_obs == 12 * 6
    with pytest.raises(dsspline.DssplineError, match=r"Passed over 2 maps.*name it alone"):
        fit(glob.glob("*"))


@pytest.mark.parametrize("name", ["map.nc", "map.zarr"])
def test_an_update_takes_a_map_only_through_xarray(model, name):
    model.grid(30).ss.write(name)
    with pytest.warns(dsspline.DssplineWarning, match="Passed over 1 map.*open it with xarray"):
        assert model.update(glob.glob("*")).n_obs == 300
    assert model.update(xr.load_dataset(name)).n_obs == 300 + 12 * 6


def test_observations_stay_so_when_we_wrote_them_or_they_lie_on_a_grid(model):
    ROWS[:100].to_xarray().ss.write("a.nc")
    cells = model.grid(30)
    plain = xr.Dataset(
        {"v": (cells.v.dims, cells.v.values)}, {n: cells[n].values for n in cells.dims}
    )
    plain.to_netcdf("b.nc")
    assert fit("*.nc").n_obs == 100 + 12 * 6


def table(path):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    ROWS.to_parquet(path)


def test_hidden_folders_of_parquet_are_skipped_as_pandas_skips_them():
    for folder in ("year=1", "year=2", "_temporary/0/year=1", "year=2/.staging", "year=2/_old"):
        table(f"_mine/t/{folder}/part.parquet")
    assert len(pd.read_parquet("_mine/t")) == 600
    assert fit("_mine/t").n_obs == fit("_mine/t/**/*.parquet").n_obs == 600
    assert fit("_mine/t/_temporary").n_obs == fit("_mine/t/*/_old/*.parquet").n_obs == 300


@pytest.mark.parametrize("data", ["d", ".", "d/year=1", "d/*/*.parquet", "memory://lake/d"])
def test_a_delta_table_is_refused(data):
    import fsspec

    for name in ("year=1/old.parquet", "year=1/new.parquet", "_delta_log/10.checkpoint.parquet"):
        table(f"d/{name}")
    memory = fsspec.filesystem("memory")
    memory.put("d", "/lake/d", recursive=True)
    with pytest.raises(dsspline.DssplineError, match=r"d is a Delta table.*DeltaTable"):
        fit(data)
    memory.rm("/lake", recursive=True)
    assert fit("d/year=1/new.parquet").n_obs == 300
    shutil.rmtree("d/_delta_log")
    assert fit("d").n_obs == 600


def test_a_variable_added_to_predictions_is_data(model):
    for start in (0, 100):
        predicted = model.predict(ROWS[start : start + 100])
        miss = predicted.v.values - ROWS.v[start : start + 100].values
        predicted.assign(miss=("point", miss)).to_netcdf(f"{start}.nc")
    assert dsspline.fit(".", "miss", ["lon", "lat"], knots=10).n_obs == 200
