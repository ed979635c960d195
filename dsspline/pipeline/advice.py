"""Warnings about a finished fit, from its sums and the survey's sample. No data are read."""

from __future__ import annotations

from typing import Any

import numpy as np

from dsspline.core.groups import scaled_residuals, split_groups
from dsspline.core.mesh.term import Mesh
from dsspline.core.residuals import OUTLIER_DEVIATIONS, clustering, neighbour_correlation, outliers
from dsspline.core.rows import Array, Rows, from_days, length
from dsspline.core.selection.spacing import knot_spacing
from dsspline.core.smoother import Solution
from dsspline.core.survey import Survey
from dsspline.core.terms.base import Term
from dsspline.errors import warn
from dsspline.pipeline.knots import knot_space
from dsspline.pipeline.specification import uses_mesh
from dsspline.pipeline.state import State

_CYCLE_DAYS = {"month": 365, "day": 31, "hour": 1}
_MOST_DOF_A_KNOT = 0.8
_MOST_DOF_A_ROW = 0.9
_MOST_STRUCTURE = 0.2
_MOST_OUTLIER_SQUARES = 0.2
_MOST_INFLATION = 3.0
# Enough to see the effects above, and a small part of the cost of even a quick fit.
_CHECKED_ROWS = 20_000


def spacing_text(state: State, term: Term) -> str:
    """The knots' spacing in one term, with its units."""
    mesh_spacing = getattr(state.smoother, "spacing", None)
    spacing = knot_spacing(term, state.smoother.knots) if mesh_spacing is None else mesh_spacing
    variable = state.specification.predictors[term.variables[0]]
    units = "days" if variable.kind == "time" else variable.attrs.get("units", "")
    number = f"{spacing:,.0f}" if 100 <= spacing < 1e7 else f"{spacing:.3g}"
    return f"{number} {'km' if term.spherical else units}".strip()


def label_text(state: State, label: Any) -> str:
    """A group's label as a user knows it."""
    group = state.specification.group
    if group is not None and group.kind == "time":
        return str(np.datetime_as_string(from_days(np.array(label)), unit="auto"))
    return str(label)


def warn_of_empty_groups(state: State) -> None:
    """Name the groups whose results are missing values."""
    empty = [label_text(state, group.label) for group in state.groups if group.solution is None]
    if empty:
        warn(
            f"{len(empty)} of the {len(state.groups)} groups of "
            f"by={state.specification.request.by!r} are empty or have too few rows for a fit, and "
            f"give missing values: {', '.join(empty[:8])}{', ...' * (len(empty) > 8)}."
        )


def warn_of_misfit(state: State, survey: Survey) -> None:
    """Warn of too few knots, of offsets by file and of outliers."""
    _warn_of_likely_slips(state)
    rows, residuals = _sample_residuals(state, survey)
    # An exact fit leaves rounding noise, whose patterns mean nothing.
    if not len(residuals) or survey.y_range[0] == survey.y_range[1] or _is_exact(state, survey):
        return
    _warn_of_interpolation(state)
    wild = outliers(residuals)
    if state.robustness is not None:
        rows, residuals, wild = rows[~wild], residuals[~wild], wild[~wild]
    if rows.granule is not None and not any(t.random for t in state.specification.formula.terms):
        residuals = _warn_of_clusters(residuals, rows.granule, survey.n_obs)
    coarse = _warn_of_coarse_knots(state, survey, rows, residuals)
    share = np.sum(residuals[wild] ** 2) / np.sum(residuals**2)
    if share > _MOST_OUTLIER_SQUARES and not coarse:
        warn(
            f"About {wild.mean():.2%} of the rows are outliers, over {OUTLIER_DEVIATIONS:g} "
            f"standard deviations from the fit, and they make {share:.0%} of its squared error. "
            "Use robust=True, or filter them with where=."
        )


def _warn_of_likely_slips(state: State) -> None:
    specification = state.specification
    for term in specification.formula.terms:
        if isinstance(term, Mesh) and not term.spherical:
            west, east = state.coverage.bounds[term.u]
            if specification.predictors[term.u].role == "longitude" and east - west > 90:
                warn(
                    f"A spacing without units puts {term.label} on a plane, which has no dateline "
                    f"and no poles. For the globe, give '{term.spacing:g}deg' or a distance in km."
                )
    by, group = specification.request.by or "", specification.group
    cycle = _CYCLE_DAYS.get(by.rpartition(".")[2]) if "." in by else None
    if cycle and group and group.kind == "time" and np.ptp(state.labels) >= cycle:
        warn(
            f"by={by!r} gives each of the {len(state.groups):,} periods its own fit; unlike "
            "xarray's groupby, it does not pool the cycles. To pool them, group by a variable of "
            "your own or use a periodic() term."
        )


def _warn_of_interpolation(state: State) -> None:
    fits = state.solved.solutions.values()
    fit = max(fits, key=lambda solution: solution.effective_dof / solution.n_obs)
    if state.tuning.smoothing is None and fit.effective_dof > _MOST_DOF_A_ROW * fit.n_obs:
        warn(
            f"The fit nearly interpolates (effective_dof {fit.effective_dof:.0f} for {fit.n_obs:,} "
            "rows). If the data have noise, sigma2 and the standard errors are too small: use "
            "smoothing=dsspline.GCV(alpha=1.4), or fewer knots."
        )


def _is_exact(state: State, survey: Survey) -> bool:
    weights = survey.sample.rows.weights
    spread = (survey.y_range[1] - survey.y_range[0]) ** 2 * (
        1 if weights is None else weights.mean()
    )
    return all(fit.sigma2 < 1e-12 * spread for fit in state.solved.solutions.values())


def _sample_residuals(state: State, survey: Survey) -> tuple[Rows, Array]:
    solutions, sample = state.solved.solutions, survey.sample.rows[:_CHECKED_ROWS]
    parts = [(solutions[key], rows) for key, rows in split_groups(sample) if key in solutions]
    if not parts:
        return sample[:0], np.empty(0)
    residuals = [
        scaled_residuals(state.smoother, fit, rows) / fit.sigma2**0.5 for fit, rows in parts
    ]
    return Rows.concatenate([rows for _, rows in parts]), np.concatenate(residuals)


def _warn_of_clusters(residuals: Array, granules: Array, n_obs: int) -> Array:
    ratio, within = clustering(residuals, granules)
    # A file has more rows in the data than in the sample, and its offset counts for each.
    inflation = 1 + (ratio - 1) * n_obs / len(residuals)
    if inflation > _MOST_INFLATION:
        warn(
            "The residuals cluster by file, so the standard errors are too small: for large "
            f"areas, at least {np.sqrt(inflation):.0f} times. "
            "Add '+ random(granule)' to the formula."
        )
    return within


def _warn_of_coarse_knots(state: State, survey: Survey, rows: Rows, residuals: Array) -> bool:
    formula, n_knots = state.specification.formula, length(state.smoother.knots)
    if uses_mesh(formula) or n_knots >= survey.positions.n_distinct:
        return False
    dof = max(map(_surface_dof, state.solved.solutions.values()))
    # A given λ may leave structure on purpose, and neighbours in other groups say nothing.
    telling = state.tuning.smoothing is None and rows.group is None
    structure = _structure(state, survey, rows, residuals) if telling else 0.0
    if dof > _MOST_DOF_A_KNOT * n_knots:
        sign = f"effective_dof is {dof:.0f}"
    elif structure > _MOST_STRUCTURE:
        sign = f"neighbouring residuals have correlation {structure:.2f}"
    else:
        return False
    smooth = [term for term in formula.knot_terms if term.penalised]
    apart = f", {spacing_text(state, smooth[0])} apart," if len(smooth) == 1 else ""
    is_map = len(formula.knot_terms) == 1 and smooth[0].dimension == 2
    mesh = ", or resolution= (a mesh) for a fine map" * is_map
    warn(
        f"The {n_knots:,} knots{apart} are too coarse for the structure in the data ({sign}): "
        f"the knots, not the data, limit the fit. Use more knots (say {2 * n_knots}) or "
        f"knots='auto'{mesh}. If the structure is noise that rows share, add a random() term."
    )
    return True


def _surface_dof(solution: Solution) -> float:
    return solution.effective_dof - solution.random_dof


def _structure(state: State, survey: Survey, rows: Rows, residuals: Array) -> float:
    space = knot_space(state.specification.formula, survey)
    return neighbour_correlation(residuals, space.unit(rows.x)) if space.dimension <= 3 else 0.0
