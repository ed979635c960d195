"""Real granules against the counts and means that netCDF4's own masking gives."""

import json

import numpy as np
import pytest
import xarray as xr
from collecting import read

import dsspline
from dsspline.io.inspection import inspect_file

N_RECORDS = 17


@pytest.fixture(params=range(N_RECORDS))
def record(request, real_data):
    records = json.loads(real_data("native_expected.json").read_text())
    assert len(records) == N_RECORDS
    found = records[request.param]
    y = f"{found['group'].rstrip('/')}/{found['variable']}"
    return found | {"path": real_data(found["file"]), "y": y}


def cases(record):
    yield None, record.get("with_lon_within_360", record)
    if "with_qa" in record:
        yield record["with_qa"]["rule"].replace("qa", f"`{record['qa']}`"), record["with_qa"]


@pytest.mark.filterwarnings("ignore::dsspline.DssplineWarning")
def test_a_fit_uses_the_valid_rows_and_counts_the_rest(record):
    for where, expected in cases(record):
        if expected["count"] <= 3:
            with pytest.raises(
                dsspline.DssplineError, match=r"no usable rows|positions, and has 3"
            ):
                dsspline.fit(record["path"], record["y"], where=where, knots=8)
            continue
        model = dsspline.fit(record["path"], record["y"], where=where, knots=8)
        assert model.n_obs == expected["count"]
        assert model.n_obs + sum(model.dropped.values()) == np.prod(record["shape"])


def test_values_positions_and_times_are_decoded(record):
    expected = record.get("with_lon_within_360", record)
    if not expected["count"]:
        assert record["variable"] in inspect_file(record["path"])
        return
    rows = read(record["path"], record["y"], ("lon", "lat", "time")).rows
    assert len(rows) == expected["count"]
    found = [rows.y.mean(), rows.y.min(), rows.y.max(), rows.x["lat"].min(), rows.x["lat"].max()]
    wanted = [expected["mean"], expected["min"], expected["max"], *record["lat_range"]]
    np.testing.assert_allclose(found, wanted, rtol=1e-6)
    assert 9_000 < rows.x["time"].min() <= rows.x["time"].max() < 20_000  # 1994 to 2024


@pytest.mark.parametrize("options", [{}, {"decode_cf": False}, {"chunks": {}}])
def test_a_dataset_keeps_the_valid_range_that_xarray_ignores(real_data, options):
    with xr.open_dataset(real_data("native/SS_MODIS_T-JPL-L2P-v2014.0.nc"), **options) as data:
        rows = read(data, "sea_surface_temperature", ("lon", "lat", "time")).rows
    assert len(rows) == 314_120
    assert 100 < np.ptp(rows.x["time"]) * 86_400 <= 300  # Within a granule of five minutes.


def test_granules_that_differ_in_form_are_pooled(real_data):
    reading = read(real_data("native") / "ascat_*", "wind_speed", by="time.1YS")
    years, counts = np.unique(reading.rows.group, return_counts=True)
    assert years.astype(int).astype("M8[D]").astype(str).tolist() == ["2015-01-01", "2021-01-01"]
    assert counts.tolist() == [38_780 + 41_941, 11_208]
    assert "1 file gave no rows" in reading.warning


def test_one_level_of_profiles_is_picked_by_its_dimension(real_data):
    path = real_data("native/MLS-Aura_L2GP-CO_v05-01-c01_2021d043.he5")
    rows = read(path, "CO/Data Fields/L2gpValue", where="abs(Pressure - 100) < 1").rows
    assert (len(rows), rows.y.mean()) == (3_495, pytest.approx(4.5622170191712975e-08))
    rows = read(real_data("native/5900865_prof.nc"), "TEMP", where="N_LEVELS == 0").rows
    assert (len(rows), rows.y.mean()) == (80, pytest.approx(27.868812465667723))


def test_a_selection_in_xarray_keeps_the_valid_range_of_its_file(real_data):
    path = real_data("native/SS_MODIS_T-JPL-L2P-v2014.0.nc")
    with xr.open_dataset(path) as data:
        sst = data.sea_surface_temperature.where(data.lat > -90)
        assert len(read(sst, sst.name).rows) == 314_120
        celsius = (sst - 273.15).assign_attrs(sst.attrs)
        assert "has lost its packing" in read(celsius, sst.name).warning
