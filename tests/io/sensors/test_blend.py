"""Sensors of any kind, with their own names and filters, as one source."""

import dask.dataframe
import pandas as pd
import pytest
import xarray as xr
from clusters import local_cluster, using
from made_up_sensors import OTHER_NAMES, POINTS, sensors, table, tables

import dsspline
from dsspline import DssplineError, Sensor
from dsspline.engine import tasks


def as_dataset(rows):
    return xr.Dataset({name: ("row", column.to_numpy()) for name, column in rows.items()})


def as_granules(rows, folder):
    folder.mkdir(exist_ok=True)
    for day, own in rows.groupby(rows.time.dt.day):
        as_dataset(own).to_netcdf(folder / f"{day}.nc")
    return folder / "*.nc"


@pytest.mark.slow
def test_kinds_of_data_mix_on_threads_and_on_a_cluster(tmp_path):
    parts = [table(300, 0.2 * k, 0.1 * (k + 1), k) for k in range(6)]
    expected = dsspline.fit(
        [Sensor(f"s{k}", rows) for k, rows in enumerate(parts)], "sst", knots=40
    )
    as_dataset(parts[2]).chunk(row=100).to_zarr(tmp_path / "s.zarr", consolidated=False)
    kinds = [
        parts[0],
        as_granules(parts[1], tmp_path / "granules"),
        tmp_path / "s.zarr",
        as_dataset(parts[3]).chunk(row=70),
        dask.dataframe.from_pandas(parts[4], npartitions=2),
        as_dataset(parts[5]).chunk(row=50).isel(row=slice(None, None, -1)).chunk(row=120),
    ]
    data = [Sensor(f"s{k}", own) for k, own in enumerate(kinds)]
    models = [dsspline.fit(data, "sst", knots=40)]
    with local_cluster(1) as client, using(client):
        models.append(dsspline.fit(data, "sst", knots=40))
    for model in models:
        pd.testing.assert_frame_equal(model.sensors, expected.sensors, rtol=1e-4)
    assert models[0].ledger.sensor.tolist() == ["s0", "s1", "s1", "s1", "s2", "s3", "s4", "s5"]


def test_each_sensor_has_its_own_names_filter_and_expression():
    first, second = (rows.assign(depth=1.0 + rows.index % 7) for rows in tables())
    second = second.rename(columns=OTHER_NAMES | {"depth": "p (bar)"})
    second = second.assign(temp=second.temp - 273.15, flag=second.index % 3)
    own = {"x": {"depth": "p (bar)"}, "where": "flag > 0"}
    data = [Sensor("a", first), Sensor("b", second, "temp + 273.15", **own)]
    formula, sea = "sphere(lon, lat) + linear(log(depth))", first.lon.between(2, 30)
    box = {"type": "Polygon", "coordinates": [[[2, 20], [30, 20], [30, 50], [2, 50], [2, 20]]]}
    model = dsspline.fit(data, "sst", formula, where="lat > 32 and depth < 7 and sst > 0", mask=box)
    passing = second.query("flag > 0 and latitude > 32 and `p (bar)` < 7 and longitude > 2")
    counts = [len(first[sea].query("lat > 32 and depth < 7")), len(passing)]
    assert model.sensors.n_obs.tolist() == counts
    assert model.n_obs + sum(model.dropped.values()) == 1800
    assert "mask " in repr(model)
    assert model.update([Sensor("b", second)]).n_obs == model.n_obs


def test_an_update_adds_each_sensors_new_granules_once(tmp_path):
    first, second = tables()
    early = [rows[rows.time < "2020-01-03"] for rows in (first, second)]
    data = [Sensor(n, as_granules(r, tmp_path / n)) for n, r in zip("ab", early, strict=True)]
    model = dsspline.fit(data, "sst")
    as_dataset(second[second.time >= "2020-01-03"]).to_netcdf(tmp_path / "b" / "3.nc")
    updated = model.update(data)
    assert updated.sensors.n_obs.tolist() == [len(early[0]), 1200]
    assert updated.sensors.bias_se["b"] < model.sensors.bias_se["b"]
    assert updated.update(data).ledger.equals(updated.ledger)
    for wrong, message in [
        (second, r"blends the sensors 'a' and 'b'|blends the sensors 'a', 'b'"),
        ([Sensor("c", second)], "has no sensor 'c'"),
        ([Sensor("b", second, where="lat > 40")], "was fitted with where=None"),
    ]:
        for on_change in ("error", "refit"):
            with pytest.raises(DssplineError, match=message):
                model.update(wrong, on_change=on_change)
    with pytest.raises(DssplineError, match="fitted without sensors"):
        dsspline.fit(first, "sst").update([Sensor("b", second)])


def test_a_checkpoint_resumes_and_notices_other_values_in_memory(tmp_path, monkeypatch):
    first, second = tables()
    files = Sensor("b", as_granules(second, tmp_path / "b"))
    options = {"y": "sst", "checkpoint": tmp_path / "checkpoint", "by": "time.1D", "knots": 30}
    model = dsspline.fit([Sensor("a", first), files], **options)
    with monkeypatch.context() as patch:
        patch.setattr(tasks, "summarise_bundle", None)  # No pass may be made again.
        resumed = dsspline.fit([Sensor("a", first.copy()), files], **options)
    xr.testing.assert_identical(resumed.predict(POINTS), model.predict(POINTS))
    with pytest.raises(DssplineError, match=r"sensor 'a'.* have changed"):
        dsspline.fit([Sensor("a", first.assign(sst=first.sst + 1)), files], **options)
    with pytest.raises(DssplineError, match="differs in sensors"):
        dsspline.fit([Sensor("a", first, where="lat > 31"), files], **options)


def with_units(rows, units):
    dataset = as_dataset(rows)
    dataset.sst.attrs["units"] = units
    return dataset


A, B = tables(n=(100, 100))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dsspline.fit(A), "needs y"),
        (lambda: dsspline.fit([Sensor("a", A)]), "'a' has no response"),
        (lambda: Sensor(A, "sst"), "name comes first"),
        (lambda: Sensor("a", A, bias="linear"), "'constant' or 'smooth'"),
        (lambda: Sensor("a", A, x=["lon", "lat"]), "x must map"),
        (lambda: Sensor("a", A, sigma=A.sst), "sigma must be text"),
        (lambda: dsspline.fit([Sensor("a", A), B], "sst"), "Make each a dsspline.Sensor"),
        (lambda: dsspline.fit([Sensor("a", A)] * 2, "sst"), "Two sensors are named 'a'"),
        (lambda: dsspline.fit([Sensor("a", A, bias="smooth")], "sst"), "is the reference"),
        (lambda: dsspline.fit(sensors(A, B), method="condensed"), "cannot blend sensors"),
        (lambda: dsspline.fit(sensors(A, B, where="temp < 0")), "'radiometer'.* no usable rows"),
        (lambda: dsspline.fit(sensors(A, B, x={"longitude": "lon"})), "renames 'longitude'"),
        (lambda: dsspline.fit(sensors(A, B.drop(columns="sst"))), r"'radiometer'.*y=\.\.\."),
        (
            lambda: dsspline.fit(sensors(A.assign(z=A.index), B), x=["lon", "lat", "z"]),
            r"'radiometer'.*x=\{'z': \.\.\.\}",
        ),
        (
            lambda: dsspline.fit(sensors(A, B.assign(sst=B.sst - 291)), transform="log"),
            "'radiometer': 'temp' .* transform='log'",
        ),
        (
            lambda: dsspline.fit(
                [Sensor("a", with_units(A, "K")), Sensor("b", with_units(B, "degC"))], "sst"
            ),
            r"'b': 'sst' has the units 'degC'.*y='sst \+ 273.15'",
        ),
    ],
)
def test_a_mistake_names_the_sensor_and_the_remedy(call, message):
    with pytest.raises(DssplineError, match=message):
        call()
