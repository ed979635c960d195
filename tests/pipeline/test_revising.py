"""Updates that take out reprocessed and withdrawn data, against fresh fits of what is left."""

import os
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import swath_files
import xarray as xr
from step_reference import THETA

import dsspline
from dsspline import DssplineError, DssplineWarning, Granules
from dsspline.io.granules import reader

pytestmark = pytest.mark.filterwarnings("ignore:.*(are empty|cluster by file|coarse|far from)")

DAY = 86_400.0
BY_DAY = {"by": "time.1D", "knots": 20, "where": "qa > 0.1"}
# With the parts given, only the noise is searched for, which keeps these tests quick.
THROUGH_TIME = {"x": "mesh(x, z, time, spacing=2, step='1D')", "where": "qa > 0.1", "theta": THETA}
POINTS = {"x": np.linspace(1, 9, 9), "z": np.linspace(8, 2, 9)}


def granule(number, version=0, offset=0.0):
    """Half a day of rows. The odd ones run from 18:00 to 06:00, and so lie in two days."""
    random = np.random.default_rng([number, version])
    x, z = np.random.default_rng(number).uniform(0, 10, (2, 120))
    x[:4], z[:4] = (0, 10, 0, 10), (0, 10, 10, 0)  # So that every fit lays the same mesh.
    seconds = (0.25 + number / 2 + np.linspace(0, 0.49, 120)) * DAY
    v = np.sin(x / 2 + seconds / DAY / 4) + z / 5 + random.normal(offset, 0.1, 120)
    v[4:][random.random(116) < 0.05] = -999
    variables = {
        "x": ("row", x, {"units": "degrees_east"}),
        "z": ("row", z, {"units": "degrees_north"}),
        "time": ("row", seconds, {"units": "seconds since 2020-01-01"}),
        "v": ("row", v, {"_FillValue": -999.0}),
        "qa": ("row", np.append(np.ones(4), random.random(116))),
    }
    return xr.Dataset(variables, attrs={"version": str(version)})


@pytest.fixture
def folder(tmp_path):
    """Ten granules over six days."""
    swath_files.write_all(map(granule, range(10)), tmp_path / "L2")
    return tmp_path / "L2"


@pytest.fixture
def opened(monkeypatch):
    """The names of the files whose rows are read."""
    names, usual = set(), reader.open_granule

    def counting(location, *more):
        names.add(location.name)
        return usual(location, *more)

    monkeypatch.setattr(reader, "open_granule", counting)
    return names


def assert_as_fresh(updated, data, options, atol=1e-6):
    options = options | ({"knots": updated.knots} if "knots" in options else {})
    fresh = dsspline.fit(data, "v", **options)
    assert (updated.n_obs, updated.dropped) == (fresh.n_obs, fresh.dropped)
    pd.testing.assert_frame_equal(updated.ledger, fresh.ledger)
    if "time" in fresh.formula:
        ours, theirs = (model.grid(1.0, (1, 9, 1, 9)) for model in (updated, fresh))
    else:
        ours, theirs = (model.predict(POINTS) for model in (updated, fresh))
    xr.testing.assert_allclose(ours.v, theirs.v, rtol=0, atol=atol)
    return fresh


def test_only_the_days_of_a_reprocessed_granule_are_read_again(folder, opened):
    model = dsspline.fit(folder, "v", **BY_DAY)
    swath_files.write(granule(3, 1, offset=1), folder / "g03.nc")
    swath_files.write(granule(10), folder / "g10.nc")
    with pytest.raises(DssplineError, match=r"g03\.nc.*on_change='refit'"):
        model.update(folder)
    opened.clear()
    updated = model.update(folder, on_change="refit")
    assert opened == {f"g{number:02}.nc" for number in (1, 2, 3, 4, 5, 10)}
    assert_as_fresh(updated, folder, BY_DAY)
    opened.clear()
    assert updated.update(folder, on_change="refit").ledger.equals(updated.ledger)
    assert not opened


def test_the_reprocessed_file_may_be_given_alone(folder):
    model = dsspline.fit(folder, "v", **BY_DAY)
    new = swath_files.write(granule(4, 1, offset=1), folder / "g04.nc")
    assert_as_fresh(model.update(new, on_change="refit"), folder, BY_DAY)


@pytest.mark.parametrize(
    "options",
    [
        {"x": "sphere(x, z) + random(granule)", "knots": 20},
        {"x": "mesh(x, z, spacing='200km')", "by": "granule"},
        {"knots": 20, "robust": True},
    ],
)
def test_a_model_without_periods_reads_everything(folder, options):
    model = dsspline.fit(folder, "v", **options)
    swath_files.write(granule(3, 1), folder / "g03.nc")
    (folder / "g06.nc").unlink()
    with pytest.warns(DssplineWarning, match=r"Taking out the \d+ rows of 1 file \(g06\.nc\)"):
        updated = model.update(folder, on_change="refit")
    assert_as_fresh(updated, folder, options, 1e-4)


def test_a_newer_version_supersedes_the_held_one_and_its_withdrawal_restores_it(folder):
    data = Granules(folder, prefer="version")
    model = dsspline.fit(folder, "v", **BY_DAY)
    newer = swath_files.write(granule(4, 1, offset=1), folder / "g04_v1.nc")
    with pytest.raises(DssplineError, match="prefer"):
        model.update(folder, on_change="refit")
    updated = model.update(data, on_change="refit")
    assert updated.ledger.status.tolist().count("superseded") == 1
    assert updated.n_obs == (fresh := dsspline.fit(data, "v", **BY_DAY)).n_obs
    assert updated.dropped == fresh.dropped
    newer.unlink()
    with pytest.warns(DssplineWarning, match="withdrawn"):
        restored = updated.update(data, on_change="refit")
    assert restored.dropped == model.dropped
    xr.testing.assert_allclose(restored.predict(POINTS).v, model.predict(POINTS).v, atol=1e-6)


def test_a_copy_takes_the_place_of_its_withdrawn_original(folder):
    shutil.copy(folder / "g04.nc", folder / "g04_copy.nc")
    with pytest.warns(DssplineWarning, match="copied file"):
        model = dsspline.fit(folder, "v", **BY_DAY)
    (folder / "g04.nc").unlink()
    with pytest.warns(DssplineWarning, match="withdrawn"):
        assert_as_fresh(model.update(folder, on_change="refit"), folder, BY_DAY)


@pytest.mark.parametrize("options", [BY_DAY, THROUGH_TIME])
def test_days_that_lose_all_their_rows_empty_or_end_the_record(folder, options):
    model = dsspline.fit(folder, "v", **options)
    for number in (3, 4, 5, 9):
        (folder / f"g{number:02}.nc").unlink()
    with pytest.warns(DssplineWarning, match="withdrawn"):
        updated = model.update(f"{folder}/*.nc", on_change="refit")
    assert_as_fresh(updated, folder, options, 1e-6 if "by" in options else 0.01)


def test_faulty_rows_leave_no_trace_in_maps_through_time(folder, opened, tmp_path):
    options = THROUGH_TIME | {"x": THROUGH_TIME["x"] + " + random(granule)"}
    faulty = granule(4, 1)
    faulty.v.values[::7] = 300
    swath_files.write(faulty, folder / "g04_first.nc")
    (folder / "g04.nc").rename(tmp_path / "g04.nc")
    with pytest.warns(DssplineWarning):
        dsspline.fit(folder, "v", **options).save(tmp_path / "model.ss")
    (tmp_path / "g04.nc").rename(folder / "g04.nc")
    (folder / "g04_first.nc").unlink()
    opened.clear()
    updated = dsspline.load(tmp_path / "model.ss").update(folder, on_change="refit")
    assert opened == {"g03.nc", "g04.nc", "g05.nc"}
    fresh = assert_as_fresh(updated, folder, options, 0.01)
    assert updated.sigma2 == pytest.approx(fresh.sigma2, rel=0.01)
    xr.testing.assert_allclose(*(m.random_effects["granule"] for m in (updated, fresh)), atol=0.01)


def test_a_long_record_keeps_its_parts_and_revises_the_maps_near_a_reprocessed_day(tmp_path):
    swath_files.write_all(map(granule, range(36)), tmp_path)
    model = dsspline.fit(tmp_path, "v", **THROUGH_TIME)
    swath_files.write(granule(32, 1, offset=0.5), tmp_path / "g32.nc")
    updated = model.update(tmp_path, on_change="refit")
    assert updated.smoothing * updated.n_obs == pytest.approx(
        model.smoothing * model.n_obs, rel=1e-12
    )
    # The offset is five times the noise, which the fresh fit estimates anew.
    assert_as_fresh(updated, tmp_path, THROUGH_TIME, 0.05)
    assert float(abs(updated.grid().v - model.grid().v).max()) > 0.2


def test_a_rolling_archive_loses_no_rows_unless_told_to(folder):
    model = dsspline.fit(folder, "v", **BY_DAY)
    for name in ("g00.nc", "g01.nc"):
        (folder / name).unlink()
    with pytest.warns(DssplineWarning, match=r"Kept the .* \(g00\.nc, g01\.nc\).*gone='keep'"):
        assert model.update(folder, on_change="refit").n_obs == model.n_obs
    assert model.update(Granules(folder, gone="keep"), on_change="refit").n_obs == model.n_obs
    with pytest.warns(DssplineWarning, match="withdrawn"):
        updated = model.update(Granules(folder, gone="withdraw"), on_change="refit")
    assert_as_fresh(updated, folder, BY_DAY)


def test_an_archive_that_rolls_by_the_dates_of_its_files_loses_no_rows(folder):
    os.utime(folder / "g00.nc", (2e9, 2e9))
    for number in (1, 2):
        os.utime(folder / f"g{number:02}.nc", (1e9, 1e9))
    model = dsspline.fit(folder, "v", **BY_DAY)
    for number in (1, 2):
        (folder / f"g{number:02}.nc").unlink()
    with pytest.warns(DssplineWarning, match="Kept the"):
        assert model.update(folder, on_change="refit").n_obs == model.n_obs


def test_files_that_the_data_do_not_cover_are_not_withdrawn(folder, tmp_path):
    other = swath_files.write(granule(11), tmp_path / "other.nc")
    model = dsspline.fit([folder, other], "v", **BY_DAY)
    other.unlink()
    assert model.update(folder, on_change="refit").n_obs == model.n_obs
    assert model.update(folder / "g00.nc", on_change="refit").n_obs == model.n_obs


def test_a_day_is_not_rebuilt_from_a_part_of_its_files(folder):
    model = dsspline.fit(folder, "v", **BY_DAY)
    (folder / "g00.nc").unlink()
    swath_files.write(granule(1, 1), folder / "g01.nc")
    with pytest.raises(DssplineError, match=r"g01\.nc.*2020-01-01 to 2020-01-02.*g00\.nc. Put"):
        model.update(Granules(folder, gone="keep"), on_change="refit")


def test_rows_from_memory_cannot_be_read_again(folder):
    model = dsspline.fit(xr.decode_cf(granule(12)), "v", **BY_DAY)
    with pytest.warns(DssplineWarning, match="cannot be checked"):
        model = model.update(folder)
    swath_files.write(granule(1, 1), folder / "g01.nc")
    with pytest.warns(DssplineWarning, match="cannot be checked"):  # noqa: SIM117 - two outcomes
        with pytest.raises(DssplineError, match=r"the Dataset.*given in memory"):
            model.update(folder, on_change="refit")


def test_periods_of_another_time_than_the_files_own_refit_everything(tmp_path):
    def dated(number, version=0):
        made = granule(number, version)
        made.time.attrs["standard_name"] = "time"
        return made.assign(
            valid=("row", made.time.values / DAY + 2, {"units": "days since 2020-1-1"})
        )

    options = BY_DAY | {"by": "valid.1D"}
    swath_files.write_all(map(dated, range(8)), tmp_path)
    model = dsspline.fit(tmp_path, "v", **options)
    swath_files.write(dated(4, 1), tmp_path / "g04.nc")
    assert_as_fresh(model.update(tmp_path, on_change="refit"), tmp_path, options)


def test_a_ledger_without_reasons_still_accounts_for_every_row(folder):
    model = dsspline.fit(folder, "v", **BY_DAY)
    provenance = model._state.provenance
    bare = tuple(replace(record, detail="") for record in provenance.ledger)
    model = dsspline.Model(replace(model._state, provenance=replace(provenance, ledger=bare)))
    swath_files.write(granule(4, 1), folder / "g04.nc")
    updated = model.update(folder, on_change="refit")
    assert updated.n_obs + sum(updated.dropped.values()) == 1200


@pytest.mark.parametrize("name", ["rows.zarr", "parts"])
def test_a_changed_table_or_store_is_fitted_again(tmp_path, name):
    def write(numbers, version):
        made = [xr.decode_cf(granule(n, version)).drop_encoding() for n in numbers]
        if name == "rows.zarr":
            xr.concat(made, "row").to_zarr(tmp_path / name, mode="w", consolidated=False)
        else:
            (tmp_path / name).mkdir(exist_ok=True)
            for number, own in enumerate(made):
                own.to_dataframe().to_csv(tmp_path / name / f"{number}.csv")

    options = BY_DAY | {"x": "thinplate(x, z)"}
    write(range(2), 0)
    model = dsspline.fit(tmp_path / name, "v", **options)
    write(range(3), 1)
    assert_as_fresh(model.update(tmp_path / name, on_change="refit"), tmp_path / name, options)


def test_an_unknown_rule_is_refused(folder):
    with pytest.raises(DssplineError, match="'error' or 'refit'"):
        dsspline.fit(folder, "v", knots=10).update(folder, on_change="ignore")
