"""Draws the papers' figures, for papers.py."""

import numpy as np
from matplotlib.figure import Figure

_DPI = 80
_COLOURS = {"UNIF": "C0", "UBS": "C0", "ABS": "C1", "SBS": "C2", "Full": "0.3"}
_LINES = {"UNIF": "--", "ABS": ":", "SBS": "-"}


def wave(problem, fits, path):
    """The true function, and each method's fit with its knots."""
    figure = Figure(figsize=(11, 2.9), layout="constrained")
    axes = figure.subplots(1, 1 + len(fits), sharey=True, subplot_kw={"xticks": [0, 0.5, 1]})
    x1, x2 = np.meshgrid(*2 * [np.linspace(0, 1, 100)])
    style = {"levels": np.linspace(-1.2, 1.2, 13), "cmap": "RdBu_r", "extend": "both"}
    figure.colorbar(axes[0].contourf(x1, x2, problem.function(x1, x2), **style), ax=axes)
    axes[0].set(title="sin(5 (x1 + x2))", xlabel="x1", ylabel="x2")
    for axis, (name, model) in zip(axes[1:], fits.items(), strict=True):
        fitted = np.asarray(model.predict({"x1": x1.ravel(), "x2": x2.ravel()})["y"])
        axis.contourf(x1, x2, fitted.reshape(x1.shape), **style)
        axis.plot(model.knots["x1"], model.knots["x2"], "ko", ms=4, mec="w", clip_on=False)
        axis.set(title=name, xlabel="x1")
    figure.savefig(path, dpi=_DPI)


def error_curves(trials, path):
    """Mean error against n: a column for each setting, a row for each signal-to-noise ratio."""
    figure = Figure(figsize=(11, 5.6), layout="constrained")
    axes = figure.subplots(2, trials.setting.nunique(), sharex=True, squeeze=False)
    markers = dict(zip(trials.rule.unique(), "^o", strict=True))
    panels = trials.groupby(["setting", "snr"], sort=False)
    for axis, ((setting, snr), panel) in zip(axes.T.flat, panels, strict=True):
        for (rule, method), line in panel.groupby(["rule", "method"], sort=False):
            errors = line.groupby("n").mse
            style = {"color": _COLOURS[method], "ls": _LINES[method], "marker": markers[rule]}
            label = f"{method}, q = {rule}"
            means = errors.mean()
            axis.errorbar(means.index, means, errors.sem().fillna(0), label=label, **style)
        axis.set_xscale("log", base=2)
        axis.set(yscale="log", title=f"({setting}), SNR {snr}")
    figure.supxlabel("rows")
    figure.supylabel("mean squared error")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(path, dpi=_DPI)


def error_boxes(trials, path):
    """Each run's error: a column for each function, a row for each signal-to-noise ratio."""
    figure = Figure(figsize=(11, 6), layout="constrained")
    axes = figure.subplots(trials.snr.nunique(), trials.function.nunique(), squeeze=False)
    panels = trials.groupby(["function", "snr"], sort=False)
    for axis, ((function, snr), panel) in zip(axes.T.flat, panels, strict=True):
        errors = {method: runs.mse for method, runs in panel.groupby("method", sort=False)}
        axis.boxplot(errors.values(), tick_labels=list(errors), widths=0.6, showfliers=False)
        for place, (method, values) in enumerate(errors.items(), 1):
            axis.plot(np.full(len(values), place), values, ".", color=_COLOURS[method])
        axis.set(title=f"{function}, SNR {snr:g}", ylim=(0, 1.1 * panel.mse.max()))
    figure.supylabel("mean squared error over the function's variance")
    figure.savefig(path, dpi=_DPI)
