"""Rows along tracks, and groups that cover only some of the knots, must give sane maps."""

import warnings

import numpy as np
import pytest
import xarray as xr
from clusters import local_cluster, using
from references import on_globe, qr_fit, radial_basis, smooth_field, unit_vectors

import dsspline

pytestmark = pytest.mark.filterwarnings("ignore:.*(extrapolation|one level)")


@pytest.fixture(scope="module")
def tracks():
    """Six passes of a polar orbiter, each a group, over a field of 8 ± 3 with much fine detail."""
    rng = np.random.default_rng(0)
    along = np.linspace(0, 12 * np.pi, 2400, endpoint=False)
    lat = np.degrees(np.arcsin(0.92 * np.sin(along)))
    lon = np.degrees(np.arctan2(0.39 * np.sin(along), np.cos(along)) - along / 12.4)
    waves = rng.normal(size=(3, 200)) * np.geomspace(1, 25, 200)
    field = np.cos(unit_vectors(lon, lat) @ waves + rng.uniform(0, 7, 200)).sum(axis=1)
    v = 8 + 3 * field / field.std() + rng.normal(0, 0.1, 2400)
    return {"lon": lon, "lat": lat, "v": v, "orbit": np.arange(2400) // 400, "half": along // np.pi}


def assert_sane(values, low, high):
    assert low < float(values.min()) and float(values.max()) < high


@pytest.mark.parametrize(
    ("x", "options"),
    [
        ("sphere(lon, lat)", {}),
        ("sphere(lon, lat)", {"smoothing": "reml"}),
        ("sphere(lon, lat)", {"method": "condensed"}),
        ("sphere(lon, lat) + random(half)", {}),
        ("thinplate(lon, lat)", {}),
        ("cubic(lon) * cubic(lat)", {"knots": 60}),
        ("supersaturated(lon, lat)", {"knots": 60}),
    ],
)
def test_each_orbit_gives_a_sane_map_that_follows_its_rows(tracks, x, options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = dsspline.fit(tracks, "v", x, by="orbit", **options)
    assert not [w for w in caught if "too coarse" in str(w.message)]
    assert_sane(model.grid(6, se=False).v, 8 - 30, 8 + 30)
    assert (np.sqrt(model.sigma2) < 3).all() and "restrained" in repr(model)


def test_a_short_track_gets_no_steep_slope_across_it(tracks):
    piece = {name: values[10:70] for name, values in tracks.items()}
    model = dsspline.fit(piece, "v", ["lon", "lat"])
    assert_sane(model.grid(1, se=False).v, 8 - 30, 8 + 30)
    assert np.std(model.predict(piece).v - piece["v"]) < 0.3


def test_the_floor_is_a_plain_fit_with_the_errors_of_a_tenth_of_its_smoothing(tracks):
    knots = dsspline.fit(tracks, "v", ["lon", "lat"]).knots
    rows = {name: values[:1200] for name, values in tracks.items()}
    model = dsspline.fit(rows, "v", ["lon", "lat"], knots=knots)
    assert "restrained away from the rows" in repr(model)
    basis, penalty = radial_basis(unit_vectors(knots.lon, knots.lat))
    design = basis(unit_vectors(rows["lon"], rows["lat"]))
    smooth, rough = (qr_fit(design, n * model.smoothing * penalty, rows["v"]) for n in (1200, 120))
    predicted = model.predict(rows)
    np.testing.assert_allclose(predicted.v, smooth.predict(design)[0], atol=1e-5)
    errors = rough.predict(design)[1] * np.sqrt(smooth.sigma2 / rough.sigma2)
    np.testing.assert_allclose(predicted.v_se, errors, rtol=1e-4)


def test_a_given_smoothing_is_kept_and_called_wild_not_coarse(tracks):
    with pytest.warns(dsspline.DssplineWarning, match="too wild in the groups 0, 1") as caught:
        model = dsspline.fit(tracks, "v", ["lon", "lat"], by="orbit", smoothing=1e-15)
    assert not [w for w in caught if "coarse" in str(w.message)]
    np.testing.assert_allclose(model.smoothing, 1e-15)
    assert_sane(model.refit().grid(6, se=False).v, 8 - 30, 8 + 30)


@pytest.mark.parametrize("x", ["thinplate(u, v)", "cubic(u) + linear(v)", "cubic(u) + cubic(v)"])
def test_a_steep_slope_that_the_rows_determine_is_kept(x):
    rng = np.random.default_rng(0)
    u = rng.uniform(0, 10, 300)
    v = u + rng.normal(0, 0.1, 300)
    with warnings.catch_warnings(action="error"):
        model = dsspline.fit({"u": u, "v": v, "y": 10 * (v - u) + rng.normal(0, 0.5, 300)}, "y", x)
    assert np.diff(model.predict({"u": 5, "v": [5, 5.1]}).y) == pytest.approx(1, abs=0.1)


def test_a_groups_own_rows_are_no_extrapolation(tracks):
    rows = {name: values[:400] for name, values in tracks.items()}
    knots = dsspline.fit(tracks, "v", ["lon", "lat"]).knots
    model = dsspline.fit(rows, "v", ["lon", "lat"], knots=knots)
    with warnings.catch_warnings(action="error"):
        model.predict(rows)


def test_one_real_track_gives_a_sane_tensor_product(real_data):
    winds = xr.load_dataset(real_data("jason3_wind.nc")).isel(obs=slice(600))
    model = winds.ss.fit("wind_speed", "cubic(lon) * cubic(lat)")
    assert_sane(model.grid(4, se=False).wind_speed, -50, 70)


def test_groups_of_a_smooth_field_are_left_to_their_criterion():
    rows = on_globe(4000, noise=0.03)
    model = dsspline.fit(rows | {"quarter": rows["lon"] // 90}, "v", ["lon", "lat"], by="quarter")
    assert "restrained" not in repr(model)
    first = {name: values[rows["lon"] < -90] for name, values in rows.items()}
    assert np.std(model.predict(first).v[0] - smooth_field(first["lon"], first["lat"])) < 0.012


@pytest.mark.parametrize("period", ["1h", "6h", "1D"])
def test_real_altimeter_winds_stay_near_their_range(real_data, period):
    winds = xr.load_dataset(real_data("jason3_wind.nc")).isel(obs=slice(9000))
    model = winds.ss.fit("wind_speed", by=f"time.{period}")
    assert_sane(model.grid(6, "global", se=False).wind_speed, -20, 40)


@pytest.mark.slow
def test_the_readmes_recipe_maps_real_ascat_winds_on_two_workers(real_data):
    paths = [path for path in real_data("native").glob("ascat_*") if "231800" not in path.name]
    with local_cluster(2) as client, using(client):
        formula = "sphere(lon, lat) + random(granule)"
        with pytest.warns(dsspline.DssplineWarning, match="are empty"):
            model = dsspline.fit(paths, "wind_speed", formula, by="time.1MS")
        months = model.grid(6).isel(time=[0, -1]).compute()
    assert_sane(months.wind_speed, -10, 30)
    errors = months.wind_speed_se
    assert (errors.min(["lon", "lat"]) < 0.1 * errors.max(["lon", "lat"])).all()
