"""A user's mask, matched to a model's position."""

from __future__ import annotations

from typing import Any

from dsspline.io.masks.mask import Mask
from dsspline.storage.state import Specification


def mask_for(specification: Specification, given: Any) -> Mask:
    """The mask over the two predictors that give the position."""
    raise NotImplementedError
