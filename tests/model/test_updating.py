"""Adding granules to a model."""

import re

import numpy as np
import pytest
import swath_files
import xarray as xr

import dsspline


@pytest.fixture(scope="module")
def paths(tmp_path_factory):
    return swath_files.write_all(swath_files.granules(), tmp_path_factory.mktemp("granules"))


@pytest.mark.parametrize(
    ("x", "options"),
    [
        ("sphere(lon, lat) + random(granule)", {"sigma": "sigma"}),
        ("sphere(lon, lat)", {"by": "time.6h"}),
        ("cubic(lon) * cubic(lat)", {"where": "lat > -80"}),
    ],
)
def test_a_saved_model_updates_to_the_single_fit_on_its_knots(paths, tmp_path, x, options):
    dsspline.fit(paths[:7], "v", x, knots=40, **options).save(tmp_path / "model.ss")
    updated = dsspline.load(tmp_path / "model.ss").update(paths)
    single = dsspline.fit(paths, "v", x, knots=updated.knots, **options)
    assert (updated.n_obs, updated.dropped) == (single.n_obs, single.dropped)
    xr.testing.assert_allclose(updated.grid(20), single.grid(20), rtol=0, atol=1e-5)
    xr.testing.assert_identical(updated.update(paths).grid(20), updated.grid(20))


def test_a_robust_model_resists_outliers_in_new_granules(paths, tmp_path):
    late = swath_files.granules()[8:]
    for granule in late:
        granule.v.values[::10, ::3] += 50
    updated = dsspline.fit(paths[:8], "v", robust=True).update(
        swath_files.write_all(late, tmp_path)
    )
    grid = updated.grid(10)
    assert np.abs(grid.v - swath_files.truth(grid.lon, grid.lat)).max() < 0.3


def test_rows_beyond_a_trends_domain_are_pointed_out(paths):
    model = dsspline.fit(paths[:5], "v", "sphere(lon, lat) + cubic(time)", knots=30)
    with pytest.warns(dsspline.DssplineWarning, match=r"outside the domain of cubic\(time\)"):
        model.update(paths)


def test_refit_needs_no_data(tmp_path):
    paths = swath_files.write_all(swath_files.granules()[:4], tmp_path)
    by_gcv, by_reml = (dsspline.fit(paths, "v", knots=30, smoothing=s) for s in ("gcv", "reml"))
    for path in paths:
        path.unlink()
    assert by_gcv.refit(smoothing="reml").smoothing == pytest.approx(by_reml.smoothing)
    assert by_gcv.smoothing != pytest.approx(by_reml.smoothing)


@pytest.mark.parametrize(
    "reprocess",
    [
        lambda granule: granule.isel(scan=slice(1, None)),
        lambda granule: granule.assign(time=granule.time.copy(data=granule.time + 0.001)),
        lambda granule: granule.assign(lon=granule.lon.where(granule.scan > 0)),
    ],
)
def test_a_version_with_other_ends_or_times_is_pointed_out(paths, tmp_path, reprocess):
    again = reprocess(swath_files.granules(seed=1)[3])
    model = dsspline.fit(paths[:6], "v", knots=30)
    with pytest.warns(dsspline.DssplineWarning, match=r"g03\.nc.*may be versions of one granule"):
        model.update([*paths[:6], swath_files.write(again, tmp_path / "v2.nc")])


def test_a_file_without_times_that_takes_anothers_place_is_pointed_out(tmp_path):
    first, second = ([g.drop_vars("time") for g in swath_files.granules(seed)] for seed in (0, 1))
    files = swath_files.write_all(first[:4], tmp_path)
    model = dsspline.fit(tmp_path, "v", knots=30)
    files[3].unlink()
    swath_files.write(second[3], tmp_path / "v2.nc")
    with pytest.warns(dsspline.DssplineWarning, match=r"g03\.nc and v2\.nc may be versions"):
        model.update(tmp_path)


def test_other_units_are_refused_wherever_data_meet_a_model():
    kelvin = swath_files.pooled(swath_files.granules()[:3])
    celsius = kelvin.assign(v=(kelvin.v - 273.15).assign_attrs(units="degC"))
    model = kelvin.ss.fit("v", knots=30)
    for use in (model.update, model.validate, lambda data: model.grid(30, data=data)):
        with pytest.raises(dsspline.DssplineError, match="units of 'v' differ"):
            use(celsius)


def test_a_file_that_includes_anothers_rows_is_pointed_out(tmp_path):
    rows = swath_files.pooled(swath_files.granules()[:3])
    rows.isel(obs=slice(2000)).to_netcdf(tmp_path / "part.nc")
    model = dsspline.fit(tmp_path, "v", knots=30)
    rows.to_netcdf(tmp_path / "whole.nc")
    with pytest.warns(
        dsspline.DssplineWarning, match=r"part\.nc and whole\.nc have observations in"
    ):
        model.update(tmp_path)


@pytest.mark.parametrize("options", [{"x": "sphere(lon, lat) + random(orbit)"}, {"by": "orbit"}])
def test_labels_of_another_type_are_refused(options):
    rows = swath_files.pooled(swath_files.granules()[:2])
    with pytest.raises(dsspline.DssplineError, match=r"orbit.*text"):
        rows.ss.fit("v", knots=20, **options).update(rows.assign(orbit=rows.orbit.astype(str)))


@pytest.mark.parametrize(
    ("x", "options"),
    [
        ("sphere(lon, lat)", {"knots": 60}),
        ("sphere(lon, lat)", {"knots": 60, "by": "time.1D", "sigma": "sigma"}),
        ("sphere(lon, lat) + random(granule)", {"knots": 60}),
        ("mesh(lon, lat, spacing='2500km')", {}),
    ],
)
def test_a_robust_update_rejects_a_whole_bad_granule_as_one_fit_does(tmp_path, x, options):
    made = swath_files.granules()
    made[-1].v.values += np.random.default_rng(0).choice([-40, 50], made[-1].v.shape)
    files = swath_files.write_all(made, tmp_path)
    model = dsspline.fit(files[:-1], "v", x, robust=True, **options)
    with pytest.warns(dsspline.DssplineWarning, match="of the 1,860 new rows are outliers"):
        updated = model.update(files)
    same_basis = options | ({"knots": updated.knots} if "knots" in options else {})
    single = dsspline.fit(files, "v", x, robust=True, **same_basis)
    assert np.abs(updated.grid(10).v - single.grid(10).v).max() < 0.03
    assert np.sqrt(updated.sigma2 / single.sigma2) == pytest.approx(1, abs=0.01)


def test_a_robust_update_keeps_good_rows_where_the_model_had_none(paths):
    knots = dsspline.fit(paths, "v", knots=60).knots
    updated = dsspline.fit(paths[:2], "v", knots=knots, robust=True).update(paths)
    grid = updated.grid(10)
    assert np.abs(grid.v - swath_files.truth(grid.lon, grid.lat)).max() < 0.3
    assert re.search(r"; [0-4] outliers got no weight", repr(updated))
