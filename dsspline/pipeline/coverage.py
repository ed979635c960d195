"""What the rows cover: their region, for default maps and plots, and their groups of ``by=``."""

from __future__ import annotations

from typing import Any

import numpy as np

from dsspline.bases.protocol import Surveyed
from dsspline.core.rows import Array, Columns, join, take
from dsspline.core.survey import MAX_GROUPS
from dsspline.core.terms.cubic import Periodic
from dsspline.io.decode.times import Period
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
            bounds[lon] = _shortest_arc(np.concatenate(seen))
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
    if earlier is None:
        weights = survey.sample.rows.weights
        return Coverage(bounds, probe, 1.0 if weights is None else float(np.median(weights)))
    longitudes = {term.variables[0] for term in formula.terms if term.spherical}
    for name in bounds.keys() - longitudes:
        ends_seen = bounds[name] + earlier.bounds[name]
        bounds[name] = min(ends_seen), max(ends_seen)
    half = slice(_PROBE_ROWS // 2)
    return Coverage(
        bounds, join([take(earlier.probe, half), take(probe, half)]), earlier.usual_weight
    )


def _shortest_arc(longitudes: Array) -> tuple[float, float]:
    """West, from -180 to 180, and east beyond it: the circle less its widest gap."""
    circle = np.sort((longitudes + 180.0) % 360.0 - 180.0)
    gaps = np.diff(circle, prepend=circle[-1] - 360.0)
    widest = int(np.argmax(gaps))
    return float(circle[widest]), float(circle[widest] + 360.0 - gaps[widest])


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
