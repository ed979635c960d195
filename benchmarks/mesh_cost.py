"""What a global mesh costs: a row, the solve, and the wait of other threads during the solve.

    python benchmarks/mesh_cost.py [--spacings 220 110 55] [--levels 1]

Each spacing, in km, runs in a process of its own. The rows lie in random order all over the
globe, which is the worst case for a batch's sums.
"""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import psutil

from dsspline.bases.mesh.basis import memory_needed
from dsspline.bases.mesh.lattice import Globe
from dsspline.bases.mesh.smoother import MeshSmoother
from dsspline.bases.mesh.term import Mesh
from dsspline.core.criteria import REML, Tuning
from dsspline.core.rows import Rows
from dsspline.core.terms.base import Formula
from dsspline.core.terms.parametric import Factor

N_ROWS = 2_000_000


def made_up_rows(levels):
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(-180, 180, N_ROWS), np.degrees(np.arcsin(rng.uniform(-1, 1, N_ROWS)))
    y = np.sin(lon / 4) * np.cos(lat / 3) + rng.normal(size=N_ROWS)
    return Rows({"lon": lon, "lat": lat, "kind": rng.integers(levels, size=N_ROWS)}, y)


def smoother_for(spacing, levels):
    formula = Formula.of(Mesh("lon", "lat", spacing=f"{spacing}km"))
    if levels > 1:
        formula += Factor("kind", levels=tuple(range(levels)))
    return MeshSmoother(formula, Globe.with_spacing(spacing))


def nanoseconds_a_row(smoother, rows):
    start = time.process_time()
    sums = smoother.accumulate(rows)
    return sums, (time.process_time() - start) / len(rows) * 1e9


def watch_solve(smoother, sums):
    """CPU seconds, the rise of memory, and the longest that this thread could not run."""
    process = psutil.Process()
    before = peak = process.memory_info().rss
    start, longest = time.process_time(), 0.0
    with ThreadPoolExecutor(1) as pool:
        solving = pool.submit(smoother.solve, sums, Tuning(REML()))
        while not solving.done():
            asleep = time.perf_counter()
            time.sleep(0.01)
            peak = max(peak, process.memory_info().rss)
            longest = max(longest, time.perf_counter() - asleep)
    solving.result()
    return time.process_time() - start, peak - before, longest


def measure(spacing, levels):
    rows, coarse = made_up_rows(levels), smoother_for(2000, levels)
    coarse.solve(coarse.accumulate(rows[:10_000]), Tuning(REML()))  # Compiles.
    smoother = smoother_for(spacing, levels)
    smoother.accumulate(rows[:10])  # Numbers the nodes, as each process does once.
    _, along_track = nanoseconds_a_row(
        smoother, rows[np.lexsort([rows.x["lat"], rows.x["lon"] // 1])]
    )
    sums, shuffled = nanoseconds_a_row(smoother, rows)
    seconds, memory, longest = watch_solve(smoother, sums)
    return {
        "km": spacing,
        "nodes": smoother.n_nodes,
        "ns a row, in tracks": round(along_track),
        "shuffled": round(shuffled),
        "solve, CPU s": round(seconds, 1),
        "peak GB": round(memory / 1e9, 2),
        "planned GB": round(memory_needed(smoother.n_nodes, smoother.n_fixed) / 1e9, 2),
        "longest wait, s": round(longest, 2),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--spacings", type=float, nargs="+", default=[220, 110, 55])
    parser.add_argument("--levels", type=int, default=1, help="of an added factor")
    arguments = parser.parse_args()
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        results = [pool.submit(measure, s, arguments.levels).result() for s in arguments.spacings]
    print(pd.DataFrame(results).to_string(index=False))


if __name__ == "__main__":
    main()
