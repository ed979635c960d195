"""Blends of granules, which are reprocessed, withdrawn, missing or of other days."""

import pytest
from made_up_sensors import BIAS, table

import dsspline
from dsspline import DssplineError, DssplineWarning, Granules, Sensor


def write(path, n, **options):
    path.unlink(missing_ok=True)
    table(n, **options).to_xarray().to_netcdf(path)


def both(folder, **options):
    return [Sensor(name, Granules(folder / f"{name}*.nc", **options), "sst") for name in "ab"]


@pytest.fixture
def model(tmp_path):
    for day in range(2):
        write(tmp_path / f"a{day}.nc", 200, seed=day, days=(day, day + 1))
        write(tmp_path / f"b{day}.nc", 300, bias=BIAS, seed=10 + day, days=(day, day + 1))
    return dsspline.fit(both(tmp_path), knots=40)


def test_a_sensor_that_is_not_given_is_read_again_from_where_it_was(model, tmp_path):
    write(tmp_path / "b1.nc", 250, bias=BIAS, seed=20, days=(1, 2))
    updated = model.update(both(tmp_path)[1:], on_change="refit")
    assert updated.sensors.n_obs.tolist() == [400, 550]
    assert updated.sensors.bias["b"] == pytest.approx(BIAS, abs=0.03)


def test_a_sensor_without_files_keeps_its_rows_and_stops_no_other(model, tmp_path):
    for path in tmp_path.glob("b*"):
        path.unlink()
    write(tmp_path / "a2.nc", 100, seed=2, days=(2, 3))
    with pytest.warns(DssplineWarning, match="Sensor 'b': No file matches"):
        assert model.update(both(tmp_path), on_change="refit").sensors.n_obs.tolist() == [500, 600]
    with pytest.raises(DssplineError, match="Sensor 'b': No file matches"):
        model.update(both(tmp_path)[1:])


def test_a_sensor_that_loses_all_its_rows_is_named(model, tmp_path):
    (tmp_path / "b0.nc").unlink()
    (tmp_path / "b1.nc").unlink()
    table(50).assign(sst=float("nan")).to_xarray().to_netcdf(tmp_path / "b2.nc")
    with pytest.raises(DssplineError, match="the sensor 'b' has no rows left"):
        model.update(both(tmp_path, gone="withdraw"), on_change="refit")


def test_daily_tables_are_added_beside_an_archive_that_drops_its_old_granules(tmp_path):
    def morning(day):
        table(200, seed=day, days=(day, day + 1)).to_csv(tmp_path / f"a{day}.csv")
        write(tmp_path / f"b{day}.nc", 300, bias=BIAS, seed=10 + day, days=(day, day + 1))
        return [Sensor("a", tmp_path / "a*.csv", "sst"), both(tmp_path, gone="keep")[1]]

    model = dsspline.fit(morning(0), knots=40, by="time.1D")
    for day in (1, 2, 3):
        (tmp_path / f"b{day - 1}.nc").unlink()
        model = model.update(data := morning(day), on_change="refit")
    write(tmp_path / "b3.nc", 250, bias=BIAS, seed=20, days=(3, 4))
    assert model.update(data, on_change="refit").sensors.n_obs.tolist() == [800, 1150]


def test_sensors_that_share_no_time_are_warned_of(tmp_path):
    write(tmp_path / "a.nc", 200, days=(0, 1))
    write(tmp_path / "b.nc", 200, seed=1, days=(17, 18))
    with pytest.warns(DssplineWarning, match="sensor 'b' lie 16 days from"):
        dsspline.fit(both(tmp_path), knots=40)
