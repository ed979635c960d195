"""Condensed fits, against the exact fit on the same knots."""

import re

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from clusters import local_cluster

import dsspline
from dsspline.errors import InputError, ResourceError

pytestmark = pytest.mark.filterwarnings("ignore:.*too coarse for the structure")


def made_up(n, seed=0, noise=0.3):
    random = np.random.default_rng(seed)
    a, b, c = random.random((3, n))
    orbit, kind = random.integers(12, size=n), random.integers(3, size=n)
    sigma = random.uniform(0.5, 2, n)
    lon, lat = 360 * a - 180, np.degrees(np.arcsin(2 * b - 1))
    error = noise * (sigma * random.normal(size=n) + np.sin(orbit) / 3)
    columns = {
        "a": a,
        "b": b,
        "c": c,
        "skewed": np.where(np.arange(n) == 7, 1e6, c),
        "lon": lon,
        "lat": lat,
        "east": 175 + 10 * a,
        "south": -90 + 8 * b,
        "time": np.datetime64("2024-01-01") + (c * 86_400 * 3).astype("m8[s]"),
        "orbit": orbit,
        "kind": np.array(["land", "sea", "ice"], object)[kind],
        "sigma": sigma,
        "y": np.sin(2 * np.pi * a) * np.sqrt(b - b * b) * 2 + np.cos(5 * b) + error,
    }
    return xr.Dataset({name: ("row", values) for name, values in columns.items()})


@pytest.fixture(scope="module")
def data():
    return made_up(40_000)


def distance(model, exact, points, y="y"):
    """In standard errors, RMS."""
    ours, theirs = model.predict(points), exact.predict(points)
    return float((((ours[y] - theirs[y]) / theirs[f"{y}_se"]) ** 2).mean() ** 0.5)


def both(data, x, **options):
    return [dsspline.fit(data, "y", x, method=way, **options) for way in ("condensed", "exact")]


def n_cells(model):
    return int(re.search(r"([\d,]+) cells;", repr(model))[1].replace(",", ""))


def assert_close_and_honest(model, exact, points, y="y"):
    found = distance(model, exact, points, y)
    assert found < 0.05
    # Both are draws with as few as 20 degrees of freedom, so they differ by chance.
    assert found / 2 < model.approximation_error <= 0.05
    assert model.n_obs == exact.n_obs
    np.testing.assert_allclose(model.sigma2, exact.sigma2, rtol=0.01)
    # Where the criterion is flat, the θs and effective_dof move a little more than the fit does.
    ratios = model.predict(points)[f"{y}_se"] / exact.predict(points)[f"{y}_se"]
    assert ((ratios - 1) ** 2).mean() ** 0.5 < 0.01
    return found


@pytest.mark.parametrize(
    ("x", "options"),
    [
        ("cubic(b)", {"sigma": "sigma"}),
        ("periodic(lon, period=360) + cubic(b)", {}),
        ("thinplate(a, b)", {"selection": "uniform"}),
        ("thinplate(a, b, order=3)", {"selection": "sobol", "smoothing": "reml"}),
        ("thinplate(a, b, c)", {"selection": "abs"}),
        ("cubic(a) * cubic(b)", {}),
        ("sphere(lon, lat)", {"weights": "sigma"}),
        ("sphere(east, south)", {}),
        ("sphere(lon, lat) + linear(skewed) + factor(kind)", {}),
        ("sphere(lon, lat) + random(orbit)", {"sigma": "sigma"}),
        ("sphere(lon, lat) + periodic(time, period='1D') + cubic(time)", {}),
        ("cubic(b) * factor(kind)", {}),
        ("cubic(b) * linear(a)", {}),
        ("sphere(lon, lat)", {"by": "time.1D"}),
        ("thinplate(a, b) + random(orbit)", {"by": "kind"}),
    ],
    ids=str,
)
def test_it_is_near_the_exact_fit_and_knows_how_near(data, x, options):
    model, exact = both(data, x, knots=40, **options)
    xr.testing.assert_identical(model.knots, exact.knots)
    assert_close_and_honest(model, exact, data.isel(row=slice(8, 2_000)))
    assert exact.approximation_error == 0


@pytest.mark.parametrize(("n", "noise"), [(2_000_000, 0.3), (200_000, 1e-3)])
def test_smaller_standard_errors_get_smaller_cells(n, noise):
    a, b, error = np.random.default_rng(0).random((3, n))
    data = {"a": a, "b": b, "y": np.sin(9 * a * b) + noise * 12**0.5 * (error - 0.5)}
    model, exact = both(data, "thinplate(a, b)", knots=30)
    found = assert_close_and_honest(model, exact, {"a": a[:2_000], "b": b[:2_000]})
    assert model.approximation_error < 6 * found
    assert n_cells(model) < n / 10


def test_airs(real_data):
    airs = xr.load_dataset(real_data("airs_co2_2003_05.nc"))
    model, exact = (airs.co2.ss.fit(knots=250, method=way) for way in ("condensed", "exact"))
    assert_close_and_honest(model, exact, airs.isel({airs.co2.dims[0]: slice(0, None, 50)}), "co2")


def test_repeated_positions_lose_nothing():
    x = np.tile(np.linspace(0, 1, 12), 500)
    data = {"x": x, "y": np.sin(6 * x) + np.random.default_rng(0).normal(size=len(x))}
    model, exact = both(data, "x")
    assert distance(model, exact, {"x": np.linspace(0, 1, 50)}) < 1e-8
    assert model.approximation_error < 1e-6


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("slope", [0, 2])
def test_a_plane_without_noise_is_reproduced_without_alarm(data, slope):
    plane = data.assign(y=3 + slope * data.a)
    model = dsspline.fit(plane, "y", "thinplate(a, b)", knots=20, method="condensed")
    np.testing.assert_allclose(model.predict(plane.head(99)).y, plane.y.head(99), atol=1e-10)


def test_it_warns_when_its_smallest_cells_are_too_wide():
    # Knots far apart in three dimensions say nothing of how finely each main effect is resolved.
    a, b, c = np.random.default_rng(0).random((3, 100_000))
    data = {"a": a, "b": b, "c": c, "y": np.sin(60 * a) + b + c}
    formula = "cubic(a) + cubic(b) + cubic(c)"
    with pytest.warns(dsspline.DssplineWarning, match="standard errors .* from the exact one"):
        model, exact = both(data, formula, knots=60)
    found = distance(model, exact, {"a": a[:999], "b": b[:999], "c": c[:999]})
    assert model.approximation_error > found > 0.05


@pytest.mark.parametrize("knots", [30, "auto", {"a": np.linspace(0, 1, 9)}], ids=str)
def test_each_chunk_is_read_twice(data, knots):
    reads = []

    def read(values, block_id=None):
        reads.append(block_id)
        return values

    y = da.map_blocks(read, da.from_array(data.y.values, 10_000), meta=np.empty(0))
    lazy = data[["a"]].assign(y=("row", y))
    dsspline.fit(lazy, "y", "a", knots=knots, max_knots=400, method="condensed")
    assert sorted(reads) == sorted(2 * [(0,), (1,), (2,), (3,)])


def test_growing_knots_ends_with_those_of_the_exact_fit():
    data = made_up(3_000, noise=0.002)
    model, exact = both(data, "thinplate(a, b)", knots="auto", max_knots=250)
    assert model.n_knots == 250
    xr.testing.assert_identical(model.knots, exact.knots)
    assert_close_and_honest(model, exact, data)


@pytest.mark.slow
def test_chunks_order_convention_and_workers_change_only_rounding():
    data = made_up(130_000)[["y", "lon", "lat", "orbit", "kind"]]
    data = data.assign(lon=data.lon.round(), lat=data.lat.round(1))

    def fit(rows):
        formula = "sphere(lon, lat) + random(orbit)"
        return dsspline.fit(rows, "y", formula, knots=30, by="kind", method="condensed")

    moved = data.assign(lon=data.lon % 360).sortby("orbit").chunk(row=9_001)
    with local_cluster(2):
        other = fit(moved)
    model = fit(data)
    assert distance(other, model, data.head(200)) < 1e-4
    assert other.approximation_error == pytest.approx(model.approximation_error, rel=1e-3)


def test_an_update_condenses_the_new_rows(data, tmp_path):
    formula, later = "sphere(lon, lat) + random(orbit)", made_up(60_000, seed=1)
    first = dsspline.fit(data, "y", formula, knots=40, sigma="sigma", method="condensed")
    first.save(tmp_path / "model.ss")
    loaded = dsspline.load(tmp_path / "model.ss")
    assert loaded.approximation_error == first.approximation_error
    assert f"{first.approximation_error:.3f} standard errors from the exact" in repr(loaded)
    model = loaded.update(later)
    whole = xr.concat([data, later], "row")
    exact = dsspline.fit(whole, "y", formula, knots=first.knots, sigma="sigma")
    assert_close_and_honest(model, exact, data.head(2_000))
    assert n_cells(model) > n_cells(first)


def test_validation_and_refitting_match_the_exact_fit(data):
    model, exact = both(data, "thinplate(a, b)", knots=30)
    xr.testing.assert_allclose(model.validate(data, folds=2), exact.validate(data, folds=2))
    assert distance(model.refit("reml"), exact.refit("reml"), data.head(2_000)) < 0.05


def test_a_checkpoint_gives_the_same_model(data, tmp_path):
    data[["a", "b", "y", "orbit"]].chunk(row=10_000).to_zarr(tmp_path / "rows.zarr", zarr_format=2)
    options = {"knots": 20, "method": "condensed", "by": "orbit", "checkpoint": tmp_path / "saved"}
    first = dsspline.fit(tmp_path / "rows.zarr", "y", "thinplate(a, b)", **options)
    written = {path: path.stat().st_mtime_ns for path in options["checkpoint"].iterdir()}
    with dask.config.set({"dsspline.memory": "3GB"}):
        again = dsspline.fit(tmp_path / "rows.zarr", "y", "thinplate(a, b)", **options)
    assert {path: path.stat().st_mtime_ns for path in options["checkpoint"].iterdir()} == written
    xr.testing.assert_identical(first.predict(data.head(9)), again.predict(data.head(9)))


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (["lon", "lat"], {"resolution": "500km"}, "a mesh already"),
        ("a", {"robust": True}, "robust=True weighs"),
        ("sphere(lon, lat) + cubic(a) + linear(b)", {}, r"\(lon, lat, a, b\) span 4 dimensions"),
    ],
)
def test_other_models_are_refused_with_the_reason(data, x, options, message):
    with pytest.raises(InputError, match=f"{message}.*Use method='exact'"):
        dsspline.fit(data, "y", x, method="condensed", **options)


def test_cells_that_outgrow_memory_stop_the_pass(data):
    with dask.config.set({"dsspline.memory": "4MB"}), pytest.raises(ResourceError, match="cells"):
        dsspline.fit(data, "y", "thinplate(a, b) + random(orbit)", knots=20, method="condensed")
