"""Saving and loading."""

import json
import zipfile

import numpy as np
import pytest
import xarray as xr
import zarr
from references import on_globe

import dsspline
from dsspline.storage import models

pytestmark = pytest.mark.filterwarnings("ignore:1 of the 20 groups")

ROWS = on_globe(600) | {"ké/y": np.array(["été", "hiver"] * 300), "orbit": np.arange(600) % 9}
ROWS["day"] = np.r_[np.arange(599) % 19, 19]  # The last day has too few rows for a fit.
POINTS = {name: values[:20] for name, values in ROWS.items()}


@pytest.fixture(scope="module")
def model():
    return dsspline.fit(ROWS, "v", knots=30)


@pytest.mark.parametrize(
    ("x", "options"),
    [
        ("sphere(lon, lat) + random(orbit) + random('ké/y')", {"robust": True}),
        ("cubic(lat) * factor('ké/y') + periodic(lon, period=360)", {"smoothing": "reml"}),
        ("thinplate(lon, lat, order=3) + linear(orbit)", {"by": "ké/y"}),
        ("sphere(lon, lat) + random('ké/y')", {"by": "day", "smoothing": 1e-3}),
    ],
)
def test_a_loaded_model_is_the_saved_one(tmp_path, x, options):
    model = dsspline.fit(ROWS, "v", x, knots=30, **options)
    model.save(tmp_path / "model.ss")
    loaded = dsspline.load(tmp_path / "model.ss")
    assert repr(loaded) == repr(model)
    xr.testing.assert_identical(loaded.predict(POINTS), model.predict(POINTS))
    xr.testing.assert_allclose(
        loaded.refit(1e-3).predict(POINTS), model.refit(1e-3).predict(POINTS)
    )


def test_the_file_is_labelled_zarr_that_other_programs_can_read(model, tmp_path):
    model.save(tmp_path / "model.ss")
    with zarr.storage.ZipStore(tmp_path / "model.ss") as store:
        assert zarr.open_group(store, mode="r").attrs["format_version"] == 2
        knots = xr.open_zarr(store, group="model/smoother/knots", consolidated=False)
        np.testing.assert_array_equal(knots["0"].sel(knot=slice(None)), model.knots.lon)


def test_many_groups_share_a_few_arrays_that_other_programs_can_read(tmp_path):
    model = dsspline.fit(ROWS, "v", by="day", knots=10, smoothing=1.0)
    model.save(tmp_path / "model.ss")
    with zarr.storage.ZipStore(tmp_path / "model.ss") as store:
        root = zarr.open_group(store, mode="r")
        assert len(root.attrs["arrays"]) < 20
        place = root.attrs["manifest"]["fields"]["groups"][3]["fields"]["sums"]["fields"]["gram"]
        sums = xr.open_zarr(store, group="model/groups/all/sums", consolidated=False)
        # The first entry of a group's Gram matrix is its number of rows.
        assert sums.gram.values[place["start"]] == pytest.approx((ROWS["day"] == 3).sum())


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    change(entries)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in entries.items():
            archive.writestr(name, content)


def set_attribute(*keys, value):
    def change(entries):
        root = json.loads(entries["zarr.json"])
        node = root["attributes"]
        for key in keys[:-1]:
            node = node[key]
        node[keys[-1]] = value
        entries["zarr.json"] = json.dumps(root)

    return change


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[content.index(b"posterior/root/c/0/0") + 500] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    "damage",
    [
        flip_a_bit,
        lambda path: path.write_bytes(path.read_bytes()[:-4000]),
        lambda path: path.write_bytes(b""),
        lambda path: rewritten(path, lambda e: e.pop("model/groups/0/sums/gram/c/0/0")),
        lambda path: rewritten(path, set_attribute("manifest", "fields", "tuning", value=None)),
    ],
)
def test_a_damaged_file_is_refused(model, tmp_path, damage):
    model.save(tmp_path / "model.ss")
    damage(tmp_path / "model.ss")
    with pytest.raises(dsspline.DssplineError, match=r"model\.ss is damaged.*fit again"):
        dsspline.load(tmp_path / "model.ss")


def test_a_later_format_or_a_missing_file_is_explained(model, tmp_path):
    model.save(tmp_path / "model.ss")
    rewritten(tmp_path / "model.ss", set_attribute("format_version", value=99))
    with pytest.raises(dsspline.DssplineError, match=r"version 99.*Upgrade"):
        dsspline.load(tmp_path / "model.ss")
    with pytest.raises(dsspline.DssplineError, match=r"absent\.ss: no such file"):
        dsspline.load(tmp_path / "absent.ss")


@pytest.mark.parametrize(
    ("fault", "raised"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(28, "No space"), dsspline.DssplineError)],
)
def test_an_interrupted_save_leaves_the_earlier_copy(model, tmp_path, monkeypatch, fault, raised):
    def write_half(entries, packets, file):
        file.write(b"PK half a model")
        raise fault

    model.save(tmp_path / "model.ss")
    monkeypatch.setattr(models, "_write_zip", write_half)
    with pytest.raises(raised):
        model.refit(1.0).save(tmp_path / "model.ss")
    assert dsspline.load(tmp_path / "model.ss").smoothing == model.smoothing
    assert [path.name for path in tmp_path.iterdir()] == ["model.ss"]


def test_a_model_never_replaces_a_store_of_data(model, tmp_path):
    xr.Dataset({"v": ("row", [1.0])}).to_zarr(tmp_path / "in.zarr", consolidated=False)
    with pytest.raises(dsspline.DssplineError, match="a model is one file"):
        model.save(tmp_path / "in.zarr")
    assert xr.open_zarr(tmp_path / "in.zarr", consolidated=False).v.values == [1]
