"""What the rows cover: their region, for default maps and plots, and their groups of ``by=``."""

from __future__ import annotations

from typing import Any

import numpy as np

from dsspline.bases.protocol import Surveyed
from dsspline.core.rows import Columns, join, take
from dsspline.core.survey import MAX_GROUPS
from dsspline.core.terms.cubic import Periodic
from dsspline.io.decode.times import Period
from dsspline.io.positions.places import converted, shortest_arc_of
from dsspline.storage.state import Coverage, Specification

_PROBE_ROWS = 1_000


def measure_coverage(surveyed: Surveyed, knots: Columns) -> Coverage:
    """The coverage of the surveyed rows, and of any earlier ones. `knots` are rows too."""
    formula, survey = surveyed.formula, surveyed.survey
    earlier = surveyed.earlier.coverage if surveyed.earlier else None
    probe = take(
        {name: survey.sample.rows.x[name] for name in formula.fixed.variables}, slice(_PROBE_ROWS)
    )
    bounds: dict[str, tuple[float, float]] = {}
    for term in formula.fixed.terms:
        extent = survey.extents[term.label]
        if term.spherical:
            lon, lat = term.variables[:2]
            # The sample can miss the outermost rows, which are those that become knots.
            seen = [survey.positions.rows.x[lon]]
            if lon in knots:
                seen.append(knots[lon])
            if earlier is not None:
                seen.append(np.linspace(*earlier.bounds[lon], 361))
            bounds[lon] = shortest_arc_of(np.concatenate(seen))
            south, north = np.degrees(np.arcsin(np.clip([extent.low[2], extent.high[2]], -1, 1)))
            bounds[lat] = float(south), float(north)
            if term.time_step is not None:
                bounds[term.variables[-1]] = float(extent.low[-1]), float(extent.high[-1])
        elif isinstance(term, Periodic):
            values = survey.sample.rows.x[term.x]
            bounds.setdefault(term.x, (float(values.min()), float(values.max())))
        elif not term.categorical:
            ends = zip(extent.low.tolist(), extent.high.tolist(), strict=True)
            bounds.update(zip(term.variables, ends, strict=True))
    projected = _projected_box(surveyed)
    if earlier is None:
        weights = survey.sample.rows.weights
        usual = 1.0 if weights is None else float(np.median(weights))
        return Coverage(bounds, probe, usual, projected)
    longitudes = {term.variables[0] for term in formula.terms if term.spherical}
    for name in bounds.keys() - longitudes:
        ends_seen = bounds[name] + earlier.bounds[name]
        bounds[name] = min(ends_seen), max(ends_seen)
    half = slice(_PROBE_ROWS // 2)
    probe = join([take(earlier.probe, half), take(probe, half)])
    return Coverage(bounds, probe, earlier.usual_weight, projected)


def _projected_box(surveyed: Surveyed) -> tuple[float, ...]:
    """The box of their degrees would be far too large for a grid about a pole."""
    specification, seen = surveyed.specification, surveyed.survey.positions.rows.x
    lon, lat = next(iter(specification.request.positions), ("", ""))
    if lon not in seen or (variable := specification.predictors[lon]).role is None:
        return ()
    if (own := variable.projection) is None or own.is_geographic or own.why_unusable():
        return ()
    x, y = converted(None, own, seen[lon], seen[lat])
    if not np.isfinite(x).all():
        return ()
    if surveyed.earlier is not None:
        if not (earlier := surveyed.earlier.coverage.projected):
            return ()
        x, y = np.append(x, earlier[:2]), np.append(y, earlier[2:])
    return float(x.min()), float(x.max()), float(y.min()), float(y.max())


def group_labels(surveyed: Surveyed) -> list[Any]:
    """The labels in order; one None without ``by=``."""
    survey, seen = surveyed.survey, surveyed.reading.review.groups
    earlier = [group.label for group in surveyed.earlier.groups] if surveyed.earlier else []
    if survey.groups is None:
        return [None]
    labels = {*survey.groups.tolist(), *earlier}
    if (period := group_period(surveyed.specification)) is not None:
        labels |= set(period.starts_between(min(labels), max(labels), MAX_GROUPS).tolist())
    if len(labels | seen) <= MAX_GROUPS:
        labels |= seen
    return sorted(labels)


def group_period(specification: Specification) -> Period | None:
    """That of ``by=``, if its groups are periods."""
    by, group = specification.request.by, specification.group
    if by is None or group is None or group.kind != "time" or "." not in by:
        return None
    return Period.parse(by.rpartition(".")[2])
