"""What maps through time tell their user: their summary, and that a map is a forecast."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dsspline.bases.protocol import Description, Extrapolation, Line
from dsspline.bases.stepped.parameters import SIZES
from dsspline.bases.stepped.prior import LONGEST_MEMORY, Parts
from dsspline.bases.stepped.smoother import SteppedSmoother
from dsspline.bases.stepped.term import SteppedMesh
from dsspline.core.rows import Array, Columns
from dsspline.errors import warn
from dsspline.storage.state import State
from dsspline.wording import mesh_text, span_text, units_text

# Below these shares of the variance, the maps are as good as one, or as unrelated.
_STEADY, _INDEPENDENT = 0.01, 0.05


@dataclass(frozen=True)
class Forecasts(Extrapolation):
    """Warns of times beyond a group's record. `records` are their first and last steps."""

    term: SteppedMesh
    records: tuple[tuple[int, int], ...]

    def warn_of_points(self, points: Columns) -> None:
        if self.term.time not in points:
            return
        steps, whose = self.term.steps(points), " of a group" * (len(self.records) > 1)
        for record in self.records:
            if ((steps < record[0]) | (steps > record[1])).any():
                warn(
                    f"Some times lie beyond the record{whose}, whose steps run from "
                    f"{self.term.period.text(np.array(record))}. There the map is a forecast, "
                    "which relaxes to the lasting part with growing errors."
                )
                return

    def warn_of_region(
        self, points: Columns, weights: Array, least: float, what: str, remedy: str
    ) -> None:
        self.warn_of_points(points)


def describe(state: State, smoother: SteppedSmoother) -> Description:
    """The mesh, the steps and the three parts."""
    term = smoother.term
    n_tiles = len(smoother.tiles) if smoother.ground.pyramid.depth else 0
    spacing = state.specification.distance_text(term, smoother.spacing)
    size = mesh_text(smoother.n_knots, n_tiles, spacing, smoother.reason)
    record = term.period.number(np.array(state.coverage.bounds[term.time]))
    n_steps = int(np.ptp(record)) + 1
    with_rows = len({step for sums in state.solved.sums.values() for step in sums.steps.tolist()})
    steps = f"{n_steps:,} of {term.step} from {term.period.text(record)}, {with_rows:,} with rows"
    return Description(("mesh", size), None, (("steps", steps), *_part_lines(state, term)))


def _part_lines(state: State, term: SteppedMesh) -> Iterator[Line]:
    solutions, given = list(state.solved.solutions.values()), state.tuning.theta or {}
    units = units_text(state.specification.fitted.attrs.get("units", ""))
    parts: list[Parts] = [solution.posterior.parts for solution in solutions]

    def told(name: str, unit: str) -> str:
        values = span_text(solution.theta[name] for solution in solutions)
        return f"{values} {unit}".strip() + " (given)" * (name in given)

    broad, fine = (
        span_text(min(own.memories[k], LONGEST_MEMORY) * term.period.days for own in parts)
        for k in (0, -1)
    )
    scales = f"; {broad} for the broadest features, {fine} for the finest" * (broad != fine)
    # A record cannot tell a time scale that is longer than itself.
    least = "at least " * any(own.values["days"] > 0.99 * own.values["slowest"] for own in parts)
    yield "lasting part", f"sd {told('lasting', units)}"
    yield (
        "decaying part",
        f"sd {told('decaying', units)}, over {least}{told('days', 'days')}{scales}",
    )
    yield "new part", f"sd {told('new', units)}"
    if any(own.liveliness.unevenness for own in parts):
        sizes = span_text((x**0.5 for own in parts for x in own.liveliness.scales), ".2g")
        yield "uneven steps", f"each brings {sizes} times the usual change"
    if max(own.posterior.gauged[1] for own in solutions) < 3 and not given.keys() >= {
        *SIZES,
        "days",
    }:
        yield "in effect", "too few steps to tell the parts apart"
    elif len(verdicts := set(map(_verdict, parts))) == 1 and (verdict := verdicts.pop()):
        yield "in effect", verdict
    wobble = max(solution.posterior.wobble for solution in solutions)
    yield (
        "errors",
        f"partly from seeded draws, with a scatter of about {math.ceil(100 * wobble)}%",
    )


def _verdict(parts: Parts) -> str:
    lasting, decaying, new = (parts.values[name] ** 2 for name in SIZES)
    total = lasting + decaying + new
    if decaying + new < _STEADY * total:
        return "one steady map"
    if decaying * parts.decay(np.array(1)) >= _INDEPENDENT * (decaying + new):
        return ""
    return "independent steps" + " about the lasting part" * (lasting >= _INDEPENDENT * total)
