"""The exact accumulation against the bare product that it cannot do without."""

import time
import warnings

import numpy as np
from problems import observations
from threadpoolctl import threadpool_limits

import dsspline
from dsspline.bases.dense.smoother import slab_rows
from dsspline.core.rows import Rows

REPEATS = 7


def _seconds(function):
    start = time.process_time()
    function()
    return time.process_time() - start


def _case(problem, q, n):
    a, b, y = observations(problem, n, 0)
    formula = "sphere(a, b)" if problem == "sphere" else "thinplate(a, b)"
    with warnings.catch_warnings(action="ignore"):
        model = dsspline.fit({"a": a, "b": b, "y": y}, "y", formula, knots=q)
    smoother, rows = model._state.smoother, Rows({"a": a, "b": b}, y)
    width = len(model._state.groups[0].sums.gram)
    slab = np.random.default_rng(0).random((slab_rows(width), width))
    n_slabs = n // len(slab)

    def bare():
        for _ in range(n_slabs):
            slab.T @ slab

    # In turns, so that both meet the same disturbances.
    with threadpool_limits(1):
        pairs = [
            (_seconds(lambda: smoother.accumulate(rows)), _seconds(bare)) for _ in range(REPEATS)
        ]
    ours, theirs = np.array(pairs).T * 1e9 / q / [[n], [n_slabs * len(slab)]]
    return {
        "problem": problem,
        "q": q,
        "ns an entry": np.median(ours),
        "bare": np.median(theirs),
        "ratio": np.median(ours / theirs),
    }


def measure(options):
    """Thin plate and sphere, each at 300 and 1,000 knots."""
    sizes = (300, 200_000), (1_000, 50_000)
    return [_case(problem, q, n) for problem in ("square", "sphere") for q, n in sizes]
