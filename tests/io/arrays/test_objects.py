"""Open files, dicts of arrays, lists of Datasets, and groups by pattern."""

import pickle
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import dask.array as da
import dask.dataframe as dd
import netCDF4
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from clusters import local_cluster
from collecting import read
from scipy.io import netcdf_file

import dsspline
from dsspline.errors import DssplineWarning, InputError
from dsspline.io.request import Request
from dsspline.io.sources import open_source

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

FORMATS = Path(__file__).parents[4] / "shared" / "data" / "formats"
LON, LAT = np.arange(4.0) * 10, np.arange(4.0) - 30
VALUES = np.where(np.eye(4), np.nan, 270 + LON / 10 + 8 * np.arange(4)[:, None])
IMAGE = xr.Dataset({"v": (("lat", "lon"), VALUES, {"units": "K"})}, {"lon": LON, "lat": LAT})
ROWS = IMAGE.to_dataframe().reset_index()
PACKED = {"v": {"dtype": "i2", "scale_factor": 0.5, "add_offset": 250.0, "_FillValue": -7}}
GAP = np.arange(6) % 3 == 0


def assert_rows(reading, frame):
    expected = frame.dropna()[["v", "lon", "lat"]].to_numpy(float).T
    np.testing.assert_allclose(reading.table(), expected[:, np.lexsort(expected)].T, rtol=1e-12)


def assert_reads_the_image(data):
    assert_rows(reading := read(data), ROWS)
    assert (reading.dropped, reading.warning) == ({"v is missing": 4}, None)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("objects") / "a.nc"
    IMAGE.to_netcdf(path, encoding=PACKED)
    return path


@pytest.fixture(params=["netCDF4", "netCDF4 in memory", "h5py"])
def opener(request):
    if request.param == "h5py":
        return pytest.importorskip("h5py").File
    if request.param == "netCDF4":
        return netCDF4.Dataset
    return lambda path: netCDF4.Dataset("nowhere", memory=path.read_bytes())


def test_an_open_file_and_its_variables_are_decoded(path, opener):
    with opener(path) as file:
        before = file["v"][:]
        variables = {name: file[name] for name in ("v", "lon", "lat")}
        for data in (file, file["v"], variables, variables | {"lon": np.tile(LON, (4, 1))}):
            assert_reads_the_image(data)
        assert open_source(variables).variable("v").attrs["units"] == "K"
        np.testing.assert_array_equal(file["v"][:], before)
        readers = [open_source(d).blocks(Request("v", ("lon",))).reader for d in (file, variables)]
        travelled = pickle.dumps(readers)
    assert [len(reader.read(0, {})[0]) for reader in pickle.loads(travelled)] == [12, 12]
    for data in (file, variables):
        with pytest.raises(InputError, match="Keep its file open"):
            read(data)


def test_an_open_group_sees_the_coordinates_above_it(tmp_path, opener):
    bare = IMAGE.drop_vars(["lon", "lat"])
    xr.DataTree.from_dict({"/": IMAGE + 1, "a": bare, "b": bare + 2}).to_netcdf(tmp_path / "t.nc")
    with opener(tmp_path / "t.nc") as file:
        assert_reads_the_image(file["a"])
        assert len(read(file, "[ab]/v").rows) == 24


def test_several_files_opened_as_one_are_read(tmp_path):
    for k in range(2):
        options = {
            "format": "NETCDF3_CLASSIC",
            "unlimited_dims": ["lat"],
        }
        options["encoding"] = {"v": PACKED["v"] | {"add_offset": 250.0 + k}}
        IMAGE.isel(lat=slice(2 * k, 2 * k + 2)).to_netcdf(tmp_path / f"{k}.nc", **options)
    with netCDF4.MFDataset(str(tmp_path / "*.nc")) as files:
        assert_reads_the_image(files)
        assert_reads_the_image(dict(files.variables))
    for decodes in (False, True):
        with netcdf_file(tmp_path / "0.nc", mmap=False, maskandscale=decodes) as file:
            assert_rows(read(file.variables), ROWS[:8])


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "values",
    [
        np.arange(6, dtype="u1"),
        np.arange(6) > 2,
        np.array(list("abcdef")),
        np.arange(6).astype("M8[D]").astype("M8[s]"),
    ],
    ids=["integers", "truths", "text", "times"],
)
def test_masked_values_of_any_type_are_missing(values, lazy):
    masked = np.ma.MaskedArray(values, GAP)
    data = {"v": np.arange(6.0), "k": da.from_array(masked, 2, asarray=False) if lazy else masked}
    reading = read(data, x=["k"], labels=("k",))
    assert (reading.rows.y.tolist(), reading.dropped) == ([1, 2, 4, 5], {"k is missing": 2})
    expected = [1, 2, 4, 5] if values.dtype.kind == "M" else values[~GAP].tolist()
    assert reading.rows.x["k"].tolist() == expected


def test_long_masked_labels_stay_apart():
    shots = np.ma.MaskedArray(2**60 + np.arange(6), GAP)
    rows = read({"v": np.ones(6), "k": shots}, x=["k"], labels=("k",)).rows
    assert rows.x["k"].tolist() == shots.compressed().tolist()


@pytest.mark.parametrize(
    "values",
    [
        pa.array(range(6), mask=GAP),
        pa.chunked_array([[None, 1, 2], [None, 4, 5]]).dictionary_encode(),
        pd.array([None, 1, 2, None, 4, 5], "Int8"),
        [None, 1, 2, pd.NA, 4.0, 5],
        list(np.ma.MaskedArray(range(6), GAP)),
    ],
    ids=["Arrow", "Arrow dictionary", "pandas", "list", "list of masked"],
)
def test_nulls_are_missing(values):
    reading = read({"v": values, "x": np.arange(6)}, x=["x"])
    assert reading.table().tolist() == [[k, k] for k in (1, 2, 4, 5)]
    assert reading.dropped == {"v is missing": 2}


def test_a_quantity_keeps_its_units():
    data = {"v": SimpleNamespace(magnitude=np.ones(3), units="kelvin")}
    assert open_source(data).variable("v").attrs == {"units": "kelvin"}


def test_series_are_aligned_by_their_index():
    shuffled = dict(ROWS) | {"v": ROWS.v.sample(frac=1, random_state=0)}
    assert_reads_the_image(shuffled)
    assert_reads_the_image(shuffled | {"lon": dd.from_pandas(ROWS.lon[::-1], 2, sort=False)})
    assert_reads_the_image(dict(ROWS) | {"v": ROWS.v.dropna()})
    with pytest.warns(DssplineWarning, match="indexes of .* differ. They were aligned"):
        assert_rows(read(dict(ROWS[2:]) | {"v": ROWS.v[:-2]}), ROWS[2:-2])
    with pytest.raises(InputError, match="'lon' has none by which to align it"):
        read(shuffled | {"lon": ROWS.lon.to_numpy()})
    with pytest.raises(InputError, match="some labels occur twice"):
        read(dict(ROWS) | {"v": ROWS.v.set_axis([0] * 16)})


def test_a_series_brings_its_index():
    series = IMAGE.v.to_series()
    for data in (series, {"v": series}, pa.Table.from_pandas(ROWS)):
        assert_reads_the_image(data)
    assert read(pd.Series([3.0, 4.0], [7, 9]), "value", ["index"]).table().tolist() == [
        [3, 7],
        [4, 9],
    ]


def test_dataarrays_are_aligned_and_keep_their_coordinates():
    assert_reads_the_image({"v": IMAGE.v})
    flipped = IMAGE.v[::-1].assign_coords(height=2)
    rows = read({"v": IMAGE.v.assign_coords(height=10), "w": flipped}, x=["w"]).rows
    np.testing.assert_array_equal(rows.x["w"], rows.y)
    by_latitude = pd.Series(LAT, pd.Index(LAT, name="lat"))[::-1]
    rows = read({"v": IMAGE.v, "w": by_latitude}, x=["w", "lat"]).rows
    np.testing.assert_array_equal(rows.x["w"], rows.x["lat"])
    with pytest.warns(DssplineWarning, match="coordinates of .* differ. They were aligned"):
        rows = read({"v": IMAGE.v[1:], "w": IMAGE.v[:-1]}, x=["w"]).rows
    assert rows.x["w"].tolist() == rows.y.tolist() == ROWS.v[4:-4].dropna().tolist()


def test_arrays_that_cannot_be_aligned_are_not_paired_in_silence():
    track = xr.DataArray(LON, {"lon": ("n", LON)}, "n")
    with pytest.warns(DssplineWarning, match="'lon' of 'w' differs.*paired by position"):
        open_source({"v": track, "w": track[::-1]})
    with pytest.raises(InputError, match=r"rename_axis\('lon'\)"):
        open_source({"v": IMAGE.v[0], "w": pd.Series(LON, LON[::-1])})


def polar(pole):
    mapping = {
        "grid_mapping_name": "polar_stereographic",
        "latitude_of_projection_origin": pole,
        "standard_parallel": pole * 7 / 9,
        "straight_vertical_longitude_from_pole": 0.0,
    }
    axes = {
        name: (
            name,
            [-1e5, 0, 1e5],
            {"units": "m", "standard_name": f"projection_{name}_coordinate"},
        )
        for name in "yx"
    }
    array = xr.DataArray(np.full((3, 3), pole), axes | {"crs": ((), 0, mapping)}, ("y", "x"), "v")
    array.encoding["grid_mapping"] = "crs"
    return array


def test_dataarrays_keep_their_grid_mappings():
    pytest.importorskip("pyproj")
    north, south = polar(90.0), polar(-90.0)
    for data in (north, {"v": south}, [north, south]):
        rows = read(data).rows
        np.testing.assert_allclose(rows.x["lat"], rows.y, atol=1.4)  # The corners are 141 km out.
    with pytest.raises(InputError, match="grid mappings differ"):
        read([north, south], x=["x", "y"])


def test_each_member_of_a_list_is_decoded_by_its_own_metadata(path):
    shifted = [ROWS.assign(lon=ROWS.lon + k) for k in range(5)]
    renamed = IMAGE.assign_coords(lon=LON + 1).rename(lon="longitude")
    with xr.open_dataset(path, mask_and_scale=False) as packed:
        members = (
            IMAGE.isel(lat=slice(0)),
            packed,
            renamed.chunk(lat=3),
            shifted[2][:9],
            dd.from_pandas(shifted[3], 2),
            IMAGE.v.assign_coords(lon=LON + 4).chunk(lon=1),
        )
        assert open_source(members).default_predictors("v") == ["lon", "lat"]
        reading = read(iter(members), by="granule")
    assert_rows(reading, pd.concat([*shifted[:2], shifted[2][:9], *shifted[3:]]))
    assert Counter(reading.rows.group) == {"1": 12, "2": 12, "3": 7, "4": 12, "5": 12}
    assert (reading.dropped, reading.warning) == ({"v is missing": 18}, None)


def test_members_are_labelled_by_an_attribute_or_by_their_files(path, tmp_path):
    named = [(IMAGE + k).assign_attrs(granule=f"day {k}") for k in range(2)]
    assert set(read(named, by="granule").rows.group) == {"day 0", "day 1"}
    (IMAGE + 1).to_netcdf(tmp_path / "b.nc")
    opened = [xr.load_dataset(own) for own in (path, tmp_path / "b.nc")]
    assert set(read(opened, by="granule").rows.group) == {"a.nc", "b.nc"}
    first = read([IMAGE], by="granule")
    assert "share their labels" in read([IMAGE + 1], by="granule", since=first).warning


def test_members_must_agree_and_copies_are_told():
    celsius = IMAGE.assign(v=IMAGE.v.assign_attrs(units="degC"))
    with pytest.raises(InputError, match=r"units of 'v' differ.*'degC' in item 2 of the list"):
        read([ROWS, IMAGE, celsius])
    with pytest.raises(InputError, match="units of 'v' differ"):
        read(celsius[{"lat": [0]}], since=read([ROWS[:3], IMAGE]))
    with pytest.raises(InputError, match="item 1 of the list has no variable 'v'"):
        read([IMAGE, IMAGE.rename(v="w")])
    with pytest.raises(InputError, match=r"'k' holds numbers in item 0 .* and text in item 1"):
        read([ROWS.assign(k=1), ROWS.assign(k="a")], by="k")
    assert "item 2 of the list equals item 0" in read([IMAGE, IMAGE + 1, ROWS]).warning


def beams():
    parts = {f"BEAM{k}": ROWS[k : 8 + 2 * k].assign(v=ROWS.v + 100 * k) for k in range(3)}
    groups = {
        name: xr.Dataset({key: (name, part[key]) for key in part}, attrs={"power": len(part)})
        for name, part in parts.items()
    }
    return parts, xr.DataTree.from_dict(groups | {"other": IMAGE})


@pytest.mark.parametrize("form", ["tree", "chunked", "Zarr"])
def test_a_pattern_reads_every_group(form, tmp_path):
    parts, data = beams()
    if form == "chunked":
        data = data.chunk({"BEAM0": 3, "BEAM2": 4})
    if form == "Zarr":
        data.to_zarr(data := tmp_path / "a.zarr")
    reading = read(data, "BEAM*/v", by="group")
    assert_rows(reading, pd.concat(parts.values()))
    assert Counter(reading.rows.group) == {name: part.v.count() for name, part in parts.items()}
    assert len(read(data, "BEAM*/v", where="power == 9").rows) == parts["BEAM1"].v.count()


@pytest.mark.filterwarnings("ignore::dsspline.DssplineWarning")
def test_objects_work_with_worker_processes(path, tmp_path):
    parts, tree = beams()
    n_filled = sum(part.v.count() for part in parts.values())
    tree.to_zarr(tmp_path / "a.zarr")
    options = {"x": "cubic(lon)", "knots": 4, "smoothing": 1.0}
    lazy = (IMAGE + 1).chunk(lat=1)
    with netCDF4.Dataset(path) as file, local_cluster(1):
        members = [file, lazy, dict(file.variables), dd.from_pandas(ROWS, 2)]
        model = dsspline.fit(members, "v", **options)
        sensors = [dsspline.Sensor("a", members), dsspline.Sensor("b", [ROWS, lazy + 1])]
        assert (model.n_obs, len(open_source(sensors).feeds)) == (48, 2)
        assert dsspline.fit(sensors, "v", **options).n_obs == 72
        assert dsspline.fit(tmp_path / "a.zarr", "BEAM*/v", **options).n_obs == n_filled


def test_gedi_s_beams_give_the_same_rows_from_an_open_file():
    h5py = pytest.importorskip("h5py")
    if not (found := list(FORMATS.glob("GEDI02_B_*.h5"))):
        pytest.skip("../shared/data/formats is absent")
    with h5py.File(found[0]) as file:
        covers = np.concatenate([file[name]["cover"] for name in file if name.startswith("BEAM")])
        rows = read(file, "BEAM*/cover").rows
    np.testing.assert_array_equal(np.sort(rows.y), np.sort(covers[covers >= 0]))
