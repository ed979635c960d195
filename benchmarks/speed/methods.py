"""Runs one Python method in a process of its own, as methods.R does for those in R.

Arguments: the method, "square" or "sphere", the number of knots, and a folder that holds data.bin
and grid.bin. It writes fitted.bin there, and prints its CPU seconds: start-up, fit, prediction.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np

WARM_UP_ROWS = 30_000


def spline(method, order=2):
    def fit(a, b, y, sphere, q):
        import dsspline

        formula = "sphere(a, b)" if sphere else f"thinplate(a, b, order={order})"
        model = dsspline.fit({"a": a, "b": b, "y": y}, "y", formula, knots=q, method=method)
        return lambda a, b: model.predict({"a": a, "b": b}, se=True).y.values

    return fit


def _verde_spline(a, b, q):
    import verde

    side = round(q**0.5)
    forces = verde.grid_coordinates(verde.get_region((a, b)), shape=(side, side))
    return verde.Spline(damping=1e-10, force_coords=tuple(axis.ravel() for axis in forces))


def verde_plain(a, b, y, sphere, q):
    import verde

    model = verde.Chain([("trend", verde.Trend(1)), ("spline", _verde_spline(a, b, q))])
    model.fit((a, b), y)
    return lambda a, b: model.predict((a, b))


def verde_blocks(a, b, y, sphere, q):
    """Block means first, as verde's manual advises for many rows."""
    import verde

    means = verde.BlockReduce("mean", shape=(128, 128))
    steps = [("means", means), ("trend", verde.Trend(1)), ("spline", _verde_spline(a, b, q))]
    model = verde.Chain(steps).fit((a, b), y)
    return lambda a, b: model.predict((a, b))


def pygam_tensor(a, b, y, sphere, q):
    """One fit at a small λ; its search would repeat the fit for each value."""
    import pygam

    model = pygam.LinearGAM(pygam.te(0, 1, n_splines=round(q**0.5), lam=0.01))
    model.fit(np.column_stack([a, b]), y)
    return lambda a, b: model.predict(np.column_stack([a, b]))


def nystroem(a, b, y, sphere, q):
    """A Gaussian kernel whose standard deviation is two spacings of q even points."""
    from sklearn.kernel_approximation import Nystroem
    from sklearn.linear_model import Ridge
    from sklearn.pipeline import make_pipeline

    def features(a, b):
        if not sphere:
            return np.column_stack([a, b])
        lon, lat = np.radians([a, b])
        return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])

    gamma = q / (8 * (4 * np.pi if sphere else 1.0))
    steps = Nystroem(gamma=gamma, n_components=q, random_state=0), Ridge(1e-3, copy_X=False)
    model = make_pipeline(*steps).fit(features(a, b), y)
    return lambda a, b: model.predict(features(a, b))


def binning(a, b, y, sphere, q):
    """Means of 3 n^(1/4) cells a side, the rate that balances bias and noise."""
    side = round(3 * len(y) ** 0.25)
    low, size = ((-180, -90), (360, 180)) if sphere else ((0, 0), (1, 1))

    def cell(*axes):
        i, j = (
            np.minimum(((values - start) * (side / span)).astype(int), side - 1)
            for values, start, span in zip(axes, low, size, strict=True)
        )
        return i * side + j

    cells = cell(a, b)
    counts, sums = np.bincount(cells, minlength=side**2), np.bincount(cells, y, side**2)
    filled = np.flatnonzero(counts)
    means = np.interp(np.arange(side**2), filled, sums[filled] / counts[filled])
    return lambda a, b: means[cell(a, b)]


METHODS = {
    "dsspline exact": spline("exact"),
    "dsspline condensed": spline("condensed"),
    "dsspline condensed, order 3": spline("condensed", 3),
    "verde": verde_plain,
    "verde, block means": verde_blocks,
    "pyGAM": pygam_tensor,
    "Nystroem and ridge": nystroem,
    "binning": binning,
}


def main(method, problem, q, folder):
    warnings.simplefilter("ignore")
    data = np.fromfile(Path(folder, "data.bin")).reshape(3, -1)
    grid = np.fromfile(Path(folder, "grid.bin")).reshape(2, -1)
    fit, options = METHODS[method], (problem == "sphere", int(q))
    # A small fit pays for imports and for loading compiled code.
    fit(*data[:, :: data.shape[1] // WARM_UP_ROWS or 1].copy(), options[0], 25)(*grid[:, :9].copy())
    ready = time.process_time()
    predict = fit(*data, *options)
    fitted = time.process_time()
    values = predict(*grid)
    print(ready, fitted - ready, time.process_time() - fitted)
    np.asarray(values, float).tofile(Path(folder, "fitted.bin"))


if __name__ == "__main__":
    main(*sys.argv[1:])
