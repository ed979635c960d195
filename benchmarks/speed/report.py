"""The measured ratios, and the plot."""

import pandas as pd
import peers
from problems import MANY_ROWS, OZONE_ROWS


def _line(name, value):
    return f"{name:<62}{value:8.3g}"


def ratios(results):
    """A line for each comparison that the results allow."""
    for case in results.get("accumulation", []):
        yield _line(f"accumulation over A.T @ A, {case['problem']}, q = {case['q']}", case["ratio"])
    if "accuracy" in results:
        worst = max(case["distance"] for case in results["accuracy"])
        yield _line("condensed from exact, in standard errors", worst)
    if "peers" in results:
        yield from _against_bam(peers.table(results["peers"]).loc["square"])
    if "exact" in results:
        seconds = pd.DataFrame(results["exact"]).set_index(["workers", "n"]).seconds
        yield _line("exact, 1e7 rows, one worker over two", seconds[1, 10**7] / seconds[2, 10**7])
        yield _line("exact, 1e7 rows over 1e6", seconds[2, 10**7] / seconds[2, 10**6])
    if "condensed" in results:
        yield from _from_zarr(pd.DataFrame(results["condensed"]))
    if "start-up" in results:
        name = "import dsspline after xarray"
        yield _line(f"{name}, seconds", results["start-up"][name])


def _against_bam(table):
    cases = (
        (OZONE_ROWS, "dsspline exact", "bam s"),
        (MANY_ROWS, "dsspline condensed", "bam te"),
    )
    for n, ours, theirs in cases:
        fits = table.loc[n].reindex(peers.RIVALS)
        yield _line(f"time of {theirs} over {ours}", fits.fit[theirs] / fits.fit[ours])
        for rival in ("bam s", "bam te"):
            yield _line(f"RMSE of {ours} over {rival}", fits.RMSE[ours] / fits.RMSE[rival])
    times = table.loc[OZONE_ROWS].reindex(peers.RIVALS).predict
    yield _line("predictions, bam s over dsspline", times["bam s"] / times["dsspline exact"])


def _from_zarr(runs):
    last = runs.iloc[-1]
    yield _line(f"condensed, {last.n:.0e} rows, over a plain read", last.ratio)
    yield _line("condensed, GB a worker", last["GB a worker"])
    yield _line("condensed, ten times the rows", (runs.seconds / runs.seconds.shift()).max())


def figure(results):
    """Time against error for each problem and size. Down and left is better."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator

    table = peers.table(results["peers"]).dropna(subset="fit")
    picture = Figure(figsize=(10, 7), layout="constrained")
    styles = dict(zip(table.index.unique("method"), "os^v<>DPX*", strict=False))
    panels = table.groupby(["problem", "n"], sort=False)
    marks = {}
    for ((problem, n), rows), axes in zip(panels, picture.subplots(2, 2).flat, strict=False):
        for (_, _, method), row in rows.iterrows():
            colour, size = f"C{list(styles).index(method)}", 11 if "dsspline" in method else 8
            (marks[method],) = axes.loglog(row.fit, row.RMSE, styles[method], color=colour, ms=size)
        axes.set(title=f"{problem}, {n:,} rows", xlabel="CPU seconds of the fit")
        axes.set_ylabel("RMSE against the truth" + " (DU)" * (problem == "sphere"))
        axes.yaxis.set_minor_locator(LogLocator(subs=(1.2, 1.5, 2, 3, 5, 7)))
        axes.yaxis.set_minor_formatter("{x:g}")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.3, which="both")
        axes.margins(0.1)
    picture.legend(marks.values(), marks, loc="outside lower center", ncols=5, frameon=False)
    return picture
