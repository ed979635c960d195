"""Keeping a fit sane where its own rows do not reach.

Rows along a track, or those of one group of ``by=``, show detail that the knots near them cannot
follow. Far knots can, with huge coefficients, and both criteria reward that: λ falls by many
orders, and the map swings far outside the data. Two remedies are tried, the milder first.

The floor: with nλ far below the mean of w P², the prior would put much more variance beyond the
knots' reach than all the noise that was found, which is absurd. So λ is raised. A row pins the
surface down to its own noise, so a fit whose knots are its own rows never gets a floor.

The tether: a short track barely determines the slope across it, which no λ penalises, and densely
sampled tracks outweigh the floor. So the surface is drawn towards the mean of the response at the
places that the rows do not reach, by made-up rows there.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dsspline.core.dense.ridge import Ridge
from dsspline.core.dense.search import Choice, Search
from dsspline.core.rows import Array, Columns, join, length, take
from dsspline.core.terms.base import Formula

# The last marks a fit that swings, and has no remedy since its λ was given.
FLOOR, TETHER, WITHHELD = "floor", "tether", "withheld"

# nλ over the mean of w P². On real tracks and swaths 1 still overshoots at the far knots.
_LEAST_RATIO = 10.0
# In standard deviations of the response: the change that shows the floor to be needed, which on
# smooth data would only cost accuracy; the swing that calls for the tether; and what it leaves.
_NEEDED_CHANGE, _MOST_SWING, _TETHERED_SWING = 1.0, 5.0, 3.0
# The steps by which the tether is tightened, and how far σ² may grow for it.
_TIGHTER, _MOST_LOSS = (8.0, 64.0, 512.0, 4096.0, 32768.0), 1.1
_PLACES_IN_BOX = 500


def checked_places(formula: Formula, knots: Columns, rows: Columns) -> Columns:
    """The knots and, for a map, places all over their box. `rows` has any further predictors."""
    q = length(knots)
    at_knots = {name: np.resize(values, q) for name, values in rows.items()} | dict(knots)
    maps = [term for term in formula.knot_terms if term.dimension == 2]
    if not maps:
        return at_knots
    # Pairing one knot's longitude with another's latitude also works across the dateline.
    first, second = np.random.default_rng(0).integers(q, size=(2, _PLACES_IN_BOX))
    across = maps[0].variables[1]
    return join([at_knots, take(at_knots, first) | {across: knots[across][second]}])


@dataclass(frozen=True)
class Restraint:
    """What the remedies need to know of one system.

    Attributes
    ----------
    columns : the system's columns at the places to check, the knots first: (columns, places).
    remainder : the mean of P² over the rows.
    weight : a row's usual weight.
    spread : the standard deviation of the response.
    """

    columns: Array
    n_knots: int
    remainder: float
    weight: float
    spread: float

    def applied(self, search: Search, choice: Choice, is_free: bool) -> Choice:
        """The choice if it is sane. Else one that is, provided that λ `is_free` to be chosen."""
        unreached = self._unreached(choice)
        knots, places = np.flatnonzero(unreached[: self.n_knots]), self.columns[:, unreached]
        if is_free and len(knots):
            choice = self._floored(search, choice, self.columns[:, knots])
        # Where the rows reach every knot, only the unpenalised part can be at fault.
        suspect = places if len(knots) else places[: choice.path.system.n_free]
        if min(_swing(choice, places), _swing(choice, suspect)) > _MOST_SWING * self.spread:
            choice = (
                self._tethered(choice, places) if is_free else replace(choice, restraint=WITHHELD)
            )
        return replace(choice, unreached=knots if len(knots) else None)

    def _floored(self, search: Search, choice: Choice, knots: Array) -> Choice:
        floor = _LEAST_RATIO * self.weight * self.remainder
        if choice.ridge >= floor:
            return choice
        floored = search.with_least_ridge(floor, choice)
        change = np.abs(_surface(floored, knots) - _surface(choice, knots)).max()
        return (
            replace(floored, restraint=FLOOR) if change > _NEEDED_CHANGE * self.spread else choice
        )

    def _unreached(self, choice: Choice) -> Array:
        """The places where the surface is less certain than one row would leave it."""
        deviations = choice.path.covariance_root(choice.ridge).T @ self.columns
        of_a_row = 1 / self.weight + (1 / choice.precisions).sum()
        # Near interpolation the variance at a row is that of the row, to rounding.
        return np.einsum("ji,ji->i", deviations, deviations) > 1.1 * of_a_row

    def _tethered(self, choice: Choice, places: Array) -> Choice:
        system = choice.path.system
        of_rows = system.residual_gram or (lambda: system.gram)
        # At a strength of 1 the made-up rows together weigh as one whose noise is the response's
        # spread: a weak prior, which yields to whatever the rows determine.
        made_up = np.pad(places @ places.T, (0, 1)) / places.shape[1]
        made_up *= choice.sigma2 / self.spread**2

        def at(strength: float) -> Choice:
            gram = system.gram + strength * made_up
            path = Ridge(replace(system, gram=gram, residual_gram=of_rows))
            return replace(choice, path=path, restraint=TETHER)

        loose = tight = at(1.0)
        # Rows that needed the floor count for more than they know, so they may be overruled.
        for strength in _TIGHTER if choice.restraint == FLOOR else ():
            if _swing(tight, places) <= _TETHERED_SWING * self.spread:
                break
            if (tighter := at(strength)).sigma2 > _MOST_LOSS * loose.sigma2:
                break
            tight = tighter
        # A tighter tether is no knowledge of the field, so it does not narrow the bands.
        return replace(tight, error_path=loose.path)


def _surface(choice: Choice, columns: Array) -> Array:
    """The surface less the mean of the response, or its part in the first few columns."""
    return choice.path.coefficients(choice.ridge)[: len(columns)] @ columns


def _swing(choice: Choice, columns: Array) -> float:
    return float(np.abs(_surface(choice, columns)).max(initial=0.0))
