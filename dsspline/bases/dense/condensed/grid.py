"""The cells into which rows are condensed, and how small they must be."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from dsspline.bases.dense.selection.frame import Space
from dsspline.core.geometry import LONGITUDE_RANGE
from dsspline.core.rows import Array, Columns, length
from dsspline.core.stored import stored
from dsspline.core.survey import Survey
from dsspline.core.terms.base import Extent, Formula, Term
from dsspline.core.terms.cubic import Periodic

MAX_DIMENSIONS = 3

# Two errors set the cells to a knot spacing, m. Noise that a cell's plane cannot carry costs about
# 1/m² standard errors at any n. Curvature within a cell costs 1/m⁴ of the signal, while standard
# errors fall as √(q/n), so m must grow as (n/q)^(1/8).
USUAL_DIVISIONS = 5.0
_DIVISIONS_AT_ONE_ROW_A_KNOT = 1.75

# The pass fills at least about this many cells: they cost little until they are turned into points,
# and a fit that proves too rough can then use them without another read.
_SPARE_CELLS, _SPARE_CELLS_FOR_SEVERAL_TERMS = 2**14, 2**20

# Gridded data must not lie on the edges of cells, where rounding would choose between two.
_OFFSET = 0.5 * (math.sqrt(5) - 1) / 1024
_MOST_CELLS_IN_BOX = 2.0**40


def continuous_variables(formula: Formula) -> tuple[str, ...]:
    """The predictors that are amounts, each once."""
    amounts = [term for term in formula.terms if not term.categorical]
    return tuple(dict.fromkeys(name for term in amounts for name in term.variables))


@stored("cell_axis")
@dataclass(frozen=True)
class CellAxis:
    """One predictor, less `low` and modulo any `period`, cut into `count` cells of `step`."""

    name: str
    low: float
    step: float
    count: int
    period: float = 0.0

    def doubled(self) -> CellAxis:
        """With cells joined in pairs."""
        return replace(self, step=2 * self.step, count=(self.count + 1) // 2)


@stored("cell_grid")
@dataclass(frozen=True)
class Grid:
    """Boxes in the predictors' own units; on the globe, in longitude and latitude.

    Attributes
    ----------
    axes : one for each continuous predictor.
    centre : a typical response. Moments are taken about it, to keep their digits.
    spacing : a cell's side in the `Space` of the knots.
    """

    axes: tuple[CellAxis, ...]
    centre: float
    spacing: float

    @property
    def shape(self) -> tuple[int, ...]:
        """The cells along each axis."""
        return tuple(axis.count for axis in self.axes)

    @property
    def size(self) -> int:
        """The cells of the whole box, occupied or not."""
        return math.prod(self.shape)

    def doubled(self) -> Grid:
        """The grid whose cells are twice as wide, each a union of these."""
        return Grid(tuple(axis.doubled() for axis in self.axes), self.centre, 2 * self.spacing)


def usual_spacing(space: Space, knots: Columns) -> float:
    """The side, in `space`, of the cells on which a fit with these knots is first tried."""
    continuous = [not term.categorical for term in space.terms]
    lengths = [max(len(extent.low), 1) for extent in space.extents]
    places = np.unique(space.unit(knots)[np.repeat(continuous, lengths)].T, axis=0)
    # On a lattice the nearest 2d knots are one spacing away; close pairs do not sway that.
    rank = min(2 * _dimension(space), len(places) - 1)
    gaps = KDTree(places).query(places, [rank + 1])[0]
    return (float(np.median(gaps)) or 1.0) / USUAL_DIVISIONS


def finest_spacing(space: Space, knots: Columns, rows_a_group: float, n_strata: int) -> float:
    """The side of the cells of the pass: the usual one, halved as often as may be needed."""
    d, q = _dimension(space), length(knots)
    needed = _DIVISIONS_AT_ONE_ROW_A_KNOT * (rows_a_group / q) ** (1 / 8)
    affordable = (_SPARE_CELLS / (q * n_strata)) ** (1 / d)
    halvings = math.ceil(math.log2(max(needed, affordable) / USUAL_DIVISIONS))
    divisions = USUAL_DIVISIONS * 2 ** max(halvings, 0)
    if sum(term.penalised for term in space.terms) > 1:
        # A main effect has all q knots along its own axis, and may use them all.
        affordable = (_SPARE_CELLS_FOR_SEVERAL_TERMS / (q * n_strata)) ** (1 / d)
        divisions = max(divisions, min(affordable, USUAL_DIVISIONS * q ** (1 - 1 / d)))
    return usual_spacing(space, knots) * USUAL_DIVISIONS / divisions


def _dimension(space: Space) -> int:
    return len(continuous_variables(Formula((space.terms,))))


def plan_grid(formula: Formula, space: Space, survey: Survey, spacing: float) -> Grid:
    """Cells of side `spacing` in `space`, over the surveyed data."""
    sample = survey.sample.rows
    sides = dict(zip(space.terms, spacing * np.array(space.scales), strict=True))
    wishes: dict[str, list[_Wish]] = {name: [] for name in continuous_variables(formula)}
    for term in formula.terms:
        if not term.categorical:
            extent = survey.extents[term.label]
            side = sides.get(term) or _side_of_line(sample.x[term.variables[0]], extent)
            found = _wishes(term, extent, float(side))
            for name, wish in zip(term.variables, found, strict=True):
                wishes[name].append(wish)
    axes = tuple(_axis(name, found) for name, found in wishes.items())
    grid = Grid(axes, float(np.median(sample.y)), spacing)
    while grid.size > _MOST_CELLS_IN_BOX:
        grid = grid.doubled()
    return grid


def _side_of_line(values: Array, extent: Extent) -> float:
    """Moments carry an added line exactly. Only far outliers, which cost digits, are split off."""
    whole = 2 * float(extent.high[0] - extent.low[0]) or 1.0
    return min(whole, 100 * float(np.ptp(np.quantile(values, [0.1, 0.9]))) or whole)


@dataclass(frozen=True)
class _Wish:
    """What one term asks of an axis. With a period, the ends say nothing of the raw values."""

    low: float
    high: float
    step: float
    period: float = 0.0


def _wishes(term: Term, extent: Extent, side: float) -> list[_Wish]:
    if term.spherical:
        south, north = np.arcsin(np.clip([extent.low[2], extent.high[2]], -1, 1)).tolist()
        widest = max(math.cos(min(max(0.0, south), north)), side)
        # Rounding hides the last millionth of a degree of latitude at a pole.
        ends = math.degrees(south) - 1e-5, math.degrees(north) + 1e-5
        return [
            _Wish(-180.0, 180.0, math.degrees(side / widest), 360.0),
            _Wish(*ends, math.degrees(side)),
        ]
    if isinstance(term, Periodic):
        return [_Wish(0.0, term.length, side * term.length, term.length)]
    ranges = zip(extent.low.tolist(), extent.high.tolist(), strict=True)
    return [_Wish(low, high, side) for low, high in ranges]


def _axis(name: str, wishes: list[_Wish]) -> CellAxis:
    step = min(wish.step for wish in wishes)
    plain = [wish for wish in wishes if not wish.period]
    if not plain and len({wish.period for wish in wishes}) > 1:  # An angle in periodic() too.
        plain = [_Wish(*LONGITUDE_RANGE, step)]
    low, high = (plain or wishes)[0].low, (plain or wishes)[0].high
    low -= _OFFSET * step
    return CellAxis(
        name, low, step, int((high - low) / step) + 1, 0.0 if plain else wishes[0].period
    )


def axis_table(grid: Grid) -> Array:
    """For compiled code, a row for each axis: low, 1/step, count, period, 1/period or 0."""
    return np.array(
        [
            [axis.low, 1 / axis.step, axis.count, axis.period, axis.period and 1 / axis.period]
            for axis in grid.axes
        ]
    )


def obstacle(formula: Formula, robust: bool) -> str | None:
    """Why a model cannot be condensed, and what to do instead; None if it can."""
    names = continuous_variables(formula)
    if robust:
        return "robust=True weighs each row by its own residual, which cells do not keep"
    if len(names) > MAX_DIMENSIONS:
        return (
            f"the continuous predictors ({', '.join(names)}) span {len(names)} dimensions, and "
            f"beyond {MAX_DIMENSIONS} the cells would be about as many as the rows"
        )
    return None
