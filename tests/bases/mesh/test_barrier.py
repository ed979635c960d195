"""A mask's edge as a barrier, on every kind of mesh."""

from contextlib import nullcontext

import numpy as np
import pytest
import xarray as xr
from tile_reference import small_tiles

import dsspline
from dsspline.bases.mesh.penalty import Penalty
from dsspline.bases.stepped import cost

START = np.datetime64("2020-01-01")
CELLS = xr.Dataset(coords={"x": np.arange(0.025, 40, 0.05), "y": np.arange(0.025, 20, 0.05)})
# The strip is a third of a triangle wide.
HALF_WIDTH = 0.15


def east_of_strip(x, y):
    return x - 20 - 0.3 * (y - 10) - np.sin(y / 2)


def temperature(x, y):
    return 290 + 10 * (east_of_strip(x, y) > 0) + np.sin(x / 4) + np.cos(y / 3)


SEAS = abs(east_of_strip(CELLS.x, CELLS.y)) > HALF_WIDTH


def rows_of(n=4_000, seed=0):
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, [40, 20], (n, 2)).T
    x, y = (own[abs(east_of_strip(x, y)) > HALF_WIDTH + 0.05] for own in (x, y))
    v = temperature(x, y) + rng.normal(0, 0.2, len(x))
    return {"x": x, "y": y, "time": START + rng.integers(0, 2, len(x)), "v": v}


def shore(side):
    y = np.linspace(0.5, 19.5, 200)
    x = side * (HALF_WIDTH + 0.1) - east_of_strip(0, y)
    return {"x": x, "y": y, "time": np.full(len(y), START)}


def errors_at(model, points):
    return model.predict(points).v.values - temperature(points["x"], points["y"])


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def fitted(kind, rows, mask=SEAS):
    options = {"time_step": "1D", "resolution": 1.0} if "days" in kind else {"resolution": 1.0}
    with (
        small_tiles(300) if kind == "tiles" else nullcontext(),
        pytest.MonkeyPatch.context() as own,
    ):
        if kind == "days in tiles":
            own.setattr(cost, "MOST_UNKNOWNS", 5_000)
        model = dsspline.fit(rows, "v", ["x", "y"], mask=mask, **options)
    smoother = model._state.smoother
    if "tiles" in kind:
        assert getattr(smoother, "ground", smoother).pyramid.depth
    return model


KINDS = ["one solve", "tiles", "days", "days in tiles"]


@pytest.mark.parametrize("kind", KINDS)
def test_two_seas_keep_their_own_temperatures_up_to_the_shore(kind, tmp_path):
    fitted(kind, rows_of()).save(tmp_path / "seas.ss")
    model = dsspline.load(tmp_path / "seas.ss")
    assert rms([errors_at(model, shore(side)) for side in (-1, 1)]) < 0.1
    assert model.predict(shore(1)).v_se.max() < 0.2


def test_a_straight_wall_holds_though_it_is_a_tenth_of_a_triangle_wide():
    rows = rows_of()
    rows["v"] = rows["v"] - temperature(rows["x"], rows["y"]) + 10 * (rows["x"] > 20)
    model = fitted("one solve", rows, (abs(CELLS.x - 20) > 0.05) & (CELLS.y > 0))
    assert model.sigma2 == pytest.approx(0.2**2, rel=0.1)


def test_without_the_mask_the_seas_mix():
    assert rms(errors_at(fitted("one solve", rows_of(), None), shore(1))) > 1


@pytest.mark.parametrize("kind", KINDS[:3])
def test_a_basin_without_rows_has_wide_errors_until_an_update_brings_some(kind):
    rows = rows_of()
    is_west = east_of_strip(rows["x"], rows["y"]) < 0
    west, east = ({k: own[chosen] for k, own in rows.items()} for chosen in (is_west, ~is_west))
    model = fitted(kind, west)
    found = model.predict(shore(1))
    assert (found.v_se > 5 * west["v"].std()).all()
    assert west["v"].min() < found.v.min() <= found.v.max() < west["v"].max()
    assert rms(errors_at(model, shore(-1))) < 0.1
    assert rms(errors_at(model.update(east), shore(1))) < 0.1


def test_an_ordinary_coast_and_an_islet_change_nothing():
    def is_sea(x, y):
        return (y > 3 + 0.1 * x) & (np.hypot(x - 10, y - 12) > 0.3)

    rows = rows_of()
    rows = {k: own[is_sea(rows["x"], rows["y"] - 0.1)] for k, own in rows.items()}
    masked = fitted("one solve", rows, is_sea(CELLS.x, CELLS.y))
    rows = {k: own[masked.predict(rows).v.notnull().values] for k, own in rows.items()}
    plain = fitted("one solve", rows, None)
    np.testing.assert_allclose(masked.predict(rows).v, plain.predict(rows).v, atol=1e-6)


@pytest.mark.parametrize("tension_squared", [0.0, 0.3])
def test_the_penalty_of_several_basins_has_the_determinant_of_its_eigenvalues(tension_squared):
    smoother = dsspline.fit(rows_of(300), "v", ["x", "y"], mask=SEAS, resolution=3)._state.smoother
    penalty = Penalty(smoother.lattice, smoother.barrier)
    upper = (penalty.bending + tension_squared * penalty.stretching).toarray()
    values = np.linalg.eigvalsh(upper, UPLO="U")
    assert (values < 1e-10).sum() == penalty.n_basins == 2
    assert penalty.at(tension_squared).log_determinant == pytest.approx(np.log(values[2:]).sum())


def test_pacific_water_does_not_cross_panama():
    # Rows lie only in the Gulf of Panama and the open Caribbean, so any leak would show at Colón.
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform([-83, 6], [-77.5, 13], (6_000, 2)).T
    kept = (lat > 10.3) | ((lat < 8.9) & (lon > -80.4))
    lon, lat = lon[kept], lat[kept]
    rows = {"lon": lon, "lat": lat, "v": 300 - 10.0 * (lat < 9) + rng.normal(0, 0.2, len(lat))}
    model = dsspline.fit(rows, "v", resolution="50km", mask="sea")
    found = model.predict({"lon": [-79.95, -79.45], "lat": [9.45, 8.85]})
    np.testing.assert_allclose(found.v, [300, 290], atol=0.2)
