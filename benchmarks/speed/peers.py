"""dsspline beside its peers: the same rows, one thread and OpenBLAS for all, a process each."""

import os
import resource
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import methods
import numpy as np
import pandas as pd
from problems import MANY_ROWS, N_KNOTS, OZONE_ROWS, observations, test_grid

HERE = Path(__file__).parent
IN_R = ("bam s", "bam te", "gss")
# Those whose errors and times are compared over several seeds.
RIVALS = ("dsspline exact", "dsspline condensed", "dsspline condensed, order 3", "bam s", "bam te")
ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OPENBLAS", "OMP", "MKL", "NUMBA")} | {
    "DASK_NUM_WORKERS": "1"
}
MEMORY_LIMIT = 8e9


def run(method, problem, folder, limit, environment=None):
    """CPU seconds, peak memory and RMSE of one method on the data in `folder`."""
    if method in IN_R and shutil.which("Rscript") is None:
        return {"failure": "R is not installed"}
    program = (
        ["Rscript", HERE / "methods.R"] if method in IN_R else [sys.executable, methods.__file__]
    )

    def restrict():
        resource.setrlimit(resource.RLIMIT_CPU, (limit, limit))
        resource.setrlimit(resource.RLIMIT_DATA, (int(MEMORY_LIMIT),) * 2)

    with open(folder / "output.txt", "w+") as output:
        process = subprocess.Popen(
            [*program, method, problem, str(N_KNOTS), folder],
            stdout=output,
            stderr=output,
            env=os.environ | ONE_THREAD | (environment or {}),
            preexec_fn=restrict,
        )
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        text = output.read()
    if process.returncode:
        return {"failure": _failure(text, usage.ru_utime + usage.ru_stime, limit)}
    _, _, truth, area = test_grid(problem)
    errors = np.fromfile(folder / "fitted.bin") - truth
    times = dict(zip(("start-up", "fit", "predict"), map(float, text.split()[-3:]), strict=True))
    return times | {
        "GB": usage.ru_maxrss / 2**20,
        "RMSE": np.average(errors**2, weights=area) ** 0.5,
    }


def _failure(output, seconds, limit):
    if seconds > 0.9 * limit:
        return f"over {limit} s"
    if "MemoryError" in output or "cannot allocate" in output:
        return f"over {MEMORY_LIMIT / 1e9:.0f} GB"
    return output.strip()[-200:] or "killed"


def write_problem(folder, problem, n, seed):
    """Store the rows and the grid as raw doubles, which both languages read at no cost."""
    observations(problem, n, seed).tofile(folder / "data.bin")
    test_grid(problem)[:2].tofile(folder / "grid.bin")


def compare(options):
    """Every method on each problem and size; on the square, the rivals for several seeds."""
    records = []
    cases = [("square", n, seed) for n in (OZONE_ROWS, MANY_ROWS) for seed in range(options.seeds)]
    with tempfile.TemporaryDirectory() as name:
        for problem, n, seed in [*cases, ("sphere", OZONE_ROWS, 0), ("sphere", MANY_ROWS, 0)]:
            write_problem(Path(name), problem, n, seed)
            everyone = [*RIVALS, *(m for m in (*IN_R, *methods.METHODS) if m not in RIVALS)]
            for method in RIVALS if seed else everyone:
                if _is_wanted(method, problem, n, seed, options):
                    limit = 600 if method in RIVALS else options.limit
                    result = run(method, problem, Path(name), limit)
                    records.append({"problem": problem, "n": n, "method": method} | result)
                    print(records[-1], file=sys.stderr, flush=True)
    return records


def _is_wanted(method, problem, n, seed, options):
    # An exact fit of many rows is slow to repeat, and the sphere has one order only.
    needless = (seed and n == MANY_ROWS and method == "dsspline exact") or (
        problem == "sphere" and "order" in method
    )
    return not needless and (options.only is None or method in options.only)


def table(records):
    """Median times and memory, and mean errors, over the seeds."""
    columns = ["problem", "n", "method", "start-up", "fit", "predict", "GB", "RMSE", "failure"]
    groups = pd.DataFrame(records, columns=columns).groupby(columns[:3], sort=False)
    return groups.agg(dict.fromkeys(columns[3:7], "median") | {"RMSE": "mean", "failure": "first"})


def start_up(options):
    """The CPU seconds of importing, and of a small first fit with and without compiled code."""
    code = "import xarray; from time import process_time as now; t = now(); import dsspline"
    code += "; print(now() - t)"
    imports = [float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5)]
    results = {"import dsspline after xarray": float(np.median(imports))}
    for method in RIVALS[:2]:
        with tempfile.TemporaryDirectory() as name:
            write_problem(Path(name), "square", methods.WARM_UP_ROWS, 0)
            for cache in ("compiling", "cached"):
                result = run(method, "square", Path(name), 600, {"NUMBA_CACHE_DIR": name})
                results[f"{method}, {cache}"] = result["start-up"]
    return results
