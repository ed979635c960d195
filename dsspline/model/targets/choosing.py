"""From the arguments of a map, a mean or a picture to its place on the Earth."""

from __future__ import annotations

from typing import Any

from dsspline.errors import InputError
from dsspline.io.masks.opening import is_mask
from dsspline.io.positions.places import Frame
from dsspline.model.blanking import Ranges
from dsspline.model.targets.extents import Ends, box_of_ranges
from dsspline.model.targets.like import check_grid, target_like
from dsspline.model.targets.regular import Ruling, implied_projection, projection_for
from dsspline.model.targets.target import Footing, Target
from dsspline.storage.state import State


def target_asked(
    state: State, step: Any, region: Any, around: Ranges, crs: Any, like: Any
) -> tuple[Target | None, Any, Any]:
    """The cells, unless they are the model's own; and what is left of the step and the region."""
    if like is not None:
        return target_like(Footing.needed(state, "like="), like), None, None
    if (ruling := _ruling(state, step, region, crs)) is None:
        return None, step, region
    return ruling.target(step, region, around)


def check_like(like: Any, **others: Any) -> None:
    """Refuse the arguments that would give a map other cells than those of ``like=``."""
    if like is not None and (given := [f"{k}=" for k in others if others[k] is not None]):
        raise InputError(
            f"like= gives the map its cells, so it cannot have {' or '.join(given)} too. Leave "
            "that out, and cut the other grid or give mask= to map a part of it."
        )


def check_cells(crs: Any, like: Any) -> None:
    """Raise the errors of ``crs=`` and ``like=`` that need no model."""
    if crs is not None:
        projection_for(crs)
    if like is not None:
        check_grid(like)


def own_region(state: State, region: Any, crs: Any = None) -> Any:
    """A region in a model's own predictors, around one that is given as for a projected map."""
    if region is None or is_mask(region) or (ruling := _ruling(state, None, region, crs)) is None:
        return region
    footing = ruling.footing
    if footing.frame is None and not ruling.is_implied and ruling.split(region)[1] == region:
        return region
    box, _, rest = ruling.box(region, {})
    ranges = box_of_ranges(box, ruling.frame, footing.frame)
    return dict(zip(footing.names, ranges, strict=True)) | (rest or {})


def projected_area(state: State, region: Any) -> tuple[Frame, list[Ends], Any] | None:
    """The ranges of a region in the data's x and y, and the rest of it; None for any other."""
    if (ruling := _ruling(state, None, region, None)) is None:
        return None
    box, _, rest = ruling.box(region, {})
    return ruling.frame, box, rest


def _ruling(state: State, step: Any, region: Any, crs: Any) -> Ruling | None:
    if crs is not None:
        return Ruling(state, Footing.needed(state, "crs="), projection_for(crs))
    footing = Footing.of(state)
    if footing is None or (origin := implied_projection(footing, step, region)) is None:
        return None
    return Ruling(state, footing, origin, True)
