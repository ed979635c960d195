"""Cells on the Earth, and the two predictors of a model that they give values to."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from dsspline.errors import InputError
from dsspline.io.points import labelled_by
from dsspline.io.positions.angles import ANGLES
from dsspline.io.positions.places import Frame, Places, frame_of, is_same
from dsspline.io.positions.projection import MapProjection
from dsspline.io.request import Variable
from dsspline.pipeline.masking import position_of
from dsspline.storage.state import State


@dataclass(frozen=True)
class Footing:
    """A model's longitude and latitude, or its x and y in the projection `frame`."""

    u: Variable
    v: Variable
    frame: Frame

    @staticmethod
    def of(state: State) -> Footing | None:
        """That of a model, if it is known where on the Earth it lies."""
        predictors = state.specification.predictors.values()
        if (position := position_of(state.specification)) is not None:
            pair = position.u, position.v
            is_rotated = position.u.attrs.get("standard_name") == "grid_longitude"
            is_flat = any(frame_of(state.specification.predictors[own.name]) for own in pair)
            if position.on_globe and not (is_rotated or is_flat):
                return Footing(*pair, None)
        axes = {own.name.rpartition("/")[2]: own for own in predictors if frame_of(own)}
        frame = next(map(frame_of, axes.values()), None)
        if frame is not None and axes.keys() >= {frame.x, frame.y}:
            return Footing(axes[frame.x], axes[frame.y], frame)
        angles = {own.role: own for own in predictors if own.role in ANGLES and not own.inputs}
        return Footing(angles[ANGLES[0]], angles[ANGLES[1]], None) if len(angles) == 2 else None

    @staticmethod
    def needed(state: State, what: str) -> Footing:
        """The same, or an error that says what needs it."""
        if (footing := Footing.of(state)) is None:
            raise InputError(
                f"{what} needs a model that lies on the Earth, and {state.specification.formula} "
                "has no longitude and latitude, nor the x and y of a grid mapping. Fit those, or "
                "give the CRS with dsspline.Granules(paths, declare={variable: {'crs': ...}})."
            )
        return footing

    @property
    def names(self) -> tuple[str, str]:
        """As in `Rows.x`."""
        return self.u.name, self.v.name

    @property
    def origin(self) -> MapProjection | None:
        """The projection from which its longitudes and latitudes were computed."""
        return self.u.projection if self.frame is None else None


@dataclass(frozen=True)
class Target:
    """The two dimensions of a map, or the one of a list of cells.

    Attributes
    ----------
    centres : where the surface is evaluated.
    lattice : the same cells, along two axes of their own if they have those.
    coords : all that label the result.
    edges : (cells, 2) along those axes whose bounds are known, by dimension.
    """

    footing: Footing
    dims: tuple[str, ...]
    centres: Places
    lattice: Places
    coords: Mapping[str, xr.Variable]
    edges: Mapping[str, Any] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        """Along its dimensions."""
        sizes = {**self.centres.u.sizes, **self.centres.v.sizes}
        return tuple(sizes[dim] for dim in self.dims)

    def outline(self, n_cells: int) -> Target:
        """About so many of its cells, without their labels."""
        most = math.ceil(n_cells ** (1 / len(self.dims)))
        some = {
            dim: np.linspace(0, size - 1, min(size, most)).astype(int)
            for dim, size in zip(self.dims, self.shape, strict=True)
        }
        u, v = (own.isel(some, missing_dims="ignore") for own in (self.centres.u, self.centres.v))
        return replace(self, centres=replace(self.centres, u=u, v=v), coords={})

    def chunked(self, chunks: Mapping[str, int]) -> Places:
        """Its centres as lazy arrays."""
        pair = (own.to_base_variable() for own in (self.centres.u, self.centres.v))
        u, v = (own.chunk({dim: chunks[str(dim)] for dim in own.dims}) for own in pair)
        return replace(self.centres, u=u, v=v)

    def arrays(self, chunks: Mapping[str, int] | None = None) -> tuple[xr.DataArray, ...]:
        """The footing's two predictors in its cells. Any conversion is lazy if it has `chunks`."""
        places = self.centres
        if chunks is not None and not is_same(places.frame, self.footing.frame):
            places = self.chunked(chunks)
        places = places.seen_in(self.footing.frame)
        return tuple(labelled_by(own.to_base_variable(), {}) for own in (places.u, places.v))
