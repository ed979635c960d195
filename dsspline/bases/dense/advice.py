"""The warnings that only a fit on knots needs: too few of them, and places far from any."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dsspline.bases.dense.reach import Reach, knot_spacing, without_strays
from dsspline.bases.dense.selection.frame import knot_space
from dsspline.bases.dense.smoother import DenseSmoother
from dsspline.bases.protocol import Extrapolation
from dsspline.core.residuals import neighbour_correlation
from dsspline.core.rows import Array, Columns, Rows, length, take, thinned
from dsspline.core.smoother import TETHER, WILD, Solution
from dsspline.core.survey import Survey
from dsspline.core.terms.base import Term
from dsspline.errors import warn
from dsspline.storage.state import State

# Those that reach the fewest knots.
_MOST_GROUPS = 50
# Which knots a group reaches is inferred from its sums, so a few places prove nothing.
_LEAST_GROUP_SHARE = 0.1
_MEANING = (
    "It is extrapolation there: the values rest on the spline's form, not on data, and their "
    "standard errors are rough."
)
_MOST_DOF_A_KNOT = 0.8
_MOST_STRUCTURE = 0.2


@dataclass(frozen=True)
class FarFromKnots(Extrapolation):
    """Where a model has rows.

    Attributes
    ----------
    limits : each effect's view of the knots, the spacings beyond which a place is far, and those
        in words.
    groups : the fits that reach only some of the knots, by name, with those knots.
    """

    limits: tuple[tuple[Reach, float, str], ...]
    groups: dict[str, Columns]

    @staticmethod
    def of(state: State) -> FarFromKnots:
        """Of a fitted model."""
        smoother = state.smoother
        assert isinstance(smoother, DenseSmoother)
        if smoother.sites is None:
            rows = without_strays(smoother.reaches, state.coverage.probe)
        else:
            rows = smoother.sites.all
        limits = [(reach, reach.limit(rows)) for reach in smoother.reaches]
        described = tuple((reach, limit, _far(state, reach, limit)) for reach, limit in limits)
        return FarFromKnots(described, _partial_groups(state))

    def warn_of_new_rows(self, rows: Columns) -> None:
        """Warn if any rows of an update are far."""
        share, far = self._share(rows, np.ones(length(rows)), None)
        if share > 0:
            warn(
                f"About {max(share, 0.01):.0%} of the new rows lie {far} from any knot. An update "
                "keeps the knots, so the surface cannot follow those rows, and they pull on it "
                "elsewhere. Fit all the data again to put knots there."
            )

    def warn_of_points(self, points: Columns) -> None:
        if found := self._far_part(points, np.ones(length(points)), 0.0):
            warn(f"Some of the points lie {found[1]}. {_MEANING} Keep to points near the data.")

    def warn_of_region(
        self, points: Columns, weights: Array, least: float, what: str, remedy: str
    ) -> None:
        if found := self._far_part(points, weights, least):
            warn(f"{found[0]:.0%} of {what} lies {found[1]}. {_MEANING} {remedy}")

    def _far_part(self, points: Columns, weights: Array, least: float) -> tuple[float, str] | None:
        if not len(weights):
            return None
        share, far = self._share(points, weights, None)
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
    words = f"over {state.specification.distance_text(reach.terms[0], distance)}"
    return words if len(state.specification.formula.knot_terms) == 1 else f"{words} in {where}"


def _partial_groups(state: State) -> dict[str, Columns]:
    knots, variable = state.smoother.knots, state.specification.group
    groups: dict[str, Columns] = {}
    missed = {label: fit.unreached for label, fit in state.solved.solutions.items()}
    partial = [(k, v) for k, v in missed.items() if v is not None and 0 < len(v) < length(knots)]
    for label, unreached in sorted(partial, key=lambda item: -len(item[1]))[:_MOST_GROUPS]:
        name = (
            f"{variable.short_name} = {state.specification.label_text(label)}"
            if variable
            else "the fit"
        )
        groups[name] = take(knots, np.delete(np.arange(length(knots)), unreached))
    return groups


def spacing_text(state: State, term: Term) -> str:
    """The knots' spacing in one term, with its units."""
    return state.specification.distance_text(term, knot_spacing(term, state.smoother.knots))


def warn_of_coarse_knots(state: State, survey: Survey, rows: Rows, residuals: Array) -> bool:
    """See `Basis.warn_if_coarse`."""
    formula, n_knots = state.specification.formula, length(state.smoother.knots)
    if n_knots >= survey.positions.n_distinct:
        return False
    # A fit that swings, or that chases single rows, uses up its knots too. More would be worse.
    tame = [fit for fit in state.solved.solutions.values() if not _is_wild(fit)]
    if not tame:
        return False
    n_biases = sum(len(sensor.terms) for sensor in state.specification.sensors)
    dof = max(map(_surface_dof, tame)) - n_biases
    # Neighbours in other groups say nothing.
    structure = _structure(state, survey, rows, residuals) if rows.group is None else 0.0
    used_up, is_left = dof > _MOST_DOF_A_KNOT * n_knots, structure > _MOST_STRUCTURE
    # A given λ may use up the knots, or leave structure, by itself; only both together tell.
    if not ((used_up or is_left) if state.tuning.smoothing is None else (used_up and is_left)):
        return False
    sign = (
        f"effective_dof is {dof:.0f}"
        if used_up
        else f"neighbouring residuals have correlation {structure:.2f}"
    )
    smooth = [term for term in formula.knot_terms if term.penalised]
    apart = f", {spacing_text(state, smooth[0])} apart," if len(smooth) == 1 else ""
    is_map = len(formula.knot_terms) == 1 and smooth[0].dimension == 2
    mesh = "For a fine map, use resolution='auto' ('dsspline map' in a shell). " * is_map
    warn(
        f"The {n_knots:,} knots{apart} are too coarse for the structure in the data ({sign}): "
        f"the knots, not the data, limit the fit. {mesh}For finer knots, use more knots (say "
        f"{2 * n_knots}) or knots='auto'. If the structure is noise that rows share, add a "
        "random() term."
    )
    return True


def _is_wild(solution: Solution) -> bool:
    return solution.restraint in (TETHER, WILD) or _surface_dof(solution) > solution.n_obs / 2


def _surface_dof(solution: Solution) -> float:
    return solution.effective_dof - solution.random_dof


def _structure(state: State, survey: Survey, rows: Rows, residuals: Array) -> float:
    space = knot_space(state.specification.formula, survey)
    return neighbour_correlation(residuals, space.unit(rows.x)) if space.dimension <= 3 else 0.0
