"""All that a mesh does, on tiles."""

import re

import numpy as np
import pytest
import xarray as xr
from tile_reference import OneSolve, assert_agrees, cloudy_plane, small_tiles, waves

import dsspline
from dsspline.bases.tiles.roughness import pooling
from dsspline.bases.tiles.solver import cycles
from dsspline.errors import InputError, ResourceError
from dsspline.fitting import estimate

ROWS = cloudy_plane(5_000, width=70.0, height=50.0)
POINTS = {"x": np.linspace(1, 69, 40), "y": np.linspace(49, 1, 40)}


def fit(rows=ROWS, y="plain", x=("x", "y"), **options):
    return dsspline.fit(rows, y, x, **{"resolution": "auto"} | options)


def test_a_small_mesh_keeps_one_solve_and_a_large_one_goes_to_tiles():
    assert "tile" not in repr(fit(resolution=1.0))
    rng = np.random.default_rng(0)
    lon, lat = rng.normal([[20], [40]], 0.3, (2, 2000))
    rows = {"lon": np.r_[lon, -150.0], "lat": np.r_[lat, -40.0], "v": rng.normal(size=2001)}
    with pytest.warns(dsspline.DssplineWarning, match="far from the rest"):
        model = dsspline.fit(rows, "v", resolution="10km")
    assert " tiles, spacing 9.99 km" in repr(model)
    assert model.n_knots < 100_000  # Of the globe's 5.9 million.


@pytest.mark.slow
def test_an_update_solves_only_the_tiles_near_its_rows():
    rows = cloudy_plane(14_000, width=520.0, height=24.0)
    late = (rows["x"] < 30) & (np.arange(len(rows["x"])) % 3 > 0)
    first, second = ({name: own[keep] for name, own in rows.items()} for keep in (~late, late))
    with small_tiles():
        before = fit(first, resolution=1.0)
    after = before.update(second)
    old, new = (m._state.groups[0].solution.posterior.layers.tiles[0] for m in (before, after))
    changed = [tile for tile in new if new[tile] != old.get(tile)]
    assert 0 < len(changed) <= len(new) / 2 and after.n_obs == len(late)
    points = {"x": np.linspace(0, 200, 150), "y": np.linspace(0, 24, 150)}
    assert_agrees(after, OneSolve(after, rows, "plain"), points, "plain")


def test_an_update_may_bring_a_new_region_and_a_new_level():
    rng = np.random.default_rng(0)

    def swath(centre, orbit, noise):
        lon, lat = rng.uniform(-8, 8, (2, 2500)) + np.array([[centre], [0]])
        v = waves(3 * lon, 3 * lat) + rng.normal(0, noise, 2500)
        return {"lon": lon, "lat": lat, "orbit": np.full(2500, orbit) + (lat > 0), "v": v}

    formula = "mesh(lon, lat, spacing='auto') + random(orbit)"
    model = dsspline.fit(swath(0, 0, 0.1), "v", formula).update(new := swath(120, 2, 0.6))
    found = model.predict({"lon": [0.0, 120.0], "lat": [1.0, 1.0]}, noise=True)
    np.testing.assert_allclose(found.v_noise, [0.1, 0.6], rtol=0.4)
    assert model.random_effects["orbit"].size == 4
    assert model.validate(new, None).rmse < 0.7


def test_each_group_has_its_own_map_and_a_poor_one_is_missing():
    day = np.r_[np.arange(len(ROWS["x"]) - 1) % 2, 2]
    with pytest.warns(dsspline.DssplineWarning, match="1 of the 3 groups"):
        model = fit(ROWS | {"day": day, "plain": ROWS["plain"] + 100 * day}, by="day")
    found = model.predict(POINTS, noise=True)
    assert float(found.plain.diff("day")[0].median()) == pytest.approx(100, abs=0.1)
    assert found.plain_noise[2].isnull().all() and found.plain_noise[:2].notnull().all()


def test_a_robust_fit_ignores_outliers():
    wild = np.arange(len(ROWS["x"])) % 50 == 0
    model = fit(ROWS | {"plain": ROWS["plain"] + 30 * wild}, robust=True, weights="w")
    at_outliers = {name: ROWS[name][wild] for name in "xy"}
    errors = model.predict(at_outliers).plain - 20 - waves(*at_outliers.values())
    assert np.sqrt(np.mean(errors**2)) < 0.2
    assert model._state.robustness.n_outliers == pytest.approx(wild.sum(), abs=10)


def test_validation_solves_without_each_fold():
    model = fit(weights="w")
    withheld, seen = model.validate(ROWS, folds=3), model.validate(ROWS, None)
    assert seen.rmse < 0.3 * np.sqrt(np.mean(1 / ROWS["w"])) < withheld.rmse < 0.3
    assert 0.92 < withheld.coverage < 0.97


def test_beyond_a_plane_there_are_no_values_until_an_update_extends_it():
    model = fit()
    with pytest.warns(dsspline.DssplineWarning, match="beyond the mesh"):
        found = model.predict({"x": [30.0, 1e9, -500.0], "y": [5.0, 5.0, 5.0]}, noise=True)
    assert found.to_dataarray().notnull().values.tolist() == [[True, False, False]] * 3
    updated = model.update(far := {"x": [900.0], "y": [5.0], "plain": [1.0]})
    # So far from all others, a row is all that the map has to go by.
    assert updated.predict(far).plain.item() == pytest.approx(1.0, abs=0.05)


def test_a_constant_response_is_mapped_exactly():
    found = fit(ROWS | {"plain": np.full(len(ROWS["x"]), 7.3)}).predict(POINTS)
    assert (found.plain == 7.3).all() and (found.plain_se == 0).all()


@pytest.mark.parametrize("n_rows", [5, 40])
def test_a_few_rows_give_a_sober_map(n_rows):
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform([-180, -80], [180, 80], (n_rows, 2)).T
    v = 10 * np.cos(np.radians(lat)) + rng.normal(size=n_rows)
    cells = (
        dsspline.fit({"lon": lon, "lat": lat, "v": v}, "v", resolution="auto").grid(10).compute()
    )
    assert v.min() - np.ptp(v) < cells.v.min() and cells.v.max() < v.max() + np.ptp(v)
    assert cells.v_se.min() > 0.1 and cells.v_se.max() < 3 * np.ptp(v)


def test_units_and_the_order_of_the_rows_do_not_matter():
    model = fit()
    other = {name: own[::-1] for name, own in ROWS.items()}
    scaled = fit(other | {"plain": 1e15 * other["plain"]}).predict(POINTS)
    xr.testing.assert_allclose(scaled / 1e15, model.predict(POINTS), rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resolution": None, "local": True}, "needs a mesh"),
        ({"local": "yes"}, "Give True or False"),
        ({"local": True, "smoothing": 0.1}, "Leave out smoothing="),
        ({"resolution": 1.0, "max_nodes": 50_000}, "budget of resolution='auto'"),
        ({"max_nodes": 5}, "from 10,000"),
        ({"resolution": "automatic"}, "Or give 'auto'"),
    ],
)
def test_options_that_cannot_be_honoured_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        fit(**options)


def test_too_many_levels_are_refused_after_the_survey():
    rows = cloudy_plane(8_000)
    with pytest.raises(InputError, match="up to 5,000 random levels"):
        dsspline.fit(rows, "plain", "mesh(x, y, spacing='auto') + random(w)")


@pytest.mark.parametrize("spacing", [1e-4, 1e-320])
def test_a_spacing_beyond_any_use_is_refused_with_one_that_is_not(spacing):
    with pytest.raises(ResourceError, match="far finer than") as refusal:
        fit(resolution=spacing)
    assert 1e-3 < float(re.search(r"fits is ([\d.]+)", str(refusal.value))[1]) < 0.1


def test_the_estimate_covers_the_solve():
    rows = {"lon": np.zeros(10), "lat": np.zeros(10), "v": np.zeros(10)}
    assert re.search(
        r"5,8\d\d,\d+ nodes, the solve takes about .* in tiles",
        estimate(rows, "v", resolution="10km"),
    )
    assert "on the scheduler" in estimate(rows, "v", resolution="200km")


@pytest.mark.parametrize("least_filled", [0.25, 0.0])
def test_rows_along_one_line_give_a_sober_map(monkeypatch, least_filled):
    """With 0 the third term is tried, its cycles fail, and the fit goes on without it."""
    monkeypatch.setattr(pooling, "_LEAST_FILLED", least_filled)
    along = np.linspace(0, 1, 1500)
    v = np.sin(20 * along) + np.random.default_rng(0).normal(0, 0.1, 1500)
    cells = fit({"x": along, "y": 0.6 * along, "plain": v}).grid(0.01).compute()
    assert float(abs(cells.plain).max()) < 1.5


def test_cycles_that_do_not_settle_are_an_error_and_never_a_map(monkeypatch):
    monkeypatch.setattr(cycles, "_NEARLY_SETTLED", -1.0)
    with small_tiles(), pytest.raises(InputError, match="do not come to agree"):
        fit(resolution=1.0)


def test_an_update_that_doubles_the_rows_chooses_the_smoothing_again():
    rows = cloudy_plane(5_000, width=300.0, height=24.0)
    near = {name: own[rows["x"] < 60] for name, own in rows.items()}
    flat = {"x": rows["x"][:300], "y": rows["y"][:300], "plain": 20 + rows["z"][:300] / 10}
    with small_tiles():
        updated = fit(flat, resolution=1.0).update(near)
    assert updated.effective_dof == pytest.approx(updated.refit().effective_dof)
