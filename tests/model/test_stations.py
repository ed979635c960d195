"""Scoring a model against an independent table, and cross-validating a blend."""

from dataclasses import replace

import numpy as np
import pytest
from made_up_sensors import OTHER_NAMES, sensors, table, tables

import dsspline
from dsspline import DssplineError, Sensor

STATIONS = table(1000, 0.0, 0.3, seed=7).rename(columns=OTHER_NAMES).assign(doubt=0.3)


@pytest.fixture(scope="module")
def satellite():
    rows = table(2000, noise=0.6)
    rows = rows.assign(qa=1, error=0.6, orbit=rows.index % 50)
    rows["sst"] += np.random.default_rng(0).permutation(np.linspace(-1, 1, 50))[rows.orbit]
    formula = "sphere(lon, lat) + random(orbit)"
    return dsspline.fit(rows, "sst", formula, where="qa > 0", sigma="error", knots=60)


def test_stations_need_none_of_the_fits_names_flags_or_labels(satellite):
    stations = Sensor("buoys", STATIONS, "temp", where="latitude > 33", sigma="doubt")
    report, rows = satellite.validate(stations, None), STATIONS.query("latitude > 33")
    found = satellite.predict({"lon": rows.longitude.values, "lat": rows.latitude.values})
    miss = found.sst.values - rows.temp.values
    assert report.n_obs == len(rows)
    assert report.rmse == pytest.approx(np.sqrt(np.mean(miss**2)))
    assert report.bias == pytest.approx(miss.mean())
    assert report.coverage == np.mean(abs(miss) < 1.959964 * np.hypot(found.sst_se.values, 0.3))
    assert 0.93 < report.coverage < 0.98
    assert satellite.validate(replace(stations, sigma=0.3), None).coverage == report.coverage


def test_stations_without_a_sigma_count_as_noisy_as_the_fits_rows(satellite):
    noisy = table(1000, 0.0, 0.6, seed=8)
    assert 0.93 < satellite.validate(Sensor("buoys", noisy), None).coverage < 0.98
    assert satellite.validate(Sensor("one", noisy[:1]), None).n_obs == 1


def test_a_plain_table_that_lacks_the_fits_variables_is_told_the_remedy(satellite):
    for rows in (STATIONS, table(50).assign(orbit=1)):
        with pytest.raises(DssplineError, match=r"dsspline.Sensor\('stations'"):
            satellite.validate(rows, None)
    with pytest.raises(DssplineError, match="leave_out=None"):
        satellite.validate(Sensor("buoys", STATIONS, "temp"))


def test_each_station_meets_its_own_group():
    rows = table(1500)
    rows["sst"] += rows.time.dt.day
    stations = STATIONS.assign(temp=STATIONS.temp + STATIONS.date.dt.day)
    report = dsspline.fit(rows, "sst", by="time.1D").validate(Sensor("b", stations, "temp"), None)
    assert report.rmse == pytest.approx(0.3, rel=0.08)


def test_a_blend_scores_its_sensors_less_their_bias_and_strangers_as_they_are():
    model, (first, second) = dsspline.fit(sensors(*tables())), tables(1)
    known = model.validate(sensors(first, second)[1:], None)
    assert abs(known.bias) < 0.06 and 0.93 < known.coverage < 0.97
    assert model.validate(Sensor("other", second), None).bias == pytest.approx(-0.7, abs=0.05)
    assert model.validate(first, None).rmse == pytest.approx(0.1, rel=0.15)
    folds = model.validate(sensors(*tables()), "time.1D")
    assert folds.folds == 3 and folds.n_obs == 1800 and 0.93 < folds.coverage < 0.97
    with pytest.raises(DssplineError, match="lack the sensor 'radiometer'"):
        model.validate(first)


def test_stations_on_land_or_beyond_the_record_are_pointed_out():
    model = dsspline.fit(table(800), "sst", time_step="1D", resolution="400km", mask="sea")
    later = table(50, seed=3, days=(400, 401))
    with pytest.warns(dsspline.DssplineWarning) as caught:
        report = model.validate(Sensor("buoys", later, sigma=0.1), None)
    said = " ".join(str(own.message) for own in caught)
    assert "beyond the record" in said and f"mask: {50 - report.n_obs.item()} rows" in said
