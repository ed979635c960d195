"""Asking for maps through time, what is refused, and all that other fits do."""

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from step_reference import (
    THETA,
    at_days,
    cloudy_days,
    daily,
    day_of,
    drifting,
    points_on,
    short_spans,
    where,
)

import dsspline
from dsspline.bases.stepped.smoother import SteppedSmoother
from dsspline.bases.stepped.solver.tasks import SpanTasks
from dsspline.errors import InputError, ResourceError
from dsspline.fitting import estimate

ROWS, POINTS = cloudy_days(np.arange(5)), points_on(np.arange(5))


def test_an_image_stack_needs_only_the_step():
    axis, days = np.arange(8.0), np.arange(3)
    coordinates = {"time": at_days(days), "y": axis, "x": axis}
    stack = xr.DataArray(drifting(axis, axis[:, None], days[:, None, None]), coordinates, name="v")
    model = stack.where(stack.x + stack.y != 7).ss.fit(time_step="1D", theta=THETA)
    assert model.formula.startswith("mesh(y, x, time, spacing=0.") and "auto" in repr(model)
    assert model.grid().v.dims == ("time", "y", "x")
    assert float(abs(model.predict(stack.coords).v - stack).max()) < 0.2


@pytest.mark.parametrize("reach", [8, 180], ids=["a region", "the globe"])
def test_the_sphere_has_no_dateline(reach):
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform([180 - reach, -reach / 2], [180 + reach, reach / 2], (900, 2)).T
    day = np.arange(900) % 3

    def truth(lon, lat, day):
        return np.cos(np.radians(lat * 180 / reach)) * np.sin(np.pi * lon / reach + day / 3)

    rows = {"lon": lon, "lat": lat, "time": at_days(day), "v": truth(lon, lat, day)}
    rows["v"] += rng.normal(0, 0.05, 900)
    model = dsspline.fit(rows, "v", resolution=f"{10 * reach}km", time_step="1D")
    found = model.predict({"lon": [179.99, -179.99], "lat": 0.0, "time": "2020-01-02"})
    np.testing.assert_allclose(found.v, truth(180, 0, 1), atol=0.1)
    assert model.knots.sizes["knot"] == model.n_knots < 1_500


@pytest.mark.parametrize(
    ("step", "starts"),
    [
        ("1MS", ["2020-01-01", "2020-02-01", "2020-03-01"]),
        ("4W", ["2019-12-30", "2020-01-27", "2020-02-24"]),
    ],
)
def test_steps_are_the_periods_of_by(step, starts):
    rows = cloudy_days(np.array([3, 31, 60]))
    options = {"resolution": 2.0, "time_step": step, "theta": THETA}
    times = dsspline.fit(rows, "v", ["x", "y", "time"], **options).grid().time.values
    by = dsspline.fit(rows, "v", ["x", "y"], by=f"time.{step}", knots=5).predict(
        {"x": [1], "y": [1]}
    )
    np.testing.assert_array_equal(times, by.time)
    assert times.astype("M8[D]").astype(str).tolist() == starts


def test_a_filter_and_a_robust_fit_remove_bad_rows():
    place = np.arange(len(ROWS["v"]))
    wild, flagged = place % 40 == 0, place % 7 == 1
    rows = ROWS | {"v": ROWS["v"] + 8 * wild + 100 * flagged, "flag": flagged}
    model = daily(rows, where="flag == 0", robust=True)
    assert model.n_obs == (~flagged).sum()
    clean = daily(where(ROWS, ~wild & ~flagged)).predict(POINTS)
    assert float(abs((model.predict(POINTS).v - clean.v) / clean.v_se).max()) < 1


def test_each_group_has_its_own_record():
    kind = np.arange(len(ROWS["v"])) % 2
    found = daily(ROWS | {"kind": kind, "v": ROWS["v"] + 50 * kind}, by="kind").grid(2)
    assert found.v.dims == ("kind", "time", "x", "y")
    assert float(found.v.diff("kind").mean()) == pytest.approx(50, abs=0.2)


def test_a_constant_response_is_mapped_exactly():
    found = daily(ROWS | {"v": np.full(len(ROWS["v"]), 7.3)}, theta=None).predict(POINTS)
    assert (found.v == 7.3).all() and (found.v_se == 0).all()


def test_units_and_the_order_of_the_rows_do_not_matter():
    other = where(ROWS | {"v": 2.0**70 * ROWS["v"]}, slice(None, None, -1))
    scaled, plain = (daily(rows, theta=None).predict(POINTS) for rows in (other, ROWS))
    xr.testing.assert_allclose(scaled / 2.0**70, plain, rtol=1e-3, atol=1e-3)


def test_a_young_record_estimates_its_parts_again_as_it_grows():
    first = daily(where(ROWS, day_of(ROWS) == 0), theta=None)
    grown = first.update(where(ROWS, day_of(ROWS) == 1))
    assert grown.theta == pytest.approx(grown.refit().theta) and grown.theta != first.theta


@pytest.mark.slow
def test_the_bits_are_the_same_on_a_cluster_from_a_checkpoint_and_from_a_file(
    tmp_path, monkeypatch
):
    rows = cloudy_days(np.arange(12), n=40)
    data = xr.Dataset({name: ("row", own) for name, own in rows.items()}).chunk(100)
    with short_spans(9):
        with dask.config.set(scheduler="sync"):
            expected = daily(data).predict(POINTS)
        options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
        with LocalCluster(n_workers=2, **options) as cluster, Client(cluster):
            daily(data, checkpoint=tmp_path / "checkpoint").save(tmp_path / "daily.ss")
        monkeypatch.setattr(SpanTasks, "_means", None)
        resumed = daily(data, checkpoint=tmp_path / "checkpoint")
    for model in (resumed, dsspline.load(tmp_path / "daily.ss")):
        xr.testing.assert_identical(model.predict(POINTS), expected)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"time_step": "daily"}, "not a period. Give one such as '6h'"),
        ({}, {"time_step": 1}, "not a period"),
        ({"time": day_of(ROWS)}, {}, "needs dates, and 'time' holds numbers"),
        ({"time": None}, {}, "needs each row's time"),
        ({}, {"time_step": "1s"}, "the limit is 50,000. Use a longer step"),
        ({}, {"resolution": 1e-4}, "far finer than .* a spacing from"),
        ({}, {"local": True}, "Leave out local="),
        ({}, {"smoothing": "gcv"}, "not by GCV"),
        ({}, {"theta": {"speed": 1}}, "give any of lasting, decaying, new, days"),
        ({}, {"theta": {"days": -1}}, "above 0"),
        ({}, {"theta": {"days": 500}}, "at most 120 steps"),
        ({}, {"x": "mesh(x, y, time, spacing=1)"}, "needs both a time and a step"),
        ({}, {"x": "mesh(x, y, time, step='1D')", "resolution": None}, "Leave out time_step="),
        ({"x": 0 * ROWS["x"], "y": 0 * ROWS["y"]}, {}, "one position"),
        ({"k": np.arange(len(ROWS["v"])) % 40}, {"x": "thinplate(x, y) + factor(k)"}, "up to 32"),
    ],
)
def test_what_cannot_be_done_is_refused_before_the_long_pass(
    monkeypatch, changes, options, message
):
    monkeypatch.setattr(SteppedSmoother, "accumulate", None)
    rows = {name: own for name, own in (ROWS | changes).items() if own is not None}
    with pytest.raises((InputError, ResourceError), match=message):
        dsspline.fit(rows, "v", **{"x": ["x", "y"], "resolution": 1.0, "time_step": "1D"} | options)


def test_too_little_memory_is_refused_before_the_long_pass(monkeypatch):
    monkeypatch.setattr(SteppedSmoother, "accumulate", None)
    with (
        dask.config.set({"dsspline.memory": "50MB"}),
        pytest.raises(ResourceError, match="needs about"),
    ):
        daily(ROWS, spacing=0.1)


def test_the_estimate_tells_the_cost_of_the_steps():
    assert "every 100 steps take about" in estimate(ROWS, "v", ["x", "y"], time_step="1D")


def test_a_level_may_be_missing_from_whole_spans():
    rows = cloudy_days(np.arange(14), n=40)
    rows["sensor"] = np.where((day_of(rows) < 3) & (np.arange(len(rows["v"])) % 2 > 0), "b", "a")
    with short_spans(9):
        model = daily(rows | {"v": rows["v"] + 2 * (rows["sensor"] == "b")}, " + factor(sensor)")
    found = model.predict({"x": 5, "y": 5, "time": "2020-01-13", "sensor": ["a", "b"]})
    assert float(found.v[1] - found.v[0]) == pytest.approx(2, abs=0.15)
