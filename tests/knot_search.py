"""Runs a selection on plain arrays, as a fit does."""

from functools import reduce

import numpy as np

from dsspline.bases.dense.selection.frame import Space
from dsspline.bases.dense.selection.methods import parse_selection
from dsspline.core.rows import Rows, length
from dsspline.core.survey import Surveying
from dsspline.core.terms.base import Formula


def reduce_in_chunks(reduction, rows, cuts):
    parts = [rows[index] for index in np.split(np.arange(len(rows)), sorted(cuts)) if len(index)]
    return reduce(reduction.merge, map(reduction.summarise, parts))


def plan(formula, rows, n_knots, selection, cuts=(), seed=0, sample_size=400):
    """The space and the search. The survey's sample is small, so that small data need a pass."""
    formula = Formula.of(formula)
    survey = reduce_in_chunks(Surveying(formula, seed, max(sample_size, n_knots)), rows, cuts)
    extents = tuple(survey.extents[term.label] for term in formula.knot_terms)
    terms = tuple(t.resolve(e) for t, e in zip(formula.knot_terms, extents, strict=True))
    space = Space(terms, extents)
    return space, parse_selection(selection).plan(space, survey, n_knots, seed)


def select(formula, points, n_knots, selection="sbs", y=None, cuts=(), **options):
    rows = Rows(points, np.zeros(length(points)) if y is None else y)
    _, search = plan(formula, rows, n_knots, selection, cuts, **options)
    return search.knots(reduce_in_chunks(search, rows, cuts) if search.needs_pass else None)


def as_rows(points):
    return list(zip(*points.values(), strict=True))
