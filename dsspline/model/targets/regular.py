"""Regular cells on a projection, from `crs=`, `step=` and `region=`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from dsspline.bases.register import basis_of
from dsspline.core.geometry import kilometres
from dsspline.core.rows import Array
from dsspline.engine.results.lazy import square_chunks
from dsspline.errors import InputError
from dsspline.io.catalog import SPELLINGS
from dsspline.io.map_cells import CELLS, CellEdges
from dsspline.io.points import as_coordinates, names_for
from dsspline.io.positions.carried import cf_attributes, mapping_variable
from dsspline.io.positions.places import Frame, Places, is_angular, km_a_unit
from dsspline.io.positions.projection import MapProjection, require_pyproj
from dsspline.model.axes import MAX_CELLS_AN_AXIS, round_step
from dsspline.model.blanking import Ranges
from dsspline.model.labelling import AXIS_ATTRIBUTES, projected_attributes
from dsspline.model.targets.extents import Ends, box_of_data, box_of_ranges, checked_degrees
from dsspline.model.targets.target import Footing, Target
from dsspline.storage.state import State

_CRS_HELP = "Give one such as 'EPSG:3413', WKT, a pyproj.CRS, or the attributes of a grid mapping."
_UNITS = {"metre": "m", "kilometre": "km", "foot": "ft", "US survey foot": "US_survey_foot"}
_CELLS_A_SIDE = 500


def projection_for(crs: Any) -> MapProjection:
    """That of ``crs=``, with axes in the CRS's own units."""
    pyproj = require_pyproj("crs=")
    given: Any = crs.attrs if isinstance(crs, xr.DataArray | xr.Variable) else crs
    try:
        if isinstance(given, dict) and not {"proj", "init", "type"} & given.keys():
            parsed = MapProjection.of("crs", given).crs()
        else:
            # Rasterio's CRS is also a mapping, of PROJ's words, which would lose its datum.
            parsed = pyproj.CRS.from_user_input(crs.to_wkt() if hasattr(crs, "wkt") else given)
    except (pyproj.exceptions.ProjError, TypeError, ValueError) as error:
        cause = str(error).partition(". Mend")[0][:200]
        raise InputError(f"crs= is not understood: {cause}. {_CRS_HELP}") from None
    parsed = parsed.sub_crs_list[0] if parsed.is_compound else parsed
    if not (parsed.is_projected or parsed.is_geographic):
        raise InputError(f"crs= is a {parsed.type_name}, which no map is drawn on. {_CRS_HELP}")
    projection = MapProjection.of("crs", cf_attributes(parsed))
    if why := projection.why_unusable():
        raise InputError(f"crs= cannot be used. {why.partition('. Fit')[0]}. {_CRS_HELP}")
    return projection


def implied_projection(footing: Footing | None, step: Any, region: Any) -> MapProjection | None:
    """That of the data, if a model on the sphere is given a step or a region in their x and y."""
    if footing is None or (origin := footing.origin) is None:
        return None
    own = {*names_for(footing.u), *names_for(footing.v)}
    axes = {origin.x, origin.y, "x", "y"} - own
    if any(isinstance(given, Mapping) and axes & given.keys() for given in (step, region)):
        return origin
    is_long = isinstance(step, Real) and float(step) > 360
    return origin if not origin.is_geographic and (is_long or is_beyond_degrees(region)) else None


def is_beyond_degrees(region: Any) -> bool:
    """Whether it is a box of four numbers that are too large for degrees."""
    if not isinstance(region, tuple | list | np.ndarray):
        return False
    ends = np.ravel(np.array(region, dtype=object)).tolist()
    is_box = len(ends) == 4 and all(isinstance(end, Real) for end in ends)
    return is_box and (max(map(abs, ends[:2])) > 720 or max(map(abs, ends[2:])) > 360)


@dataclass(frozen=True)
class Ruling:
    """Lays cells on a projection. If that `is_implied`, a region of four numbers is in x and y."""

    state: State
    footing: Footing
    projection: MapProjection
    is_implied: bool = False

    @property
    def frame(self) -> Frame:
        """The projection, or None if its axes are plain longitude and latitude."""
        return None if self.projection.is_geographic else self.projection

    def split(self, given: Any) -> tuple[list[Any], Any]:
        """What a step or a region has for x and for y, and the rest of it."""
        if not isinstance(given, Mapping):
            return [None, None], given
        spellings = [(self.projection.x, "x"), (self.projection.y, "y")]
        keys = [next((key for key in own if key in given), None) for own in spellings]
        return [given.get(key) for key in keys], {k: given[k] for k in given if k not in keys}

    def box(self, region: Any, around: Ranges) -> tuple[list[Ends], list[bool], Any]:
        """The ranges of x and y, whether each was given as such, and those of other predictors."""
        if self.is_implied and not isinstance(region, Mapping | str | None):
            ends = np.ravel(np.array(region, dtype=object)).tolist()
            region = {"x": ends[:2], "y": ends[2:]}
        given, rest = self.split(region)
        degrees, rest = _degrees_in(rest)
        if degrees != [None, None] and any(own is not None for own in given):
            raise InputError("region= has both degrees and x or y. Give it in one of them.")
        ranges = [
            None if own is None else _ends(own, n) for own, n in zip(given, "xy", strict=True)
        ]
        if all(ranges):
            found: Any = ranges
        elif around:
            own_ranges = [around[name] for name in self.footing.names]
            found = box_of_ranges(own_ranges, self.footing.frame, self.frame)
        elif degrees != [None, None]:
            whole = box_of_data(self.state, self.footing, None)
            found = box_of_ranges(checked_degrees(degrees, whole), None, self.frame)
        else:
            found = box_of_data(self.state, self.footing, self.frame)
        box = [own or other for own, other in zip(ranges, found, strict=True)]
        return box, [own is not None for own in ranges], rest or None

    def target(self, step: Any, region: Any, around: Ranges) -> tuple[Target, Any, Any]:
        """The cells, and what is left of the step and the region for other predictors."""
        (box, are_given, region), (steps, rest) = self.box(region, around), self.split(step)
        if not isinstance(step, Mapping):
            steps, rest = [step, step], None
        if (steps[0] is None) != (steps[1] is None):
            raise InputError(f"step={step!r} has only one of x and y. Give a step for both.")
        widths = [self._own_width(box) if own is None else self._width(own) for own in steps]
        x, y = (self._axis(k, box[k], widths[k], are_given[k]) for k in (0, 1))
        dims, centres = (str(y.dims[0]), str(x.dims[0])), Places(x, y, self.frame)
        coords = {dims[0]: y, dims[1]: x, self.projection.name: mapping_variable(self.projection)}
        target = Target(self.footing, dims, centres, centres, coords)
        if self.frame is not None:
            chunks = dict(zip(dims, square_chunks(target.shape), strict=True))
            coords |= as_coordinates(target.chunked(chunks).seen_in(None), coords)
        return target, rest or None, region

    def _width(self, step: Any) -> float:
        width = float(step) if isinstance(step, Real) and not isinstance(step, bool) else math.nan
        if isinstance(step, str):
            width = float(f"{kilometres(step) / km_a_unit(self.frame):.14g}")
        if not 0 < width < math.inf:
            raise InputError(
                f"The step is {step!r}. Give a positive number in the projection's units "
                f"({self._units}), or a distance such as '25km'."
            )
        return width

    def _own_width(self, box: list[Ends]) -> float:
        """Near a mesh's spacing, or else what gives a picture's worth of cells."""
        basis = basis_of(self.state)
        if own := basis.own_step(self.state):
            return round_step(own * km_a_unit(self.footing.frame) / km_a_unit(self.frame))
        spans = [high - low for low, high in box]
        side = math.sqrt(math.prod(spans)) or max(spans) or 1.0
        return round_step(side / min(math.sqrt(basis.picture_points), _CELLS_A_SIDE))

    @property
    def _units(self) -> str:
        if self.projection.units or is_angular(self.frame):
            return self.projection.units or "degrees"
        axis = self.projection.crs().axis_info[0]
        return _UNITS.get(axis.unit_name, f"{axis.unit_conversion_factor:.15g} m")

    def _axis(self, place: int, ends: Ends, width: float, is_given: bool) -> xr.Variable:
        edges = self._edges(place, ends, width, is_given)
        centres = ((edges[1:] + edges[:-1]) / 2).round(12 - math.floor(math.log10(width)))
        name = (self.projection.x, self.projection.y)[place]
        attrs = {"long_name": f"{name} of the projection", "units": self._units}
        if self.frame is None:
            name = name if self.is_implied else ("lon", "lat")[place]
            attrs = {"long_name": name} | list(AXIS_ATTRIBUTES.values())[place]
        else:
            attrs |= projected_attributes(self.projection, place, attrs)
        cells = CellEdges(float(edges[0]), float(edges[-1]), width)
        return xr.Variable(name, centres, attrs, {"_FillValue": None, CELLS: cells})

    def _edges(self, place: int, ends: Ends, width: float, is_given: bool) -> Array:
        # On multiples of the step, the cells of different fits line up. The slack is for places
        # that have been to the globe and back.
        low, high = ends
        low = low if is_given else math.floor(low / width + 1e-5) * width
        is_in_degrees = is_angular(self.frame) and "deg" in self._units
        low = max(low, -90.0) if is_in_degrees and place else low
        if (count := (high - low) / width) > MAX_CELLS_AN_AXIS:
            raise InputError(
                f"A step of {width:g} {self._units} gives {count:.3g} cells along {'xy'[place]}, "
                f"and the limit is {MAX_CELLS_AN_AXIS:,}. Use a larger step, such as '25km', or a "
                "smaller region."
            )
        edges = low + width * np.arange(max(math.ceil(count - 1e-5), 1) + 1)
        if not is_in_degrees:
            return edges
        # A last cell that would pass a pole, or its own first meridian, is cut short.
        limit = 90.0 if place else low + 360.0
        return np.minimum(edges[: np.searchsorted(edges, limit - 1e-7 * width) + 1], limit)


def _degrees_in(region: Any) -> tuple[list[Any], Any]:
    """A region's longitudes and latitudes, each None if it has none, and the rest of it."""
    if isinstance(region, Mapping):
        roles = (SPELLINGS["longitude"], SPELLINGS["latitude"])
        keys = [next((key for key in own if key in region), None) for own in roles]
        return [region.get(key) for key in keys], {k: region[k] for k in region if k not in keys}
    if region is None:
        return [None, None], None
    if isinstance(region, str) and region == "global":
        return [(-180, 180), (-90, 90)], None
    ends = np.ravel(np.array(region, dtype=object)).tolist()
    return [ends[:2], ends[2:]], None


def _ends(given: Any, name: str) -> Ends:
    given = (given.start, given.stop) if isinstance(given, slice) else given
    try:
        low, high = map(float, given)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise InputError(
            f"The region's {name} cannot run from {given!r}. Give (low, high) in the projection's "
            "units."
        )
    return low, high
