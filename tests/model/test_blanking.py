"""Masks and ``max_distance=`` in fits, predictions, maps and means."""

import json
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dsspline
from dsspline.bases.dense.smoother import DenseSmoother
from dsspline.bases.tiles import atlas
from dsspline.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::dsspline.DssplineWarning")

FOLDER = Path(__file__).parents[1] / "format_2"
TRIANGLE = {"type": "Polygon", "coordinates": [[[0, 0], [9, 0], [0, 9], [0, 0]]]}


def box(west, east, south, north):
    ring = [[west, south], [east, south], [east, north], [west, north]]
    return {"type": "Polygon", "coordinates": [ring]}


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 10, (2, 800))
    return pd.DataFrame({"x": x, "y": y, "v": 2 * x + y + rng.normal(0, 1e-3, 800)})


@pytest.fixture(scope="module")
def whole(rows):
    return dsspline.fit(rows, "v", "thinplate(x, y)", knots=30)


@pytest.fixture(scope="module")
def masked(rows):
    spoilt = rows.assign(v=rows.v.where(rows.x + rows.y < 9, 500.0))
    return dsspline.fit(spoilt, "v", "thinplate(x, y)", knots=30, mask=TRIANGLE)


def test_rows_outside_are_counted_and_results_are_missing_there(rows, masked):
    inside = (rows.x + rows.y < 9).to_numpy()
    assert masked.n_obs == inside.sum()
    assert masked.dropped == {"outside the mask": (~inside).sum()}
    points = {"x": [2.0, 8.0, 900.0], "y": [3.0, 8.0, 0.0]}
    found = masked.predict(points, noise=True)
    np.testing.assert_allclose(found.v, [7, np.nan, np.nan], atol=0.01)
    for result in (found.v_se, found.v_noise, masked.sample(points).v[0]):
        assert result.isnull().values.tolist() == [False, True, True]
    grid = masked.grid(0.4, (0, 10, 0, 10))
    xr.testing.assert_equal(grid.v.notnull(), (grid.x + grid.y < 9).assign_coords(grid.v.coords))


def test_a_mask_that_leaves_no_row_or_has_no_position_is_an_error(rows):
    with pytest.raises(InputError, match=r"outside the mask \(800 rows\).*true where the field"):
        dsspline.fit(rows, "v", "thinplate(x, y)", mask=box(20, 30, 0, 9))
    with pytest.raises(InputError, match="needs two predictors"):
        dsspline.fit(rows, "v", "x", mask=TRIANGLE)


def test_the_mean_of_a_plane_over_an_area_is_its_value_at_the_centroid(whole, masked):
    assert whole.mean(TRIANGLE).v == pytest.approx(2 * 3 + 3, abs=0.02)
    assert masked.mean((0, 10, 0, 10)).v == pytest.approx(9, abs=0.02)
    assert whole.mean(mask=box(4, 4.001, 5, 5.001)).v == pytest.approx(13, abs=0.01)
    along = masked.mean({"x": (0, 10)}, at={"y": [1, 5, 9.5]}).v
    np.testing.assert_allclose(along, [2 * 4 + 1, 2 * 2 + 5, np.nan], atol=0.02)
    shares = xr.DataArray([[1, 0.5], [0, 1]], {"y": [1.0, 7], "x": [1.0, 7]})
    assert masked.mean(shares).v == pytest.approx((3 + 0.5 * 15) / 1.5, abs=0.01)
    with pytest.raises(InputError, match="No part of the region"):
        masked.mean(box(8, 9, 8, 9))


def test_a_masked_map_is_lazy_and_evaluates_only_the_inside(whole, monkeypatch):
    counts, evaluate = [], DenseSmoother.evaluate

    def counting(self, solution, points, *others):
        counts.append(len(points["x"]))
        return evaluate(self, solution, points, *others)

    grid = whole.grid(0.5, box(1.2, 3.9, 2.1, 4.9), mask=box(0, 3, 0, 10))
    assert dask.is_dask_collection(grid.v)
    assert (grid.x.values[[0, -1]].tolist(), grid.y.size) == ([1.25, 3.75], 6)
    monkeypatch.setattr(DenseSmoother, "evaluate", counting)
    assert grid.v.compute(scheduler="synchronous").count() == sum(counts) == 4 * 6


def test_the_sea_and_the_land_share_out_a_map_across_the_dateline():
    lon, lat = np.random.default_rng(0).uniform([165, -48], [185, -34], (500, 2)).T
    model = dsspline.fit(pd.DataFrame({"lon": lon, "lat": lat, "v": lat + lon % 1}), "v", knots=30)
    sea, land = model.grid(0.1, mask="sea", se=False).v, model.grid(0.1, "land", se=False).v
    assert (sea.isnull() == land.notnull()).all()
    # New Zealand has 268,000 km².
    area = (land.notnull() * np.cos(np.radians(land.lat))).sum() * 11.12**2
    assert float(area) == pytest.approx(268_000, rel=0.03)
    assert model.grid(1, box(178, -177, -40, -38)).lon.values[[0, -1]].tolist() == [178.5, 182.5]


@pytest.fixture(scope="module")
def patches():
    """Rows in a disc that moves across the dateline from one day to the next."""
    rng = np.random.default_rng(1)
    day, radius, angle = np.arange(900) % 3, 2 * rng.random(900) ** 0.5, rng.uniform(0, 7, 900)
    lon, lat = 176 + 4 * day + radius * np.cos(angle), 50 + radius * np.sin(angle)
    time = np.datetime64("2020-01-01", "ns") + day.astype("timedelta64[D]")
    v = np.sin(lon) + rng.normal(0, 0.1, 900)
    return pd.DataFrame({"lon": (lon + 180) % 360 - 180, "lat": lat, "time": time, "v": v})


def haversine(grid, rows):
    lon, lat = np.radians(grid.lon.values[:, None]), np.radians(grid.lat.values[:, None, None])
    to_lon, to_lat = np.radians(rows.lon.to_numpy()), np.radians(rows.lat.to_numpy())
    h = np.sin((lat - to_lat) / 2) ** 2
    h = h + np.cos(lat) * np.cos(to_lat) * np.sin((lon - to_lon) / 2) ** 2
    return 2 * 6371.0088 * np.arcsin(np.sqrt(h)).min(axis=-1)


@pytest.mark.parametrize(
    "options",
    [
        {"by": "time.1D", "smoothing": 1.0},
        {"by": "time.1D", "local": True},
        {"time_step": "1D"},
    ],
    ids=["mesh", "tiles", "steps"],
)
def test_max_distance_blanks_far_cells_of_each_day(patches, options):
    model = dsspline.fit(patches, "v", ["lon", "lat"], resolution="60km", **options)
    view = {"step": 0.25, "region": (173.5, 186.5, 47.5, 52.5), "se": False}
    exact = model.grid(**view, data=patches, max_distance=150).v
    rough = model.grid(**view, max_distance="150km").v
    assert dask.is_dask_collection(exact) and dask.is_dask_collection(rough)
    distances = np.array([haversine(exact, own) for _, own in patches.groupby("time")])
    np.testing.assert_array_equal(exact.notnull(), distances <= 150)
    # The sums place the rows to within the spacing.
    assert abs(distances[rough.notnull().values != (distances <= 150)] - 150).max() < 60
    with pytest.raises(InputError, match="less than the mesh's spacing"):
        model.grid(max_distance=10)


def test_max_distance_on_a_plane_of_several_tiles(rows, monkeypatch):
    monkeypatch.setattr(atlas, "MOST_TOP_NODES", 2_000)
    few = rows[:60].assign(v=np.random.default_rng(0).normal(size=60))
    model = dsspline.fit(few, "v", "mesh(x, y, spacing=0.08)", local=True)
    grid = model.grid(0.1, (0.5, 9.5, 0.5, 9.5), se=False, max_distance=0.5).v.transpose("x", "y")
    gaps = np.hypot(
        grid.x.values[:, None, None] - few.x.values, grid.y.values[:, None] - few.y.values
    )
    # A row that is alone in its triangle is placed exactly.
    assert (grid.notnull().values != (gaps.min(axis=-1) <= 0.5)).mean() < 0.002


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (1.0, "Give data= too"),
        ("5km", "predictors' own units"),
        (-1, "positive"),
        (True, "positive"),
    ],
)
def test_max_distance_is_refused_where_it_cannot_be_had(whole, given, message):
    with pytest.raises(InputError, match=message):
        whole.grid(max_distance=given)


@pytest.mark.parametrize("kind", ["coast", "grid", "polygon"])
def test_a_stored_model_keeps_its_mask(kind):
    expected = json.loads((FOLDER / "masked.json").read_text())
    found = dsspline.load(FOLDER / f"masked_{kind}.ss").predict(expected["points"]).v
    np.testing.assert_allclose(found, np.array(expected[kind], float), rtol=1e-8)


def test_a_map_wholly_outside_its_mask_is_warned_of(whole):
    with pytest.warns(dsspline.DssplineWarning, match="of this map lies outside"):
        assert whole.grid(0.5, (7, 9, 7, 9), mask=TRIANGLE).v.isnull().all()
