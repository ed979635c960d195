"""What a barrier does at the shore: between two made-up seas, and in the Mediterranean.

    python benchmarks/tiles/barrier.py DATA_FOLDER [--cases seas duacs]

The seas are 10 K apart, with noise of 0.2 K and a winding strip of land between them. They are
scored within 11 km of it. The DUACS maps are sampled along the tracks of daily_bands.py, and scored
within 50 km of their own land and beyond.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from daily_bands import duacs as duacs_months
from scipy.spatial import cKDTree

import dsspline
from dsspline.core.geometry import EARTH_RADIUS_KM, unit_vectors

KINDS = {
    "30 km": {"resolution": "30km"},
    "auto": {"resolution": "auto"},
    "daily": {"time_step": "1D"},
}
START = np.datetime64("2020-01-01")


def east_of_strip(lon, lat):
    return lon - (10 + 0.3 * (lat - 5) + 0.4 * np.sin(lat))


def temperature(lon, lat):
    return 290 + 10 * (east_of_strip(lon, lat) > 0) + np.sin(lon / 2) + np.cos(lat / 1.5)


def rms(errors):
    return float(np.sqrt(np.nanmean(np.square(errors))))


def seas(folder):
    rng = np.random.default_rng(0)
    cells = xr.Dataset(
        coords={"lon": np.arange(0.005, 20, 0.01), "lat": np.arange(0.005, 10, 0.01)}
    )
    for width in (0.08, 0.5):
        mask = abs(east_of_strip(cells.lon, cells.lat)) > width / 2
        lon, lat = rng.uniform(0, [20, 10], (12_000, 2)).T
        lon, lat = (own[abs(east_of_strip(lon, lat)) > width / 2 + 0.01] for own in (lon, lat))
        rows = {"lon": lon, "lat": lat, "time": START + rng.integers(0, 4, len(lon))}
        rows["v"] = temperature(lon, lat) + rng.normal(0, 0.2, len(lon))
        lat = rng.uniform(0.2, 9.8, 2_000)
        offsets = rng.choice([-1, 1], len(lat)) * (width / 2 + rng.uniform(0.015, 0.1, len(lat)))
        shore = {"lon": offsets - east_of_strip(0, lat), "lat": lat, "time": rows["time"][:2_000]}
        truth = temperature(shore["lon"], lat)
        for name, options in KINDS.items():
            models = (
                dsspline.fit(rows, "v", ["lon", "lat"], mask=m, **options) for m in (None, mask)
            )
            without, within = (rms(model.predict(shore).v - truth) for model in models)
            print(f"strip of {111 * width:.0f} km, {name}: {without:.3f} K, with it {within:.3f} K")


def near_land(sea):
    lon, lat = (own.values.ravel() for own in xr.broadcast(sea.lon, sea.lat))
    places, is_sea = unit_vectors(lon, lat).T, sea.transpose("lon", "lat").values.ravel()
    distances = EARTH_RADIUS_KM * cKDTree(places[~is_sea]).query(places)[0]
    return sea & xr.DataArray(distances.reshape(sea.lon.size, -1) < 50, dims=("lon", "lat"))


def duacs(folder):
    for rows, truth, _ in duacs_months(folder):
        sea = truth.notnull().all("time")
        coast = near_land(sea)
        rough = dsspline.fit(rows[::20], "v", knots=10, mask="sea")
        at_sea, is_sea = (
            rough.predict(own, se=False).v.notnull() for own in (rows, sea.coords.to_dataset())
        )
        fits = {
            "no barrier": (rows, None),
            "its own land": (rows, sea),
            "no barrier, the rows that 'sea' keeps": (rows[at_sea.values], None),
            "'sea'": (rows, "sea"),
        }
        for name, (own, mask) in fits.items():
            model = dsspline.fit(own, "v", time_step="1D", mask=mask)
            found = model.predict(truth.coords.to_dataset())
            errors = found.v - truth
            # Every model is scored on the cells that both masks call sea.
            errors = errors.where(is_sea)
            covered = (abs(errors) < 1.96 * found.v_se).where(coast & errors.notnull()).mean()
            near, far = (100 * rms(errors.where(own)) for own in (coast, ~coast))
            print(
                f"month {truth.time.dt.month[0].item()}, {name}: {near:.3f} cm at the coast, "
                f"covering {covered:.3f}; {far:.3f} cm beyond",
                flush=True,
            )


if __name__ == "__main__":
    cases = {"seas": seas, "duacs": duacs}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cases", nargs="+", choices=cases, default=list(cases))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", dsspline.DssplineWarning)
    for case in arguments.cases:
        cases[case](arguments.folder)
