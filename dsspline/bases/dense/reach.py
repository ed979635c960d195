"""How far apart the knots lie, and how far other points lie from them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from dsspline.core.geometry import chord_to_km
from dsspline.core.rows import Array, Columns, take
from dsspline.core.survey import position_keys
from dsspline.core.terms.base import Formula, Term
from dsspline.core.terms.cubic import Periodic

# Extrapolation starts this many spacings from the knots, and a margin beyond the rows.
_FAR_SPACINGS, _MARGIN = 3.0, 1.25
# Even among knots picked at random, hardly a row lies further out than these spacings.
_STRAY, _STRAY_ON_A_LINE = 5.0, 12.0
# Knots that crowd on peaks leave many rows further out. Stray ones are then far beyond this share.
_USUAL_SHARE, _BEYOND_USUAL = 0.99, 2.0


class Reach:
    """The knots as the smooth terms of one effect see them, each term scaled to the knots' span."""

    def __init__(self, terms: Sequence[Term], knots: Columns) -> None:
        self.terms = tuple(terms)
        self._spans = [float(np.ptp(_embed(t, knots), axis=1).max()) or 1.0 for t in terms]
        self._tree = KDTree(np.unique(self._coordinates(knots).round(9), axis=0))
        # To the second neighbour: knots that come in close pairs leave no wider gaps for that.
        gaps = self._tree.query(self._tree.data, k=[min(3, self._tree.n)])[0]
        self._spacing = float(np.median(gaps)) or 1.0

    @staticmethod
    def each(formula: Formula, knots: Columns) -> list[Reach]:
        """One for each set of smooth terms that an effect has."""
        sets = (tuple(term for term in effect if term.penalised) for effect in formula.effects)
        return [Reach(terms, knots) for terms in dict.fromkeys(sets) if terms]

    def limit(self, rows: Columns) -> float:
        """The spacings beyond which a point is extrapolation from these rows."""
        return max(_FAR_SPACINGS, _MARGIN * float(self.spacings(rows).max()))

    @property
    def stray(self) -> float:
        """The spacings beyond which no knot serves a row. On a line they lie less evenly."""
        return _STRAY_ON_A_LINE if sum(t.dimension for t in self.terms) == 1 else _STRAY

    def nearest(self, points: Columns, among: Columns) -> Array:
        """For each point, the place of the nearest among some others."""
        return KDTree(self._coordinates(among)).query(self._coordinates(points))[1]

    def distance(self, spacings: float) -> float | None:
        """Spacings in a lone term's units, km on the globe; None where there are no such units."""
        if len(self.terms) > 1 or isinstance(self.terms[0], Periodic):
            return None
        distance = spacings * self._spacing * self._spans[0]
        return float(chord_to_km(distance)) if self.terms[0].spherical else distance

    def spacings(self, points: Columns, among: Columns | None = None) -> Array:
        """The distance to the nearest knot, or the nearest `among` some, in spacings of all."""
        tree = self._tree if among is None else KDTree(self._coordinates(among))
        return tree.query(self._coordinates(points))[0] / self._spacing

    def _coordinates(self, points: Columns) -> Array:
        parts = zip(self.terms, self._spans, strict=True)
        return np.vstack([_embed(term, points) / span for term, span in parts]).T


def remoteness(reaches: Sequence[Reach], points: Columns) -> Array:
    """How far each point is from the knots, in the effect where it is furthest: over 1 is stray."""
    return np.max([reach.spacings(points) / reach.stray for reach in reaches], axis=0)


def without_strays(reaches: Sequence[Reach], rows: Columns) -> Columns:
    """The rows but for a few far ones, which must not make every gap count as among the data."""
    distances = remoteness(reaches, rows)
    usual = float(np.quantile(distances, _USUAL_SHARE, method="lower"))
    return take(rows, distances <= max(1.0, _BEYOND_USUAL * usual))


def completed(formula: Formula, knots: Columns, places: Columns, rows: Columns) -> Columns:
    """Places with the predictors that knots lack, from the nearest rows: they may go together."""
    if rows.keys() <= places.keys():
        return places
    smooth = [term for term in formula.knot_terms if term.penalised]
    return take(rows, Reach(smooth, knots).nearest(places, rows)) | dict(places)


def _embed(term: Term, points: Columns) -> Array:
    if not isinstance(term, Periodic):
        return term.embed(points)
    angles = 2 * np.pi * term.embed(points)[0]
    return np.array([np.cos(angles), np.sin(angles)])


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
