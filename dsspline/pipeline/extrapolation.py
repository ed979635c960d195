"""Telling when a fit on knots is asked about places far from its rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dsspline.core.dense.reach import Reach, without_strays
from dsspline.core.dense.remainder import thinned
from dsspline.core.dense.smoother import DenseSmoother
from dsspline.core.rows import Array, Columns, length, take
from dsspline.errors import warn
from dsspline.pipeline.advice import distance_text, label_text
from dsspline.pipeline.state import State

# Those that reach the fewest knots.
_MOST_GROUPS = 50
# Which knots a group reaches is inferred from its sums, so a few places prove nothing.
_LEAST_GROUP_SHARE = 0.1
_MEANING = (
    "It is extrapolation there: the values rest on the spline's form, not on data, and their "
    "standard errors are rough."
)


@dataclass(frozen=True)
class Extrapolation:
    """Where a model has rows. Small, since the tasks of a lazy prediction carry it.

    Attributes
    ----------
    limits : each effect's view of the knots, the spacings beyond which a place is far, and those
        in words.
    groups : the fits that reach only some of the knots, by name, with those knots.
    """

    limits: tuple[tuple[Reach, float, str], ...]
    groups: dict[str, Columns]

    @staticmethod
    def of(state: State) -> Extrapolation:
        """Nothing is far from a mesh, whose nodes fill the gaps."""
        smoother = state.smoother
        if not isinstance(smoother, DenseSmoother):
            return Extrapolation((), {})
        if smoother.sites is None:
            rows = without_strays(smoother.reaches, state.coverage.probe)
        else:
            rows = smoother.sites.all
        limits = [(reach, reach.limit(rows)) for reach in smoother.reaches]
        described = tuple((reach, limit, _far(state, reach, limit)) for reach, limit in limits)
        return Extrapolation(described, _partial_groups(state))

    def from_knots(self, points: Columns, weights: Array) -> tuple[float, str]:
        """The share of the weight that is far from every knot, and how far in words."""
        return self._share(points, weights, None)

    def warn_of_points(self, points: Columns) -> None:
        """Warn if any is far. The words hold no count, so that all batches give one warning."""
        if found := self._far_part(points, np.ones(length(points)), 0.0):
            warn(f"Some of the points lie {found[1]}. {_MEANING} Keep to points near the data.")

    def warn_of_region(
        self, points: Columns, weights: Array, least: float, what: str, remedy: str
    ) -> None:
        """Warn if more than the share `least` of the weight is far."""
        if found := self._far_part(points, weights, least):
            warn(f"{found[0]:.0%} of {what} lies {found[1]}. {_MEANING} {remedy}")

    def _far_part(self, points: Columns, weights: Array, least: float) -> tuple[float, str] | None:
        if not len(weights):
            return None
        share, far = self.from_knots(points, weights)
        found = [(share, f"{far} from any knot")] * (share > least)
        points, weights = thinned(points, weights)
        for name, knots in self.groups.items():
            own, far = self._share(points, weights, knots)
            if own > max(least, share + _LEAST_GROUP_SHARE):
                found.append((own, f"{far} from the knots that have rows of {name} near"))
        return max(found, default=None)

    def _share(self, points: Columns, weights: Array, knots: Columns | None) -> tuple[float, str]:
        shares = [
            (float(np.average(reach.spacings(points, knots) > limit, weights=weights)), words)
            for reach, limit, words in self.limits
            if all(name in points for term in reach.terms for name in term.variables)
        ]
        return max(shares, default=(0.0, ""))


def _far(state: State, reach: Reach, limit: float) -> str:
    distance, where = reach.distance(limit), " and ".join(term.label for term in reach.terms)
    if distance is None:
        return f"over {limit:.0f} spacings in {where}"
    words = f"over {distance_text(state, reach.terms[0], distance)}"
    return words if len(state.specification.formula.knot_terms) == 1 else f"{words} in {where}"


def _partial_groups(state: State) -> dict[str, Columns]:
    knots, variable = state.smoother.knots, state.specification.group
    groups: dict[str, Columns] = {}
    missed = {label: fit.unreached for label, fit in state.solved.solutions.items()}
    partial = [(k, v) for k, v in missed.items() if v is not None and 0 < len(v) < length(knots)]
    for label, unreached in sorted(partial, key=lambda item: -len(item[1]))[:_MOST_GROUPS]:
        name = f"{variable.short_name} = {label_text(state, label)}" if variable else "the fit"
        groups[name] = take(knots, np.delete(np.arange(length(knots)), unreached))
    return groups
