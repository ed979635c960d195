"""Slopes against closed forms and dense solves."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from references import cubic_basis, on_globe, qr_fit, radial_basis, unit_vectors
from step_reference import DenseRecord, at_days, cloudy_days, daily
from tile_reference import OneSolve, cloudy_plane, small_tiles

import dsspline

RADIUS_KM = 6371.0088


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def disc(spacing, n=14):
    """Offsets, and their weights in the slopes along x and y, from the manual's kernel."""
    x, y = map(np.ravel, np.meshgrid(*[((np.arange(n) + 0.5) / n * 4 - 2) * spacing] * 2))
    kernel = np.maximum(1 - (x**2 + y**2) / (2 * spacing) ** 2, 0) ** 3
    x, y, kernel = (own[kernel > 0] for own in (x, y, kernel))
    return x, y, np.array([x, y]) * kernel / (kernel @ x**2)


def square(n=3000, seed=0):
    return np.random.default_rng(seed).uniform(0, 10, (2, n))


def noise(n, size, seed=1):
    return np.random.default_rng(seed).normal(0, size, n)


def test_on_knots_the_slopes_and_errors_are_those_of_a_dense_solve():
    x, y = square(600)
    rows = {"x": x, "y": y, "v": np.sin(x / 2) * np.cos(y / 3) + noise(600, 0.1)}
    model = dsspline.fit(rows, "v", "thinplate(x, y)", knots=60, smoothing=1e-3)
    basis, penalty = radial_basis(np.column_stack([model.knots.x, model.knots.y]))
    dense = qr_fit(basis(np.column_stack([x, y])), 600 * 1e-3 * penalty, rows["v"])
    places = np.column_stack([x, y])[:50]
    found = model.gradient({"x": places[:, 0], "y": places[:, 1]})
    designs = [(basis(places + h) - basis(places - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    for name, design in zip("xy", designs, strict=True):
        slopes, errors = dense.predict(design)
        assert_allclose(found[f"v_slope_{name}"], slopes, atol=1e-4)
        assert_allclose(found[f"v_slope_{name}_se"], errors, rtol=1e-3)
    slopes = np.array([design @ dense.coefficients for design in designs])
    uphill = np.einsum("ai,aij->ij", slopes / np.hypot(*slopes), designs)
    assert_allclose([found.v_slope, found.v_slope_se], dense.predict(uphill), rtol=2e-3)


def test_with_a_transform_they_are_in_the_datas_units():
    x = np.linspace(0, 1, 400)
    logs, at = np.sin(5 * x) + noise(400, 0.05), np.linspace(0.1, 0.9, 9)
    formula, options = "cubic(x, domain=(0, 1))", {"knots": 15, "smoothing": 1e-6}
    model = dsspline.fit({"x": x, "v": np.exp(logs)}, "v", formula, transform="log", **options)
    basis, penalty = cubic_basis(model.knots.x.values)
    dense = qr_fit(basis(x), 400 * 1e-6 * penalty, logs)
    draws = dense.coefficients[:, None] + dense.root @ noise((len(penalty), 20_000), 1)
    slopes = (np.exp(basis(at + 1e-5) @ draws) - np.exp(basis(at - 1e-5) @ draws)) / 2e-5
    found = model.gradient({"x": at})
    assert_allclose(found.v_slope_x, np.median(slopes, axis=1), atol=0.01)
    assert_allclose(found.v_slope_x_se, slopes.std(axis=1), rtol=0.02)


@pytest.mark.parametrize(
    ("options", "share"), [({"knots": 30}, 1e-4), ({"resolution": "600km"}, 0.02)]
)
def test_on_the_globe_they_are_per_km_at_the_poles_and_the_dateline_too(options, share):
    rows, tilt = on_globe(6000), np.array([3.0, -2.0, 1.0])
    rows["v"] = unit_vectors(rows["lon"], rows["lat"]) @ tilt + noise(6000, 1e-5)
    lon = np.array([0, 70, -180, 180, 179.9, 540, 20, 33, -100])
    lat = np.array([90, 90, 10, 10, -45, 10, -89.99, 0, -90])
    found = dsspline.fit(rows, "v", **options).gradient({"lon": lon, "lat": lat})
    east, north = unit_vectors(lon + 90, 0 * lat), unit_vectors(lon, lat + 90)
    for name, direction in [("east", east), ("north", north)]:
        assert_allclose(found[f"v_slope_{name}"] * RADIUS_KM, direction @ tilt, atol=share * 4)
    assert (found.v_slope_se > 0).all()


def test_a_mesh_does_not_show_its_triangles():
    x, y = square(20_000)
    model = dsspline.fit(
        {"x": x, "y": y, "v": x**2 / 2 + noise(20_000, 0.01)}, "v", "mesh(x, y, spacing=1)"
    )
    line = {"x": np.linspace(3, 7, 400), "y": np.linspace(4, 5, 400)}
    found = model.gradient(line, se=False)
    assert abs(found.v_slope_x - line["x"]).max() < 0.03 and abs(found.v_slope_y).max() < 0.03
    plain = (model.predict(line | {"x": line["x"] + 1e-4}).v.values - model.predict(line).v) / 1e-4
    assert abs(plain - line["x"]).max() > 0.3


def test_in_tiles_the_errors_are_within_several_percent_of_one_solve():
    rows = cloudy_plane(6000, width=110.0, height=50.0)
    with small_tiles(1500):
        model = dsspline.fit(rows, "plain", "mesh(x, y, spacing=1)", smoothing=1e-3)
    reference, (dx, dy, weights) = OneSolve(model, rows, "plain"), disc(1.0)
    x, y = np.random.default_rng(2).uniform([3, 3], [107, 47], (120, 2)).T
    around = reference.at({"x": np.add.outer(x, dx).ravel(), "y": np.add.outer(y, dy).ravel()})
    design = np.array(
        [weights[0] @ around[k : k + len(dx)] for k in range(0, 120 * len(dx), len(dx))]
    )
    slopes, covariance = reference.mean_and_covariance(design)
    found, errors = model.gradient({"x": x, "y": y}), np.sqrt(covariance.diagonal())
    assert rms((found.plain_slope_x - slopes) / errors) < 0.1
    ratios = found.plain_slope_x_se / errors
    assert rms(ratios - 1) < 0.06 and abs(ratios.mean() - 1) < 0.03


def test_through_time_the_slopes_and_trends_are_those_of_a_dense_solve():
    rows, days = cloudy_days(np.arange(4)), np.arange(-1, 5)
    model = daily(rows, spacing=2.0)
    dense, (dx, dy, weights) = DenseRecord(model, rows, days), disc(2.0)
    (x, y), day = 4 + square(24) / 5, np.arange(24) % 4
    found = model.gradient({"x": x, "y": y, "time": at_days(day + 0.3)})

    def design(x, y, day):
        return dense.design({"x": x, "y": y, "time": at_days(np.broadcast_to(day, x.shape))})

    later, earlier = np.minimum(day + 1, 3), np.maximum(day - 1, 0)
    designs = {
        "time": (design(x, y, later) - design(x, y, earlier)) / (later - earlier)[:, None],
        "y": np.array(
            [weights[1] @ design(a + dx, b + dy, t) for a, b, t in zip(x, y, day, strict=True)]
        ),
    }
    for name, own in designs.items():
        errors = np.sqrt(((own @ dense.covariance) * own).sum(axis=1))
        assert rms((found[f"v_slope_{name}"] - own @ dense.coefficients) / errors) < 0.15
        assert rms(found[f"v_slope_{name}_se"] / errors - 1) < 0.08


def test_no_slope_reaches_across_the_edge_of_a_mask():
    x, y = square(8000)
    centres = np.arange(-2, 12, 0.05) + 0.025
    is_wet = np.broadcast_to(abs(centres - 5) > 0.1, (280, 280))
    mask = xr.DataArray(is_wet, {"y": centres, "x": centres})
    rows = {"x": x, "y": y, "v": 10.0 * (x > 5) + 0.3 * x - 0.1 * y + noise(8000, 0.01)}
    model = dsspline.fit(rows, "v", "mesh(x, y, spacing=0.5)", mask=mask)
    found = model.gradient({"x": [4.5, 4.88, 5.0, 5.12, 5.5], "y": [5.0] * 5})
    assert found.isel(point=2).to_array().isnull().all()
    # A leak would give a slope of about 10.
    assert_allclose(found.v_slope_x.drop_isel(point=2), 0.3, atol=0.05)
    assert_allclose(found.v_slope_y.drop_isel(point=2), -0.1, atol=0.05)


def test_at_the_edge_of_the_mesh_slopes_are_one_sided_and_beyond_it_missing():
    x, y = square()
    model = dsspline.fit({"x": x, "y": y, "v": x + noise(3000, 0.1)}, "v", "mesh(x, y, spacing=1)")
    line = {"x": np.linspace(-30, 5, 200), "y": np.full(200, 5.0)}
    with pytest.warns(dsspline.DssplineWarning, match="beyond the mesh"):
        found, values = model.gradient(line), model.predict(line).v
    for own in found.data_vars.values():
        assert (own.isnull() == values.isnull()).all()
    assert values.isnull().any() and abs(found.v_slope_x).max() < 1.2


def test_the_background_and_other_predictors_have_their_part():
    (x, y), z, centres = square(), noise(3000, 1, seed=5), np.arange(-5.0, 16)
    guess = xr.DataArray(np.add.outer(4 * centres, 0 * centres), {"x": centres, "y": centres})
    rows = {"x": x, "y": y, "z": z, "v": 4.5 * x + 2 * z + abs(y - 5) + noise(3000, 0.01)}
    formula = "mesh(x, y, spacing=1) + linear(z) + linear(abs(y - 5))"
    model = dsspline.fit(rows, "v", formula, background=guess)
    found = model.gradient({"x": [5.0, 5], "y": [2.5, 7.5], "z": [0.0, 1]}, se=False)
    assert list(found) == ["v_slope_x", "v_slope_y", "v_slope_z", "v_slope"]
    assert_allclose(found.to_array()[:3], [[4.5, 4.5], [-1, 1], [2, 2]], atol=0.02)


@pytest.mark.parametrize("transform", [None, "log"])
def test_a_front_of_the_background_is_not_blurred_by_a_coarse_mesh(transform):
    (x, y), centres = square(), np.arange(-1, 11, 0.01)
    natural = np.exp if transform else np.positive
    front = natural(np.add.outer(0.3 * np.tanh((centres - 5) / 0.2), np.zeros(2)))
    guess = xr.DataArray(front, {"x": centres, "y": [0.0, 10.0]})
    rows = {"x": x, "y": y, "v": natural(0.3 * np.tanh((x - 5) / 0.2) + noise(3000, 0.01))}
    model = dsspline.fit(
        rows, "v", ["x", "y"], resolution=1.0, background=guess, transform=transform
    )
    assert model.gradient({"x": 5.0, "y": 5.0}).v_slope_x == pytest.approx(1.5, rel=0.02)


def test_a_daily_cycle_in_a_long_record_has_its_rate_per_day():
    days = np.random.default_rng(0).uniform(0, 3000, 2000)
    values = np.sin(2 * np.pi * days) + days / 100 + noise(2000, 0.001)
    rows = xr.Dataset({"v": ("row", values, {"units": "m s-1"}), "time": ("row", at_days(days))})
    model = rows.ss.fit("v", "linear(time) + periodic(time, period=1)", knots=40)
    found = model.gradient({"time": at_days([1000, 1000.25, 1000.5])}).v_slope_time
    assert_allclose(found, [2 * np.pi + 0.01, 0.01, 0.01 - 2 * np.pi], atol=0.02)
    assert found.units == "(m s-1) day-1"


@pytest.fixture(scope="module")
def by_day():
    rows = xr.Dataset({k: ("row", own) for k, own in on_globe(2000).items()})
    rows.v.attrs["units"] = "K"
    rows["time"] = "row", pd.date_range("2020-01-01", periods=2000, freq="min")
    return rows.ss.fit("v", resolution="1500km", by="time.1D")


def test_of_a_map_they_are_a_lazy_map_whatever_its_chunks(by_day, tmp_path):
    cells = by_day.grid(10, (160, -160, -30, 30))
    slopes = by_day.gradient(cells)
    assert slopes.v_slope.chunks and slopes.v_slope.dims == cells.v.dims
    assert slopes.v_slope_se.units == "K km-1"
    assert all(slopes[name].identical(cells[name]) for name in cells.coords)
    assert [key for key in cells.attrs if cells.attrs[key] != slopes.attrs[key]] == ["summary"]
    pieces = by_day.gradient({"lon": cells.lon.drop_indexes("lon").chunk(2), "lat": cells.lat})
    xr.testing.assert_allclose(
        pieces.transpose(*cells.v.dims).drop_vars("lon"), slopes.drop_vars("lon")
    )
    slopes.ss.write(tmp_path / "slopes.nc")
    written = xr.load_dataset(tmp_path / "slopes.nc")
    assert written.lon_bnds[0].values.tolist() == [160, 170]
    assert written.v_slope.grid_mapping == "crs"


def test_they_have_the_groups_and_the_gaps_of_the_map(by_day):
    cells = by_day.grid(20, mask="sea").isel(time=1)
    slopes = by_day.gradient(cells, se=False)
    assert slopes.time == cells.time and cells.v.isnull().any()
    assert (slopes.v_slope.isnull() == cells.v.isnull()).all()


def test_a_map_stays_one_where_a_predictor_follows_from_its_axes():
    model = dsspline.fit(on_globe(300), "v", "sphere(lon, lat) + linear(abs(lat))", knots=20)
    slopes = model.gradient(model.grid(30))
    assert slopes.v_slope.chunks and list(slopes.v_slope.sizes) == ["lat", "lon"]
    assert set(slopes.coords) == {"lat", "lon"}
