"""Which groups a model with ``by=`` has, empty ones included."""

from __future__ import annotations

from typing import Any

from dsspline.core.survey import Survey
from dsspline.pipeline.reading import Reading
from dsspline.pipeline.state import Specification


def group_labels(
    reading: Reading, specification: Specification, survey: Survey, earlier: list[Any]
) -> list[Any]:
    """The labels in order; one None without ``by=``."""
    if survey.groups is None:
        return [None]
    return sorted({*survey.groups.tolist(), *earlier})
