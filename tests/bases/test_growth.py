"""Updates whose rows lie beyond a regional mesh, against fresh fits of all the rows."""

import numpy as np
import pandas as pd
import pytest
from step_reference import THETA

import dsspline
from dsspline.bases.mesh.basis import Outline
from dsspline.bases.stepped import cost
from dsspline.bases.tiles import atlas

pytestmark = pytest.mark.filterwarnings("ignore:.*(coarse|cannot be checked)")

FIRST = (0, 10, 0, 10)


def truth(lon, lat):
    return np.sin(lon / 3) + np.cos(lat / 4)


def rows(box, n=1500, days=(0, 1)):
    random = np.random.default_rng([n, *np.abs(box).astype(int)])
    lon, lat, when = random.uniform([*box[::2], days[0]], [*box[1::2], days[1]], (n, 3)).T
    time = pd.Timestamp("2020-01-01") + pd.to_timedelta(when, "D")
    v = truth(lon, lat) + random.normal(0, 0.1, n)
    return pd.DataFrame({"lon": lon, "lat": lat, "time": time, "v": v})


def on_the_mesh_of(model, patch):
    """Make the next fit lay the same mesh, since a shift of it moves a map by up to its error."""
    smoother = model._state.smoother
    if hasattr(smoother, "lattice"):
        patch.setattr(Outline, "lattice", lambda *_: smoother.lattice)
    elif hasattr(smoother, "ground"):
        patch.setattr(cost, "ground_for", lambda *_: smoother.ground)
    else:
        patch.setattr(atlas.Pyramid, "on_plane", lambda *_: smoother.pyramid)


def assert_extends(formula, first, later, tmp_path, **options):
    model = dsspline.fit(first, "v", formula, **options)
    model.update(later).save(tmp_path / "model.ss")
    updated, both = dsspline.load(tmp_path / "model.ss"), pd.concat([first, later])
    with pytest.MonkeyPatch.context() as patch:
        on_the_mesh_of(updated, patch)
        fresh = dsspline.fit(both, "v", formula, **options)
    ours, theirs = (own.predict(both[::5], match="by" in options) for own in (updated, fresh))
    assert updated.n_obs == len(both)
    # The searches for the smoothing end within their tolerances.
    assert np.abs(((ours.v - theirs.v) / theirs.v_se).values).max() < 0.05
    np.testing.assert_allclose(ours.v_se, theirs.v_se, rtol=0.02)
    return model, updated


def assert_keeps_nodes(model, updated):
    old, new = (own.knots.to_dataframe().to_numpy() for own in (model, updated))
    inner = old[(np.abs(old - 5) < 5).all(axis=1)][::7]
    assert np.abs(inner[:, None] - new).sum(axis=2).min(axis=1).max() < 1e-9


@pytest.mark.parametrize(("spacing", "box"), [("1", (-9, 2, -7, 3)), ("'99km'", (8, 17, -5, 16))])
def test_one_solve_is_extended(tmp_path, spacing, box):
    formula = f"mesh(lon, lat, spacing={spacing})"
    assert_keeps_nodes(*assert_extends(formula, rows(FIRST), rows(box), tmp_path))


@pytest.mark.parametrize("options", [{"by": "time.1D"}, {"robust": True}])
def test_earlier_groups_and_robust_fits_are_solved_again(tmp_path, options):
    later = rows((-9, 2, -7, 3), days=(1, 2))
    assert_extends("mesh(lon, lat, spacing=1)", rows(FIRST), later, tmp_path, **options)


def test_a_row_that_the_sample_misses_extends_the_mesh():
    model = dsspline.fit(rows(FIRST), "v", "mesh(lon, lat, spacing='100km')")
    stray = rows((14, 14.1, 5, 5.1), 1)
    updated = model.update(pd.concat([rows(FIRST, 150_000), stray]))
    assert abs(updated.predict(stray).v.item() - stray.v.item()) < 0.3


def test_tiles_are_extended_by_another_level(tmp_path, monkeypatch):
    monkeypatch.setattr(atlas, "MOST_TOP_NODES", 300)
    model, updated = assert_extends(
        "mesh(lon, lat, spacing=1)", rows(FIRST), rows((-9, 2, -7, 3)), tmp_path, local=True
    )
    assert [own._state.smoother.pyramid.depth for own in (model, updated)] == [0, 1]
    assert_keeps_nodes(model, updated)


@pytest.mark.parametrize("spacing", ["2", "'220km'"])
def test_maps_through_time_are_extended(tmp_path, spacing):
    formula = f"mesh(lon, lat, time, spacing={spacing}, step='1D')"
    km = 110 if "km" in spacing else 1
    theta = THETA | {"range": 6.0 * km, "tension": 0.2 / km, "lasting_tension": 0.3 / km}
    first, later = rows(FIRST, days=(0, 3)), rows((-7, 2, -5, 3), 700, (2, 4))
    model, updated = assert_extends(formula, first, later, tmp_path, theta=theta)
    assert_keeps_nodes(model, updated)
    assert updated.grid().v.notnull().all()


@pytest.mark.parametrize(
    ("formula", "box", "cause"),
    [
        ("mesh(lon, lat, spacing='200km')", (170, 180, -10, 0), "more nodes than the globe"),
        ("mesh(lon, lat, time, spacing='200km', step='1D')", (80, 90, 0, 9), "ends 6,000 km"),
        ("mesh(lon, lat, spacing=1)", (1e7, 1e7 + 1, 0, 1), "of memory"),
        ("mesh(lon, lat, time, spacing=2, step='1D')", (1e12, 2e12, 0, 1), "too many cells"),
    ],
)
def test_rows_too_far_off_are_refused_with_a_remedy(formula, box, cause):
    model = dsspline.fit(rows(FIRST, 300), "v", formula, theta=THETA if "time" in formula else None)
    with pytest.raises(dsspline.DssplineError, match=f"beyond the mesh.*{cause}.*those rows"):
        model.update(rows(box, 10))
