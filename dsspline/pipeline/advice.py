"""Warnings about data and their fit, from the survey and the sums. No data are read."""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np

from dsspline.bases.register import basis_of
from dsspline.core.geometry import chord_to_km
from dsspline.core.groups import Solved, scaled_residuals, split_groups
from dsspline.core.residuals import OUTLIER_DEVIATIONS, clustering, outliers
from dsspline.core.rows import Array, Rows, from_days, heavy_weight
from dsspline.core.smoother import WILD
from dsspline.core.survey import Survey
from dsspline.core.terms.base import Term
from dsspline.core.terms.cubic import Periodic
from dsspline.errors import InputError, warn
from dsspline.io.request import Variable
from dsspline.storage.state import Group, Specification, State

_CYCLE_DAYS = {"month": 365, "day": 31, "hour": 1}
_MOST_DOF_A_ROW = 0.9
_MOST_OUTLIER_SQUARES = 0.2
_MOST_INFLATION = 3.0
_LEAST_LEVELS = 6
# Noise below this share of the response's variance is rounding, or as good as none.
_EXACT = 1e-10
_SEARCHED = {"smoothing": "the smoothing λ", "theta": "the weights θ", "tension": "the tension"}
# Enough to see the effects above, and a small part of the cost of even a quick fit.
_CHECKED_ROWS = 20_000

# The sums hold squares of the response, and sixth powers of a cubic term's predictor.
_LARGEST_RESPONSE, _LARGEST_PREDICTOR = 1e100, 1e40
# An extreme value makes the whole range this many times that of the rest.
_PREDICTOR_STRETCH, _RESPONSE_STRETCH = 10.0, 30.0
_LEAST_DISTINCT, _LEAST_TO_TRIM = 4, 20
# In widths of the middle nine tenths of the rows.
_WIDE_GAP = 5.0
# The mean weight that is extreme, as a multiple of the heavy weight and of the median.
_OVER_HEAVY_WEIGHT, _OVER_MEDIAN_WEIGHT = 100.0, 1e6
_ANGLE_WORDS = re.compile(r"(?<![a-z])(w?dir|direction|azimuth|heading|bearing|phase)(?![a-z])")
_ANGLE_UNITS = re.compile(r"(deg|degrees?|°)([_ ]?(t|true|e|east))?|rad|radians?")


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
            f"give missing values: {', '.join(empty[:8])}{', ...' * (len(empty) > 8)}."
        )


def warn_of_searches(state: State) -> None:
    """Name what a bound held back, what the rows cannot tell, and fits left swinging."""
    fits = state.solved.solutions
    exact = {group.label for group in state.groups if group.solution and not _is_noisy(group)}
    for name in dict.fromkeys(name for fit in fits.values() for name in fit.bounded):
        # With no noise the criteria improve without end, and any small λ is right.
        harmless = exact if name in _SEARCHED else set()
        labels = [k for k, fit in fits.items() if name in fit.bounded and k not in harmless]
        if not labels:
            continue
        warn(
            f"The search for {_SEARCHED.get(name, f'the variance of random({name})')} ended on a "
            f"bound{_in_groups(state, labels)}, where the criterion was still improving, so it and "
            "the standard errors may be off. Look for extreme values or weights, and leave them "
            "out with where=; with data that have almost no noise, give smoothing= or theta=."
        )
    for name in next(iter(state.solved.solutions.values())).random:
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
    names = ", ".join(state.specification.label_text(label) for label in sorted(labels)[:4])
    return f" in the group{'s' * (len(labels) > 1)} {names}{', ...' * (len(labels) > 4)}"


def warn_of_misfit(state: State, survey: Survey) -> None:
    """Warn of what spoils a fit, or else of what its residuals show.

    An angle or an extreme row passes for outliers or fine structure, and the advice for those
    would be wrong.
    """
    _warn_of_unpooled_cycles(state)
    warn_of_odd_levels(state)
    causes = [
        *extreme_weights(state, survey),
        *angle_response(state.specification.response, survey),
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
        _warn_of_skew(state, bool(np.sum(residuals[wild] ** 3) > 0))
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
    finding = extreme_response(state.specification.response, survey)
    if finding is None or state.robustness is not None:
        return False
    warn(
        f"{finding}. Such outliers drag the fit and widen its errors. If they are faults, leave "
        f"them out with where={'' if skewed else ', or use robust=True'}."
    )
    return True


def _warn_of_skew(state: State, is_high: bool) -> None:
    if state.robustness is not None:
        effect = "the robust fit has thrown that tail away and is biased: use least squares"
    else:
        effect = "keep it: the means hold, but the bands do not, and the map can leave the range"
    transform = " The square root or the logarithm has more nearly normal errors." * is_high
    warn(
        f"{state.specification.response.name!r} is strongly skewed, with a long tail of "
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
    if state.tuning.smoothing is None and fit.effective_dof > _MOST_DOF_A_ROW * fit.n_obs:
        warn(
            f"The fit nearly interpolates (effective_dof {fit.effective_dof:.0f} for {fit.n_obs:,} "
            "rows). If the data have noise, sigma2 and the standard errors are too small: use "
            "smoothing=dsspline.GCV(alpha=1.4), or fewer knots."
        )


def _is_exact(state: State, survey: Survey) -> bool:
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
        scaled_residuals(state.smoother, fit, rows) / fit.sigma2**0.5 for fit, rows in parts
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


def check_extremes(specification: Specification, survey: Survey) -> None:
    """Refuse values that would overflow, and warn of a predictor's that would spoil the basis."""
    _check_size(specification.response, *survey.y_range, _LARGEST_RESPONSE)
    for term in _measured_terms(specification):
        extent = survey.extents[term.label]
        for name, low, high in zip(term.variables, extent.low, extent.high, strict=False):
            if not term.spherical:
                _check_size(specification.predictors[name], low, high, _LARGEST_PREDICTOR)
    for sentence in extreme_predictors(specification, survey):
        warn(sentence)


def _measured_terms(specification: Specification) -> list[Term]:
    terms = specification.formula.fixed.terms
    return [term for term in terms if not (term.categorical or isinstance(term, Periodic))]


def _check_size(variable: Variable, low: float, high: float, limit: float) -> None:
    if max(-low, high) > limit or 0 < high - low < 1 / limit:
        raise InputError(
            f"{variable.name!r} runs from {low:.3g} to {high:.3g}, and the powers of such values "
            f"do not fit in double precision. Rescale it to between {1 / limit:g} and {limit:g} "
            "in size, or leave out any fill values with where=."
        )


def extreme_predictors(specification: Specification, survey: Survey) -> list[str]:
    """A warning for each term that a few far rows stretch."""
    return [
        f"{finding}. So extreme a row stretches {term.label} over mostly empty space, which can "
        "spoil the fit and its errors. If it is a fill value or a slip, leave it out with where=; "
        "otherwise transform the predictor."
        for term in _measured_terms(specification)
        if (finding := _stretch(specification, term, survey))
    ]


def _stretch(specification: Specification, term: Term, survey: Survey) -> str | None:
    extent = survey.extents[term.label]
    bulks = np.array([_bulk(values) for values in term.embed(survey.sample.rows.x)])
    usual, axis = np.ptp(bulks, axis=1).max(), int(np.argmax(extent.high - extent.low))
    low, high = extent.low[axis], extent.high[axis]
    if not high - low > _PREDICTOR_STRETCH * usual:
        return None
    if term.spherical:
        return (
            f"A few positions in {', '.join(term.variables)} lie far from the rest, which span "
            f"only about {chord_to_km(usual):.3g} km"
        )
    return _extreme_text(specification.predictors[term.variables[axis]], low, high, bulks[axis])


def _bulk(values: Array) -> tuple[float, float]:
    """The range without the outermost hundredth of the distinct values, or any beyond a wide gap.

    It is NaN where the values are too few to tell.
    """
    distinct = np.unique(values)
    if len(distinct) < _LEAST_DISTINCT:
        return math.nan, math.nan
    trimmed = max(len(distinct) // 100, 1) if len(distinct) >= _LEAST_TO_TRIM else 0
    low, high = (
        np.quantile(values, 0.05, method="higher"),
        np.quantile(values, 0.95, method="lower"),
    )
    gaps = np.flatnonzero((np.diff(distinct) > _WIDE_GAP * (high - low)) & (high > low))
    first = (gaps[distinct[gaps] < low] + 1).max(initial=trimmed)
    last = gaps[distinct[gaps] >= high].min(initial=len(distinct) - 1 - trimmed)
    return float(distinct[first]), float(distinct[last])


def _extreme_text(variable: Variable, low: float, high: float, bulk: Array) -> str:
    def text(value: float) -> str:
        is_date = variable.kind == "time" and abs(value) < 1e6
        return str(from_days(np.array(value)).astype("M8[m]")) if is_date else f"{value:.6g}"

    extreme = low if bulk[0] - low > high - bulk[1] else high
    return (
        f"{variable.name!r} has the value {text(extreme)}, far from the rest, which lie from about "
        f"{text(bulk[0])} to {text(bulk[1])}"
    )


def extreme_response(response: Variable, survey: Survey) -> str | None:
    """A sentence on a response far from all others, which the sample itself may lack."""
    bulk, (low, high) = np.array(_bulk(survey.sample.rows.y)), survey.y_range
    is_extreme = high - low > _RESPONSE_STRETCH * np.ptp(bulk)
    return _extreme_text(response, low, high, bulk) if is_extreme else None


def extreme_weights(state: State, survey: Survey, earlier: Solved | None = None) -> list[str]:
    """A warning if some of the surveyed rows hold nearly all of the weight."""
    weights, request = survey.sample.rows.weights, state.specification.request
    if weights is None:
        return []
    # The sample can miss a single row, but the sums cannot.
    mean = _mean_weight(state.solved)
    usual, heavy = float(np.median(weights)), heavy_weight(weights)
    if earlier is not None:
        usual = heavy = _mean_weight(earlier)
    ratio = mean / usual
    if mean < _OVER_HEAVY_WEIGHT * heavy and ratio < _OVER_MEDIAN_WEIGHT:
        return []
    option, name = ("sigma", request.sigma) if request.sigma else ("weights", request.weights)
    return [
        f"Some rows have extreme weights: by {option}={name!r} the mean weight is {ratio:.2g} "
        "times the usual one. The fit is forced through those rows, and rounding can drown the "
        f"rest. Bound {name!r}, or leave them out with where=."
    ]


def _mean_weight(solved: Solved) -> float:
    return sum(s.weight for s in solved.sums.values()) / sum(s.n_obs for s in solved.sums.values())


def angle_response(response: Variable, survey: Survey) -> list[str]:
    """A warning if the response is a direction whose values go far enough round to wrap."""
    return [
        f"{response.name!r} looks like an angle, and is fitted as an amount: the mean of 359° and "
        "1° comes out as 180°. Fit its sine and cosine, or the eastward and northward components "
        "of a wind, and take arctan2 of the two maps."
    ] * _is_angle(response, survey)


def _is_angle(response: Variable, survey: Survey) -> bool:
    attrs, (low, high) = response.attrs, survey.y_range
    units = attrs.get("units", "").strip().lower()
    names = " ".join(
        [response.short_name, *(attrs.get(k, "") for k in ("standard_name", "long_name"))]
    )
    named = _ANGLE_WORDS.search(re.sub("(?<=[a-z])(?=[A-Z])", " ", names).lower())
    declared = _ANGLE_UNITS.fullmatch(units) or (named and re.search("deg|°", units))
    if units not in ("", "1") and not declared:
        return False
    for turn in (360.0, 2 * math.pi):
        if declared and units.startswith("rad") != (turn < 360):
            continue
        margin = 0.005 * turn
        for start in (0.0, -turn / 2):
            before, after = low - start, start + turn - high
            inside = min(before, after) > -margin
            # Without a word of the metadata, only values that just fill a turn will do.
            if inside and before + after < (0.45 * turn if named or declared else margin):
                return True
    return False


def is_skewed(y: Array, residuals: Array, outlying: Array) -> bool:
    """Whether the outliers are the long tail of the response's own distribution, as in rain.

    Such a response is even in its logarithm, or piles up at a bound, or leans towards its outliers
    even without them. Faulty rows would instead stand apart from the rest.
    """
    if y.min() > 0 and _skewness(y) > 2 and abs(_skewness(np.log(y))) < 0.7:
        return True
    side = 1.0 if np.sum(residuals[outlying] ** 3) >= 0 else -1.0
    y, residuals = side * y, side * (residuals - np.median(residuals))
    above, rest = y - np.quantile(y, 0.01, method="lower"), ~outlying
    if np.mean(above == 0) > 0.2:
        tail = np.sort(above[above > 0])
        tail = tail[len(tail) // 2 : -2]  # The last few of any tail lie far apart.
        return not (tail[1:] > 2 * tail[:-1]).any()
    edge = np.abs(residuals[outlying]).min()
    thin_out = np.sum((residuals > edge / 2) & rest) > outlying.sum() / 2
    return bool(_skewness(y[rest]) > 1 and thin_out)


def _skewness(values: Array) -> float:
    scaled = (values - values.mean()) / (values.std() or 1.0)
    return float(np.mean(scaled**3))
