"""A dense sensor must not drown a sparse one through errors that its pixels share."""

import numpy as np
import pandas as pd
import pytest
from made_up_sensors import BIAS, sensors, table, truth
from swath_files import granules, write

import dsspline
from dsspline import Sensor

THINNED = "thinned from a dense sensor"
SPARSE, PLACES = table(400), table(1000, seed=9)[["lon", "lat"]]


def dense(length, size=0.5, seed=1):
    rows = table(12_000, BIAS, 0.2, seed)
    return rows.assign(sst=rows.sst + shared_error(rows, length, size))


def shared_error(rows, length, size):
    rng = np.random.default_rng(5)
    waves, phases = rng.normal(0, 1 / length, (2, 50)), rng.uniform(0, 7, 50)
    return size * np.cos(rows[["lon", "lat"]].to_numpy() @ waves + phases).sum(axis=1) / 5


def scores(model):
    found = model.predict(PLACES)
    miss = found.sst.values - truth(PLACES.lon, PLACES.lat)
    return np.sqrt(np.mean(miss**2)), np.mean(abs(miss) < 1.96 * found.sst_se.values)


@pytest.mark.filterwarnings("ignore:The sensors differ by more")
@pytest.mark.parametrize("length", [0.7, 4.0], ids=["fine", "broad"])
def test_shared_errors_leave_the_map_as_good_as_the_sparse_sensors_own(length):
    with pytest.warns(dsspline.DssplineWarning, match="rows of the sensor 'radiometer' is used"):
        model = dsspline.fit(sensors(SPARSE, dense(length)))
    (error, covered), (alone, _) = scores(model), scores(dsspline.fit(SPARSE, "sst"))
    assert error < 1.1 * alone and covered > 0.9
    unthinned = dsspline.fit(sensors(SPARSE, dense(length), thin=False))
    assert unthinned.n_obs == 12_400 and scores(unthinned)[0] > 3 * alone
    kept, share = model.sensors.loc["radiometer", ["n_obs", "share"]]
    assert abs(kept - 12_000 * share) < 4 * np.sqrt(12_000 * share)
    assert (model.n_obs, model.dropped) == (400 + kept, {THINNED: 12_000 - kept})
    assert model.ledger.n_used.tolist() == [400, kept]
    assert f"thinned to 1 in {1 / share:.0f}" in model.grid(5).dsspline_sensors


@pytest.mark.filterwarnings("ignore::dsspline.DssplineWarning")
@pytest.mark.slow
def test_a_chosen_spacing_suits_the_rows_that_are_left():
    model = dsspline.fit(sensors(SPARSE, dense(0.7)[:3_000]), resolution="auto")
    alone = dsspline.fit(SPARSE, "sst", resolution="auto")
    assert model.n_obs < 1_000 and model.n_knots < 2.5 * alone.n_knots
    assert scores(model)[0] < 1.1 * scores(alone)[0]


def test_a_clean_dense_sensor_is_used_whole():
    model = dsspline.fit(sensors(SPARSE, dense(1.0, size=0.0)))
    assert (model.n_obs, model.dropped) == (12_400, {})
    assert scores(model)[0] < 0.6 * scores(dsspline.fit(SPARSE, "sst"))[0]


def test_thinning_does_not_depend_on_chunks_or_order_and_goes_on_in_updates():
    rows = dense(0.7)
    model = dsspline.fit(sensors(SPARSE, rows))
    chunked = rows[::-1].to_xarray().chunk(index=5_000)
    other = dsspline.fit([Sensor("buoy", SPARSE), Sensor("radiometer", chunked)], "sst")
    pd.testing.assert_frame_equal(other.sensors, model.sensors, rtol=1e-3)
    updated = model.update(sensors(SPARSE, dense(0.7, seed=2)))
    assert updated.n_obs + updated.dropped[THINNED] == 24_400
    assert updated.sensors.n_obs.sum() == updated.n_obs < 2 * model.n_obs


def test_a_thinned_sensors_reprocessed_granule_leaves_the_counts_right(tmp_path):
    made = granules()[:4]
    for place, granule in enumerate(made):
        granule["v"] += 3 * np.sin(np.radians(4 * granule.lat))
        write(granule, tmp_path / f"{place}.nc")
    buoys = pd.concat(own[["lon", "lat", "v"]].to_dataframe() for own in granules(1)[:4])
    buoys[::21].to_csv(tmp_path / "buoys.csv")
    data = [Sensor("buoy", tmp_path / "buoys.csv"), Sensor("swath", tmp_path / "*.nc")]
    model = dsspline.fit(data, "v")
    assert model.sensors.share["swath"] < 1
    write(made[1].assign(v=made[1].v + 0.01).assign_attrs(note="again"), tmp_path / "1.nc")
    updated = model.update(data, on_change="refit")
    assert updated.n_obs + sum(updated.dropped.values()) == model.ledger.n_read.sum()
    assert updated.n_obs == updated.sensors.n_obs.sum()
    assert updated.ledger.content.isin(model.ledger.content).sum() == 4
