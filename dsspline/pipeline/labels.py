"""Which groups a model with ``by=`` has, empty ones included."""

from __future__ import annotations

from typing import Any

from dsspline.core.survey import MAX_GROUPS, Survey
from dsspline.io.times import Period
from dsspline.pipeline.reading import Reading
from dsspline.pipeline.state import Specification


def group_labels(
    reading: Reading, specification: Specification, survey: Survey, earlier: list[Any]
) -> list[Any]:
    """The labels in order; one None without ``by=``."""
    if survey.groups is None:
        return [None]
    labels = {*survey.groups.tolist(), *earlier}
    if (period := _period(specification)) is not None:
        labels |= set(period.starts_between(min(labels), max(labels), MAX_GROUPS).tolist())
    if len(labels | reading.review.groups) <= MAX_GROUPS:
        labels |= reading.review.groups
    return sorted(labels)


def _period(specification: Specification) -> Period | None:
    by, group = specification.request.by, specification.group
    if by is None or group is None or group.kind != "time" or "." not in by:
        return None
    return Period.parse(by.rpartition(".")[2])
