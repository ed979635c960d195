"""The passes of a robust fit, each weighted by the residuals of the one before."""

from __future__ import annotations

from typing import Any

import numpy as np

from dsspline.bases.protocol import Basis, Fit, Surveyed
from dsspline.core.groups import Solved, Solving
from dsspline.core.residuals import (
    Reweighted,
    Reweighting,
    SolvingReweighted,
    earlier_counts,
    relative_scale,
)
from dsspline.core.rows import Columns
from dsspline.core.smoother import Smoother
from dsspline.errors import warn
from dsspline.storage.state import Robustness

MAX_ROBUST_PASSES = 15
# The last pass only has to tell outliers from the rest, so this share of the noise is close enough.
_SETTLED = 0.1


def resist_outliers(
    basis: Basis, surveyed: Surveyed, fit: Fit, probe: Columns
) -> tuple[Solved, Robustness]:
    """Reweigh the rows until the fit settles, starting from a least-squares one."""
    reading, solved = surveyed.reading, fit.solved
    solving = basis.solving(fit.smoother, surveyed.tuning, surveyed.earlier_solved, reading)
    scales = {label: np.sqrt(solution.sigma2) for label, solution in solved.solutions.items()}
    least = {label: 1e-7 * scale for label, scale in scales.items()}
    settled = False
    for passes in range(2, MAX_ROBUST_PASSES + 1):
        final = settled or passes == MAX_ROBUST_PASSES
        reweighting = Reweighting(solving.smoother, solved.solutions, scales, final)
        summary: Reweighted = reading.run(
            reweighting, f"reweighting {passes - 1}", SolvingReweighted(solving)
        )
        if final:
            break
        ratios = {
            label: relative_scale(counts + _of_earlier_rows(reweighting, solving, label, probe))
            for label, counts in summary.counts.items()
            if label in scales
        }
        scales = {k: max(scales[k] * ratios.get(k, 1.0), least[k]) for k in scales}
        settled = all(
            _settled(solving.smoother, (solved, summary.result), label, probe, ratio)
            or scales[label] == least[label]
            for label, ratio in ratios.items()
        )
        solved = summary.result
        solved = Solved(solved.sums, {k: v for k, v in solved.solutions.items() if k in scales})
    if not settled:
        warn(
            f"The robust fit had not settled after {MAX_ROBUST_PASSES} passes. Outliers may be a "
            "third of the rows or more: filter them with where=."
        )
    return summary.result, Robustness(passes, summary.n_outliers)


def _of_earlier_rows(reweighting: Reweighting, solving: Solving, label: Any, probe: Columns) -> Any:
    """In an update the scale is that of all rows. The new ones alone might all be outliers."""
    earlier = solving.earlier
    if earlier is None or label not in earlier.solutions:
        return 0
    fits = earlier.solutions[label], reweighting.solutions[label]
    scale = reweighting.scales[label]
    return earlier_counts(solving.smoother, earlier.sums[label], fits, probe, scale)


def _settled(
    smoother: Smoother, fits: tuple[Solved, Solved], label: Any, probe: Columns, ratio: float
) -> bool:
    """Whether the scale has stopped moving, and the surface too beside its standard error."""
    if any(label not in fit.solutions for fit in fits):
        return True
    (old, _), (new, errors) = (smoother.evaluate(fit.solutions[label], probe, True) for fit in fits)
    return abs(ratio - 1) < _SETTLED and bool(np.nanmedian(np.abs(new - old) / errors) < 2)
