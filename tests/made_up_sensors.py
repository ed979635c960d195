"""Tables from two sensors with a known truth, bias and noise."""

import numpy as np
import pandas as pd

from dsspline import Sensor

BIAS, NOISES = 0.7, (0.1, 0.5)
POINTS = {"lon": [3.0, 10.0, 16.0], "lat": [33.0, 38.0, 42.0]}
OTHER_NAMES = {"lon": "longitude", "lat": "latitude", "time": "date", "sst": "temp"}


def truth(lon, lat):
    return 290 + 2 * np.sin(np.asarray(lon) / 4) * np.cos(np.asarray(lat) / 4)


def table(n, bias=0.0, noise=0.1, seed=0, days=(0, 3)):
    rng = np.random.default_rng(seed)
    lon, lat = rng.uniform([0, 30], [20, 45], (n, 2)).T
    time = np.datetime64("2020-01-01") + (rng.uniform(*days, n) * 86_400).astype("m8[s]")
    sst = truth(lon, lat) + bias + rng.normal(0, noise, n)
    return pd.DataFrame({"lon": lon, "lat": lat, "time": time, "sst": sst})


def tables(seed=0, n=(600, 1200), **options):
    """The reference's and the other's."""
    return (
        table(n[0], 0.0, NOISES[0], 2 * seed, **options),
        table(n[1], BIAS, NOISES[1], 2 * seed + 1, **options),
    )


def sensors(first, second, **options):
    """The second has names of its own."""
    other = second.rename(columns=OTHER_NAMES)
    return [Sensor("buoy", first, "sst"), Sensor("radiometer", other, "temp", **options)]
