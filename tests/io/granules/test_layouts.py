"""Groups of one file, files of one granule, a folder's other files, and declarations."""

import gzip
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from collecting import read

import dsspline
from dsspline import Granules
from dsspline.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::dsspline.DssplineWarning")

LON, LAT = np.meshgrid(np.linspace(-45, -35, 6), np.linspace(20, 40, 8))
DIMS = ("line", "pixel")


def values(level=0.0):
    noise = np.random.default_rng(0).normal(0, 0.1, LON.shape)
    return xr.Dataset({"v": (DIMS, level + noise)})


def places(shift=0.0):
    return xr.Dataset({"longitude": (DIMS, LON + shift), "latitude": (DIMS, LAT)})


def granule(level=0.0):
    return values(level).merge(places(level))


def statuses(found):
    return {record.name: record.status for record in found.ledger}


@pytest.fixture
def beams(tmp_path):
    groups = {}
    for n, beam in enumerate(["gt1l", "gt1r", "gt2l"], 1):
        lines = {"line": slice(2 * n)}
        groups[beam] = xr.Dataset(attrs={"strength": "weak" if n == 2 else "strong"})
        groups[f"{beam}/heights"] = values(n).isel(lines)
        groups[f"{beam}/geolocation"] = places(n).isel(lines)
    xr.DataTree.from_dict(groups).to_netcdf(tmp_path / "a.h5")
    return tmp_path / "a.h5"


@pytest.mark.parametrize("y", ["gt*/heights/v", "*/v", "/gt[12]?/heights/v", "`gt*/heights/v` + 0"])
def test_a_pattern_reads_each_group_with_its_own_positions(beams, y):
    rows = read(beams, y, by="group").rows
    assert pd.Series(rows.group).str[:4].value_counts().to_dict() == {
        "gt1l": 12,
        "gt1r": 24,
        "gt2l": 36,
    }
    np.testing.assert_allclose(rows.x["lon"][::6], -45 + np.rint(rows.y[::6]))


def test_each_group_is_filtered_by_its_own_attributes(beams):
    found = read(beams, "gt*/heights/v", where="strength == 'strong'")
    assert found.dropped == {"rejected by the filter": 24}


def test_groups_label_a_fit(beams):
    model = dsspline.fit(beams, "gt*/heights/v", by="group", knots=6)
    found = model.predict({"lon": [-38], "lat": [21]}).v.squeeze()
    assert found.group.values.tolist() == ["gt1l", "gt1r", "gt2l"]
    np.testing.assert_allclose(found, [1, 2, 3], atol=0.2)


def test_shares_of_a_large_file_hold_each_group_once(beams, monkeypatch):
    whole = read(beams, "gt*/heights/v").table()
    for module in ("reader", "archive"):
        monkeypatch.setattr(f"dsspline.io.granules.{module}.FILE_BLOCK_ROWS", 12)
    np.testing.assert_array_equal(read(beams, "gt*/heights/v").table(), whole)


def test_a_name_in_every_group_suggests_the_pattern(beams):
    with pytest.raises(InputError, match=r"the pattern 'gt\*/heights/v'"):
        dsspline.fit(beams, "v")


def write_product(folder, level):
    folder.mkdir()
    values(level).to_netcdf(folder / "chl.nc")
    places(level).to_netcdf(folder / "geo_coordinates.nc")
    places(99).isel(pixel=[0, 5]).rename(pixel="tie").to_netcdf(folder / "tie_geo_coordinates.nc")
    xr.Dataset({"flag": (DIMS, (LAT > 30).astype("i1"))}).to_netcdf(folder / "wqsf.nc")
    (folder / "xfdumanifest.xml").write_text("<xml/>")


@pytest.mark.parametrize("pattern", ["", "*.SEN3/chl.nc", "*.SEN3/*.nc"])
def test_a_sentinel_3_folder_is_one_granule(pattern, tmp_path):
    write_product(tmp_path / "a.SEN3", 1)
    first = read(tmp_path / pattern, where="flag == 0")
    write_product(tmp_path / "b.SEN3", 2)
    second = read(tmp_path / pattern, where="flag == 0", since=first)
    assert [record.n_used for record in second.ledger] == [24, 24]
    np.testing.assert_array_equal(second.rows.x["lon"], LON[:4].ravel() + 2)


@pytest.mark.parametrize(
    ("data", "geo"),
    [
        ("MOD06.A2020001.00{}0.061.2020009.nc", "MOD03.A2020001.00{}0.061.2020002.nc"),
        ("v_{}.nc", "geo_{}.nc"),
    ],
)
def test_each_granule_finds_the_positions_of_its_own_date(data, geo, tmp_path):
    for n in (1, 2):
        values(n).to_netcdf(tmp_path / data.format(n))
        places(n).to_netcdf(tmp_path / geo.format(n))
    for given in (tmp_path / data.format("*"), tmp_path):
        found = read(given)
        np.testing.assert_allclose(found.rows.x["lon"][::6], -45 + np.rint(found.rows.y[::6]))
    assert sorted(statuses(found).values()) == ["positions", "positions", "used", "used"]
    assert found.warning is None


def test_a_files_own_positions_come_before_its_neighbours(tmp_path):
    granule().to_netcdf(tmp_path / "a.nc")
    places(9).to_netcdf(tmp_path / "grid.nc")
    assert read(tmp_path / "a.nc").rows.x["lon"].min() == -45


def test_a_damaged_companion_is_named(tmp_path):
    write_product(tmp_path / "a.SEN3", 1)
    (tmp_path / "a.SEN3" / "geo_coordinates.nc").write_bytes(b"")
    with pytest.raises(InputError, match=r"geo_coordinates\.nc beside it: it is empty"):
        read(tmp_path)


def test_every_data_file_of_a_folder_has_a_line_in_the_ledger(tmp_path):
    for level, name in enumerate(["a.nc", "b.nc.part", "c", "d.nc"]):
        granule(level).to_netcdf(tmp_path / name)
    (tmp_path / "e.nc.gz").write_bytes(gzip.compress((tmp_path / "d.nc").read_bytes()))
    (tmp_path / "d.nc").unlink()
    granule().to_zarr(tmp_path / "f.zarr", consolidated=False)
    for name in ("buoys.csv", "README.txt", "a.nc.md5"):
        (tmp_path / name).write_text("a,b\n1,2\n")
    found = read(tmp_path)
    passed = dict.fromkeys(["b.nc.part", "buoys.csv", "c", "f.zarr"], "passed over")
    assert statuses(found) == {"a.nc": "used", "e.nc.gz": "used", **passed}
    assert "Passed over 4 files" in found.warning
    assert read(tmp_path, since=found).ledger == found.ledger


def test_an_update_tells_of_a_new_file_that_it_does_not_read(tmp_path):
    granule().to_netcdf(tmp_path / "a.nc")
    model = dsspline.fit(tmp_path, "v", knots=8)
    (tmp_path / "b.tar").write_bytes(b"\0")
    for on_change in ("error", "refit"):
        with pytest.warns(dsspline.DssplineWarning, match=r"Passed over 1 file \(b\.tar\)"):
            later = model.update(tmp_path, on_change=on_change)
        assert (later.n_obs, later.ledger.status.tolist()) == (48, ["used", "passed over"])


def test_a_folder_of_granules_without_suffixes_is_read(tmp_path):
    granule().to_netcdf(tmp_path / "wrfout_d01_2020-01-01")
    assert len(read(tmp_path).rows) == 48


def counts(level):
    data = granule(level)
    data["v"] = np.rint((data.v + 10) * 100).where(LAT > 20, 7).astype("i2")
    return data


DECLARED = {"v": {"scale": "0.01", "offset": -10, "fill": 7, "units": "K"}}


@pytest.mark.parametrize("suffix", ["nc", "zarr", "csv"])
def test_declarations_apply_and_stay_with_the_model(suffix, tmp_path):
    for level in (1, 2):
        data, path = counts(level), tmp_path / f"{level}.{suffix}"
        if suffix == "zarr":
            data.to_zarr(path, consolidated=False)
        else:
            data.to_netcdf(path) if suffix == "nc" else data.to_dataframe().to_csv(path)
    first = Granules(tmp_path / f"1.{suffix}", declare=DECLARED)
    np.testing.assert_allclose(read(first).rows.y, values(1).v[1:].values.ravel(), atol=0.005)
    dsspline.fit(first, "v", knots=8).save(tmp_path / "model.ss")
    model = dsspline.load(tmp_path / "model.ss").update(tmp_path / f"2.{suffix}")
    found = model.predict({"lon": [-39], "lat": [30]}).v
    assert (model.dropped, found.units) == ({"v is missing": 12}, "K")
    assert 1 < found.item() < 2


def test_a_declared_crs_places_a_grid(tmp_path):
    pytest.importorskip("pyproj")
    xr.Dataset({"v": (("y", "x"), [[1.0, 2]])}, {"x": [5e5, 6e5], "y": [0]}).to_netcdf(
        tmp_path / "a.nc"
    )
    rows = read(Granules(tmp_path / "a.nc", declare={"v": {"crs": 32618}})).rows
    assert (rows.x["lon"][0], rows.x["lat"][0]) == pytest.approx((-75, 0))


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        ({"v": 3}, "a dict for each variable"),
        ({"v": {"gain": 2}}, "'gain' cannot be declared"),
        ({"v": {"scale": 0}}, "scale declared for 'v' is 0"),
        ({"v": {"fill": "none"}}, "fill declared for 'v'"),
        ({"v": {"crs": "EPSG:1"}}, "CRS declared for 'v'"),
        ({"w": {"fill": 1}}, "declared for 'w', but .* has no variable 'w'"),
    ],
)
def test_a_bad_declaration_is_refused(declare, message, tmp_path):
    granule().to_netcdf(tmp_path / "a.nc")
    with pytest.raises(InputError, match=message):
        read(Granules(tmp_path / "a.nc", declare=declare))


@pytest.mark.parametrize(
    ("data", "right", "wrong"),
    [
        ("VJ102MOD.A2020001.0006.021.1.nc", "VJ103MOD.A2020001.0006.021.2.nc", "VNP03MOD"),
        ("VNP02IMG.A2020001.0006.021.1.nc", "VNP03IMG.A2020001.0006.021.2.nc", "VNP03MOD"),
        ("sst_20200101_orbit2.nc", "geo_20200101_orbit2.nc", "geo_20200101_orbit1.nc"),
        ("sst_south.nc", "grid_south.nc", "grid_north.nc"),
        (
            "FY3D_20200101_0000_1000M.h5",
            "FY3D_20200101_0000_GEO1K.h5",
            "FY3C_20200101_0000_GEO1K.h5",
        ),
    ],
)
def test_the_positions_of_another_granule_are_never_taken(data, right, wrong, tmp_path):
    values().to_netcdf(tmp_path / data)
    places(9).to_netcdf(tmp_path / (wrong if "." in wrong else wrong + right[8:]))
    with pytest.raises(InputError, match="no variable 'lon'"):
        read(tmp_path / data)
    places().to_netcdf(tmp_path / right)
    assert read(tmp_path / data).rows.x["lon"].min() == -45


def test_the_response_decides_between_a_folders_tables_and_its_other_files(tmp_path):
    granule().to_dataframe().rename(columns={"v": "w"}).to_csv(tmp_path / "buoys.csv")
    for level in (1, 2):
        (tmp_path / f"{level}.nc.gz").write_bytes(gzip.compress(granule(level).to_netcdf()))
    for y, n_obs, n_passed in [("w", 48, 2), ("v", 96, 1)]:
        model = dsspline.fit(tmp_path, y, knots=8)
        assert (model.n_obs, sum(model.ledger.status == "passed over")) == (n_obs, n_passed)
        assert model.update(tmp_path).n_obs == n_obs


def test_a_picture_that_cannot_be_read_does_not_stop_a_folder(tmp_path):
    granule().to_netcdf(tmp_path / "a.nc")
    (tmp_path / "quicklook.tif").write_bytes(b"II*\0" + bytes(20))
    assert statuses(read(tmp_path)) == {"a.nc": "used", "quicklook.tif": "passed over"}


def test_new_declarations_join_those_of_the_model(tmp_path):
    for level in (1, 2):
        counts(level).to_netcdf(tmp_path / f"{level}.nc")
    model = dsspline.fit(Granules(tmp_path / "1.nc", declare=DECLARED), "v", knots=8)
    later = model.update(Granules(tmp_path / "2.nc", declare={"v": {"fill": [7, 8]}}))
    assert 1 < later.predict({"lon": [-39], "lat": [30]}).v.item() < 2
    with pytest.warns(dsspline.DssplineWarning, match="not applied to the Dataset"):
        model.update(granule(2))


@pytest.mark.parametrize(
    ("name", "attrs"), [("v", {"Slope": 0.01}), ("longitude", {"units": "degrees_west"})]
)
def test_a_model_of_the_first_decoding_takes_no_rows_that_it_misread(name, attrs):
    model = dsspline.fit(counts(1), "v", knots=8)
    state = model._state
    old = type(model)(replace(state, specification=replace(state.specification, decoding=1)))
    other = counts(2).assign({name: counts(2)[name].assign_attrs(attrs)})
    assert old.update(counts(2)).n_obs == model.update(other).n_obs == 96
    with pytest.raises(InputError, match="Fit all the data again"):
        old.update(other)


def test_our_own_rasters_do_not_displace_the_table_that_they_map(tmp_path):
    pytest.importorskip("rasterio")
    granule().to_dataframe().to_csv(tmp_path / "buoys.csv")
    made = dsspline.fit(tmp_path, "v", knots=8).grid(5)
    for name in ("a.tif", "b.tif"):
        made.ss.write(tmp_path / name)
    assert dsspline.fit(tmp_path, "v", knots=8).n_obs == 48
