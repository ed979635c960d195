"""The data that every method is given, and the grid on which each is scored."""

import numpy as np

from dsspline import datasets

N_KNOTS = 292
OZONE_ROWS, MANY_ROWS = 173_405, 3_000_000


def _g3(t):
    sine = np.sin(2 * np.pi * t)
    return sine / (2 - sine)


def surface(a, b):
    """The truth on the unit square."""
    return _g3(a) + _g3((a + b) / 2) + np.sin(9 * a * b)


def observations(problem, n, seed):
    """Rows a, b and y; on the sphere, a and b are longitude and latitude."""
    if problem == "square":
        random = np.random.default_rng(seed)
        a, b = random.random((2, n))
        return np.array([a, b, surface(a, b) + random.normal(0, 0.3, n)])
    swaths = datasets.swath_dataset(n, days=3, cloud=0, seed=seed)
    return np.array([swaths[name].values.ravel()[:n] for name in ("lon", "lat", "ozone")], float)


def test_grid(problem):
    """Rows a, b, the truth and the area weight, at the centres of 360 × 180 cells."""
    a, b = (v.ravel() for v in np.meshgrid(np.arange(0.5, 360) / 360, np.arange(0.5, 180) / 180))
    if problem == "square":
        return np.array([a, b, surface(a, b), np.ones(len(a))])
    lon, lat = 360 * a - 180, 180 * b - 90
    return np.array([lon, lat, datasets.ozone(lon, lat), np.cos(np.radians(lat))])
