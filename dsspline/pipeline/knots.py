"""Getting the knots: given, selected, or grown until the criterion stops improving."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from dsspline.core.criteria import GCV, Criterion
from dsspline.core.groups import Solved
from dsspline.core.hashing import hash_rows
from dsspline.core.rows import Array, length, take
from dsspline.core.selection.rules import default_knots
from dsspline.core.smoother import Smoother
from dsspline.core.space import Space
from dsspline.core.survey import Survey, position_keys
from dsspline.core.terms.base import Formula
from dsspline.errors import InputError
from dsspline.io.points import read_points
from dsspline.pipeline.state import Specification

_GROWTH = 1.6
# On the scale of a deviance, as for AIC: less than this is no evidence of a better model.
_LEAST_GAIN = 2.0


def check_count(name: str, value: object) -> int:
    """A whole number of knots."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < 2:
        points = ", 'auto', or the points as a mapping or Dataset" * (name == "knots")
        raise InputError(f"{name}={value!r} is not understood. Give a whole number from 2{points}.")
    return int(value)


def check_seed(seed: object) -> int:
    """A seed that NumPy takes."""
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise InputError(f"seed={seed!r} is not understood. Give a whole number from 0.")
    return int(seed)


def knot_space(formula: Formula, survey: Survey) -> Space:
    """The space in which the knots of a resolved formula are spread."""
    terms = formula.knot_terms
    return Space(terms, tuple(survey.extents[term.label] for term in terms))


def usable_count(requested: int | None, survey: Survey) -> int:
    """The number of knots: at most the distinct positions."""
    wanted = default_knots(survey.n_obs) if requested is None else requested
    return min(wanted, len(survey.positions.hashes))


def given_knots(points: Any, specification: Specification) -> dict[str, Array]:
    """A user's knots as columns, each position once."""
    terms = specification.formula.knot_terms
    names = dict.fromkeys(name for term in terms for name in term.variables)
    variables = [specification.predictors[name] for name in names]
    knots, valid = read_points(points, variables, specification.request, "knots").columns()
    if not valid.all() or not len(valid):
        raise InputError(
            f"{np.sum(~valid)} of the {len(valid)} knots are missing, infinite or off the globe. "
            "Give valid positions only, with the longitude and latitude in degrees."
        )
    keys = [key for term in terms for key in position_keys(term, knots)]
    first = np.unique(hash_rows(keys, length(knots), 0), return_index=True)[1]
    return take(knots, np.sort(first))


def domains_text(formula: Formula) -> str:
    """The terms' domains, which travel with `Model.knots` as an attribute."""
    return json.dumps({t.label: t.domain for t in formula.terms if hasattr(t, "domain")})


def with_domains_of(points: Any, formula: Formula) -> Formula:
    """Adopt the domains that another model's knots carry, so that the basis is the same."""
    domains = json.loads(getattr(points, "attrs", {}).get("dsspline_domains", "{}"))
    open_terms = [t for t in formula.terms if t.label in domains and not getattr(t, "domain", 1)]
    return formula.replace_terms(
        {term: replace(term, domain=domains[term.label]) for term in open_terms}  # type: ignore[type-var]
    )


def growth_steps(start: int, budget: int) -> list[int]:
    """The numbers of knots that ``knots="auto"`` may try."""
    counts = [min(start, budget)]
    while counts[-1] < budget:
        counts.append(min(int(np.ceil(counts[-1] * _GROWTH)), budget))
    return counts


def grow_knots(
    fit_with: Callable[[int], tuple[Smoother, Solved]], steps: list[int], criterion: Criterion
) -> tuple[Smoother, Solved]:
    """Fit with ever more knots, until the criterion stops improving or the steps run out."""
    best = fit_with(steps[0])
    for n_knots in steps[1:]:
        candidate = fit_with(n_knots)
        gain = _gain(best[1], candidate[1], criterion)
        # With a near tie the larger basis is kept, since its bands allow for more shapes.
        if gain > -_LEAST_GAIN:
            best = candidate
        if gain < _LEAST_GAIN:
            break
    return best


def _gain(before: Solved, after: Solved, criterion: Criterion) -> float:
    shared = before.solutions.keys() & after.solutions.keys()
    pairs = [(before.solutions[label], after.solutions[label]) for label in shared]
    if isinstance(criterion, GCV):
        return sum(new.n_obs * np.log(old.score / new.score) for old, new in pairs)
    return sum(2 * (old.score - new.score) for old, new in pairs)
