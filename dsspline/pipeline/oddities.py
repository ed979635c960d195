"""Finding values that would spoil any fit: extreme ones, angles and long tails."""

from __future__ import annotations

import math
import re

import numpy as np

from dsspline.core.geometry import chord_to_km
from dsspline.core.groups import Solved
from dsspline.core.rows import Array, from_days, heavy_weight
from dsspline.core.survey import Survey
from dsspline.core.terms.base import Term
from dsspline.core.terms.cubic import Periodic
from dsspline.errors import InputError, warn
from dsspline.io.request import Variable
from dsspline.storage.state import Specification, State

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


def check_extremes(specification: Specification, survey: Survey) -> None:
    """Refuse values that would overflow, and warn of a predictor's that would spoil the basis."""
    _check_size(specification.fitted, *survey.y_range, _LARGEST_RESPONSE)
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
    # A stretch of time without rows costs a mesh nothing.
    extent, axes = survey.extents[term.label], slice(None if term.time_step is None else -1)
    bulks = np.array([_bulk(values) for values in term.embed(survey.sample.rows.x)[axes]])
    usual, axis = np.ptp(bulks, axis=1).max(), int(np.argmax((extent.high - extent.low)[axes]))
    low, high = extent.low[axis], extent.high[axis]
    if not high - low > _PREDICTOR_STRETCH * usual:
        return None
    if term.spherical:
        return (
            f"A few positions in {', '.join(term.variables[:2])} lie far from the rest, which span "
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
    if sensors := state.specification.sensors:
        sigmas = dict.fromkeys(filter(None, [name, *(sensor.sigma for sensor in sensors)]))
        if not sigmas:  # Then they are the sensors' own, which are bounded.
            return []
        option, name = option if name else "sigma", " or ".join(sigmas)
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
