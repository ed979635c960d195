"""How fits on knots behave away from real rows: in withheld bands, and between tracks.

    python benchmarks/gaps.py --data FOLDER

The folder holds jason3_wind.nc and argo_temp.nc, and in native/ the ASCAT and TEMPO granules.
"""

import argparse
import warnings
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd

import dsspline

# The files, the names of the value, the longitude and the latitude, and the bands' width.
SCENES = {
    "ASCAT wind": ("native/ascat_2015*", ("wind_speed", "lon", "lat"), 20),
    "Argo temperature": ("argo_temp.nc", ("temp100", "lon", "lat"), 20),
    "TEMPO stratospheric NO2": (
        "native/TEMPO_*S012G03*",
        ("product/vertical_column_stratosphere", "geolocation/longitude", "geolocation/latitude"),
        4,
    ),
}
BAND_QUANTILES = (0.25, 0.4, 0.55, 0.7)


def every_fifth_row(paths, names):
    tables = []
    for path in sorted(paths):
        with netCDF4.Dataset(path) as file:
            columns = [file[name][:].astype(float).filled(np.nan).ravel() for name in names]
        tables.append(pd.DataFrame(dict(zip(("v", "lon", "lat"), columns, strict=True))))
    return pd.concat(tables).dropna()[::5]


def coverage(rows, hidden):
    """The share of the hidden rows inside their 95% prediction intervals."""
    model = dsspline.fit(rows[~hidden], "v", ["lon", "lat"])
    at = model.predict(rows[hidden])
    miss = np.abs(at.v.values - rows.v[hidden].values)
    return np.mean(miss < 1.96 * np.sqrt(at.v_se.values**2 + model.sigma2))


def main(folder):
    for scene, (pattern, names, width) in SCENES.items():
        rows = every_fifth_row(folder.glob(pattern), names)
        middles = rows.lat.quantile(BAND_QUANTILES)
        shares = [coverage(rows, (rows.lat - middle).abs() < width / 2) for middle in middles]
        print(f"{scene}, bands of {width} degrees:", ", ".join(f"{s:.0%}" for s in shares))
    for period in ("1h", "6h", "1D"):
        model = dsspline.fit(folder / "jason3_wind.nc", "wind_speed", by=f"time.{period}")
        wind = model.grid(4, se=False).wind_speed.compute()
        print(f"Jason-3 wind by {period}: {wind.min():.0f} to {wind.max():.0f} m/s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    warnings.simplefilter("ignore", dsspline.DssplineWarning)
    main(parser.parse_args().data)
