"""Which slopes a model has, what they are called, and the stencil of each."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dsspline.bases.register import basis_of
from dsspline.core.geometry import KM_A_DEGREE
from dsspline.core.terms.cubic import Periodic
from dsspline.io.points import Derived
from dsspline.model.axes import derived, with_inputs
from dsspline.model.conventions import plane_of
from dsspline.model.gradients.stencils import AdjacentSteps, Disc, Heading, Nudge, Stencil
from dsspline.model.timeline import Timeline
from dsspline.storage.state import State

# A nudge, as a share of the rows' range. The slope of fifty waves across that is 0.4% too low.
_NUDGE = 5e-4


@dataclass(frozen=True)
class Direction:
    """One slope: the end of its name, its `long_name` with a gap, and the unit that it is per."""

    ending: str
    wording: str
    per: str | None


@dataclass(frozen=True)
class Compass:
    """A model's slopes, in the order in which its stencils give them.

    Attributes
    ----------
    derived : the predictors that move with others, as abs(lat) does with lat.
    has_position : whether the first two directions span a map, so that they have a magnitude.
    of_background : on a mesh, finer stencils of those two for a background, which has no triangles.
    """

    directions: tuple[Direction, ...]
    stencils: tuple[Stencil, ...]
    derived: Derived
    has_position: bool
    of_background: tuple[Stencil, ...] = ()

    @staticmethod
    def of(state: State) -> Compass:
        """That of a model."""
        predictors, positions = (
            state.specification.predictors,
            state.specification.request.positions,
        )
        plain = [own for own in with_inputs(state).values() if not own.inputs]
        moving = tuple(own for own in derived(state, plain) if predictors.keys() & set(own[1]))
        pairs = list(dict.fromkeys(positions or filter(None, [plane_of(state)])))
        directions: list[Direction] = []
        stencils: list[Stencil] = []
        for place, (u, v) in enumerate(pairs):
            is_first = place == 0
            ending = "" if is_first else f"_{predictors[u].short_name}"
            directions += _on_globe(ending) if positions else [_along(state, u), _along(state, v)]
            stencils += _across(state, (u, v), bool(positions), is_first)
        done = {name for pair in pairs for name in pair} | {own.name for own, _ in moving}
        for name in (name for name in predictors if name in state.coverage.bounds):
            if name not in done:
                directions.append(_along(state, name))
                stencils.append(_in_steps(state, name) or _nudge(state, name))
        has_disc = any(isinstance(own, Disc) for own in stencils)
        is_blurred = state.specification.background is not None and has_disc
        finer = _at_the_point(state, pairs[0], bool(positions)) if is_blurred else []
        return Compass(tuple(directions), tuple(stencils), moving, bool(pairs), tuple(finer))


def _on_globe(ending: str) -> list[Direction]:
    return [Direction(way + ending, f"{way}ward slope of {{}}", "km") for way in ("east", "north")]


def _along(state: State, name: str) -> Direction:
    variable = state.specification.predictors[name]
    if variable.kind == "time":
        return Direction(variable.short_name, "rate of change of {}", "day")
    wording = f"slope of {{}} along {variable.short_name}"
    return Direction(variable.short_name, wording, variable.attrs.get("units"))


def _across(state: State, names: tuple[str, str], spherical: bool, is_first: bool) -> list[Stencil]:
    """The stencils of a position. Only the first can be a mesh's."""
    if is_first and (spacing := basis_of(state).own_step(state)):
        return [Disc(names, spacing, spherical, state.specification.request.mask)]
    return _at_the_point(state, names, spherical)


def _at_the_point(state: State, names: tuple[str, str], spherical: bool) -> list[Stencil]:
    if not spherical:
        return [_nudge(state, name) for name in names]
    longitudes, latitudes = (state.coverage.bounds[name] for name in names)
    width = np.ptp(longitudes) * np.cos(np.radians(np.mean(latitudes)))
    distance = _NUDGE * KM_A_DEGREE * float(min(max(width, np.ptp(latitudes)), 180) or 1.0)
    return [Heading(names, is_east, distance) for is_east in (True, False)]


def _in_steps(state: State, name: str) -> Stencil | None:
    if (timeline := Timeline.of(state)) is None or timeline.variable.name != name:
        return None
    return AdjacentSteps(name, timeline.period, timeline.record)


def _nudge(state: State, name: str) -> Stencil:
    terms = state.specification.formula.terms
    cycles = [term.length for term in terms if isinstance(term, Periodic) and term.x == name]
    return Nudge(name, _NUDGE * min([float(np.ptp(state.coverage.bounds[name])) or 1.0, *cycles]))
