"""Maps through time against a plain dense solve."""

from functools import partial

import numpy as np
import pytest
import step_reference
from numpy.testing import assert_allclose
from step_reference import (
    DenseRecord,
    at_days,
    cloudy_days,
    day_of,
    disagreement,
    points_on,
    short_spans,
    where,
)

from dsspline.bases.stepped import cost
from dsspline.bases.stepped.solver import conjugate, lasting, spans
from dsspline.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore:Some times lie beyond the record")

# Two days have no rows. Those on either side of the record are forecasts.
ROWS, DAYS = cloudy_days(np.r_[0:8, 10:14]), np.arange(-1, 15)
POINTS = points_on(DAYS)


# A dense solve is slow on a finer mesh.
daily = partial(step_reference.daily, spacing=2.0)


def rms(values):
    return np.sqrt(np.mean(np.square(np.asarray(values))))


def box_on(days):
    x, y = np.meshgrid(*[np.arange(2.1, 6, 0.2)] * 2)
    tiled = {"x": np.tile(x.ravel(), len(days)), "y": np.tile(y.ravel(), len(days))}
    return tiled | {"time": at_days(np.repeat(days, x.size))}


def maps_of(model):
    return model._state.groups[0].solution.posterior.tiles[0][0].maps


@pytest.fixture(scope="module")
def dense():
    return DenseRecord(daily(ROWS), ROWS, DAYS)


@pytest.fixture(params=[36, 12], ids=["one span", "three spans"])
def model(request):
    with short_spans(request.param):
        yield daily(ROWS)


@pytest.mark.parametrize("given", [{}, {"rounding": 2.0}, {"unevenness": 1.0}])
def test_maps_and_errors_are_those_of_a_dense_solve(given):
    model = daily(ROWS, theta=step_reference.THETA | given)
    dense = DenseRecord(model, ROWS, DAYS)
    distance, errors = disagreement(model.predict(POINTS), dense.at(POINTS))
    assert distance < 0.02 and errors < 0.05
    assert model.effective_dof == pytest.approx(dense.effective_dof, rel=0.03)


def test_spans_that_share_the_lasting_part_agree_with_one_solve(dense):
    with short_spans(12):
        found, (values, errors) = daily(ROWS).predict(POINTS), dense.at(POINTS)
    assert 1e-3 < rms((found.v - values) / errors) < 0.02
    assert disagreement(found, (values, errors))[1] < 0.05


def test_means_allow_for_the_correlation_between_days(model, dense):
    series = model.mean((2, 6, 2, 6))
    values, errors = np.transpose([dense.mean(box_on([day])) for day in range(14)])
    assert_allclose(series.v / errors, values / errors, atol=0.05)
    assert_allclose(series.v_se, errors, rtol=0.02)
    fortnight = model.mean((2, 6, 2, 6), time=("2020-01-01", "2020-01-14"))
    value, error = dense.mean(box_on(np.arange(14)))
    assert fortnight.v == pytest.approx(value, abs=0.05 * error)
    assert fortnight.v_se == pytest.approx(error, rel=0.02)
    assert error > 1.1 * np.linalg.norm(errors) / 14


def test_draws_are_joint_over_places_and_days(model, dense):
    points = points_on(np.arange(0, 14), 2)
    draws, design = model.sample(points, 1_000).v.values, dense.design(points)
    covariance = design @ dense.covariance @ design.T
    errors = np.sqrt(covariance.diagonal())
    assert_allclose(draws.mean(axis=0) / errors, dense.at(points)[0] / errors, atol=0.2)
    assert rms((np.cov(draws.T) - covariance) / np.outer(errors, errors)) < 0.06
    assert draws.mean(axis=1).std() == pytest.approx(np.sqrt(covariance.mean()), rel=0.1)


@pytest.mark.parametrize("length", [36, 12])
def test_weights_and_added_terms_are_those_of_a_dense_solve(length):
    rng, n = np.random.default_rng(3), len(ROWS["v"])

    def with_terms(rows):
        size = len(rows["x"])
        return rows | {"h": np.sin(3 * rows["x"]), "kind": rng.choice(["a", "b", "c"], size)}

    rows = with_terms(ROWS) | {"w": rng.uniform(0.3, 3, n)}
    rows["orbit"] = 2 * day_of(rows) + (rows["x"] > 5)
    rows["v"] = (
        rows["v"] + rows["h"] + rng.normal(0, 0.5, 28)[rows["orbit"]] + (rows["kind"] == "b")
    )
    with short_spans(length):
        model = daily(rows, " + random(orbit) + linear(h) + factor(kind)", weights="w")
    dense = DenseRecord(
        model,
        rows,
        DAYS,
        rows["w"],
        fixed=lambda own: np.column_stack([own["h"], own["kind"] == "b", own["kind"] == "c"]),
        random=lambda own: 1.0 * (own["orbit"][:, None] == np.unique(own["orbit"])),
    )
    points = with_terms(POINTS)
    found = model.predict(points)
    distance, errors = disagreement(found, dense.at(points))
    assert distance < (0.02 if length == 36 else 0.1) and errors < 0.05
    assert_allclose(model.random_effects["orbit"], dense.offsets, atol=0.02)
    assert_allclose(model.predict(points, terms="all").v.sum("term"), found.v)


def test_a_long_break_is_not_solved_and_is_bridged_much_as_a_dense_solve_would():
    rows, days = cloudy_days(np.r_[0:4, 12:16]), np.arange(-1, 17)
    model = daily(rows)
    assert len(maps_of(model)) == 8 + 4 + 1
    dense, points = DenseRecord(model, rows, days), points_on(np.arange(5, 11))
    found, (values, errors) = model.predict(points), dense.at(points)
    assert rms((found.v - values) / errors) < 0.1
    assert disagreement(found, (values, errors))[1] < 0.1
    mean = model.mean((2, 6, 2, 6), time=("2020-01-03", "2020-01-14"))
    value, error = dense.mean(box_on(np.arange(2, 14)))
    assert mean.v == pytest.approx(value, abs=0.2 * error)
    assert mean.v_se == pytest.approx(error, rel=0.15)


def test_an_update_solves_only_the_last_days_and_revises_them():
    day = day_of(ROWS)
    before = daily(where(ROWS, day < 12))
    after = before.update(where(ROWS, day == 12)).update(where(ROWS, day == 13))
    kept = [step for step, own in maps_of(before).items() if maps_of(after)[step] == own]
    assert len(kept) >= 3 and kept == sorted(maps_of(before))[: len(kept)]
    assert after.theta == before.theta and after.n_obs == len(day)
    points = points_on(np.arange(10, 15))
    expected = DenseRecord(after, ROWS, DAYS).at(points)
    distance, errors = disagreement(after.predict(points), expected)
    assert distance < 0.15 and errors < 0.05
    assert np.abs((before.predict(points).v - expected[0]) / expected[1])[40:80].max() > 0.3


def test_early_maps_follow_what_an_update_learns_of_the_lasting_part():
    def field(x, y, days):
        return 3 * np.sin(x / 2) + step_reference.drifting(x, y, days) / 4

    rows = cloudy_days(np.r_[0:8, 90:92], field=field)
    is_late, corner = day_of(rows) >= 90, (day_of(rows) == 7) & (rows["x"] + rows["y"] > 16)
    theta = step_reference.THETA | {"lasting": 3.0, "decaying": 0.2, "new": 0.1}
    early = ~is_late & ((rows["x"] < 3) | corner)
    before = daily(where(rows, early), theta=theta)
    after, points = before.update(where(rows, is_late)), points_on([1])
    assert maps_of(after)[min(maps_of(after)) + 2] == maps_of(before)[min(maps_of(after)) + 2]
    values, errors = DenseRecord(after, where(rows, early | is_late), np.r_[-1:9, 89:93]).at(points)
    stale, found = before.predict(points), after.predict(points)
    assert rms((found.v - values) / errors) < 1 < 3 < rms((stale.v - values) / errors)
    assert 0.9 < np.median(found.v_se / errors) < 2 < np.median(stale.v_se / errors)


def test_a_warm_season_leaves_the_maps_of_a_cold_one_as_its_rows_saw_them():
    rows = cloudy_days(np.r_[0:8, 90:96], n=30)
    is_late = day_of(rows) >= 90
    rows["v"] = rows["v"] + 30 * is_late
    after = daily(where(rows, ~is_late)).update(where(rows, is_late))
    points = points_on([1, 3, 5])
    values, errors = DenseRecord(after, rows, np.r_[-1:9, 89:97]).at(points)
    assert rms((after.predict(points).v - values) / errors) < 0.5


def test_a_late_granule_joins_the_rows_of_its_day():
    late = (day_of(ROWS) == 1) & (ROWS["x"] < 5)
    model, points = daily(where(ROWS, ~late)).update(where(ROWS, late)), points_on([0, 1, 2])
    distance, errors = disagreement(
        model.predict(points), DenseRecord(model, ROWS, DAYS).at(points)
    )
    assert distance < 0.15 and errors < 0.05


@pytest.mark.slow
def test_tiles_agree_with_one_solve(monkeypatch):
    rows = cloudy_days(np.arange(2), n=1_500, side=70.0)
    rows = where(rows | {"x": 1.3 * rows["x"]}, rows["y"] < 24)
    whole = daily(rows, spacing=1.0)
    monkeypatch.setattr(cost, "MOST_UNKNOWNS", 20_000)
    tiled = daily(rows, spacing=1.0, smoothing=whole.smoothing)
    assert "tiles" in repr(tiled) and "tiles" not in repr(whole)
    points = points_on(np.arange(2), 100, side=1.0)
    points |= {"x": 10 + 70 * points["x"], "y": 6 + 12 * points["y"]}
    found, expected = tiled.predict(points), whole.predict(points)
    assert rms((found.v - expected.v) / expected.v_se) < 0.05
    assert disagreement(found, (expected.v.values, expected.v_se.values))[1] < 0.1
    means = [own.mean((30, 80, 6, 18), at={"time": "2020-01-02"}) for own in (tiled, whole)]
    assert means[0].v_se == pytest.approx(means[1].v_se.item(), rel=0.1)
    draws = tiled.sample(points, 16).v
    assert ((draws - found.v) / found.v_se).std() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("module", "limit"), [(conjugate, "MOST_ITERATIONS"), (lasting, "MOST_SWEEPS")]
)
def test_a_solve_that_does_not_converge_is_an_error(monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 2)
    with short_spans(12), pytest.raises(InputError, match="did not converge in 2 iterations"):
        daily(ROWS)


@pytest.fixture(scope="module")
def small():
    return daily(ROWS)


@pytest.mark.parametrize("n_steps", [37, 100, 300, 1_000])
def test_no_span_of_a_long_record_has_more_slices_than_30_days_have(small, n_steps):
    parts = small._state.groups[0].solution.posterior.parts
    solved = spans.solved_steps(with_rows := np.arange(n_steps))
    cut = spans.Cutting(spans.USUAL_STEPS, 4).spans(solved, solved, with_rows, parts)
    assert np.concatenate([own.steps[own.is_core] for own in cut]).tolist() == solved.tolist()
    # 30 days, one on each side, a remote one and the lasting part. A cut span also pools the rest.
    assert max(len(own.steps) for own in cut) + 2 <= 30 + 4
