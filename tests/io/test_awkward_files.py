"""Whole fits of spoilt files: each gives the clean map, a warning that counts, or an error."""

import shutil
import warnings

import numpy as np
import pytest
import xarray as xr
from swath_files import DIMS, N_ROWS, granules, pooled, truth, write, write_all

import dsspline
from dsspline import DssplineError, DssplineWarning, Granules

pytestmark = pytest.mark.filterwarnings("error::dsspline.DssplineWarning")

KNOTS = 120
CLEAN = granules()
UNWRITTEN = 9.969209968386869e36


def fit(data, y="v", x=None, **options):
    return dsspline.fit(data, y, x, **{"knots": KNOTS, **options})


def fit_warned(data, *args, **options):
    """The model and its one warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = fit(data, *args, **options)
    (message,) = (str(w.message) for w in caught if w.category is DssplineWarning)
    return model, message


def mapped(model, **options):
    grid = model.grid(5.0, **options).compute(scheduler="synchronous")
    return np.array([grid.v.values, grid.v_se.values])


def assert_same(model, reference):
    assert model.n_obs == reference.n_obs
    np.testing.assert_allclose(mapped(model), mapped(reference), rtol=0, atol=1e-6)


def without(made, spoilt):
    """The fit, from memory, of clean granules less the cells that `spoilt` lists by file."""
    made = [one.copy(deep=True) for one in made]
    for g, cells in spoilt.items():
        made[g].v.values[cells] = np.nan
    return fit(pooled(made).dropna("obs"))


def with_v(made, values, **attrs):
    return made.assign(v=(DIMS, values, {"units": "K", **attrs}))


@pytest.fixture
def made():
    return [one.copy(deep=True) for one in CLEAN]


@pytest.fixture(scope="module")
def clean():
    return fit(pooled(CLEAN))


@pytest.fixture(scope="module")
def paths(tmp_path_factory):
    return write_all(CLEAN, tmp_path_factory.mktemp("clean"))


def test_clean_files_give_the_truth_and_the_fit_of_their_pooled_rows(paths, clean):
    model = fit(paths[0].parent)
    assert (model.n_obs, model.dropped) == (N_ROWS, {})
    assert_same(model, clean)
    grid = model.grid(5.0)
    assert float(abs(grid.v - truth(grid.lon, grid.lat)).max()) < 0.25


def test_files_without_rows_are_named_in_a_warning(made, tmp_path):
    made[3] = made[3].isel(scan=[0])
    nothing = [
        write(made[0].isel(scan=slice(0)), tmp_path / "no_scans.nc"),
        write(with_v(made[1], np.full((63, 20), -9.0), _FillValue=-9.0), tmp_path / "all_fill.nc"),
    ]
    model, message = fit_warned([*write_all(made, tmp_path), *nothing])
    assert "2 files gave no rows: all_fill.nc, no_scans.nc" in message
    assert model.dropped == {"v is missing": 1260}
    assert_same(model, fit(pooled(made)))
    with pytest.raises(DssplineError, match=r"no usable rows.*v is missing \(1,260 rows\)"):
        fit(nothing)
    with pytest.raises(DssplineError, match=r"No file matches .*\*\.h5"):
        fit(tmp_path / "*.h5")


def test_variables_are_found_in_groups(made, clean, tmp_path):
    moved = {"v": "science/v", "lon": "nav/geo/lon", "lat": "nav/geo/lat"}
    write_all([one.expand_dims("one").rename(moved) for one in made], tmp_path)
    assert_same(fit(tmp_path, "science/v", ["nav/geo/lon", "nav/geo/lat"]), clean)
    assert_same(fit(tmp_path, "v", where="time >= '2020-01-01'"), clean)
    with pytest.raises(
        DssplineError,
        match=r"no variable 'science/w'.*science/v, nav/geo/lon|"
        r"no variable 'science/w'.*nav/geo/lon.*science/v",
    ):
        fit(tmp_path, "science/w")


@pytest.mark.parametrize("chunk", [None, 97, 20_000])
def test_order_of_files_and_rows_does_not_matter(paths, clean, chunk):
    shuffled = pooled(CLEAN).isel(obs=np.random.default_rng(1).permutation(N_ROWS))
    model = fit(paths[::-1] if chunk is None else shuffled.chunk(obs=chunk))
    xr.testing.assert_equal(model.knots, clean.knots)
    assert_same(model, clean)
    lon, lat = np.array([[100.0, -170.0, 5.0, 40.0], [60.0, -70.0, 10.0, -20.0]])
    np.testing.assert_allclose(model.predict({"lon": lon, "lat": lat}).v, truth(lon, lat), atol=0.2)


def test_longitude_conventions_may_differ_between_files(made, clean, tmp_path):
    for one in made[1::2]:
        one.lon.values %= 360
    model = fit(write_all(made, tmp_path))
    assert_same(model, clean)
    values = model.predict({"lon": [-180, 180, 0, 360], "lat": [20] * 4}).v.values
    np.testing.assert_allclose(values[[0, 2]], values[[1, 3]], rtol=0, atol=1e-9)


def test_a_region_across_the_dateline_has_no_seam(paths):
    rows = pooled(CLEAN)
    model = fit(paths, where="abs(lon) > 160 and abs(lat) < 30")
    assert model.n_obs == int(((abs(rows.lon) > 160) & (abs(rows.lat) < 30)).sum())
    grid = model.grid(5.0, region=(160, -160, -30, 30))
    assert 35 <= np.ptp(grid.lon.values) <= 40
    np.testing.assert_allclose(np.diff(grid.lon), 5.0)
    assert float(abs(grid.v - truth(grid.lon, grid.lat)).max()) < 0.5


def test_rows_at_the_pole_give_it_one_value(made, paths, tmp_path):
    lon = np.arange(0.0, 360, 10)
    noise = np.random.default_rng(2).normal(0, 0.5, 36)
    pole = xr.Dataset({"lon": ("n", lon), "lat": ("n", lon * 0 + 90), "v": ("n", 295 + noise)})
    model = fit([*paths, write(pole, tmp_path / "pole.nc")])
    assert model.n_obs == N_ROWS + 36
    at_pole = model.predict({"lon": lon, "lat": lon * 0 + 90}, se=True)
    assert max(np.ptp(at_pole.v.values), np.ptp(at_pole.v_se.values)) < 1e-9
    assert abs(float(at_pole.v[0]) - 295) < 0.2


def test_undeclared_fills_in_positions_are_not_wrapped_onto_the_map(made, tmp_path):
    made[4].lon.values[10:14] = made[4].lat.values[10:13] = -999
    made[4].lon.values[14] = np.nan
    model, message = fit_warned(write_all(made, tmp_path))
    assert "Left out 100 rows of g04.nc" in message
    assert sorted(model.dropped.values()) == [20, 80]
    assert_same(model, without(CLEAN, {4: slice(10, 15)}))


def test_unwritten_and_infinite_values_are_counted(made, tmp_path):
    made[5].v.values[-5:], made[5].v.values[0, :3] = UNWRITTEN, np.inf
    model, message = fit_warned(write_all(made, tmp_path))
    assert "g05.nc: v is an undeclared fill value (100 rows); v is infinite (3 rows)" in message
    assert_same(model, without(CLEAN, {5: made[5].v.values > 1e30}))


def test_each_file_is_unpacked_by_its_own_attributes(made, tmp_path):
    packed, rounded = [], []
    for g, one in enumerate(made):
        scale, offset = 0.001 * (1 + g), 280.0 + g
        stored = np.rint((one.v.values - offset) / scale).astype(np.int16)
        attrs = {"scale_factor": scale, "add_offset": offset, "_FillValue": np.int16(-32768)}
        packed.append(with_v(one, stored, **attrs))
        rounded.append(with_v(one, stored * scale + offset))
    model = fit(write_all(packed, tmp_path / "packed"))
    assert_same(model, fit(pooled(rounded)))
    model.grid(5.0).to_netcdf(tmp_path / "map.nc")
    with xr.open_dataset(tmp_path / "map.nc", decode_cf=False) as written:
        for variable in (written.v, written.v_se):
            assert variable.dtype.kind == "f"
            assert not {"scale_factor", "add_offset"} & set(variable.attrs)


def test_the_valid_range_is_in_packed_units(made, tmp_path):
    stored = [np.rint((one.v.values - 285) / 0.01).astype(np.int16) for one in made]
    rounded = [with_v(one, s * 0.01 + 285) for one, s in zip(made, stored, strict=True)]
    stored[7][:2] = 32_000
    attrs = {"scale_factor": 0.01, "add_offset": 285.0, "valid_range": np.int16([-3000, 3000])}
    packed = [with_v(one, s, **attrs) for one, s in zip(made, stored, strict=True)]
    model = fit(write_all(packed, tmp_path))
    assert model.dropped == {"v is outside its valid range": 40}
    assert_same(model, without(rounded, {7: slice(2)}))


def test_unsigned_values_stored_as_signed_lose_no_rows(made, tmp_path):
    stored = [np.rint(one.v.values / 0.005).astype(np.uint16) for one in made]
    attrs = {"_Unsigned": "true", "scale_factor": 0.005, "_FillValue": np.int16(-1)}
    attrs["valid_range"] = np.int16([0, -6])
    packed = [with_v(one, s.view(np.int16), **attrs) for one, s in zip(made, stored, strict=True)]
    model = fit(write_all(packed, tmp_path, format="NETCDF3_CLASSIC"))
    assert model.n_obs == N_ROWS
    rounded = [with_v(one, s * 0.005) for one, s in zip(made, stored, strict=True)]
    assert_same(model, fit(pooled(rounded)))


def test_filters_are_exact_on_packed_quality_values(made, tmp_path):
    for one in made:
        qa = np.resize(np.uint8([70, 74, 75, 100]), one.v.shape)
        one["qa"] = (DIMS, qa, {"scale_factor": np.float32(0.01)})
    write_all(made, tmp_path)
    used = [fit(tmp_path, where=f"qa {test}").n_obs for test in (">= 0.70", "> 0.74", ">= 0.75")]
    assert used == [18_360, 9_180, 9_180]


def test_flags_keep_their_low_bits(made, tmp_path):
    flagged = {g: np.arange(one.v.size).reshape(-1, 20) % 10 == 0 for g, one in enumerate(made)}
    for g, one in enumerate(made):
        one["flags"] = (DIMS, (2**30 + flagged[g]).astype(np.int32), {"_FillValue": np.int32(-1)})
    model = fit(write_all(made, tmp_path), where="(flags & 1) == 0")
    assert model.dropped == {"rejected by the filter": 1_836}
    assert_same(model, without(CLEAN, flagged))


def test_rows_without_a_usable_sigma_are_left_out(made, tmp_path):
    made[2].sigma.values[:3, :10] = np.array([[0.0], [-1.0], [np.nan]])
    model, message = fit_warned(write_all(made, tmp_path), sigma="sigma")
    assert "Left out 30 rows of g02.nc" in message
    rows = pooled(made)
    assert_same(model, fit(rows.isel(obs=rows.sigma.values > 0), sigma="sigma"))


def test_unreadable_files_are_all_named_or_skipped(paths, clean, tmp_path):
    whole = paths[0].read_bytes()
    contents = {"zero.nc": b"", "half.nc": whole[: len(whole) // 2], "page.nc": b"<html>Log in"}
    for name, content in contents.items():
        (tmp_path / name).write_bytes(content)
    files = [*paths, *tmp_path.iterdir()]
    with pytest.raises(DssplineError, match=r"(?s)3 files.*half.nc.*page.nc.*zero.nc.*'skip'"):
        fit(files)
    model, message = fit_warned(Granules(files, bad_files="skip"))
    assert all(name in message for name in contents)
    ledger = model.ledger.reset_index()
    assert set(ledger["name"][ledger.status == "unreadable"]) == set(contents)
    assert_same(model, clean)


def test_a_copied_file_counts_once(paths, clean, tmp_path):
    model, message = fit_warned([*paths, shutil.copy(paths[2], tmp_path / "again.nc")])
    assert "again.nc (a copy of g02.nc)" in message
    assert model.dropped == {"in a copy of another file": 1_320}
    assert_same(model, clean)


def test_an_update_equals_one_fit_and_repeating_it_changes_nothing(paths):
    first = fit(paths[:8])
    updated = first.update(paths)
    assert_same(updated, fit(paths, knots=first.knots))
    again = updated.update(paths)
    assert (again.n_obs, again.dropped) == (N_ROWS, {})
    np.testing.assert_array_equal(mapped(again), mapped(updated))


def test_two_versions_of_a_granule_are_never_both_counted(made, tmp_path):
    made = [one.assign_attrs(processor_version="1.9") for one in made]
    later = with_v(made[6], made[6].v.values + 0.3).assign_attrs(processor_version="1.10")
    files = [write(later, tmp_path / "a_later.nc"), *write_all(made, tmp_path)]
    with pytest.raises(DssplineError, match=r"a_later.nc and g06.nc.*prefer="):
        fit(files)
    model, message = fit_warned(Granules(files, prefer="processor_version"))
    assert "cluster by file" in message  # As they should: one file is 0.3 K warmer.
    assert model.dropped == {"in a superseded file": 1_560}
    assert_same(model, fit(pooled([*made[:6], later, *made[7:]])))


def test_each_file_may_count_time_in_its_own_way(made, tmp_path):
    for g, one in enumerate(made):
        start = np.datetime64("2020-01-01T00:00:00") + np.timedelta64(100 * g, "m")
        unit, per_second = ("milliseconds", 1000) if g % 2 else ("seconds", 1)
        counts = np.arange(one.sizes["scan"]) * per_second
        one["time"] = ("scan", counts, {"units": f"{unit} since {start}"})
    formula = "sphere(lon, lat) + linear(time)"
    points = pooled(CLEAN).isel(obs=slice(None, None, 50))
    predictions = [
        fit(data, "v", formula).predict(points, se=True)
        for data in (write_all(made, tmp_path), pooled(CLEAN))
    ]
    xr.testing.assert_allclose(*predictions, rtol=0, atol=1e-6)


def test_a_time_without_a_date_matters_only_if_it_is_used(made, clean, tmp_path):
    made[7].time.attrs["units"] = "seconds of day"
    write_all(made, tmp_path)
    with pytest.raises(DssplineError, match=r"g07.nc: .*'time'.*'seconds of day'.*since"):
        fit(tmp_path, "v", "sphere(lon, lat) + linear(time)")
    assert_same(fit(tmp_path), clean)


def test_mixed_units_are_refused(made, tmp_path):
    made[9] = with_v(made[9], made[9].v.values - 273.15, units="degC")
    with pytest.raises(DssplineError, match=r"'degC' in g09.nc; 'K' in g00.nc"):
        fit(write_all(made, tmp_path))


@pytest.mark.parametrize(("factor", "shift"), [(1e-9, 0), (1e15, 0), (1, 1e6), (1, -285)])
def test_the_scale_and_origin_of_the_response_do_not_matter(made, tmp_path, factor, shift):
    for one in made:
        one.v.values = one.v.values * factor + shift
        one.sigma.values *= factor
    model, reference = (
        fit(write_all(made, tmp_path), sigma="sigma"),
        fit(pooled(CLEAN), sigma="sigma"),
    )
    assert model.n_obs == N_ROWS
    undone = (mapped(model) - np.reshape([shift, 0], (2, 1, 1))) / factor
    np.testing.assert_allclose(undone, mapped(reference), rtol=0, atol=1e-6)
    assert model.effective_dof == pytest.approx(reference.effective_dof, rel=1e-5)
    error = model.grid(5.0).v_se.attrs
    assert error["units"] == "K"
    assert "standard error" in error["long_name"].lower()
