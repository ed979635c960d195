"""Which groups a model with ``by=`` has, empty ones included."""

from __future__ import annotations

from typing import Any

from dsspline.bases.protocol import Surveyed
from dsspline.core.survey import MAX_GROUPS
from dsspline.io.decode.times import Period
from dsspline.storage.state import Specification


def group_labels(surveyed: Surveyed) -> list[Any]:
    """The labels in order; one None without ``by=``."""
    survey, seen = surveyed.survey, surveyed.reading.review.groups
    earlier = [group.label for group in surveyed.earlier.groups] if surveyed.earlier else []
    if survey.groups is None:
        return [None]
    labels = {*survey.groups.tolist(), *earlier}
    if (period := _period(surveyed.specification)) is not None:
        labels |= set(period.starts_between(min(labels), max(labels), MAX_GROUPS).tolist())
    if len(labels | seen) <= MAX_GROUPS:
        labels |= seen
    return sorted(labels)


def _period(specification: Specification) -> Period | None:
    by, group = specification.request.by, specification.group
    if by is None or group is None or group.kind != "time" or "." not in by:
        return None
    return Period.parse(by.rpartition(".")[2])
