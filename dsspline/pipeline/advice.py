"""Warnings about a fit, from the survey and the sums. No data are read."""

from __future__ import annotations

from typing import Any

import numpy as np

from dsspline.bases.register import basis_of
from dsspline.core.groups import scaled_residuals, split_groups
from dsspline.core.residuals import OUTLIER_DEVIATIONS, clustering, outliers
from dsspline.core.rows import Array, Rows
from dsspline.core.smoother import WILD
from dsspline.core.survey import Survey
from dsspline.errors import warn
from dsspline.pipeline.blending.noise import LEAST_SHARE
from dsspline.pipeline.oddities import (
    angle_response,
    extreme_predictors,
    extreme_response,
    extreme_weights,
    is_skewed,
)
from dsspline.storage.state import Group, State
from dsspline.wording import shortlist

_CYCLE_DAYS = {"month": 365, "day": 31, "hour": 1}
_MOST_DOF_A_ROW = 0.9
_MOST_OUTLIER_SQUARES = 0.2
_MOST_INFLATION = 3.0
_LEAST_LEVELS = 6
# Noise below this share of the response's variance is rounding, or as good as none.
_EXACT = 1e-10
_SEARCHED = {"smoothing": "smoothing λ", "theta": "weights θ"}
# Enough to see the effects above, and a small part of the cost of even a quick fit.
_CHECKED_ROWS = 20_000


def warn_of_empty_groups(state: State) -> None:
    """Name the groups whose results are missing values."""
    empty = [
        state.specification.label_text(group.label)
        for group in state.groups
        if group.solution is None
    ]
    if empty:
        warn(
            f"{len(empty)} of the {len(state.groups)} groups of "
            f"by={state.specification.request.by!r} are empty or have too few rows for a fit, and "
            f"give missing values: {shortlist(empty, limit=8)}."
        )


def warn_of_searches(state: State) -> None:
    """Name what a bound held back, what the rows cannot tell, and fits left swinging."""
    fits = state.solved.solutions
    exact = {group.label for group in state.groups if group.solution and not _is_noisy(group)}
    random = next(iter(fits.values())).random
    for name in dict.fromkeys(name for fit in fits.values() for name in fit.bounded):
        what = f"variance of random({name})" if name in random else _SEARCHED.get(name)
        # With no noise the criteria improve without end, and any small λ is right.
        harmless = set() if name in random else exact
        labels = [k for k, fit in fits.items() if name in fit.bounded and k not in harmless]
        if not labels:
            continue
        warn(
            f"The search for the {what or name} ended on a bound{_in_groups(state, labels)}, where "
            "the criterion was still improving, so it and the standard errors may be off. Look for "
            "extreme values or weights, and leave them out with where=; with data that have "
            "almost no noise, give smoothing= or theta=."
        )
    for name in random:
        if labels := [label for label, fit in fits.items() if len(fit.random[name].levels) == 1]:
            warn(
                f"random({name}) has only one level{_in_groups(state, labels)}, so its variance "
                "cannot be estimated there. That level's offset stays in the surface, and the "
                "standard errors leave it out."
            )
    if labels := [label for label, fit in fits.items() if fit.restraint == WILD]:
        remedy = "Leave smoothing out, or raise it"
        if state.tuning.smoothing is None:
            remedy = "Use it only near the rows, or fit a simpler formula; for a map, resolution="
        warn(
            f"The fit is too wild{_in_groups(state, labels)}: it swings far outside the range of "
            f"the data where there are no rows. {remedy}."
        )


def _is_noisy(group: Group) -> bool:
    fit = group.solution
    return fit is not None and fit.sigma2 * fit.n_obs > _EXACT * group.sums.squares > 0


def _in_groups(state: State, labels: list[Any]) -> str:
    if state.specification.group is None:
        return ""
    names = shortlist(map(state.specification.label_text, sorted(labels)), limit=4)
    return f" in the group{'s' * (len(labels) > 1)} {names}"


def warn_of_misfit(state: State, survey: Survey) -> None:
    """Warn of what spoils a fit, or else of what its residuals show.

    An angle or an extreme row passes for outliers or fine structure, and the advice for those
    would be wrong.
    """
    _warn_of_unpooled_cycles(state)
    warn_of_odd_levels(state)
    causes = [
        *extreme_weights(state, survey),
        *angle_response(state.specification.fitted, survey),
    ]
    for sentence in causes:
        warn(sentence)
    rows, residuals = _sample_residuals(state, survey)
    if causes or extreme_predictors(state.specification, survey) or not len(residuals):
        return
    # An exact fit leaves rounding noise, whose patterns mean nothing.
    exact = survey.y_range[0] == survey.y_range[1] or _is_exact(state, survey)
    wild = outliers(residuals)
    share = np.sum(residuals[wild] ** 2) / (np.sum(residuals**2) or 1.0)
    skewed = bool(share > _MOST_OUTLIER_SQUARES and is_skewed(rows.y, residuals, wild))
    if skewed and (state.robustness or not exact):
        _warn_of_skew(state, bool(np.sum(residuals[wild] ** 3) > 0), survey.y_range[0])
    if exact or _warn_of_extreme_response(state, survey, skewed):
        return
    if state.robustness is not None:
        rows, residuals = rows[~wild], residuals[~wild]
    coarse = _warn_of_patterns(state, survey, rows, residuals)
    if share > _MOST_OUTLIER_SQUARES and not (coarse or skewed or state.robustness):
        warn(
            f"About {wild.mean():.2%} of the rows are outliers, over {OUTLIER_DEVIATIONS:g} "
            f"standard deviations from the fit, and they make {share:.0%} of its squared error. "
            "Use robust=True, or filter them with where=."
        )


def _warn_of_patterns(state: State, survey: Survey, rows: Rows, residuals: Array) -> bool:
    """Warn of too little smoothing, of offsets by file and of coarse knots; true for the last."""
    _warn_of_interpolation(state)
    if rows.granule is not None and not any(t.random for t in state.specification.formula.terms):
        residuals = _warn_of_clusters(residuals, rows.granule, survey.n_obs)
    return basis_of(state).warn_if_coarse(state, survey, rows, residuals)


def _warn_of_extreme_response(state: State, survey: Survey, skewed: bool) -> bool:
    finding = extreme_response(state.specification.fitted, survey)
    if finding is None or state.robustness is not None:
        return False
    warn(
        f"{finding}. Such outliers drag the fit and widen its errors. If they are faults, leave "
        f"them out with where={'' if skewed else ', or use robust=True'}."
    )
    return True


def _warn_of_skew(state: State, is_high: bool, least: float) -> None:
    if state.robustness is not None:
        effect = "the robust fit has thrown that tail away and is biased: use least squares"
    elif state.specification.transform is not None:
        effect = "keep it, but take the bands as rough"
    else:
        effect = "keep it: the means hold, but the bands do not, and the map can leave the range"
    transform = (
        " With transform='sqrt' or 'log' the map stays positive, with more nearly normal errors."
    )
    transform *= is_high and least >= 0 and state.specification.transform is None
    warn(
        f"{state.specification.fitted.name!r} is strongly skewed, with a long tail of "
        f"{'high' if is_high else 'low'} values. If that is real, as in rain, {effect}.{transform} "
        "If it comes from bad retrievals, filter by their quality flag with where=."
    )


def warn_of_odd_levels(state: State) -> None:
    """Name a level whose offset is far outside the others'. No residual shows it."""
    for group in state.groups:
        if (fit := group.solution) is None or not _is_noisy(group):
            continue
        for name, effect in fit.random.items():
            sizes = np.abs(effect.effects - np.median(effect.effects))
            usual, worst = np.quantile(sizes, 0.75), int(np.argmax(sizes))
            noise = np.sqrt(fit.sigma2 * fit.n_obs / group.sums.weight)
            if len(sizes) >= _LEAST_LEVELS and sizes[worst] > max(
                OUTLIER_DEVIATIONS * usual, noise
            ):
                warn(
                    f"The offset of {name} {effect.levels[worst]} is {effect.effects[worst]:.3g}"
                    f"{_in_groups(state, [group.label])}, where most lie within {usual:.2g} of "
                    "the median. It shifts the whole surface, even in a robust fit. If those rows "
                    "are faulty, fit again without them."
                )
                return


def _warn_of_unpooled_cycles(state: State) -> None:
    specification = state.specification
    by, group = specification.request.by or "", specification.group
    cycle = _CYCLE_DAYS.get(by.rpartition(".")[2]) if "." in by else None
    if cycle and group and group.kind == "time" and np.ptp(state.labels) >= cycle:
        warn(
            f"by={by!r} gives each of the {len(state.groups):,} periods its own fit; unlike "
            "xarray's groupby, it does not pool the cycles. To pool them, group by a variable of "
            "your own or use a periodic() term."
        )


def _warn_of_interpolation(state: State) -> None:
    fits = state.solved.solutions.values()
    fit = max(fits, key=lambda solution: solution.effective_dof / solution.n_obs)
    if any(term.time_step for term in state.specification.formula.terms):
        return  # Its noise is not taken from the residuals, which interpolation would shrink.
    if state.tuning.smoothing is None and fit.effective_dof > _MOST_DOF_A_ROW * fit.n_obs:
        warn(
            f"The fit nearly interpolates (effective_dof {fit.effective_dof:.0f} for {fit.n_obs:,} "
            "rows). If the data have noise, sigma2 and the standard errors are too small: use "
            "smoothing=dsspline.GCV(alpha=1.4), or fewer knots."
        )


def _is_exact(state: State, survey: Survey) -> bool:
    """Whether the rows have no noise; or those of one sensor, beside which all others stand out."""
    noises = [sensor.variance for sensor in state.specification.sensors]
    if noises and min(noises) < LEAST_SHARE * max(noises):
        return True
    weights = survey.sample.rows.weights
    spread = (survey.y_range[1] - survey.y_range[0]) ** 2 * (
        1 if weights is None else weights.mean()
    )
    return all(fit.sigma2 < 1e-12 * spread for fit in state.solved.solutions.values())


def _sample_residuals(state: State, survey: Survey) -> tuple[Rows, Array]:
    solutions, sample = state.solved.solutions, survey.sample.rows[:_CHECKED_ROWS]
    parts = [(solutions[key], rows) for key, rows in split_groups(sample) if key in solutions]
    if not parts:
        return sample[:0], np.empty(0)
    residuals = [
        scaled_residuals(state.smoother, fit, rows) / (fit.sigma2**0.5 or 1.0)
        for fit, rows in parts
    ]
    return Rows.concatenate([rows for _, rows in parts]), np.concatenate(residuals)


def _warn_of_clusters(residuals: Array, granules: Array, n_obs: int) -> Array:
    ratio, within = clustering(residuals, granules)
    # A file has more rows in the data than in the sample, and its offset counts for each.
    inflation = 1 + (ratio - 1) * n_obs / len(residuals)
    if inflation > _MOST_INFLATION:
        warn(
            "The residuals cluster by file, so the standard errors are too small: for large "
            f"areas, at least {np.sqrt(inflation):.0f} times. "
            "Add '+ random(granule)' to the formula."
        )
    return within
