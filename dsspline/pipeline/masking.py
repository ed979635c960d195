"""A user's mask, matched to a model's position."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from dsspline.errors import InputError
from dsspline.io.masks.mask import Mask
from dsspline.io.masks.opening import Position, open_mask
from dsspline.storage.state import Specification


def mask_for(specification: Specification, given: Any, option: str = "mask") -> Mask:
    """The mask over the two predictors that give the position. `option` is its name in errors."""
    if (position := position_of(specification)) is None:
        raise InputError(
            f"{option}= needs two predictors that give a position, and {specification.formula} has "
            "no such pair. Use sphere(), mesh() or thinplate() of two, or choose rows with where=."
        )
    if isinstance(given, Mask) and given.names == position.names:
        return given
    return open_mask(given, position, option)


def position_of(specification: Specification) -> Position | None:
    """Longitude and latitude, or else the two predictors of a surface, or else the only two."""
    request, known = specification.request, specification.predictors
    if request.positions:
        lon, lat = (known[name] for name in request.positions[0])
        if lon.projection and lon.role is None:  # About a rotated pole, the coasts lie elsewhere.
            return Position(lon, lat)
        return Position(replace(lon, role="longitude"), replace(lat, role="latitude"))
    amounts = [n for n, own in known.items() if n not in request.labels and own.kind == "number"]
    angles = [n for role in ("longitude", "latitude") for n in amounts if known[n].role == role]
    surfaces = ([n for n in term.variables if n in amounts] for term in specification.formula.terms)
    for names in (angles, *surfaces, amounts):
        if len(names) == 2:
            return Position(known[names[0]], known[names[1]])
    return None
