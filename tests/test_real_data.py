"""The main job on public satellite and station data."""

import numpy as np
import pytest
import xarray as xr
from clusters import local_cluster, using

import dsspline


@pytest.mark.slow
def test_airs_from_chunked_zarr_on_two_workers_predicts_withheld_rows(real_data, tmp_path):
    airs = xr.load_dataset(real_data("airs_co2_2003_05.nc")).drop_encoding()
    withheld = np.arange(airs.sizes["obs"]) % 10 == 0
    airs.isel(obs=~withheld).chunk(obs=20_000).to_zarr(tmp_path / "airs.zarr", consolidated=False)
    train, test = xr.open_zarr(tmp_path / "airs.zarr", consolidated=False), airs.isel(obs=withheld)
    with local_cluster(2) as client, using(client):
        model = train.ss.fit("co2", ["lon", "lat"], knots=1500)
        grid = model.grid(1.0).compute()
    assert grid.co2.shape == (180, 360) and np.isfinite(grid.co2).all() and (grid.co2_se > 0).all()
    predicted = model.predict(test)
    miss = predicted.co2 - test.co2
    assert np.sqrt((miss**2).mean()) <= 3.245
    assert 0.94 <= (abs(miss) <= 1.96 * np.sqrt(predicted.co2_se**2 + model.sigma2)).mean() <= 0.96


def test_a_climatology_of_stations_is_close_to_their_monthly_means(real_data):
    stations = xr.load_dataset(real_data("noaa_tmax.nc"))
    formula = 'sphere(lon, lat) * periodic(time, period="365.25D") + cubic(time)'
    model = dsspline.fit(stations, "tmax", formula, knots=100)
    table = stations[["tmax", "station_id", "time"]].to_dataframe()
    monthly = table.groupby([table.station_id, table.time.dt.month]).tmax.transform("mean")
    assert model.n_obs == len(table)
    assert np.sqrt(model.sigma2) < 1.02 * (table.tmax - monthly).std()


@pytest.mark.slow
def test_daily_maps_fill_real_clouds_better_than_days_alone(real_data):
    sea = xr.load_dataset(real_data("over_time/alboran_sst_2017_05.nc")).isel(time=slice(5))
    seen, hidden = sea.sst.where(sea.hidden == 0), sea.sst.where(sea.hidden > 0)[:3]
    daily = seen.ss.fit(resolution="12km", time_step="1D").predict(hidden.coords, noise=True)
    alone = seen.ss.fit(resolution="12km", by="time.1D").predict(hidden.drop_vars("time").coords)
    misses = [abs(own.sst - hidden) for own in (daily, alone)]
    assert (misses[0] ** 2).mean() < 0.85 * (misses[1] ** 2).mean()
    outside = misses[0] > 1.96 * np.hypot(daily.sst_se, daily.sst_noise)
    assert 0.02 < outside.sum() / hidden.count() < 0.1
