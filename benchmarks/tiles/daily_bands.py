"""How often the 95% bands of daily maps hold a known truth: at points, and for monthly means.

    python benchmarks/tiles/daily_bands.py DATA_FOLDER [--cases duacs drifting]

The DUACS maps of the Mediterranean are sampled along the tracks of three made-up altimeters, with
2 cm of noise, and fitted a month at a time. The drifting field is seen through clouds, at any time
of day, and its truth is its mean over each day. The regions are boxes that tile each field.
"""

import argparse
from itertools import pairwise, product
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import xarray as xr

import dsspline

DAY, START = np.timedelta64(86_400_000, "ms"), np.datetime64("2020-01-01", "ms")
# Inclinations in degrees, and revolutions a day, like those of Jason, SARAL and HY-2.
ORBITS = ((66.0, 12.81), (98.55, 14.314), (99.34, 13.786))
SECONDS_A_ROW, NOISE_M = 2.0, 0.02
N_WAVES, SIDE, N_DAYS = 300, 60.0, 31


def tracks(n_days):
    """The days, longitudes and latitudes beneath circular orbits."""
    days = np.arange(0, n_days, SECONDS_A_ROW / 86_400)
    for place, (inclination, turns) in enumerate(ORBITS):
        angle, tilt = 2 * np.pi * turns * days + place, np.radians(inclination)
        east = np.degrees(np.arctan2(np.cos(tilt) * np.sin(angle), np.cos(angle))) - 360 * days
        north = np.degrees(np.arcsin(np.sin(tilt) * np.sin(angle)))
        yield days, (east + 100 * place + 180) % 360 - 180, north


def duacs(folder):
    """For each month: the rows, the truth, and the masks of the regions."""
    maps, rng = (
        xr.load_dataset(folder / "over_time/med_duacs_adt_2005q2.nc").adt,
        np.random.default_rng(0),
    )
    days, lon, lat = map(np.concatenate, zip(*tracks(len(maps)), strict=True))
    near = (abs(lon - 15.5) < 22) & (abs(lat - 38) < 8)
    time = maps.time.values[0] + (days[near] * 86_400e3).astype("m8[ms]")
    at = {"lon": xr.DataArray(lon[near]), "lat": xr.DataArray(lat[near])}
    seen = maps.interp(at).isel(time=xr.DataArray(days[near].astype(int))).values
    rows = pd.DataFrame({"lon": lon[near], "lat": lat[near], "time": time})
    rows = rows.assign(v=seen + rng.normal(0, NOISE_M, len(seen))).dropna()
    sea = maps.notnull().all("time")
    corners = product(np.arange(-6, 37, 4.0), np.arange(30, 46, 3.0))
    boxes = [sea & (abs(sea.lon - w - 2) < 2) & (abs(sea.lat - s - 1.5) < 1.5) for w, s in corners]
    for month, truth in maps.groupby("time.month"):
        yield rows[rows.time.dt.month == month], truth, [box for box in boxes if box.sum() > 400]


def drifting(folder):
    """The same for each of several seeds. The waves are 4 to 120 long, and a third stand still."""
    for seed in range(4):
        rng, lengths = np.random.default_rng(seed), np.geomspace(4, 120, N_WAVES)
        numbers = 2 * np.pi / lengths * np.exp(2j * np.pi * rng.random(N_WAVES))
        speeds = (0.7 + 0.5 * rng.normal(size=N_WAVES)) * (np.arange(N_WAVES) % 3 > 0)
        turns = numbers.real * speeds + 0.1 * rng.normal(size=N_WAVES) * (speeds != 0)
        sizes = np.minimum(lengths, 40) * np.exp(2j * np.pi * rng.random(N_WAVES))
        sizes /= np.linalg.norm(sizes) / 2**0.5

        day = rng.uniform(0, N_DAYS, 1_200 * N_DAYS)
        x, y = rng.uniform(0, SIDE, (2, len(day)))
        phases = np.outer(x, numbers.real) + np.outer(y, numbers.imag) - np.outer(day, turns)
        v = (np.exp(1j * phases) @ sizes).real + rng.normal(0, 0.2, len(day))
        clouds = rng.uniform(0, SIDE, (2, 4, N_DAYS))[..., day.astype(int)]
        is_clear = np.hypot(x - clouds[0], y - clouds[1]).min(axis=0) > SIDE / 4
        rows = pd.DataFrame({"x": x, "y": y, "time": START + DAY * day, "v": v})[is_clear]

        axis, noons = np.arange(0.5, SIDE), np.arange(N_DAYS) + 0.5
        daily = sizes * np.sinc(turns / 2 / np.pi) * np.exp(-1j * np.outer(noons, turns))
        across, up = (np.exp(1j * np.outer(axis, own)) for own in (numbers.real, numbers.imag))
        coordinates = {"time": START + DAY * np.arange(N_DAYS), "y": axis, "x": axis}
        truth = xr.DataArray(
            np.einsum("tk,yk,xk->tyx", daily, up, across, optimize=True).real, coordinates
        )
        edges = list(pairwise(np.linspace(0, SIDE, 5)))
        boxes = [
            (abs(truth.x - sum(a) / 2) < SIDE / 8) & (abs(truth.y - sum(b) / 2) < SIDE / 8)
            for a, b in product(edges, edges)
        ]
        yield rows, truth, boxes


def misses(rows, truth, boxes):
    """The errors over their standard errors: of all cells on all days, and of each box's mean."""
    model = dsspline.fit(rows, "v", [*truth.dims[:0:-1], "time"], time_step="1D", progress=False)
    print(model, flush=True)
    found = model.predict(truth.coords)
    cells = ((found.v - truth) / found.v_se).values
    areas, means = np.cos(np.radians(truth.lat)) if "lat" in truth.dims else 1.0, []
    for box in boxes:
        mean = model.mean(box, time=truth.time.values[[0, -1]])
        means.append(float((mean.v - truth.weighted(box * areas).mean()) / mean.v_se))
    return cells[np.isfinite(cells)], np.array(means)


def main():
    cases = {"duacs": duacs, "drifting": drifting}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--cases", nargs="+", choices=list(cases), default=list(cases))
    options = parser.parse_args()
    for name in options.cases:
        found = zip(*(misses(*trial) for trial in cases[name](options.data)), strict=True)
        for what, z in zip(("cells", "monthly means"), map(np.concatenate, found), strict=True):
            held, spread = np.mean(abs(z) < 1.96), np.std(z, mean=0)
            print(f"{name}: bands hold {held:.1%} of {len(z):,} {what}; RMS {spread:.2f} errors")


if __name__ == "__main__":
    with dask.config.set(scheduler="sync"):
        main()
