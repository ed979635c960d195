"""The methods of selection, and their names.

Adaptive basis sampling follows Ma, Huang and Zhang (2015, section 3.2).
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from dsspline.bases.dense.selection.designs import DESIGNS, Design, GivenDesign
from dsspline.bases.dense.selection.frame import TRANSFORMS, PlainFrame, Space
from dsspline.bases.dense.selection.search import (
    Found,
    KnotSearch,
    Selection,
    distinct,
    first_of_each,
    position_hashes,
    positions,
)
from dsspline.core.rows import Array, Columns, Rows, join, slabs, take
from dsspline.core.stored import stored
from dsspline.core.survey import Survey, extend_hash
from dsspline.errors import InputError

MAX_SLICES = 10_000

# A position with several responses can be drawn in several slices, so more are kept than needed.
_DRAWS_PER_KNOT = 4
_SLAB_ROWS = 16_384


def scott_slices(survey: Survey) -> int:
    """How many slices of width 3.49 σ n^(−1/3) span the responses."""
    low, high = survey.y_range
    # Relative to the range, so that squaring cannot overflow.
    spread = float(np.std((survey.sample.rows.y - low) / ((high - low) or 1.0)))
    width = max(3.49 * spread * survey.n_obs ** (-1 / 3), 1 / MAX_SLICES)
    return min(math.ceil(1 / width), MAX_SLICES)


@stored("slice_draws")
@dataclass(frozen=True)
class Draws:
    """Positions drawn from the slices, in order of slice and then of hash."""

    points: dict[str, Array]
    slices: Array
    hashes: Array

    def __getitem__(self, index: Array) -> Draws:
        return Draws(take(self.points, index), self.slices[index], self.hashes[index])

    @property
    def rounds(self) -> Array:
        """Each draw's place within its slice."""
        return np.arange(len(self.slices)) - np.searchsorted(self.slices, self.slices)


@stored("slice_search")
@dataclass(frozen=True)
class SliceSearch:
    """Draws a random position from each slice of the response in turn.

    Every slice gives equally many knots, or all the positions it has. Any prefix of the knots is
    such a sample too.
    """

    space: Space
    sample: Columns
    n_knots: int
    y_range: tuple[float, float]
    n_slices: int
    seed: int
    needs_pass: ClassVar[bool] = True

    def summarise(self, rows: Rows) -> Draws:
        kept = self._draws(rows[:1])
        for slab in slabs(len(rows), _SLAB_ROWS):
            draws = self._draws(rows[slab])
            kept = self.merge(kept, draws[draws.hashes <= self._cutoffs(kept)[draws.slices]])
        return kept

    def merge(self, first: Draws, second: Draws) -> Draws:
        both = Draws(
            join([first.points, second.points]),
            np.concatenate([first.slices, second.slices]),
            np.concatenate([first.hashes, second.hashes]),
        )
        both = both[first_of_each(both.hashes)]
        both = both[np.lexsort([both.hashes, both.slices])]
        return both[both.rounds <= self._last_round(both)]

    def knots(self, summary: Draws) -> dict[str, Array]:
        # A crowded slice has the smallest hashes; hashing again gives every slice an equal
        # chance in the last round, which is seldom whole.
        turns = extend_hash(summary.hashes, [summary.slices])
        drawn = take(summary.points, np.lexsort([turns, summary.rounds]))
        return take(distinct(self.space, join([drawn, self.sample])), slice(self.n_knots))

    def _draws(self, rows: Rows) -> Draws:
        low, high = self.y_range
        places = (rows.y - low) / ((high - low) or 1.0) * self.n_slices
        slices = np.minimum(places.astype(np.intp), self.n_slices - 1)
        points = positions(self.space, rows)
        hashes = extend_hash(position_hashes(self.space, points, self.seed), [slices])
        return Draws(points, slices, hashes)

    def _last_round(self, draws: Draws) -> int:
        """The round that completes enough draws. More rows can only make it earlier."""
        totals = np.cumsum(np.bincount(draws.rounds))
        return int(np.searchsorted(totals, _DRAWS_PER_KNOT * self.n_knots))

    def _cutoffs(self, kept: Draws) -> Array:
        """For each slice, the hash beyond which a row cannot be drawn."""
        cutoffs = np.full(self.n_slices, np.iinfo(np.uint64).max, np.uint64)
        last = kept.rounds == self._last_round(kept)
        cutoffs[kept.slices[last]] = kept.hashes[last]
        return cutoffs


@stored("space_filling")
@dataclass(frozen=True)
class SpaceFilling(Selection):
    """Knots spread evenly over the data: ``selection="sbs"`` (Meng et al., 2020).

    Parameters
    ----------
    design : str or array, optional
        ``"farthest"``, ``"projection"`` (greedy maximum projection), ``"sobol"``, ``"halton"``,
        ``"lhs"`` (Latin hypercube), ``"centred"`` (a uniform design, of low centred discrepancy),
        ``"maxpro"`` (maximum projection), or points of the unit cube with shape (points, axes).
        By default ``"farthest"`` for up to three predictors, and ``"projection"`` for more.
    transform : str
        The map τ to the unit cube: ``"none"`` spreads the knots over the region of the data;
        ``"ranks"``, ``"sliced"`` and ``"pursuit"`` put more where the data are dense.

    Examples
    --------
    >>> print(SpaceFilling("sobol", transform="ranks"))
    space-filling (Sobol sequence, marginal ranks)
    """

    name: ClassVar[str] = "sbs"
    design: Any = None
    transform: str = "none"

    def __post_init__(self) -> None:
        _require_name("transform", self.transform, TRANSFORMS)
        if isinstance(self.design, str):
            _require_name("design", self.design, DESIGNS)
        elif self.design is not None:
            object.__setattr__(self, "design", GivenDesign.of(self.design).rows)

    def plan(self, space: Space, survey: Survey, n_knots: int, seed: int) -> KnotSearch:
        sample = positions(space, survey.positions.rows)
        frame = TRANSFORMS[self.transform].frame(PlainFrame.around(space, sample), sample, seed)
        design = default_design(space) if self.design is None else self._design
        return design.search(frame, survey, n_knots, seed)

    @property
    def _design(self) -> Design:
        return DESIGNS[self.design] if isinstance(self.design, str) else GivenDesign(self.design)

    def __str__(self) -> str:
        options = [] if self.design is None else [self._design.description]
        if self.transform != SpaceFilling.transform:
            options.append(TRANSFORMS[self.transform].description)
        return f"space-filling ({', '.join(options)})" if options else "space-filling"


def default_design(space: Space) -> Design:
    """The design that measures best for such terms; see docs/selection.md."""
    amounts = {name for term in space.terms if not term.categorical for name in term.variables}
    # In more dimensions farthest points gain nothing, and the projection design needs no pass.
    return DESIGNS["farthest" if len(amounts) <= 3 else "projection"]


@stored("adaptive_sampling")
@dataclass(frozen=True)
class Adaptive(Selection):
    """Equally many random knots from each slice of the response: ``selection="abs"``.

    It puts knots on sharp peaks (Ma, Huang and Zhang, 2015), and on outliers.

    Parameters
    ----------
    slices : int, optional
        Into how many equal parts the range of the response is cut. By default Scott's rule.
    """

    name: ClassVar[str] = "abs"
    slices: int | None = None

    def __post_init__(self) -> None:
        if self.slices is None:
            return
        if not isinstance(self.slices, Integral) or not 1 <= self.slices <= MAX_SLICES:
            raise InputError(
                f"slices={self.slices!r} cannot be used. Give a whole number from 1 to "
                f"{MAX_SLICES:,}, or None for Scott's rule."
            )
        object.__setattr__(self, "slices", int(self.slices))

    def plan(self, space: Space, survey: Survey, n_knots: int, seed: int) -> KnotSearch:
        sample = positions(space, survey.positions.rows)
        n_slices = self.slices or scott_slices(survey)
        search = SliceSearch(space, sample, n_knots, survey.y_range, n_slices, seed)
        if survey.sample.complete:
            return Found(search.knots(search.summarise(survey.sample.rows)))
        return search

    def __str__(self) -> str:
        return "adaptive sampling" + (f" ({self.slices} slices)" if self.slices else "")


@stored("uniform_sampling")
@dataclass(frozen=True)
class Uniform(Selection):
    """Knots drawn at random from the distinct positions: ``selection="uniform"``.

    This is the method of Gu and Kim (2002). It needs no pass of its own over the data.
    """

    name: ClassVar[str] = "uniform"

    def plan(self, space: Space, survey: Survey, n_knots: int, seed: int) -> KnotSearch:
        return Found(take(positions(space, survey.positions.rows), slice(n_knots)))

    def __str__(self) -> str:
        return "uniform sampling"


def _require_name(option: str, value: object, known: Mapping[str, Any], more: str = "") -> None:
    if not isinstance(value, str) or value not in known:
        names = ", ".join(map(repr, known))
        raise InputError(f"{option}={value!r} is not known. Give one of {names}{more}.")


# A design's name stands for space-filling selection with that design.
SELECTIONS: dict[str, Selection] = {
    **{method.name: method() for method in (SpaceFilling, Adaptive, Uniform)},
    **{name: SpaceFilling(name) for name in DESIGNS},
}


def parse_selection(value: object) -> Selection:
    """The method that a name or an object of options stands for."""
    if isinstance(value, Selection):
        return value
    _require_name("selection", value, SELECTIONS, ", or an object from dsspline.selection")
    return SELECTIONS[str(value)]
