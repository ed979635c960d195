"""The slopes of a model's surface."""

from __future__ import annotations

from typing import Any

import xarray as xr

from dsspline.storage.state import State


def gradient(state: State, points: Any, se: bool) -> xr.Dataset:
    """See `Model.gradient`."""
    raise NotImplementedError
