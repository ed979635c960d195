"""A grid mapping, and the way between its axes and the globe. Only that way needs pyproj."""

from __future__ import annotations

import json
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from dsspline.core.rows import Array
from dsspline.core.stored import stored
from dsspline.errors import InputError

# Where producers put a whole CRS as text, in the order in which they are believed.
WKT_ATTRIBUTES = ("crs_wkt", "spatial_ref")
TEXT_ATTRIBUTES = ["epsg_code", "epsg", "EPSG_code", "proj4", "proj4text", "proj4_string"]
TEXT_ATTRIBUTES += ["proj4_params", "proj4string", "esri_pe_string"]

_METRES = {"m": 1.0, "meter": 1.0, "metre": 1.0, "km": 1e3, "kilometer": 1e3, "kilometre": 1e3}
_METRES |= {"ft": 0.3048, "foot": 0.3048, "feet": 0.3048, "us_survey_foot": 1200 / 3937}
_RADIANS = {"rad": 1.0, "radian": 1.0, "mrad": 1e-3, "urad": 1e-6, "microradian": 1e-6}
_RADIANS |= {"deg": np.pi / 180, "degree": np.pi / 180}
_RADII = ("earth_radius", "semi_major_axis", "semi_minor_axis", "perspective_point_height")
_LEAST_RADIUS = 1e5  # Below this, a radius or the height of an orbit is in km.
ROTATED_POLE = "rotated_latitude_longitude"


@stored("projection")
@dataclass(frozen=True)
class MapProjection:
    """A CF grid mapping with its two axes.

    Attributes
    ----------
    name : of the variable that holds it.
    attributes : that variable's, as JSON.
    x, y : the names of the axes.
    units : those of the axes; empty for the CRS's own.
    """

    name: str
    attributes: str
    x: str = "x"
    y: str = "y"
    units: str = ""

    @staticmethod
    def of(
        name: str, attrs: Mapping[str, Any], x: str = "x", y: str = "y", units: str = ""
    ) -> MapProjection:
        """From the attributes of a grid mapping variable."""
        # These describe one grid, or one format's storage, and not the projection.
        kept = (k for k in sorted(attrs) if not k.startswith("_") and k != "GeoTransform")
        return MapProjection(name, json.dumps({k: _plain(attrs[k]) for k in kept}), x, y, units)

    @staticmethod
    def attributes_of(crs: str) -> dict[str, Any]:
        """Those of a grid mapping for a CRS in text, such as "EPSG:3413"."""
        return dict(_attributes_of(crs))

    @property
    def attrs(self) -> dict[str, Any]:
        """The attributes of its variable."""
        return json.loads(self.attributes)

    @property
    def is_geographic(self) -> bool:
        """Whether its axes are plain longitude and latitude."""
        return _is_geographic(self.attributes)

    @property
    def is_rotated(self) -> bool:
        """Whether its axes are angles about another pole, and so those of a sphere too."""
        return self.attrs.get("grid_mapping_name") == ROTATED_POLE

    def crs(self) -> Any:
        """As a `pyproj.CRS`, or an error that says what is lacking."""
        pyproj = require_pyproj(f"The grid mapping {self.name!r}")
        try:
            return _crs(self.attributes, self.units)
        except (pyproj.exceptions.ProjError, KeyError, TypeError, ValueError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:200]
            raise InputError(
                f"The grid mapping {self.name!r} does not define a projection: {cause}. Mend its "
                "attributes, or give the CRS with dsspline.Granules(paths, declare={variable: "
                "{'crs': 'EPSG:...'}})."
            ) from None

    def why_unusable(self) -> str:
        """Why it gives no longitude and latitude; empty if it does."""
        try:
            self._conversion()
        except InputError as error:
            return str(error)
        return ""

    def to_globe(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Longitudes and latitudes, which are not finite off the Earth."""
        transformer, unit = self._conversion()
        x, y = (own * unit for own in np.broadcast_arrays(np.asarray(x, float), y * np.float64(1)))
        return _transformed(transformer, x, y, "FORWARD")

    def from_globe(self, lon: Array, lat: Array) -> tuple[Array, Array]:
        """The inverse of `to_globe`."""
        transformer, unit = self._conversion()
        lon, lat = (np.array(own, float) for own in np.broadcast_arrays(lon, lat))
        x, y = _transformed(transformer, lon, lat, "INVERSE")
        return x / unit, y / unit

    @property
    def identity(self) -> str:
        """Short text that is equal for two descriptions of one projection."""
        return _identity(self)

    def _conversion(self) -> tuple[Any, float]:
        unit = unit_of(self)
        return _transformer(self.attributes, self.units), unit


@lru_cache(maxsize=256)
def unit_of(projection: MapProjection) -> float:
    """One of its units in those of the CRS."""
    crs = projection.crs()
    units = "_".join(projection.units.lower().split())
    units = units if units in _METRES else units.removesuffix("s")
    if crs.is_geographic:
        return float(np.degrees(_RADIANS[units])) if "rad" in units else 1.0
    metres = crs.axis_info[0].unit_conversion_factor
    with warnings.catch_warnings(action="ignore"):  # Of what CF cannot say.
        height = crs.to_cf().get("perspective_point_height")
    units = "rad" if units == "1" and height else units
    if units in ("", "1"):
        return 1.0
    count, _, length = units.partition("_") if units[0].isdigit() else ("1", "", units)
    if length in _METRES and count.isdigit():  # Some ocean models count in "100 km".
        return int(count) * _METRES[length] / metres
    # A geostationary imager gives scan angles, which PROJ takes times the satellite's height.
    if units in _RADIANS and height:
        return _RADIANS[units] * height / metres
    raise InputError(
        f"The axes of the grid mapping {projection.name!r} are in {projection.units!r}, which is "
        "no length. Give them units such as 'm' or 'km'."
    )


def require_pyproj(what: str) -> Any:
    """The module, or an error that says what needs it."""
    try:
        import pyproj
    except ImportError:
        raise InputError(
            f"{what} needs pyproj, on the workers too: pip install 'dsspline[projections]'."
        ) from None
    return pyproj


def _plain(value: Any) -> Any:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, str):
        return value
    array = np.asarray(value)
    if array.dtype == np.float32:  # 39.25 as its producer wrote it, whatever the precision.
        array = array.astype(str).astype(float)
    if array.dtype.kind not in "biuf":
        return _plain(array.item()) if array.dtype.kind in "SU" and array.size == 1 else str(value)
    return array.item() if array.size == 1 else array.tolist()


def _transformed(transformer: Any, u: Array, v: Array, direction: str) -> tuple[Array, Array]:
    # As lists, since pyproj would take an array of one value for a scalar.
    pair = (u.ravel(), v.ravel()) if u.size > 1 else (u.ravel().tolist(), v.ravel().tolist())
    first, second = transformer.transform(*pair, direction=direction)
    return np.reshape(first, u.shape), np.reshape(second, u.shape)


@lru_cache(maxsize=256)
def _is_geographic(attributes: str) -> bool:
    attrs = json.loads(attributes)
    texts = [str(attrs[key]).strip() for key in (*WKT_ATTRIBUTES, *TEXT_ATTRIBUTES) if key in attrs]
    if not texts or attrs.get("grid_mapping_name", "latitude_longitude") != "latitude_longitude":
        return attrs.get("grid_mapping_name") == "latitude_longitude"
    text = texts[0].upper()
    if text.startswith(("GEOGCS", "GEOGCRS")) and "GREENWICH" in text:
        return "DERIVINGCONVERSION" not in text and "OB_TRAN" not in text
    if text in ("4326", "EPSG:4326"):
        return True
    with suppress(InputError):
        crs = MapProjection("", attributes).crs()
        return crs.is_geographic and not crs.is_derived and not crs.prime_meridian.longitude
    return False


@lru_cache(maxsize=256)
def _crs(attributes: str, units: str) -> Any:
    import pyproj

    attrs = json.loads(attributes)
    if wkt := next((attrs[key] for key in WKT_ATTRIBUTES if attrs.get(key)), None):
        return pyproj.CRS.from_user_input(wkt)
    # Producers get CF's parameters wrong more often than the text that their own software uses.
    kind = attrs.get("grid_mapping_name")
    for key in (key for key in TEXT_ATTRIBUTES if attrs.get(key) and kind != ROTATED_POLE):
        # Of the older syntax +init=.
        with warnings.catch_warnings(action="ignore"), suppress(pyproj.exceptions.CRSError):
            crs = pyproj.CRS.from_user_input(attrs[key])
            if kind in (None, "latitude_longitude") or not crs.is_geographic:  # Else only a datum.
                return crs
        if kind is None:
            raise ValueError(f"{str(attrs[key])[:80]!r} is no CRS")
    return pyproj.CRS.from_cf(_completed(attrs, units))


def _completed(attrs: dict[str, Any], units: str) -> dict[str, Any]:
    """CF's parameters as pyproj takes them. It would put 0 for a meridian that is not given."""
    kind = attrs["grid_mapping_name"]
    attrs = {key: _number(value) for key, value in attrs.items()}
    attrs |= {key: attrs[key] * 1e3 for key in _RADII if 0 < attrs.get(key, 0) < _LEAST_RADIUS}
    for key in attrs.keys() & {"false_easting", "false_northing"}:  # CF has them in the axes' unit.
        attrs[key] *= _METRES.get(units.lower().removesuffix("s"), 1.0)
    if kind == "universal_transverse_mercator":
        zone = attrs["utm_zone_number"]
        utm = {"longitude_of_central_meridian": 6 * abs(zone) - 183, "false_easting": 5e5}
        utm |= {"scale_factor_at_central_meridian": 0.9996, "false_northing": 1e7 * (zone < 0)}
        return utm | attrs | {"grid_mapping_name": "transverse_mercator"}
    meridians = [key for key in attrs if "longitude" in key and "prime" not in key]
    if not meridians and kind != "latitude_longitude":
        raise KeyError("the longitude of its origin")
    # CF has three names for the central meridian, and files mix them up.
    names = ("longitude_of_central_meridian", "longitude_of_projection_origin")
    for name in (*names, "straight_vertical_longitude_from_pole") if meridians else ():
        attrs.setdefault(name, attrs[meridians[0]])
    pole = attrs.get("latitude_of_projection_origin")
    if (
        kind == "lambert_conformal_conic"
        and np.size(attrs["standard_parallel"]) == 1
        and pole is not None
    ):
        # With one parallel, pyproj would put the origin on it.
        attrs["standard_parallel"] = [attrs["standard_parallel"]] * 2
    if kind == "polar_stereographic" and pole and "standard_parallel" in attrs:
        attrs["standard_parallel"] = float(np.copysign(attrs["standard_parallel"], pole))
    return attrs


def _number(value: Any) -> Any:
    with suppress(TypeError, ValueError):
        return float(value)
    return value


@lru_cache(maxsize=256)
def _transformer(attributes: str, units: str) -> Any:
    import pyproj

    try:
        return pyproj.Transformer.from_crs(_crs(attributes, units), 4326, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(
            f"The CRS gives no longitude and latitude on the Earth: {error}. Fit in its own axes."
        ) from None


@lru_cache(maxsize=256)
def _attributes_of(crs: str) -> dict[str, Any]:
    as_given = {"proj4": crs}
    with suppress(InputError), warnings.catch_warnings(action="ignore"):  # Of what CF cannot say.
        return MapProjection.of("crs", as_given).crs().to_cf()
    return as_given


@lru_cache(maxsize=256)
def _identity(projection: MapProjection) -> str:
    with suppress(InputError):
        if text := _proj_text(projection.crs()):
            return text
    return " ".join(f"{key}={value}" for key, value in projection.attrs.items())


def _proj_text(crs: Any) -> str:
    import pyproj

    # PROJ's text loses the names of datums, which is what makes it comparable.
    with warnings.catch_warnings(action="ignore"), suppress(pyproj.exceptions.CRSError):
        return _comparable(crs.to_proj4() or "")
    return ""


def _comparable(text: str) -> str:
    words = dict(word.lstrip("+").partition("=")[::2] for word in text.split())
    if words.get("proj") == "utm":
        meridian, south = 6 * int(words.pop("zone")) - 183, words.pop("south", None) is not None
        words |= {"proj": "tmerc", "lat_0": "0", "lon_0": str(meridian), "k": "0.9996"}
        words |= {"x_0": "500000", "y_0": "10000000" if south else "0"}
    if words.get("datum") == "WGS84":
        words["ellps"] = words.pop("datum")
    kept = sorted(words.keys() - {"no_defs", "type", "wktext"}, key=lambda k: (k != "proj", k))
    return " ".join(f"+{key}={words[key]}".rstrip("=") for key in kept)
