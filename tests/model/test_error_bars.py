"""Whether the error bars are honest, and whether a fit says so when they are not."""

import warnings

import numpy as np
import pytest
import swath_files
import xarray as xr
from references import on_globe, smooth_field, unit_vectors

import dsspline


@pytest.fixture(scope="module")
def clean():
    return swath_files.pooled(swath_files.granules())


@pytest.fixture(scope="module")
def clean_map(clean):
    return clean.ss.fit("v").grid(5).compute()


def km_from(lon, lat, data):
    cosine = unit_vectors(data.lon, data.lat) @ unit_vectors([lon], [lat])[0]
    return 6371 * np.arccos(np.clip(cosine, -1, 1))


def test_a_clean_archive_gives_no_warning(tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("error", dsspline.DssplineWarning)
        model = dsspline.fit(swath_files.write_all(swath_files.granules(), tmp_path), "v")
    assert model.n_obs == swath_files.N_ROWS


@pytest.mark.slow
def test_with_an_orbit_term_bands_cover_the_map_and_the_global_mean(clean):
    rows = clean.isel(obs=slice(None, None, 7))
    truth, knots = swath_files.truth(rows.lon, rows.lat), rows.ss.fit("v", knots=40).knots
    cells, means = [], []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        errors = rng.normal(0, 1, 12)[rows.orbit - 1000] + rng.normal(0, 0.5, truth.size)
        formula = "sphere(lon, lat) + random(orbit)"
        model = rows.assign(v=truth + errors).ss.fit("v", formula, knots=knots)
        at, mean = model.predict(rows.isel(obs=slice(None, None, 9))), model.mean()
        cells.append(np.mean(abs(at.v - truth[::9]) < 1.96 * at.v_se))
        means.append(abs(mean.v - 285) < 1.96 * mean.v_se)
    assert 0.90 <= np.mean(cells) <= 0.99 and 0.90 <= np.mean(means) <= 0.99


def test_offsets_by_file_are_pointed_out_and_cured(tmp_path):
    made = swath_files.granules()
    for granule, offset in zip(made, np.random.default_rng(0).normal(size=12), strict=True):
        granule.v.values += offset
    paths = swath_files.write_all(made, tmp_path)
    with pytest.warns(dsspline.DssplineWarning, match=r"cluster by file.*random\(granule\)"):
        naive = dsspline.fit(paths, "v")
    cured = dsspline.fit(paths, "v", "sphere(lon, lat) + random(granule)")
    assert cured.mean().v_se > 20 * naive.mean().v_se


def test_the_error_grows_in_a_gap_and_the_map_shows_how_far_the_data_are(clean, clean_map):
    holed = clean.isel(obs=km_from(0, 0, clean) > 3000)
    grid = holed.ss.fit("v").grid(5, data=holed).compute()
    middle = grid.sel(lon=2.5, lat=2.5)
    assert np.isfinite(grid.v).all() and middle.v_distance > 2500 and middle.v_count == 0
    assert grid.v_se.where(grid.v_distance > 1000).min() > grid.v_se.where(grid.v_count).median()
    assert middle.v_se > clean_map.v_se.sel(lon=2.5, lat=2.5)
    # No knot lies in a gap, so only a mesh's error goes on growing towards its middle.
    outwards = holed.ss.fit("v", resolution="500km").predict({"lon": [0, 15, 25, 35], "lat": 0})
    assert (outwards.v_se.diff("point") < 0).all()


def test_a_hemisphere_without_data_has_finite_values_and_growing_errors(clean):
    grid = clean.ss.fit("v", where="lat > 30").grid(5, region="global").compute()
    assert np.isfinite(grid.v).all()
    assert (grid.v_se.mean("lon").sel(lat=slice(-60, 30)).diff("lat") < 0).all()


def test_a_feature_finer_than_the_knots_is_pointed_out(clean):
    bump = 20 * np.exp(-(km_from(10, 40, clean) ** 2) / (2 * 300**2))
    with pytest.warns(dsspline.DssplineWarning, match=r"100 knots, [\d,]+ km apart.*too coarse"):
        clean.assign(v=clean.v + bump).ss.fit("v", knots=100)


@pytest.mark.parametrize(("share", "shift"), [(0.01, 50), (0.15, -8)])
def test_missed_cloud_is_pointed_out_and_resisted(clean, clean_map, share, shift):
    cloudy = clean.assign(v=clean.v + shift * (np.random.default_rng(0).random(18_360) < share))
    with pytest.warns(dsspline.DssplineWarning, match="outliers.*robust=True"):
        cloudy.ss.fit("v")
    model = cloudy.chunk(obs=5000).ss.fit("v", robust=True)
    grid = model.grid(5)
    assert np.sqrt(((grid.v - clean_map.v) ** 2).mean()) < 0.05
    assert np.sqrt(model.sigma2) == pytest.approx(0.5, rel=0.03)
    assert f"{model.robust_passes} passes" in repr(model) and 3 <= model.robust_passes <= 10


def test_a_robust_fit_of_clean_data_keeps_its_error_bars(clean, clean_map):
    grid = clean.ss.fit("v", robust=True).grid(5)
    np.testing.assert_allclose(grid.v_se, clean_map.v_se, rtol=0.02)


def test_a_robust_fit_judges_each_group_by_its_own_noise():
    rows = on_globe(4000, noise=0.0) | {"band": np.arange(4000) % 2}
    rng = np.random.default_rng(1)
    noise = np.array([0.1, 3.0])[rows["band"]]
    rows["v"] += noise * (rng.normal(size=4000) + 30 * (rng.random(4000) < 0.03))
    model = dsspline.fit(rows, "v", by="band", robust=True)
    np.testing.assert_allclose(np.sqrt(model.sigma2), [0.1, 3.0], rtol=0.07)
    assert np.std(model.predict(rows).v[0] - smooth_field(rows["lon"], rows["lat"])) < 0.04


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("x", [None, "sphere(lon, lat) + cubic(time) + random(orbit)"])
def test_a_constant_gives_that_constant_without_complaint(clean, x, robust):
    constant = clean.assign(v=xr.full_like(clean.v, 287.3)).isel(obs=slice(None, None, 9))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        predicted = constant.ss.fit("v", x, robust=robust, knots=30).predict(constant)
    np.testing.assert_allclose(predicted.v, 287.3, atol=1e-9)
    assert (predicted.v_se < 1e-9).all()
