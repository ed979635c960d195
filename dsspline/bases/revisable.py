"""What only some kinds of basis can do to a fitted model, ahead of an update's own rows.

Each gives a state in which a group that must be solved again has its sums and no solution.
"""

from __future__ import annotations

from typing import Any, Protocol, runtime_checkable

from dsspline.bases.protocol import Surveyed
from dsspline.core.rows import Array
from dsspline.storage.state import State


@runtime_checkable
class Extensible(Protocol):
    """A basis that ends somewhere, and can be made to reach further."""

    def extended(self, surveyed: Surveyed, earlier: State) -> State:
        """The model on a basis that holds the surveyed rows too; itself if its own does."""


@runtime_checkable
class Clearable(Protocol):
    """A basis for a `Term.time_step`, which keeps the sums of its steps apart."""

    def without_steps(
        self, state: State, steps: Array, refilled: frozenset[Any], engine: Any
    ) -> State:
        """The model without the rows of some steps. The groups `refilled` are about to get rows."""
