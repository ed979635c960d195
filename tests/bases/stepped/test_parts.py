"""The three parts are told apart, and found near their true sizes."""

import numpy as np
import pytest
from scipy.special import kv
from step_reference import at_days, cloudy_days, daily, points_on

import dsspline


def record(lasting, decaying, new, days=3.0, n_days=12, side=14):
    """Images of Matérn fields, drawn by a dense factor, with noise of 0.1."""
    rng, (x, y) = np.random.default_rng(0), np.indices((side, side), float).reshape(2, -1)
    distances = np.hypot(x - x[:, None], y - y[:, None]) / 1.5 + 1e-9
    fields = (
        rng.normal(size=(3, n_days, side**2)) @ np.linalg.cholesky(distances * kv(1, distances)).T
    )
    in_time = np.linalg.cholesky(np.exp(-abs(np.subtract.outer(*[np.arange(n_days)] * 2)) / days))
    v = lasting * fields[0, 0] + decaying * in_time @ fields[1] + new * fields[2]
    rows = {
        "x": np.tile(x, n_days),
        "y": np.tile(y, n_days),
        "v": v.ravel() + rng.normal(0, 0.1, v.size),
    }
    return rows | {"time": at_days(np.arange(n_days).repeat(side**2))}


def test_sizes_and_the_time_scale_are_recovered_and_told_in_days():
    rows = record(lasting=1.5, decaying=1.0, new=0.0)
    rows["time"] = rows["time"][0] + (rows["time"] - rows["time"][0]) // 4
    model = dsspline.fit(rows, "v", ["x", "y"], resolution=1.0, time_step="6h")
    assert model.theta["lasting"] == pytest.approx(1.5, rel=0.3)
    assert model.theta["decaying"] == pytest.approx(1.0, rel=0.3)
    assert model.theta["days"] == pytest.approx(0.75, rel=0.4) and model.theta["new"] < 0.3
    assert f"over {model.theta['days']:.3g} days" in repr(model) and "in effect" not in repr(model)


@pytest.mark.parametrize(
    ("sizes", "verdict"), [((1.0, 0, 0), "one steady map"), ((0, 0, 1.0), "independent steps")]
)
def test_the_model_falls_back_by_itself(sizes, verdict):
    model = daily(record(*sizes, n_days=8, side=12), theta=None, spacing=1.0)
    assert verdict in repr(model)
    with pytest.warns(dsspline.DssplineWarning, match="forecast"):
        last, following = model.predict(points_on([7, 8])).v.values.reshape(2, -1)
    if verdict == "one steady map":
        assert np.std(following - last) < 0.05
    else:
        assert np.std(following) < 0.2 * np.std(last)


def test_given_parameters_are_kept_and_give_the_same_maps():
    rows, points = cloudy_days(np.arange(4)), points_on(np.arange(4))
    first = daily(rows, theta={"days": 2.0, "lasting": 0})
    assert (first.theta["days"], first.theta["lasting"]) == (2.0, 0) and "(given)" in repr(first)
    again = daily(rows, theta=first.theta, smoothing=first.smoothing)
    np.testing.assert_allclose(again.predict(points).v, first.predict(points).v, atol=1e-4)
    assert first.refit(100 * first.smoothing).effective_dof < first.effective_dof


def test_a_rough_day_gets_wider_errors_than_a_calm_one():
    rows = record(lasting=0, decaying=0, new=1.0, n_days=8, side=12)
    day = np.arange(8).repeat(144)
    rows["v"] = rows["v"] * np.where(day % 2, 3, 1)
    clear = np.hypot(rows["x"] - 6, rows["y"] - 6) > 3.5
    model = daily({name: own[clear] for name, own in rows.items()}, theta=None, spacing=1.0)
    errors = model.predict({"x": 6, "y": 6, "time": at_days(np.arange(8))}).v_se.values
    assert errors[1::2].mean() / errors[::2].mean() == pytest.approx(3, rel=0.3)
    assert "uneven steps" in repr(model)


def test_a_linear_term_that_dwarfs_the_field_leaves_it_as_it_was():
    rows, points = cloudy_days(np.arange(4)), points_on(np.arange(4)) | {"z": 0.0}
    rows["z"] = np.random.default_rng(0).normal(size=len(rows["v"]))
    plain, steep = (
        daily(rows | {"v": rows["v"] + slope * rows["z"]}, " + linear(z)", theta=None).predict(
            points
        )
        for slope in (0, 1_000)
    )
    np.testing.assert_allclose(steep.v, plain.v, atol=0.01)
    np.testing.assert_allclose(steep.v_se, plain.v_se, rtol=0.01)


def test_what_a_short_record_cannot_tell_is_said():
    assert "too few steps" in repr(daily(cloudy_days(np.arange(1)), theta=None))
    slow = record(lasting=0, decaying=1.0, new=0, days=50.0, n_days=4, side=10)
    assert "over at least 4 days" in repr(daily(slow, theta={"lasting": 0}, spacing=1.0))


def test_the_parts_do_not_depend_on_how_nearly_collinear_the_linear_terms_are():
    rows = cloudy_days(np.arange(3))
    a, b = np.random.default_rng(0).normal(size=len(rows["x"])), np.sin(rows["x"] / 2)
    formula = "mesh(x, y, time, spacing=2, step='1D') + linear(a) + linear(b)"
    apart, alike = (
        dsspline.fit(rows | {"a": a, "b": own}, "v", formula) for own in (b, a + b / 1000)
    )
    assert alike.theta == pytest.approx(apart.theta, rel=0.01)
