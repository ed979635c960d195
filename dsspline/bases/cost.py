"""What every estimate of a fit's cost starts from. docs/performance.md checks the model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from dsspline.engine.resources import Resources
from dsspline.engine.tree import TaskTree
from dsspline.options import Options
from dsspline.storage.state import Specification

LONG_SECONDS = 30.0
# Seconds on a worker with one core of a 2.2 GHz AMD EPYC, from profiles and benchmarks/speed.
_READ_A_VALUE, SURVEY_A_ROW = 15e-9, 28e-9
_PROCESS_BYTES = 300e6
_BYTES_A_VALUE = 24


class Estimate(NamedTuple):
    """A fit's cost in words, and whether to tell a user who did not ask."""

    text: str
    is_worth_telling: bool


@dataclass(frozen=True)
class Workload:
    """A fit as the metadata show it. Rows that will be left out count: only a read finds them."""

    specification: Specification
    options: Options
    sizes: tuple[int, ...]
    resources: Resources

    @property
    def n_rows(self) -> int:
        """All rows of the source."""
        return sum(self.sizes)

    @property
    def read_a_row(self) -> float:
        """The seconds that reading a row takes."""
        return _READ_A_VALUE * self._n_variables

    @property
    def block_bytes(self) -> float:
        """The memory of a worker that holds the largest block."""
        return _PROCESS_BYTES + _BYTES_A_VALUE * self._n_variables * max(self.sizes, default=0)

    @property
    def threads(self) -> int:
        """The tasks of a pass that run at once."""
        return min(self.resources.threads, len(TaskTree.of(self.sizes or [0]).shares))

    @property
    def threads_text(self) -> str:
        """`threads` in words."""
        return f"{self.threads:,} thread{'s' * (self.threads > 1)}"

    @property
    def _n_variables(self) -> int:
        request = self.specification.request
        others = request.weights, request.sigma, request.where, request.by
        return 1 + len(request.x) + sum(name is not None for name in others)


def duration_text(seconds: float) -> str:
    """In the largest unit of which there are two."""
    for unit, size in (("days", 86_400), ("hours", 3_600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"


def size_text(n_bytes: float) -> str:
    """In GB or MB."""
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e8 else f"{max(n_bytes / 1e6, 1):.0f} MB"
