"""How far apart the knots lie."""

import math

import numpy as np
from scipy.spatial import KDTree

from dsspline.core.geometry import chord_to_km
from dsspline.core.rows import Columns, take
from dsspline.core.survey import position_keys
from dsspline.core.terms.base import Term
from dsspline.core.terms.cubic import Periodic


def knot_spacing(term: Term, knots: Columns) -> float:
    """The median distance from a knot to the nearest other, within one term.

    It is in the predictor's units (days for times), and in km on the sphere. It is NaN for a
    factor, and where the knots have only one position in the term.
    """
    if term.categorical:
        return math.nan
    first = np.unique(np.array(position_keys(term, knots)), axis=1, return_index=True)[1]
    if len(first) < 2:
        return math.nan
    points = term.embed(take(knots, first)).T
    if isinstance(term, Periodic):
        return term.length * _median_gap(KDTree(points, boxsize=1.0))
    gap = _median_gap(KDTree(points))
    return float(chord_to_km(gap)) if term.spherical else gap


def _median_gap(tree: KDTree) -> float:
    return float(np.median(tree.query(tree.data, k=2)[0][:, 1]))
