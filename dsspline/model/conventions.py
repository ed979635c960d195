"""The metadata by which other tools know a map."""

from __future__ import annotations

import xarray as xr

from dsspline.model.axes import Axis
from dsspline.storage.state import State


def described(state: State, axes: list[Axis], dataset: xr.Dataset) -> xr.Dataset:
    """A finished map with its metadata."""
    return dataset.assign_attrs(Conventions="CF-1.8")
