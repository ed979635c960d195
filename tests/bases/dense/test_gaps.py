"""Error bars far from the rows, and the warnings that go with them."""

import warnings

import numpy as np
import pytest
import xarray as xr
from references import on_globe
from scipy.spatial.distance import cdist

import dsspline
from dsspline.datasets.papers import MA

ignoring = pytest.mark.filterwarnings("ignore:.*extrapolation")
FAR, NEAR = {"lon": [10.0], "lat": [-60.0]}, {"lon": [10.0, -100.0], "lat": [60.0, 35.0]}


def kriging_covariance(rows, points, ridge):
    """The full thin plate's posterior covariance over σ², from its bordered system."""

    def radial(a, b):
        r = cdist(a, b)
        return r**2 * np.log(r + (r == 0)) / (8 * np.pi * ridge)

    def linear(a):
        return np.column_stack([np.ones(len(a)), a])

    inner = radial(rows, rows) + np.eye(len(rows))
    system = np.block([[inner, linear(rows)], [linear(rows).T, np.zeros((3, 3))]])
    sides = np.vstack([radial(rows, points), linear(points).T])
    return radial(points, points) - sides.T @ np.linalg.solve(system, sides)


@pytest.fixture(scope="module")
def ring():
    """A fit with every row a knot, whose errors in the ring's hole are known in closed form."""
    rng = np.random.default_rng(0)
    angle, radius = rng.uniform(0, 2 * np.pi, 150), rng.uniform(0.8, 1, 150)
    rows = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    data = {"a": rows[:, 0], "b": rows[:, 1], "y": np.sin(5 * angle) + rng.normal(0, 0.1, 150)}
    model = dsspline.fit(data, "y", "thinplate(a, b)", knots=150)
    return model, lambda at: model.sigma2 * kriging_covariance(rows, at, 150 * model.smoothing)


@ignoring
def test_errors_and_draws_in_a_hole_are_those_of_the_full_spline(ring):
    model, covariance = ring
    at = np.array([[0, 0], [0.1, 0], [0.4, -0.3], [2, 2]])
    points, expected = {"a": at[:, 0], "b": at[:, 1]}, covariance(at)
    errors = np.sqrt(np.diag(expected))
    np.testing.assert_allclose(model.predict(points).y_se, errors, rtol=1e-5)
    found = np.cov(model.sample(points, 20_000).y.T)
    np.testing.assert_allclose(
        *(c / np.outer(errors, errors) for c in (found, expected)), atol=0.04
    )


@ignoring
def test_the_error_of_a_mean_and_of_many_joint_draws_in_a_hole(ring):
    model, covariance = ring
    steps = np.arange(-0.39, 0.4, 0.02)
    a, b = (values.ravel() for values in np.meshgrid(steps, steps))
    expected = np.sqrt(covariance(np.column_stack([a, b])).mean())
    assert model.mean((-0.4, 0.4, -0.4, 0.4)).y_se == pytest.approx(expected, rel=0.02)
    means = model.sample({"a": a, "b": b}, 2000).y.mean("point")
    assert means.std() == pytest.approx(expected, rel=0.06)


@ignoring
@pytest.mark.parametrize("x", ["cubic(x)", "periodic(x, period=1.05)", "supersaturated(x)"])
def test_every_kernel_widens_its_band_in_a_gap_as_if_it_had_knots_there(x):
    rng = np.random.default_rng(1)
    u = np.concatenate([np.linspace(0, 0.3, 200), np.linspace(0.7, 1, 200)])
    data = {"x": u, "y": np.sin(30 * u) + rng.normal(0, 0.2, 400)}
    model = dsspline.fit(data, "y", x, knots=40)
    knots = {"x": np.concatenate([model.knots.x, np.linspace(0.33, 0.67, 9)])}
    filled = dsspline.fit(data, "y", model.formula, knots=knots, smoothing=model.smoothing)
    middle = {"x": [0.45, 0.5]}
    np.testing.assert_allclose(model.predict(middle).y_se, filled.predict(middle).y_se, rtol=0.1)


@ignoring
def test_bands_hold_real_winds_across_a_wide_gap(real_data):
    parts = [xr.load_dataset(path) for path in sorted(real_data("native").glob("ascat_2015*"))]
    rows = xr.concat([part.wind_speed for part in parts], "NUMROWS").to_dataframe().dropna()[::5]
    hidden = rows.lat.between(-30, -10)
    model = dsspline.fit(rows[~hidden], "wind_speed", ["lon", "lat"])
    at = model.predict(rows[hidden])
    miss = np.abs(at.wind_speed.values - rows.wind_speed[hidden].values)
    assert np.mean(miss < 1.96 * np.sqrt(at.wind_speed_se.values**2 + model.sigma2)) > 0.9


@pytest.fixture(scope="module")
def north():
    rows = on_globe(3000)
    return dsspline.fit({name: values[rows["lat"] > 20] for name, values in rows.items()}, "v")


@pytest.mark.parametrize(
    "ask",
    [
        lambda model, points, box: model.predict(points),
        lambda model, points, box: model.sample(points),
        lambda model, points, box: model.mean(box),
        lambda model, points, box: model.grid(5, box),
        lambda model, points, box: model.predict(
            xr.Dataset({name: ("point", values) for name, values in points.items()}).chunk()
        ).compute(scheduler="sync"),
    ],
)
def test_every_way_of_asking_tells_of_extrapolation_and_of_nothing_else(north, ask):
    with pytest.warns(dsspline.DssplineWarning, match=r"km from any knot\. It is extrapolation"):
        ask(north, FAR, (0, 40, -70, -30))
    with warnings.catch_warnings(action="error"):
        ask(north, NEAR, (0, 40, 30, 70))


def test_a_time_beyond_the_record_is_extrapolation():
    rows = on_globe(2000) | {"day": np.linspace(0, 30, 2000)}
    model = dsspline.fit(rows, "v", "sphere(lon, lat) + cubic(day)")
    with pytest.warns(dsspline.DssplineWarning, match=r"in cubic\(day\) from any knot"):
        model.mean(at={"day": 45})
    with warnings.catch_warnings(action="error"):
        model.predict(rows)


def test_a_place_that_only_other_groups_cover_is_extrapolation():
    rows = on_globe(4000, noise=0.1)
    kept = (np.arange(4000) % 2 == 0) | (rows["lat"] > 30)
    rows = {name: values[kept] for name, values in (rows | {"g": np.arange(4000) % 2}).items()}
    model = dsspline.fit(rows, "v", ["lon", "lat"], by="g")
    with pytest.warns(dsspline.DssplineWarning, match=r"have rows of g = 1 near\. It is extrap"):
        model.predict(FAR)
    with warnings.catch_warnings(action="error"):
        model.predict(NEAR)


def test_an_update_far_from_the_knots_warns():
    rows, more = on_globe(3000), on_globe(3000, seed=1)
    model = dsspline.fit({k: v[rows["lat"] > 20] for k, v in rows.items()}, "v")
    with pytest.warns(dsspline.DssplineWarning, match=r"\d+% of the new rows lie over .* km from"):
        model.update(more)
    with warnings.catch_warnings(action="error"):
        model.update({k: v[more["lat"] > 20] for k, v in more.items()})


@ignoring
def test_one_stray_row_leaves_the_errors_in_other_gaps(north):
    with pytest.warns(dsspline.DssplineWarning, match="of the new rows lie over"):
        updated = north.update({"lon": [-170.0], "lat": [-80.0], "v": [276.0]})
    place = {"lon": [10.0], "lat": [-20.0]}
    with pytest.warns(dsspline.DssplineWarning, match="from any knot"):
        assert updated.predict(place).v_se > 0.5 * north.predict(place).v_se


@pytest.mark.filterwarnings("error:.*extrapolation")
def test_points_among_the_rows_are_no_extrapolation_where_knots_crowd_on_peaks():
    peaks = MA["copula"]
    for seed in range(3):
        data = peaks.sample(4000, snr=10, seed=seed)
        model = dsspline.fit(data, "y", "thinplate(x1, x2)", knots=50, selection="abs", seed=seed)
        assert np.isfinite(model.predict(peaks.sample(2000, seed=99)).y).all()
    with pytest.raises(dsspline.DssplineWarning, match="extrapolation"):
        model.predict({"x1": [20.0], "x2": [0.0]})
