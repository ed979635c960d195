"""The search for those of the parameters that the user has not given."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dsspline.bases.mesh.solving import bounded_step
from dsspline.bases.stepped.gauging.likelihood import PatchEvidence, PatchLikelihood
from dsspline.bases.stepped.gauging.patches import PatchSource, RecordPatch
from dsspline.bases.stepped.ground import Ground
from dsspline.bases.stepped.parameters import SIZES
from dsspline.bases.stepped.prior import LONGEST_MEMORY, Parts, Waves
from dsspline.bases.stepped.sums import Tables
from dsspline.core.rows import Array

# No part is smaller than this share of the spread that the fixed effects leave,
# which keeps the equations regular.
_LEAST_SIZE = 1e-3
_MOST_FITS = 40
# The search ends when a step promises to lower −2 log L by less than this.
_SETTLED = 2.0
# The search begins with one patch in so many.
_SCOUTS = 5
# The third power doubles the cost of the solve, so it must lower −2 log L by this much a line.
_ROUNDING_GAIN = 0.008
_NUDGE = 1e-5
# A very slow part passes for a lasting one, and a very quick one for a new one. This much on
# −2 log L for each e-fold in the decaying part's size settles such ties for the simpler account.
_PARSIMONY = 1.0


@dataclass(frozen=True)
class Searching:
    """Gives the `Parts` of some tables, and −2 log L for each line that was judged.

    Attributes
    ----------
    variance, weight : that of the response, and the mean weight of a row.
    given : parameters that are not searched for, in the units of `Parts.values`.
    noise_ratio : if it is given, the noise's variance over that of the three parts.
    """

    ground: Ground
    variance: float
    weight: float
    n_random: int
    given: dict[str, float]
    noise_ratio: float | None

    def __call__(self, tables: Tables) -> tuple[Parts, float]:
        atlas, waves = self.ground.pyramid[0], self.ground.waves
        patches, steps = PatchSource(atlas, tables).anywhere(), sorted({step for step, _ in tables})
        whole = PatchLikelihood(patches, atlas, waves, self.n_random)
        left = whole.variance + whole.squares / max(whole.spare, 1) / self.weight
        searching = replace(self, variance=max(left, 1e-12 * self.variance))
        return searching._searched(patches, whole, steps)

    def _searched(
        self, patches: list[RecordPatch], whole: PatchLikelihood, steps: list[int]
    ) -> tuple[Parts, float]:
        atlas, waves = self.ground.pyramid[0], self.ground.waves
        ranges = self._ranges(waves, whole, steps[-1] - steps[0] + 1)
        # A few patches find the way, at a small part of the cost.
        few = patches[1::_SCOUTS] if len(patches) > _SCOUTS else patches[-1:]
        scouts = PatchLikelihood(few, atlas, waves, self.n_random)
        plain = ranges | {"rounding": (0.0, 0.0, 0.0, 1.0)} if "rounding" in ranges else ranges
        found, objective = _PartsSearch(self, waves, scouts, plain).run({})
        if "rounding" in ranges:
            start = found | {"rounding": min(found.get("range", 1.0), 6.0) / 2}
            rounded, lowered = _PartsSearch(self, waves, scouts, ranges).run(start)
            is_worth = objective - lowered > max(_ROUNDING_GAIN * scouts.n_lines, 4)
            found, ranges = (rounded, ranges) if is_worth else (found, plain)
        # A size that the few have let vanish would have no slope left to bring it back by.
        passing = max(found.get(name, 0.0) for name in SIZES[1:])
        found |= {name: max(found[name], passing / 3) for name in found.keys() & SIZES}
        found, objective = _PartsSearch(self, waves, whole, ranges).run(found)
        found["slowest"] = ranges["days"][2] if "days" in ranges else math.inf
        return self.parts(found, waves), objective / whole.n_lines

    def parts(self, found: Mapping[str, float], waves: Waves) -> Parts:
        """The parts with the given parameters, and these others."""
        values, least = {**found, **self.given}, _LEAST_SIZE * math.sqrt(self.variance)
        values |= {name: max(values[name], least) for name in SIZES}
        if self.noise_ratio is not None:
            values["noise"] = math.sqrt(self.noise_ratio * sum(values[name] ** 2 for name in SIZES))
        spreads = tuple(values.pop(f"random {place}") ** 2 for place in range(self.n_random))
        return Parts.of(values, waves, spreads)

    def _ranges(
        self, waves: Waves, likelihood: PatchLikelihood, n_steps: int
    ) -> dict[str, tuple[float, float, float, float]]:
        """For each open parameter: its least, first and greatest values, and its prior's width."""
        size, unit, longest = math.sqrt(self.variance), math.sqrt(self.weight), waves.longest
        noise = 0.3 * size * unit
        if likelihood.spare > 100:
            noise = max(math.sqrt(likelihood.squares / likelihood.spare), 2e-4 * size * unit)
        slowest = min(max(n_steps, 4.0), LONGEST_MEMORY)
        ranges = dict.fromkeys(SIZES, (_LEAST_SIZE * size, size / 2, 100 * size, 8.0))
        ranges |= {
            "noise": (1e-4 * size * unit, noise, 100 * size * unit, 8.0),
            "detail": (1e-4 * size, size / 20, 10 * size, 8.0),
            "days": (0.3, 3.0, slowest, 3.0),
            "range": (0.7, 0.7 + longest**-0.8, 100 / longest, 4.0),
            "rounding": (0.05, 1.0, 1 + 1 / longest, 4.0),
        }
        ranges |= dict.fromkeys(("tension", "lasting_tension"), (longest / 10, 0.3, 30.0, 4.0))
        ranges |= dict.fromkeys(("broad_newness", "fine_newness"), (1e-3, 1.0, 1e3, 1.5))
        same = (1.0, 1.0, 1.0, 1.0) if "days" in self.given else (0.02, 1.0, 50.0, 1.0)
        ranges |= dict.fromkeys(("broad_slowness", "fine_slowness"), same)
        ranges |= {
            f"random {k}": (1e-4 * size, size / 5, 100 * size, 8.0) for k in range(self.n_random)
        }
        settled = [*self.given, *["noise"] * (self.noise_ratio is not None)]
        return {name: own for name, own in ranges.items() if name not in settled}


class _PartsSearch:
    """Newton's method on the logs, with the average information and a region of trust."""

    def __init__(
        self,
        searching: Searching,
        waves: Waves,
        likelihood: PatchLikelihood,
        ranges: Mapping[str, tuple[float, float, float, float]],
    ) -> None:
        self._searching, self._waves, self._likelihood = searching, waves, likelihood
        self._fixed = {name: own[0] for name, own in ranges.items() if own[0] == own[2]}
        self._names = [name for name in ranges if name not in self._fixed]
        table = np.array([ranges[name] for name in self._names]).reshape(-1, 4).T
        (self._low, self._start, self._high), self._widths = np.log(table[:3]), table[3]

    def run(self, start: Mapping[str, float]) -> tuple[dict[str, float], float]:
        """The best parameters, and the objective there."""
        firsts = zip(self._names, np.exp(self._start), strict=True)
        logs, radius = np.log([start.get(name, first) for name, first in firsts]), 1.0
        logs = np.clip(logs, self._low, self._high)
        best = self._evidence(logs)
        for _ in range(_MOST_FITS if self._names else 0):
            room = self._low - logs, self._high - logs
            step = bounded_step(best.gradient, best.information, radius, *room)
            promised = -step @ (best.gradient + best.information @ step / 2)
            if promised < _SETTLED:
                break
            try:
                found = self._evidence(logs + step)
            except np.linalg.LinAlgError:
                found = best
            gained = (best.objective - found.objective) / promised
            radius = min(2 * radius, 1.5) if gained > 0.6 else radius / (3 if gained < 0.25 else 1)
            if gained > 0:
                logs, best = logs + step, found
        return self._values(logs), best.objective

    def _values(self, logs: Array) -> dict[str, float]:
        return self._fixed | dict(zip(self._names, np.exp(logs).tolist(), strict=True))

    def _parts(self, logs: Array) -> Parts:
        return self._searching.parts(self._values(logs), self._waves)

    def _evidence(self, logs: Array) -> PatchEvidence:
        nudged = [self._parts(logs + nudge) for nudge in _NUDGE * np.eye(len(logs))]
        parts = self._parts(logs)
        own = self._likelihood.at(parts, nudged or [parts], _NUDGE)
        # A weak prior around the first values decides what the rows leave open.
        offsets, n = (logs - self._start) / self._widths, len(logs)
        costs = _PARSIMONY * np.array([name == "decaying" for name in self._names])
        return PatchEvidence(
            own.objective + offsets @ offsets + costs @ (logs - self._start),
            own.gradient[:n] + 2 * offsets / self._widths + costs,
            own.information[:n, :n] + np.diag(2 / self._widths**2),
        )
