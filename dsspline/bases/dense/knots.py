"""Getting the knots: given, selected, or grown until the criterion stops improving."""

from __future__ import annotations

from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np

from dsspline.bases.protocol import Fit
from dsspline.core.criteria import GCV, Criterion
from dsspline.core.groups import Solved
from dsspline.core.hashing import hash_rows
from dsspline.core.rows import Array, length, take
from dsspline.core.selection.rules import default_knots
from dsspline.core.survey import Survey, position_keys
from dsspline.errors import InputError
from dsspline.io.points import read_points
from dsspline.storage.state import Specification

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


def growth_steps(start: int, budget: int) -> list[int]:
    """The numbers of knots that ``knots="auto"`` may try."""
    counts = [min(start, budget)]
    while counts[-1] < budget:
        counts.append(min(int(np.ceil(counts[-1] * _GROWTH)), budget))
    return counts


def best_fit(fits: Iterator[Fit], criterion: Criterion) -> Fit:
    """Take fits on ever more knots, until the criterion stops improving or they run out."""
    best = next(fits)
    for candidate in fits:
        gain = _gain(best.solved, candidate.solved, criterion)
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
